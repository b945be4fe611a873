"""AdaptiveSampler's scores: how they change, and when."""

import tracemalloc
from itertools import islice

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import torch_isample as ti
from torch_isample import _core


def plain(n_or_scores, **options):
    return ti.AdaptiveSampler(n_or_scores, **{"uniform_mix": 0.0, "smoothing": 0.0, **options})


@pytest.mark.parametrize("seed", range(10))
def test_probabilities_follow_a_plain_model_of_the_rules(seed, device):
    rng = np.random.default_rng(seed)
    n, mix, smoothing = int(rng.integers(1, 2000)), rng.random(), rng.random()
    sampler = ti.AdaptiveSampler(n, uniform_mix=mix, smoothing=smoothing)
    known = {}
    for _ in range(30):
        rows = rng.integers(n, size=rng.integers(1, 40))
        scores = rng.lognormal(3, 2, len(rows))
        sampler.update(torch.tensor(rows, device=device), torch.tensor(scores, device=device))
        for row, score in zip(rows, scores, strict=True):
            known[row] = smoothing * known.get(row, score) + (1 - smoothing) * score
        expected = np.full(n, np.mean(list(known.values())))
        expected[list(known)] = list(known.values())
        expected = (1 - mix) * expected / expected.sum() + mix / n
        np.testing.assert_allclose(sampler.probabilities, expected, rtol=1e-11)
    assert np.all(np.abs(np.bincount(list(sampler), minlength=n) - n * expected) < 1)
    assert sampler.weights.max() <= 1 / mix


@pytest.mark.parametrize("refresh_every", [None, 10])
def test_the_first_epoch_is_a_shuffle_whatever_updates_arrive(refresh_every):
    sampler = plain(100, refresh_every=refresh_every)
    drawn = []
    for index in sampler:
        drawn.append(index)
        sampler.update(index, float(index == drawn[0]))
    assert sorted(drawn) == list(range(100))
    assert set(sampler) == {drawn[0]}


@pytest.mark.parametrize(("refresh_every", "first_affected"), [(None, 40), (1, 3), (10, 10)])
def test_updates_take_effect_at_the_next_refresh(refresh_every, first_affected):
    sampler = plain([1.0, 0.0], num_samples=40, refresh_every=refresh_every)
    running = iter(sampler)
    drawn = list(islice(running, 3))
    sampler.update([0, 1], [0.0, 1.0])
    assert sampler.probabilities.tolist() == [1.0, 0.0]
    drawn += [*running, *sampler]
    assert drawn == [0] * first_affected + [1] * (80 - first_affected)


@pytest.mark.parametrize("method", ["systematic", "iid"])
def test_a_score_of_zero_is_never_drawn_after_a_million_updates(method):
    rng = np.random.default_rng(0)
    n = 5000
    sampler = plain(np.ones(n), method=method, num_samples=100_000, seed=0)
    # Small batches take the incremental path, and huge scores leave rounding errors behind.
    for _ in range(5000):
        sampler.update(rng.integers(n, size=200), 10 ** rng.uniform(-20, 20, 200))
    for rows in np.arange(n).reshape(-1, 50):
        sampler.update(rows, np.where(rows % 1000 == 17, 1e-30, 0.0))
    assert set(sampler) == {17, 1017, 2017, 3017, 4017}


def test_when_every_score_is_zero_it_samples_uniformly():
    sampler = plain(5)
    sampler.update(range(5), np.zeros(5))
    assert sorted(sampler) == [0, 1, 2, 3, 4]
    assert sampler.weights.tolist() == [1.0] * 5


def test_a_batch_and_its_checkpoint_copy_nothing_of_size_n(monkeypatch):
    peaks = []
    for n in [10_000, 1_000_000]:
        sampler = ti.AdaptiveSampler(np.ones(n), refresh_every=32, seed=0)
        running = iter(sampler)
        next(running)
        with monkeypatch.context() as patch:
            patch.delattr(_core, "tree_build")
            tracemalloc.start()
            for _ in range(50):
                sampler.update(list(islice(running, 32)), np.full(32, 2.0))
                sampler.state_dict()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0] < 500_000


def run(sampler, running, count):
    """Draws and updates, each score depending on the place in the run."""
    drawn = []
    for index in islice(running, count):
        drawn.append(index)
        sampler.update([index], [1.0 + (sampler.state_dict()["position"] * index) % 7])
    return drawn


@pytest.mark.parametrize("refresh_every", [None, 1, 7])
def test_every_state_of_a_run_stays_valid_and_resumes_it(refresh_every):
    def build():
        return ti.AdaptiveSampler(20, refresh_every=refresh_every, smoothing=0.4, seed=1)

    def endless(sampler):
        while True:
            yield from sampler

    sampler, states, drawn = build(), [], []
    running = endless(sampler)
    for _ in range(70):
        states.append(sampler.state_dict())
        drawn += run(sampler, running, 1)
    for stop, state in enumerate(states):
        resumed = build()
        resumed.load_state_dict(state)
        assert run(resumed, endless(resumed), 70 - stop) == drawn[stop:]
        assert torch.equal(resumed.probabilities, sampler.probabilities)


@pytest.mark.parametrize(
    ("indices", "scores", "error", "words"),
    [
        ([0, 3], [1.0, 1.0], IndexError, "index 3 is out of range for 3"),
        ([0, -1], [1.0, 1.0], IndexError, "index -1"),
        ([0, 2**40], [1.0, 1.0], IndexError, "out of range"),
        ([0.0, 1.0], [1.0, 1.0], TypeError, "integers"),
        ([True, False], [1.0, 1.0], TypeError, "integers"),
        ([0, 1], [1.0], ValueError, "2 indices but 1 scores"),
        ([0, 1], [1.0, float("nan")], ValueError, "row 1 is nan"),
        ([0, 1], [1.0, -2.0], ValueError, "negative"),
        ([0, 1], [1.0, 1e300], ValueError, "must not exceed"),
    ],
)
def test_a_refused_update_changes_nothing(indices, scores, error, words):
    sampler = plain([2.0, 1.0, 1.0])
    with pytest.raises(error, match=words):
        sampler.update(indices, scores)
    sampler.update([], [])
    assert sampler.probabilities.tolist() == [0.5, 0.25, 0.25]


def test_an_interrupted_update_is_applied_once(monkeypatch):
    sampler = plain([8.0, 1.0, 3.0], smoothing=0.5)
    apply = _core.tree_update

    def interrupted(*arguments):
        apply(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_core, "tree_update", interrupted)
        sampler.update([0], [0.0])
    assert sampler.probabilities.tolist() == [0.5, 0.125, 0.375]


@pytest.mark.parametrize(
    ("n", "options", "error", "words"),
    [
        (0, {}, ValueError, "at least 1"),
        (2.5, {}, TypeError, "integer"),
        (2**40, {}, ValueError, "GiB"),
        (3, {"smoothing": 1.0}, ValueError, "below 1"),
        (3, {"refresh_every": 0}, ValueError, "at least 1"),
    ],
)
def test_bad_arguments_are_named(n, options, error, words):
    with pytest.raises(error, match=words):
        ti.AdaptiveSampler(n, **options)


def test_a_corrupt_state_is_refused():
    sampler = plain([1.0, 3.0])
    stray = [torch.tensor([2]), torch.tensor([1.0])]
    with pytest.raises(IndexError, match="out of range"):
        sampler.load_state_dict({**plain(2).state_dict(), "local": stray})
    with pytest.raises(ValueError, match="finite"):
        sampler.load_state_dict({**plain(2).state_dict(), "scores": torch.tensor([1, np.nan])})
    assert sampler.probabilities.tolist() == [0.25, 0.75]


def test_it_warns_if_nobody_feeds_it():
    sampler = ti.AdaptiveSampler(4)
    loader = DataLoader(ti.WithDraws(range(4), sampler), sampler=sampler)
    with pytest.warns(UserWarning, match="no scores for two epochs"):
        for _ in range(3):
            list(loader)
