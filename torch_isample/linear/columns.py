"""The names of a data frame's columns, which a model checks so that it never misreads one."""

import sys
from typing import Any, cast

MOST_NAMES_SHOWN = 5


def column_names(X: Any) -> list[str] | None:
    """None unless `X` is a frame of pandas or polars whose columns have been given names."""
    # Without importing either: whoever has such a frame has done that.
    frames = (getattr(sys.modules.get(name), "DataFrame", ()) for name in ("pandas", "polars"))
    if not isinstance(X, tuple(frames)):
        return None
    names = list(cast(Any, X).columns)
    return None if names == list(range(len(names))) else [str(name) for name in names]


def check_columns(X: Any, fitted: list[str] | None) -> None:
    if fitted is None or (given := column_names(X)) is None or given == fitted:
        return
    faults = [
        f"{verb} {_some(names)}"
        for verb, names in (("lacks", _others(fitted, given)), ("adds", _others(given, fitted)))
        if names
    ]
    fault = " and ".join(faults) or "has them in another order"
    raise ValueError(
        f"X must have the columns that the model was fitted on, but it {fault}; "
        "pass X[model.feature_names]"
    )


def _others(names: list[str], known: list[str]) -> list[str]:
    return sorted(set(names) - set(known))


def _some(names: list[str]) -> str:
    shown, more = names[:MOST_NAMES_SHOWN], len(names) - MOST_NAMES_SHOWN
    return ", ".join(map(repr, shown)) + (f" and {more} more" if more > 0 else "")
