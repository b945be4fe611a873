"""SDCA's outer loop for one problem: rounds and gap checks, until the certificate holds."""

import math
from typing import NamedTuple

import torch

from torch_isample._backends import Array
from torch_isample.linear.adaptive import AdaptiveSchedule
from torch_isample.linear.ascent import Ascent
from torch_isample.linear.certificate import Certificate, Certifier, make_feasible
from torch_isample.linear.checkpoint import Checkpoint
from torch_isample.linear.plan import Plan
from torch_isample.linear.problem import Problem
from torch_isample.linear.records import Reporter, progress_towards
from torch_isample.linear.schedules import AveragedSchedule, Checked, FixedSchedule

# The gap does not fall steadily, so a long adaptive fit remembers its best check.
KEEP_BEST_FROM = 8


class Solution(NamedTuple):
    point: Array
    duals: Array
    gap: float


def solve(
    problem: Problem,
    index: int,
    plan: Plan,
    seed: int,
    start: tuple[Array, Array | None] | None,
    reporter: Reporter,
    checkpoint: Checkpoint | None,
) -> Solution:
    certifier = Certifier(problem, plain=not plan.adaptive)
    ascent = Ascent(problem, certifier, plan.step, seed, accelerate=plan.adaptive)
    n = problem.cluster.total(problem.rows.n)[0]
    steps = 0

    def report(checked: Checked, steps: int, seconds_ago: float = 0) -> None:
        found, gap = checked.certificate, checked.certificate.gap
        reporter.report(
            index,
            max(progress_towards(plan.tol, gap), steps / n / plan.max_epochs),
            seconds_ago,
            epoch=steps / n,
            steps=steps,
            method=checked.method,
            primal=found.primal,
            dual=found.dual,
            gap=gap,
            sparsity=found.sparsity,
            active=None if checked.active is None else checked.active / n,
        )

    reporter.distribution(index, lambda: ascent.probabilities(plan.draws), 0)
    first = None
    if start is not None:
        first = ascent.start_from(*start)
        checked = Checked(ascent.point, ascent.duals, first, "start")
        if first.gap <= plan.tol:
            checked = _as_delivered(problem, checked, plan)
        report(checked, steps)
        if checked.certificate.gap <= plan.tol:
            return _solution(problem, checked)

    schedule = _schedule(ascent, plan, first, seed)
    tol, rounds = plan.tol, 0
    best: Checked | None = None
    while True:
        checked = schedule.advance(tol, plan.max_epochs - steps / n)
        for found, steps_in_round, seconds_ago in checked.earlier:
            report(checked._replace(certificate=found), steps + int(steps_in_round), seconds_ago)
        steps += max(int(checked.steps), 1)
        rounds += 1
        exhausted = max(steps / n, rounds) >= plan.max_epochs
        finished = exhausted or checked.certificate.gap <= tol
        watchful = plan.adaptive and rounds >= KEEP_BEST_FROM and not finished
        if watchful and (best is None or _rank(checked) < _rank(best)):
            best = checked._replace(point=checked.point * 1, duals=checked.duals * 1)
        if exhausted and best is not None:
            checked = min(checked, best, key=_rank)
        if checkpoint is not None:
            checkpoint.offer(checked.point, checked.duals, force=finished)
        if finished:
            checked = _as_delivered(problem, checked, plan)
            # If rounding alone has cost the certificate, a closer solution may make up for it.
            tol /= 4
            finished = exhausted or checked.certificate.gap <= plan.tol or tol < plan.tol / 100
        report(checked, steps)
        if finished:
            certifier.make_room()
            return _solution(problem, checked)


def _rank(checked: Checked) -> tuple[bool, float]:
    found = checked.certificate
    return not math.isfinite(found.gap), found.primal - found.dual


def _schedule(
    ascent: Ascent, plan: Plan, first: Certificate | None, seed: int
) -> FixedSchedule | AdaptiveSchedule:
    if plan.adaptive:
        return AdaptiveSchedule(ascent, first, seed, may_use_newton=plan.step == "exact")
    kind = AveragedSchedule if plan.average else FixedSchedule
    return kind(ascent, plan.draws, plan.uniform_first_epoch)


def _as_delivered(problem: Problem, checked: Checked, plan: Plan) -> Checked:
    """The certificate must be for the weights as the user gets them."""
    if checked.rounded or problem.examples.dtype == torch.float64:
        return checked
    point = problem.rounded(checked.point)
    return checked._replace(
        point=point,
        certificate=Certifier(problem, plain=not plan.adaptive).certify(point, checked.duals),
    )


def _solution(problem: Problem, checked: Checked) -> Solution:
    problem.cluster.share_first(checked.point)
    make_feasible(checked.duals, checked.certificate)
    return Solution(checked.point, checked.duals, checked.certificate.gap)
