"""What SDCA does between two gap checks, under the fixed ways of sampling."""

from collections.abc import Sequence
from typing import NamedTuple

from torch_isample._backends import Array
from torch_isample.linear.ascent import Ascent
from torch_isample.linear.certificate import Certificate, Certifier

# A long fit rebalances its tether ever more rarely, which lets a loss with kinks settle.
REBALANCE_GROWTH = 0.25


class Passed(NamedTuple):
    """A check within a round."""

    certificate: Certificate
    steps: float  # since the round began
    seconds_ago: float  # at its end


class Checked(NamedTuple):
    """The result of a round: a point and duals, and how good they are."""

    point: Array
    duals: Array
    certificate: Certificate
    method: str
    steps: float = 0
    active: float | None = None
    rounded: bool = False  # whether the point is already as the model will hold it
    earlier: Sequence[Passed] = ()


class FixedSchedule:
    """The paper's algorithm, or a baseline for it: one epoch, then one check."""

    def __init__(self, ascent: Ascent, draws: str, uniform_first_epoch: bool) -> None:
        self.ascent, self._draws = ascent, draws
        self._next_draws = "uniform" if uniform_first_epoch else draws

    def advance(self, tol: float, epochs_left: float) -> Checked:
        self.ascent.rebalance(REBALANCE_GROWTH)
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
        ascent.rebalance(REBALANCE_GROWTH)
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
