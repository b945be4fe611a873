"""How quickly SDCA is closing the gap. Costs are in sequential passes over the matrix."""

import math

from torch_isample._solvers.interface import Check

# Measured: a check reads the rows twice, and an epoch reads them in random order and writes.
COST_OF_CHECK = 2
COST_OF_EPOCH = 4.5
# SDCA spends this share of another method's cost before it is judged. Its first rounds mislead.
TRIAL_SHARE = 0.5
LEAST_GAP = 1e-16  # that float64 can tell from 0


class Pace:
    def __init__(self, n_rows: int) -> None:
        self._n = n_rows
        # After each round of SDCA: the passes spent, and the least gap so far.
        self._trail = [(0.0, 1.0)]

    @property
    def is_known(self) -> bool:
        return len(self._trail) > 1

    def learn(self, check: Check) -> None:
        if check.method == "active":
            spent, gap = self._trail[-1]
            spent += COST_OF_CHECK + COST_OF_EPOCH * check.steps / self._n
            self._trail.append((spent, min(check.certificate.gap, gap)))

    def needs_more_than(self, cost: float, tol: float) -> bool:
        """If it goes on as in the later half of its rounds."""
        spent, gap = self._trail[-1]
        if spent < TRIAL_SHARE * cost:
            return False
        spent_then, gap_then = self._trail[len(self._trail) // 2 - 1]
        pace = (_log(gap_then) - _log(gap)) / (spent - spent_then)
        return _log(gap) - _log(tol) > pace * cost


def _log(gap: float) -> float:
    return math.log(max(gap, LEAST_GAP))
