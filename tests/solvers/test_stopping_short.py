"""What a fit returns if it misses `tol`, and the cause that its warning names."""

import numpy as np
import pytest
import scipy.optimize
from grids import stopped_early
from reference import LOSSES, assert_certified, make_problem, make_raw_problem, primal, value

import torch_isample as ti


def best_constant(loss, y):
    return scipy.optimize.minimize_scalar(lambda b: value(loss, b, y).mean(), (-1, 1)).fun


@pytest.mark.parametrize("max_epochs", [1, 3, 20])
@pytest.mark.parametrize("sampling", ["adaptive", "importance", "shuffle"])
@pytest.mark.parametrize("loss", LOSSES)
def test_it_returns_the_lowest_objective_seen_and_none_above_a_constant(loss, sampling, max_epochs):
    X, y = make_raw_problem(loss, 0, largest_offset=1e3)
    model = ti.SDCA(loss, sampling=sampling, tol=1e-13, max_epochs=max_epochs, seed=0)
    found = primal(stopped_early(model, X, y), X, y)
    lowest = min(best_constant(loss, y), *(record.primal for record in model.history))
    assert found <= lowest * (1 + 1e-9)


@pytest.mark.parametrize("loss", LOSSES)
def test_so_does_linear_sgd_and_it_warns(loss):
    X, y = make_raw_problem(loss, 0, largest_offset=1e3)
    with pytest.warns(ti.ConvergenceWarning, match="LinearSGD stopped.*max_epochs=5") as caught:
        model = ti.LinearSGD(loss, tol=1e-6, max_epochs=5, seed=0).fit(X, y)
    lowest = min(best_constant(loss, y), *(record.primal for record in model.history))
    assert primal(model, X, y) <= lowest * (1 + 1e-9) and caught[0].filename == __file__


def test_linear_sgd_cannot_meet_a_tol_without_a_penalty():
    with pytest.warns(ti.ConvergenceWarning, match="without a penalty there is no certificate"):
        ti.LinearSGD(l2=0, tol=0.1, seed=0).fit(*make_problem())


@pytest.mark.parametrize(
    ("settings", "change", "cause"),
    [
        ({"max_epochs": 3}, lambda X: X, "reached max_epochs=3; raise max_epochs"),
        ({"max_epochs": 3, "bias": False}, lambda X: X + 1e4, "has no bias to take them up"),
        ({"max_epochs": 3, "sampling": "shuffle"}, lambda X: X + 1e4, "offsets or unequal scales"),
        ({"tol": 1e-11}, lambda X: X.astype(np.float32), "float32 cannot hold.*as float64"),
        ({"tol": 1e-9}, lambda X: X + 1e13, "the bias has to cancel offsets"),
        ({"l2": 1e-12}, lambda X: X * 1e12, "float64 cannot prove a smaller gap"),
    ],
    ids=["epochs", "offsets", "sampling", "float32", "bias", "float64"],
)
def test_the_warning_names_the_cause_and_points_at_the_caller(settings, change, cause):
    X, y = make_problem()
    with pytest.warns(ti.ConvergenceWarning, match=cause) as caught:
        model = ti.SDCA("hinge", **{"l2": 0.1, "seed": 0} | settings).fit(change(X), y)
    assert not model.converged and caught[0].filename == __file__


def test_what_it_falls_back_on_is_certified():
    X, y = make_problem()
    with pytest.warns(ti.ConvergenceWarning) as caught:
        [model] = ti.SDCA("hinge", tol=1e-9, max_epochs=30, seed=0).path(X, y, l2=[1e-6])
    assert_certified(model, X, y)
    assert caught[0].filename == __file__
