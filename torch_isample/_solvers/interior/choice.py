"""Whether interior-point steps would be cheaper than more of SDCA. A fit tries them once."""

import math

from torch_isample import _core
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._solvers.interface import Check
from torch_isample._solvers.interior import tuning
from torch_isample._solvers.pace import Pace
from torch_isample._solvers.progress import Progress


class InteriorChoice:
    def __init__(self, problem: Problem, pace: Pace, *, allowed: bool) -> None:
        loss, rows = problem.objective.loss, problem.rows
        self._rows, self._pace = rows, pace
        is_piecewise_quadratic = loss.name != "logistic"
        self._open = (
            allowed and is_piecewise_quadratic and rows.backend is cpu and problem.cluster.size == 1
        )

    def is_cheaper(self, progress: Progress) -> bool:
        if not (self._open and self._pace.is_known):
            return False
        passes = tuning.TYPICAL_STEPS * tuning.PASSES_PER_STEP
        a_factor = _core.cost_of_factoring_features(self._rows.view)
        if math.isinf(a_factor) or progress.epochs_left < 2 * passes:
            return False
        work = a_factor + tuning.WORK_PER_ROW * self._rows.n + tuning.WORK_PER_STEP
        cost = passes + tuning.TYPICAL_STEPS * work / _core.cost_of_pass(self._rows.view)
        late = progress.share_used >= tuning.LATEST_SHARE
        return late or self._pace.needs_more_than(cost, progress.tol)

    def learn(self, check: Check) -> None:
        self._open &= check.method != "interior"
