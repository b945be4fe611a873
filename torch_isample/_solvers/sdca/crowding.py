"""How much the ranks' moves will overlap along each feature: see csrc/solvers/sdca/exchange.h."""

from torch_isample import _core
from torch_isample._problem.features import mean_squares
from torch_isample._problem.problem import Problem
from torch_isample._runtime.arrays import Array


class Crowding:
    def __init__(self, problem: Problem, squared_norm: float) -> None:
        """`squared_norm` is that of a typical row, as the steps see it."""
        self._ranks, self._gamma = problem.cluster.size, problem.objective.loss.gamma
        self._of_row = squared_norm / problem.examples.count
        self._per_merge = mean_squares(problem.examples, problem.cluster, problem.threads)
        self._per_merge /= _core.merges_per_pass(problem.view)

    def merge_shares(self, strength: float, step_factors: Array | float) -> Array:
        """Near 1 for a rare feature, and 1 / ranks for a common one and for the bias.

        Between two merges, a rank's steps settle a share pull / (pull + ranks) of the way to its
        own optimum along a feature. So far the ranks all move alike, and would overshoot together.
        """
        pull = step_factors * self._per_merge / (strength * self._gamma + self._of_row)
        shares = (pull + self._ranks) / (self._ranks * (pull + 1))
        shares[-1] = 1 / self._ranks
        return shares
