"""The p of Algorithm 1: uniform, by bounds on the gradient norms, or by the norms themselves."""

import math
from typing import NamedTuple

import numpy as np

from torch_isample._problem.bounds import gradient_bounds
from torch_isample._problem.problem import Problem
from torch_isample._solvers.sgd import tuning


class Draws(NamedTuple):
    probabilities: np.ndarray
    corrections: np.ndarray  # c_i / p_i
    independent: bool
    largest_curvature: float  # the largest corrected squared norm, which limits the step size


class Distributions:
    def __init__(self, problem: Problem) -> None:
        rows, self._problem, self.shares = problem.rows, problem, problem.shares()
        self.squared_norms = rows.squared_norms + problem.objective.bias
        self._norms = np.sqrt(self.squared_norms)
        self._defensive = _normalised(
            self.shares * (self.squared_norms + self.squared_norms.mean())
        )

    def uniform(self, *, independent: bool) -> Draws:
        return self._by(np.ones(len(self.shares)), independent)

    def defensive(self) -> Draws:
        """For want of gradients: half by the rows' squared norms, and half even."""
        return self._by(self._defensive, independent=False)

    def by_bounds(self, bound: str, *, prox_l2: bool) -> Draws:
        loss, l2, l1, _ = self._problem.objective
        bounds = gradient_bounds(self.squared_norms, self._problem.targets, loss, l2, l1, bound)
        if not prox_l2 and not bounds.all():
            raise ValueError(
                "with prox_l2=False, an empty row has a gradient that this bound misses; "
                "use bound='gradient' or 'norm'"
            )
        return self._by(self.shares * bounds, independent=True)

    def by_gradient_norms(self, slopes: np.ndarray) -> Draws:
        exact, share = _normalised(self.shares * abs(slopes) * self._norms), tuning.DEFENSIVE_SHARE
        return self._by((1 - share) * exact + share * self._defensive, independent=False)

    def _by(self, scores: np.ndarray, independent: bool) -> Draws:
        probabilities = _normalised(scores)
        corrections = self.shares / np.maximum(probabilities, 1e-300) * (probabilities > 0)
        largest = float((corrections * self.squared_norms).max()) or 1.0
        return Draws(probabilities, corrections, independent, largest)


def _normalised(scores: np.ndarray) -> np.ndarray:
    total = scores.sum()
    if not math.isfinite(total):
        raise ValueError("the gradient norms overflow; rescale X and y")
    result: np.ndarray = scores / total if total > 0 else np.full(len(scores), 1 / len(scores))
    return result
