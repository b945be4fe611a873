"""States of format 1, written out. What follows from them must never change."""

import pytest
import torch

import torch_isample as ti


@pytest.mark.parametrize(
    ("method", "rest", "following"),
    [("systematic", [1, 3, 5, 2], [3, 5, 5, 0, 2, 2]), ("iid", [2, 3, 3, 3], [5, 1, 5, 3, 3, 2])],
)
def test_a_fixed_sampler(method, rest, following):
    sampler = ti.ImportanceSampler([1, 2, 3, 4, 0, 6], method=method)
    sampler.load_state_dict(
        {
            "format_version": 1,
            "sampler": "ImportanceSampler",
            "num_examples": 6,
            "num_samples": 6,
            "method": method,
            "seed": 5,
            "epoch": 3,
            "position": 2,
            "fingerprint": -0.040232378123786335,
        }
    )
    assert [list(sampler), list(sampler)] == [rest, following]


@pytest.mark.parametrize(
    ("method", "head"),
    [("systematic", [293398, 243278, 299030, 189399]), ("iid", [160314, 178774, 27223, 212984])],
)
def test_the_draws_of_a_large_epoch(method, head):
    assert list(ti.ImportanceSampler(torch.arange(300_000), method=method, seed=5))[:4] == head


def log(index, score):
    return [torch.tensor([index]), torch.tensor([score], dtype=torch.float64)]


def test_an_adaptive_sampler():
    sampler = ti.AdaptiveSampler(4, num_samples=8, uniform_mix=0, smoothing=0.5, refresh_every=4)
    sampler.load_state_dict(
        {
            "format_version": 1,
            "sampler": "AdaptiveSampler",
            "num_examples": 4,
            "num_samples": 8,
            "method": "systematic",
            "seed": 5,
            "epoch": 3,
            "position": 1,
            "scores": torch.tensor([4.0, 1.0, -1.0, 3.0], dtype=torch.float64),
            "applied": log(0, 0.0),
            "smoothing": 0.5,
            "merged": log(2, 8.0),
            "local": log(1, 5.0),
            "process": 0,
            "refreshes_within_epoch": True,
            "lead": 1,
        }
    )
    # Example 0 has been halved, and example 2, with no score, counts as the average.
    assert (8 * sampler.probabilities).tolist() == [2, 1, 2, 3]
    assert list(sampler) == [0, 3, 3, 2, 3, 2, 0]
    assert (16 * sampler.probabilities).tolist() == [2, 3, 8, 3]
