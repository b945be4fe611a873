"""Where the tether of csrc/tether.h starts, from the scale of the data."""

import math
from typing import NamedTuple

import numpy as np

from torch_isample._arrays import as_numpy
from torch_isample.linear.problem import Problem


class Tether(NamedTuple):
    strength: float
    weakest: float
    strongest: float
    reach: float


class Scale(NamedTuple):
    """What is typical of a problem."""

    squared_norm: float
    softness: float  # the change of a score that goes with a unit change of its dual
    stiff_at: float  # the l2 below which a dual step is limited more by the row than by the loss
    best_constant: float  # a first guess at the bias


def measure_scale(problem: Problem) -> Scale:
    loss = problem.objective.loss
    constant, spread = (0.0, 1.0) if loss.classifies else _centre_and_spread(problem)
    softness = max(loss.gamma, 0.5 * spread / loss.lipschitz) or 1.0
    norms = problem.rows.squared_norms
    sample = as_numpy(norms[:: 1 + len(norms) // 256], "norms")
    sample = np.sort(sample[sample > 0])
    median = max(problem.cluster.gather(float(sample[len(sample) // 2]) if len(sample) else 0.0))
    # A few enormous rows must not set the scale for all.
    squared_norm = min(problem.mean(norms), 1e4 * median or math.inf) or 1.0
    return Scale(squared_norm, softness, squared_norm / problem.examples.count / softness, constant)


def first_tether(problem: Problem, scale: Scale, *, accelerate: bool) -> Tether:
    l2, count = problem.objective.l2, problem.examples.count
    # The second term lets the bias move freely where l2 dwarfs the rows.
    reach = max(0.1 * scale.squared_norm, min(count, 100) * l2 * scale.softness)
    if l2 > 0 and not accelerate:
        return Tether(l2, l2, l2, reach)
    stiff_at = scale.stiff_at * problem.cluster.size
    weakest = max(l2, stiff_at * 1e-12)
    return Tether(max(weakest, stiff_at / 1.5), weakest, max(weakest, 2 * stiff_at), reach)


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
