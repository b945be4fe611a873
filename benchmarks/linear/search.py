"""Finds each peer's loosest setting that reaches a target."""

import multiprocessing
import signal
import time
from functools import partial

import numpy as np

from benchmarks.linear.cases import Case
from benchmarks.linear.multiclass import MulticlassCase
from benchmarks.linear.multiclass_peers import multiclass_peers_for
from benchmarks.linear.peers import MOST_EFFORT, peers_for
from benchmarks.linear.regression import RegressionCase
from benchmarks.linear.regression_peers import regression_peers_for

# A peer that takes this many times as long as the best one is not pursued.
HOPELESS = 2
# Times this short are noisy: they are repeated, and rule out no peer.
SHORT = 0.15
# The first peer of a case may take this many seconds.
LONGEST = 900
# A peer that still misses the target after this many is not pursued. Its time is a lower bound.
PATIENCE = 60
PEERS = {
    Case: peers_for,
    RegressionCase: regression_peers_for,
    MulticlassCase: multiclass_peers_for,
}


def peers_of(case) -> dict:
    return PEERS[type(case)](case, case.load()[0])


def trial(peer, case, best, effort: int, limit: float) -> tuple[float, float] | None:
    """CPU seconds and error, or None past the limit. In a child, which can be stopped."""
    reader, writer = multiprocessing.Pipe()

    def run():
        signal.setitimer(signal.ITIMER_PROF, limit + SHORT)
        started = time.thread_time()
        weights = peer(case, *case.load(), effort)
        signal.setitimer(signal.ITIMER_PROF, 0)
        return time.thread_time() - started, weights

    def work():
        seconds, weights = run()
        if seconds < SHORT:
            seconds = min(run()[0] for _ in range(3))
        writer.send((seconds, case.error_of(best, weights)))

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
    if child.exitcode not in (0, -signal.SIGPROF):
        raise RuntimeError(f"a peer failed on {case.name}")
    return reader.recv() if reader.poll() else None


def loosest(attempt, target: float, low: int, best: float) -> tuple[int, float | None]:
    """The least effort above `low` that does not miss the target, and its time if it finished.

    It gives up on a peer that misses the target in more than the `best` time of another.
    """
    high, seconds = MOST_EFFORT + 1, None
    while high - low > 1:
        effort = min(low + 4, (low + high) // 2)
        outcome = attempt(effort)
        if outcome and not outcome[1] <= target:
            low = effort
            if outcome[0] > best + SHORT:
                return effort, None
            if outcome[0] > PATIENCE:
                return effort, outcome[0]
        else:
            high, seconds = effort, outcome and outcome[0]
    return high, seconds


def search_settings(case, best) -> dict:
    """For each target, the efforts of the peers that come near the fastest."""
    found = {str(target): {} for target in case.targets}
    for name, peer in peers_of(case).items():
        warm_up(peer, case)
        effort = 0
        for target in case.targets:
            rivals = found[str(target)]
            fastest = min((seconds for _, seconds in rivals.values()), default=LONGEST / HOPELESS)
            attempt = partial(trial, peer, case, best, limit=HOPELESS * fastest)
            effort, seconds = loosest(attempt, target, effort - 1, fastest)
            if seconds is not None:
                rivals[name] = effort, seconds
            print(f"{case.name}, {target:g}: {name}: effort {effort}, {seconds} s", flush=True)
    return {target: contenders(rivals) for target, rivals in found.items()}


def warm_up(peer, case) -> None:
    """Imports and just-in-time compilation are off the clock."""
    X, y = case.load()
    if isinstance(case, MulticlassCase):
        peer(case, X[:200, :200], np.arange(200) % 3, 0)
        return
    few = slice(None, None, len(y) // 200)
    X = X[few] if isinstance(case, Case) else X[few, :200]
    peer(case, X, y[few], 4 if getattr(case, "l1", 1) == 0 else 16)


def contenders(found: dict[str, tuple[int, float]]) -> dict[str, int]:
    cutoff = HOPELESS * min(seconds for _, seconds in found.values()) + SHORT / 2
    return {name: effort for name, (effort, seconds) in found.items() if seconds <= cutoff}
