"""The paper's SDCA, and the baselines for it: one epoch, then one check."""

from torch_isample._problem.certificate import Certificate
from torch_isample._problem.joint_certificate import certifier_for
from torch_isample._runtime.arrays import Array, copied
from torch_isample._solvers.interface import Check, Method
from torch_isample._solvers.sdca import tuning
from torch_isample._solvers.sdca.dual_state import DualState


class FixedEpochs(Method):
    def __init__(self, state: DualState, start: Certificate | None) -> None:
        plan = state.plan
        self._state, self._distribution = state, plan.distribution
        self._next = "uniform" if plan.uniform_first_epoch else plan.distribution

    def advance(self, tol: float, epochs_left: float) -> Check:
        distribution, self._next = self._next, self._distribution
        self._state.rebalance(tuning.REBALANCE_GROWTH)
        point, duals, steps = self._run_epoch(distribution)
        method = distribution if distribution in ("uniform", "shuffle") else "importance"
        return Check(point, duals, self._state.certifier.certify(point, duals), method, steps)

    def _run_epoch(self, distribution: str) -> tuple[Array, Array, float]:
        """The point and duals to show for it, and its steps."""
        state = self._state
        return state.point, state.duals, state.run_round(distribution).steps


class AveragedEpochs(FixedEpochs):
    """Theorem 5's output: the mean over every step since epoch T0, the largest power of two that
    is at most half the epochs so far."""

    def __init__(self, state: DualState, start: Certificate | None) -> None:
        super().__init__(state, start)
        self._epochs = 0
        # The epochs counted, and the sums of their mean points and duals, before and after the
        # last power of two.
        self._older: list[Array] = [0, 0.0, 0.0]
        self._newer: list[Array] = [0, 0.0, 0.0]

    def _run_epoch(self, distribution: str) -> tuple[Array, Array, float]:
        point, duals, steps = self._means_of_epoch(distribution)
        self._epochs += 1
        self._newer = [a + b for a, b in zip(self._newer, (1, point, duals), strict=True)]
        if self._epochs.bit_count() == 1:
            self._older, self._newer = self._newer, [0, 0.0, 0.0]
        count, point, duals = (a + b for a, b in zip(self._older, self._newer, strict=True))
        return point / count, self._state.problem.nearest_duals(duals / count), steps

    def _means_of_epoch(self, distribution: str) -> tuple[Array, Array, float]:
        state, problem = self._state, self._state.problem
        duals, iterate, changes = copied(state.duals), copied(state.iterate), state.duals * 0
        steps = state.run_round(distribution, averaging_sums=changes).steps
        changes /= max(problem.rows.n, 1)
        # The iterate is affine in the duals, so its mean follows from theirs.
        coupling = state.term.coupling()
        iterate += coupling.iterate_change(certifier_for(problem).correlate(changes))
        return coupling.point_of(iterate), duals + changes, steps
