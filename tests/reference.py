"""The objective and its dual in plain NumPy, and small problems to try them on."""

import itertools
from fractions import Fraction

import numpy as np
import scipy.sparse
import torch
from scipy.special import entr, expit, huber

CLASSIFYING = ["hinge", "squared_hinge", "smoothed_hinge", "logistic"]
LOSSES = [*CLASSIFYING, "squared", "huber", "epsilon_insensitive"]
SMOOTH = ["squared_hinge", "smoothed_hinge", "logistic", "squared", "huber"]
LIPSCHITZ = [name for name in LOSSES if not name.startswith("squared")]
EPSILON = {"smoothed_hinge": 1.0, "huber": 1.0, "epsilon_insensitive": 0.1}


def value(loss, z, y, epsilon=None):
    epsilon = EPSILON.get(loss) if epsilon is None else epsilon
    slack = np.maximum(1 - y * z, 0)
    return {
        "hinge": lambda: slack,
        "squared_hinge": lambda: slack**2,
        "smoothed_hinge": lambda: huber(epsilon, slack) / epsilon,
        "logistic": lambda: np.logaddexp(0, -y * z),
        "squared": lambda: (y - z) ** 2,
        "huber": lambda: huber(epsilon, y - z),
        "epsilon_insensitive": lambda: np.maximum(abs(y - z) - epsilon, 0),
    }[loss]()


def derivative(loss, z, y):
    return {
        "hinge": lambda: -y * (y * z < 1),
        "squared_hinge": lambda: -2 * y * np.maximum(1 - y * z, 0),
        "smoothed_hinge": lambda: -y * np.clip(1 - y * z, 0, 1),
        "logistic": lambda: -y * expit(-y * z),
        "squared": lambda: 2 * (z - y),
        "huber": lambda: np.clip(z - y, -1, 1),
        "epsilon_insensitive": lambda: np.sign(z - y) * (abs(z - y) > 0.1),
    }[loss]()


def dual_value(loss, a, y, epsilon=None):
    """-conjugate(-a), which is -inf outside the domain."""
    epsilon = EPSILON.get(loss) if epsilon is None else epsilon
    p = a * y
    inside, result = {
        "hinge": lambda: ((p >= 0) & (p <= 1), p),
        "squared_hinge": lambda: (p >= 0, p - p**2 / 4),
        "smoothed_hinge": lambda: ((p >= 0) & (p <= 1), p - epsilon * p**2 / 2),
        "logistic": lambda: ((p >= 0) & (p <= 1), entr(p) + entr(1 - p)),
        "squared": lambda: (True, p - a**2 / 4),
        "huber": lambda: (abs(a) <= epsilon, p - a**2 / 2),
        "epsilon_insensitive": lambda: (abs(a) <= 1, p - epsilon * abs(a)),
    }[loss]()
    return np.where(inside, result, -np.inf)


def coefficients(model, output=0):
    bias = 0.0 if model.bias is None else model.bias[output].item()
    return model.weight[output].detach().cpu().double().numpy(), bias


def _setting(model, X, y, sample_weight, output):
    y = y[:, output] if np.ndim(y) == 2 else y
    if model.classes is not None:
        positive = model.classes[output if len(model.classes) > 2 else 1]
        y = np.where(np.asarray(y) == positive, 1.0, -1.0)
    weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
    return X.astype(np.float64), y, weights / weights.sum()


def primal(model, X, y, sample_weight=None, output=0):
    X, y, shares = _setting(model, X, y, sample_weight, output)
    w, b = coefficients(model, output)
    penalty = model.l2 / 2 * w @ w + model.l1 * abs(w).sum()
    return shares @ value(model.loss, X @ w + b, y, model.epsilon) + penalty


def dual(model, X, y, sample_weight=None, output=0):
    """A lower bound on the optimum. Fails unless the model's duals are feasible."""
    X, y, shares = _setting(model, X, y, sample_weight, output)
    a = model.dual[output].cpu().numpy()
    if model.bias is not None:
        assert abs(shares @ a) <= 1e-12 * (shares @ abs(a))
    excess = np.maximum(abs(X.T @ (shares * a)) - model.l1, 0)
    if model.l2 == 0:
        assert excess.max() <= 1e-10 * model.l1
    conjugate = excess @ excess / (2 * model.l2) if model.l2 else 0
    return shares @ dual_value(model.loss, a, y, model.epsilon) - conjugate


def assert_certified(model, X, y, sample_weight=None):
    """The reported gap is the true gap of the weights and duals handed out."""
    gaps = []
    for output in range(len(model.weight)):
        upper = primal(model, X, y, sample_weight, output)
        gaps.append(1 - dual(model, X, y, sample_weight, output) / upper)
    assert min(gaps) >= -1e-12
    np.testing.assert_allclose(model.gap, max(gaps), rtol=1e-6, atol=1e-11)
    assert model.converged == (model.gap <= model.tol)


def make_problem(loss="hinge", n=120, d=12, seed=0, density=0.6):
    """Rows of unequal length, one of them empty, and targets that no line fits."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((n, d)) * (random.random((n, d)) < density)
    X *= np.exp(0.5 * random.standard_normal((n, 1)))
    X[n // 2] = 0
    scores = X @ (random.standard_normal(d) * (random.random(d) < 0.5)) + 0.5
    noisy = scores + random.standard_normal(n)
    return X, np.where(noisy > 0, 1.0, -1.0) if loss in CLASSIFYING else noisy


def on_device(X, device, sparse=None):
    if scipy.sparse.issparse(X) or sparse:
        X = scipy.sparse.csr_matrix(X)
        return torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape, device=device)
    return torch.from_numpy(X).to(device)


def make_raw_problem(loss, seed, n=150, d=8, largest_offset=1e9):
    """Columns as they come: scales from 1e-3 to 1e6, and offsets on about half of them."""
    random = np.random.default_rng(seed)
    X, y = make_problem(loss, n, d, seed)
    scales = 10 ** random.permutation(np.linspace(-3, 6, d))
    offsets = random.permutation(np.geomspace(1, largest_offset, d)) * (np.arange(d) % 2)
    return X * scales + offsets * random.choice([-1, 1], d), y


def precise_primal(model, X, y, sample_weight=None):
    """`primal`, with scores that lose no digits to the features' offsets."""
    w, b = coefficients(model)
    exact = sum(Fraction(x) * Fraction(weight) for x, weight in zip(X[0], w, strict=True))
    scores = (X - X[0]) @ w + float(exact + Fraction(b))
    _, y, shares = _setting(model, X, y, sample_weight, 0)
    return shares @ value(model.loss, scores, y) + model.l2 / 2 * w @ w + model.l1 * abs(w).sum()


def methods(model):
    """That a fit took, in order."""
    return [method for method, _ in itertools.groupby(record.method for record in model.history)]
