"""Ridge regression on few, long rows."""

import numpy as np
import pytest
from reference import assert_certified, coefficients, make_problem, methods
from sklearn.linear_model import Ridge

import torch_isample as ti


@pytest.mark.parametrize("scale", [1, 1e3, 1e-12])
@pytest.mark.parametrize("bias", [False, True])
def test_block_steps_give_the_closed_form(bias, scale):
    X, y = make_problem("squared", n=70, d=300)
    X, weights, l2 = X * scale, np.arange(70) % 3, 1e-3 * min(scale, 1) ** 2
    model = ti.SDCA("squared", l2=l2, bias=bias, tol=1e-10).fit(X, y, weights)
    peer = Ridge(l2 * weights.sum() / 2, fit_intercept=bias, solver="svd").fit(X, y, weights)
    assert methods(model) == ["block"]
    assert_certified(model, X, y, weights)
    np.testing.assert_allclose(coefficients(model)[0] * scale, peer.coef_ * scale, atol=1e-5)


def test_rows_that_float32_cannot_tell_apart_are_factored_again():
    X, y = make_problem("squared", n=70, d=300)
    X = X[:1] + 1e-4 * X
    model = ti.SDCA("squared", l2=1e-9, bias=False).fit(X, y)
    assert methods(model) == ["block"] and model.converged
    assert_certified(model, X, y)
