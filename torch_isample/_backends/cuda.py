"""The CUDA kernels, on tensors. Torch allocates, and does the plain vector arithmetic.

Work is queued on torch's current stream. The host waits only for the sums of a gap check, and for
those of the epoch just before it.
"""

import math
from typing import Any

import numpy as np
import torch

from torch_isample import _core
from torch_isample._arrays import export
from torch_isample._backends.draws import DRAWS, chances
from torch_isample._losses import Loss

kernels = _core.cuda
# Newton steps run on the CPU only.
Newton = None

MOST_IN_FLIGHT, FIRST_IN_FLIGHT = 8192, 256
# In the order of the enum in csrc/cuda/launch.h.
LOSS, DUAL_VALUE, URGE = range(3)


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


def travel(
    values: torch.Tensor,
    watched: torch.Tensor,
    step: int,
    weights: torch.Tensor | None,
    lengths: torch.Tensor | None,
    extra: float,
) -> float:
    moves = (values[::step] - watched) * (1 if weights is None else weights[::step])
    watched.copy_(values[::step])
    return float((moves**2 * (1 if lengths is None else lengths[::step] + extra)).sum())


def starting_parallelism(threads: int) -> int:
    return FIRST_IN_FLIGHT


def launch(kernel: Any, *arguments: Any) -> None:
    device = next(argument.device for argument in arguments if isinstance(argument, torch.Tensor))
    stream = torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0
    kernel(*map(export, arguments), stream)


def squared_norms(matrix: _core.Matrix, out: torch.Tensor, threads: int) -> None:
    launch(kernels.squared_norms, matrix, out)


def pack(matrix: _core.Matrix, squared_norms: torch.Tensor, threads: int) -> bool:
    """These kernels read the caller's rows only."""
    return False


def sweep(
    problem: _core.Problem,
    point: torch.Tensor | None,
    scores: torch.Tensor,
    duals: torch.Tensor,
    derive_duals: bool,
    pulls: torch.Tensor,
    threads: int,
) -> float:
    assert not derive_duals, "only the CPU's solvers derive duals"
    if point is not None:
        launch(kernels.score_rows, problem, point, scores)
    launch(kernels.add_pulls, problem, duals, pulls.zero_())
    return float(_terms(problem, LOSS, duals, scores).sum())


def dual_loss(
    problem: _core.Problem, duals: torch.Tensor, shrinkage: tuple[float, float], threads: int
) -> float:
    shrunk = torch.where(duals > 0, duals * shrinkage[0], duals * shrinkage[1])
    return float(_terms(problem, DUAL_VALUE, shrunk, shrunk).sum())


def feature_sums(
    problem: _core.Problem,
    point: torch.Tensor,
    pulls: torch.Tensor,
    shrinkage: tuple[float, float],
    threads: int,
) -> list[float]:
    weights, pull = point[:-1], pulls[0, :-1] * shrinkage[0]
    if problem.bias:
        pull += pulls[1, :-1] * shrinkage[1]
    excess = _shrink(pull, problem.l1)
    sums = [
        weights @ weights,
        weights.abs().sum(),
        (weights == 0).sum(),
        excess @ excess,
        pull.abs().max(),
    ]
    return torch.stack(sums).tolist()


def settle_empty_rows(
    problem: _core.Problem,
    norms: torch.Tensor,
    targets: torch.Tensor,
    loss: Loss,
    duals: torch.Tensor,
) -> None:
    empty = norms == 0
    _, slopes = loss.at_zero(targets[empty].numpy(force=True))
    duals[empty] = adopt(-slopes, duals.device)


def recentre(
    problem: _core.Problem,
    iterate: torch.Tensor,
    point: torch.Tensor,
    tether: list[float],
    threads: int,
) -> None:
    strength = tether[0]
    moved = torch.cat([_shrink(iterate[:-1], problem.l1 / strength), iterate[-1:]])
    iterate += moved - point
    iterate[:-1] -= problem.l2 / strength * (moved - point)[:-1]
    point.copy_(moved)


def ascend(
    problem: _core.Problem,
    norms: torch.Tensor,
    sample_weights: torch.Tensor | None,
    duals: torch.Tensor,
    iterate: torch.Tensor,
    point: torch.Tensor,
    scores: torch.Tensor,
    lasting_changes: torch.Tensor | None,
    sampling: int,
    rule: int,
    tether: list[float],
    machines: int,
    gap_goal: float,
    max_steps: int,
    seed: int,
    in_flight: int,
) -> tuple[float, ...]:
    """One epoch, undone if its stale steps lowered the dual."""
    strength, reach = tether[0], tether[1] * problem.bias
    shares = problem.unit_share * (1 if sample_weights is None else sample_weights)
    stiffness = shares * machines * (norms + reach) / strength
    draws = DRAWS[sampling]
    active = draws != "active" or _active_rows(problem, duals, scores)
    likelihoods = chances(draws, problem.gamma, shares, stiffness, active)
    order = _draw(likelihoods, draws, seed)

    def tethered_dual() -> torch.Tensor:
        squares = _shrink(iterate[:-1], problem.l1 / strength).square().sum()
        squares += iterate[-1] ** 2 / tether[1]
        return _terms(problem, DUAL_VALUE, duals, duals).sum() - strength / machines / 2 * squares

    old_duals, old_iterate, before = duals.clone(), iterate.clone(), tethered_dual()
    locks, moved = torch.zeros_like(duals, dtype=torch.int32), iterate.new_zeros(1)
    launch(
        kernels.run_epoch,
        problem,
        order,
        duals,
        iterate,
        lasting_changes,
        locks,
        moved,
        rule,
        tether,
        machines,
        in_flight,
    )

    # The duals are the truth, not whatever the racing additions left in the iterate.
    pulls = iterate.new_zeros(1 + problem.bias, len(iterate))
    launch(kernels.add_pulls, problem, duals - old_duals, pulls)
    move = pulls.sum(0) * (machines / strength)
    move[-1] *= reach
    torch.add(old_iterate, move, out=iterate)

    sums = torch.stack([before, tethered_dual(), moved[0], likelihoods.count_nonzero()])
    start, end, motion, drawable = sums.tolist()
    # Steps taken in turn would have gained at least motion / 2.
    keep, in_flight = judge_epoch(end - start + 1e-13 * abs(start), motion / 2, in_flight)
    if not keep:
        duals.copy_(old_duals)
        iterate.copy_(old_iterate)
        if lasting_changes is not None:
            lasting_changes.zero_()
    elif machines == 1:
        recentre(problem, iterate, point, tether, 1)
    return len(order), drawable, 1, math.inf, in_flight


def judge_epoch(gain: float, promised: float, in_flight: int) -> tuple[bool, int]:
    """Whether to keep an epoch, and how many rows may step at once in the next."""
    if not gain >= 0 and in_flight > 1:
        return False, max(in_flight // 4, 1)
    if gain < 0.5 * promised:
        return True, max(in_flight // 2, 1)
    return True, min(math.ceil(1.25 * in_flight), MOST_IN_FLIGHT)


def _terms(
    problem: _core.Problem, term: int, duals: torch.Tensor, scores: torch.Tensor
) -> torch.Tensor:
    out = torch.empty_like(duals)
    launch(kernels.row_terms, problem, term, duals, scores, out)
    return out


def _shrink(values: torch.Tensor, threshold: float) -> torch.Tensor:
    return values - values.clamp(-threshold, threshold)


def _active_rows(problem: _core.Problem, duals: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
    """By the rule of csrc/cpu/active_rows.cpp."""
    urges = _terms(problem, URGE, duals, scores)
    typical = (urges.clamp(min=0).square().sum() / (urges > 0).sum().clamp(min=1)).sqrt()
    return urges >= -1.4 * typical


def _draw(likelihoods: torch.Tensor, draws: str, seed: int) -> torch.Tensor:
    n, device = len(likelihoods), likelihoods.device
    generator = torch.Generator(device).manual_seed(seed)
    if draws in ("shuffle", "active"):
        offset = torch.rand(1, generator=generator, dtype=torch.float64, device=device)
        quantiles = (torch.randperm(n, generator=generator, device=device) + offset) / n
    else:
        quantiles = torch.rand(n, generator=generator, dtype=torch.float64, device=device)
    edges = likelihoods.cumsum(0)
    return torch.searchsorted(edges, quantiles * edges[-1:], right=True).clamp(max=n - 1)
