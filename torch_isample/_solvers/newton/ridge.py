"""Ridge regression for several targets: Newton steps with one factor for all of them."""

import numpy as np

from torch_isample import _core
from torch_isample._problem.certificate import Certifier
from torch_isample._solvers.interface import Check, Method
from torch_isample._solvers.newton import tuning


class RidgeSteps(Method):
    def __init__(self, certifier: Certifier, point: np.ndarray, duals: np.ndarray) -> None:
        """They start afresh from the bias, and change all three in place."""
        self._certifier, self._point, self._duals = certifier, point, duals
        problem, (loss, l2, _, bias) = certifier.problem, certifier.problem.objective
        self._gram, ridge = _core.Gram(problem.rows.view), np.full(len(point), l2)
        ridge[-1] = point[:-1] = 0
        self._gram.factor_features(problem.shares() / loss.gamma, ridge, bias, problem.threads)
        duals[:] = (problem.targets - point[-1]) / loss.gamma
        self._gap = np.inf

    def advance(self, tol: float, epochs_left: float) -> Check:
        """The first step is exact but for rounding, which later ones take out."""
        problem, point = self._certifier.problem, self._point
        direction = self._certifier.correlate(self._duals)
        direction[:-1] -= problem.objective.l2 * point[:-1]
        direction[-1] *= problem.objective.bias
        self._gram.solve(direction)
        point[:] = problem.rounded(point + direction)
        found = self._certifier.certify(point, self._duals, derive_duals=True)
        self.has_stalled, self._gap = not found.gap < self._gap / tuning.LEAST_FALL, found.gap
        return Check(point, self._duals, found, "newton", 2 * problem.rows.n, rounded=True)
