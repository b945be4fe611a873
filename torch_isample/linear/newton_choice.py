"""When Newton steps are cheaper than ascent. Costs are in sequential passes over the matrix."""

import math
from typing import Self

from torch_isample.linear.problem import Problem
from torch_isample.linear.schedules import Checked

COST_OF_CHECK, COST_OF_EPOCH = 2, 4.5
# Factors so cheap that Newton steps pay from the start: anywhere, and where no row rests and a
# sample of the rows gives a close first guess.
CHEAP_FACTOR, FAIR_FACTOR, ROWS_FOR_CLOSE_GUESS = 3, 6, 200
# Where a factor is too dear, the steps make do with the diagonal, at about this cost.
DEAREST_FACTOR = 200.0
# With l1, the steps work on a copy of some rows' non-zero features, of about this many entries.
MOST_COPIED = 8_000_000
FEW_FEATURES = 128


class NewtonChoice:
    def __init__(self, problem: Problem, factor_cost: float) -> None:
        self._problem, self._factor_cost = problem, factor_cost
        self._spent, self._gaps = 0.0, [(0.0, 1.0)]
        self._support = float(problem.rows.d)

    @classmethod
    def for_problem(cls, problem: Problem) -> Self | None:
        """None if the problem allows no Newton steps."""
        rows, (loss, _, l1, _) = problem.rows, problem.objective
        # They keep several more vectors of features, which very wide data has no room for.
        roomy = rows.d <= max(rows.n // 4, 1_000_000)
        if rows.backend.Newton is None or loss.gamma == 0 or problem.cluster.size > 1 or not roomy:
            return None
        if l1 > 0:
            return cls(problem, CHEAP_FACTOR)
        return cls(problem, min(rows.backend.Newton.passes_per_factor(rows.view), DEAREST_FACTOR))

    def learn(self, checked: Checked) -> None:
        """From a round of ascent."""
        rows, found = self._problem.rows, checked.certificate
        self._support = (1 - found.sparsity) * rows.d
        self._spent += COST_OF_CHECK + COST_OF_EPOCH * checked.steps / rows.n
        self._gaps.append((self._spent, min(found.gap, self._gaps[-1][1])))

    def is_cheaper(self, tol: float) -> bool:
        if self._problem.objective.l1 > 0 and not self._support_is_small():
            return False
        if self._spent == 0:
            return self._pays_from_the_start()
        newton_cost = 20 + 3 * self._factor_cost
        if self._spent < newton_cost / 2:
            return False
        (spent_then, gap_then), (spent, gap) = self._gaps[len(self._gaps) // 2 - 1], self._gaps[-1]
        pace = math.log(gap_then / max(gap, 1e-16)) / (spent - spent_then)
        return math.log(max(gap, 1e-16) / max(tol, 1e-16)) > pace * newton_cost

    def _support_is_small(self) -> bool:
        """Beside the number of rows. Otherwise the dual is the better conditioned problem."""
        rows = self._problem.rows
        copied = min(rows.n, 75 * self._support) * min(rows.stored / rows.n, self._support)
        return self._support <= max(rows.n / 20, FEW_FEATURES) and copied <= MOST_COPIED

    def _pays_from_the_start(self) -> bool:
        rows, objective = self._problem.rows, self._problem.objective
        close_guess = not objective.loss.rests and rows.n >= ROWS_FOR_CLOSE_GUESS * rows.d
        return objective.l1 > 0 or self._factor_cost < (
            FAIR_FACTOR if close_guess else CHEAP_FACTOR
        )
