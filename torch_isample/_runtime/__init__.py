"""Where the solvers run: each device's kernels under one set of names, threads, and ranks."""

from types import ModuleType

import torch

from torch_isample import _core
from torch_isample._runtime import cpu, cuda

CPU = torch.device("cpu")


def has_kernels(device: torch.device) -> bool:
    return device.type == "cpu" or (device.type == "cuda" and _core.cuda is not None)


def backend_for(device: torch.device) -> ModuleType:
    if device is CPU or device.type == "cpu":
        return cpu
    if device.type == "cuda":
        if _core.cuda is None:
            raise RuntimeError(
                "this build of torch_isample has no CUDA kernels; move the data to the CPU, or "
                "install the CUDA toolkit and rebuild from the source folder with "
                "`ISAMPLE_CUDA=1 pip install --no-cache-dir --force-reinstall --no-deps .`"
            )
        return cuda
    raise ValueError(f"tensors on {device} are not supported; move them to the CPU or to CUDA")
