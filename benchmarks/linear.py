"""SDCA against the fastest peer of each case: wall time to a relative error of 1e-4 and of 1e-6.

The first run searches for each peer's loosest setting that reaches the target, which takes up to
an hour, and keeps what it finds in build/benchmarks/. Delete that folder to search again.
"""

import argparse
import json
import multiprocessing
import signal
import statistics
import time
import warnings
from functools import partial
from pathlib import Path

import torch
from linear_cases import CASES, OTHER_CASES, Case, load, objective, optimum
from linear_peers import MOST_EFFORT, peers_for
from threadpoolctl import threadpool_limits
from timing import median_seconds, print_table

import torch_isample as ti

TARGETS = (1e-4, 1e-6)
RESULTS = Path(__file__).parents[1] / "build" / "benchmarks"
# A peer that takes this many times as long as the best one is not pursued.
HOPELESS = 2
# Times this short are noisy: they are repeated, and rule out no peer.
SHORT = 0.15


def error_of(case: Case, best: float, weights) -> float:
    return objective(case, *load(case.data), weights) / best - 1


def trial(peer, case: Case, best: float, effort: int, limit: float) -> tuple[float, float] | None:
    """CPU seconds and error, or None past the limit. In a child, which can be stopped."""
    reader, writer = multiprocessing.Pipe()

    def run():
        signal.setitimer(signal.ITIMER_PROF, limit + SHORT)
        started = time.thread_time()
        weights = peer(case, *load(case.data), effort)
        signal.setitimer(signal.ITIMER_PROF, 0)
        return time.thread_time() - started, weights

    def work():
        seconds, weights = run()
        if seconds < SHORT:
            seconds = min(run()[0] for _ in range(3))
        writer.send((seconds, error_of(case, best, weights)))

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join()
    if child.exitcode not in (0, -signal.SIGPROF):
        raise RuntimeError(f"a peer failed on {case.name}")
    return reader.recv() if reader.poll() else None


def loosest(attempt, target: float, low: int) -> tuple[int, float | None]:
    """The least effort above `low` that does not miss the target, and its time if it finished."""
    high, seconds = MOST_EFFORT + 1, None
    while high - low > 1:
        effort = min(low + 4, (low + high) // 2)
        outcome = attempt(effort)
        if outcome and not outcome[1] <= target:
            low = effort
        else:
            high, seconds = effort, outcome and outcome[0]
    return high, seconds


def search_settings(case: Case) -> dict:
    X = load(case.data)[0]
    best = optimum(case)
    found = {str(target): {} for target in TARGETS}
    for name, peer in peers_for(case, X).items():
        warm_up(peer, case)
        effort = 0
        for target in TARGETS:
            rivals = found[str(target)]
            limit = HOPELESS * min(
                (seconds for _, seconds in rivals.values()), default=400 if X.size > 1e7 else 60
            )
            effort, seconds = loosest(
                partial(trial, peer, case, best, limit=limit), target, effort - 1
            )
            if seconds is not None:
                rivals[name] = effort, seconds
            print(f"{case.name}, {target:g}: {name}: effort {effort}, {seconds} s", flush=True)
    return {"optimum": best, **found}


def warm_up(peer, case: Case) -> None:
    """Imports and just-in-time compilation are off the clock."""
    X, y = load(case.data)
    peer(case, X[:: len(y) // 200], y[:: len(y) // 200], 4 if case.l1 == 0 else 16)


def settings_for(case: Case) -> dict:
    file = RESULTS / f"{case.name}.json"
    if not file.exists():
        file.write_text(json.dumps(search_settings(case)))
    return json.loads(file.read_text())


def race(case: Case, settings: dict, target: float, device: str) -> dict:
    X, y = load(case.data)
    found = settings[str(target)]
    cutoff = HOPELESS * min(seconds for _, seconds in found.values()) + SHORT / 2
    peers = peers_for(case, X)
    contestants = {"SDCA": partial(fit_ours, case, *on_device(X, y, device), target)}
    for name, (effort, seconds) in found.items():
        if seconds <= cutoff:
            warm_up(peers[name], case)
            contestants[name] = partial(peers[name], case, X, y, effort)

    def check(name, weights):
        if not error_of(case, settings["optimum"], weights) <= target + 2e-8:
            raise RuntimeError(f"{name} missed {target} on {case.name}")

    times = median_seconds(contestants, check=check)
    ours = times.pop("SDCA")
    peer = min(times, key=times.get)
    return {"ours": ours, "peer": peer, "theirs": times[peer], "ratio": times[peer] / ours}


def on_device(X, y, device: str):
    if device == "cpu":
        return X, y
    if hasattr(X, "indptr"):
        return torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape, device=device), y
    return torch.from_numpy(X).to(device), y


def fit_ours(case: Case, X, y, target: float):
    model = ti.SDCA(case.loss, l2=case.l2, l1=case.l1, bias=False, tol=target, threads=1)
    return model.fit(X, y).weight.detach().cpu()


def report(results: dict[str, list[dict]], plot: Path | None) -> None:
    def cells(result):
        ours, theirs = (
            f"{1e3 * result[who]:.{int(result[who] < 0.1)}f}" for who in ("ours", "theirs")
        )
        return [ours, f"{theirs} ({result['peer']})", f"{result['ratio']:.1f}"]

    rows = [[name, *cells(loose), *cells(tight)] for name, (loose, tight) in results.items()]
    ratios = [[pair[k]["ratio"] for pair in results.values()] for k in range(len(TARGETS))]
    means = [f"**{statistics.geometric_mean(column):.1f}**" for column in ratios]
    rows.append(["**geometric mean**", "", "", means[0], "", "", means[1]])
    print_table(
        [
            "case",
            "1e-4: SDCA, ms",
            "fastest peer, ms",
            "ratio",
            "1e-6: SDCA, ms",
            "fastest peer, ms",
            "ratio",
        ],
        rows,
    )
    if plot:
        draw(list(results), ratios, plot)


def draw(names: list[str], ratios: list[list[float]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1.2 + 0.24 * len(names)), layout="constrained")
    axes = figure.subplots()
    for column, label, marker in zip(ratios, ("to 1e-4", "to 1e-6"), "os", strict=True):
        axes.plot(column, names, marker, label=label, alpha=0.8)
    axes.axvline(1, color="black")
    axes.set(xscale="log", xlabel="time of the fastest peer / time of SDCA")
    axes.set_xticks(ticks := [1, 2, 4, 8, 16, 32, 64], map(str, ticks))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="+", default=[""], help="those whose names hold any of these"
    )
    parser.add_argument("--other", action="store_true", help="a second list of sets and penalties")
    parser.add_argument("--device", default="cpu", help="where SDCA's data lies: cpu or cuda")
    parser.add_argument("--plot", type=Path, help="a PNG file to draw the ratios in")
    parser.add_argument("--search-only", action="store_true", help="find settings and time nothing")
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error(f"--device {options.device}: torch finds no GPU")
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    threadpool_limits(1)
    RESULTS.mkdir(parents=True, exist_ok=True)
    listed = OTHER_CASES if options.other else CASES
    cases = [case for case in listed if any(part in case.name for part in options.cases)]
    settings = {case: settings_for(case) for case in cases}
    if not options.search_only:
        results = {
            case.name: [race(case, settings[case], target, options.device) for target in TARGETS]
            for case in cases
        }
        report(results, options.plot)


if __name__ == "__main__":
    main()
