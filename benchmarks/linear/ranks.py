"""Sharded SDCA on gloo processes of this machine, with one thread each, to a gap of 1e-4.

One process and two ranks are timed in turn. More ranks share the cores, so only counts matter.
"""

import argparse
import functools
import os
import statistics
import sys
import tempfile
import time
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist

import torch_isample as ti
from benchmarks.linear import cases
from benchmarks.timing import print_table
from torch_isample._problem.losses import LOSSES

ROWS, FEATURES, PER_ROW = 1_000_000, 500_000, 30
TIMED_RUNS = 3


class Case(NamedTuple):
    data: str
    loss: str
    l2: float

    @property
    def name(self) -> str:
        return f"{self.data} {self.loss} l2={self.l2:g}"


class Run(NamedTuple):
    seconds: float
    passes: str
    all_reduces: int
    megabytes: float


CASES = [
    *(Case("generated", loss, 1e-6) for loss in LOSSES),
    *(Case("fashion_mnist", loss, 1e-4) for loss in ("cross_entropy", "logistic")),
    Case("fashion_mnist", "squared_hinge", 1e-3),
    Case("shirts", "logistic", 1e-4),
    *(Case(data, loss, 1e-4) for data in ("w8a", "a9a") for loss in ("hinge", "squared_hinge")),
]


@functools.lru_cache(1)
def load(data: str):
    if data == "generated":
        return generate()
    X, y = cases.load("fashion_mnist" if data == "shirts" else data)
    return X, y == 6 if data == "shirts" else y


def generate():
    """Rows of about unit length, with frequencies proportional to 1/rank, and noisy scores."""
    random = np.random.default_rng(0)
    ranks = (FEATURES ** random.random(ROWS * PER_ROW, np.float32)).astype(np.int32) - 1
    columns = random.permutation(FEATURES).astype(np.int32)[ranks]
    offsets = np.arange(0, len(columns) + 1, PER_ROW)
    values = np.full(len(columns), PER_ROW**-0.5, np.float32)
    X = scipy.sparse.csr_matrix((values, columns, offsets), (ROWS, FEATURES))
    X.sum_duplicates()
    scores = X @ random.standard_normal(FEATURES)
    return X, (scores - np.median(scores)) / scores.std() + 0.5 * random.standard_normal(ROWS)


def shard(case: Case, size: int, by_label: bool):
    X, y = load(case.data)
    if case.data == "generated" and LOSSES[case.loss].classifies:
        y = y > 0
    order = np.random.default_rng(0).permutation(len(y))
    if by_label:
        order = order[np.argsort(y[order], kind="stable")]
    rows = np.sort(np.array_split(order, size)[dist.get_rank()])
    return X[rows], y[rows]


def run(case: Case, group, data) -> Run | None:
    dist.barrier()
    if data is None:
        return None
    sent, all_reduce = [], dist.all_reduce

    def counted(tensor, **options):
        sent.append(tensor.nbytes)
        return all_reduce(tensor, **options)

    with mock.patch.object(dist, "all_reduce", counted):
        started = time.perf_counter()
        model = ti.SDCA(case.loss, l2=case.l2, threads=1, seed=0).fit(*data, group=group)
        seconds = time.perf_counter() - started
    passes = statistics.mean({record.problem: record.epoch for record in model.history}.values())
    passes = f"{passes:.0f}" + ("" if model.converged else ", not converged")
    return Run(seconds, passes, len(sent), sum(sent) / 1e6)


def own_data(case: Case, size: int, by_label: bool = False):
    return shard(case, size, by_label) if dist.get_rank() < size else None


def measure(case: Case, groups: dict) -> tuple[list, list] | None:
    """A row of each table, on the first rank."""
    data = {size: own_data(case, size) for size in (1, 2)}
    turns = [[run(case, groups[size], data[size]) for size in data] for _ in range(TIMED_RUNS)]
    del data
    layouts = [(size, False) for size in groups if size > 2]
    layouts += [(size, True) for size in sorted({2, max(groups)})]
    others = [run(case, groups[size], own_data(case, size, by_label)) for size, by_label in layouts]
    if dist.get_rank() > 0:
        return None
    one, two = (statistics.median(turn[k].seconds for turn in turns) for k in (0, 1))
    pair = turns[0][1]
    times = [
        f"{one:.2f}",
        f"{two:.2f}",
        f"{one / two:.2f}",
        pair.all_reduces,
        f"{pair.megabytes:.0f}",
    ]
    passes = [each.passes for each in [*turns[0], *others]]
    print(case.name, *times, *passes, sep=" | ", file=sys.stderr)
    return [case.name, *times], [case.name, *passes]


def work(rank: int, file: str, options) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{file}", rank=rank, world_size=options.ranks)
    sizes = [size for size in (1, 2, 4, 8) if size <= options.ranks]
    groups = {size: dist.new_group(list(range(size))) for size in sizes}
    chosen = [case for case in CASES if any(part in case.name for part in options.cases)]
    results = [measure(case, groups) for case in chosen]
    if rank == 0:
        times, passes = zip(*results, strict=True)
        header = ["one process, s", "two ranks, s", "speed-up", "all-reduces", "MB a rank"]
        print_table(["case", *header], times)
        print()
        by_label = [f"{size}, sorted by label" for size in sorted({2, sizes[-1]})]
        print_table(["passes, by ranks", *sizes, *by_label], passes)
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="+", default=[""], help="those whose names hold any of these"
    )
    parser.add_argument("--ranks", type=int, choices=(2, 4, 8), default=8, help="at most")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (f"{folder}/store", options), options.ranks)


if __name__ == "__main__":
    main()
