"""Threads for a fit's problems, one for each class."""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")

# Below this many stored values, a problem's time goes to Python, under the GIL. Above the second,
# a round is too long to wait for after Ctrl-C, and each problem can keep all threads busy itself.
SIDE_BY_SIDE_FROM, SIDE_BY_SIDE_UP_TO = 200_000, 100_000_000


def run_problems(
    solve: Callable[[int, int], T],
    count: int,
    *,
    threads: int,
    stored: int,
    cancel: Callable[[], None],
    in_turn: bool = False,
) -> list[T]:
    """Calls `solve(index, threads)` for each problem, side by side where that pays.

    If one fails, `cancel` must make the others end soon.
    """
    workers = _count_workers(count, threads, stored, in_turn)
    if workers == 1:
        return [solve(index, threads) for index in range(count)]
    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [pool.submit(solve, index, threads // workers) for index in range(count)]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
            return [future.result() for future in futures]
        except BaseException:
            cancel()
            pool.shutdown(cancel_futures=True)
            raise


def threads_for_each(count: int, *, threads: int, stored: int, in_turn: bool) -> int:
    """That `run_problems` gives a problem."""
    return threads // _count_workers(count, threads, stored, in_turn)


def _count_workers(count: int, threads: int, stored: int, in_turn: bool) -> int:
    sized = SIDE_BY_SIDE_FROM <= stored <= SIDE_BY_SIDE_UP_TO
    return min(threads, count) if sized and not in_turn else 1
