"""Which of from_data's bounds gives the least gradient variance on real sets.

python -m benchmarks.sampling.default_bound

The variance is exact, at the optimum of the l2-penalised loss with no bias.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse, special, stats
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

import public_data
import torch_isample as ti

L2 = {
    "w8a": 1e-4,
    "ijcnn1": 1e-4,
    "a9a": 1e-4,
    "reuters_moneyfx": 1e-4,
    "sms_spam_counts": 1e-4,
    "spambase": 1.0,
}
# "lipschitz" exists for the logistic loss only, where it is "norm" less the √l2.
BOUNDS = ["norm", "smooth", "gradient"]


def slopes_at_optimum(X: sparse.csr_array, y: np.ndarray, loss: str, l2: float) -> np.ndarray:
    options = {"C": 1 / (l2 * len(y)), "fit_intercept": False, "dual": False, "tol": 1e-8}
    if loss == "logistic":
        model = LogisticRegression(solver="liblinear", **options).fit(X, y)
        return -y * special.expit(-y * model.decision_function(X))
    return -2 * y * np.maximum(1 - y * LinearSVC(**options).fit(X, y).decision_function(X), 0)


def variance_ratios(X: sparse.csr_array, y: np.ndarray, loss: str, l2: float) -> list[float]:
    """Over uniform sampling's: for each bound, then for the true gradient norms."""
    slopes = slopes_at_optimum(X, y, loss, l2)
    squares = slopes**2 * X.power(2).sum(axis=1)
    full = np.sum((X.T @ slopes / len(y)) ** 2)
    samplers = [ti.ImportanceSampler.from_data(X, loss=loss, l2=l2, bound=b) for b in BOUNDS]
    samplers.append(ti.ImportanceSampler(np.sqrt(squares)))
    uniform = squares.mean() - full
    return [(np.mean(sampler.weights.numpy() * squares) - full) / uniform for sampler in samplers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of the sets, as NAME.bz2")
    folder = parser.parse_args().folder
    # With no bias, an empty row has no gradient, and need not be drawn.
    warnings.filterwarnings("ignore", message=".*never be drawn")
    print(f"{'':32}" + "".join(f"{name:>11}" for name in [*BOUNDS, "true norms"]))
    rows = {}
    for name, l2 in L2.items():
        file = folder / f"{name}.bz2" if folder else public_data.path(f"{name}.bz2")
        X, labels = load_svmlight_file(str(file))
        X = sparse.csr_array((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)))
        for loss in ["squared_hinge", "logistic"]:
            rows[f"{name}, {loss}"] = variance_ratios(X, np.where(labels > 0, 1.0, -1.0), loss, l2)
    rows["geometric mean"] = stats.gmean(list(rows.values()))
    for label, ratios in rows.items():
        print(f"{label:32}" + "".join(f"{ratio:11.2f}" for ratio in ratios))


if __name__ == "__main__":
    main()
