"""The duality gap of the user's own objective, from nothing but a point and duals.

csrc/problem/certificate.h has the rule.
"""

import math
from functools import cached_property
from typing import NamedTuple

from torch_isample import _core
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._runtime.arrays import Array

# The factors for the positive and the negative duals that make them feasible.
DualScaling = tuple[float, float]
# From this many features on, two more vectors of them are a large part of a fit's memory.
LONG_VECTOR = 1_000_000
# The core's exponential stops short of 0, so an objective below this stands for 0.
UNDERFLOW = 1e-300


class Certificate(NamedTuple):
    primal: float
    dual: float
    sparsity: float
    scaling: DualScaling

    @property
    def absolute_gap(self) -> float:
        return self.primal - self.dual

    @property
    def gap(self) -> float:
        if not (math.isfinite(self.primal) and math.isfinite(self.dual)):
            return math.inf
        # No objective is negative, so 0 is optimal.
        return max(self.absolute_gap, 0.0) / self.primal if self.primal > UNDERFLOW else 0.0


class Certifier:
    """Leaves the `scores` and `correlations` of a check behind for the next round."""

    def __init__(self, problem: Problem, *, plain: bool = False) -> None:
        """`plain`: take the duals as they are where they are feasible, as the paper does."""
        self.problem, self.plain = problem, plain
        self.own_correlation: Array = None  # of this rank's duals alone, among several ranks

    @cached_property
    def scores(self) -> Array:
        return self.problem.zeros(self.problem.rows.n)

    @cached_property
    def correlations(self) -> Array:
        return self.problem.zero_correlations()

    def make_room(self) -> None:
        """Frees two long correlations until the next check."""
        if self.problem.objective.bias and self.problem.rows.d > LONG_VECTOR:
            vars(self).pop("correlations", None)

    def certify(self, point: Array, duals: Array, *, derive_duals: bool = False) -> Certificate:
        """`derive_duals` first sets the duals from the point."""
        problem, threads = self.problem, self.problem.threads
        backend, cluster, view = problem.rows.backend, problem.cluster, problem.view
        sweep = (view, point, self.scores, duals, derive_duals, self.correlations)
        if backend is cpu and cluster.size == 1:
            return Certificate(*_core.certify(*sweep, self.plain, threads))

        loss = backend.sweep(*sweep, threads)
        if cluster.size > 1:
            self.own_correlation = self.correlations.sum(0)
            cluster.add_up(self.correlations)

        def over_features(scaling: DualScaling) -> list[float]:
            return cluster.agreed(
                *backend.feature_sums(view, point, self.correlations, scaling, threads)
            )

        def over_rows(scalings: list[DualScaling]) -> list[float]:
            values = (backend.dual_loss(view, duals, each, threads) for each in scalings)
            return cluster.total(loss, *values)

        up, down = self.correlations[:, -1].tolist() if problem.objective.bias else (0.0, 0.0)
        return Certificate(
            *_core.certify_from_sums(view, up, -down, self.plain, over_features, over_rows)
        )

    def correlate(self, duals: Array) -> Array:
        """The correlation of any vector of duals, over all ranks."""
        problem = self.problem
        problem.rows.backend.sweep(
            problem.view, None, self.scores, duals, False, self.correlations, problem.threads
        )
        problem.cluster.add_up(self.correlations)
        return self.correlation()

    def correlation(self) -> Array:
        """Of the duals that were seen last."""
        parts = self.correlations
        return parts[0] + parts[1] if len(parts) == 2 else parts[0]

    def make_feasible(self, duals: Array, certificate: Certificate) -> None:
        """Turns the duals of a check into those that its certificate is for."""
        positive, negative = certificate.scaling
        if not positive == negative == 1:
            negatives = duals.clip(max=0)
            duals -= negatives
            duals *= positive
            negatives *= negative
            duals += negatives
