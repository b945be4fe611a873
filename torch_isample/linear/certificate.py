"""The duality gap of the user's own objective, from nothing but a point and duals."""

import math
from typing import NamedTuple

from torch_isample._backends import Array
from torch_isample.linear.problem import Problem

# Multiplying by this keeps a dual point feasible despite the rounding of the product.
JUST_UNDER_ONE = 1 - 2**-50


class Certificate(NamedTuple):
    primal: float
    dual: float
    sparsity: float
    # The factors for the positive and the negative duals that make them feasible.
    shrinkage: tuple[float, float]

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
        self.pulls = problem.zero_pulls()
        self.own_pull: Array = None  # of this rank's duals alone, among several ranks

    def certify(self, point: Array, duals: Array, *, derive_duals: bool = False) -> Certificate:
        """`derive_duals` first sets the duals from the point."""
        problem = self.problem
        loss = problem.rows.backend.sweep(
            problem.view, point, self.scores, duals, derive_duals, self.pulls, problem.threads
        )
        return self.conclude(point, duals, loss)

    def conclude(self, point: Array, duals: Array, loss: float) -> Certificate:
        """After a sweep, which has found this rank's `loss` and `pulls`."""
        problem, threads = self.problem, self.problem.threads
        backend, cluster = problem.rows.backend, problem.cluster
        _, l2, l1, bias = problem.objective
        if cluster.size > 1:
            self.own_pull = self.pulls.sum(0)
            cluster.add_up(self.pulls)

        # An unpenalised bias asks that the duals sum to 0: shrink the heavier side.
        balanced = (1.0, 1.0)
        if bias:
            up, down = float(self.pulls[0, -1]), -float(self.pulls[1, -1])
            balanced = (down / up, 1.0) if up > down else (1.0, up / down if down > 0 else 1.0)
        sums = backend.feature_sums(problem.view, point, self.pulls, balanced, threads)
        squares, magnitudes, zeros, excess, largest = cluster.agreed(*sums)

        # The conjugate of the penalty: paid in full under l2, or 0 once the pull is within l1.
        conjugates = {balanced: excess / (2 * l2)} if l2 > 0 else {}
        if l1 > 0 and not (self.plain and l2 > 0):
            within = JUST_UNDER_ONE * l1 / largest if largest > l1 else 1.0
            conjugates[balanced[0] * within, balanced[1] * within] = 0.0
        loss, *dual_losses = cluster.total(
            loss, *(backend.dual_loss(problem.view, duals, each, threads) for each in conjugates)
        )
        candidates = zip(dual_losses, conjugates, strict=True)
        dual, shrinkage = max(
            ((value - conjugates[each], each) for value, each in candidates),
            default=(0.0, (0.0, 0.0)),
        )
        primal = loss + l2 / 2 * squares + l1 * magnitudes
        return Certificate(primal, dual, zeros / problem.rows.d, shrinkage)

    def pull(self) -> Array:
        return self.pulls[0] + self.pulls[1] if len(self.pulls) == 2 else self.pulls[0]


def feasible_duals(duals: Array, certificate: Certificate) -> Array:
    positive, negative = certificate.shrinkage
    if positive == negative == 1:
        return duals
    return duals.clip(min=0) * positive + duals.clip(max=0) * negative
