"""Whether Newton steps would be cheaper than more of SDCA. A fit turns to them once at most."""

import math
from functools import cached_property

from torch_isample import _core
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._solvers.interface import Check
from torch_isample._solvers.newton import tuning
from torch_isample._solvers.pace import Pace


class NewtonChoice:
    def __init__(self, problem: Problem, pace: Pace, *, allowed: bool) -> None:
        self._problem, self._pace, self._open = problem, pace, allowed and _suits(problem)
        self._sparsity, self._moving_rows = 1.0, math.inf

    def is_cheaper(self, tol: float) -> bool:
        if not (self._open and has_room(self._problem, self._sparsity)):
            return False
        if not self._pace.is_known:
            return self._pays_from_the_start()
        factors = 1 if self._problem.objective.loss.is_quadratic else tuning.FACTORS_OF_NEWTON_FIT
        cost = tuning.PASSES_OF_NEWTON_FIT + factors * self._factor_cost
        rests, d = self._problem.objective.loss.rests, self._problem.rows.d
        if rests and self._moving_rows < d and self._factor_cost == tuning.DEAREST_FACTOR:
            cost *= tuning.SLOWDOWN_ON_FEW_ROWS
        return self._pace.needs_more_than(cost, tol)

    def learn(self, check: Check) -> None:
        self._open &= check.method != "newton"
        self._sparsity, self._moving_rows = (
            check.certificate.sparsity,
            check.working_set or math.inf,
        )

    @cached_property
    def _factor_cost(self) -> float:
        if self._problem.objective.l1 > 0:
            return tuning.CHEAP_FACTOR
        return min(_core.Newton.passes_per_factor(self._problem.view), tuning.DEAREST_FACTOR)

    def _pays_from_the_start(self) -> bool:
        problem = self._problem
        rows, (loss, l2, l1, _) = problem.rows, problem.objective
        n = problem.examples.whole.n
        # Otherwise SDCA needs no acceleration, and so only a few epochs.
        weak_l2 = l2 * loss.gamma * problem.examples.count < problem.mean_squared_norm()
        if l1 > 0:
            # On many features, a round of SDCA is a cheaper start than several rough steps.
            few_steps = loss.is_quadratic or n >= tuning.ROWS_FOR_FIRST_GUESS * rows.d
            return (weak_l2 and few_steps) or rows.d <= tuning.FEW_FEATURES
        if loss.is_quadratic and weak_l2:
            return self._factor_cost < tuning.SINGLE_FACTOR
        close_guess = not loss.rests and n >= tuning.ROWS_FOR_CLOSE_GUESS * rows.d
        return self._factor_cost < (tuning.FAIR_FACTOR if close_guess else tuning.CHEAP_FACTOR)


def has_room(problem: Problem, sparsity: float) -> bool:
    """With l1, the steps copy the features whose weights are not 0."""
    rows = problem.rows
    return problem.objective.l1 == 0 or _core.Newton.sample_fits(
        problem.view, (1 - sparsity) * rows.d
    )


def _suits(problem: Problem) -> bool:
    rows = problem.rows
    roomy = rows.d <= max(
        problem.examples.whole.n // tuning.ROOMY_ROWS_PER_FEATURE, tuning.ROOMY_FEATURES
    )
    smooth = problem.objective.loss.gamma > 0
    return smooth and roomy and rows.backend is cpu and not problem.examples.whole.mixed
