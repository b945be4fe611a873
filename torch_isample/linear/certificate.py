"""The duality gap of the user's own objective, from nothing but a point and duals.

csrc/cpu/certificate.h has the rule.
"""

import math
from functools import cached_property
from typing import NamedTuple

from torch_isample import _core
from torch_isample._backends import Array, cpu
from torch_isample.linear.problem import Problem

# The factors for the positive and the negative duals that make them feasible.
Shrinkage = tuple[float, float]


class Certificate(NamedTuple):
    primal: float
    dual: float
    sparsity: float
    shrinkage: Shrinkage

    @property
    def gap(self) -> float:
        if not (math.isfinite(self.primal) and math.isfinite(self.dual)):
            return math.inf
        # No objective is negative, so 0 is optimal.
        return max(self.primal - self.dual, 0.0) / self.primal if self.primal > 0 else 0.0


class Certifier:
    """Leaves the rows' `scores` and the duals' `pulls` behind for the solver's next round."""

    def __init__(self, problem: Problem, *, plain: bool = False) -> None:
        """`plain`: take the duals as they are where they are feasible, as the paper does."""
        self.problem, self.plain = problem, plain
        self.scores = problem.rows.zeros(problem.rows.n)
        self.own_pull: Array = None  # of this rank's duals alone, among several ranks

    @cached_property
    def pulls(self) -> Array:
        return self.problem.zero_pulls()

    def make_room(self) -> None:
        """Frees two long pulls until the next check."""
        if self.problem.objective.bias and self.problem.rows.d > 1_000_000:
            vars(self).pop("pulls", None)

    def certify(self, point: Array, duals: Array, *, derive_duals: bool = False) -> Certificate:
        """`derive_duals` first sets the duals from the point."""
        problem, threads = self.problem, self.problem.threads
        backend, cluster, view = problem.rows.backend, problem.cluster, problem.view
        sweep = (view, point, self.scores, duals, derive_duals, self.pulls)
        if backend is cpu and cluster.size == 1:
            return Certificate(*_core.certify(*sweep, self.plain, threads))

        loss = backend.sweep(*sweep, threads)
        if cluster.size > 1:
            self.own_pull = self.pulls.sum(0)
            cluster.add_up(self.pulls)

        def over_features(shrinkage: Shrinkage) -> list[float]:
            return cluster.agreed(
                *backend.feature_sums(view, point, self.pulls, shrinkage, threads)
            )

        def over_rows(shrinkages: list[Shrinkage]) -> list[float]:
            values = (backend.dual_loss(view, duals, each, threads) for each in shrinkages)
            return cluster.total(loss, *values)

        up, down = self.pulls[:, -1].tolist() if problem.objective.bias else (0.0, 0.0)
        return Certificate(
            *_core.certify_from_sums(view, up, -down, self.plain, over_features, over_rows)
        )

    def pull(self) -> Array:
        return self.pulls[0] + self.pulls[1] if len(self.pulls) == 2 else self.pulls[0]


def make_feasible(duals: Array, certificate: Certificate) -> None:
    positive, negative = certificate.shrinkage
    if not positive == negative == 1:
        negatives = duals.clip(max=0)
        duals -= negatives
        duals *= positive
        negatives *= negative
        duals += negatives
