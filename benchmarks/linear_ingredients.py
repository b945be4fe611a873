"""What each ingredient of adaptive SDCA buys: the time to 1e-4 without it, over the time with all.

Prefetching is left out by compiling a second core, which takes a minute.
"""

import contextlib
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import torch
from linear_cases import CASES, load
from linear_parts import fit
from timing import print_table, timed

from torch_isample import _core
from torch_isample._backends import cpu
from torch_isample.linear import adaptive, ascent, tether

ROOT = Path(__file__).parents[1]
TURNS, MOST_EPOCHS = 9, 300


def drawing(draws):
    run = ascent.Ascent.run
    return mock.patch.object(ascent.Ascent, "run", lambda self, _, *rest: run(self, draws, *rest))


def never_cold():
    schedule = adaptive.NewtonSchedule.__init__
    return mock.patch.object(
        adaptive.NewtonSchedule, "__init__", lambda *given, cold: schedule(*given, cold=False)
    )


@contextlib.contextmanager
def vector_level(level):
    widest = _core.vector_level()
    _core.limit_vector_level(level)
    yield
    _core.limit_vector_level(widest)


WITHOUT = {
    "nothing": contextlib.nullcontext,
    "importance": lambda: drawing("active_shuffle"),
    "active rows and importance": lambda: drawing("shuffle"),
    "acceleration": lambda: mock.patch.object(
        ascent, "Tether", lambda *given, accelerate: tether.Tether(*given, accelerate=False)
    ),
    "Newton steps": lambda: mock.patch.object(adaptive.NewtonChoice, "for_problem", lambda _: None),
    "their first guess from a sample": never_cold,
    "packed rows": lambda: mock.patch.object(cpu, "pack", lambda *_: False),
    "prefetching": contextlib.nullcontext,
    "AVX-512": lambda: vector_level(1),
    "AVX-512 and AVX2": lambda: vector_level(0),
}


def seconds_without(name: str, case, seed: int) -> float:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    data = load(case.data)
    # So that both processes start with warm caches.
    fit(case, *data, max_epochs=1)
    with WITHOUT[name]():
        return timed(lambda: fit(case, *data, max_epochs=MOST_EPOCHS, seed=seed))[0]


def build_without_prefetching() -> Path:
    folder = ROOT / "build" / "no_prefetch"
    shutil.copytree(ROOT / "torch_isample", folder / "torch_isample", dirs_exist_ok=True)
    build = ["build_ext", "--build-lib", folder, "--build-temp", folder / "objects"]
    flags = {"ISAMPLE_CUDA": "0", "CXXFLAGS": "-O3 -DNDEBUG -DISAMPLE_NO_PREFETCH"}
    subprocess.run(
        [sys.executable, "setup.py", "--quiet", *build],
        cwd=ROOT,
        env=os.environ | flags,
        check=True,
    )
    return folder


def worker(package: Path) -> ProcessPoolExecutor:
    """A process that imports the package from that folder."""
    with mock.patch.object(sys, "path", [str(package), *sys.path]):
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        if not pool.submit(core_file).result().is_relative_to(package / "torch_isample"):
            raise RuntimeError(f"the worker did not load the core in {package}")
    return pool


def core_file() -> Path:
    return Path(_core.__file__)


def main() -> None:
    ratios = {name: {} for name in WITHOUT if name != "nothing"}
    with worker(ROOT) as usual, worker(build_without_prefetching()) as other:
        for case in (case for case in CASES if case.data != "fashion_mnist"):
            times = {name: [] for name in WITHOUT}
            for seed in range(TURNS):
                for name in WITHOUT:
                    pool = other if name == "prefetching" else usual
                    times[name].append(pool.submit(seconds_without, name, case, seed).result())
            whole = statistics.median(times["nothing"])
            for name, by_case in ratios.items():
                by_case[case.name] = statistics.median(times[name]) / whole
    rows = []
    for name, by_case in ratios.items():
        most = max(by_case, key=by_case.get)
        mean = statistics.geometric_mean(by_case.values())
        rows.append(
            [name, f"{mean:.2f}", f"{min(by_case.values()):.2f}", f"{by_case[most]:.1f} ({most})"]
        )
    print_table(["without", "geometric mean", "least", "most"], rows)


if __name__ == "__main__":
    main()
