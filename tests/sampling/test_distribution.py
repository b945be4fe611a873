"""What both samplers draw, given scores."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

import torch_isample as ti

METHODS = ["systematic", "iid"]


@pytest.fixture(params=[ti.ImportanceSampler, ti.AdaptiveSampler])
def make(request):
    return lambda scores, **options: request.param(scores, **{"uniform_mix": 0.0, **options})


def random_scores(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 300))
    scores = rng.lognormal(0, rng.uniform(0, 3), n) * (rng.random(n) < rng.uniform(0.2, 1.2))
    scores[rng.integers(n)] = 1.0
    return scores


@pytest.mark.parametrize("mix", [0.0, 0.3])
def test_independent_draws_fit_p(make, mix):
    scores = np.random.default_rng(0).lognormal(0, 1, 200)
    p = (1 - mix) * scores / scores.sum() + mix / 200
    drawn = np.array(list(make(scores, num_samples=400_000, method="iid", uniform_mix=mix, seed=1)))
    # Two-sided: counts that fit too well are not independent.
    assert 0.001 < stats.chisquare(np.bincount(drawn), 400_000 * p).pvalue < 0.999
    pairs = np.bincount(drawn[::2] % 5 * 5 + drawn[1::2] % 5).reshape(5, 5)
    assert stats.chi2_contingency(pairs).pvalue > 0.001


@pytest.mark.parametrize("method", METHODS)
def test_each_position_of_an_epoch_follows_p(make, method):
    scores = np.array([1.0, 7.0, 2.5, 0.5, 4.0])
    sampler = make(scores, num_samples=3, method=method, seed=2)
    epochs = np.array([list(sampler) for _ in range(4000)])
    for column in epochs.T:
        assert stats.chisquare(np.bincount(column), 4000 * scores / scores.sum()).pvalue > 0.001


@pytest.mark.parametrize("seed", range(20))
def test_systematic_counts_are_the_floor_or_the_ceiling(make, seed):
    scores, draws = random_scores(seed), 1 + 53 * seed
    counts = np.bincount(list(make(scores, num_samples=draws, seed=seed)), minlength=len(scores))
    assert counts.sum() == draws
    assert np.all(np.abs(counts - draws * scores / scores.sum()) < 1)


@pytest.mark.parametrize("seed", range(20))
def test_independent_counts_stay_within_binomial_bounds(make, seed):
    scores = random_scores(seed)
    sampler = make(scores, num_samples=50_000, method="iid", seed=seed)
    counts = np.bincount(list(sampler), minlength=len(scores))
    low, high = stats.binom.interval(1 - 1e-7, 50_000, scores / scores.sum())
    assert np.all((low <= counts) & (counts <= high))
    assert not counts[scores == 0].any()


@pytest.mark.parametrize("n", [1, 2, 17, 1000, 300_001])
def test_equal_scores_give_a_shuffle(make, n):
    drawn = np.array(list(make(np.full(n, 0.1), seed=0)))
    assert np.array_equal(np.sort(drawn), np.arange(n))
    if n >= 1000:
        quarters = np.bincount(drawn * 4 // n * 4 + np.arange(n) * 4 // n)
        assert stats.chisquare(quarters).pvalue > 0.001


@pytest.mark.parametrize("method", METHODS)
def test_examples_past_float32s_integers_are_drawn(make, method):
    n = 2**24 + 3
    scores = np.ones(n)
    scores[-2] = n - 1
    sampler = make(scores, num_samples=20_000, method=method, seed=0)
    drawn = np.array(list(sampler))
    assert np.mean(drawn == n - 2) == pytest.approx(0.5, abs=0.02)
    assert stats.kstest(drawn[drawn != n - 2] / n, "uniform").pvalue > 0.001
    assert sampler.weights[-1].item() == pytest.approx(2 * (n - 1) / n, rel=1e-12)


def test_probabilities_and_weights_follow_the_formula(make):
    sampler = make([0.0, 1.0, 3.0, 4.0], uniform_mix=0.2)
    expected = torch.tensor([0.05, 0.15, 0.35, 0.45], dtype=torch.float64)
    torch.testing.assert_close(sampler.probabilities, expected)
    torch.testing.assert_close(sampler.weights, 1 / (4 * expected))
    assert make([0.0, 1.0]).weights.tolist() == [0.0, 0.5]


def test_the_sampler_shares_no_memory_with_its_user(make):
    scores = np.array([1.0, 3.0])
    sampler = make(scores)
    scores[0] = 100
    sampler.probabilities.zero_()
    sampler.weights.zero_()
    assert sampler.probabilities.tolist() == [0.25, 0.75]


@pytest.mark.parametrize("scale", [5e-324, 1e-200, 1e200, 5e307])
def test_extreme_scales_of_fixed_scores(scale):
    assert sorted(ti.ImportanceSampler(np.array([0, 1, 0, 3]) * scale)) == [1, 3, 3, 3]


def test_a_plain_loader_gets_plain_ints(make):
    sampler = make([0.0, 1.0, 2.0])
    assert {type(index) for index in sampler} == {int}
    assert sorted(next(iter(DataLoader("abc", batch_size=3, sampler=sampler)))) == ["b", "c", "c"]


def read_only(values):
    array = np.array(values, float)
    array.flags.writeable = False
    return array


FORMS = {
    "list": list,
    "tuple": tuple,
    "list of tensors": lambda values: list(torch.tensor(values)),
    "int tensor": torch.tensor,
    "bfloat16": lambda values: torch.tensor(values, dtype=torch.bfloat16),
    "half": lambda values: np.array(values, np.float16),
    "requires grad": lambda values: torch.tensor(values, dtype=torch.float32, requires_grad=True),
    "sparse tensor": lambda values: torch.tensor(values).to_sparse(),
    "column": lambda values: np.array(values)[:, None],
    "big-endian": lambda values: np.array(values, ">f8"),
    "negative stride": lambda values: np.array(values[::-1], float)[::-1],
    "read-only": read_only,
    "series": lambda values: pd.Series(values, index=range(len(values), 0, -1)),
    "frame": lambda values: pd.DataFrame({"score": values}),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_ordinary_forms_of_scores(make, form):
    values = [3, 0, 1, 8, 2]
    assert list(make(form(values), seed=5)) == list(make(np.array(values, float), seed=5))
    adaptive = ti.AdaptiveSampler(5, uniform_mix=0.0)
    adaptive.update(range(5), form(values))
    np.testing.assert_allclose(adaptive.probabilities, np.array(values) / 14)


def test_a_boolean_mask_is_a_score(make):
    assert sorted(make(np.array([True, False, True, False]))) == [0, 0, 2, 2]


@pytest.mark.parametrize(
    ("scores", "options", "error", "words"),
    [
        ([1.0, float("nan")], {}, ValueError, "row 1 is nan"),
        ([float("inf"), 1.0], {}, ValueError, "row 0 is inf"),
        ([1.0, -1.0], {}, ValueError, "negative, but row 1"),
        ([0.0, 0.0], {}, ValueError, "all zero"),
        ([], {}, ValueError, "empty"),
        ([[1.0, 2.0], [3.0, 4.0]], {}, ValueError, "one value per example"),
        (["a"], {}, TypeError, "numbers"),
        ([1.0], {"method": "alias"}, ValueError, "'systematic', 'iid'"),
        ([1.0], {"uniform_mix": 1.5}, ValueError, "between 0 and 1"),
        ([1.0], {"num_samples": 0}, ValueError, "at least 1"),
        ([1.0], {"num_samples": 2.5}, TypeError, "integer"),
        ([1.0], {"num_samples": 2**50}, ValueError, "GiB"),
        ([1.0], {"seed": "x"}, TypeError, "seed"),
        ([1.0], {"num_replicas": 2}, ValueError, "needs a rank"),
        ([1.0], {"num_replicas": 2, "rank": 2}, ValueError, "below num_replicas"),
        ([1.0], {"process_group": "world"}, TypeError, "process_group"),
    ],
)
def test_bad_arguments_are_named(make, scores, options, error, words):
    with pytest.raises(error, match=words):
        make(scores, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ranks", [2, 3, 7])
def test_shares_interleave_to_one_global_draw(make, method, ranks):
    options = {"method": method, "seed": 3}
    scores = np.arange(1.0, 41.0)
    shares = [make(scores, num_replicas=ranks, rank=rank, **options) for rank in range(ranks)]
    length = -(-40 // ranks)
    whole = make(scores, num_samples=length * ranks, **options)
    for _ in range(2):
        assert np.array([list(share) for share in shares]).T.ravel().tolist() == list(whole)
    assert {len(share) for share in shares} == {length}
    assert torch.equal(shares[-1].weights, whole.weights)


@pytest.mark.parametrize("kind", [ti.ImportanceSampler, ti.AdaptiveSampler])
def test_from_data_scores_rows_and_passes_options_on(kind):
    rows = torch.tensor([[3.0, 4.0], [0.0, 0.0], [1.0, 0.0]])
    for data in [rows, rows.to_sparse(), TensorDataset(rows, torch.ones(3))]:
        sampler = kind.from_data(data, l2=4.0, num_samples=12, uniform_mix=0.0)
        assert isinstance(sampler, kind)
        assert np.bincount(list(sampler)).tolist() == [7, 2, 3]
    with pytest.warns(UserWarning, match="1 examples are all zero"):
        kind.from_data(rows, uniform_mix=0.0)
