"""Seeds and threads for a fit's problems, one per class."""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np
import torch

from torch_isample._checks import check_integer
from torch_isample._rows import Rows
from torch_isample.linear.records import Reporter

T = TypeVar("T")

SAMPLINGS = ("adaptive", "importance", "shuffle", "uniform")

# Below this many stored values, a problem's time goes to Python, under the GIL. Above the second,
# a round is too long to wait for after Ctrl-C, and each problem can keep all threads busy itself.
SIDE_BY_SIDE_FROM, SIDE_BY_SIDE_UP_TO = 200_000, 100_000_000

# Kept, as a new tensor would be a thirtieth of a small fit. Unseeded fits that start at once may
# read the same seed, which does no harm.
_seed_array = np.zeros(1, np.int64)
with torch.inference_mode(False):
    _seed_tensor = torch.from_numpy(_seed_array)


def resolve_threads(threads: int | None) -> int:
    return (
        torch.get_num_threads()
        if threads is None
        else min(check_integer("threads", threads, 1), 1024)
    )


def resolve_seed(seed: int | None) -> int:
    if seed is not None:
        return check_integer("seed", seed)
    _seed_tensor.random_(2**62)
    return int(_seed_array[0])


def run_problems(
    solve: Callable[[int, int], T],
    count: int,
    rows: Rows,
    threads: int,
    reporter: Reporter,
    *,
    in_turn: bool = False,
) -> list[T]:
    """Calls `solve(index, threads)` for each problem, side by side where that pays."""
    sized = SIDE_BY_SIDE_FROM <= rows.stored <= SIDE_BY_SIDE_UP_TO
    workers = min(threads, count) if sized and not in_turn and rows.device.type == "cpu" else 1
    if workers == 1:
        return [solve(index, threads) for index in range(count)]
    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [pool.submit(solve, index, threads // workers) for index in range(count)]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        except BaseException:
            reporter.cancelled = True
            pool.shutdown(cancel_futures=True)
            raise
