"""Newton steps with l1, against scikit-learn's coordinate descent."""

import numpy as np
import pytest
import scipy.sparse
from reference import assert_certified, coefficients, make_problem, methods, primal
from sklearn.datasets import load_wine
from sklearn.linear_model import ElasticNet, Lasso

import torch_isample as ti


def sparse_regression(n, d, density):
    random = np.random.default_rng(0)
    X = scipy.sparse.random(n, d, density, "csr", random_state=0)
    X = X @ scipy.sparse.diags(np.exp(random.standard_normal(d)))
    return X, X[:, :15] @ random.standard_normal(15) + 1 + 0.1 * random.standard_normal(n)


def correlated_regression(n, d):
    random = np.random.default_rng(0)
    X = random.standard_normal((n, d)) + 3 * random.standard_normal((n, 1))
    return X, X[:, : d // 4] @ random.standard_normal(d // 4) + random.standard_normal(n)


def assert_same_model(model, peer):
    weights, bias = coefficients(model)
    np.testing.assert_allclose([*weights, bias], [*peer.coef_, peer.intercept_], atol=1e-5)
    np.testing.assert_array_equal(weights == 0, peer.coef_ == 0)


@pytest.mark.parametrize(
    ("shape", "dense"),
    [((20_000, 60, 0.3), True), ((20_000, 600, 0.01), False), ((1500, 3000, 0.02), False)],
    ids=["dense", "sparse", "wide"],
)
def test_l1_gives_the_weights_and_the_zeros_of_the_lasso(shape, dense):
    X, y = sparse_regression(*shape)
    model = ti.SDCA("squared", l2=0, l1=4e-3, tol=1e-10, seed=0).fit(X.toarray() if dense else X, y)
    assert methods(model) == ["newton"]
    assert_same_model(model, Lasso(2e-3, tol=1e-13).fit(X, y))


@pytest.mark.parametrize("l2", [0, 0.1])
@pytest.mark.parametrize("shape", [(600, 200), (300, 2500)], ids=["tall", "wide"])
def test_correlated_features_with_hundreds_of_non_zeros(shape, l2):
    X, y = correlated_regression(*shape)
    model = ti.SDCA("squared", l2=l2, l1=0.02, tol=1e-9, seed=0).fit(X, y)
    assert methods(model) == ["newton"] and model.weight.count_nonzero() > 128
    assert_certified(model, X, y)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_path_goes_on_under_any_change_of_penalties(sparse):
    X, y = sparse_regression(400, 300, 0.1)
    l2s, l1s = [0, 0, 0.01, 0.01, 0.1, 0, 0], [0.3, 0.03, 0.03, 0, 0, 0.01, 0.1]
    given = X if sparse else X.toarray()
    models = ti.SDCA("squared", tol=1e-12, seed=0).path(given, y, l2=l2s, l1=l1s)
    for model, l2, l1 in zip(models, l2s, l1s, strict=True):
        assert_certified(model, X, y)
        if l1:
            peer = ElasticNet((l1 + l2) / 2, l1_ratio=l1 / (l1 + l2), tol=1e-13, max_iter=10**5)
            assert_same_model(model, peer.fit(X, y))


def test_a_logistic_path_ends_where_single_fits_do():
    X, y = make_problem("logistic", n=500, d=40)
    for model in ti.SDCA("logistic", l2=0, tol=1e-9).path(X, y, l1=np.geomspace(0.2, 1e-3, 6)):
        single = ti.SDCA("logistic", l2=0, l1=model.l1, tol=1e-9).fit(X, y)
        assert primal(model, X, y) == pytest.approx(primal(single, X, y), rel=2e-9)


def test_repeated_and_constant_features():
    X, y = correlated_regression(200, 40)
    X = np.c_[X, X[:, :10], np.ones(200), np.zeros(200)]
    model = ti.SDCA("squared", l2=0, l1=0.01, tol=1e-9, seed=0).fit(X, y)
    assert model.converged and not model.weight[0, -2:].any()
    assert_certified(model, X, y)


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_l1_on_features_of_very_different_scales(loss):
    X, y = load_wine(return_X_y=True)
    model = ti.SDCA(loss, l2=0, l1=1e-3, seed=0).fit(X, y)
    assert model.converged
    assert_certified(model, X, y)
