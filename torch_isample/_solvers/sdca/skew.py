"""How unlike the ranks' targets are, as when the rows are sorted by label.

Each shard then pulls the common features and the bias its own way. Its duals must grow until the
pulls cancel, and they grow in proportion to the proximal term's strength along those features.
"""

import math

import numpy as np

from torch_isample._problem.joint import SoftmaxProblem
from torch_isample._problem.problem import Problem
from torch_isample._runtime.arrays import Array
from torch_isample._solvers.sdca import tuning


def measure_skew(problem: Problem, first_bias: Array) -> float:
    """How far the shards' mean targets are from that of all rows, in standard deviations.

    It is 0 for rows that were dealt at random, and 1 for two ranks with a class each.
    """
    shares, cluster = problem.shares(), problem.cluster
    if isinstance(problem, SoftmaxProblem):
        sums = squares = np.bincount(problem.own_entries[1], shares, problem.outputs)
    else:
        centred = (problem.targets - first_bias).reshape(-1, problem.outputs)
        sums = np.einsum("i,ik->k", shares, centred)
        squares = np.einsum("i,ik,ik->k", shares, centred, centred)
    means, mean_squares = np.reshape(cluster.total(*sums, *squares), (2, -1))
    [between] = cluster.total(abs(sums - shares.sum() * means).sum())
    spread = float(np.sqrt((mean_squares - means**2).clip(min=0)).sum())
    if not 0 < spread < math.inf:
        return 0.0
    by_chance = tuning.SKEW_BY_CHANCE * math.sqrt(cluster.size / problem.examples.count)
    return max(min(between / spread, 1) - by_chance, 0)
