"""The CPU kernels, on NumPy arrays."""

from typing import Any

import numpy as np
import torch

from torch_isample import _core

squared_norms = _core.squared_norms
scaled_squared_norms = _core.scaled_squared_norms
feature_moments = _core.feature_moments
may_have_large_offset = _core.has_large_offset
may_have_uneven_scales = _core.has_uneven_scales
pack = _core.pack
sweep = _core.sweep
dual_loss = _core.dual_loss
feature_sums = _core.feature_sums
score_outputs = _core.score_outputs
correlate_outputs = _core.correlate_outputs
mean_losses = _core.mean_losses
mean_dual_values = _core.mean_dual_values
output_sums = _core.output_sums
importance = _core.importance
extremes = _core.extremes
squared_distance = _core.squared_distance


def adopt(values: Any, device: torch.device) -> Any:
    """A tensor or NumPy array as this backend's kind of array. None stays None."""
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else values


def zeros(size: int, device: torch.device) -> np.ndarray:
    """Aligned, as vector loads and stores that straddle cache lines take twice as long."""
    room = np.zeros(size + 7)
    first = _core.entries_to_cache_line(room)
    return room[first : first + size]
