"""What each heuristic of adaptive SDCA buys: the time without it, over the time with all.

It compiles a second core whose tuning constants can be set, which takes a few minutes.
"""

import argparse
import contextlib
import ctypes
import math
import os
import re
import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import ROOT
from benchmarks.linear.builds import process_with, seconds_of_fit
from benchmarks.linear.cases import CASES, OTHER_CASES, TARGETS
from benchmarks.timing import print_table
from torch_isample import _core
from torch_isample._runtime import cpu
from torch_isample._solvers.newton import tuning as newton
from torch_isample._solvers.sdca import dual_state
from torch_isample._solvers.sdca import tuning as sdca
from torch_isample._solvers.sdca.proximal_term import ProximalTerm

SEEDS, MOST_EPOCHS = 2, 300
SETTABLE = r'extern "C" { [[gnu::used, gnu::visibility("default")]] inline double \1; }'


@contextlib.contextmanager
def native(**constants):
    """Sets constants of the tuning.h files."""
    core = ctypes.CDLL(_core.__file__)
    with contextlib.ExitStack() as stack:
        for name, value in constants.items():
            constant = ctypes.c_double.in_dll(core, name)
            stack.callback(setattr, constant, "value", constant.value)
            constant.value = value
        yield


@contextlib.contextmanager
def vector_level(level):
    widest = _core.vector_level()
    _core.limit_vector_level(level)
    yield
    _core.limit_vector_level(widest)


def unaccelerated(problem, first_bias, *, adaptive):
    return ProximalTerm(problem, first_bias, adaptive=False)


python = mock.patch.multiple
WITHOUT = {
    "importance": lambda: native(kMeanVisits=0, kThinnedMeanVisits=0, kThinnedLeastVisits=1),
    "the working set": lambda: native(kWorkingSetMargin=1e150),
    "thinned epochs": lambda: native(kThinnedLeastVisits=1, kThinnedMeanVisits=1),
    "spare steps at the end of a round": lambda: native(kSparePasses=0),
    "a long first round on easy problems": lambda: python(sdca, EASY_GOAL=0, EASY_EPOCHS=2.5),
    "the late mean": lambda: native(kLateMeanFeatures=-math.inf),
    "ending rounds over a stale working set": lambda: python(sdca, LEAST_EPOCHS=math.inf),
    "acceleration": lambda: python(dual_state, ProximalTerm=unaccelerated),
    "rebalancing the proximal term": lambda: python(sdca, MOST_STRENGTH=0.5, LEAST_STRENGTH=0.5),
    "Newton steps": lambda: python(newton, ROOMY_FEATURES=0, ROOMY_ROWS_PER_FEATURE=2**31),
    "starting with them for a close guess": lambda: python(newton, FAIR_FACTOR=newton.CHEAP_FACTOR),
    "their first guess": lambda: native(kGuessShare=0),
    "their full steps": lambda: native(kFullStepWindow=0),
    "larger samples of very sparse rows": lambda: native(kVerySparsePasses=1),
    "larger samples near the optimum, with l1": lambda: native(kNearSampleFactor=1),
    "equilibrating uneven rows at once": lambda: native(kUnevenLengths=math.inf),
    "Gram matrices entry by entry": lambda: native(kCostOfStartingEntry=math.inf),
    "aligned vectors": lambda: python(cpu, zeros=lambda size, _: np.zeros(size)),
    "packed rows": lambda: python(cpu, pack=lambda *_: False),
    "prefetching": lambda: native(kPrefetches=0),
    "AVX-512": lambda: vector_level(1),
    "AVX-512 and AVX2": lambda: vector_level(0),
}


def seconds_without(name: str | None, case, tol: float, seed: int) -> float:
    with WITHOUT[name]() if name else contextlib.nullcontext():
        return seconds_of_fit(case, tol=tol, seed=seed, max_epochs=MOST_EPOCHS)


def settable_source(path: Path) -> str:
    text = path.read_text()
    if path.name == "simd.h":
        text = text.replace("__builtin_prefetch", "if (kPrefetches) __builtin_prefetch")
        return text.replace(
            "#pragma once", "#pragma once\n" + SETTABLE.replace(r"\1", "kPrefetches = 1")
        )
    return re.sub(r"constexpr double (.*);", SETTABLE, text) if path.name == "tuning.h" else text


def build_settable_core() -> Path:
    folder = ROOT / "build" / "ingredients"
    shutil.copytree(ROOT / "torch_isample", folder / "torch_isample", dirs_exist_ok=True)
    shutil.copy(ROOT / "setup.py", folder)
    shutil.copytree(ROOT / "building", folder / "building", dirs_exist_ok=True)
    shutil.rmtree(folder / "csrc", ignore_errors=True)
    shutil.copytree(ROOT / "csrc", folder / "csrc")
    for header in (folder / "csrc").rglob("*.h"):
        header.write_text(settable_source(header))
    build = [sys.executable, "setup.py", "--quiet", "build_ext", "-b", ".", "-t", "objects"]
    subprocess.run(build, cwd=folder, env=os.environ | {"ISAMPLE_CUDA": "0"}, check=True)
    return folder


def ratios_on(pool, names: list[str], case) -> dict[str, float]:
    """Each is the geometric mean over both targets and the seeds."""
    ratios = {name: [] for name in names}
    for tol in TARGETS:
        for seed in range(SEEDS):
            seconds = partial(pool.submit, seconds_without, case=case, tol=tol, seed=seed)
            for name in names:
                ratios[name].append(seconds(name).result() / seconds(None).result())
    return {name: statistics.geometric_mean(found) for name, found in ratios.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="those that hold any of these")
    parts = parser.parse_args().names
    names = [name for name in WITHOUT if any(part in name for part in parts)]
    cases = [case for case in CASES + OTHER_CASES if case.data != "fashion_mnist"]
    with process_with(build_settable_core()) as pool:
        results = {case.name: ratios_on(pool, names, case) for case in cases}
    rows = []
    for name in names:
        ratios = {case: found[name] for case, found in results.items()}
        most = max(ratios, key=ratios.get)
        mean = statistics.geometric_mean(ratios.values())
        rows.append(
            [name, f"{mean:.2f}", f"{min(ratios.values()):.2f}", f"{ratios[most]:.1f} ({most})"]
        )
    print_table(["without", "geometric mean", "least", "most"], rows)


if __name__ == "__main__":
    main()
