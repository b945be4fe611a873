"""Other solvers of multiclass.py's cases, as in peers.py. An effort sets their iterations."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse
import torch

from benchmarks.linear.multiclass import MulticlassCase
from benchmarks.linear.peers import CYANURE_OPTIONS

# Beyond this many unknowns, scikit-learn's whole Hessian takes gigabytes.
MOST_FOR_CHOLESKY = 10_000


def iterations(effort: int) -> int:
    return effort // 2 + round(2 ** (effort / 4))


def logistic_regression(solver: str, case: MulticlassCase, X, y, effort: int):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        C=1 / (case.l2 * len(y)),
        solver=solver,
        tol=1e-14,
        max_iter=iterations(effort),
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    return np.column_stack([model.coef_, model.intercept_])


def cyanure(solver: str, case: MulticlassCase, X, y, effort: int):
    from cyanure.estimators import Classifier

    model = Classifier(
        "multiclass-logistic",
        "l2",
        lambda_1=case.l2,
        solver=solver,
        fit_intercept=True,
        max_iter=iterations(effort),
        **CYANURE_OPTIONS,
    )
    model.fit(X, y)
    return np.column_stack([model.coef_.T, np.ravel(model.intercept_)])


def lbfgs(case: MulticlassCase, X, y, effort: int):
    """In the matrix's own precision, with the history that scikit-learn keeps."""
    sparse, labels = scipy.sparse.issparse(X), torch.from_numpy(y)
    dtype = torch.float32 if X.dtype == np.float32 else torch.float64
    weight = torch.zeros(X.shape[1], y.max() + 1, dtype=dtype, requires_grad=True)
    bias = torch.zeros(y.max() + 1, dtype=dtype, requires_grad=True)
    if sparse:
        matrix = torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape)
    else:
        matrix = torch.from_numpy(X)
    optimizer = torch.optim.LBFGS(
        [weight, bias],
        max_iter=iterations(effort),
        max_eval=10**6,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=10,
        line_search_fn="strong_wolfe",
    )

    def objective():
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(matrix @ weight + bias, labels)
        loss = loss + case.l2 / 2 * weight.square().sum()
        loss.backward()
        return loss

    optimizer.step(objective)
    return np.column_stack([weight.detach().T, bias.detach()])


def multiclass_peers_for(case: MulticlassCase, X) -> dict:
    """The likeliest winner comes first."""
    solvers = ["newton-cg", "lbfgs", "saga"]
    if X.shape[1] * (case.load()[1].max() + 1) < MOST_FOR_CHOLESKY:
        solvers.append("newton-cholesky")
    peers = {f"scikit-learn {solver}": partial(logistic_regression, solver) for solver in solvers}
    peers["torch LBFGS"] = lbfgs
    dual = {f"cyanure {name}": partial(cyanure, name) for name in ("qning-miso", "auto")}
    return peers | dual if scipy.sparse.issparse(X) else dual | peers
