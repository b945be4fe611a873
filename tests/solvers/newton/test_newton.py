"""The Newton steps of adaptive sampling."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from reference import SMOOTH, assert_certified, coefficients, make_problem, methods, primal
from sklearn.linear_model import Ridge

import torch_isample as ti


def test_newton_steps_are_recorded_and_only_adaptive_takes_them():
    X, y = make_problem(n=400)
    X *= np.logspace(0, 3, 12)
    model = ti.SDCA(l2=0.01, tol=1e-9, seed=0).fit(X, y)
    assert model.history[-1].method == "newton"
    assert_certified(model, X, y)
    with pytest.warns(ti.ConvergenceWarning):
        pure = ti.SDCA(l2=0.01, sampling="importance", max_epochs=50, seed=0).fit(X, y)
    assert {record.method for record in pure.history} == {"importance"}


def test_wide_data_with_nearly_parallel_features_falls_back_on_newton_steps_without_a_factor():
    X, y = make_problem(n=1500, d=2500, density=0.004)
    X[:, :20] += 1000 * np.random.default_rng(0).standard_normal((1500, 1))
    model = ti.SDCA("logistic", l2=1e-3, tol=1e-6, seed=0).fit(scipy.sparse.csr_matrix(X), y)
    assert [model.history[k].method for k in (0, -1)] == ["active", "newton"]
    assert_certified(model, X, y)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("penalty", [{}, {"l2": 0, "l1": 0.01}, {"l2": 0.01, "l1": 0.01}], ids=str)
@pytest.mark.parametrize("loss", SMOOTH)
def test_tall_weighted_problems_and_every_record_on_the_way(loss, penalty, bias):
    X, y = make_problem(loss, n=8000)
    X, weights = scipy.sparse.csr_matrix(X) if bias else X, np.arange(8000) % 3
    settings = {"bias": bias, "tol": 1e-9, "seed": 0, **penalty}
    model = ti.SDCA(loss, **settings).fit(X, y, weights)
    assert methods(model) == ["newton"] and model.converged
    assert_certified(model, X, y, weights)
    lowest = primal(model, X, y, weights)
    for before, after in itertools.pairwise(model.history):
        assert before.dual <= lowest * (1 + 1e-12) and lowest * (1 - 2e-9) <= before.primal
        assert before.steps < after.steps and 0 < before.seconds < after.seconds
    assert len(model.history) > 1


def test_a_first_guess_that_missed_rows_is_dropped():
    """Most samples see the second feature only in rows where it is tiny."""
    random = np.random.default_rng(0)
    X = random.standard_normal((12_000, 2)) * [1, 1e-4]
    X[5, 1] = 1e3
    y = X[:, 0] + random.standard_normal(12_000)
    peer = Ridge(1e-12 * 12_000 / 2).fit(X, y)
    for seed in range(4):
        model = ti.SDCA("squared", l2=1e-12, tol=1e-13, seed=seed).fit(X, y)
        assert model.history[0].primal <= y.var() * (1 + 1e-12)
        np.testing.assert_allclose(coefficients(model)[0], peer.coef_, atol=1e-6)


def test_a_sample_of_the_rows_gives_a_close_first_guess():
    X, y = make_problem("logistic", n=20_000)
    model = ti.SDCA("logistic", seed=0).fit(X, y)
    assert model.history[0].primal < 1.02 * primal(model, X, y) < np.log(2) / 1.2


@pytest.mark.parametrize("penalty", [{"l2": 1e-7}, {"l2": 0, "l1": 1e-3}], ids=str)
def test_duals_alone_close_the_gap_once_the_point_is_good_enough(penalty):
    X, y = make_problem("logistic", n=20_000)
    models = [ti.SDCA("logistic", seed=seed, **penalty).fit(X, y) for seed in range(5)]
    for model in models:
        assert_certified(model, X, y)
    assert any(
        before.primal == after.primal and after.gap < before.gap / 10
        for before, after in (model.history[-2:] for model in models)
    )


def test_a_sample_finds_rare_features(real_set):
    """Sampled by plain row length, it takes twice the passes."""
    model = ti.SDCA("logistic", l2=1e-6, bias=False, seed=0).fit(*real_set("a9a"))
    assert methods(model) == ["newton"] and model.converged and model.history[-1].epoch < 32


def test_max_epochs_ends_the_steps():
    X, y = make_problem("logistic", n=500)
    with pytest.warns(ti.ConvergenceWarning):
        model = ti.SDCA("logistic", tol=1e-12, max_epochs=2, seed=0).fit(X, y)
    assert methods(model) == ["newton"] and len(model.history) == 2
    assert_certified(model, X, y)
