"""What nvcc makes of the kernels. None of this needs a GPU."""

import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from cuda_on_host import ROOT

import torch_isample as ti
from torch_isample import _core

needs_nvcc = pytest.mark.skipif(
    not shutil.which("nvcc") or os.environ.get("ISAMPLE_CUDA") == "0", reason="built without nvcc"
)


@needs_nvcc
def test_the_kernels_are_linked_in():
    info = ti.build_info()
    assert info.cuda
    assert all(float(architecture) >= 7 for architecture in info.cuda_architectures)


@needs_nvcc
def test_the_epoch_kernel_spills_no_registers(tmp_path):
    architecture = ti.build_info().cuda_architectures[-1].replace(".", "")
    command = [
        "nvcc",
        "-std=c++17",
        "-O3",
        "--expt-relaxed-constexpr",
        f"-arch=sm_{architecture}",
        "-Xptxas=-v",
        "-cubin",
    ]
    output = subprocess.run(
        [*command, f"-I{ROOT}/csrc", ROOT / "csrc/cuda/launch.cu", "-o", tmp_path / "out"],
        capture_output=True,
        text=True,
        check=True,
    ).stderr
    spills = re.findall(
        r"properties for \S*epoch_kernel\S*\n.*?(\d+) bytes spill stores, (\d+) bytes spill loads",
        output,
    )
    assert spills == [("0", "0")] * 6


@needs_nvcc
@pytest.mark.skipif(
    bool(shutil.which("nvidia-smi")) or torch.cuda.is_available(), reason="there is a driver"
)
def test_a_launch_without_a_driver_raises():
    with pytest.raises(RuntimeError, match=r"^CUDA: "):
        _core.cuda.squared_norms(_core.Matrix(np.eye(2), None, None, 2), np.zeros(2), 0)


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"ISAMPLE_CUDA": "0"}, "building for the CPU only, as ISAMPLE_CUDA=0"),
        (
            {"ISAMPLE_CUDA": "", "CUDA_HOME": "/nowhere"},
            "building for the CPU only, as nvcc was not found",
        ),
        ({"ISAMPLE_CUDA": "1", "CUDA_HOME": "/nowhere"}, "there is no nvcc"),
        ({"ISAMPLE_CUDA": "yes"}, "must be 0 or 1"),
        pytest.param(
            {"ISAMPLE_CUDA_ARCHITECTURES": "ampere"}, 'must be like "8.0 9.0"', marks=needs_nvcc
        ),
    ],
)
def test_the_build_switches(environment, message, tmp_path):
    """With a compiler that fails at once, as only the choice is of interest."""
    command = [sys.executable, "setup.py", "build_ext", "-b", tmp_path, "-t", tmp_path]
    run = subprocess.run(
        command,
        cwd=ROOT,
        env=os.environ | {"CXX": "false"} | environment,
        capture_output=True,
        text=True,
    )
    assert message in run.stderr
