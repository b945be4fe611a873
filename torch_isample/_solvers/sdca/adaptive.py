"""`sampling="adaptive"`: rounds over the working set, and how long each should be."""

import math

import numpy as np
import torch

from torch_isample._problem.certificate import Certificate
from torch_isample._problem.problem import Problem
from torch_isample._solvers.interface import Check, Method
from torch_isample._solvers.sdca import tuning
from torch_isample._solvers.sdca.dual_state import DualState


class AdaptiveRounds(Method):
    may_give_way = True

    def __init__(self, state: DualState, start: Certificate | None) -> None:
        # A start whose duals prove nothing has no gap to go by.
        self._state, self._best = state, start if start and start.dual != 0 else None
        self._most_epochs: float = tuning.MOST_EPOCHS
        self._rounds = 0
        self._steps_per_epoch = math.inf  # of the last round
        self._calibration = 1.0  # the last round's estimate of the gap, over the true one

    def advance(self, tol: float, epochs_left: float) -> Check:
        state = self._state
        goal, epochs = self._plan_round(tol)
        state.rebalance()
        state.certifier.make_room()
        outcome = state.run_round("adaptive", gap_goal=goal, epochs=min(epochs, epochs_left))
        self._rounds += 1
        self._steps_per_epoch = outcome.steps / outcome.epochs
        rounded = self._rounds <= tuning.ROUNDED_CHECKS and _rounding_is_dear(state.problem)
        point = state.problem.rounded(state.point) if rounded else state.point
        found = state.certifier.certify(point, state.duals)
        self._learn(found, outcome.gap_estimate)
        return Check(
            point, state.duals, found, "active", outcome.steps, outcome.working_set, rounded=rounded
        )

    def _plan_round(self, tol: float) -> tuple[float, float]:
        """The gap at which it should end, and its epochs at most."""
        if self._best is None:
            return self._plan_first_round(tol)
        enough = self._calibration * tuning.TOL_MARGIN * tol * self._best.primal
        next_stop = min(self._calibration, 1) * self._best.absolute_gap / tuning.GAP_FALL
        while_fresh = tuning.EPOCHS_OVER_ONE_SET * self._steps_per_epoch
        while_fresh /= self._state.problem.examples.count
        return max(next_stop, enough), min(self._most_epochs, max(while_fresh, tuning.LEAST_EPOCHS))

    def _plan_first_round(self, tol: float) -> tuple[float, float]:
        problem = self._state.problem
        loss = problem.objective.loss
        well_conditioned = loss.gamma > 0 and not self._state.term.accelerates
        if well_conditioned and loss.classifies:
            start = float(loss.at(0, np.ones(1))[0][0])
            return tuning.EASY_GOAL * tol * start, tuning.EASY_EPOCHS
        return 0.0, tuning.FIRST_EPOCHS if loss.rests else tuning.FIRST_EPOCHS_WITHOUT_REST

    def _learn(self, found: Certificate, estimate: float) -> None:
        if found.absolute_gap > 0 and math.isfinite(estimate):
            ratio = estimate / found.absolute_gap
            self._calibration = min(max(ratio, tuning.LEAST_CALIBRATION), tuning.MOST_CALIBRATION)
        if self._best is None or found.absolute_gap < self._best.absolute_gap:
            self._best, self._most_epochs = found, min(2 * self._most_epochs, tuning.MOST_EPOCHS)
        # On separable data, the point can run away from a few rows that it fits perfectly.
        self.has_run_away = not (
            found.primal <= tuning.RUNAWAY_OVER_BEST * self._best.primal
            or found.primal <= tuning.RUNAWAY_OVER_ZERO * self._state.problem.loss_at_zero()
        )
        if self.has_run_away:
            self._most_epochs /= tuning.RUNAWAY_SHORTENING


def _rounding_is_dear(problem: Problem) -> bool:
    large = problem.examples.whole.stored > tuning.ROUNDED_CHECKS_FROM
    return large and problem.examples.dtype == torch.float32
