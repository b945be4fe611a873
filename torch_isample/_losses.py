"""The table of losses. Their formulas are in csrc/losses.h."""

from typing import NamedTuple

import numpy as np

from torch_isample import _core
from torch_isample._checks import check_choice, check_number

# name: (whether it classifies, its default epsilon if it has one)
LOSSES: dict[str, tuple[bool, float | None]] = {
    "hinge": (True, None),
    "squared_hinge": (True, None),
    "smoothed_hinge": (True, 1.0),
    "logistic": (True, None),
    "squared": (False, None),
    "huber": (False, 1.0),
    "epsilon_insensitive": (False, 0.1),
}


class Loss(NamedTuple):
    name: str
    epsilon: float
    classifies: bool
    gamma: float  # 1 / the largest curvature; 0 if the loss has a kink
    lipschitz: float  # the largest slope; may be infinite

    def at_zero(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its derivative for each target, at a score of 0."""
        values, slopes = np.empty(len(targets)), np.empty(len(targets))
        _core.loss_at_zero(self.name, self.epsilon, targets, values, slopes)
        return values, slopes


def find_loss(name: str, epsilon: float | None = None) -> Loss:
    classifies, default = LOSSES[check_choice("loss", name, LOSSES)]
    if epsilon is None:
        epsilon = default or 0.0
    elif default is None:
        raise ValueError(f"the {name} loss has no epsilon; leave it out")
    else:
        # A loss that epsilon makes smooth degenerates at 0.
        rounds_a_corner = _core.loss_constants(name, default)[0] > 0
        epsilon = check_number("epsilon", epsilon, positive=rounds_a_corner)
    return Loss(name, epsilon, classifies, *_core.loss_constants(name, epsilon))
