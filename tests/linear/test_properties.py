"""Seeded properties over losses, penalties, steps and layouts."""

import itertools
import warnings

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse
import torch
from reference import (
    LIPSCHITZ,
    LOSSES,
    SMOOTH,
    assert_certified,
    coefficients,
    make_problem,
    on_device,
)

import torch_isample as ti
from torch_isample import _core

PENALTIES = {"l2": {"l2": 0.05}, "elastic": {"l2": 0.05, "l1": 0.02}, "l1": {"l2": 0, "l1": 0.02}}
STEPS = {
    "exact": LOSSES,
    "line_search": LOSSES,
    "bound": LOSSES,
    "lipschitz": LIPSCHITZ,
    "fixed": SMOOTH,
}
LOSS_AND_STEP = [(loss, step) for step, losses in STEPS.items() for loss in losses]


def stopped_early(model, *data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ti.ConvergenceWarning)
        return model.fit(*data)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_reference_conjugates_are_the_true_ones(loss):
    z = np.linspace(-12, 12, 240_001)
    for y, size in itertools.product((-1.0, 1.0), (0.05, 0.5, 0.9)):
        lowest = (reference.value(loss, z, y) + size * y * z).min()
        assert reference.dual_value(loss, np.array(size * y), y) == pytest.approx(lowest, abs=1e-6)


@pytest.mark.parametrize("loss", LOSSES)
def test_fenchel_young_holds_and_is_tight_at_the_derivative(loss):
    """On the core's own formulas, one row at a time, out to scores that underflow exp."""
    random = np.random.default_rng(0)
    matrix = _core.Matrix(np.ones((1, 1)), None, None, 1)
    for z in np.r_[random.normal(0, 3, 100), random.normal(0, 30, 30), -800, 0, 800]:
        y = random.choice([-1.0, 1.0], 1) * (1 if loss in reference.CLASSIFYING else 2.5)
        problem = _core.Problem(
            matrix, np.ones(1), y, None, 1, loss, reference.EPSILON.get(loss, 0), 1, 0, False
        )
        duals = np.zeros(1)
        value = _core.sweep(
            problem, np.array([z, 0]), np.zeros(1), duals, True, np.zeros((1, 2)), 1
        )
        assert value == pytest.approx(reference.value(loss, z, y)[0], rel=1e-13, abs=1e-300)
        assert -duals[0] == pytest.approx(
            reference.derivative(loss, z, y)[0], rel=1e-13, abs=1e-300
        )
        assert _core.dual_loss(problem, duals, (1, 1), 1) == pytest.approx(
            value + duals[0] * z, abs=1e-9
        )
        other = np.sign(y) * random.random(1)
        assert _core.dual_loss(problem, other, (1, 1), 1) <= value + other[0] * z + 1e-12


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("loss", "step"), LOSS_AND_STEP)
def test_weak_duality_and_the_certificate_hold_at_any_stop(loss, step, penalty, device):
    random = np.random.default_rng(len(loss + step + penalty))
    for seed, (sampling, sparse) in enumerate(
        itertools.product(("adaptive", "importance", "uniform"), (False, True))
    ):
        X, y = make_problem(
            loss, n=int(random.integers(20, 90)), d=int(random.integers(1, 70)), seed=seed
        )
        X = X.astype(random.choice([np.float32, np.float64]))
        weights = random.integers(0, 4, len(y)) if random.random() < 0.5 else None
        model = ti.SDCA(
            loss,
            step=step,
            sampling=sampling,
            bias=bool(random.integers(2)),
            max_epochs=int(random.integers(1, 9)),
            average=sampling != "adaptive" and random.random() < 0.3,
            seed=seed,
            **PENALTIES[penalty],
        )
        stopped_early(model, on_device(X, device, sparse), y, weights)
        assert_certified(model, X, y, weights)
        assert max(r.dual for r in model.history) <= min(r.primal for r in model.history) + 1e-12


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("penalty", ["l2", "elastic"])
@pytest.mark.parametrize(("loss", "step"), LOSS_AND_STEP)
def test_the_dual_never_falls_in_plain_sdca(loss, step, penalty, sparse, device):
    X, y = make_problem(loss)
    X[:3] *= 60
    distributions = ["smooth"] * (loss in SMOOTH) + ["lipschitz"] * (loss in LIPSCHITZ)
    for distribution in distributions:
        model = ti.SDCA(
            loss,
            step=step,
            sampling="importance",
            distribution=distribution,
            bias=False,
            max_epochs=25,
            tol=0,
            seed=0,
            **PENALTIES[penalty],
        )
        duals = np.array(
            [r.dual for r in stopped_early(model, on_device(X, device, sparse), y).history]
        )
        assert (np.diff(duals) >= -1e-13).all()
        assert duals[-1] > duals[0]


@pytest.mark.parametrize(("loss", "step"), LOSS_AND_STEP)
def test_every_option_converges(loss, step, device):
    X, y = make_problem(loss)
    model = ti.SDCA(
        loss, l2=0.2, step=step, sampling="importance", tol=1e-3, max_epochs=20_000, seed=0
    )
    assert model.fit(on_device(X, device), y).converged
    assert_certified(model, X, y)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_every_objective_converges_dense_and_sparse(loss, bias, penalty, device):
    X, y = make_problem(loss)
    for sparse, sampling in ((False, "adaptive"), (True, "adaptive"), (True, "shuffle")):
        model = ti.SDCA(
            loss,
            bias=bias,
            sampling=sampling,
            tol=1e-5,
            max_epochs=20_000,
            seed=0,
            **PENALTIES[penalty],
        )
        assert model.fit(on_device(X, device, sparse), y).converged
        assert_certified(model, X, y)


@pytest.mark.parametrize(
    ("loss", "step"),
    [
        (loss, step)
        for loss, step in LOSS_AND_STEP
        if loss in SMOOTH or loss == "epsilon_insensitive"
    ],
)
def test_one_step_is_the_papers(loss, step):
    """From a known dual, on a problem of one row."""
    epsilon, y, x, l2 = reference.EPSILON.get(loss, 0), np.ones(1), 1.5, 0.7
    gamma, lipschitz = {
        "squared_hinge": (0.5, 0),
        "squared": (0.5, 0),
        "logistic": (4, 1),
        "epsilon_insensitive": (0, 1),
    }.get(loss, (1, 1))
    problem = _core.Problem(
        _core.Matrix(np.full((1, 1), x), None, None, 1),
        np.full(1, x * x),
        y,
        None,
        1,
        loss,
        epsilon,
        l2,
        0,
        False,
    )
    for a in (0.02, 0.6, 0.95):
        duals, iterate = np.array([a]), np.array([a * x / l2, 0])
        z, q = iterate[0] * x, x * x / l2
        way = -reference.derivative(loss, z, 1.0) - a
        gap = reference.value(loss, z, 1.0) - reference.dual_value(loss, a, 1.0) + a * z
        if step in ("exact", "line_search"):
            share = scipy.optimize.minimize_scalar(
                lambda s, a=a, z=z, way=way, q=q: (
                    z * s * way
                    + q * (s * way) ** 2 / 2
                    - reference.dual_value(loss, a + s * way, 1.0)
                ),
                bounds=(0, 1),
                options={"xatol": 1e-10},
            ).x
        elif step == "fixed":
            share = gamma / (gamma + q)
        else:
            reach = way**2 if step == "bound" else 4 * lipschitz**2
            share = min((gap + gamma / 2 * reach) / (reach * (gamma + q)), 1)
        _core.ascend(
            problem,
            duals,
            iterate,
            iterate.copy(),
            np.zeros(1),
            None,
            0,
            list(STEPS).index(step),
            (l2, 1),
            1,
            0,
            1,
            0,
            1,
        )
        assert duals[0] == pytest.approx(a + share * way, abs=2e-6)


def test_option_five_survives_a_few_long_rows(device):
    X, y = make_problem(n=200)
    X[:3] *= 60
    model = ti.SDCA(l2=1, step="fixed", sampling="importance", bias=False, tol=1e-9, seed=0)
    assert model.fit(on_device(X, device), y).converged


def test_the_first_epoch_can_be_uniform():
    X, y = make_problem()
    late = stopped_early(
        ti.SDCA(sampling="importance", uniform_first_epoch=True, max_epochs=2, seed=0), X, y
    )
    uniform = stopped_early(ti.SDCA(sampling="uniform", max_epochs=2, seed=0), X, y)
    assert late.history[0].primal == uniform.history[0].primal
    assert late.history[1].primal != uniform.history[1].primal
    assert [record.method for record in late.history] == ["uniform", "importance"]


@pytest.mark.parametrize("sampling", ["importance", "uniform"])
def test_rows_are_drawn_with_the_papers_probabilities(sampling):
    """Orthogonal rows under Option V: a dual shows how often its row was drawn."""
    lengths = np.repeat([1.0, 2.0, 3.0], 1000)
    X, l2 = scipy.sparse.diags(lengths).tocsr(), 1 / 3000
    model = ti.SDCA(
        "squared", l2=l2, bias=False, sampling=sampling, step="fixed", max_epochs=1, seed=0
    )
    never_drawn = (stopped_early(model, X, np.ones(3000)).dual == 0).reshape(3, -1).sum(1).numpy()
    scores = 1 + 2 * lengths**2 if sampling == "importance" else np.ones(3000)
    expected = ((1 - scores / scores.sum()) ** 3000).reshape(3, -1).sum(1)
    assert (abs(never_drawn - expected) < 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize(("epochs", "first"), [(1, 0), (2, 1), (5, 2), (8, 4)])
def test_averaging_is_over_the_late_steps(epochs, first):
    """With one row, an epoch is a step, and Option V's duals follow a known recursion."""
    a, seen = 0.0, []
    for _ in range(epochs):
        seen.append(a)
        a += 1 / (1 + 1 / 2) * (np.clip(9 - a / 2, -1, 1) - a)
    model = ti.SDCA(
        "huber",
        l2=2,
        bias=False,
        sampling="uniform",
        step="fixed",
        average=True,
        tol=0,
        max_epochs=epochs,
    )
    stopped_early(model, [[1.0]], [9.0])
    assert model.dual.item() == pytest.approx(np.mean(seen[first:]))
    assert model.weight.item() == pytest.approx(np.mean(seen[first:]) / 2)


def test_averaged_weights_are_those_of_the_averaged_duals(device):
    X, y = make_problem()
    model = ti.SDCA("hinge", l2=0.05, bias=False, sampling="importance", average=True, seed=0).fit(
        on_device(X, device), y
    )
    np.testing.assert_allclose(
        coefficients(model)[0], X.T @ model.dual[0].cpu().numpy() / 120 / 0.05, atol=1e-12
    )


@pytest.mark.parametrize("level", [0, 1, 2], ids=["portable", "avx2", "avx512"])
def test_each_vector_code_gives_certified_results(level):
    widest = _core.vector_level()
    if level > widest:
        pytest.skip("this processor lacks those instructions")
    _core.limit_vector_level(level)
    try:
        assert ti.build_info().vector_code == ["portable", "avx2", "avx512"][level]
        for loss, d, dtype, l1 in itertools.product(
            LOSSES, (3, 101), (np.float32, np.float64), (0, 0.01)
        ):
            X, y = make_problem(loss, d=d)
            for form in (X.astype(dtype), scipy.sparse.csr_matrix(X.astype(dtype))):
                assert_certified(ti.SDCA(loss, l2=0.1, l1=l1, seed=0).fit(form, y), form, y)
                descent = ti.LinearSGD(loss, l2=0.1, l1=l1, max_epochs=2, seed=0).fit(form, y)
                assert descent.history[-1].primal == pytest.approx(
                    reference.primal(descent, form, y), rel=1e-5
                )
    finally:
        _core.limit_vector_level(widest)


def test_the_epoch_is_a_torch_operator():
    X, y = make_problem()
    with torch.profiler.profile() as profile:
        model = ti.SDCA(l2=0.1, sampling="importance", seed=0).fit(X, y)
    calls = {event.key: event.count for event in profile.key_averages()}
    assert calls["torch_isample::sdca_epochs"] == len(model.history)
