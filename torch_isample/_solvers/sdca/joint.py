"""`sampling="adaptive"` for several outputs at once.

A check costs as much as several epochs, so a round goes on until the steps themselves find the gap
closed. Between two full epochs come light ones, over the rows and outputs that have curvature.
"""

import math

import torch

from torch_isample._problem.certificate import Certificate
from torch_isample._runtime import cpu
from torch_isample._solvers.interface import Check, Log, Method
from torch_isample._solvers.sdca import tuning
from torch_isample._solvers.sdca.dual_state import DualState
from torch_isample._solvers.sdca.operator import Outcome


class JointRounds(Method):
    may_give_way = True

    def __init__(self, state: DualState, log: Log) -> None:
        self._log = log
        self._state, problem = state, state.problem
        self._n = problem.examples.whole.n
        self._in_float32 = problem.rows.backend is cpu and problem.rows.offsets is None
        self._calibration = 1.0  # the last round's estimate of the gap, over the true one
        self._rounds = self._full_epochs = 0
        self._last_seen = 0.0  # the relative gap that the last full epoch found
        self._steps = 0.0  # of this round

    def advance(self, tol: float, epochs_left: float) -> Check:
        state, problem = self._state, self._state.problem
        aim = max(tol, tuning.FLOAT32_GAP) if self._in_float32 else tol
        estimate = self._run(self._calibration * tuning.JOINT_MARGIN * aim, epochs_left)
        self._rounds += 1
        rounded = self._rounds <= tuning.ROUNDED_CHECKS and problem.examples.dtype == torch.float32
        point = problem.rounded(state.point) if rounded else state.point
        found = state.certifier.certify(point, state.duals)
        if found.gap > tol:
            self._learn(found, estimate)
        return Check(point, state.duals, found, "active", self._steps, rounded=rounded)

    def _run(self, goal: float, epochs_left: float) -> float:
        """Returns the last estimate of the relative gap."""
        most_steps, self._steps = min(epochs_left, tuning.JOINT_EPOCHS) * self._n, 0.0
        while True:
            full = self._run_epoch(light=False)
            if not math.isfinite(full.gap_estimate):
                return math.inf
            estimate = self._estimate_gap(full)
            if estimate <= goal or self._steps >= most_steps:
                return estimate
            self._full_epochs += 1
            if self._full_epochs % tuning.FULL_EPOCHS_TO_REALIGN == 0:
                self._steps += self._state.realign()
            self._run_light_epochs(full.gap_estimate / tuning.LIGHT_FALL, most_steps - self._n)

    def _estimate_gap(self, full: Outcome) -> float:
        """The steps saw the gap as it was half a cycle ago, so half of its last fall is added."""
        objective = self._objective(full.loss_estimate)
        seen = full.gap_estimate / objective if objective > 0 else 0.0
        fall, self._last_seen = seen / self._last_seen if seen < self._last_seen else 1, seen
        return seen * math.sqrt(fall)

    def _run_light_epochs(self, goal: float, most_steps: float) -> None:
        most_steps = min(most_steps, self._steps + tuning.LIGHT_WORK * self._n)
        while self._steps < most_steps:
            light = self._run_epoch(light=True)
            self._steps += max(tuning.LEAST_LIGHT * self._n - light.steps, 0)
            if light.gap_estimate <= goal:
                break

    def _run_epoch(self, *, light: bool) -> Outcome:
        self._log.raise_if_cancelled()
        self._state.rebalance()
        outcome = self._state.run_round("adaptive", light=light, in_float32=self._in_float32)
        self._steps += outcome.steps
        return outcome

    def _objective(self, loss: float) -> float:
        problem, weights = self._state.problem, self._state.point[:-1]
        _, l2, l1, _ = problem.objective
        sums = problem.rows.zeros(5 * problem.outputs).reshape(5, -1)
        cpu.output_sums(weights, weights, 0, sums)
        return problem.cluster.agreed(loss + l2 / 2 * sums[0].sum() + l1 * sums[1].sum())[0]

    def _learn(self, found: Certificate, estimate: float) -> None:
        if not math.isfinite(estimate):
            return
        ratio = estimate / found.gap / tuning.JOINT_MARGIN * tuning.TOL_MARGIN
        self._calibration = min(max(ratio, tuning.LEAST_CALIBRATION), 1)
        is_near_limit = found.gap < tuning.FLOAT32_DOUBT * tuning.FLOAT32_GAP
        if self._in_float32 and (is_near_limit or found.gap > tuning.FLOAT32_DOUBT * estimate):
            self._in_float32 = False
            self._state.rebuild_iterate()
