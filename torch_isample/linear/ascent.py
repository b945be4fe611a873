"""Proximal SDCA on one problem: the state between two gap checks, on any device or cluster."""

import math
import random
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_isample._backends import Array, as_tensor
from torch_isample._backends.draws import DRAWS, chances
from torch_isample.linear.certificate import Certificate, Certifier
from torch_isample.linear.operator import sdca_epochs
from torch_isample.linear.problem import Problem
from torch_isample.linear.tether import Scale, Tether, measure_scale

# In the order of the enum in csrc/step_rules.h.
STEPS = ("exact", "line_search", "bound", "lipschitz", "fixed")
QUICK_STEP = len(STEPS)
# Below this many stored values, torch's dispatcher would add a tenth to an adaptive fit. Nor
# can the operator see packed rows.
SMALL = 1_000_000


class Outcome(NamedTuple):
    steps: float
    active: float
    epochs: float
    gap_estimate: float
    parallelism: float


class Ascent:
    def __init__(
        self,
        problem: Problem,
        certifier: Certifier,
        step: str,
        seed: int,
        *,
        accelerate: bool,
    ) -> None:
        self.problem, self.certifier, self.rule = problem, certifier, STEPS.index(step)
        if accelerate and step == "exact":
            self.rule = QUICK_STEP
        rows = problem.rows
        self._accelerate, self._seed = accelerate, seed
        self.duals, self.point = rows.zeros(rows.n), problem.zero_point()
        # Ranks send a few sums along with the iterate, so that a round takes one all-reduce.
        self._message = rows.zeros(rows.d + 1 + 3)
        self.iterate = self._message[:-3]
        self._parallelism = rows.backend.starting_parallelism(problem.threads)
        self._epochs, self._rebalance_at = 0.0, 1.0
        if problem.cluster.size > 1:
            # Ranks must measure it together, and only the first asks for `probabilities`.
            self._scale = measure_scale(problem)
        if problem.objective.bias:
            self.point[-1] = self.iterate[-1] = certifier.scores[:] = self._scale.best_constant
        else:
            self._settle_empty_rows()

    # A fit by Newton steps alone needs none of these three.
    @cached_property
    def _scale(self) -> Scale:
        return measure_scale(self.problem)

    @cached_property
    def tether(self) -> Tether:
        return Tether(self.problem, self._scale, accelerate=self._accelerate)

    @cached_property
    def _seeds(self) -> random.Random:
        return random.Random(self._seed + (self.problem.cluster.rank << 64))

    def _settle_empty_rows(self) -> None:
        problem, rows = self.problem, self.problem.rows
        if rows.norm_summary.least == 0:
            rows.backend.settle_empty_rows(
                problem.view,
                rows.squared_norms,
                problem.targets,
                problem.objective.loss,
                self.duals,
            )

    def in_domain(self, duals: Array) -> Array:
        loss, targets = self.problem.objective.loss, self.problem.targets
        if loss.classifies:
            return targets * (targets * duals).clip(0.0, loss.lipschitz)
        return duals.clip(-loss.lipschitz, loss.lipschitz)

    def start_from(self, point: Array, duals: Array | None) -> Certificate:
        """Any point will do, and any duals: they are moved into the loss's domain."""
        self.point[:] = point
        if duals is not None:
            self.duals[:] = self.in_domain(duals)
        if not self.problem.objective.bias:
            self.point[-1] = 0.0
            self._settle_empty_rows()
        certificate = self.certifier.certify(self.point, self.duals)
        self.rebuild_iterate()
        self.tether.watch(self.duals, self.point, self.certifier.own_pull)
        return certificate

    def return_to_start(self) -> None:
        """Keeps the duals, which stay in range however far the point strays."""
        del self.tether
        start = self.problem.zero_point()
        start[-1] = self._scale.best_constant
        self.start_from(start, None)

    def rebuild_iterate(self) -> None:
        """From the point, and the pull that the certifier last saw."""
        _, l2, _, bias = self.problem.objective
        strength, pull = self.tether.strength, self.certifier.pull()
        self.iterate[:] = self.point
        self.iterate[:-1] *= 1 - l2 / strength
        self.iterate[:-1] += pull[:-1] / strength
        if bias:
            self.iterate[-1] += pull[-1] * self.tether.reach / strength

    def rebalance(self, growth: float = 0) -> None:
        """Call between rounds. Over few epochs noise would pass for progress, so it waits for ten,
        or for `growth` times those so far."""
        if self._epochs >= self._rebalance_at:
            self.tether.rebalance(self.duals, self.iterate, self.point, self.certifier.own_pull)
            self._rebalance_at = self._epochs + max(10, growth * self._epochs)

    def probabilities(self, draws: str) -> Array:
        """Of an epoch in which no row rests."""
        problem, tether = self.problem, self.tether
        shares = (1 if problem.weights is None else problem.weights) / problem.examples.total_weight
        norms = problem.rows.squared_norms + tether.reach * problem.objective.bias
        scores = chances(
            draws, problem.objective.loss.gamma, shares, shares * norms / tether.strength
        )
        return scores / (float(scores.sum()) or 1)

    def run(
        self,
        draws: str,
        gap_goal: float = math.inf,
        epochs: float = 1,
        lasting_changes: Array = None,
    ) -> Outcome:
        """One round. Only the active draws go on for more than an epoch."""
        problem, rows = self.problem, self.problem.rows
        loss, l2, l1, bias = problem.objective
        machines, tether = problem.cluster.size, (self.tether.strength, self.tether.reach)
        settings = (
            *(DRAWS.index(draws), self.rule, tether, machines, gap_goal / machines),
            *(math.ceil(epochs * rows.n), self._seeds.getrandbits(63), self._parallelism),
        )
        state = (self.duals, self.iterate, self.point, self.certifier.scores, lasting_changes)
        per_row = (rows.squared_norms, problem.weights)
        if rows.packed or (draws.startswith("active") and rows.stored < SMALL):
            outcome = Outcome(*rows.backend.ascend(problem.view, *per_row, *state, *settings))
        else:
            data = (rows.values, rows.columns, rows.offsets, *per_row, problem.targets)
            objective = (problem.view.unit_share, loss.name, loss.epsilon, l2, l1, bias)
            outcome = Outcome(
                *sdca_epochs(*map(as_tensor, data + state), *objective, *settings).tolist()
            )
        self._parallelism = int(outcome.parallelism)
        if machines > 1:
            outcome = self._merge(outcome)
            rows.backend.recentre(problem.view, self.iterate, self.point, tether, problem.threads)
        self._epochs += outcome.epochs
        if outcome.active == 0:
            # Only the tether is left to hold the point back.
            self._rebalance_at = 0
        return outcome

    def _merge(self, own: Outcome) -> Outcome:
        cluster = self.problem.cluster
        self._message[-3:] = self.problem.rows.adopt(
            np.array([own.steps, own.active, own.gap_estimate])
        )
        cluster.add_up(self._message)
        self.iterate /= cluster.size
        steps, active, gap_estimate = self._message[-3:].tolist()
        return Outcome(steps, active, 1, gap_estimate, own.parallelism)
