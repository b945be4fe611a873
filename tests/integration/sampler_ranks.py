"""Runs samplers in real gloo processes on loopback, for test_sampler_ranks.py.

`python sampler_ranks.py FOLDER` saves what each rank of each scenario returns. The ranks are
forked, so that the frameworks are imported only once.
"""

import multiprocessing
import os
import socket
import sys
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from accelerate import Accelerator, DataLoaderConfiguration
from frameworks.trainer_jobs import (
    Gradients,
    classifier,
    language_model,
    mean_gradient,
    trainer_for,
    weights_after,
)
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import BatchSampler, DataLoader, TensorDataset
from transformers import Trainer

import torch_isample as ti
from torch_isample.lightning import ImportanceSampling
from torch_isample.sampling import _groups, _refreshes

N, BATCH = 24, 8
X = torch.randn(N, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
DATA = TensorDataset(X, (X[:, 0] > 0).long())
SCORES = torch.arange(1.0, N + 1)
GROUPS = torch.arange(N) % 4
SAMPLERS = {
    "fixed": lambda **options: ti.ImportanceSampler(SCORES, **options),
    "adaptive": lambda **options: ti.AdaptiveSampler(N, **options),
    "within": lambda **options: ti.AdaptiveSampler(N, refresh_every=8, **options),
    "groups": lambda **options: ti.AdaptiveSampler(N, groups=GROUPS, refresh_every=8, **options),
}


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def optimizer_for(model):
    return ti.ProxSGD(model.parameters(), lr=0.2, momentum=0.5, l1=0.01)


def loader_for(sampler, **options):
    size = BATCH // int(os.environ["PROCESSES"])
    return DataLoader(ti.WithDraws(DATA, sampler), size, sampler=sampler, **options)


def explicit_loss(model, batch, sampler, seen):
    (x, y), draw = batch
    losses = cross_entropy(model(x), y, reduction="none")
    if isinstance(sampler, ti.AdaptiveSampler):
        sampler.update(draw.indices, losses)
    seen += zip(draw.indices.tolist(), draw.weights.tolist(), strict=True)
    return (draw.weights * losses).mean()


def train(sampler, form, epochs=3, **options):
    model, seen = network(), []
    wrapped = DistributedDataParallel(model) if dist.is_initialized() else model
    optimizer, loader = optimizer_for(model), loader_for(sampler, **options)
    for _ in range(epochs):
        for batch in optimizer.rescaling(loader, wrapped) if form == "rescaling" else loader:
            optimizer.zero_grad()
            if form == "rescaling":
                cross_entropy(wrapped(batch[0]), batch[1]).backward()
            else:
                explicit_loss(wrapped, batch, sampler, seen).backward()
            optimizer.step()
    return outcome(model, sampler, seen)


def outcome(model, sampler, seen):
    if isinstance(sampler, ti.AdaptiveSampler):
        sampler.merge()
    return {"model": model.state_dict(), "p": sampler.probabilities, "seen": seen}


def join_group():
    if os.environ["PROCESSES"] != "1":
        dist.init_process_group("gloo", timeout=timedelta(seconds=40))


def error_of(action):
    try:
        action()
    except (ValueError, RuntimeError) as error:
        # Lightning's teardown may raise in its turn.
        return str(error.__context__ or error)


def ddp(rank, folder):
    # These few examples differ too little for their groups to be followed otherwise.
    _groups.LEAST_GAIN = _groups.BALANCED_GAIN = 1.0001
    join_group()
    return {
        (kind, form): train(build(seed=0), form)
        for kind, build in SAMPLERS.items()
        for form in ["rescaling", "explicit"]
    }


def agreement(rank, folder):
    torch.manual_seed(rank)
    early = ti.ImportanceSampler(torch.ones(N))
    join_group()
    pair = dist.new_group([0, 1])
    found = {
        "early": list(early),
        "late": list(ti.ImportanceSampler(torch.ones(N))),
        "weights": ti.ImportanceSampler(SCORES).weights,
        "unsharded": list(ti.ImportanceSampler(torch.ones(N), num_replicas=1)),
        "scores": error_of(lambda: ti.ImportanceSampler(SCORES + (rank == 2))),
        "seeds": error_of(lambda: ti.AdaptiveSampler(N, seed=rank)),
    }
    if rank < 2:
        found["pair"] = list(ti.ImportanceSampler(torch.ones(N), process_group=pair))
    else:
        found["alone"] = list(ti.AdaptiveSampler(5, process_group=False))
    astray = ti.AdaptiveSampler(N)
    astray.set_epoch(rank)
    return {**found, "epochs": error_of(lambda: list(astray))}


def prefetching(rank, folder):
    join_group()
    found = {}
    for name, workers in {"equal": 1, "unequal": rank}.items():
        sampler = SAMPLERS["within"](seed=0, num_samples=4 * N)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found[name] = train(sampler, "explicit", num_workers=workers)
        found[name]["warned"] = any("prefetch unequally" in str(w.message) for w in caught)
    return found


def first_epoch_by_groups(rank, folder):
    """Group 0 has large scores. Each step waits for all ranks, as under DDP."""
    join_group()
    found = {}
    for name, workers in {"equal": 1, "unequal": rank, "one scores": 0}.items():
        _refreshes.PATIENCE_SECONDS = 0.2 if name == "unequal" else 20
        sampler, seen = SAMPLERS["groups"](seed=0, num_samples=8 * N), []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _, draw in loader_for(sampler, num_workers=workers):
                dist.barrier()
                if rank == 0 or name != "one scores":
                    sampler.update(draw.indices, 1 + 99 * (GROUPS[draw.indices] == 0))
                seen += draw.weights.tolist()
        warned = any("prefetch unequally" in str(w.message) for w in caught)
        found[name] = {"last": seen[-8:], "warned": warned, "next": list(map(int, sampler))}
    return found


def growing(rank, folder):
    join_group()
    rows, sampler = list(range(8)), ti.AdaptiveSampler(8, seed=0)
    loader, epochs = DataLoader(ti.WithDraws(rows, sampler), 2, sampler=sampler), []
    for _ in range(2):
        epochs.append([])
        for batch, _ in loader:
            epochs[-1] += batch.tolist()
            rows += range(len(rows), 12)
            sampler.resize(12)
    astray = ti.AdaptiveSampler(8)
    astray.resize(8 + 2 * rank)
    errors = [error_of(lambda: list(astray)), error_of(lambda: sampler.sample(1))]
    return {"epochs": epochs, "errors": errors}


def checkpoint(rank, folder):
    join_group()
    found = {}
    for kind, build in SAMPLERS.items():
        sampler = build()
        model = network()
        for x, y in optimizer_for(model).rescaling(loader_for(sampler), model):
            cross_entropy(model(x), y).backward()
        if rank == 0:
            torch.save(sampler.state_dict(), folder / f"{kind}.state")
        found[kind] = sampler.probabilities, list(map(int, sampler))
    return found


def resume(rank, folder):
    join_group()
    found = {}
    for kind, build in SAMPLERS.items():
        sampler = build()
        sampler.load_state_dict(torch.load(folder / f"{kind}.state", weights_only=True))
        found[kind] = sampler.probabilities, list(map(int, sampler))
    return found


class Module(lightning.LightningModule):
    def __init__(self, sampler):
        super().__init__()
        self.model, self.sampler, self.seen = network(), sampler, []

    def training_step(self, batch):
        return explicit_loss(self.model, batch, self.sampler, self.seen)

    def configure_optimizers(self):
        return optimizer_for(self.model)


def under_lightning(rank, folder):
    """The first sampler is built before Lightning starts the process group, the second after."""
    world, found = int(os.environ["PROCESSES"]), {}
    for kind, workers in [("adaptive", 0), ("fixed", 1)]:
        module = Module(SAMPLERS[kind](seed=0))
        lightning.Trainer(
            accelerator="cpu",
            devices=world,
            strategy="ddp" if world > 1 else "auto",
            precision="64-true",
            max_epochs=3,
            barebones=True,
        ).fit(module, loader_for(module.sampler, num_workers=workers))
        found[kind] = outcome(module.model, module.sampler, module.seen)
    return found


class PlainModule(Module):
    def training_step(self, batch):
        return cross_entropy(self.model(batch[0]), batch[1])


def under_the_callback(rank, folder):
    def fit(loader, checkpoint=None):
        module = PlainModule(loader.dataset.sampler)
        saving = lightning.pytorch.callbacks.ModelCheckpoint(
            folder / "callback", "{step}", every_n_train_steps=4, save_top_k=-1
        )
        lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            precision="64-true",
            max_epochs=3,
            logger=False,
            enable_progress_bar=False,
            callbacks=[ImportanceSampling(), saving],
        ).fit(module, loader, ckpt_path=checkpoint)
        return outcome(module.model, module.sampler, [])

    return {
        "whole": fit(loader_for(SAMPLERS["within"](seed=0))),
        "resumed": fit(loader_for(SAMPLERS["within"](seed=1)), folder / "callback/step=4.ckpt"),
        "twice": error_of(lambda: fit(whole_batches(SAMPLERS["fixed"]()))),
    }


def under_trainer(rank, folder):
    found, folder = {}, folder / "trainer"
    for job in [classifier, language_model]:
        # Built to shard by itself, which the Trainer must turn off.
        sampler = ti.ImportanceSampler([1, 9, 2, 1, 8, 3], num_samples=24, seed=0)
        gradient = mean_gradient(job(6), folder, trainer={"sampler": sampler})
        full = mean_gradient(job(6), folder, Trainer, per_device_train_batch_size=3)
        runs = []
        for checkpoint in [None, f"{folder}/checkpoint-7"]:
            options = {"sampler": ti.AdaptiveSampler(38, refresh_every=16, seed=len(runs))}
            trainer = trainer_for(
                job(38, 0.1), folder, trainer=options, save_strategy="steps", save_steps=7
            )
            runs.append(
                (weights_after(trainer, checkpoint), trainer.sampler.probabilities.tolist())
            )
        found[job.__name__] = {"gradient": gradient, "full": full, "runs": runs}
    return found


def thinning_under_trainer(rank, folder):
    """Each rank has half of the one batch, and the model stands still. Then it trains."""
    folder, half = folder / "thinning", {"per_device_train_batch_size": 12}
    full = mean_gradient(classifier(24), folder, Trainer, **half)
    own = {"thin": "always", "callbacks": [seen := Gradients()]}
    still = {"learning_rate": 0.0, "max_grad_norm": 0.0, "max_steps": 60}
    trainer_for(classifier(24), folder, trainer=own, **half, **still).train()
    runs, saving = [], {"save_strategy": "steps", "save_steps": 5, "max_steps": 9}
    for checkpoint in [None, f"{folder}/checkpoint-5"]:
        job, own = classifier(72, 0.1), {"thin": "always"}
        runs.append(
            weights_after(trainer_for(job, folder, trainer=own, **half, **saving), checkpoint)
        )
    return {"errors": torch.stack(seen.steps) - full, "full": full, "runs": runs}


def whole_batches(sampler):
    return DataLoader(ti.WithDraws(DATA, sampler), None, sampler=BatchSampler(sampler, 4, False))


def resuming_under_accelerate(rank, folder):
    """For each form of loader: an unbroken run's last two epochs, and each way back to them."""
    accelerator, found = Accelerator(cpu=True), {}

    def read(loader):
        return [draw.indices.tolist() for _, draw in loader]

    for form in [loader_for, whole_batches]:

        def prepared(state=None, form=form):
            sampler = SAMPLERS["fixed"](seed=0, num_replicas=1)
            if state:
                sampler.load_state_dict(state)
            return accelerator.prepare(form(sampler)), sampler

        loader, sampler = prepared()
        read(loader), read(loader)
        between = sampler.state_dict()
        # The loader reads ahead, so that this is saved at the epoch's end in the second batch.
        third = [(draw.indices.tolist(), sampler.state_dict()) for _, draw in loader]
        ways = {"whole": [[batch for batch, _ in third], read(loader)]}
        loader, _ = prepared(between)
        ways["state"] = [read(loader), read(loader)]
        for number, name in enumerate(["loader.set_epoch", "sampler.set_epoch"]):
            (parts := prepared())[number].set_epoch(2)
            ways[name] = [read(parts[0]), read(parts[0])]
        loader, sampler = prepared()
        next(iter(loader))
        loader.set_epoch(2)
        ways["after a break"] = [read(loader), read(loader)]
        for done in [1, 2]:
            loader, _ = prepared(third[done - 1][1])
            rest = read(accelerator.skip_first_batches(loader, done))
            ways[f"skipping {done}"] = [ways["whole"][0][:done] + rest, read(loader)]
        twice = accelerator.prepare(form(SAMPLERS["adaptive"]()))
        found[form.__name__] = ways, error_of(lambda twice=twice: read(twice))
    dispatching = Accelerator(
        dataloader_config=DataLoaderConfiguration(dispatch_batches=True), cpu=True
    )
    loader = dispatching.prepare(loader_for(SAMPLERS["adaptive"](num_replicas=1)))
    return {**found, "dispatched": error_of(lambda: read(loader)) if rank == 0 else None}


def under_accelerate(rank, folder):
    accelerator, found = Accelerator(cpu=True), {}
    for kind in ["fixed", "adaptive"]:
        for form in ["rescaling", "explicit"]:
            sampler, model, seen = SAMPLERS[kind](seed=0, num_replicas=1), network(), []
            ours = optimizer_for(model)
            wrapped, optimizer, loader = accelerator.prepare(model, ours, loader_for(sampler))
            for _ in range(3):
                for batch in ours.rescaling(loader, wrapped) if form == "rescaling" else loader:
                    optimizer.zero_grad()
                    if form == "rescaling":
                        accelerator.backward(cross_entropy(wrapped(batch[0]), batch[1]))
                    else:
                        accelerator.backward(explicit_loss(wrapped, batch, sampler, seen))
                    optimizer.step()
            found[kind, form] = outcome(model, sampler, seen)
    twice = accelerator.prepare(loader_for(SAMPLERS["fixed"]()))
    return {**found, "twice": error_of(lambda: ours.rescaling(twice, wrapped))}


SCENARIOS = [
    (ddp, 1),
    (ddp, 2),
    (agreement, 3),
    (prefetching, 2),
    (first_epoch_by_groups, 2),
    (growing, 2),
    (checkpoint, 2),
    (resume, 1),
    (resume, 4),
    (under_lightning, 1),
    (under_lightning, 2),
    (under_accelerate, 1),
    (under_accelerate, 2),
    (resuming_under_accelerate, 2),
    (under_the_callback, 2),
    (under_trainer, 2),
    (thinning_under_trainer, 2),
]


def run_rank(scenario, world, rank, port, folder):
    os.environ.update(PROCESSES=str(world), OMP_NUM_THREADS="1")
    if world > 1:
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), LOCAL_WORLD_SIZE=str(world))
        os.environ.update(WORLD_SIZE=str(world), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
        os.environ.update(GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo")
    try:
        result = scenario(rank, folder)
        if dist.is_initialized():
            dist.barrier()
    except Exception:
        result = traceback.format_exc()
    torch.save(result, folder / f"{scenario.__name__}-{world}-{rank}.pt")


def main(folder):
    torch.set_num_threads(1)
    fork = multiprocessing.get_context("fork")
    for scenario, world in SCENARIOS:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        ranks = [
            fork.Process(target=run_rank, args=(scenario, world, rank, port, folder))
            for rank in range(world)
        ]
        for process in ranks:
            process.start()
        for process in ranks:
            process.join(60)
            process.kill()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
