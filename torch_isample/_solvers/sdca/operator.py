"""The one route to SDCA's kernels: the operator `torch.ops.torch_isample.sdca_epochs`.

It shows in torch's profiler, and is not part of the public interface. csrc/solvers/sdca/round.h
explains the arguments.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_isample import _core
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._runtime.arrays import export
from torch_isample._solvers.sdca import cuda_epoch, tuning

_library = torch.library.Library("torch_isample", "FRAGMENT")
_library.define(
    "sdca_epochs(int problem, Tensor(a!) duals, Tensor(b!) iterate, Tensor(c!) point, "
    "Tensor scores, Tensor? merge_shares, Tensor(d!)? lead, Tensor(e!)? averaging_sums, *, "
    "str distribution, str option, float strength, float bias_scaling, float gap_goal, "
    "int max_steps, int seed, int parallelism, bool light, bool in_float32) -> (float steps, "
    "int working_set, int epochs, float gap_estimate, float loss_estimate, int parallelism)"
)
# A problem holds more than tensors, such as packed rows, so the operator gets its key in here.
_running: dict[int, Problem] = {}


class Outcome(NamedTuple):
    steps: float
    working_set: float
    epochs: int
    gap_estimate: float
    loss_estimate: float  # with several outputs on the CPU, and otherwise 0
    parallelism: int  # for the next round: threads, or on CUDA the rows that step at once


def first_parallelism(problem: Problem) -> int:
    return problem.threads if problem.rows.backend is cpu else tuning.FIRST_IN_FLIGHT


def run_round(problem: Problem, **arguments: Any) -> Outcome:
    """Takes the operator's other arguments by name."""
    _running[id(problem)] = problem
    try:
        return Outcome(*_operator(id(problem), **arguments))
    finally:
        del _running[id(problem)]


def _kernel(
    key: int,
    duals: Tensor,
    iterate: Tensor,
    point: Tensor,
    scores: Tensor,
    merge_shares: Tensor | None,
    lead: Tensor | None,
    averaging_sums: Tensor | None,
    *,
    gap_goal: float,
    max_steps: int,
    parallelism: int,
    light: bool,
    in_float32: bool,
    **settings: Any,
) -> tuple[float, int, int, float, float, int]:
    problem = _running[key]
    if problem.rows.backend is not cpu:
        return cuda_epoch.run_epoch(
            problem, duals, iterate, point, scores, averaging_sums, parallelism, **settings
        )
    if problem.outputs > 1:
        steps, gap, loss = _core.joint_epoch(
            problem.view,
            *map(export, (duals, iterate, point, averaging_sums)),
            merge_shares=export(merge_shares),
            lead=export(lead),
            light=light,
            in_float32=in_float32,
            threads=parallelism,
            **settings,
        )
        return steps, problem.examples.whole.n, 1, gap, loss, parallelism
    outcome = _core.sdca_round(
        problem.view,
        duals=export(duals),
        iterate=export(iterate),
        point=export(point),
        scores=export(scores),
        averaging_sums=export(averaging_sums),
        merge_shares=export(merge_shares),
        lead=export(lead),
        gap_goal=gap_goal,
        max_steps=max_steps,
        threads=parallelism,
        **settings,
    )
    return *outcome, 0.0, parallelism


_library.impl("sdca_epochs", _kernel, "CPU")
_library.impl("sdca_epochs", _kernel, "CUDA")
_operator = torch.ops.torch_isample.sdca_epochs.default
