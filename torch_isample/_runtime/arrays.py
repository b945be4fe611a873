"""The solvers' arrays.

An `Array` is a NumPy array on the CPU, where that is quickest to hand to the core, and a tensor on
CUDA. Code for both devices keeps to the operators and methods that the two share.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch.utils.dlpack import to_dlpack

Array: TypeAlias = Any


def as_tensor(array: Array) -> Any:
    """A tensor that shares the array's memory. None stays None."""
    if not isinstance(array, np.ndarray):
        return array
    return torch.from_numpy(array if array.flags.writeable else _as_if_writeable(array))


def _as_if_writeable(array: np.ndarray) -> np.ndarray:
    """Torch has no read-only tensors, and warns of it. Nothing here writes to the user's data."""
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def export(array: Array) -> Any:
    """In the form quickest for the core. Unlike `__dlpack__`, this touches no CUDA stream."""
    return to_dlpack(array) if isinstance(array, torch.Tensor) else array


def copied(array: Array) -> Array:
    return array.copy() if isinstance(array, np.ndarray) else array.clone()


def contiguous(array: Array) -> Array:
    return np.ascontiguousarray(array) if isinstance(array, np.ndarray) else array.contiguous()


def stack(vectors: Sequence[Array]) -> Array:
    """As the rows of a matrix. A single one is not copied."""
    if len(vectors) == 1:
        return vectors[0][None]
    return np.stack(vectors) if isinstance(vectors[0], np.ndarray) else torch.stack(list(vectors))


def soft_threshold(values: Array, threshold: float) -> Array:
    return values - values.clip(-threshold, threshold)
