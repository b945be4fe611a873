"""Other solvers of regression.py's cases, as in peers.py. Their objective is half of ours."""

from functools import partial

import numpy as np
import scipy.sparse

from benchmarks.linear.peers import tolerance
from benchmarks.linear.regression import RegressionCase

MOST_EPOCHS = 10**5


def ridge(solver: str, case: RegressionCase, X, y, effort: int):
    from sklearn.linear_model import Ridge

    [(l2, _)] = case.penalties()
    model = Ridge(l2 * len(y) / 2, solver=solver, tol=tolerance(effort)).fit(X, y)
    return [np.append(model.coef_, model.intercept_)]


def estimator(library: str, case: RegressionCase, X, y, effort: int, **settings):
    """Along a path it is warm-started, on data that is converted once."""
    if library == "scikit-learn":
        from sklearn.linear_model import ElasticNet, Lasso

        settings["max_iter"] = MOST_EPOCHS
    elif library == "celer":
        from celer import ElasticNet, Lasso
    else:
        from skglm import ElasticNet, Lasso

    penalties = case.penalties()
    l2, l1 = penalties[0]
    settings |= {"tol": tolerance(effort), "warm_start": len(penalties) > 1}
    model = ElasticNet(l1_ratio=l1 / (l1 + l2), **settings) if l2 else Lasso(**settings)
    X = by_columns(X) if len(penalties) > 1 else X
    points = []
    for l2, l1 in penalties:
        model.alpha = (l1 + l2) / 2
        model.fit(X, y)
        points.append(np.append(model.coef_, model.intercept_))
    return points


def path(library: str, case: RegressionCase, X, y, effort: int, **settings):
    """The path functions fit no bias, so they get centred data as their estimators give it."""
    alphas, means = np.array(case.penalties())[:, 1] / 2, np.asarray(X.mean(0)).ravel()
    if scipy.sparse.issparse(X):
        X, settings = X.tocsc(), settings | {"X_offset": means, "X_scale": np.ones(len(means))}
    else:
        X = np.subtract(X, means, order="F")
    settings |= {"alphas": alphas, "tol": tolerance(effort)}
    if library == "celer":
        from celer import celer_path

        weights = celer_path(X, y - y.mean(), "lasso", max_iter=100, prune=True, **settings)[1]
    else:
        from sklearn.linear_model import lasso_path

        weights = lasso_path(X, y - y.mean(), max_iter=MOST_EPOCHS, copy_X=False, **settings)[1]
    return np.column_stack([weights.T, y.mean() - means @ weights])


def by_columns(X):
    return X.tocsc() if scipy.sparse.issparse(X) else np.asfortranarray(X)


def regression_peers_for(case: RegressionCase, X) -> dict:
    """The likeliest winner comes first."""
    sparse = scipy.sparse.issparse(X)
    if case.model == "ridge":
        solvers = ["sparse_cg", "lsqr"] if sparse else ["cholesky", "sparse_cg", "lsqr"]
        return {f"scikit-learn {solver}": partial(ridge, solver) for solver in solvers}
    run = path if case.model == "lasso path" else estimator
    peers = {
        "celer": partial(run, "celer"),
        "scikit-learn": partial(run, "scikit-learn", precompute=False),
        "skglm": partial(estimator, "skglm"),
    }
    if sparse or X.shape[0] < X.shape[1]:
        return peers
    return {"scikit-learn Gram": partial(run, "scikit-learn", precompute=True), **peers}
