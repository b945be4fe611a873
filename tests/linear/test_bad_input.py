"""Bad input gets an error that names its cause, and the model stays as it was."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from reference import LOSSES, make_problem

import torch_isample as ti
from torch_isample import _core

X, Y = make_problem(n=30, d=5)


def spoilt(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def corrupt(part, place, value, layout=sp.csr_matrix):
    matrix = layout(X)
    array = getattr(matrix, part)
    setattr(matrix, part, array[:place] if value is None else spoilt(array, place, value))
    return matrix


def corrupt_tensor(*change):
    matrix = corrupt(*change)
    return torch.sparse_csr_tensor(
        matrix.indptr, matrix.indices, matrix.data, X.shape, check_invariants=False
    )


BAD = [
    ((spoilt(X, (17, 2), np.nan), Y), "row 17 holds NaN"),
    ((spoilt(X, (29, 4), -np.inf).astype("f4"), Y), "row 29 holds infinity"),
    ((sp.csr_matrix(spoilt(X, (9, 0), np.inf)), Y), "row 9 holds infinity"),
    ((sp.coo_matrix(spoilt(X, (9, 0), np.nan)), Y), "row 9 holds NaN"),
    ((spoilt(X, (3, 1), 1e200), Y), r"row 3 of X holds 1e\+200.*rescale"),
    ((np.ma.masked_less(X, 0), Y), "masked"),
    ((X * 1j, Y), "complex"),
    ((X.astype(str), Y), "must hold numbers"),
    (([[1.0, 2.0], [3.0]], [0, 1]), "not a rectangular"),
    ((X[:, 0], Y), "reshape"),
    ((X[:0], Y[:0]), "X is empty"),
    ((X[:, :0], Y), "X is empty"),
    ((X, Y[:-1]), "29 entries, but there are 30"),
    ((X, np.c_[Y, Y][:, None]), "one value per example"),
    ((X, spoilt(Y, 4, np.nan)), "row 4 is nan"),
    ((X, spoilt(Y.astype(object), 4, None)), "row 4 is None"),
    ((X, spoilt(Y.astype(object), 4, "a")), "mixes strings and numbers"),
    ((X, np.ones(30)), "only one class"),
    ((X, X[:, 0]), "looks continuous"),
    ((X, Y, spoilt(np.ones(30), 5, -1)), "negative, but row 5"),
    ((X, Y, spoilt(np.ones(30), 5, np.inf)), "row 5 is inf"),
    ((X, Y, np.zeros(30)), "no row has a weight"),
    ((X, Y, np.ones(3)), "3 entries"),
    ((corrupt("indices", 11, 5), Y), "column index outside 0 to 4"),
    ((corrupt("indices", 0, -1), Y), "at row 0: it has a column index"),
    ((corrupt("indptr", 5, 0), Y), "at row 4: its offsets fall"),
    ((corrupt("indptr", 5, 2**30), Y), "at row 4: its offsets"),
    ((corrupt("indptr", 5, -9), Y), "at row 4: its offsets"),
    ((corrupt("indptr", -1, 2**30), Y), "offsets run from 0"),
    ((corrupt("indptr", 0, 1), Y), "offsets run from 1"),
    ((corrupt("indptr", 7, None), Y), "7 offsets"),
    ((corrupt("data", 7, None), Y), "7 values"),
    ((corrupt("indices", 3, 2**30, sp.csc_matrix), Y), "not a valid CSC"),
    ((corrupt("row", 3, 2**30, sp.coo_matrix), Y), "not a valid COO"),
    ((corrupt_tensor("indices", 11, 2**30), Y), "column index outside"),
    (
        (torch.sparse_coo_tensor([[0], [9]], [1.0], (30, 5), check_invariants=False), Y),
        "corrupt sparse tensor",
    ),
    ((sp.csr_matrix(([1.0], ([0], [2**40])), (30, 2**40 + 1)), Y), "limit.*stray index"),
    ((sp.coo_matrix(([1.0], ([2**40], [0]))), Y), "limit.*stray index"),
    ((torch.empty(30, 5, device="meta"), Y), "meta"),
    ((X, torch.empty(30, device="meta")), "X is on cpu but y is on meta"),
    ((X, Y, None, "runs/here"), "must be a torch_isample.Monitor"),
]


@pytest.mark.parametrize("kind", [ti.SDCA, ti.LinearSGD])
@pytest.mark.parametrize(("arguments", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_data(kind, arguments, message):
    model = kind(l2=0.1, seed=0).fit(X, Y)
    before, history = model.weight.detach().clone(), model.history
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(*arguments)
    assert torch.equal(model.weight, before)
    assert model.history is history
    assert torch.equal(model.fit(X, Y).weight, before)


def test_a_size_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("torch_isample._core.bytes_of_memory", lambda: 2**32)
    with pytest.raises(ValueError, match="needs 22 GiB, and this machine has 4"):
        ti.SDCA().fit(sp.csr_matrix((30, 10**9)), Y)


def test_randomly_corrupted_csr_is_refused_or_read_as_scipy_reads_it():
    random, refused = np.random.default_rng(0), 0
    for _ in range(300):
        part = random.choice(["indices", "indptr"])
        matrix = corrupt(
            part, random.integers(31), random.choice([-(2**31), -1, 0, 2, 4, 5, 40, 2**31 - 1])
        )
        try:
            scores = ti.ImportanceSampler.from_data(matrix, l2=1).probabilities
        except ValueError as error:
            assert "corrupt" in str(error)
            refused += 1
        else:
            torch.testing.assert_close(
                scores, ti.ImportanceSampler.from_data(matrix.toarray(), l2=1).probabilities
            )
    assert 100 < refused < 290


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (ti.SDCA, {"loss": "hing"}, "unknown loss 'hing'; choose from 'hinge', 'squared_hinge'"),
        (ti.SDCA, {"sampling": "fast"}, "choose from 'adaptive'"),
        (ti.SDCA, {"step": 1}, "choose from 'exact'"),
        (ti.SDCA, {"l2": 0}, "l2 or l1 above 0"),
        (ti.SDCA, {"l1": -1}, "l1 must be finite and at least 0"),
        (ti.SDCA, {"l2": "1e-4"}, "l2 must be a number"),
        (ti.SDCA, {"tol": np.nan}, "tol must be finite"),
        (ti.SDCA, {"max_epochs": 0}, "at least 1"),
        (ti.SDCA, {"threads": 0}, "at least 1"),
        (ti.SDCA, {"seed": 0.5}, "seed must be an integer"),
        (ti.SDCA, {"bias": 10}, "True or False"),
        (ti.SDCA, {"epsilon": 1}, "has no epsilon"),
        (ti.SDCA, {"loss": "huber", "epsilon": 0}, "above 0"),
        (ti.SDCA, {"loss": "hinge", "step": "fixed"}, "needs a smooth loss"),
        (ti.SDCA, {"step": "lipschitz"}, "needs a Lipschitz loss"),
        (
            ti.SDCA,
            {"sampling": "importance", "distribution": "lipschitz"},
            "needs a Lipschitz loss",
        ),
        (ti.SDCA, {"distribution": "smooth"}, "need sampling='importance'"),
        (ti.SDCA, {"average": True}, "average=True needs"),
        (ti.SDCA, {"class_weight": {7: 1}}, "names 7"),
        (ti.SDCA, {"class_weight": {1: 0}}, "fewer than two classes"),
        (ti.SDCA, {"class_weight": "auto"}, "'balanced' or a dict"),
        (ti.SDCA, {"loss": "squared", "class_weight": "balanced"}, "has no classes"),
        (ti.LinearSGD, {"lr": 0}, "above 0"),
        (ti.LinearSGD, {"lr": 1e6, "schedule": "constant", "loss": "squared"}, "diverged"),
        (ti.LinearSGD, {"schedule": "pegasos", "l2": 0}, "needs l2"),
        (ti.LinearSGD, {"radius": "auto", "l2": 0}, "needs l2 or l1"),
        (ti.LinearSGD, {"average": 2}, "from 0 to 1"),
        (ti.LinearSGD, {"sampling": "importance", "bound": "lipschitz"}, "no Lipschitz constant"),
    ],
)
def test_bad_settings(kind, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind(**settings).fit(X, Y)


def test_bad_uses_of_a_model():
    model = ti.SDCA(l2=0.1, warm_start=True)
    with pytest.raises(RuntimeError, match="not fitted"):
        model.predict(X)
    model.fit(X, Y)
    for action, message in [
        (lambda: model.predict(X[:, :4]), "4 features, but the model has 5"),
        (lambda: model(torch.zeros(2, 4)), "4 features, but the model has 5"),
        (lambda: model(torch.zeros(2, 5, device="meta")), "X is on meta but the model is on cpu"),
        (lambda: model.predict(spoilt(X, (2, 2), np.nan)), "row 2 holds NaN"),
        (lambda: model.predict_proba(X), "needs loss='logistic'"),
        (lambda: model.fit(X[:, :4], Y), "4 features"),
        (lambda: model.fit(X, Y + 5), "classes of the last fit"),
        (lambda: model.fit(X, Y, group="world"), "must be a process group"),
        (lambda: model.path(X, Y), "path needs"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            action()


def test_a_fit_that_stops_short_says_how_far_it_got_and_what_to_do():
    with pytest.warns(ti.ConvergenceWarning) as caught:
        model = ti.SDCA("hinge", sampling="uniform", max_epochs=2, seed=0).fit(X, Y)
    assert not model.converged
    assert f"gap of {model.gap:.3g}, above tol=0.0001" in str(caught[0].message)
    assert "raise max_epochs" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("size", [1e100, 1e-200])
@pytest.mark.parametrize("place", [(3, 1), slice(None)], ids=["one value", "all values"])
def test_extreme_values_end_with_finite_weights_and_an_honest_gap(loss, size, place):
    data = X.copy()
    data[place] = (data[place] + 0.5) * size
    for settings in ({}, {"bias": False}, {"sampling": "importance"}, {"l2": 0, "l1": 0.01}):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = ti.SDCA(loss, max_epochs=100, seed=0, **settings).fit(data, Y)
        assert all(parameter.isfinite().all() for parameter in model.parameters())
        assert [warning.category for warning in caught] == [ti.ConvergenceWarning] * (
            not model.converged
        )


def test_cuda_tensors_and_a_cpu_build(monkeypatch):
    from torch_isample._runtime import backend_for

    monkeypatch.setattr(_core, "cuda", None)
    assert ti.build_info()[1:] == (False, ())
    with pytest.raises(RuntimeError, match=r"no CUDA kernels.*ISAMPLE_CUDA=1 pip install"):
        backend_for(torch.device("cuda"))
