"""Proximal SGD on one problem: the distribution and step sizes of each epoch of csrc/cpu/sgd.h."""

import math
import random
from typing import NamedTuple

import numpy as np

from torch_isample import _core
from torch_isample._bounds import gradient_bounds, weight_radius
from torch_isample.linear.certificate import Certificate, Certifier
from torch_isample.linear.problem import Problem
from torch_isample.linear.records import Reporter
from torch_isample.linear.tether import measure_scale

SCHEDULES = ("inverse_time", "inverse_sqrt", "constant", "pegasos")
# The share of adaptive draws that ignores the last gradients, since those go stale.
DEFENSIVE_SHARE = 0.2
# The pass that makes a record takes a third of an epoch, so it is rare unless something needs it.
UNWATCHED_EPOCHS = 10
DRAWS_AT_ONCE = 1 << 20


class DescentPlan(NamedTuple):
    sampling: str
    bound: str
    uniform_first_epoch: bool
    lr: float | None
    schedule: str
    radius: float | str | None
    prox_l2: bool
    average: float
    max_epochs: int
    tol: float
    track_variance: bool


class Draws(NamedTuple):
    probabilities: np.ndarray
    gains: np.ndarray  # c_i / p_i
    independent: bool
    safe_lr: float


class Descent:
    def __init__(
        self, problem: Problem, index: int, plan: DescentPlan, seed: int, reporter: Reporter
    ) -> None:
        self.problem, self.index, self.plan, self.reporter = problem, index, plan, reporter
        rows, weights = problem.rows, problem.weights
        self._seed = random.Random(seed + (index << 96)).getrandbits(64)
        self._shares = (
            np.ones(rows.n) if weights is None else weights
        ) / problem.examples.total_weight
        self._squared_norms = rows.squared_norms + problem.objective.bias
        self._norms = np.sqrt(self._squared_norms)
        self._scale = measure_scale(problem)
        self._defensive = _normalised(
            self._shares * (self._squared_norms + self._squared_norms.mean())
        )
        self._certifier = Certifier(problem)
        self._duals = rows.zeros(rows.n)
        self.point = problem.zero_point()
        self.point[-1] = self._scale.best_constant

    def run(self) -> tuple[np.ndarray, float]:
        """The final point, and its gap."""
        problem, plan, n = self.problem, self.plan, self.problem.rows.n
        radius, standing = self._radius(), self._first_draws()
        draws = self._draws(np.ones(n), True) if plan.uniform_first_epoch else standing
        plain_epochs = plan.max_epochs - math.ceil(plan.average * plan.max_epochs - 1e-9)
        sums, orders = problem.zero_point(), list[np.ndarray]()
        watched = (
            plan.sampling == "adaptive"
            or plan.track_variance
            or plan.tol > 0
            or self.reporter.monitor is not None
        )
        for epoch in range(1, plan.max_epochs + 1):
            self.reporter.distribution(self.index, draws.probabilities.view, (epoch - 1) * n)
            offset, slope, root = sizes = self._step_sizes(draws)
            orders = orders or self._draw_orders(draws, epoch, lasting=draws is standing)
            averaged = epoch > plain_epochs
            _core.sgd_epoch(
                problem.view,
                orders.pop(0),
                (epoch - 1) * n,
                draws.gains,
                sizes,
                radius,
                plan.prox_l2,
                self.point,
                sums if averaged else None,
            )
            self.reporter.raise_if_cancelled()
            if not (watched or epoch % UNWATCHED_EPOCHS == 0 or epoch == plan.max_epochs):
                draws = standing
                continue
            found = self._evaluate(self.point)
            draws = self._by_gradient_norms() if plan.sampling == "adaptive" else standing
            variance = self._variance(draws) if plan.track_variance else None
            result = sums / ((epoch - plain_epochs) * n) if averaged else self.point
            if averaged:
                found = self._evaluate(result)
            self.reporter.report(
                self.index,
                epoch / plan.max_epochs,
                epoch=float(epoch),
                steps=epoch * n,
                method=plan.sampling,
                primal=found.primal,
                dual=found.dual,
                gap=found.gap,
                sparsity=found.sparsity,
                lr=(offset + slope * epoch * n) ** (-0.5 if root else -1),
                variance=variance,
            )
            if found.gap <= plan.tol:
                break
        return result, found.gap

    def _draw_orders(self, draws: Draws, epoch: int, *, lasting: bool) -> list[np.ndarray]:
        """Independent draws come several epochs at a time, which share one alias table."""
        n, left = self.problem.rows.n, self.plan.max_epochs - epoch + 1
        count = min(left, 1 + DRAWS_AT_ONCE // n) if lasting and draws.independent else 1
        orders = np.empty((count, n), np.int32)
        _core.draw_epoch(draws.probabilities, draws.independent, orders.ravel(), self._seed, epoch)
        return list(orders)

    def _evaluate(self, point: np.ndarray) -> Certificate:
        found = self._certifier.certify(point, self._duals, derive_duals=True)
        if not math.isfinite(found.primal):
            raise ValueError("LinearSGD diverged; lower lr, or set a radius")
        return found

    def _radius(self) -> float:
        _, l2, l1, _ = self.problem.objective
        if self.plan.radius == "auto":
            return weight_radius(self.problem.loss_at_zero(), l2, l1)
        return math.inf if self.plan.radius is None else float(self.plan.radius)

    def _first_draws(self) -> Draws:
        sampling, (loss, l2, l1, _) = self.plan.sampling, self.problem.objective
        if sampling == "adaptive":
            return self._draws(self._defensive, False)
        if sampling == "importance":
            bounds = gradient_bounds(
                self._squared_norms, self.problem.targets, loss, l2, l1, self.plan.bound
            )
            if not self.plan.prox_l2 and not bounds.all():
                raise ValueError(
                    "with prox_l2=False, an empty row has a gradient that this bound misses; "
                    "use bound='gradient' or 'norm'"
                )
            return self._draws(self._shares * bounds, True)
        return self._draws(np.ones(len(self._shares)), sampling == "uniform")

    def _by_gradient_norms(self) -> Draws:
        exact = _normalised(self._shares * abs(self._duals) * self._norms)
        return self._draws((1 - DEFENSIVE_SHARE) * exact + DEFENSIVE_SHARE * self._defensive, False)

    def _draws(self, scores: np.ndarray, independent: bool) -> Draws:
        probabilities = _normalised(scores)
        gains = self._shares / np.maximum(probabilities, 1e-300) * (probabilities > 0)
        stiffest = float((gains * self._squared_norms).max()) or 1.0
        return Draws(probabilities, gains, independent, self._scale.softness / stiffest)

    def _step_sizes(self, draws: Draws) -> tuple[float, float, bool]:
        lr, l2, schedule = (
            self.plan.lr or draws.safe_lr,
            self.problem.objective.l2,
            self.plan.schedule,
        )
        if schedule == "inverse_sqrt":
            offset = 1 / lr / lr
            return offset, offset / self.problem.rows.n, True
        return (
            0.0 if schedule == "pegasos" else 1 / lr,
            0.0 if schedule == "constant" else l2,
            False,
        )

    def _variance(self, draws: Draws) -> float:
        """Of the rescaled gradient at the point last evaluated, under the next epoch's draws."""
        duals, weights = self._duals, self.point[:-1]
        squares, mean = duals**2 * self._squared_norms, -self._certifier.pull()
        mean[-1] *= self.problem.objective.bias
        if not self.plan.prox_l2:
            l2 = self.problem.objective.l2
            squares += l2 * (
                l2 * (weights**2).sum() - 2 * duals * (self._certifier.scores - self.point[-1])
            )
            mean[:-1] += l2 * weights
        return float((self._shares * draws.gains * squares).sum() - (mean**2).sum())


def _normalised(scores: np.ndarray) -> np.ndarray:
    total = scores.sum()
    if not math.isfinite(total):
        raise ValueError("the gradient norms overflow; rescale X and y")
    result: np.ndarray = scores / total if total > 0 else np.full(len(scores), 1 / len(scores))
    return result
