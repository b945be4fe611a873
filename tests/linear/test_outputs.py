"""Models with several outputs: softmax heads, several targets and several labels."""

import io
import sys

import numpy as np
import pytest
import scipy.sparse
import softmax_reference
import torch
from reference import CLASSIFYING, LOSSES, assert_certified, make_problem, methods
from sklearn.linear_model import LogisticRegression, Ridge
from softmax_reference import make_classes
from torch import nn

import torch_isample as ti
from torch_isample.linear import records
from torch_isample.sklearn import SDCAClassifier


def make_columns(loss, outputs=5, n=300, d=150):
    random = np.random.default_rng(0)
    X = make_problem(n=n, d=d)[0]
    Y = X @ random.standard_normal((d, outputs)) / d**0.5 + random.standard_normal((n, outputs))
    return X, (Y > 0.3) * 1 if loss in CLASSIFYING else Y * np.arange(1, outputs + 1)


def reloaded(model):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    fresh = ti.SDCA(warm_start=True)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize("classes", [2, 5])
def test_a_softmax_head_loads_into_a_linear_layer(classes):
    X, y = make_classes(classes)
    X, names = torch.from_numpy(X).float(), np.array(list("vwxyz"))[y]
    model = reloaded(ti.SDCA("cross_entropy", l2=0.01).fit(X, names))
    head = nn.Linear(8, classes)
    head.load_state_dict(dict(model.named_parameters()))
    torch.testing.assert_close(model.predict_proba(X), head(X).softmax(1))
    np.testing.assert_array_equal(model.predict(X), model.classes[head(X).argmax(1)])


@pytest.mark.parametrize("classes", [2, 4])
def test_the_estimator_is_logistic_regression(classes):
    X, y = make_classes(classes)
    # Two classes have two rows of weights, each half of scikit-learn's one.
    l2 = (2 if classes == 2 else 1) / (0.5 * 120)
    ours = SDCAClassifier("cross_entropy", l2=l2, tol=1e-12, class_weight="balanced").fit(X, y)
    theirs = LogisticRegression(C=0.5, tol=1e-12, class_weight="balanced").fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


def test_cross_entropy_resumes_from_states_checkpoints_and_paths(tmp_path):
    X, y = make_classes()
    first = ti.SDCA("cross_entropy", l2=0.01, seed=0).fit(X, y, checkpoint=tmp_path)
    resumed = ti.SDCA("cross_entropy", l2=0.01, seed=1).fit(X, y, checkpoint=tmp_path)
    for model in (resumed, reloaded(first).fit(X, y)):
        assert methods(model) == ["start"]
        torch.testing.assert_close(model.weight, first.weight)
    softmax_reference.assert_certified(reloaded(first).fit(X[:90], y[:90]), X[:90], y[:90])
    for model in first.path(X, y, l1=[1, 0.1, 0.01]):
        softmax_reference.assert_certified(model, X, y)


def test_a_class_without_weight_is_never_predicted():
    X, y = make_classes()
    model = ti.SDCA("cross_entropy", l2=0.01, class_weight={2: 0}).fit(X, y)
    assert model.predict_proba(X)[:, 2].max() < 1e-3
    softmax_reference.assert_certified(model, X, y, y != 2)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("penalty", [{"l2": 0.1}, {"l2": 0.01, "l1": 0.01}], ids=str)
@pytest.mark.parametrize("loss", LOSSES)
def test_each_column_of_y_is_solved_within_the_gap(loss, penalty, sparse):
    X, Y = make_columns(loss)
    weights = np.arange(300) % 3
    model = ti.SDCA(loss, seed=0, **penalty)
    model.fit(scipy.sparse.csr_matrix(X) if sparse else X, Y, weights)
    assert reloaded(model).predict(X).shape == Y.shape
    assert_certified(model, X, Y, weights)


@pytest.mark.parametrize("shape", [(400, 30), (80, 200)])
def test_several_targets_match_ridge(shape):
    X, Y = make_columns("squared", 7, *shape)
    model = ti.SDCA("squared", l2=2 / len(X), tol=1e-12).fit(X + 100, Y)
    np.testing.assert_allclose(model.predict(X + 100), Ridge().fit(X, Y).predict(X), atol=1e-4)


def test_several_labels_resume_and_have_a_probability_each(tmp_path):
    X, Y = make_columns("logistic")
    first = ti.SDCA("logistic", l2=0.1, seed=0).fit(X, Y, checkpoint=tmp_path)
    np.testing.assert_allclose(first.predict_proba(X), first(X).sigmoid().detach())
    np.testing.assert_array_equal(first.predict(X), first.predict_proba(X) > 0.5)
    resumed = ti.SDCA("logistic", l2=0.1, seed=1).fit(X, Y, checkpoint=tmp_path)
    for model in (resumed, reloaded(first).fit(X, Y)):
        assert methods(model) == ["start"]
    for model in first.path(X, Y, l2=[1, 0.1, 0.01]):
        assert_certified(model, X, Y)


@pytest.mark.parametrize("loss", CLASSIFYING)
def test_a_label_that_never_varies_is_predicted_as_it_is(loss):
    X, Y = make_columns(loss, 6)
    Y[:, 1], Y[:, 4] = 0, 1
    np.testing.assert_array_equal(
        ti.SDCA(loss, l2=0.1).fit(X, Y).predict(X)[:, [1, 4]], Y[:, [1, 4]]
    )


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"loss": "cross_entropy"}, np.eye(3), "argmax"),
        ({"loss": "logistic"}, np.arange(9).reshape(3, 3), "two values"),
        ({"loss": "logistic", "class_weight": "balanced"}, np.eye(3), "one label"),
        ({"loss": "squared"}, np.diag([1, np.nan, 1]), "row 1"),
        ({"loss": "squared"}, np.ones((3, 2, 2)), "shape"),
        ({"loss": "squared"}, np.ones((3, 0)), "shape"),
        ({"loss": "squared"}, np.ones((4, 2)), "3"),
    ],
)
def test_a_y_that_cannot_be_meant_is_refused(settings, y, message):
    with pytest.raises(ValueError, match=message):
        ti.SDCA(**settings).fit(np.eye(3), y)


@pytest.mark.parametrize("loss", ["cross_entropy", "squared_hinge"])
def test_a_size_that_cannot_fit_is_refused(loss):
    n = 2_000_000
    with pytest.raises((MemoryError, ValueError), match=f"{n} classes on {n} rows"):
        ti.SDCA(loss).fit(np.ones((n, 1)), np.arange(n))


def test_the_progress_bar_counts_the_classes(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(records, "SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(records, "SECONDS_BETWEEN_BARS", 0)
    ti.SDCA(l2=0.1).fit(*make_classes())
    assert all(f"{done} of 4 outputs done" in sys.stderr.getvalue() for done in (1, 2, 3))
