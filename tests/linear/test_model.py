"""Labels, weights, predictions, warm starts and saved state."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import assert_certified, coefficients, make_problem, on_device, primal
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from torch import nn

import torch_isample as ti


def tight(loss="hinge", **settings):
    return ti.SDCA(loss, **{"l2": 0.05, "tol": 1e-11, "seed": 0, **settings})


def assert_same_solution(a, b):
    np.testing.assert_allclose(np.append(*coefficients(a)), np.append(*coefficients(b)), atol=1e-4)


def saved_and_loaded(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("pair", [(0, 1), (False, True), ("no", "yes"), (-7.5, 2.25), (b"a", b"b")])
def test_any_two_labels(pair):
    X, y = make_problem()
    labels = np.array(pair)[(y > 0) * 1]
    model, signed = tight().fit(X, labels), tight().fit(X, y)
    assert torch.equal(model.weight, signed.weight)
    restored = ti.SDCA()
    restored.load_state_dict(saved_and_loaded(model.state_dict()))
    for each in (model, restored):
        predicted = each.predict(X)
        assert predicted.dtype == labels.dtype
        np.testing.assert_array_equal(predicted == pair[1], signed.predict(X) > 0)


@pytest.mark.parametrize("loss", ["hinge", "logistic", "huber"])
@pytest.mark.parametrize("sampling", ["adaptive", "importance"])
def test_a_weight_of_k_is_k_copies_and_zero_is_none(loss, sampling, device):
    X, y = make_problem(loss)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    X[counts == 0] *= 1e6
    weighted = tight(loss, sampling=sampling, max_epochs=20_000).fit(
        on_device(X, device), y, counts
    )
    assert_same_solution(weighted, tight(loss).fit(X.repeat(counts, 0), y.repeat(counts)))
    assert_certified(weighted, X, y, counts)


@pytest.mark.parametrize("scale", [1e-320, 1e308])
def test_only_the_ratios_of_weights_matter(scale):
    X, y = make_problem()
    assert_same_solution(tight().fit(X, y, np.full(len(y), scale)), tight().fit(X, y))


def test_a_class_without_weight_is_no_class():
    X, y = load_iris(return_X_y=True)
    model = tight().fit(X, y, y < 2)
    assert model.classes.tolist() == [0, 1]
    assert_same_solution(model, tight().fit(X[y < 2], y[y < 2]))


@pytest.mark.parametrize("class_weight", ["balanced", {1.0: 3}])
def test_class_weights_are_scikit_learns(class_weight):
    X, y = make_problem()
    total = len(y) if class_weight == "balanced" else np.where(y > 0, 3, 1).sum()
    peer = LogisticRegression(C=1 / (0.05 * total), class_weight=class_weight, tol=1e-10).fit(X, y)
    model = tight("logistic", class_weight=class_weight).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-5)


def test_many_classes_are_fitted_one_against_the_rest(device):
    X, codes = load_iris(return_X_y=True)
    y = np.array(["setosa", "versicolor", "virginica"])[codes]
    model = tight("logistic").fit(on_device(X, device), y).cpu()
    peer = OneVsRestClassifier(
        LogisticRegression(C=1 / (0.05 * 150), solver="newton-cholesky", tol=1e-12)
    ).fit(X, y)
    assert (model.weight.shape, model.bias.shape, model.dual.shape) == ((3, 4), (3,), (3, 150))
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)
    np.testing.assert_array_equal(model.predict(X), peer.predict(X))
    assert {record.problem for record in model.history} == {0, 1, 2}
    assert_certified(model, X, y)


def test_scores_are_those_of_a_linear_layer(device):
    X, y = make_problem()
    model = tight().fit(on_device(X, device), y)
    layer = nn.Linear(12, 1, dtype=torch.float64, device=device)
    layer.load_state_dict(model.state_dict(), strict=False)
    expected = layer(on_device(X, device))
    torch.testing.assert_close(model(on_device(X, device)), expected)
    torch.testing.assert_close(model(on_device(X, device, sparse=True)), expected)
    torch.testing.assert_close(
        model(on_device(X, device).reshape(4, 30, 12)), expected.reshape(4, 30, 1)
    )
    assert model.predict(on_device(X, device)).device == expected.device
    torch.testing.assert_close(model.cpu()(scipy.sparse.csc_matrix(X)), expected.cpu())
    assert model.predict(X[:0]).shape == (0,)


def test_a_probe_composes_with_other_modules_and_loads_with_them():
    def network():
        return nn.Sequential(nn.Linear(12, 6), nn.Tanh(), ti.SDCA("logistic", l2=0.01))

    X, y = make_problem()
    inputs, trained, fresh = torch.from_numpy(X).float(), network(), network()
    trained[2].fit(trained[:2](inputs), y)
    trained(inputs).square().mean().backward()
    assert all(parameter.grad.any() for parameter in trained.parameters())
    fresh.load_state_dict(saved_and_loaded(trained.state_dict()))
    assert torch.equal(fresh(inputs), trained(inputs))


def test_a_refit_keeps_the_parameters_that_an_optimizer_holds():
    X, y = make_problem()
    model = tight().fit(X, y)
    weight, before = model.weight, model.weight.detach().clone()
    assert model.fit(X, -y).weight is weight
    torch.testing.assert_close(weight.detach(), -before, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [ti.SDCA, ti.LinearSGD])
@pytest.mark.parametrize("bias", [False, True])
def test_state_round_trips_whole(kind, bias):
    X, y = load_iris(return_X_y=True)
    model = kind("smoothed_hinge", l2=np.float32(0.5), epsilon=0.3, bias=bias, seed=0).fit(X, y)
    fresh = kind()
    fresh.load_state_dict(saved_and_loaded(model.state_dict()))
    for twin in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(X), model(X))
        assert (twin.history, twin.gap) == (model.history, model.gap)
        assert (twin.loss, twin.l2, twin.epsilon) == ("smoothed_hinge", 0.5, 0.3)
    fresh.load_state_dict(saved_and_loaded(kind().state_dict()))
    assert fresh.weight is None


def test_a_fit_goes_on_from_a_saved_state(device):
    X, y = make_problem()
    data = on_device(X, device)
    rough = tight(tol=1e-3, sampling="shuffle").fit(data, y)
    resumed = ti.SDCA(tol=1e-8, sampling="shuffle", warm_start=True, seed=0)
    resumed.load_state_dict(saved_and_loaded(rough.state_dict()))
    resumed.fit(data, y)
    assert resumed.history[0].gap == pytest.approx(rough.gap, rel=1e-6)
    assert resumed.gap <= 1e-8
    assert_certified(resumed, X, y)
    assert [record.steps for record in resumed.fit(data, y).history] == [0]


@pytest.mark.parametrize("rows", [slice(None, None, -1), slice(50)])
@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_a_warm_start_on_other_rows_finds_their_optimum(rows, loss):
    X, y = make_problem()
    model = tight(loss, warm_start=True).fit(X, y).fit(X[rows], y[rows])
    assert_same_solution(model, tight(loss).fit(X[rows], y[rows]))
    assert_certified(model, X[rows], y[rows])


@pytest.mark.parametrize(
    ("loss", "fixed", "name"),
    [("hinge", {}, "l2"), ("squared", {"l2": 0}, "l1"), ("logistic", {}, "l2")],
)
def test_a_path_is_cheaper_than_cold_fits_and_as_accurate(loss, fixed, name):
    X, y = make_problem(loss, n=2000, d=40)
    values = np.geomspace(0.1, 0.01, 16)
    template = ti.SDCA(loss, seed=0, **fixed)
    warm = template.path(X, y, **{name: values})
    cold = [ti.SDCA(loss, seed=0, **fixed, **{name: value}).fit(X, y) for value in values]
    assert template.weight is None
    assert sum(m.history[-1].steps for m in warm) < sum(m.history[-1].steps for m in cold)
    for a, b in zip(warm, cold, strict=True):
        assert primal(a, X, y) == pytest.approx(primal(b, X, y), rel=1e-4)
        assert_certified(a, X, y)


def test_seeds():
    X, y = make_problem()

    def weights(seed, torch_seed):
        torch.manual_seed(torch_seed)
        return ti.SDCA("hinge", l2=0.05, seed=seed).fit(X, y).weight

    assert torch.equal(weights(1, 0), weights(1, 5))
    assert torch.equal(weights(None, 3), weights(None, 3))
    assert not torch.equal(weights(None, 3), weights(None, 4))
    assert not torch.equal(weights(1, 0), weights(2, 0))


FORMAT_1 = {
    "weight": torch.tensor([[0.5, -1.0]]),
    "bias": torch.tensor([0.25]),
    "_extra_state": {
        "format_version": 1,
        "model": "SDCA",
        "objective": {"loss": "logistic", "epsilon": None, "l2": 0.1, "l1": 0.0, "fit_bias": True},
        "has_bias": True,
        "classes": ["cat", "dog"],
        "classes_dtype": "<U3",
        "history": [
            {
                "epoch": 1.0,
                "steps": 2,
                "seconds": 0.1,
                "method": "active",
                "primal": 0.5,
                "sparsity": 0.0,
                "dual": 0.4,
                "gap": 0.2,
                "active": 1.0,
                "lr": None,
                "variance": None,
                "problem": None,
            }
        ],
        "dual": torch.tensor([[0.3, -0.3]], dtype=torch.float64),
        "gap": 0.2,
        "converged": False,
    },
}


@pytest.mark.parametrize("kind", [ti.SDCA, ti.LinearSGD])
def test_format_1_opens(kind):
    model = kind()
    model.load_state_dict(
        {**FORMAT_1, "_extra_state": {**FORMAT_1["_extra_state"], "model": kind.__name__}}
    )
    assert model.predict([[1.0, 0.0], [0.0, 1.0]]).tolist() == ["dog", "cat"]
    assert model.predict_proba([[0.0, 0.25]]).tolist() == [[0.5, 0.5]]
    assert (model.gap, model.history[0].primal) == (0.2, 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: state["_extra_state"].update(format_version=3), "format 3.*upgrade"),
        (lambda state: state["_extra_state"].update(model="LinearSGD"), "state of LinearSGD"),
        (lambda state: state["_extra_state"].pop("dual"), "damaged.*dual"),
        (lambda state: state.pop("_extra_state"), "no format_version"),
        (lambda state: state.pop("weight"), "damaged.*weight"),
        (lambda state: state.pop("bias"), "damaged.*bias"),
        (lambda state: state.update(weight=torch.zeros(3, 2)), "does not fit"),
    ],
)
def test_a_bad_state_changes_nothing(change, message):
    X, y = make_problem()
    model, state = tight().fit(X, y), copy.deepcopy(FORMAT_1)
    before = model(X)
    change(state)
    with pytest.raises(ValueError, match=message):
        model.load_state_dict(state)
    assert torch.equal(model(X), before)
    assert model.loss == "hinge"


def test_a_checkpoint_resumes_and_refuses_other_data(tmp_path):
    X, y = make_problem()
    with pytest.warns(ti.ConvergenceWarning):
        first = tight(max_epochs=5).fit(X, y, checkpoint=tmp_path / "run")
    second = tight().fit(X, y, checkpoint=tmp_path / "run")
    assert second.history[0].primal == pytest.approx(first.history[-1].primal)
    assert_certified(second, X, y)
    (file,) = (tmp_path / "run").iterdir()
    state = torch.load(file, weights_only=True)
    assert (file.name, state["format_version"]) == ("problem0-rank0of1.pt", 1)
    assert state.keys() == {"format_version", "data", "point", "duals"}
    with pytest.raises(ValueError, match="saved for other data"):
        tight().fit(X, -y, checkpoint=tmp_path / "run")
    file.write_bytes(b"torn")
    with pytest.raises(ValueError, match="cannot read the checkpoint"):
        tight().fit(X, y, checkpoint=tmp_path / "run")


def test_checkpoint_format_1_opens(tmp_path):
    state = {
        "format_version": 1,
        "data": [2, 1, 288667794, 1109231471],
        "point": torch.tensor([0.5, 0.0], dtype=torch.float64),
        "duals": torch.tensor([1.0, -1.0], dtype=torch.float64),
    }
    torch.save(state, tmp_path / "problem0-rank0of1.pt")
    model = ti.SDCA(l2=2, bias=False).fit([[1.0], [-1.0]], [1, 0], checkpoint=tmp_path)
    assert [(record.method, record.gap) for record in model.history] == [("start", 0)]


@pytest.mark.parametrize("kind", [ti.SDCA, ti.LinearSGD])
def test_a_compact_state_holds_nothing_for_each_row(kind, tmp_path):
    X, y = make_problem(n=20_000)
    model, loaded = kind(seed=0).fit(X, y), kind()
    torch.save(model.compact().state_dict(), tmp_path / "model.pt")
    assert (tmp_path / "model.pt").stat().st_size < 4000
    loaded.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))
    assert torch.equal(loaded(X), model(X)) and loaded.gap == model.gap
