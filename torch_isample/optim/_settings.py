"""The settings of a ProxSGD parameter group, and which of them go together."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch_isample._checks import check_choice, check_integer, check_number

MIRRORS = ("euclidean", "entropic", "pnorm")


class Settings(NamedTuple):
    lr: float
    momentum: float
    nesterov: bool
    l1: float
    l2: float
    group_lasso: float
    group_dim: int
    lower: float | None
    upper: float | None
    radius: float | None
    mirror: str
    p: float | None
    foreach: bool | None

    @property
    def penalty_step(self) -> float:
        """Momentum multiplies a steady gradient by 1/(1 − momentum); the penalty must keep up."""
        return self.lr / (1 - self.momentum)

    @property
    def dual_norm(self) -> float:
        """The order of the norm in which the mirror map measures gradients."""
        if self.p is not None:
            return self.p / (self.p - 1)
        return math.inf if self.mirror == "entropic" else 2.0


def read_settings(group: Mapping[str, Any]) -> Settings:
    """Read at each step, as schedulers and users change a group in place."""
    radius, p = group["radius"], group["p"]
    settings = Settings(
        check_number("lr", group["lr"]),
        check_number("momentum", group["momentum"]),
        bool(group["nesterov"]),
        check_number("l1", group["l1"]),
        check_number("l2", group["l2"]),
        check_number("group_lasso", group["group_lasso"]),
        group["group_dim"],
        _read_bound("lower", group["lower"], -math.inf),
        _read_bound("upper", group["upper"], math.inf),
        None if radius is None else check_number("radius", radius, positive=True),
        check_choice("mirror", group["mirror"], MIRRORS),
        None if p is None else check_number("p", p),
        group["foreach"],
    )
    if settings.momentum >= 1:
        raise ValueError(f"momentum must be below 1, not {settings.momentum}")
    if settings.group_lasso:
        _check_group_dim(settings.group_dim, group["params"])
    if settings.lower is not None or settings.upper is not None:
        _check_box(settings)
    if settings.mirror != "euclidean" or p is not None:
        _check_mirror(settings)
    return settings


def _read_bound(name: str, value: Any, unbounded: float) -> float | None:
    if value is None:
        return None
    if isinstance(value, str | bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number or None, not {value!r}")
    bound = float(value)
    if bound != unbounded and not math.isfinite(bound):
        raise ValueError(f"{name} must be finite or None, not {value!r}")
    return None if bound == unbounded else bound


def _check_group_dim(dim: Any, params: list[Any]) -> None:
    check_integer("group_dim", dim, -64)
    for param in params:
        if not -param.ndim <= dim < param.ndim:
            raise ValueError(
                f"group_dim={dim} does not fit a parameter of shape {tuple(param.shape)}; give "
                "that parameter a group without group_lasso"
            )


def _check_box(settings: Settings) -> None:
    lower, upper = settings.lower, settings.upper
    if lower is not None and upper is not None and lower > upper:
        raise ValueError(f"lower={lower} exceeds upper={upper}")
    # Clipping commutes with scaling only when the box is a cone.
    scales = settings.group_lasso or settings.radius or settings.mirror == "pnorm"
    if scales and (lower or upper):
        raise ValueError(
            "with group_lasso, radius or mirror='pnorm', there is an exact step only for bounds "
            f"of 0 or None, not for lower={lower}, upper={upper}"
        )


def _check_mirror(settings: Settings) -> None:
    if settings.mirror != "pnorm" and settings.p is not None:
        raise ValueError(f"p belongs to mirror='pnorm', not to mirror={settings.mirror!r}")
    if settings.mirror == "pnorm" and (settings.p is None or not 1 < settings.p <= 2):
        raise ValueError(f"mirror='pnorm' needs p above 1 and at most 2, not {settings.p}")
    refused = [name for name in ("l2", "group_lasso", "radius") if getattr(settings, name)]
    if settings.mirror == "entropic":
        if settings.l1:
            raise ValueError("l1 is constant on the simplex, so mirror='entropic' cannot use it")
        refused += ["lower"] if (settings.lower or 0) > 0 else []
        refused += ["upper"] if settings.upper is not None and settings.upper < 1 else []
    if refused:
        raise ValueError(
            f"mirror={settings.mirror!r} has no exact step with {' or '.join(refused)}; use "
            "mirror='euclidean', or add the penalty to the loss"
        )
