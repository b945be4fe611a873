"""Timing of several contestants against each other."""

import gc
import statistics
import time
from collections.abc import Callable


def timed(action: Callable):
    started = time.perf_counter()
    result = action()
    return time.perf_counter() - started, result


def median_seconds(
    contestants: dict[str, Callable], budget: float = 1.0, check=None
) -> dict[str, float]:
    """Runs them in turn 3 to 25 times, as `budget` seconds allow, so that drift hits all alike.

    `check(name, result)` sees every result, off the clock.
    """
    times = {name: [] for name in contestants}
    gc.collect()
    gc.freeze()
    for turn in range(25):
        if turn >= 3 and sum(map(sum, times.values())) > budget:
            break
        for name, action in contestants.items():
            seconds, result = timed(action)
            times[name].append(seconds)
            if check:
                check(name, result)
            del result
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def print_table(header: list[str], rows: list[list]) -> None:
    """In Markdown."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
