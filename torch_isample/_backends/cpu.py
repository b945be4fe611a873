"""The CPU kernels, on NumPy arrays."""

from typing import Any

import numpy as np
import torch

from torch_isample import _core
from torch_isample._arrays import export
from torch_isample._losses import Loss

squared_norms = _core.squared_norms
pack = _core.pack
sweep = _core.sweep
dual_loss = _core.dual_loss
feature_sums = _core.feature_sums
recentre = _core.recentre
extremes = _core.extremes
travel = _core.travel
Newton = _core.Newton


def adopt(values: Any, device: torch.device) -> Any:
    """A tensor or NumPy array as this backend's kind of array. None stays None."""
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else values


def zeros(size: int, device: torch.device) -> np.ndarray:
    """Aligned, as vector loads and stores that straddle cache lines take twice as long."""
    room = np.zeros(size + 7)
    first = _core.entries_to_cache_line(room)
    return room[first : first + size]


def settle_empty_rows(
    problem: _core.Problem, norms: Any, targets: Any, loss: Loss, duals: Any
) -> None:
    _core.settle_empty_rows(problem, duals)


def starting_parallelism(threads: int) -> int:
    return threads


def ascend(
    problem: _core.Problem, norms: Any, sample_weights: Any, *arguments: Any
) -> tuple[float, ...]:
    state, settings = map(export, arguments[:5]), arguments[5:]
    return (*_core.ascend(problem, *state, *settings), settings[-1])
