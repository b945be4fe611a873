"""Checks of arguments and saved states, worded alike across the package."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a finite float that is at least 0, or above 0 if `positive`."""
    if isinstance(value, str | bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        bound = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be finite and {bound}, not {value!r}")
    return number


def check_integer(name: str, value: Any, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def check_format(state: Any, owner: str, newest: int) -> int:
    """The format version of a saved state, which this release must be able to read."""
    version = state.get("format_version") if isinstance(state, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"this is not a saved state of {owner}: it has no format_version")
    if version > newest:
        raise ValueError(
            f"this state of {owner} has format {version}, and this release reads up to "
            f"{newest}; upgrade torch_isample"
        )
    return version
