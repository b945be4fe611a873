"""Turns the gradients at a model's output into scores for the sampler and the monitor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_isample.optim._settings import read_settings
from torch_isample.sampling._base import BaseSampler
from torch_isample.sampling.adaptive import AdaptiveSampler
from torch_isample.sampling.draws import Draw
from torch_isample.sampling.gradients import row_norms

# The monitor hears after this many batches, and when a pass ends.
BATCHES_PER_REPORT = 200


class Feedback:
    """Serves one pass over a loader."""

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        model: nn.Module,
        sampler: BaseSampler | None,
        scaler: Any,
        monitor: Any,
    ) -> None:
        self._adaptive = sampler if isinstance(sampler, AdaptiveSampler) else None
        self._report = (
            None if monitor is None or sampler is None else Report(optimizer, sampler, monitor)
        )
        self._wanted = self._adaptive is not None or self._report is not None
        self._scaler = scaler
        self._order = read_settings(optimizer.param_groups[0]).dual_norm
        self._sizes = sorted(p.numel() for p in model.parameters() if p.requires_grad)

    def linear_input(self, inputs: list[Any], outputs: list[Tensor]) -> Tensor | None:
        """The model's input, if it trains only a matrix from that to the output, and a bias."""
        if not (self._wanted and len(self._sizes) <= 2 and len(inputs) == len(outputs) == 1):
            return None
        x = inputs[0]
        if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim and x.numel()):
            return None
        features, scores = x.numel() // x.shape[0], outputs[0].numel() // x.shape[0]
        linear = self._sizes in ([features * scores], [scores, features * scores])
        return x.detach() if linear else None

    def observe(self, draw: Draw, grads: list[Tensor], linear_input: Tensor | None) -> None:
        """Takes the gradients at the outputs, before they are rescaled."""
        if not self._wanted:
            return
        size = draw.weights.shape[0]
        rows = grads if size > 1 else [grad.reshape(1, -1) for grad in grads]
        parts = [row_norms(part, self._order) for part in rows]
        norms = parts[0] if len(parts) == 1 else row_norms(torch.stack(parts, dim=1), self._order)
        if linear_input is not None and linear_input.shape[0] != size:
            linear_input = None
        if linear_input is not None:
            norms = norms * self._input_norms(linear_input)
        # The scale as a tensor, since get_scale() would wait for the device.
        scale = None if self._scaler is None else self._scaler.scale(norms.new_ones(()))
        if scale is not None:
            norms = norms / scale
        # Times the size, which undoes the mean: a short batch is on the scale of the others.
        if self._adaptive is not None:
            self._adaptive._update_later(draw.indices, norms, float(size))
        if self._report is not None and bool(norms.isfinite().all()):
            self._report.add(norms.numpy(force=True) * size, draw.weights.numpy(force=True))
            if linear_input is not None and self._order == 2:
                total = self._linear_gradient(draw, rows[0], linear_input) * size
                self._report.add_gradient(total if scale is None else total / scale)

    def _input_norms(self, x: Tensor) -> Tensor:
        norms = row_norms(x, self._order)
        if len(self._sizes) == 1:
            return norms
        return row_norms(torch.stack([norms, torch.ones_like(norms)], dim=1), self._order)

    def _linear_gradient(self, draw: Draw, grad: Tensor, x: Tensor) -> Tensor:
        """The sum of the batch's rescaled gradients, with respect to the matrix and the bias."""
        size = len(draw.weights)
        scaled = grad.reshape(size, -1).double() * draw.weights.to(grad.device)[:, None]
        gradient = scaled.T @ x.to_dense().reshape(size, -1).double()
        bias = [scaled.sum(dim=0)] if len(self._sizes) == 2 else []
        return torch.cat([gradient.flatten(), *bias])

    def begin_batch(self, size: int) -> None:
        if self._report is not None:
            self._report.begin_batch(size)

    def end_pass(self) -> None:
        if self._report is not None:
            self._report.write()
        if self._adaptive is not None:
            self._adaptive.merge()


class Report:
    """Gathers batches for the monitor. Its step is the number of examples drawn so far."""

    def __init__(
        self, optimizer: torch.optim.Optimizer, sampler: BaseSampler, monitor: Any
    ) -> None:
        self._optimizer, self._sampler, self._monitor = optimizer, sampler, monitor
        self._step: int | None = None
        self._clear()

    def _clear(self) -> None:
        self._norms: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []
        self._gradient: Tensor | None = None
        self._batches = 0

    def add(self, norms: np.ndarray, weights: np.ndarray) -> None:
        self._norms.append(norms)
        # A copy, as each tensor from a worker holds a file open.
        self._weights.append(weights.copy())

    def add_gradient(self, gradient: Tensor) -> None:
        self._gradient = gradient if self._gradient is None else self._gradient + gradient

    def begin_batch(self, size: int) -> None:
        sampler = self._sampler
        if self._step is None:
            # Only with its first batch has the loader settled on an epoch.
            epoch, position = sampler._progress.latest_start
            self._step = epoch * sampler.total_size + position
            self._monitor.log_distribution(sampler.probabilities, self._step)
        if self._batches == BATCHES_PER_REPORT:
            self.write()
        self._step += size * sampler.num_replicas
        self._batches += 1

    def write(self) -> None:
        if self._step is None or self._batches == 0:
            return
        self._monitor.log_optimizer(self._optimizer, self._step)
        if self._norms:
            norms, weights = np.concatenate(self._norms), np.concatenate(self._weights)
            mean = None
            if self._gradient is not None and len(norms) > 1:
                mean = float(self._gradient.norm()) / len(norms)
            self._monitor.log_variance(norms, weights, self._step, mean_gradient_norm=mean)
        self._clear()
