"""Ranks that are threads of this process, which is quick for any number of them."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cached_property
from itertools import pairwise
from unittest import mock

import numpy as np
import torch

import torch_isample as ti
from torch_isample._runtime.cluster import Cluster

TIMEOUT = 30

# In Python 3.11 a cached property has one lock for all instances, and ranks wait for each other.
for each in gc.get_objects():
    if type(each) is cached_property and each.func.__module__.startswith("torch_isample"):
        each.lock = nullcontext()


class Board:
    def __init__(self, size):
        self.barrier, self.items = threading.Barrier(size, timeout=TIMEOUT), [None] * size
        self.exchanges = 0


class ThreadCluster(Cluster):
    def __init__(self, group=None):
        super().__init__()
        if group is not None:
            self.board, self.rank = group
            self.size = self.board.barrier.parties

    def gather(self, item):
        if self.size == 1:
            return [item]
        self.board.items[self.rank] = item
        self.board.barrier.wait()
        items = list(self.board.items)
        self.board.exchanges += self.rank == 0
        self.board.barrier.wait()
        return items

    def add_up(self, array):
        if self.size > 1:
            parts = self.gather(array * 1)
            assert len({part.shape for part in parts}) == 1, "the ranks are out of step"
            array[:] = sum(parts)


def fit_on_ranks(make_model, shards, **options):
    """Each shard is the arguments of a rank's `fit`. Returns rank 0's model, with all duals."""
    board = Board(len(shards))

    def fit(rank):
        try:
            return make_model(rank).fit(*shards[rank], group=(board, rank), **options)
        except BaseException:
            board.barrier.abort()
            raise

    with (
        mock.patch.object(ti.linear.sdca, "Cluster", ThreadCluster),
        ThreadPoolExecutor(len(shards)) as pool,
    ):
        futures = [pool.submit(fit, rank) for rank in range(len(shards))]
        errors = [future.exception() for future in futures]
    for error in sorted(
        filter(None, errors), key=lambda e: type(e) is threading.BrokenBarrierError
    ):
        raise error
    first, *others = models = [future.result() for future in futures]
    for model in others:
        assert model.gap == first.gap and all(
            map(torch.equal, model.parameters(), first.parameters())
        )
    first.dual, first.exchanges = torch.cat([model.dual for model in models], 1), board.exchanges
    return first


def dealt(size, *arrays):
    """In runs of equal length."""
    cuts = np.linspace(0, arrays[0].shape[0], size + 1).astype(int)
    return [[array[a:b] for array in arrays] for a, b in pairwise(cuts)]
