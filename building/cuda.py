"""Finds a CUDA toolkit that can build the kernels. Without one, the core is for the CPU only."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from building.compiler import STRICT, WARNINGS

# The kernels need 7.0. Newer devices compile the last when they load it.
DEFAULT_ARCHITECTURES = "7.0 7.5 8.0 9.0"
TRIAL = "__global__ void add(double* x) { if constexpr (true) atomicAdd(x, 1.0); }\nint main() {}\n"


class Unusable(Exception):
    pass


class Toolkit(NamedTuple):
    nvcc: str
    version: str
    architectures: list[str]

    def command(self) -> list[str]:
        numbers = [name.replace(".", "") for name in self.architectures]
        command = [self.nvcc, "-std=c++17", "-O3", "-Icsrc", "--expt-relaxed-constexpr"]
        command += ["-Xptxas=-warn-spills", "-Wno-deprecated-gpu-targets"]
        command += [f"-Xcompiler={','.join(['-fPIC', '-fvisibility=hidden', *WARNINGS])}"]
        command += ["-Werror=all-warnings"] * STRICT
        command += [f"-gencode=arch=compute_{number},code=sm_{number}" for number in numbers]
        return [*command, f"-gencode=arch=compute_{numbers[-1]},code=compute_{numbers[-1]}"]

    def macros(self) -> list[str]:
        listed = " ".join(self.architectures)
        return [
            f'-DISAMPLE_CUDA_ARCHITECTURES="{listed}"',
            f'-DISAMPLE_CUDA_VERSION="{self.version}"',
        ]

    def link_flags(self) -> list[str]:
        """For the static runtime, which looks for a driver only when a kernel is launched."""
        plan = _run([self.nvcc, "--dryrun", "-c", "any.cu"])
        folders = " ".join(re.findall(r"LIBRARIES=(.*)", plan))
        return [*shlex.split(folders), "-lcudart_static", "-ldl", "-lrt"]


def find_toolkit() -> Toolkit | None:
    switch = os.environ.get("ISAMPLE_CUDA", "")
    if switch not in ("", "0", "1"):
        sys.exit(f"ISAMPLE_CUDA must be 0 or 1, not {switch!r}")
    if switch == "0":
        return do_without("ISAMPLE_CUDA=0")
    if sys.platform != "linux":
        return do_without("the kernels are built on Linux only")
    home, reasons = os.environ.get("CUDA_HOME"), []
    candidates = [home and shutil.which("nvcc", path=f"{home}/bin"), shutil.which("nvcc")]
    for nvcc in dict.fromkeys(filter(None, candidates)):
        try:
            return _probe(nvcc)
        except Unusable as reason:
            reasons.append(f"{nvcc} cannot build the kernels: {reason}")
    return do_without("; ".join(reasons) or "there is no nvcc in CUDA_HOME or on PATH")


def do_without(reason: str) -> None:
    if os.environ.get("ISAMPLE_CUDA") == "1":
        sys.exit(f"ISAMPLE_CUDA=1, but {reason}")
    print(f"torch_isample: building for the CPU only, as {reason}", file=sys.stderr)


def _probe(nvcc: str) -> Toolkit:
    version = re.search(r"release (\d+\.\d+)", _run([nvcc, "--version"]))
    if version is None:
        raise Unusable("it names no release")
    numbers = re.findall(r"sm_(\d+)(\d)\b", _run([nvcc, "--list-gpu-code"]))
    toolkit = Toolkit(nvcc, version[1], _choose_architectures({".".join(each) for each in numbers}))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "trial.cu")
        source.write_text(TRIAL)
        last = toolkit._replace(architectures=toolkit.architectures[-1:])
        _run([*last.command(), str(source), "-o", str(source.with_suffix(""))])
    return toolkit


def _choose_architectures(supported: set[str]) -> list[str]:
    given = os.environ.get("ISAMPLE_CUDA_ARCHITECTURES")
    names = (
        (DEFAULT_ARCHITECTURES if given is None else given)
        .replace(";", " ")
        .replace(",", " ")
        .split()
    )
    if not names or not all(re.fullmatch(r"\d+\.\d", name) and float(name) >= 7 for name in names):
        sys.exit(f'ISAMPLE_CUDA_ARCHITECTURES must be like "8.0 9.0", from 7.0 up, not {given!r}')
    lacking = [name for name in names if name not in supported]
    if lacking == names or (lacking and given and os.environ.get("ISAMPLE_CUDA") == "1"):
        raise Unusable(f"it has no architecture {', '.join(lacking)}")
    if lacking and given:
        print(f"torch_isample: leaving out {', '.join(lacking)}, which nvcc lacks", file=sys.stderr)
    return sorted(supported.intersection(names), key=float)


def _run(command: list[str]) -> str:
    try:
        run = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    except OSError as error:
        raise Unusable(error) from None
    if run.returncode != 0:
        raise Unusable(run.stdout.strip()[-500:] or f"it ended with status {run.returncode}")
    return run.stdout
