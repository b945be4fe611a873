"""An SDCA fit of one problem: rounds and gap checks, until there is a reason to stop."""

from typing import NamedTuple

from torch_isample._problem.problem import Problem
from torch_isample._runtime.arrays import Array
from torch_isample._solvers.interface import Check, Log, Method, Plan, Solution
from torch_isample._solvers.interior.choice import InteriorChoice
from torch_isample._solvers.interior.steps import InteriorSteps
from torch_isample._solvers.newton.choice import NewtonChoice
from torch_isample._solvers.newton.softmax import SoftmaxChoice, SoftmaxSteps
from torch_isample._solvers.newton.steps import NewtonSteps
from torch_isample._solvers.pace import Pace
from torch_isample._solvers.progress import Progress
from torch_isample._solvers.sdca.adaptive import AdaptiveRounds
from torch_isample._solvers.sdca.block import BlockChoice, BlockSteps
from torch_isample._solvers.sdca.dual_state import DualState
from torch_isample._solvers.sdca.fixed import AveragedEpochs, FixedEpochs
from torch_isample._solvers.sdca.joint import JointRounds

Start = tuple[Array, Array | None]  # a point, and perhaps duals


class Task(NamedTuple):
    """One problem of a fit."""

    problem: Problem
    seed: int
    start: Start | None
    log: Log
    progress: Progress


class Memory:
    """What a fit leaves to the next one on a path of penalties."""

    newton: NewtonSteps | None = None


def solve(task: Task, plan: Plan, memory: Memory) -> Solution:
    problem, seed, start, log, progress = task
    state = DualState(problem, plan, seed)
    arrays = state.certifier, state.point, state.duals
    log.distribution(state.probabilities, 0)
    resumed = memory.newton if memory.newton and memory.newton.resume(*arrays) else None
    if start is not None and resumed is None:
        found = state.start_from(problem.from_users(start[0]), start[1])
        progress.begin_at(Check(state.point, state.duals, found, "start"))
    pace, allowed = Pace(problem.examples.count), plan.adaptive and plan.step == "exact"
    coupled = problem.objective.loss.couples
    block = BlockChoice(problem, pace, allowed=allowed)
    newton = NewtonChoice(problem, pace, allowed=allowed and not coupled and resumed is None)
    interior = InteriorChoice(problem, pace, allowed=allowed and not coupled)
    softmax = SoftmaxChoice(problem, pace, allowed=allowed and coupled)
    method: Method = resumed or _dual_method(state, plan, task)

    while progress.stop_reason is None:
        if method.has_stalled:
            state.rebuild_iterate()
            method = _dual_method(state, plan, task)
        elif method.may_give_way and block.is_cheaper(progress.tol):
            method = BlockSteps(*arrays)
        elif method.may_give_way and newton.is_cheaper(progress.tol):
            method = NewtonSteps(*arrays, seed, cold=progress.certificate is None)
        elif method.may_give_way and interior.is_cheaper(progress):
            method = InteriorSteps(*arrays)
        elif method.may_give_way and softmax.is_cheaper(progress):
            method = SoftmaxSteps(*arrays)
        elif method.has_run_away:
            state.return_to_start()
        check = method.advance(progress.tol, progress.epochs_left)
        for watcher in (pace, block, newton, interior, softmax):
            watcher.learn(check)
        progress.record(check)

    memory.newton = method if isinstance(method, NewtonSteps) else None
    state.certifier.make_room()
    return progress.solution(state.certifier)


def _dual_method(state: DualState, plan: Plan, task: Task) -> Method:
    if not plan.adaptive:
        return (AveragedEpochs if plan.average else FixedEpochs)(state, plan)
    if state.problem.outputs > 1:
        return JointRounds(state, task.log)
    return AdaptiveRounds(state, task.progress.certificate)
