"""Why a fit has stopped short."""

import math

import torch

from torch_isample._problem.problem import Problem
from torch_isample._runtime import cpu
from torch_isample._solvers.interface import Check, Plan, StopReason

# Of a float64 sum over the rows, relative to the sum of its terms' sizes.
ROUNDING = 1e-15


def diagnose(problem: Problem, plan: Plan, last: Check, closed_before_rounding: bool) -> StopReason:
    if closed_before_rounding:
        narrow = problem.examples.dtype == torch.float32
        return StopReason.FLOAT32 if narrow else StopReason.HUGE_BIAS
    if last.certificate.gap <= _least_provable_gap(problem, last):
        return StopReason.FLOAT64
    offsets, scales = (
        any(each) for each in zip(*problem.cluster.gather(_rawness(problem)), strict=True)
    )
    if not plan.adaptive and (scales or (offsets and problem.objective.bias)):
        return StopReason.RAW_FEATURES
    return StopReason.OFFSETS if offsets and not problem.objective.bias else StopReason.MAX_EPOCHS


def _least_provable_gap(problem: Problem, last: Check) -> float:
    """What the certificate makes of the rounding error in the duals' correlation."""
    _, l2, l1, _ = problem.objective
    primal = last.certificate.primal
    error = ROUNDING * problem.mean(
        abs(last.duals) * problem.for_all_outputs(problem.squared_norms**0.5)
    )
    by_l2 = error * error / (2 * l2 * primal) if l2 * primal > 0 else math.inf
    return max(min(by_l2, error / l1 if l1 > 0 else math.inf), ROUNDING)


def _rawness(problem: Problem) -> tuple[bool, bool]:
    rows, weights = problem.rows, problem.weights
    if rows.backend is not cpu:
        return False, False
    scales = cpu.may_have_uneven_scales(rows.view, weights, rows.squared_norms)
    return cpu.may_have_large_offset(rows.view, weights), scales
