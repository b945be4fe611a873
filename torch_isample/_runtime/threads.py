"""Threads for a fit's problems, one for each class."""

from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple, TypeVar

T = TypeVar("T")

# Below this many stored values, a problem's time goes to Python, under the GIL. Above the second,
# a round is too long to wait for after Ctrl-C, and each problem can keep all threads busy itself.
SIDE_BY_SIDE_FROM, SIDE_BY_SIDE_UP_TO = 200_000, 100_000_000


class Workers(NamedTuple):
    threads: int
    stored: int  # values in the matrix
    cancel: Callable[[], None]  # must make the running problems end soon
    in_turn: bool = False

    def count_for(self, problems: int) -> int:
        """How many of them run at once."""
        sized = SIDE_BY_SIDE_FROM <= self.stored <= SIDE_BY_SIDE_UP_TO
        return min(self.threads, problems) if sized and not self.in_turn else 1

    def threads_for_each(self, problems: int) -> int:
        return self.threads // self.count_for(problems)

    def run(self, solve: Callable[[int, int], T], problems: int) -> list[T]:
        """Calls `solve(index, threads)` for each problem, side by side where that pays."""
        workers, threads = self.count_for(problems), self.threads_for_each(problems)
        if workers == 1:
            return [solve(index, threads) for index in range(problems)]
        with ThreadPoolExecutor(workers) as pool:
            try:
                futures = [pool.submit(solve, index, threads) for index in range(problems)]
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
                return [future.result() for future in futures]
            except BaseException:
                self.cancel()
                pool.shutdown(cancel_futures=True)
                raise
