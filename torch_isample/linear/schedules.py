"""What SDCA does between two gap checks, for each way of sampling."""

import math
from typing import NamedTuple

from torch_isample import _core
from torch_isample._backends import Array
from torch_isample.linear.ascent import Ascent
from torch_isample.linear.certificate import Certificate, Certifier
from torch_isample.linear.tether import T


class Checked(NamedTuple):
    """The result of a round: a point and duals, and how good they are."""

    point: Array
    duals: Array
    certificate: Certificate
    method: str
    steps: float = 0
    active: float | None = None


class FixedSchedule:
    """The paper's algorithm, or a baseline for it: one epoch, then one check."""

    def __init__(self, ascent: Ascent, draws: str, uniform_first_epoch: bool) -> None:
        self.ascent, self._draws = ascent, draws
        self._next_draws = "uniform" if uniform_first_epoch else draws

    def advance(self, tol: float, epochs_left: float) -> Checked:
        return self._checked(self.ascent.point, self.ascent.duals, *self._run_epoch())

    def _run_epoch(self, lasting_changes: Array = None) -> tuple[str, float]:
        draws, self._next_draws = self._next_draws, self._draws
        outcome = self.ascent.run(draws, lasting_changes=lasting_changes)
        return draws if draws in ("uniform", "shuffle") else "importance", outcome.steps

    def _checked(self, point: Array, duals: Array, method: str, steps: float) -> Checked:
        return Checked(point, duals, self.ascent.certifier.certify(point, duals), method, steps)


class AveragedSchedule(FixedSchedule):
    """Theorem 5's output: the mean over every step since epoch T0, the largest power of two that
    is at most half the epochs so far."""

    def __init__(self, ascent: Ascent, draws: str, uniform_first_epoch: bool) -> None:
        super().__init__(ascent, draws, uniform_first_epoch)
        self._epochs = 0
        # The epochs counted, and the sums of their mean points and duals, before and after the
        # last power of two.
        self._older: list[Array] = [0, 0.0, 0.0]
        self._newer: list[Array] = [0, 0.0, 0.0]

    def advance(self, tol: float, epochs_left: float) -> Checked:
        ascent, problem = self.ascent, self.ascent.problem
        tether, duals, iterate = ascent.tether, ascent.duals * 1, ascent.iterate * 1
        changes = problem.rows.zeros(problem.rows.n)
        method, steps = self._run_epoch(changes)
        changes /= max(problem.rows.n, 1)

        # The iterate is affine in the duals, so its mean follows from theirs.
        helper = Certifier(problem)
        problem.rows.backend.sweep(
            problem.view, None, helper.scores, changes, False, helper.pulls, problem.threads
        )
        problem.cluster.add_up(helper.pulls)
        move = helper.pull() / tether.strength
        move[-1] *= tether.reach * problem.objective.bias
        point = iterate + move
        threshold = problem.objective.l1 / tether.strength
        point[:-1] -= point[:-1].clip(-threshold, threshold)

        self._epochs += 1
        self._newer = [a + b for a, b in zip(self._newer, (1, point, duals + changes), strict=True)]
        if self._epochs.bit_count() == 1:
            self._older, self._newer = self._newer, [0, 0.0, 0.0]
        count, point, duals = (a + b for a, b in zip(self._older, self._newer, strict=True))
        return self._checked(point / count, ascent.in_domain(duals / count), method, steps)


class ActiveSchedule:
    """Rounds over the active rows, each until their own gap has fallen far enough for a check."""

    def __init__(self, ascent: Ascent, start: Certificate | None) -> None:
        self.ascent = ascent
        self._strongest = ascent.tether.strongest
        self._best = start
        # The rounds' estimate of the gap lags behind it, by about this factor.
        self._lag = 1.0

    def advance(self, tol: float, epochs_left: float) -> Checked:
        ascent, best = self.ascent, self._best
        if best is None:
            goal, epochs = 0.0, T("FIRST", 2)
        else:
            goal = max(
                (best.primal - best.dual) / T("F", 30),
                T("SAFE", 0.7) * self._lag * tol * best.primal,
            )
            epochs = T("MAXP", 20)
        steps, active, estimate = self._run(goal, min(epochs, epochs_left))
        found = ascent.certifier.certify(ascent.point, ascent.duals)
        self._learn(found, estimate)
        return Checked(ascent.point, ascent.duals, found, "active", steps, active)

    def _run(self, goal: float, epochs: float) -> tuple[float, float, float]:
        if self.ascent.problem.cluster.size == 1:
            outcome = self.ascent.run("active", goal, epochs)
            return outcome.steps, outcome.active, outcome.gap_estimate
        steps = 0.0
        for _ in range(math.ceil(min(epochs, T("ROUNDS", 10)))):
            outcome = self.ascent.run("active", math.inf)
            steps += outcome.steps
            if not outcome.gap_estimate > goal:
                break
        return steps, outcome.active, outcome.gap_estimate

    def _learn(self, found: Certificate, estimate: float) -> None:
        gap, tether = found.primal - found.dual, self.ascent.tether
        if gap > 0 and math.isfinite(estimate):
            self._lag = min(max(estimate / gap, T("LOW", 0.1)), T("RAT", 4.0))
        # Under a strong tether a loss with kinks can circle its optimum. Plain ascent cannot.
        if self._best is None or gap < self._best.primal - self._best.dual:
            self._best = found
            strongest = min(2 * tether.strongest, self._strongest)
        else:
            strongest = max(min(tether.strength, tether.strongest) / 2, tether.weakest)
        self.ascent.tether = tether._replace(strongest=strongest)


class NewtonSchedule:
    """Newton steps from wherever the ascent stands. The duals follow from the point."""

    def __init__(self, ascent: Ascent, seed: int) -> None:
        self.ascent = ascent
        self._newton = _core.Newton(ascent.problem.view, seed % 2**64)
        # The ascent leaves the scores current.
        self.latest = ascent.certifier.certify(
            ascent.point, ascent.duals, derive_duals=True, scored=True
        )

    def advance(self, tol: float, epochs_left: float) -> Checked:
        ascent, certifier = self.ascent, self.ascent.certifier
        rows_read = self._newton.step(
            ascent.point, certifier.scores, certifier.pulls, ascent.problem.threads
        )
        self.latest = certifier.certify(ascent.point, ascent.duals, derive_duals=True, scored=True)
        return Checked(ascent.point, ascent.duals, self.latest, "newton", rows_read)


class AdaptiveSchedule:
    def __init__(self, ascent, start, seed):
        self.ascent, self.seed, self.rounds = ascent, seed, 0
        self.current = ActiveSchedule(ascent, start)
        p = ascent.problem
        self.when = T("NEWTON", -1)
        if (
            self.when == -1
            and p.objective.loss.gamma > 0
            and p.objective.l1 == 0
            and p.rows.d < 100
            and ascent.tether.strongest > 50 * p.objective.l2
        ):
            self.when = 0

    def advance(self, tol, epochs_left):
        if self.rounds == self.when:
            self.current = NewtonSchedule(self.ascent, self.seed)
        self.rounds += 1
        return self.current.advance(tol, epochs_left)
