"""The map from duals to the iterate and its weights. csrc/solvers/sdca/proximal_term.h has it."""

from typing import NamedTuple

from torch_isample import _core
from torch_isample._problem.problem import Problem
from torch_isample._runtime.arrays import Array, soft_threshold


class Coupling(NamedTuple):
    scale: float
    bias_scale: float
    threshold: float
    l2_share: float
    step_factors: Array | float  # laid out like a point

    def iterate_change(self, correlation: Array) -> Array:
        """For a change of the duals that has this correlation."""
        change = correlation * self.scale
        change[-1] = correlation[-1] * self.bias_scale
        return change

    def iterate_of(self, correlation: Array, centre: Array) -> Array:
        iterate = centre * (1 / self.step_factors - self.l2_share)
        iterate[-1] = centre[-1]
        iterate += self.iterate_change(correlation)
        return iterate

    def point_of(self, iterate: Array) -> Array:
        point = soft_threshold(iterate, self.threshold) * self.step_factors
        point[-1] = iterate[-1]
        return point


def coupling_of(problem: Problem, strength: float, bias_scaling: float, ranks: int = 1) -> Coupling:
    factors = 1.0 if problem.step_factors is None else problem.for_all_outputs(problem.step_factors)
    return Coupling(*_core.coupling(problem.view, strength, bias_scaling, ranks), factors)
