"""One binary or regression problem, as csrc/problem/problem.h states it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from torch_isample import _core
from torch_isample._inputs import as_numpy
from torch_isample._problem.examples import Examples
from torch_isample._problem.losses import Loss
from torch_isample._runtime import cpu
from torch_isample._runtime.arrays import Array, as_tensor, copied, export
from torch_isample._runtime.cluster import Cluster

SUMMING_ERROR = 1e-13  # of an objective, relative to it


class Objective(NamedTuple):
    loss: Loss
    l2: float
    l1: float
    bias: bool


@dataclass
class Problem:
    examples: Examples
    objective: Objective
    targets: Array
    weights: Array
    cluster: Cluster
    threads: int
    # As in csrc/problem/problem.h.
    squared_norms: Array
    step_factors: Array = None
    outputs: int = 1

    def __post_init__(self) -> None:
        self.rows, (loss, l2, l1, bias) = self.examples.rows, self.objective
        arrays = self.squared_norms, self.targets, self.weights, self.step_factors
        norms, targets, weights, factors = (
            arrays if self.rows.backend is cpu else map(export, arrays)
        )
        settings = 1 / self.examples.total_weight, loss.name, loss.epsilon, l2, l1, bias
        self.view = _core.Problem(
            self.rows.view, norms, targets, weights, *settings, factors, self.outputs
        )
        if (cluster := self.cluster).size > 1:
            self.view.share(cluster.add_up, cluster.rank, cluster.size, *self.examples.whole[:3])

    def shares(self) -> Array:
        """Each row's weight in the mean."""
        weights = self.rows.zeros(self.rows.n) + 1 if self.weights is None else self.weights
        return weights / self.examples.total_weight

    def zeros(self, size: int) -> Array:
        """For this many rows or features."""
        return self.rows.zeros(size)

    def for_all_outputs(self, vector: Array) -> Array:
        """A vector of the rows or the features, in the shape that goes with `zeros`."""
        return vector

    def zero_point(self) -> Array:
        """The weights, followed by the bias."""
        return self.zeros(self.rows.d + 1)

    def zero_correlations(self) -> Array:
        return self.rows.zeros((1 + self.objective.bias, self.rows.d + 1))

    def rounded(self, point: Array) -> Array:
        """As the model will hold it. The bias makes up for the rounding of the weights."""
        rounded = self._in_models_type(point)
        if self.rows.means is None:
            return rounded
        rounded[-1] = point[-1]
        return self.from_users(self._in_models_type(self.to_users(rounded)))

    def survives_rounding(self, point: Array, primal: float) -> bool:
        """Whether `rounded` would change the objective no more than the order of its sums does."""
        if self.examples.dtype != torch.float64 or self.rows.means is None:
            return self.examples.dtype == torch.float64
        loss, biases = self.objective.loss, self.to_users(point)[-1:].ravel().tolist()
        error = math.ulp(max(map(abs, biases)))
        slope = math.sqrt(2 * primal / loss.gamma) if loss.gamma else loss.lipschitz
        return error * slope <= SUMMING_ERROR * primal

    def to_users(self, point: Array) -> Array:
        """The same model, for the features as they were before centring."""
        return self._with_bias_shifted(point, -1)

    def from_users(self, point: Array) -> Array:
        return self._with_bias_shifted(point, 1)

    def nearest_duals(self, duals: Array) -> Array:
        """In the loss's dual domain."""
        loss = self.objective.loss
        if loss.classifies:
            return self.targets * (self.targets * duals).clip(0.0, loss.lipschitz)
        return duals.clip(-loss.lipschitz, loss.lipschitz)

    def duals_at_zero(self, rows: Array) -> Array:
        """That agree with scores of 0, for the rows with these numbers."""
        return self.rows.adopt(-self.objective.loss.at(0, as_numpy(self.targets[rows], "y"))[1])

    def loss_at_zero(self) -> float:
        losses = self.objective.loss.at(0, as_numpy(self.targets, "y"))[0]
        return self.mean(self.rows.adopt(losses))

    def mean(self, values: Array) -> float:
        """The weighted mean over all ranks' rows."""
        own = values.sum() if self.weights is None else (values * self.weights).sum()
        return self.cluster.total(float(own))[0] / self.examples.total_weight

    def mean_squared_norm(self) -> float:
        if self.weights is None and self.cluster.size == 1 and self.step_factors is None:
            return self.rows.norm_summary.total / self.rows.n
        return self.mean(self.squared_norms)

    def _in_models_type(self, point: Array) -> Array:
        return self.rows.adopt(as_tensor(point).to(self.examples.dtype, copy=True).double())

    def _with_bias_shifted(self, point: Array, sign: int) -> Array:
        if self.rows.means is None:
            return point
        shifted, weights = copied(point), as_numpy(point[:-1], "weights")
        means = as_numpy(self.rows.means, "means")
        shifted[-1] = sign * _core.precise_inner(weights, means, sign * float(point[-1]))
        return shifted


def pose_problem(
    examples: Examples, index: int, objective: Objective, cluster: Cluster, threads: int
) -> Problem:
    rows = examples.rows
    targets, weights = examples.targets(index), rows.adopt(examples.weights)
    return Problem(examples, objective, targets, weights, cluster, threads, rows.squared_norms)
