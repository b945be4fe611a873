"""The strength of the tether of csrc/tether.h: first from the data's scale, then from progress."""

import math
from typing import NamedTuple

import numpy as np

from torch_isample._backends import Array
from torch_isample.linear.problem import Problem

# Longer vectors are sampled, rather than copied.
MOST_WATCHED = 1 << 18


class Scale(NamedTuple):
    """What is typical of a problem."""

    squared_norm: float
    softness: float  # the change of a score that goes with a unit change of its dual
    best_constant: float  # a first guess at the bias


def measure_scale(problem: Problem) -> Scale:
    loss = problem.objective.loss
    constant, spread = (0.0, 1.0) if loss.classifies else _centre_and_spread(problem)
    softness = max(loss.gamma, 0.5 * spread / loss.lipschitz) or 1.0
    norms = problem.rows.squared_norms
    sample = sorted(filter(None, norms[:: 1 + len(norms) // 128].tolist()))
    median = max(problem.cluster.gather(sample[len(sample) // 2] if sample else 0.0))
    # A few enormous rows must not set the scale for all.
    return Scale(
        min(problem.mean_squared_norm(), 1e4 * median or math.inf) or 1.0, softness, constant
    )


class Tether:
    def __init__(self, problem: Problem, scale: Scale, *, accelerate: bool) -> None:
        self._problem, l2, count = problem, problem.objective.l2, problem.examples.count
        # The second term lets the bias move freely where l2 dwarfs the rows.
        self.reach = max(0.1 * scale.squared_norm, min(count, 100) * l2 * scale.softness)
        # Below this strength, a dual step is limited more by its row than by the loss.
        stiff_at = problem.cluster.size * scale.squared_norm / count / scale.softness
        self._weakest = max(l2, 1e-12 * stiff_at)
        useful = 2 * stiff_at * (1 if problem.cluster.size == 1 else count)
        self._strongest = max(l2, useful) if accelerate or l2 == 0 else l2
        self.strength = min(max(self._weakest, stiff_at / 2), self._strongest)
        self._own_pull: Array = 0.0
        self._watched: list[Array] = []
        self._watched_bias = scale.best_constant

    def rebalance(self, duals: Array, iterate: Array, point: Array, own_pull: Array) -> None:
        """Makes duals and weights cover like distances, each measured as the steps see it.

        Steps that mostly cancel call for a stronger tether, and steps that all go one way are being
        held back. This is the primal weight of PDLP (Applegate and others, 2021).
        """
        if self._strongest <= self._weakest:
            return
        by_duals, by_point = self._problem.cluster.agreed(*self.watch(duals, point, own_pull))
        if not (by_duals < math.inf and 0 < by_point < math.inf):
            return
        balanced = 0.7 * math.sqrt(by_duals) / math.sqrt(by_point)
        wanted = math.sqrt(self.strength) * math.sqrt(balanced)
        strength = min(max(wanted, self._weakest, self.strength / 4), self._strongest)
        if strength == self.strength:
            return
        iterate -= point
        iterate *= self.strength / strength
        iterate += point
        self.strength = strength

    def watch(self, duals: Array, point: Array, own_pull: Array) -> tuple[float, float]:
        """The squared distances that they have covered since the last call."""
        problem, rows = self._problem, self._problem.rows
        row_step, feature_step = 1 + rows.n // MOST_WATCHED, 1 + rows.d // MOST_WATCHED
        if not self._watched:
            self._watched = [
                rows.zeros(-(-rows.n // row_step)),
                rows.zeros(-(-rows.d // feature_step)),
            ]
        (old_duals, old_weights), travel = self._watched, rows.backend.travel
        reach = self.reach * problem.objective.bias
        by_duals = travel(duals, old_duals, row_step, problem.weights, rows.squared_norms, reach)
        by_duals *= row_step / problem.examples.total_weight**2
        if own_pull is not None:
            # Between ranks, what must cancel is not single steps but whole shards' worth.
            move, self._own_pull = (own_pull - self._own_pull) ** 2, own_pull
            by_duals += 0.5 * float(move[:-1].sum() + move[-1] * reach)
            by_duals = problem.cluster.total(by_duals)[0] * problem.cluster.size
        by_point = feature_step * travel(point[:-1], old_weights, feature_step, None, None, 0)
        bias, old_bias = float(point[-1]), self._watched_bias
        self._watched_bias = bias
        by_point += (bias - old_bias) * (bias - old_bias) / self.reach
        return by_duals, by_point


def _centre_and_spread(problem: Problem) -> tuple[float, float]:
    targets, weights = problem.examples.labels, problem.examples.weights
    counted = targets if weights is None else targets[weights > 0]
    ends = problem.cluster.gather((counted.min(initial=np.inf), counted.max(initial=-np.inf)))
    low, high = float(min(end[0] for end in ends)), float(max(end[1] for end in ends))
    centre = 0.0
    if problem.objective.bias:
        # Where a constant fits exactly, only that very constant has a relative gap of 0.
        middle = low + (high - low) / 2
        exact = not problem.objective.loss.at_zero(np.array([low, high]) - middle)[0].any()
        centre = middle if exact else problem.mean(problem.targets)
    return centre, problem.mean(abs(problem.targets - centre))
