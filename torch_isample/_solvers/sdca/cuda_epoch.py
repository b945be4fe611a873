"""A round on CUDA: one epoch of steps at once, undone if their staleness has lowered the dual."""

import math

import torch
from torch import Tensor

from torch_isample import _core
from torch_isample._problem.problem import Problem
from torch_isample._runtime import cuda
from torch_isample._solvers.sdca import tuning
from torch_isample._solvers.sdca.coupling import coupling_of
from torch_isample._solvers.sdca.distributions import chances

ROUNDING = 1e-13  # of the dual's sum, relative to it


def run_epoch(
    problem: Problem,
    duals: Tensor,
    iterate: Tensor,
    point: Tensor,
    scores: Tensor,
    averaging_sums: Tensor | None,
    in_flight: int,
    *,
    distribution: str,
    option: str,
    strength: float,
    bias_scaling: float,
    seed: int,
) -> tuple[float, int, int, float, float, int]:
    """Returns the fields of an `Outcome`."""
    view, ranks = problem.view, problem.cluster.size
    coupling = coupling_of(problem, strength, bias_scaling, ranks)
    coupled = problem.objective.loss.couples
    working_set = distribution != "adaptive" or coupled or _working_set(view, duals, scores)
    likelihoods = chances(problem, distribution, strength, bias_scaling, working_set)
    order = _draw(likelihoods, independent=distribution not in ("shuffle", "adaptive"), seed=seed)

    def parts_of_dual() -> list[Tensor]:
        """The rows' values, and the λ r*(v) that is taken from them."""
        terms = coupling.point_of(iterate).square() / coupling.step_factors
        squares = terms[:-1].sum() + terms[-1].sum() / bias_scaling
        return [_mean_dual_value(problem, duals), squares / coupling.scale / 2]

    old_duals, old_iterate, before = duals.clone(), iterate.clone(), parts_of_dual()
    step_sums, room = iterate.new_zeros(2), None
    if coupled:
        stepping = min(in_flight, len(order))
        room = iterate.new_empty(cuda.kernels.room_per_output * problem.outputs * stepping)
    cuda.launch(
        cuda.kernels.run_epoch,
        view,
        order=order,
        duals=duals,
        iterate=iterate,
        averaging_sums=averaging_sums,
        locks=duals.new_zeros(len(duals), dtype=torch.int32),
        sums=step_sums,
        option=option,
        strength=strength,
        bias_scaling=bias_scaling,
        ranks=ranks,
        in_flight=in_flight,
        room=room,
    )
    # The duals are the truth, not whatever the racing additions left in the iterate.
    correlation = _own_correlation(problem, duals - old_duals)
    torch.add(old_iterate, coupling.iterate_change(correlation), out=iterate)

    sums = torch.stack([*before, *parts_of_dual(), *step_sums, likelihoods.count_nonzero()])
    old_values, old_cost, values, cost, motion, foreseen, drawable = sums.tolist()
    rounding = ROUNDING * (abs(old_values) + old_cost)
    gain = (values - cost) - (old_values - old_cost) + rounding
    lost_to_staleness = cost - old_cost - foreseen - rounding
    keep, in_flight = judge_epoch(
        gain, lost_to_staleness > tuning.MOST_STALE_LOSS * motion, in_flight
    )
    if not keep:
        duals.copy_(old_duals)
        iterate.copy_(old_iterate)
        if averaging_sums is not None:
            averaging_sums.zero_()
    if ranks > 1:
        problem.cluster.add_up(iterate)
        iterate /= ranks
    if keep or ranks > 1:
        cuda.recentre(view, point, iterate, strength, bias_scaling, threads=1)
    steps, drawable = problem.cluster.total(len(order), drawable)
    return steps, int(drawable), 1, math.inf, 0.0, in_flight


def judge_epoch(gain: float, overshot: bool, in_flight: int) -> tuple[bool, int]:
    """Whether to keep an epoch, and how many rows may step at once in the next."""
    if not gain >= 0 and in_flight > 1:
        return False, max(in_flight // tuning.FALL_AFTER_LOST_EPOCH, 1)
    if overshot:
        return True, max(in_flight // tuning.FALL_AFTER_OVERSHOOT, 1)
    return True, min(math.ceil(tuning.IN_FLIGHT_GROWTH * in_flight), tuning.MOST_IN_FLIGHT)


def _mean_dual_value(problem: Problem, duals: Tensor) -> Tensor:
    if not problem.objective.loss.couples:
        return cuda.row_terms(problem.view, "dual_value", duals, duals).sum()
    mean = duals.new_empty(1)
    cuda.mean_dual_values(problem.view, duals, duals.new_ones(1), mean, threads=1)
    return mean[0]


def _own_correlation(problem: Problem, duals: Tensor) -> Tensor:
    if problem.objective.loss.couples:
        correlation = problem.zero_point()
        cuda.correlate_outputs(problem.view, problem.shares(), duals, correlation, threads=1)
        return correlation
    correlations = problem.zero_correlations()
    cuda.launch(cuda.kernels.add_correlations, problem.view, duals=duals, out=correlations)
    return correlations.sum(0)


def _working_set(view: _core.Problem, duals: Tensor, scores: Tensor) -> Tensor:
    residuals = cuda.row_terms(view, "dual_residual", duals, scores)
    sums = torch.stack([residuals.clamp(min=0).square().sum(), (residuals > 0).sum()])
    return residuals >= _core.working_set_floor(*sums.tolist())


def _draw(likelihoods: Tensor, *, independent: bool, seed: int) -> Tensor:
    n, device = len(likelihoods), likelihoods.device
    generator = torch.Generator(device).manual_seed(seed)
    if independent:
        quantiles = torch.rand(n, generator=generator, dtype=torch.float64, device=device)
    else:
        offset = torch.rand(1, generator=generator, dtype=torch.float64, device=device)
        quantiles = (torch.randperm(n, generator=generator, device=device) + offset) / n
    edges = likelihoods.cumsum(0)
    return torch.searchsorted(edges, quantiles * edges[-1:], right=True).clamp(max=n - 1)
