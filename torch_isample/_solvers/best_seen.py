"""What a fit falls back on if it stops short. Neither the objective nor the dual moves steadily."""

from torch_isample._problem.certificate import Certificate
from torch_isample._problem.constant import best_constant
from torch_isample._problem.problem import Problem
from torch_isample._runtime.arrays import Array, copied


class BestSeen:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._point: Array = None
        self._duals: Array = None
        self._primal, self._dual = float("inf"), float("-inf")

    def offer_point(self, point: Array, found: Certificate) -> None:
        if found.primal < self._primal:
            self._point, self._primal = copied(point), found.primal

    def offer_duals(self, duals: Array, found: Certificate) -> None:
        if found.dual > self._dual:
            self._duals, self._dual = copied(duals), found.dual

    def points(self) -> list[Array]:
        """The lowest so far, and the best constant model."""
        return [point for point in (self._point, best_constant(self._problem)) if point is not None]

    def duals(self) -> Array:
        return self._problem.zeros(self._problem.rows.n) if self._duals is None else self._duals
