"""The CUDA kernels, on tensors. Torch allocates, and does the plain vector arithmetic.

Work is queued on torch's current stream. The host waits only for a few sums: those of a gap check,
of a working set, and of an epoch.
"""

import math
from typing import Any

import numpy as np
import torch

from torch_isample import _core
from torch_isample._runtime.arrays import export, soft_threshold

kernels = _core.cuda


def adopt(values: Any, device: torch.device) -> Any:
    if isinstance(values, np.ndarray):
        return torch.tensor(values, device=device)
    return None if values is None else values.detach().to(device)


def zeros(size: int, device: torch.device) -> torch.Tensor:
    return torch.zeros(size, dtype=torch.float64, device=device)


def extremes(values: torch.Tensor) -> list[float]:
    if len(values) == 0:
        return [math.inf, -math.inf, 0.0]
    return torch.stack([*values.aminmax(), values.sum()]).tolist()


def squared_distance(
    values: torch.Tensor,
    watched: torch.Tensor,
    step: int,
    weights: torch.Tensor | None,
    lengths: torch.Tensor | None,
    extra: float,
) -> float:
    squares = (values[::step] - watched).square()
    squares = squares.sum(1) if squares.ndim == 2 else squares
    watched.copy_(values[::step])
    squares *= 1 if weights is None else weights[::step].square()
    return float((squares * (1 if lengths is None else lengths[::step] + extra)).sum())


def launch(kernel: Any, view: _core.Matrix, **arguments: Any) -> None:
    device = next(each.device for each in arguments.values() if isinstance(each, torch.Tensor))
    stream = torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0
    kernel(view, **{name: export(each) for name, each in arguments.items()}, stream=stream)


def squared_norms(matrix: _core.Matrix, out: torch.Tensor, threads: int) -> None:
    launch(kernels.squared_norms, matrix, out=out)


def scaled_squared_norms(
    matrix: _core.Matrix, factors: torch.Tensor, out: torch.Tensor, threads: int
) -> None:
    launch(kernels.scaled_squared_norms, matrix, factors=factors, out=out)


def feature_moments(
    matrix: _core.Matrix,
    weights: torch.Tensor | None,
    counts: bool,
    out: torch.Tensor,
    threads: int,
) -> None:
    launch(kernels.add_feature_moments, matrix, weights=weights, counts=counts, out=out.zero_())


def may_have_large_offset(*_: Any) -> bool:
    """A pass costs a device less than sending the host a few rows to judge by."""
    return True


may_have_uneven_scales = may_have_large_offset


def pack(matrix: _core.Matrix, squared_norms: torch.Tensor, threads: int) -> bool:
    """These kernels read the caller's rows only."""
    return False


def sweep(
    problem: _core.Problem,
    point: torch.Tensor | None,
    scores: torch.Tensor,
    duals: torch.Tensor,
    derive_duals: bool,
    correlations: torch.Tensor,
    threads: int,
) -> float:
    assert not derive_duals, "only the CPU's solvers derive duals"
    if point is not None:
        launch(kernels.score_rows, problem, point=point, out=scores)
    launch(kernels.add_correlations, problem, duals=duals, out=correlations.zero_())
    return float(row_terms(problem, "loss", duals, scores).sum())


def dual_loss(
    problem: _core.Problem, duals: torch.Tensor, scaling: tuple[float, float], threads: int
) -> float:
    scaled = torch.where(duals > 0, duals * scaling[0], duals * scaling[1])
    return float(row_terms(problem, "dual_value", scaled, scaled).sum())


def feature_sums(
    problem: _core.Problem,
    point: torch.Tensor,
    correlations: torch.Tensor,
    scaling: tuple[float, float],
    threads: int,
) -> list[float]:
    correlation, sums = correlations[0, :-1] * scaling[0], point.new_empty(5)
    if problem.bias:
        correlation += correlations[1, :-1] * scaling[1]
    output_sums(point[:-1], correlation, problem.l1, sums)
    return sums.tolist()


def output_sums(
    weights: torch.Tensor, correlation: torch.Tensor, l1: float, out: torch.Tensor
) -> None:
    terms = weights.square(), weights.abs(), weights == 0, soft_threshold(correlation, l1).square()
    out.copy_(torch.stack([*(term.sum(0) for term in terms), correlation.abs().amax(0)]))


def score_outputs(
    matrix: _core.Matrix, point: torch.Tensor, out: torch.Tensor, threads: int
) -> None:
    launch(kernels.score_outputs, matrix, point=point, out=out)


def correlate_outputs(
    matrix: _core.Matrix, shares: torch.Tensor, duals: torch.Tensor, out: torch.Tensor, threads: int
) -> None:
    launch(kernels.add_output_correlations, matrix, shares=shares, duals=duals, out=out.zero_())


def mean_losses(
    problem: _core.Problem, scores: torch.Tensor, out: torch.Tensor, threads: int
) -> None:
    launch(kernels.add_cross_entropy, problem, entries=scores, factor=None, out=out.zero_())


def mean_dual_values(
    problem: _core.Problem,
    duals: torch.Tensor,
    factors: torch.Tensor,
    out: torch.Tensor,
    threads: int,
) -> None:
    launch(kernels.add_cross_entropy, problem, entries=duals, factor=factors, out=out.zero_())


def importance(problem: _core.Problem, out: torch.Tensor, **settings: Any) -> None:
    launch(kernels.importance, problem, out=out, **settings)


def recentre(
    problem: _core.Problem,
    point: torch.Tensor,
    iterate: torch.Tensor,
    strength: float,
    bias_scaling: float,
    threads: int,
) -> None:
    launch(
        kernels.recentre,
        problem,
        point=point,
        iterate=iterate,
        strength=strength,
        bias_scaling=bias_scaling,
    )


def row_terms(
    problem: _core.Problem, term: str, duals: torch.Tensor, scores: torch.Tensor
) -> torch.Tensor:
    """Each row's share of the "loss" or the "dual_value", or its "dual_residual"."""
    out = torch.empty_like(duals)
    launch(kernels.row_terms, problem, term=term, duals=duals, scores=scores, out=out)
    return out
