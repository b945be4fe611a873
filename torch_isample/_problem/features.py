"""What makes a fit indifferent to each feature's offset and scale."""

import math
from dataclasses import replace

from torch_isample._inputs import as_numpy
from torch_isample._problem import sparse
from torch_isample._problem.examples import Examples, measure_whole
from torch_isample._problem.rows import Rows, measure_rows
from torch_isample._runtime.arrays import Array
from torch_isample._runtime.cluster import Cluster

# A feature smaller than this counts as absent, which keeps the inverse of its scale in range.
LEAST_SQUARE = 1e-200
# A squared scale counts up to this many times the mean square of all non-zeros. That adds at most
# half to the rows' scaled squared norms, while larger scales would hold the largest features back.
MOST_MEAN_SQUARES = 2
# Mean squares come from this share of the rows, within these limits: a common feature is then seen
# dozens of times, and a rare one does not matter.
SAMPLED_SHARE, SAMPLED_ROWS = 0.1, (2000, 100_000)


def centred(examples: Examples, cluster: Cluster, threads: int) -> Examples:
    """If some offset is large, subtracts each mean that exceeds its feature's deviation.

    A free bias takes them up, so the problem stays the same. Such a feature is non-zero in over
    half the rows, so a sparse matrix at most doubles.
    """
    rows = examples.rows
    counted = None if examples.weights is None else rows.adopt((examples.weights > 0) * 1.0)
    if not any(cluster.gather(rows.backend.may_have_large_offset(rows.view, counted))):
        return examples
    squares, means = feature_moments(rows, counted, False, cluster, threads) / examples.count
    means *= 2 * means**2 > squares
    if not means.any():
        return examples
    rows = _less(rows, means, threads)
    return replace(examples, rows=rows, whole=measure_whole(rows, cluster))


def squared_scales(examples: Examples, cluster: Cluster, threads: int) -> Array | None:
    """The mean square of each feature's non-zeros, then 1 for the bias. None if they are alike."""
    rows, weights = examples.rows, examples.rows.adopt(examples.weights)
    uneven = rows.backend.may_have_uneven_scales(rows.view, weights, rows.squared_norms)
    if not any(cluster.gather(uneven)):
        return None
    squares, counts = feature_moments(rows, weights, True, cluster, threads)
    present = squares > LEAST_SQUARE * counts
    if not present.any():
        return None
    scales = rows.zeros(rows.d + 1)
    largest = MOST_MEAN_SQUARES * float(squares.sum() / counts[present].sum())
    scales[:-1] = (squares / (counts + ~present)).clip(max=largest) * present
    scales[:-1] += ~present * scales[:-1][present].min()
    scales[-1] = 1
    return scales


def mean_squares(examples: Examples, cluster: Cluster, threads: int) -> Array:
    """Of each feature, from a sample of the rows, and then 1 for the bias."""
    rows, (fewest, most) = examples.rows, SAMPLED_ROWS
    step = math.ceil(examples.count / min(max(SAMPLED_SHARE * examples.count, fewest), most))
    weights, squares = rows.zeros(rows.n), rows.zeros(rows.d + 1)
    weights[::step] = 1 if examples.weights is None else rows.adopt(examples.weights[::step])
    moments = rows.zeros(2 * rows.d)
    rows.backend.feature_moments(rows.view, weights, False, moments, threads)
    squares[:-1], squares[-1] = moments[: rows.d], weights.sum()
    cluster.add_up(squares)
    return squares / (squares[-1] or 1)


def feature_moments(
    rows: Rows, weights: Array, counts: bool, cluster: Cluster, threads: int
) -> Array:
    """The two vectors of csrc/problem/features.h, over all ranks."""
    moments = rows.zeros(2 * rows.d)
    rows.backend.feature_moments(rows.view, weights, counts, moments, threads)
    cluster.add_up(moments)
    return moments.reshape(2, -1)


def _less(rows: Rows, means: Array, threads: int) -> Rows:
    parts, settings = (rows.values, rows.columns, rows.offsets), (rows.device, threads, rows.packed)
    if rows.offsets is None:
        return measure_rows(parts, (rows.n, rows.d), *settings, means)
    on_host = sparse.Csr(*(as_numpy(part, "X") for part in parts))
    copy = sparse.subtract_from_rows(on_host, as_numpy(means, "means"))
    return replace(measure_rows(copy, (rows.n, rows.d), *settings), means=means)
