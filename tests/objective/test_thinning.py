"""Thinning: unbiased for the very batch, on only while it pays, repeatable and resumable."""

import io
import itertools
import random

import pytest
import torch
import transformers as T
from fake_device import DEVICE, FakeDevice
from objective.jobs import JOBS, build, each
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_isample as ti
from torch_isample.objective import _thinning
from torch_isample.objective._thinning import FLOOR, SHARES, chances, usable


@pytest.mark.parametrize("seed", range(20))
def test_the_chances_are_capped_scores_above_a_floor(seed):
    generator = torch.Generator().manual_seed(seed)
    size = int(torch.randint(3, 200, (), generator=generator))
    count = int(torch.randint(1, size, (), generator=generator))
    scores = (torch.randn(size, generator=generator) * seed).exp().double()
    scores[::3] *= seed % 2
    found, floor = chances(scores := usable(scores)[0], count), FLOOR * count / size
    assert found.sum().item() == pytest.approx(count) and floor <= found.min() <= found.max() <= 1
    low, high = 0.0, 1e13
    for _ in range(200):
        expected = floor + (1 - floor) * (scores * (low + high) / 2).clamp_max(1)
        low, high = ((low + high) / 2, high) if expected.sum() < count else (low, (low + high) / 2)
    torch.testing.assert_close(found, expected)


def expected_gradient(job, batch, monkeypatch, **options):
    """Exactly: the kept rows change only where the random start crosses a sum of chances."""
    objective, seen = ti.SampledLoss(job.model, job.losses, thin="always", **options), []
    state = objective.state_dict()

    def gradient_at(start):
        monkeypatch.setattr(_thinning, "uniform", lambda *_: start)
        objective.load_state_dict(state)
        gradient = job.gradient(objective(batch()))
        assert objective.statistics()["thinning/kept_share"] == 0.5
        return gradient

    monkeypatch.setattr(_thinning, "chances", lambda *a: seen.append(chances(*a)) or seen[-1])
    gradient_at(0.5)
    ends = torch.cat([seen[0].cumsum(0) % 1, torch.tensor([0.0, 1.0])]).sort().values
    pieces = [(a.item(), b.item()) for a, b in itertools.pairwise(ends) if b - a > 1e-12]
    return sum((b - a) * gradient_at((a + b) / 2) for a, b in pieces)


@pytest.mark.parametrize("name", [name for name in JOBS if name != "bags with offsets"])
def test_the_expected_gradient_is_that_of_the_batch(name, monkeypatch):
    job = build(name)
    found = expected_gradient(job, lambda: job.collate(job.data), monkeypatch)
    torch.testing.assert_close(found, job.truth()[1], rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "scorer",
    [None, lambda b: 0 * b[0][:, 0], lambda b: b[0][:, 0].exp() ** 90, lambda b: 1 / b[1].double()],
    ids=["gradients", "zeros", "wild", "infinite"],
)
def test_with_a_draw_and_with_any_scorer(scorer, monkeypatch):
    job, weights = build("logits"), torch.tensor([0.5, 4.0, 1.0, 0.1, 2.0, 1.0]).double()
    batch, draw = job.collate(job.data), ti.Draw(torch.arange(6), weights)
    found = expected_gradient(job, lambda: (batch, draw), monkeypatch, scorer=scorer)
    torch.testing.assert_close(found, job.gradient((weights * job.losses(batch)).mean()))


def test_the_starts_are_uniform_and_differ_by_step_rank_and_seed():
    starts = [_thinning.uniform(a, b, c) for a in range(4) for b in range(1000) for c in range(2)]
    assert len(set(starts)) == 8000
    assert (torch.tensor(starts).histc(8, 0, 1) - 1000).abs().max() < 120


def test_a_batch_that_cannot_be_indexed_is_named():
    job = build("bags with offsets")
    with pytest.raises(TypeError, match=r"cannot take examples.*Pass take="):
        ti.SampledLoss(job.model, job.losses, thin=True)(job.collate(job.data))
    model, labels = nn.Linear(3, 2), torch.arange(8) % 2
    with pytest.raises(TypeError, match="their losses changed"):
        objective = ti.SampledLoss(model, lambda x: each(model(x), labels[: len(x)]), thin=True)
        objective(torch.randn(8, 3))


def test_the_users_own_way_to_take_rows(monkeypatch):
    job = build("bags with offsets")

    def take(batch, rows):
        texts = batch[0].tensor_split(batch[1][1:])
        return job.collate([(texts[row], batch[2][row].argmax()) for row in rows])

    found = expected_gradient(job, lambda: job.collate(job.data), monkeypatch, take=take)
    torch.testing.assert_close(found, job.truth()[1])


@pytest.mark.parametrize("pooling", ["masked", "over the padding too"])
def test_padding_is_trimmed_only_where_that_changes_no_loss(pooling, monkeypatch):
    model, widths = nn.Sequential(nn.Embedding(9, 3), nn.Linear(3, 2)).double(), set()
    mask = torch.arange(9) < torch.tensor([2, 9, 3, 1, 4, 2, 3, 5])[:, None]
    fields = {"input_ids": torch.randint(1, 9, (8, 9)) * mask, "attention_mask": mask.long()}
    batch = T.BatchEncoding({**fields, "labels": torch.arange(8) % 2})

    def losses(batch):
        widths.add(batch.input_ids.shape[1])
        states = model[0](batch.input_ids) * batch.attention_mask[..., None]
        return each(
            model[1](states.sum(1) if pooling == "masked" else states.mean(1)), batch.labels
        )

    job = build("logits")._replace(model=model, losses=losses)
    found = expected_gradient(job, lambda: batch, monkeypatch)
    torch.testing.assert_close(found, job.gradient(losses(batch).mean()))
    objective = ti.SampledLoss(model, losses, thin="always")
    for step in range(20):
        widths.clear() if step == 10 else None
        objective(batch)
    assert (min(widths) < 9) == (pooling == "masked")


def wide(width):
    torch.manual_seed(0)
    layers = [nn.Linear(8, width), nn.GELU(), nn.Linear(width, width), nn.GELU(), nn.Dropout(0.1)]
    return nn.Sequential(*layers, nn.Linear(width, 2))


class Training:
    """On a stream with one positive in fifty, or with labels that cannot be learned."""

    def __init__(self, model, size=512, learnable=True, **options):
        self.model, self.size, self.learnable, self.rows = model, size, learnable, []
        self.optimizer = torch.optim.AdamW(model.parameters(), 0.003)
        self.objective = ti.SampledLoss(model, self.losses, **{"thin": True, **options})

    def losses(self, batch):
        self.rows.append((len(batch[0]), torch.is_grad_enabled()))
        return each(self.model(batch[0]), batch[1])

    def run(self, steps):
        for step in steps:
            torch.manual_seed(step)
            x = torch.randn(self.size, 8)
            self.rows.clear()
            y = x[:, 0] > 2 if self.learnable else torch.rand(self.size) > 0.5
            self.optimizer.zero_grad()
            self.objective((x, y.long())).backward()
            self.optimizer.step()
        return self


def test_it_comes_on_where_passes_dominate_and_few_examples_are_hard():
    training = Training(wide(384)).run(range(40))
    assert training.rows[0] == (512, False) and training.rows[1][1]
    assert len(training.rows) == 2 and training.rows[1][0] / 512 in SHARES[:3]
    assert training.objective.statistics()["thinning/work_saved"] > 0.1


def test_it_stays_off_where_it_would_not_pay():
    frozen = wide(384)
    frozen[:-1].requires_grad_(False)
    for training in Training(wide(32)), Training(frozen), Training(wide(384), learnable=False):
        figures = training.run(range(40)).objective.statistics()
        assert figures["thinning/kept_share"] == 1 and figures["thinning/work_saved"] > -0.05


@pytest.mark.parametrize(
    ("hard", "scoring", "kept"), [(42, 0.22, 50), (50, 0.22, 100), (50, 0.1, 50)]
)
def test_the_saving_must_outweigh_the_added_variance(hard, scoring, kept):
    """Half of the rows cost 0.54 of a step. With 50 hard ones, each has a chance of only 0.9."""
    training = Training(wide(8), size=100, scorer=lambda _: (torch.arange(100) < hard).float())
    state = training.objective.state_dict()
    state["thinning"]["costs"] = [0.92, scoring]
    training.objective.load_state_dict(state)
    assert training.run(range(20)).rows[-1] == (kept, True)


def test_losses_may_score_in_lower_precision_and_train_in_full():
    model, dtypes = wide(8), []

    def losses(x):
        with torch.autocast("cpu", enabled=not model.training):
            logits = model(x)
        dtypes.append(logits.dtype)
        return each(logits.float(), (x[:, 0] > 0).long())

    objective = ti.SampledLoss(model, losses, thin="always")
    for _ in range(10):
        objective(torch.randn(32, 8)).backward()
    assert dtypes[-2:] == [torch.bfloat16, torch.float32]


def test_under_batchnorm_it_stays_off_and_says_so_unless_the_layer_is_frozen():
    model = nn.Sequential(nn.BatchNorm1d(8), wide(384))
    with pytest.warns(UserWarning, match="stays off, because BatchNorm") as caught:
        assert Training(model).run(range(24)).objective.statistics()["thinning/kept_share"] == 1
    assert len(caught) == 1
    model[0].eval()
    assert Training(model).run(range(12)).objective.statistics()["thinning/kept_share"] < 1


@pytest.mark.parametrize("stop", [1, 13, 16, 22])
def test_a_resumed_run_goes_on_exactly(stop):
    whole, first = (Training(wide(256), 256, thin="always").run(range(n)) for n in (30, stop))
    parts = ["model", "optimizer", "objective"]
    torch.save([getattr(first, part).state_dict() for part in parts], saved := io.BytesIO())
    second = Training(wide(256), 256, thin="always", seed=99)
    states = torch.load(io.BytesIO(saved.getvalue()), weights_only=True)
    for part, state in zip(parts, states, strict=True):
        getattr(second, part).load_state_dict(state)
    second.run(range(stop, 30))
    torch.testing.assert_close(second.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
    assert second.objective.state_dict() == whole.objective.state_dict()


FORMAT_1 = {
    "format_version": 1,
    "padded": [],
    "thinning": {
        "seed": 5,
        "step": 41,
        "next_look": 40,
        "share": 0.25,
        "costs": [0.9, 0.3],
        "moments": [1.0, 3.0, 2.0, 1.1, 1.0, 1.0],
        "unread": [1.0, 3.0, 2.0, 1.1, 1.0, 1.0],
    },
}


def test_a_saved_state_loads_and_a_bad_one_changes_nothing():
    training = Training(wide(8), 64)
    training.objective.load_state_dict(FORMAT_1)
    faults = [{"step": -1}, {"share": 0.3}, {"moments": [1.0]}, {"costs": [-1, 0]}, {"unread": [1]}]
    states = [{**FORMAT_1, "thinning": FORMAT_1["thinning"] | fault} for fault in faults]
    for state in [*states, {}, {"format_version": 1}, {**FORMAT_1, "format_version": 2}]:
        with pytest.raises(ValueError):
            training.objective.load_state_dict(state)
    assert training.objective.state_dict() == FORMAT_1
    assert training.run([0]).rows[-1] == (16, True)


def test_the_scoring_pass_leaves_batchnorm_and_dropouts_numbers_alone():
    model = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2))
    training = Training(model, 64, thin="always").run(range(12))
    assert model[1].num_batches_tracked == 12 and all(m.training for m in model.modules())
    after, x = torch.get_rng_state(), torch.randn(training.rows[-1][0], 8)
    torch.manual_seed(11)
    torch.randn(64, 8), model(x)
    assert torch.equal(torch.get_rng_state(), after)


@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize("thin", [False, "always"])
def test_after_the_first_batches_no_step_waits_for_the_device(thin, float64):
    x = torch.randn(480, 8)
    sampler, counts = ti.AdaptiveSampler(480, smoothing=0), []
    loader = DataLoader(
        ti.WithDraws(TensorDataset(x, (x[:, 0] > 0).long()), sampler), 8, sampler=sampler
    )
    with FakeDevice(float64=float64) as device:
        model = nn.Sequential(nn.Linear(8, 4), nn.Tanh(), nn.Linear(4, 2)).to(DEVICE)
        objective = ti.SampledLoss(
            model, lambda b: each(model(b[0]), b[1]), sampler=sampler, thin=thin
        )
        for batch, draw in loader:
            objective(([part.to(DEVICE, non_blocking=True) for part in batch], draw)).backward()
            counts.append(len(device.waits) - device.waits.count("queued download"))
        assert len(sampler.probabilities.unique()) > 100
    assert 0 < counts[8] == counts[-1]


def test_a_seed_repeats_a_run():
    def weights(seed):
        random.seed(None)
        return Training(wide(8), 64, thin="always", seed=seed).run(range(3)).model[0].weight

    assert torch.equal(weights(1), weights(1)) and not torch.equal(weights(1), weights(2))
    assert torch.equal(weights(None), weights(None))
