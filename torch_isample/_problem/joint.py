"""Problems with several outputs. Points, duals and scores have a column for each."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from torch_isample._inputs import as_numpy
from torch_isample._problem.examples import Examples
from torch_isample._problem.problem import Objective, Problem
from torch_isample._runtime.arrays import Array, contiguous, copied
from torch_isample._runtime.cluster import Cluster


class JointProblem(Problem):
    """Outputs that share the rows and the settings, each with its own objective."""

    parts: Sequence[Problem] = ()  # a problem for each output, unless the loss couples them

    def zeros(self, size: int) -> Array:
        return self.rows.zeros((size, self.outputs))

    def zero_correlations(self) -> Array:
        return self.zero_point()[None]

    def for_all_outputs(self, vector: Array) -> Array:
        return vector[:, None]

    def mean(self, values: Array) -> float:
        """Of a matrix, also over the outputs."""
        return super().mean(values if values.ndim == 1 else values.mean(1))

    def _with_bias_shifted(self, point: Array, sign: int) -> Array:
        if self.rows.means is None:
            return point
        shifted = copied(point)
        for output, column in enumerate(contiguous(point.T)):
            shifted[-1, output] = super()._with_bias_shifted(column, sign)[-1]
        return shifted


class SoftmaxProblem(JointProblem):
    """Cross-entropy. The targets are class numbers; csrc/problem/cross_entropy.h has more."""

    @cached_property
    def own_entries(self) -> tuple[Array, Array]:
        """The index of each row's entry for its own class."""
        codes = as_numpy(self.targets, "y").astype(np.int64)
        return self.rows.adopt(np.arange(len(codes))), self.rows.adopt(codes)

    @cached_property
    def class_shares(self) -> np.ndarray:
        codes, shares = as_numpy(self.own_entries[1], "y"), as_numpy(self.shares(), "weights")
        return np.array(self.cluster.total(*np.bincount(codes, shares, self.outputs)))

    def with_own_entries(self, duals: Array) -> Array:
        """Sets each row's own entry so that the row sums to 0, and returns those entries."""
        duals[self.own_entries] = 0
        duals[self.own_entries] = missing = -duals.sum(1)
        return missing

    def nearest_duals(self, duals: Array) -> Array:
        nearest = contiguous(duals.clip(max=0))
        nearest /= self.with_own_entries(nearest).clip(min=1)[:, None]
        return nearest

    def duals_at_zero(self, rows: Array) -> Array:
        duals = self.zeros(len(rows)) - 1 / self.outputs
        duals[self.own_entries[0][: len(rows)], self.own_entries[1][rows]] += 1
        return duals

    def loss_at_zero(self) -> float:
        return math.log(self.outputs)


def pose_softmax(
    examples: Examples, objective: Objective, cluster: Cluster, threads: int
) -> SoftmaxProblem:
    assert examples.classes is not None
    rows = examples.rows
    targets, weights = rows.adopt(examples.codes().astype(np.float64)), rows.adopt(examples.weights)
    shared = examples, objective, targets, weights, cluster, threads, rows.squared_norms
    return SoftmaxProblem(*shared, outputs=len(examples.classes))


def join(problems: Sequence[Problem], threads: int) -> JointProblem:
    first, targets = problems[0], as_columns([problem.targets for problem in problems])
    shared = first.examples, first.objective, targets, first.weights, first.cluster
    joint = JointProblem(*shared, threads, first.squared_norms, outputs=len(problems))
    joint.parts = problems
    return joint


def as_columns(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(vectors, 1)
