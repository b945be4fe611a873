"""The forward pass without gradients, by which thinning scores a batch."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_isample.objective._last_layers import Scores
from torch_isample.objective._padding import lengths, tokens_in, trim
from torch_isample.objective._probe import IDLE_DDP
from torch_isample.objective._rows import Rows, clone

# Texts are scored in this many groups of like length, each with only the padding that it needs.
# A smaller group would save less than its pass costs.
LENGTH_GROUPS, LEAST_GROUP = 3, 4
# Whether to be in evaluation mode, and to record gradients, from the cheapest on. A detection
# model gives no loss in evaluation mode, and a physics-informed loss differentiates the model.
SETTINGS = [(True, False), (True, True), (False, False), (False, True)]


class ScoringPass:
    def __init__(self, score: Callable[[Any], Scores]) -> None:
        self._score = score
        self._setting: tuple[bool, bool] | None = None
        self._modules: list[nn.Module] = []
        self._wrappers: list[nn.Module] = []

    def include(self, modules: Iterable[nn.Module]) -> None:
        """Names the modules that a pass calls."""
        self._modules = list(dict.fromkeys([*self._modules, *modules]))
        self._wrappers = [m for m in self._modules if isinstance(m, DistributedDataParallel)]

    def __call__(self, batch: Any, rows: Rows, padded: list[str] | None) -> Scores:
        tokens = tokens_in(batch) if padded else None
        if not padded or tokens is None or not set(padded) <= set(tokens):
            return self._run([batch])[0]
        order = lengths(tokens, padded).argsort(stable=True)
        groups = order.tensor_split(max(min(LENGTH_GROUPS, len(order) // LEAST_GROUP), 1))
        parts = self._run([trim(rows.take(batch, len(order), group), padded) for group in groups])
        norms = torch.cat([part.norms for part in parts])
        return Scores(norms[order.argsort()], None, parts[0].dtype)

    def _run(self, batches: list[Any]) -> list[Scores]:
        for setting in SETTINGS[:-1] if self._setting is None else ():
            with contextlib.suppress(Exception):
                return self._run_under(setting, batches)
        return self._run_under(self._setting or SETTINGS[-1], batches)

    def _run_under(self, setting: tuple[bool, bool], batches: list[Any]) -> list[Scores]:
        (evaluating, recording), scores = setting, []
        with self._idle(evaluating):
            for batch in batches:
                # For each anew, as a pass turns recording on at its last layer.
                with torch.set_grad_enabled(recording):
                    scores.append(self._score(clone(batch)))
        self._setting = setting
        return scores

    @contextlib.contextmanager
    def _idle(self, evaluating: bool) -> Iterator[None]:
        training = [module for module in self._modules if evaluating and module.training]
        flags = [{name: vars(each)[name] for name in IDLE_DDP} for each in self._wrappers]
        try:
            for module in training:
                module.training = False
            for wrapper in self._wrappers:
                vars(wrapper).update(IDLE_DDP)
            yield
        finally:
            for module in training:
                module.training = True
            for wrapper, own in zip(self._wrappers, flags, strict=True):
                vars(wrapper).update(own)
            # Casts that were cached without gradients would cut the training pass off its weights.
            torch.clear_autocast_cache()


def check_scores(scores: Tensor, name: str) -> Scores:
    """The user's own. On another device a sign cannot be seen without a wait, and is dropped."""
    if scores.is_cpu and (scores < 0).any():
        raise ValueError(f"`{name}` must not return a negative score, but gave {scores.min():g}")
    return Scores(scores.detach().abs().to(torch.promote_types(scores.dtype, torch.float32)))
