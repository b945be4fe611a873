"""SDCA at the paper's largest size, on generated data shaped like kdd2010.

It reports time against LIBLINEAR, threads, memory, and how the time of a pass grows with the data.
The full size needs about 12 GB of memory (LIBLINEAR's copy is most of it) and Linux's /proc.
"""

import argparse
import re
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from timing import median_seconds, print_table, timed

import torch_isample as ti

ROWS, FEATURES, L2, TOL = 8_407_752, 20_216_830, 1e-6, 1e-3
CACHE = Path(__file__).parents[1] / "build" / "benchmarks"


def generate(n: int, d: int):
    """Ones at about 36 columns a row, with frequencies proportional to 1/rank, in random places."""
    random = np.random.default_rng(0)
    places, truth = random.permutation(d).astype(np.int32), random.standard_normal(d)
    columns, lengths, scores = [], [], []
    for first in range(0, n, 100_000):
        size = min(100_000, n - first)
        drawn = places[(d ** random.random((size, 56))).astype(np.int64) - 1]
        unused = np.arange(56) >= random.integers(20, 57, (size, 1))
        drawn = np.sort(np.where(unused, drawn[:, :1], drawn))
        kept = np.diff(drawn, prepend=np.int32(-1)) > 0
        columns.append(drawn[kept])
        lengths.append(kept.sum(1))
        scores.append((truth[drawn] * kept).sum(1) + 3 * random.standard_normal(size))
    offsets = np.concatenate([[0], np.concatenate(lengths).cumsum()]).astype(np.int32)
    score = np.concatenate(scores)
    return np.concatenate(columns), offsets, np.where(score > np.quantile(score, 0.15), 1.0, -1.0)


def load(share: float, scaled: bool):
    n, d = round(share * ROWS), round(share * FEATURES)
    file = CACHE / f"generated-{n}.npz"
    if not file.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(file, *generate(n, d))
    columns, offsets, y = np.load(file).values()
    values = np.full(len(columns), np.diff(offsets).max() ** -0.5 if scaled else 1.0)
    return scipy.sparse.csr_matrix((values, columns, offsets), (n, d)), y


def fit(X, y, threads: int = 1, **options):
    l2 = L2 * ROWS / len(y)
    return ti.SDCA(
        l2=l2, **{"bias": False, "tol": TOL, "seed": 0, "threads": threads, **options}
    ).fit(X, y)


def objective(X, y, weights) -> float:
    return (np.maximum(1 - y * (X @ weights), 0) ** 2).mean() + L2 * ROWS / len(y) / 2 * (
        weights @ weights
    )


def extra_memory(action) -> int:
    """The peak of resident memory during `action`, above what it was before."""

    def read(field):
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    Path("/proc/self/clear_refs").write_text("5")
    before = read("VmRSS")
    action()
    return read("VmHWM") - before


def against_liblinear(X, y) -> None:
    from liblinear import liblinearutil

    best = fit(X, y, 2, tol=TOL / 100).history[-1].dual
    liblinearutil.problem(y[:9], X[:9])
    ours, model = timed(partial(fit, X, y))
    error = objective(X, y, model.weight.detach().numpy()[0]) / best - 1
    rows = [["SDCA", f"tol={TOL}", f"{ours:.1f}", "", f"{error:.1e}", ""]]
    conversion, problem = timed(partial(liblinearutil.problem, y, X))
    for name, solver, first in (("LIBLINEAR dual", 1, 8.0), ("LIBLINEAR Newton", 2, 0.1)):
        for tolerance in first / 2 ** np.arange(12):
            options = f"-q -s {solver} -c {1 / (L2 * ROWS)} -e {tolerance}"
            seconds, peer = timed(partial(liblinearutil.train, problem, options))
            weights = np.ctypeslib.as_array(peer.w, (X.shape[1],)) * peer.get_labels()[0]
            if (error := objective(X, y, weights) / best - 1) <= TOL:
                break
        total = conversion + seconds
        rows.append(
            [
                name,
                f"-e {tolerance:g}",
                f"{total:.1f}",
                f"{conversion:.1f}",
                f"{error:.1e}",
                f"{total / ours:.1f}",
            ]
        )
    print_table(["solver", "setting", "seconds", "of which copying", "error", "ratio"], rows)


def threads_and_memory(X, y) -> None:
    counts = sorted({1, 2, torch.get_num_threads()})
    times = median_seconds({count: partial(fit, X, y, count) for count in counts})
    rows = []
    for count in counts:
        allowed = 64 * X.shape[0] + 24 * X.shape[1] * count
        used = extra_memory(partial(fit, X, y, count))
        rows.append(
            [
                count,
                f"{times[count]:.2f}",
                f"{times[1] / times[count]:.2f}",
                used >> 20,
                allowed >> 20,
            ]
        )
    print_table(
        [
            "threads",
            "seconds",
            "speed-up",
            "extra MiB",
            "64 B a row + 24 B a feature and thread, MiB",
        ],
        rows,
    )


def growth(share: float, scaled: bool) -> None:
    rows = []
    for part in (0.1, 0.3, 1):
        X, y = load(share * part, scaled)
        history = min((fit(X, y).history[-1] for _ in range(2)), key=lambda last: last.seconds)
        per_pass = history.seconds / history.epoch
        rows.append(
            [len(y), f"{history.epoch:.1f}", f"{per_pass:.2f}", f"{1e9 * per_pass / X.nnz:.1f}"]
        )
    print_table(["rows", "passes", "seconds a pass, checks included", "ns a non-zero"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["liblinear", "threads", "growth"])
    parser.add_argument(
        "--share", type=float, default=1.0, help="of the full size; l2·n stays the same"
    )
    parser.add_argument(
        "--unscaled",
        action="store_true",
        help="do not divide by the largest row norm, as the paper does",
    )
    options = parser.parse_args()
    if options.part == "growth":
        return growth(options.share, not options.unscaled)
    X, y = load(options.share, not options.unscaled)
    print(f"Generated data: {X.shape[0]} by {X.shape[1]}, {X.nnz / len(y):.1f} non-zeros a row")
    (against_liblinear if options.part == "liblinear" else threads_and_memory)(X, y)


if __name__ == "__main__":
    main()
