"""One fit of the SDCA module: poses its problems, and has each one solved."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_isample._problem.constant import best_constant, is_constant_label
from torch_isample._problem.examples import Examples
from torch_isample._problem.joint import pose_softmax
from torch_isample._problem.joint_certificate import certifier_for
from torch_isample._problem.problem import Objective, Problem, pose_problem
from torch_isample._problem.rows import Rows
from torch_isample._runtime import cpu
from torch_isample._runtime.arrays import Array, as_tensor, contiguous
from torch_isample._runtime.cluster import Cluster
from torch_isample._runtime.threads import Workers
from torch_isample._solvers.interface import Plan, Solution
from torch_isample._solvers.outer_loop import Memory, Start, Task, solve
from torch_isample._solvers.progress import Progress
from torch_isample._solvers.together import solve_together
from torch_isample.linear.checkpoint import Checkpoint
from torch_isample.linear.model import stack
from torch_isample.linear.records import Reporter
from torch_isample.linear.settings import seed_of_problem


class Data(NamedTuple):
    examples: Examples  # perhaps centred
    given: Rows
    feature_names: list[str] | None
    cluster: Cluster


class Fit(NamedTuple):
    data: Data
    objective: Objective
    plan: Plan
    seed: int
    reporter: Reporter
    checkpoint: str | os.PathLike[str] | None

    def solve(
        self, starts: Sequence[Start | None], threads: int, memory: Memory | None
    ) -> list[Solution]:
        """There is a start, and will be a solution, for each problem."""
        if len(starts) == 1:
            return [solve(self._pose(0, starts[0], threads), self.plan, memory or Memory())]
        rows = self.data.given
        in_turn = self.data.cluster.size > 1 or rows.device.type != "cpu"
        workers = Workers(threads, rows.stored, self.reporter.cancel, in_turn)
        each = workers.threads_for_each(len(starts))
        left = solve_together(
            lambda index: self._pose(index, starts[index], each), len(starts), self.plan, workers
        )

        def finish(index: int, threads: int) -> Solution:
            task = left[index] or self._pose(index, starts[index], threads)
            left[index] = None
            # A memory for each of many outputs would take too much room.
            return task if isinstance(task, Solution) else solve(task, self.plan, Memory())

        return workers.run(finish, len(starts))

    def _pose(self, index: int, start: Start | None, threads: int) -> Task:
        examples, rows, _, cluster = self.data
        problem: Problem
        if self.objective.loss.couples:
            problem = pose_softmax(examples, self.objective, cluster, threads)
        else:
            problem = pose_problem(examples, index, self.objective, cluster, threads)
        saver = (
            None if self.checkpoint is None else Checkpoint(self.checkpoint, problem, index, rows)
        )
        start = (saver and saver.load()) or start
        if start is not None and self.plan.adaptive:
            start = _with_duals(start, problem)
        if is_constant_label(problem):
            start = best_constant(problem), None
        log = self.reporter.for_problem(index)
        progress = Progress(problem, self.plan, log, None if saver is None else saver.offer)
        return Task(problem, seed_of_problem(self.seed, index), start, log, progress)


def _with_duals(start: Start, problem: Problem) -> Start:
    """Without duals that agree with them, the first steps would throw most of the weights away.

    At a kink, and in regression, those that follow from the weights are a worse start than 0.
    """
    (point, duals), loss = start, problem.objective.loss
    suits = loss.classifies and loss.gamma > 0 and problem.rows.backend is cpu
    if not suits or not any(problem.cluster.gather(duals is None)):
        return start
    derived = problem.zeros(problem.rows.n)
    certifier_for(problem).certify(
        contiguous(problem.from_users(point)), derived, derive_duals=True
    )
    return point, derived if duals is None else duals


def by_output(solutions: list[Solution]) -> tuple[list[Array], torch.Tensor]:
    """Each output's point, and the duals with a row for each."""
    point, duals = solutions[0][:2]
    if point.ndim == 2:
        return list(contiguous(point.T)), as_tensor(duals).T
    return [each.point for each in solutions], stack([each.duals for each in solutions])
