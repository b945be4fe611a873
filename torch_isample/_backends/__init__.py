"""The solvers' kernels for each device, behind one set of function names.

An `Array` is a NumPy array on the CPU, where that is quickest to hand to the core, and a tensor on
CUDA. Code outside this package keeps to the operators and methods that the two share.
"""

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import torch

from torch_isample import _core
from torch_isample._backends import cpu, cuda

Array: TypeAlias = Any
CPU = torch.device("cpu")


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


def as_tensor(array: Array) -> Any:
    """A tensor that shares the array's memory. None stays None."""
    if not isinstance(array, np.ndarray):
        return array
    return torch.from_numpy(array) if array.flags.writeable else torch.from_dlpack(array)
