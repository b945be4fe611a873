"""Smaller measurements of the linear solvers. Name the parts to run; the default is all."""

import argparse
import warnings
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import SGDClassifier
from threadpoolctl import threadpool_limits

import torch_isample as ti
from benchmarks.linear.cases import CASES, fit, load, objective
from benchmarks.timing import median_seconds, print_table
from torch_isample import _core
from torch_isample._problem.rows import as_rows


def threads():
    images, labels = load("fashion_mnist")
    problems = {
        case.name: (case, *load(case.data))
        for case in CASES
        if case.loss == "squared_hinge" and case.l2 > 1e-6
    }
    for loss in ("squared_hinge", "logistic"):
        problems[f"fashion_mnist {loss}, shirts against the rest"] = (
            CASES[-1]._replace(loss=loss),
            images,
            labels == 6,
        )
    rows = []
    for name, problem in problems.items():
        times = median_seconds({count: partial(fit, *problem, count, seed=0) for count in (1, 2)})
        rows.append(
            [name, f"{1e3 * times[1]:.1f}", f"{1e3 * times[2]:.1f}", f"{times[1] / times[2]:.2f}"]
        )
    print_table(["case", "1 thread, ms", "2 threads, ms", "speed-up"], rows)


def bandwidth():
    X, labels = load("fashion_mnist")
    rows, y = as_rows(X), np.where(labels == 6, 1.0, -1.0)
    problem = _core.Problem(
        rows.view, rows.squared_norms, y, None, 1 / rows.n, "logistic", 0, 1e-3, 0, False
    )
    point, scores, duals = np.zeros(rows.d + 1), np.zeros(rows.n), np.zeros(rows.n)
    tensor, ones = torch.from_numpy(X), torch.ones(rows.d)
    times = median_seconds(
        {
            "torch.sum": tensor.sum,
            "torch.mv": partial(torch.mv, tensor, ones),
            "NumPy's max": X.view(np.int32).max,
            "row norms and checks": partial(_core.squared_norms, rows.view, scores, 1),
            "the same on two threads": partial(_core.squared_norms, rows.view, scores, 2),
            "gap pass, every dual non-zero": partial(
                _core.sweep, problem, point, scores, y / 2, False, np.zeros((1, rows.d + 1)), 1
            ),
            "shuffled epoch, every dual moving": partial(
                _core.sdca_round,
                problem,
                duals,
                point * 1,
                point * 1,
                distribution="shuffle",
                option="quick",
                strength=1e-3,
            ),
        },
        budget=3,
    )
    best = min(times[name] for name in ("torch.sum", "torch.mv", "NumPy's max"))
    print_table(
        ["pass", "GB/s", "share of the best peer"],
        [[name, f"{X.nbytes / t / 1e9:.1f}", f"{best / t:.0%}"] for name, t in times.items()],
    )


def products():
    """Our matrix products beside the BLAS of NumPy and of torch."""
    images = load("fashion_mnist")[0][:10_000].astype(np.float64)
    view, tensor, shares = as_rows(images).view, torch.from_numpy(images), np.ones(len(images))
    gram, side = _core.Gram(view), images.shape[1] + 1
    jobs = {
        "Gram matrix": (
            partial(gram.add_up_features, shares, np.empty((side, side)), 1),
            lambda: images.T @ images,
            lambda: tensor.T @ tensor,
        )
    }
    for outputs in (10, 100, 1000):
        point, duals = np.ones((side, outputs)), np.ones((len(images), outputs))
        jobs[f"scores of {outputs} outputs"] = (
            partial(_core.score_outputs, view, point, duals * 1, 1),
            partial(np.matmul, images, point[1:], duals * 1),
            partial(torch.mm, tensor, torch.from_numpy(point[1:])),
        )
        jobs[f"correlations of {outputs} outputs"] = (
            partial(_core.correlate_outputs, view, shares, duals, point * 1, 1),
            partial(np.matmul, images.T, duals),
            partial(torch.mm, tensor.T, torch.from_numpy(duals)),
        )
    rows = []
    with threadpool_limits(1):
        for name, contestants in jobs.items():
            ours, *theirs = median_seconds(dict(enumerate(contestants))).values()
            rows.append(
                [name, *(f"{1e3 * t:.0f}" for t in (ours, *theirs)), f"{min(theirs) / ours:.1f}"]
            )
    print_table(["product", "ours, ms", "NumPy, ms", "torch, ms", "ratio"], rows)


def sgd():
    X, y = load("w8a")
    X, case = X / 10.677078, next(case for case in CASES if case[:2] == ("w8a", "squared_hinge"))
    lowest = fit(case, X, y, tol=1e-10).history[-1].dual
    ours = partial(ti.LinearSGD, l2=case.l2, bias=False, max_epochs=10, threads=1)
    peer = SGDClassifier(case.loss, alpha=case.l2, fit_intercept=False, max_iter=10, tol=None)
    makers = {
        name: partial(ours, sampling=name)
        for name in ("uniform", "shuffle", "importance", "adaptive")
    }
    fits = {"SGDClassifier": lambda: peer.fit(X, y).coef_}
    fits |= {
        name: lambda make=make: make().fit(X, y).weight.detach() for name, make in makers.items()
    }
    errors = {name: [] for name in fits}
    times = median_seconds(
        fits,
        budget=5,
        check=lambda name, w: errors[name].append(objective(case, X, y, w) / lowest - 1),
    )
    rows = [
        [
            name,
            f"{100 * t:.1f}",
            f"{times['SGDClassifier'] / t:.1f}",
            f"{np.mean(errors[name]):.1e}",
        ]
        for name, t in times.items()
    ]
    print_table(["solver or sampling", "ms an epoch", "ratio", "mean error after 10 epochs"], rows)


def main():
    parts = {part.__name__: part for part in (threads, bandwidth, products, sgd)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for name in parser.parse_args().parts or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
