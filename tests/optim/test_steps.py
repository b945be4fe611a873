"""Each composite step against a numerical minimiser of its definition."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

import torch_isample as ti

SHAPE, LR = (3, 2), 0.7
# The solver stalls just short of the 1e-12 asked of it; the comparisons need far less.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:pnorm with")


def step(start, gradient, device="cpu", dtype=torch.float64, lr=LR, **options):
    weight = nn.Parameter(torch.tensor(start, dtype=dtype, device=device))
    weight.grad = torch.tensor(gradient, dtype=dtype, device=device)
    ti.ProxSGD([weight], lr=lr, **options).step()
    return weight.detach().cpu().double().numpy()


def check_minimiser(found, objective, w, options, constraints=()):
    """Adds the penalties and the constraints, and compares with an interior-point solver."""
    objective += options.get("l1", 0) * cp.sum(cp.abs(w))
    objective += options.get("l2", 0) / 2 * cp.sum_squares(w)
    groups = cp.norm(w, 2, axis=1 - options.get("group_dim", 0))
    objective += options.get("group_lasso", 0) * cp.sum(groups)
    limits = [w >= options.get("lower", -10), w <= options.get("upper", 10)]
    limits += [cp.norm(w, "fro") <= options.get("radius", 30), *constraints]
    tolerances = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    least = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL, **tolerances)
    # The solver's point is good to the square root of its value's error, so check both.
    np.testing.assert_allclose(found, w.value, atol=2e-4)
    assert np.array_equal(found == 0, np.abs(w.value) < 1e-5)
    w.value = found
    assert objective.value <= least + 1e-8
    assert all(np.max(limit.violation()) < 1e-14 for limit in limits)


PARTS = [{"l1": 0.4}, {"l2": 0.8}, {"group_lasso": 0.6}, {"radius": 0.9}, {"lower": 0.0}]
EUCLIDEAN = [
    {key: value for part in parts for key, value in part.items()}
    for count in range(len(PARTS) + 1)
    for parts in itertools.combinations(PARTS, count)
] + [
    {"lower": -0.3, "upper": 0.5},
    {"lower": -0.3, "upper": 0.5, "l1": 0.4, "l2": 0.8},
    {"lower": 0.2, "upper": 0.6, "l1": 0.4, "l2": 0.8},
    {"upper": 0.0, "group_lasso": 0.6, "group_dim": 1, "l1": 0.1},
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("options", EUCLIDEAN, ids=lambda options: "+".join(options))
def test_euclidean(options, seed, device):
    start, gradient = np.random.default_rng(seed).normal(size=(2, *SHAPE))
    w = cp.Variable(SHAPE)
    found = step(start, gradient, device, foreach=False, **options)
    check_minimiser(found, cp.vdot(gradient, w) + cp.sum_squares(w - start) / (2 * LR), w, options)
    assert np.array_equal(step(start, gradient, device, foreach=True, **options), found)


@pytest.mark.parametrize("p", [1.3, 1.6, 2.0])
@pytest.mark.parametrize("options", [{}, {"l1": 3.0}, {"lower": 0.0}, {"l1": 0.5, "upper": 0.0}])
def test_pnorm(p, options, device):
    start, gradient = np.random.default_rng(3).normal(size=(2, *SHAPE))
    slope = torch.func.grad(lambda w: w.norm(p) ** 2 / 2)(torch.tensor(start)).numpy()
    w = cp.Variable(SHAPE)
    divergence = cp.pnorm(cp.vec(w, order="C"), p) ** 2 / 2 - cp.vdot(slope, w)
    found = step(start, gradient, device, mirror="pnorm", p=p, **options)
    check_minimiser(found, cp.vdot(gradient, w) + divergence / LR, w, options)
    assert (found == 0).any() == bool(options)


@pytest.mark.parametrize("seed", range(3))
def test_entropic(seed, device):
    rng = np.random.default_rng(seed)
    start, gradient = rng.dirichlet(np.full(4, 3.0), size=2), rng.normal(size=(2, 4))
    w = cp.Variable((2, 4))
    divergence = cp.sum(cp.rel_entr(w, start))
    found = step(start, gradient, device, mirror="entropic")
    check_minimiser(found, cp.vdot(gradient, w) + divergence / LR, w, {}, [cp.sum(w, axis=1) == 1])


def test_entropic_entries_recover_from_underflow():
    options = {"mirror": "entropic", "dtype": torch.float32, "lr": 1.0}
    low = step([0.5, 0.5, 0.0], [1e4, 0.0, 0.0], **options)
    assert low[1:].tolist() == [1.0, 0.0]
    assert step(low, [-200.0, 0.0, 0.0], **options)[0] == 1.0


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1.0, 1e30])
def test_pnorm_with_no_gradient_stays_put_at_any_scale(scale):
    start = scale * np.array([1.0, -0.01, 0.0, 3.0])
    found = step(start, np.zeros(4), dtype=torch.float32, mirror="pnorm", p=1.02)
    np.testing.assert_allclose(found, start, rtol=1e-6)


def test_the_ball_holds_the_whole_group():
    first, second = nn.Parameter(torch.tensor([6.0])), nn.Parameter(torch.tensor([[8.0]]))
    first.grad = torch.zeros(1)
    ti.ProxSGD([first, second], lr=0.1, radius=5.0).step()
    assert (first.item(), second.item()) == (3.0, 4.0)


def test_group_lasso_on_a_vector_is_the_lasso():
    start, gradient = np.random.default_rng(0).normal(size=(2, 9))
    np.testing.assert_allclose(step(start, gradient, group_lasso=1), step(start, gradient, l1=1))


OPTIONS = [
    {"l1": 0.3, "l2": 0.2, "group_lasso": 0.1, "radius": 0.5},
    {"l1": 0.3, "foreach": True},
    {"l1": 0.3, "mirror": "pnorm", "p": 1.5},
    {"mirror": "entropic"},
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("options", OPTIONS)
def test_lower_precision_agrees(options, dtype, device):
    start, gradient = np.random.default_rng(0).random((2, 4, 5))
    found = step(start, gradient, device, dtype, **options)
    np.testing.assert_allclose(
        found, step(start, gradient, **options), atol=4 * torch.finfo(dtype).eps
    )


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("options", [*OPTIONS, {"l1": 0.3}, {"lower": 0.0, "upper": 1.0}])
def test_a_nan_gradient_is_not_hidden(options, size):
    assert np.isnan(step(np.ones(size), np.full(size, np.nan), **options)).all()
