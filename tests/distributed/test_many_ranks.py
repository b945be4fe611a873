"""What sharded SDCA computes, on up to eight ranks. They are threads here, not processes."""

import numpy as np
import pytest
import scipy.sparse
import softmax_reference
import torch
from grids import PENALTIES
from reference import LOSSES, SMOOTH, assert_certified, make_problem, methods, primal
from thread_ranks import dealt, fit_on_ranks

import torch_isample as ti
from torch_isample._solvers import choice, outer_loop
from torch_isample._solvers.sdca import proximal_term
from torch_isample._solvers.sdca.skew import measure_skew


def sharded(size, X, y, *rest, checkpoint=None, **settings):
    settings = {"seed": 0, "threads": 1} | settings
    shards = dealt(size, X, y, *rest)
    return fit_on_ranks(lambda _: ti.SDCA(**settings), shards, checkpoint=checkpoint)


def passes(model):
    return model.history[-1].epoch


def make_words(loss, n=20_000, d=10_000, even=False):
    """Twenty words a row, with frequencies proportional to 1/rank unless they are `even`."""
    random = np.random.default_rng(0)
    words = random.integers(0, d, 20 * n) if even else (d ** random.random(20 * n)).astype(int) - 1
    X = scipy.sparse.csr_matrix((np.full(20 * n, 20**-0.5), words, 20 * np.arange(n + 1)), (n, d))
    X.sum_duplicates()
    scores = X @ random.standard_normal(d) + 0.5 * random.standard_normal(n)
    return X, scores if loss in LOSSES[4:] else scores > np.median(scores)


@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize("loss", LOSSES)
def test_ranks_take_at_most_twice_the_passes_of_one(loss, size):
    X, y = make_words(loss)
    one, many = (sharded(count, X, y, loss=loss, l2=5e-5) for count in (1, size))
    assert_certified(many, X, y)
    assert passes(many) <= 2 * passes(one)


@pytest.mark.parametrize("loss", ["hinge", "squared", "cross_entropy"])
def test_moves_that_overlap_along_no_single_feature_are_damped_too(loss, without_newton):
    """No word is common, but all rows share their mean, and there is no bias to take it up."""
    X, y = make_words(loss, d=60_000, even=True)
    one, many = (sharded(count, X, y + 0, loss=loss, l2=5e-6, bias=False) for count in (1, 8))
    assert passes(many) <= 4 * passes(one)


@pytest.mark.parametrize("loss", ["hinge", "logistic", "huber"])
def test_rows_sorted_by_label_converge_at_the_defaults(loss):
    X, y = make_words(loss, 6000, 3000)
    order = np.argsort(y)
    assert_certified(sharded(4, X[order], y[order], loss=loss), X[order], y[order])


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "times"), [("hinge", 4), ("squared_hinge", 8), ("huber", 10)])
def test_many_sorted_rows_take_a_few_times_the_passes_of_dealt_ones(loss, times):
    X, y = make_words(loss, 150_000, 30_000)
    order = np.argsort(y)
    at_random = sharded(2, X, y, loss=loss, l2=1e-5)
    by_label = sharded(2, X[order], y[order], loss=loss, l2=1e-5)
    assert_certified(by_label, X[order], y[order])
    assert passes(by_label) <= times * passes(at_random)


def test_sorted_shards_do_not_linger_on_a_stale_working_set(real_set):
    X, y = real_set("w8a")
    orders = np.random.default_rng(0).permutation(len(y)), np.argsort(y, kind="stable")
    at_random, by_label = (
        sharded(4, X[order], y[order], loss="hinge", bias=False, tol=1e-6) for order in orders
    )
    assert passes(by_label) <= 4 * passes(at_random)


@pytest.mark.parametrize(
    ("loss", "targets", "when_sorted"),
    [
        ("hinge", np.arange(4000) // 2000, 1),
        ("squared", np.arange(4000) + 1e9, 3**0.5 / 2),
        ("squared", np.arange(8000.0).reshape(-1, 2), 3**0.5 / 2),
        ("cross_entropy", np.arange(4000) // 1000, 3**-0.5),
    ],
)
def test_skew_is_the_distance_of_the_shards_means(loss, targets, when_sorted, monkeypatch):
    seen, random = [], np.random.default_rng(0)

    def spy(*arguments):
        seen.append(measure_skew(*arguments))
        return seen[-1]

    monkeypatch.setattr(proximal_term, "measure_skew", spy)
    X = random.standard_normal((4000, 3))
    sharded(2, X, targets, loss=loss)
    assert seen[-1] == pytest.approx(when_sorted - 4 * (2 / 4000) ** 0.5, abs=1e-6)
    sharded(2, X, random.permutation(targets), loss=loss)
    assert seen[-1] == 0


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_objective_by_dual_steps(loss, penalty, without_newton):
    X, y = make_problem(loss, n=240)
    X, weights = X * np.logspace(-1, 2, 12) + 50, np.arange(240) % 3
    model = sharded(3, X, y, weights, loss=loss, **PENALTIES[penalty])
    assert_certified(model, X, y, weights)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", SMOOTH)
def test_newton_steps_add_up_over_the_ranks(loss, penalty, sparse):
    X, y = make_problem(loss, n=6000)
    data = scipy.sparse.csr_matrix(X) if sparse else X
    settings = {"loss": loss, "seed": 0, "tol": 1e-8, **PENALTIES[penalty]}
    one = ti.SDCA(**settings).fit(data, y)
    shards = [(data[rows], y[rows]) for rows in (slice(0), slice(5000), slice(5000, None))]
    many = fit_on_ranks(lambda rank: ti.SDCA(**settings, threads=1 + rank), shards)
    assert methods(many) == methods(one) and passes(many) <= 2 * passes(one)
    assert_certified(many, X, y)
    assert primal(many, X, y) == pytest.approx(primal(one, X, y), rel=1e-8)


def test_conjugate_gradients_add_up_over_the_ranks():
    X, y = make_words("logistic", 3000, 2500)
    X = X.multiply(np.random.default_rng(0).lognormal(0, 2, (3000, 1))).tocsr()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "CHEAP_FACTOR", 1e9)
        model = sharded(3, X, y, loss="logistic", l2=1e-2)
    assert methods(model) == ["newton"]
    assert_certified(model, X, y)


def test_shards_may_be_dense_and_sparse_and_have_threads_of_their_own():
    X, y = make_problem("hinge", n=60_000, d=200)
    shards = [(X[:50_000], y[:50_000]), (scipy.sparse.csr_matrix(X[50_000:]), y[50_000:])]
    model = fit_on_ranks(lambda rank: ti.SDCA(l2=1e-2, seed=0, threads=2 + rank), shards)
    assert_certified(model, X, y)


@pytest.mark.parametrize("loss", ["cross_entropy", "logistic"])
def test_the_vectors_of_all_classes_travel_together(loss, without_newton, monkeypatch):
    X, y = softmax_reference.make_classes(8, 4000, 60)
    monkeypatch.setattr(choice, "AdaptiveRounds", None)
    monkeypatch.setattr(outer_loop, "LEAST_UNFINISHED", 1e-9)
    model = sharded(4, X, y, loss=loss, l2=1e-2)
    (softmax_reference.assert_certified if loss == "cross_entropy" else assert_certified)(
        model, X, y
    )


@pytest.mark.parametrize("sizes", [(2, 3), (3, 1), (1, 4)], ids=str)
@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_a_checkpoint_of_another_world_size_gives_its_weights(loss, sizes, tmp_path):
    X, y = make_words(loss, 4000, 3000)
    first, second = (sharded(size, X, y, loss=loss, checkpoint=tmp_path) for size in sizes)
    assert second.history[0].method == "start"
    assert second.history[0].primal == pytest.approx(primal(first, X, y), rel=1e-12)
    assert loss == "hinge" or passes(second) < passes(sharded(sizes[1], X, y, loss=loss))
    assert_certified(second, X, y)
    with pytest.raises(ValueError, match="saved for other data"):
        sharded(5, X[:, :-1], y, loss=loss, checkpoint=tmp_path)


def test_one_seed_gives_one_result():
    X, y = make_words("hinge", 4000, 3000)
    assert torch.equal(*(sharded(3, X, y, loss="hinge").weight for _ in range(2)))
