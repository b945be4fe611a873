"""An SGD fit of one problem: each epoch's draws and step sizes, and the records between them."""

import math
import random
from typing import NamedTuple

import numpy as np

from torch_isample import _core
from torch_isample._problem.bounds import weight_radius
from torch_isample._problem.certificate import Certificate, Certifier
from torch_isample._problem.problem import Problem
from torch_isample._problem.scale import first_bias, measure_scale
from torch_isample._solvers.best_seen import BestSeen
from torch_isample._solvers.interface import Log
from torch_isample._solvers.sgd import tuning
from torch_isample._solvers.sgd.distributions import Distributions, Draws

SCHEDULES = ("inverse_time", "inverse_sqrt", "constant", "pegasos")


class SgdPlan(NamedTuple):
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


class StepSizes(NamedTuple):
    """η_t = 1 / (offset + slope·t), or its square root."""

    offset: float
    slope: float
    root: bool

    def at(self, t: int) -> float:
        return (self.offset + self.slope * t) ** (-0.5 if self.root else -1)


class SgdEpochs:
    def __init__(self, problem: Problem, plan: SgdPlan, seed: int, log: Log) -> None:
        self._problem, self._plan, self._log = problem, plan, log
        self._seed = random.Random(seed).getrandbits(64)
        self._scale, self._certifier = measure_scale(problem), Certifier(problem)
        self._distributions = Distributions(problem)
        self._duals = problem.rows.zeros(problem.rows.n)  # the negative slopes, at the last record
        self._point = problem.zero_point()
        self._point[-1] = first_bias(problem)
        self._radius, self._standing = self._find_radius(), self._standing_draws()
        self._orders: list[np.ndarray] = []

    def run(self) -> tuple[np.ndarray, float]:
        """The final point, and its gap."""
        plan, n, draws = self._plan, self._problem.rows.n, self._standing
        if plan.uniform_first_epoch:
            draws = self._distributions.uniform(independent=True)
        plain_epochs = plan.max_epochs - math.ceil(plan.average * plan.max_epochs - 1e-9)
        sums, best = self._problem.zero_point(), BestSeen(self._problem)
        for epoch in range(1, plan.max_epochs + 1):
            averaged = epoch > plain_epochs
            sizes = self._step_sizes(draws)
            self._run_epoch(epoch, draws, sizes, sums if averaged else None)
            draws = self._standing
            if not self._record_is_due(epoch):
                continue
            result, found = self._point, self._evaluate(self._point)
            if plan.sampling == "adaptive":
                draws = self._distributions.by_gradient_norms(self._duals)
            variance = self._variance(draws) if plan.track_variance else None
            if averaged:
                result = sums / ((epoch - plain_epochs) * n)
                found = self._evaluate(result)
            self._record(epoch, found, sizes.at(epoch * n), variance)
            if found.gap <= plan.tol:
                break
            if plan.tol > 0:
                best.offer_point(result, found)
        if found.gap > plan.tol > 0:
            checked = [(point, self._evaluate(point)) for point in best.points()]
            result, found = min(checked, key=lambda each: each[1].primal)
        return result, found.gap

    def _run_epoch(
        self, epoch: int, draws: Draws, sizes: StepSizes, sums: np.ndarray | None
    ) -> None:
        steps_before = (epoch - 1) * self._problem.rows.n
        self._log.distribution(draws.probabilities.view, steps_before)
        _core.sgd_epoch(
            self._problem.view,
            order=self._next_order(draws, epoch),
            steps_before=steps_before,
            corrections=draws.corrections,
            step_sizes=sizes,
            radius=self._radius,
            prox_l2=self._plan.prox_l2,
            point=self._point,
            sums=sums,
        )
        self._log.raise_if_cancelled()

    def _next_order(self, draws: Draws, epoch: int) -> np.ndarray:
        if not self._orders:
            n, left = self._problem.rows.n, self._plan.max_epochs - epoch + 1
            ahead = draws is self._standing and draws.independent
            orders = np.empty(
                (min(left, 1 + tuning.DRAWS_AT_ONCE // n) if ahead else 1, n), np.int32
            )
            _core.draw_epoch(
                draws.probabilities, draws.independent, orders.ravel(), self._seed, epoch
            )
            self._orders = list(orders)
        return self._orders.pop(0)

    def _standing_draws(self) -> Draws:
        plan = self._plan
        if plan.sampling == "adaptive":
            return self._distributions.defensive()
        if plan.sampling == "importance":
            return self._distributions.by_bounds(plan.bound, prox_l2=plan.prox_l2)
        return self._distributions.uniform(independent=plan.sampling == "uniform")

    def _find_radius(self) -> float:
        _, l2, l1, _ = self._problem.objective
        if self._plan.radius == "auto":
            return weight_radius(self._problem.loss_at_zero(), l2, l1)
        return math.inf if self._plan.radius is None else float(self._plan.radius)

    def _step_sizes(self, draws: Draws) -> StepSizes:
        lr = self._plan.lr or self._scale.gamma / draws.largest_curvature
        schedule = self._plan.schedule
        if schedule == "inverse_sqrt":
            offset = 1 / lr / lr
            return StepSizes(offset, offset / self._problem.rows.n, root=True)
        slope = 0.0 if schedule == "constant" else self._problem.objective.l2
        return StepSizes(0.0 if schedule == "pegasos" else 1 / lr, slope, root=False)

    def _record_is_due(self, epoch: int) -> bool:
        plan = self._plan
        if (
            plan.sampling == "adaptive"
            or plan.track_variance
            or plan.tol > 0
            or self._log.monitored
        ):
            return True
        return epoch % tuning.UNWATCHED_EPOCHS == 0 or epoch == plan.max_epochs

    def _evaluate(self, point: np.ndarray) -> Certificate:
        found = self._certifier.certify(point, self._duals, derive_duals=True)
        if not math.isfinite(found.primal):
            raise ValueError("LinearSGD diverged; lower lr, or set a radius")
        return found

    def _variance(self, draws: Draws) -> float:
        """Of the rescaled gradient at the point last evaluated, under the next epoch's draws."""
        duals, weights, (_, l2, _, bias) = self._duals, self._point[:-1], self._problem.objective
        squares, mean = duals**2 * self._distributions.squared_norms, -self._certifier.correlation()
        mean[-1] *= bias
        if not self._plan.prox_l2:
            dots = self._certifier.scores - self._point[-1]
            squares += l2 * (l2 * (weights**2).sum() - 2 * duals * dots)
            mean[:-1] += l2 * weights
        shares = self._distributions.shares
        return float((shares * draws.corrections * squares).sum() - (mean**2).sum())

    def _record(self, epoch: int, found: Certificate, lr: float, variance: float | None) -> None:
        self._log.record(
            epoch / self._plan.max_epochs,
            epoch=float(epoch),
            steps=epoch * self._problem.rows.n,
            method=self._plan.sampling,
            primal=found.primal,
            dual=found.dual,
            gap=found.gap,
            sparsity=found.sparsity,
            lr=lr,
            variance=variance,
        )
