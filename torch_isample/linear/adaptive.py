"""`sampling="adaptive"`: ascent over the active rows, and Newton steps where they are cheaper.

Costs are in sequential passes over the matrix.
"""

import math

from torch_isample.linear.ascent import Ascent
from torch_isample.linear.certificate import Certificate
from torch_isample.linear.schedules import Checked

# A round ends when its rows' gap has fallen this far, or after this many epochs.
GAP_FALL, MOST_EPOCHS = 20, 10
# All-reduces between two gap checks, and the least work before each, in epochs.
MOST_EXCHANGES, EPOCHS_PER_EXCHANGE = 10, 0.25
COST_OF_EPOCH = 4.5
# Preconditioners so cheap that Newton steps pay from the start, and after one epoch.
CHEAP_FACTOR, FAIR_FACTOR = 3, 12
MOST_NEWTON_STEPS, MOST_SETBACKS = 200, 3


class ActiveSchedule:
    """Rounds over the active rows, each until their own gap has fallen far enough for a check."""

    def __init__(self, ascent: Ascent, start: Certificate | None, first_epochs: float = 2) -> None:
        self.ascent = ascent
        self._best, self._first_epochs = start, first_epochs
        # The ratio of a round's estimate of the gap to the true one.
        self._lag = 1.0
        self._lost, self._most_epochs = False, float(MOST_EPOCHS)

    def advance(self, tol: float, epochs_left: float) -> Checked:
        ascent, best = self.ascent, self._best
        if self._lost:
            ascent.return_to_start()
            self._most_epochs /= 4
        if best is None:
            goal, epochs = 0.0, self._first_epochs
        else:
            enough = 0.8 * self._lag * tol * best.primal
            next_stop = min(self._lag, 1) * (best.primal - best.dual) / GAP_FALL
            goal, epochs = max(next_stop, enough), self._most_epochs
        ascent.rebalance()
        steps, active, estimate = self._run(goal, min(epochs, epochs_left))
        found = ascent.certifier.certify(ascent.point, ascent.duals)
        self._learn(found, estimate)
        return Checked(ascent.point, ascent.duals, found, "active", steps, active)

    def _run(self, goal: float, epochs: float) -> tuple[float, float, float]:
        if self.ascent.problem.cluster.size == 1:
            outcome = self.ascent.run("active", goal, epochs)
            return outcome.steps, outcome.active, outcome.gap_estimate
        steps = 0.0
        for _ in range(math.ceil(min(epochs, MOST_EXCHANGES))):
            outcome = self.ascent.run("active", 0, EPOCHS_PER_EXCHANGE)
            steps += outcome.steps
            if not outcome.gap_estimate > goal:
                break
        return steps, outcome.active, outcome.gap_estimate

    def _learn(self, found: Certificate, estimate: float) -> None:
        gap = found.primal - found.dual
        if gap > 0 and math.isfinite(estimate):
            self._lag = min(max(estimate / gap, 0.02), 10)
        if self._best is None or gap < self._best.primal - self._best.dual:
            self._best, self._most_epochs = found, min(2 * self._most_epochs, MOST_EPOCHS)
        # On separable data, the point can run away from a few rows that it fits perfectly.
        far_off = not found.primal <= 100 * self._best.primal
        self._lost = far_off and not found.primal <= 10 * self.ascent.problem.loss_at_zero()


class NewtonSchedule:
    """Newton steps from wherever the ascent stands. The duals follow from the point."""

    def __init__(self, ascent: Ascent, seed: int) -> None:
        self.ascent = ascent
        self._newton = ascent.problem.rows.backend.Newton(ascent.problem.view, seed % 2**64)
        self._steps = self._setbacks = 0
        self.latest = self._certify()
        self.stalled = False

    def advance(self, tol: float, epochs_left: float) -> Checked:
        ascent, certifier, before = self.ascent, self.ascent.certifier, self.latest
        rows_read = self._newton.step(
            ascent.point, certifier.scores, certifier.pulls, ascent.problem.threads
        )
        self.latest = after = self._certify()
        self._steps += 1
        self._setbacks += not (after.primal < before.primal or after.gap < before.gap)
        self.stalled = self._setbacks == MOST_SETBACKS or self._steps == MOST_NEWTON_STEPS
        return Checked(ascent.point, ascent.duals, after, "newton", rows_read)

    def _certify(self) -> Certificate:
        ascent = self.ascent
        return ascent.certifier.certify(ascent.point, ascent.duals, derive_duals=True, scored=True)


class AdaptiveSchedule:
    """Starts with ascent, changes to Newton steps at most once, and changes back if they stall."""

    def __init__(
        self, ascent: Ascent, start: Certificate | None, seed: int, *, may_use_newton: bool
    ) -> None:
        self._ascent, self._seed = ascent, seed
        self._factor_cost = factor_cost(ascent) if may_use_newton else None
        self._spent, self._gaps = 0.0, [(0.0, 1.0)]
        # With no row at rest, an epoch is dear, and one is enough to start Newton's method well.
        rests = ascent.problem.objective.loss.rests
        self._newton_second = (
            self._factor_cost is not None and self._factor_cost < FAIR_FACTOR and not rests
        )
        first_epochs = 1 if self._newton_second else 2 if rests else 3
        self._current: ActiveSchedule | NewtonSchedule = ActiveSchedule(ascent, start, first_epochs)

    def advance(self, tol: float, epochs_left: float) -> Checked:
        current = self._current
        if isinstance(current, NewtonSchedule) and current.stalled:
            self._ascent.rebuild_iterate()
            self._current = ActiveSchedule(self._ascent, current.latest)
        elif self._factor_cost is not None and self._newton_is_cheaper(self._factor_cost, tol):
            self._current, self._factor_cost = NewtonSchedule(self._ascent, self._seed), None
        checked = self._current.advance(tol, epochs_left)
        if self._factor_cost is not None:
            self._spent += 2 + COST_OF_EPOCH * checked.steps / self._ascent.problem.rows.n
            self._gaps.append((self._spent, min(checked.certificate.gap, self._gaps[-1][1])))
        return checked

    def _newton_is_cheaper(self, factor_cost: float, tol: float) -> bool:
        if self._spent == 0:
            return factor_cost < CHEAP_FACTOR
        if self._newton_second:
            return True
        newton_cost = 20 + 3 * factor_cost
        if self._spent < newton_cost / 2:
            return False
        (spent_then, gap_then), (spent, gap) = self._gaps[len(self._gaps) // 2 - 1], self._gaps[-1]
        pace = math.log(gap_then / max(gap, 1e-16)) / (spent - spent_then)
        return math.log(max(gap, 1e-16) / max(tol, 1e-16)) > pace * newton_cost


def factor_cost(ascent: Ascent) -> float | None:
    """What a Newton step's preconditioner costs, or None if the problem allows no such steps."""
    problem, newton = ascent.problem, ascent.problem.rows.backend.Newton
    loss, _, l1, _ = problem.objective
    # They keep five more vectors of features, which very wide data has no room for.
    roomy = problem.rows.d <= max(problem.rows.n // 4, 1_000_000)
    if newton is None or loss.gamma == 0 or l1 > 0 or problem.cluster.size > 1 or not roomy:
        return None
    # Where a factor is too dear, the steps make do with the diagonal, at about this cost.
    return min(float(newton.passes_per_factor(problem.rows.view)), 200.0)
