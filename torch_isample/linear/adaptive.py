"""`sampling="adaptive"`: ascent over the active rows, and Newton steps where they are cheaper."""

import math

import numpy as np
import torch

from torch_isample.linear.ascent import Ascent
from torch_isample.linear.certificate import Certificate
from torch_isample.linear.newton_choice import NewtonChoice
from torch_isample.linear.schedules import Checked, Passed

# A round ends when its rows' gap has fallen this far, or after this many epochs.
GAP_FALL, MOST_EPOCHS = 20, 10
# All-reduces between two gap checks, and the least work before each, in epochs.
MOST_EXCHANGES, EPOCHS_PER_EXCHANGE = 10, 0.25


class ActiveSchedule:
    """Rounds over the active rows, each until their own gap has fallen far enough for a check."""

    def __init__(self, ascent: Ascent, start: Certificate | None) -> None:
        self.ascent = ascent
        self._best = start
        # The ratio of a round's estimate of the gap to the true one.
        self._lag = 1.0
        self._lost, self._most_epochs = False, float(MOST_EPOCHS)
        # Checking the weights as a float32 model will hold them saves a last pass. Later checks do
        # without, in case it is the rounding that keeps the gap open.
        problem = ascent.problem
        large = problem.cluster.size == 1 and problem.rows.stored > 2_000_000
        self._rounded_checks = 6 if large and problem.examples.dtype == torch.float32 else 0

    def advance(self, tol: float, epochs_left: float) -> Checked:
        ascent, best = self.ascent, self._best
        if self._lost:
            ascent.return_to_start()
            self._most_epochs /= 4
        if best is None:
            goal, epochs = self._first_round(tol)
        else:
            enough = 0.8 * self._lag * tol * best.primal
            next_stop = min(self._lag, 1) * (best.primal - best.dual) / GAP_FALL
            goal, epochs = max(next_stop, enough), self._most_epochs
        ascent.rebalance()
        ascent.certifier.make_room()
        steps, active, estimate = self._run(goal, min(epochs, epochs_left))
        rounded, self._rounded_checks = self._rounded_checks > 0, self._rounded_checks - 1
        point = ascent.problem.rounded(ascent.point) if rounded else ascent.point
        found = ascent.certifier.certify(point, ascent.duals)
        self._learn(found, estimate)
        return Checked(point, ascent.duals, found, "active", steps, active, rounded)

    def _first_round(self, tol: float) -> tuple[float, float]:
        """Its goal and epochs. A well-conditioned problem may well need no second one."""
        problem = self.ascent.problem
        loss, l2, _, _ = problem.objective
        easy = loss.gamma > 0 and loss.classifies and self.ascent.tether.strength == l2
        if easy and problem.cluster.size == 1:
            # The estimate lags about this much behind the gap, and the objective falls meanwhile.
            return 3 * tol * float(loss.at_zero(np.ones(1))[0][0]), 5
        return 0.0, 2 if loss.rests else 3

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

    def __init__(self, ascent: Ascent, seed: int, *, cold: bool) -> None:
        self.ascent = ascent
        self._newton = ascent.problem.rows.backend.Newton(ascent.problem.view, seed % 2**64, cold)
        self.latest: Certificate | None = None
        self.stalled = False

    def advance(self, tol: float, epochs_left: float) -> Checked:
        ascent, certifier, problem = self.ascent, self.ascent.certifier, self.ascent.problem
        state = (ascent.point, certifier.scores, ascent.duals, certifier.pulls)
        checks = self._newton.run(*state, tol, epochs_left * problem.rows.n, problem.threads)
        *earlier, last = (Passed(Certificate(*found), *rest) for found, *rest in checks)
        self.latest, self.stalled = last.certificate, self._newton.stalled
        return Checked(
            ascent.point, ascent.duals, last.certificate, "newton", last.steps, earlier=earlier
        )


class AdaptiveSchedule:
    """Changes from ascent to Newton steps at most once, and changes back if they stall."""

    def __init__(
        self, ascent: Ascent, start: Certificate | None, seed: int, *, may_use_newton: bool
    ) -> None:
        self._ascent, self._seed, self._cold = ascent, seed, start is None
        self._choice = NewtonChoice.for_problem(ascent.problem) if may_use_newton else None
        self._current: ActiveSchedule | NewtonSchedule = ActiveSchedule(ascent, start)

    def advance(self, tol: float, epochs_left: float) -> Checked:
        current = self._current
        if isinstance(current, NewtonSchedule) and current.stalled:
            self._ascent.rebuild_iterate()
            self._current = ActiveSchedule(self._ascent, current.latest)
        elif self._choice is not None and self._choice.is_cheaper(tol):
            self._current = NewtonSchedule(self._ascent, self._seed, cold=self._cold)
            self._choice = None
        checked, self._cold = self._current.advance(tol, epochs_left), False
        if self._choice is not None:
            self._choice.learn(checked)
        return checked
