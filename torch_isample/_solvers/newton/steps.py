"""Newton steps from wherever a fit stands. The duals follow from the point."""

from torch_isample import _core
from torch_isample._problem.certificate import Certificate, Certifier
from torch_isample._runtime.arrays import Array
from torch_isample._solvers.interface import Check, Method
from torch_isample._solvers.newton import tuning
from torch_isample._solvers.newton.choice import has_room


class NewtonSteps(Method):
    def __init__(
        self, certifier: Certifier, point: Array, duals: Array, seed: int, *, cold: bool
    ) -> None:
        """They change all three in place. A `cold` point is one that is not worth keeping."""
        arrays = self._attach(certifier, point, duals)
        self._newton = _core.Newton(self._problem.view, *arrays, seed % 2**64)
        self._cold: bool | None = cold  # None once they have started

    def resume(self, certifier: Certifier, point: Array, duals: Array) -> bool:
        """Goes on from where they ended, under other penalties and on other arrays, if they can."""
        if self.has_stalled or (certifier.problem.objective.l1 > 0) != (
            self._problem.objective.l1 > 0
        ):
            return False
        self._newton.resume(certifier.problem.view, *self._attach(certifier, point, duals))
        return True

    def advance(self, tol: float, epochs_left: float) -> Check:
        cold, self._cold, threads = self._cold, None, self._problem.threads
        if cold is None:
            fields, rows_read, zeros_exact = self._newton.step(tol, threads)
        else:
            fields, rows_read, zeros_exact = self._newton.start(cold, threads)
        found = self._learn(Certificate(*fields))
        provisional = not (zeros_exact or self.has_stalled)
        return Check(self._point, self._duals, found, "newton", rows_read, provisional=provisional)

    def _attach(
        self, certifier: Certifier, point: Array, duals: Array
    ) -> tuple[Array, Array, Array, Array]:
        self._problem, self._point, self._duals = certifier.problem, point, duals
        self._last: Certificate | None = None
        self._steps = self._setbacks = 0
        return point, certifier.scores, duals, certifier.correlations

    def _learn(self, found: Certificate) -> Certificate:
        last, self._last = self._last, found
        if last is not None:
            gained = found.primal < last.primal or found.absolute_gap < last.absolute_gap
            self._steps += 1
            self._setbacks += not gained
        self.has_stalled = (
            self._setbacks >= tuning.MOST_SETBACKS
            or self._steps >= tuning.MOST_STEPS
            or not has_room(self._problem, found.sparsity)
        )
        return found
