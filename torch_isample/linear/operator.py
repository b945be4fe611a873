"""The solver's epochs as the torch operator `torch.ops.torch_isample.sdca_epochs`.

It dispatches on the device and shows in torch's profiler. It trusts its matrix to have passed
`as_rows`, and is not part of the public interface. csrc/cpu/ascent.h explains the arguments.
"""

from typing import Any

import torch

from torch_isample import _backends, _core
from torch_isample._arrays import export

_library = torch.library.Library("torch_isample", "FRAGMENT")
_library.define(
    "sdca_epochs(Tensor values, Tensor? columns, Tensor? offsets, Tensor squared_norms, "
    "Tensor? sample_weights, Tensor targets, Tensor(a!) duals, Tensor(b!) iterate, "
    "Tensor(c!) point, Tensor scores, Tensor(d!)? lasting_changes, float unit_share, str loss, "
    "float epsilon, float l2, float l1, bool bias, int sampling, int rule, float[] tether, "
    "int machines, float gap_goal, int max_steps, int seed, int parallelism) -> Tensor"
)


def _run(*arguments: Any) -> torch.Tensor:
    """Returns steps, active rows, epochs, an estimate of the gap and the next parallelism."""
    values, columns, offsets, norms, weights, targets, _, iterate = arguments[:8]
    matrix = _core.Matrix(export(values), export(columns), export(offsets), iterate.numel() - 1)
    problem = _core.Problem(
        matrix, export(norms), export(targets), export(weights), *arguments[11:17]
    )
    backend = _backends.backend_for(values.device)
    result = backend.ascend(problem, norms, weights, *arguments[6:11], *arguments[17:])
    return torch.tensor(result, dtype=torch.float64, device="cpu")


_library.impl("sdca_epochs", _run, "CPU")
_library.impl("sdca_epochs", _run, "CUDA")
_library.impl("sdca_epochs", lambda *_: torch.empty(5, dtype=torch.float64, device="meta"), "Meta")

sdca_epochs = torch.ops.torch_isample.sdca_epochs.default
