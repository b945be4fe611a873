"""Whether Newton steps would be cheaper than more of SDCA. A fit turns to them once at most."""

from torch_isample import _core
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._solvers.interface import Check
from torch_isample._solvers.newton import tuning
from torch_isample._solvers.pace import Pace


class NewtonChoice:
    def __init__(self, problem: Problem, pace: Pace, *, allowed: bool) -> None:
        self._problem, self._open = problem, allowed and _suits(problem)
        self._pace = pace
        self._nonzeros = float(problem.rows.d)
        self._factor_cost: float = tuning.CHEAP_FACTOR
        if self._open and problem.objective.l1 == 0:
            passes = _core.Newton.passes_per_factor(problem.rows.view)
            self._factor_cost = min(passes, tuning.DEAREST_FACTOR)

    def is_cheaper(self, tol: float) -> bool:
        if not self._open or (self._problem.objective.l1 > 0 and not self._has_few_nonzeros()):
            return False
        return self._sdca_is_slower(tol) if self._pace.is_known else self._pays_from_the_start()

    def learn(self, check: Check) -> None:
        self._open &= check.method != "newton"
        self._nonzeros = (1 - check.certificate.sparsity) * self._problem.rows.d

    def _has_few_nonzeros(self) -> bool:
        rows = self._problem.rows
        few = self._nonzeros <= max(rows.n / tuning.ROWS_PER_NONZERO, tuning.FEW_NONZEROS)
        return few and _core.Newton.sample_fits(rows.view, self._nonzeros)

    def _pays_from_the_start(self) -> bool:
        rows, (loss, _, l1, _) = self._problem.rows, self._problem.objective
        close_guess = not loss.rests and rows.n >= tuning.ROWS_FOR_CLOSE_GUESS * rows.d
        limit = tuning.FAIR_FACTOR if close_guess else tuning.CHEAP_FACTOR
        return l1 > 0 or self._factor_cost < limit

    def _sdca_is_slower(self, tol: float) -> bool:
        cost = tuning.PASSES_OF_NEWTON_FIT + tuning.FACTORS_OF_NEWTON_FIT * self._factor_cost
        return self._pace.needs_more_than(cost, tol)


def _suits(problem: Problem) -> bool:
    rows = problem.rows
    roomy = rows.d <= max(rows.n // tuning.ROOMY_ROWS_PER_FEATURE, tuning.ROOMY_FEATURES)
    smooth = problem.objective.loss.gamma > 0
    return smooth and roomy and rows.backend is cpu and problem.cluster.size == 1
