"""Bounds on each example's gradient norm that hold before training, after Zhao and Zhang."""

import math

import numpy as np

from torch_isample._checks import check_choice
from torch_isample._problem.losses import Loss

BOUNDS = ("norm", "lipschitz", "smooth", "gradient")


def check_bound(bound: str, loss: Loss, l2: float, l1: float, has_targets: bool) -> None:
    """Raises unless `bound` exists for this objective."""
    check_choice("bound", bound, BOUNDS)
    steep = math.isinf(loss.lipschitz)
    if bound == "lipschitz" and steep:
        raise ValueError(f"the {loss.name} loss has no Lipschitz constant; use another bound")
    if bound == "smooth" and loss.gamma == 0:
        raise ValueError(f"the {loss.name} loss is not smooth; use another bound")
    if needs_radius(bound, loss) and l2 == l1 == 0:
        raise ValueError(
            f"bound={bound!r} needs l2 or l1 above 0, which is what bounds the weights"
        )
    if needs_radius(bound, loss) and not loss.classifies and not has_targets:
        raise ValueError(f"bound={bound!r} needs the targets for the {loss.name} loss")


def needs_radius(bound: str, loss: Loss) -> bool:
    return bound == "gradient" and math.isinf(loss.lipschitz)


def weight_radius(loss_at_zero: float, l2: float, l1: float) -> float:
    """A bound on the norm of the optimal weights, by strong duality and by P(w*) <= P(0)."""
    by_l2 = math.sqrt(loss_at_zero / l2) if l2 > 0 else math.inf
    return min(by_l2, loss_at_zero / l1 if l1 > 0 else math.inf)


def gradient_bounds(
    squared_norms: np.ndarray,
    targets: np.ndarray | None,
    loss: Loss,
    l2: float,
    l1: float,
    bound: str,
) -> np.ndarray:
    """One of `BOUNDS` for each row. Classification needs no targets."""
    norms = np.sqrt(squared_norms)
    if bound == "norm":
        return norms + math.sqrt(l2)
    if bound == "lipschitz":
        return loss.lipschitz * norms
    if bound == "smooth":
        return squared_norms / loss.gamma
    if not needs_radius(bound, loss):
        return loss.lipschitz * norms + math.sqrt(l2)
    # The paper's R / gamma_i holds only where the gradient at 0 vanishes, so that is added.
    y = np.ones(len(norms)) if loss.classifies or targets is None else targets
    values, slopes = loss.at(0, y)
    radius = weight_radius(float(values.mean()), l2, l1)
    return (abs(slopes) + radius * norms / loss.gamma) * norms + l2 * radius
