"""Fits the separate outputs of a model together, for as long as sharing the rows pays.

An epoch over few outputs cannot keep several threads busy, so each takes a group of outputs.
Those that are left over go on one at a time, with all the methods of the outer loop.
"""

import math
from collections.abc import Callable

from torch_isample import _core
from torch_isample._problem.certificate import Certifier
from torch_isample._problem.constant import is_constant_label
from torch_isample._problem.joint import as_columns, join
from torch_isample._problem.joint_certificate import JointCertifier
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._runtime.arrays import Array, contiguous
from torch_isample._runtime.threads import Workers
from torch_isample._solvers.interface import Check, Log, Method, Plan, Solution
from torch_isample._solvers.newton.choice import NewtonChoice
from torch_isample._solvers.newton.ridge import RidgeSteps
from torch_isample._solvers.outer_loop import Task
from torch_isample._solvers.pace import Pace
from torch_isample._solvers.progress import Progress
from torch_isample._solvers.sdca.block import BlockSteps
from torch_isample._solvers.sdca.dual_state import DualState
from torch_isample._solvers.sdca.joint import JointRounds

# A group of fewer outputs than this shares too little.
LEAST_OUTPUTS = 4
# Even such a group takes as long as this many outputs in turn.
OUTPUTS_IN_TURN = 2
# Above this many stored values times outputs, an epoch is too long to wait for after Ctrl-C, and
# one group can keep all threads busy itself.
GROUPS_UP_TO = 10**10
# They stay together while this share of them is unfinished, and SDCA's pace promises an end within
# this many of its passes.
LEAST_UNFINISHED = 0.25
MOST_PASSES = 200
# A shared factor may cost this many joint passes. SDCA's quickest fits take as long.
PASSES_FOR_FACTOR = 100
# An output takes about this many bytes for each row and feature. Together they leave at least this
# share of the machine's memory.
BYTES_PER_ENTRY, FREE_SHARE = 64, 0.5

Kind = Callable[[DualState, Log], Method]


def solve_together(
    pose: Callable[[int], Task], count: int, plan: Plan, workers: Workers
) -> list[Solution | Task | None]:
    """For each output: its solution, what is left of its task, or None if it was not posed."""
    first = pose(0)
    at_once = workers.count_for(count) if workers.stored * count <= GROUPS_UP_TO else 1
    kind = _choose_method(first.problem, count, at_once, plan)
    if kind is None:
        return [first, *[None] * (count - 1)]
    posed = [first, *map(pose, range(1, count))]
    # A constant label has its solution for a start.
    indices = [k for k, task in enumerate(posed) if not is_constant_label(task.problem)]
    results: list[Solution | Task | None] = list(posed)
    # The other methods have one factor, which serves all outputs.
    groups = min(at_once, count // LEAST_OUTPUTS) if kind is JointRounds else 1

    def run_group(group: int, threads: int) -> None:
        own = indices[group::groups]
        if len(own) > 1:
            outcomes = _run(kind, [posed[k] for k in own], plan, threads)
            for k, outcome in zip(own, outcomes, strict=True):
                results[k] = outcome

    workers.run(run_group, groups)
    return results


def _run(kind: Kind, tasks: list[Task], plan: Plan, threads: int) -> list[Solution | Task]:
    first, problem = tasks[0], join([task.problem for task in tasks], threads)
    state = DualState(problem, plan, first.seed)
    first.log.distribution(state.probabilities, 0)
    unfinished = tasks
    if any(task.start is not None for task in tasks):
        found = state.start_from(*_joined_starts(state, tasks))
        check = Check(state.point, state.duals, found, "start")
        unfinished = _deal_out(check, state, tasks, Progress.begin_at)
    pace, method = Pace(problem.examples.count), None
    while len(unfinished) >= LEAST_UNFINISHED * len(tasks):
        method = method or kind(state, first.log)
        if method.has_stalled or pace.needs_more_than(MOST_PASSES, plan.tol):
            break
        check = method.advance(plan.tol, unfinished[0].progress.epochs_left)
        pace.learn(check)
        unfinished = _deal_out(check, state, tasks, Progress.record)
    return [
        task._replace(start=task.progress.latest_start())
        if task.progress.stop_reason is None
        else task.progress.solution(Certifier(task.problem))
        for task in tasks
    ]


def _deal_out(
    check: Check, state: DualState, tasks: list[Task], note: Callable[[Progress, Check], None]
) -> list[Task]:
    """Has each unfinished task `note` its own part of the check. Returns those that still are."""
    assert isinstance(state.certifier, JointCertifier)
    parts = contiguous(check.point.T), contiguous(check.duals.T), state.certifier.each
    for task, point, duals, found in zip(tasks, *parts, strict=True):
        if task.progress.stop_reason is None:
            note(task.progress, check._replace(point=point, duals=duals, certificate=found))
    return [task for task in tasks if task.progress.stop_reason is None]


def _choose_method(single: Problem, outputs: int, at_once: int, plan: Plan) -> Kind | None:
    rows, (loss, _, l1, _), pace = single.rows, single.objective, Pace(single.rows.n)
    roomy = (
        BYTES_PER_ENTRY * outputs * (rows.n + rows.d) < (1 - FREE_SHARE) * _core.bytes_of_memory()
    )
    roomy = all(single.cluster.gather(roomy))
    if not (plan.adaptive and plan.step == "exact" and roomy and rows.backend is cpu):
        return None
    if loss.is_quadratic and l1 == 0 and single.cluster.size == 1:
        a_pass = max(_core.cost_of_joint_pass(rows.view, outputs), _core.cost_of_pass(rows.view))
        of_rows = _core.cost_of_factoring_rows(rows.view) if rows.n < rows.d else math.inf
        of_features = _core.cost_of_factoring_features(rows.view)
        if min(of_rows, of_features) < PASSES_FOR_FACTOR * a_pass:
            steps = BlockSteps if of_rows < of_features else RidgeSteps
            return lambda state, _: steps(state.certifier, state.point, state.duals)
    # A sparse row is cheap to read again, and under a kink few rows matter, others for each output.
    if single.examples.whole.sparse or loss.gamma == 0:
        return None
    if outputs < LEAST_OUTPUTS or outputs <= OUTPUTS_IN_TURN * at_once:
        return None
    return None if NewtonChoice(single, pace, allowed=True).is_cheaper(plan.tol) else JointRounds


def _joined_starts(state: DualState, tasks: list[Task]) -> tuple[Array, Array]:
    points, duals = contiguous(state.point.T), contiguous(state.duals.T)
    for k, (problem, _, start, _, _) in enumerate(tasks):
        if start is not None:
            points[k] = problem.from_users(start[0])
            duals[k] = duals[k] if start[1] is None else start[1]
    return as_columns(points), as_columns(duals)
