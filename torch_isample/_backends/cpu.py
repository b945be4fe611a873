"""The CPU kernels, on NumPy arrays."""

from typing import Any

import numpy as np
import torch

from torch_isample import _core
from torch_isample._arrays import export

squared_norms = _core.squared_norms
sweep = _core.sweep
dual_loss = _core.dual_loss
feature_sums = _core.feature_sums
recentre = _core.recentre
Newton = _core.Newton


def adopt(values: Any, device: torch.device) -> Any:
    """A tensor or NumPy array as this backend's kind of array. None stays None."""
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else values


def zeros(shape: int | tuple[int, ...], device: torch.device) -> np.ndarray:
    return np.zeros(shape)


def starting_parallelism(threads: int) -> int:
    return threads


def ascend(
    problem: _core.Problem, norms: Any, sample_weights: Any, *arguments: Any
) -> tuple[float, ...]:
    state, settings = map(export, arguments[:5]), arguments[5:]
    return (*_core.ascend(problem, *state, *settings), settings[-1])
