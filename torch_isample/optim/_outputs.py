"""Walks over what a model returns, and over the graph behind it."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from types import SimpleNamespace
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Transform


def map_tensors(output: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """`output` with each tensor that requires a gradient changed. The original is left alone."""
    if isinstance(output, Tensor):
        return change(output) if output.requires_grad else output
    if isinstance(output, list | tuple):
        parts = [map_tensors(part, change) for part in output]
        return getattr(output, "_make", type(output))(parts)
    if isinstance(output, MutableMapping):
        mapping = copy.copy(output)
        for key, value in output.items():
            mapping[key] = map_tensors(value, change)
        return mapping
    if isinstance(output, Mapping):
        return {key: map_tensors(value, change) for key, value in output.items()}
    if dataclasses.is_dataclass(output) and not isinstance(output, type):
        record = copy.copy(output)
        for field in dataclasses.fields(output):
            object.__setattr__(record, field.name, map_tensors(getattr(output, field.name), change))
        return record
    if isinstance(output, Distribution | Transform | SimpleNamespace):
        holder = copy.copy(output)
        vars(holder).update(map_tensors(vars(holder), change))
        return holder
    return output


def list_tensors(output: Any) -> list[Tensor]:
    """The tensors that `map_tensors` changes, in its order."""
    if isinstance(output, Tensor):
        return [output] if output.requires_grad else []
    found = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(output, note)
    return found


def upstream_nodes(tensors: list[Tensor]) -> set[Any]:
    """The autograd nodes that the gradients of `tensors` flow through."""
    nodes: set[Any] = set()
    waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
    return nodes
