"""SDCA's distributions over the rows, on arrays of either kind.

The CPU kernels compute the same in csrc/cpu/ascent.cpp and active.cpp, without these temporaries.
"""

from typing import Any

# In the order of the enum in csrc/cpu/ascent.h. The last shows what importance adds to "active".
DRAWS = ("uniform", "shuffle", "smooth", "lipschitz", "active", "active_shuffle")


def chances(draws: str, gamma: float, shares: Any, stiffness: Any, active: Any = True) -> Any:
    """Each row's probability, up to a factor."""
    if draws == "smooth":
        return (gamma + stiffness) * (shares > 0)
    if draws == "lipschitz":
        return (shares * stiffness) ** 0.5
    if draws != "active":
        return 0 * stiffness + 1
    active = active & (stiffness > 0)
    importance = (gamma + stiffness) ** 0.5 * active
    return importance.clip(min=importance.sum() / (active.sum() + 1e-9)) * active
