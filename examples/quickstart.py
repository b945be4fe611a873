"""Trains one linear classifier four ways, and logs each run to TensorBoard.

Without an argument it uses scikit-learn's breast cancer data; or pass a LIBSVM file.
"""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
from sklearn.datasets import load_breast_cancer, load_svmlight_file
from torch import nn
from torch.utils.data import DataLoader, Dataset

import torch_isample as ti

L2, EPOCHS, STEPS_PER_EPOCH = 1e-3, 10, 100


class Rows(Dataset):
    """Makes dense only one batch at a time."""

    def __init__(self, X, y):
        self.X, self.y = X, torch.from_numpy(y)

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        return self.__getitems__([index])[0]

    def __getitems__(self, indices):
        return list(zip(torch.from_numpy(self.X[indices].toarray()), self.y[indices], strict=True))


def load(path):
    """A sparse matrix, and labels of -1 and +1. More classes are split into two halves."""
    if path is None:
        X, labels = load_breast_cancer(return_X_y=True)
        X = (X - X.mean(0)) / X.std(0)
    else:
        try:
            X, labels = load_svmlight_file(path)
        except (OSError, ValueError, EOFError) as error:
            raise SystemExit(f"cannot read {path} as a LIBSVM file: {error}") from None
    classes = np.unique(labels)
    if len(classes) < 2:
        raise SystemExit(f"{path} has fewer than two classes")
    signs = np.where(labels >= classes[len(classes) // 2], 1, -1).astype(np.float32)
    return scipy.sparse.csr_matrix(X, dtype=np.float32), signs


def objective(model, X, y):
    weight = model.weight.detach().double().numpy()[0]
    margins = y * (X @ weight + model.bias.item())
    return np.logaddexp(0, -margins).mean() + L2 / 2 * weight @ weight


def train_by_sgd(X, y, adaptive, monitor):
    n = len(y)
    sampler = ti.AdaptiveSampler(n) if adaptive else ti.ImportanceSampler(np.ones(n))
    batch = max(16, len(y) // STEPS_PER_EPOCH)
    loader = DataLoader(ti.WithDraws(Rows(X, y), sampler), batch, sampler=sampler)
    model = nn.Linear(X.shape[1], 1)
    nn.init.zeros_(model.weight)
    lr = min(batch, 64) / (1 + X.multiply(X).sum() / len(y))
    optimizer = ti.ProxSGD(
        [{"params": model.weight, "l2": L2}, {"params": model.bias}], lr=float(lr)
    )
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, EPOCHS * len(loader))
    monitor.log_hyperparameters({"sampling": "adaptive" if adaptive else "shuffle", "l2": L2})

    for epoch in range(1, EPOCHS + 1):
        for inputs, signs in optimizer.rescaling(loader, model, monitor=monitor):
            optimizer.zero_grad()
            nn.functional.soft_margin_loss(model(inputs)[:, 0], signs).backward()
            optimizer.step()
            decay.step()
        monitor.log_objective(objective(model, X, y), step=epoch * len(y))
    return model, EPOCHS


def train_by_sdca(X, y, adaptive, monitor):
    model = ti.SDCA("logistic", l2=L2, tol=1e-6, sampling="adaptive" if adaptive else "uniform")
    with warnings.catch_warnings():
        # The table shows how far a fit got.
        warnings.simplefilter("ignore", ti.ConvergenceWarning)
        model.fit(X, y, monitor=monitor)
    return model, model.history[-1].epoch


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="a LIBSVM file, which may be compressed")
    parser.add_argument("--logdir", type=Path, default=Path("runs", time.strftime("%Y%m%d-%H%M%S")))
    options = parser.parse_args()
    X, y = load(options.data)
    print(f"Logistic regression with l2={L2} on {X.shape[0]} rows and {X.shape[1]} features\n")

    # The first optimizer of a process imports much of torch, which is no run's doing.
    torch.optim.SGD([torch.zeros(1)])
    results = {}
    for solver, train in (("ProxSGD", train_by_sgd), ("SDCA", train_by_sdca)):
        for adaptive in (False, True):
            torch.manual_seed(0)
            name = f"{solver}-{'adaptive' if adaptive else 'uniform'}"
            with ti.Monitor(options.logdir / name) as monitor:
                started = time.perf_counter()
                model, passes = train(X, y, adaptive, monitor)
                results[name] = passes, time.perf_counter() - started, objective(model, X, y)

    lowest = model.history[-1].dual
    print(f"{'run':20}{'passes':>8}{'seconds':>9}{'objective':>11}{'error at most':>15}")
    for name, (passes, seconds, value) in results.items():
        print(f"{name:20}{passes:8.1f}{seconds:9.3f}{value:11.6f}{1 - lowest / value:15.1e}")
    tensorboard = Path(sys.executable).with_name("tensorboard")
    print(f"\nTo see the curves: {os.path.relpath(tensorboard)} --logdir {options.logdir}")


if __name__ == "__main__":
    main()
