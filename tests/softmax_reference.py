"""The cross-entropy objective and its dual by torch and NumPy, and small problems for them."""

import numpy as np
import torch
from reference import make_problem
from scipy.special import entr
from torch.nn.functional import cross_entropy


def make_classes(classes=4, n=120, d=8, seed=0):
    X = make_problem(n=n, d=d, seed=seed)[0]
    random = np.random.default_rng(seed)
    scores = X @ random.standard_normal((d, classes)) + random.gumbel(size=(n, classes))
    return X, np.concatenate([np.arange(classes), scores.argmax(1)[classes:]])


def _shares(y, weights):
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    return weights / weights.sum()


def objective(weight, bias, X, codes, l2, l1=0.0, weights=None):
    weight = np.asarray(weight, np.float64)
    scores = torch.from_numpy(X.astype(np.float64) @ weight.T + np.asarray(bias, np.float64))
    losses = cross_entropy(scores, torch.from_numpy(codes), reduction="none").numpy()
    return _shares(codes, weights) @ losses + l2 / 2 * (weight**2).sum() + l1 * abs(weight).sum()


def primal(model, X, y, weights=None):
    bias = 0.0 if model.bias is None else model.bias.detach().cpu()
    codes = np.searchsorted(model.classes, y)
    return objective(model.weight.detach().cpu(), bias, X, codes, model.l2, model.l1, weights)


def dual(model, X, y, weights=None):
    """A lower bound on the optimum. Fails unless the model's duals are feasible."""
    duals, shares = model.dual.cpu().numpy().T, _shares(y, weights)
    probabilities = (np.asarray(y)[:, None] == model.classes) - duals
    assert probabilities.min() >= -1e-15 and abs(duals.sum(1)).max() <= 1e-12
    if model.bias is not None:
        assert abs(shares @ duals).max() <= 1e-12 * (shares @ abs(duals)).sum()
    excess = np.maximum(abs(X.astype(np.float64).T @ (shares[:, None] * duals)) - model.l1, 0)
    if model.l2 == 0:
        assert excess.max() <= 1e-10 * model.l1
    conjugate = (excess**2).sum() / (2 * model.l2) if model.l2 else 0
    return shares @ entr(probabilities.clip(min=0)).sum(1) - conjugate


def assert_certified(model, X, y, weights=None):
    gap = 1 - dual(model, X, y, weights) / primal(model, X, y, weights)
    assert gap >= -1e-12
    np.testing.assert_allclose(model.gap, gap, rtol=1e-5, atol=1e-11)
    assert model.converged == (model.gap <= model.tol)
