"""Real loaders: workers, prefetching and resuming."""

import io
import time
from itertools import islice

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

import torch_isample as ti

pytestmark = [
    pytest.mark.filterwarnings("ignore:This DataLoader will create"),
    pytest.mark.filterwarnings("ignore:'set_vital' is deprecated"),
]

X = torch.randn(22, 3, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(X, X.sum(dim=1, keepdim=True).sin())


class SlowFirstWorker:
    def __len__(self):
        return 48

    def __getitem__(self, index):
        time.sleep(0.01 if torch.utils.data.get_worker_info().id == 0 else 0)
        return index


class Recording:
    """Notes each index with the weight in force at the moment it is drawn."""

    def __init__(self, sampler):
        self.sampler, self.drawn = sampler, []

    def __iter__(self):
        for count, index in enumerate(self.sampler, 1):
            # With an epoch's last draw, `weights` moves on to the next epoch.
            if count < len(self.sampler):
                in_force = self.sampler.weights
            self.drawn.append((int(index), round(in_force[index].item(), 9)))
            yield index


@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        (range(48), {"num_workers": 0}),
        (range(48), {"num_workers": 2, "multiprocessing_context": "fork"}),
        (range(48), {"num_workers": 2, "persistent_workers": True, "prefetch_factor": 3}),
        (
            range(48),
            {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "spawn"},
        ),
        (SlowFirstWorker(), {"num_workers": 2, "in_order": False}),
    ],
    ids=["no workers", "fork", "persistent", "spawn", "out of order"],
)
def test_a_weight_is_the_one_in_force_when_its_index_was_drawn(dataset, options):
    rng = np.random.default_rng(0)
    sampler = ti.AdaptiveSampler(np.ones(48), refresh_every=6, smoothing=0.0, seed=0)
    recording = Recording(sampler)
    loader = DataLoader(ti.WithDraws(dataset, sampler), 4, sampler=recording, **options)
    for stop in [None, 3, None]:
        recording.drawn, seen, stale = [], [], 0
        for values, draw in islice(loader, stop):
            assert torch.equal(values, draw.indices)
            seen += [(i, round(w, 9)) for i, w in zip(*(c.tolist() for c in draw), strict=True)]
            stale += not torch.equal(draw.weights, sampler.weights[draw.indices])
            if len(seen) < 24:
                sampler.update(range(48), rng.lognormal(size=48))
        assert stale, "a lookup at this point would have been wrong"
        if options.get("in_order", True):
            assert seen == recording.drawn[: 4 * stop if stop else 48]
        elif stop is None:
            assert seen != recording.drawn
            assert sorted(seen) == sorted(recording.drawn)


@pytest.mark.parametrize("kind", [DataLoader, StatefulDataLoader])
@pytest.mark.parametrize("persistent", [False, True])
def test_workers_skip_no_epoch(kind, persistent):
    sampler, twin = (ti.ImportanceSampler(np.arange(1, 23), seed=0) for _ in range(2))
    loader = kind(range(22), 4, sampler=sampler, num_workers=1, persistent_workers=persistent)
    for _ in range(3):
        assert torch.cat(list(loader)).tolist() == list(twin)


SAMPLERS = {
    "fixed": lambda seed: ti.ImportanceSampler(X.norm(dim=1), seed=seed),
    "adaptive": lambda seed: ti.AdaptiveSampler(22, seed=seed),
    "adaptive within epochs": lambda seed: ti.AdaptiveSampler(22, refresh_every=6, seed=seed),
}


class Job:
    """Three epochs, which can be stopped after any step, or after any epoch's loop."""

    def __init__(self, sampler, seed, kind, batch_size=4, set_epoch=True, **options):
        torch.manual_seed(seed)
        self.sampler, self.set_epoch, self.epoch = SAMPLERS[sampler](seed), set_epoch, 0
        data = ti.WithDraws(DATA, self.sampler)
        self.loader = kind(data, batch_size, sampler=self.sampler, **options)
        self.model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))
        self.optimizer = ti.ProxSGD(self.model.parameters(), lr=0.0, momentum=0.5, l1=1e-3)
        self.scheduler = ti.InverseTimeLR(self.optimizer, mu=1.0, alpha=10.0)
        order = self.loader if kind is StatefulDataLoader else self.sampler
        self.parts = [self.model, self.optimizer, self.scheduler, order]

    def stops(self):
        while self.epoch < 3:
            if self.set_epoch:
                self.sampler.set_epoch(self.epoch)
            for x, y in self.optimizer.rescaling(self.loader, self.model):
                self.optimizer.zero_grad()
                mse_loss(self.model(x), y).backward()
                self.optimizer.step()
                self.scheduler.step()
                yield
            self.epoch += 1
            yield

    def save(self):
        file = io.BytesIO()
        torch.save([self.epoch, *(part.state_dict() for part in self.parts)], file)
        return file.getvalue()

    def load(self, saved):
        self.epoch, *states = torch.load(io.BytesIO(saved), weights_only=True)
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)
        return self

    def finish(self):
        for _ in self.stops():
            pass
        return nn.utils.parameters_to_vector(self.model.parameters()).tolist()


def check_resuming(stops, sampler, kind, **options):
    whole = Job(sampler, 0, kind, **options)
    checkpoints = [whole.save() for _ in whole.stops()]
    expected = Job(sampler, 0, kind, **options).finish()
    assert whole.finish() == expected, "saving must not disturb the run"
    for saved in checkpoints[stops]:
        second = Job(sampler, 1, kind, **options).load(saved)
        next(second.stops(), None)
        assert Job(sampler, 2, kind, **options).load(second.save()).finish() == expected


@pytest.mark.parametrize("batch_size", [4, 11])
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("kind", "set_epoch"),
    [(DataLoader, True), (StatefulDataLoader, True), (StatefulDataLoader, False)],
)
def test_stopping_anywhere_and_twice_running_ends_bit_for_bit(kind, set_epoch, sampler, batch_size):
    check_resuming(slice(None), sampler, kind, set_epoch=set_epoch, batch_size=batch_size)


@pytest.mark.parametrize("persistent", [False, True])
def test_a_fixed_distribution_resumes_bit_for_bit_with_workers(persistent):
    # From the middle of the first epoch, over its last batch and its end, into the second.
    options = {"num_workers": 1, "persistent_workers": persistent, "set_epoch": persistent}
    check_resuming(slice(3, 8), "fixed", StatefulDataLoader, **options)


def test_an_adaptive_run_with_workers_resumes_its_epoch_and_loses_only_recent_scores():
    whole, resumed = (Job("adaptive", seed, StatefulDataLoader, num_workers=1) for seed in [0, 1])
    running = whole.stops()
    list(islice(running, 9))
    resumed.load(whole.save())
    for job_stops in [running, resumed.stops()]:
        list(islice(job_stops, 5))
    torch.testing.assert_close(whole.model.state_dict(), resumed.model.state_dict(), rtol=0, atol=0)
    assert (whole.epoch, resumed.epoch) == (2, 2)
    assert not torch.equal(whole.sampler.probabilities, resumed.sampler.probabilities)


def test_an_epoch_listed_in_advance_by_lightnings_wrapper_keeps_its_weights():
    from lightning.fabric.utilities.distributed import DistributedSamplerWrapper

    sampler = ti.AdaptiveSampler(np.arange(1.0, 23.0), refresh_every=4, num_replicas=1, seed=0)
    wrapper = DistributedSamplerWrapper(sampler, num_replicas=2, rank=1, shuffle=False)
    in_force, drawn = sampler.weights, 0
    for _, draw in DataLoader(ti.WithDraws(DATA, sampler), 4, sampler=wrapper):
        assert torch.equal(draw.weights, in_force[draw.indices])
        sampler.update(draw.indices, torch.zeros_like(draw.weights))
        drawn += len(draw.indices)
    assert drawn == 11
    assert not torch.equal(sampler.weights, in_force)
