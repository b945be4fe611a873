"""The loss of a sampled batch: each example's own loss times its weight."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_isample._checks import check_format, check_integer
from torch_isample._devices import send, send_like
from torch_isample.objective._contract import check_vector
from torch_isample.objective._examination import Examination
from torch_isample.objective._feedback import Feedback
from torch_isample.objective._last_layers import LastLayers, Output, Scores, watch
from torch_isample.objective._padding import trim
from torch_isample.objective._reports import GainReport, MonitorReport
from torch_isample.objective._scoring_pass import ScoringPass, check_scores
from torch_isample.objective._thinning import Savings, Thinning
from torch_isample.sampling._base import check_sampler
from torch_isample.sampling._draw import Draw, batch_size
from torch_isample.sampling._ranks import Ranks

FORMAT_VERSION = 1

NO_DRAW = (
    "SampledLoss has a sampler, but this batch has no draw, so its weights are 1. If the sampler "
    "drew it, the gradient is biased: build DataLoader(WithDraws(dataset, sampler), "
    "sampler=sampler), and pass on its batches whole"
)


class SampledLoss:
    """Turns a loss for each example into the scalar to call `backward()` on.

        objective((batch, draw)) = mean(draw.weights · losses(batch))

    Its value and its gradient estimate those of the mean loss over the data, without bias. A batch
    with no `Draw` has weights of 1. Under `no_grad` it weights, and does nothing else.

    Args:
        model: The module that holds what is trained. An example's score is the norm of its loss's
            gradient at this module's last layers with parameters.
        losses: Gets a batch without its draw, and returns a vector. Entry j must depend on
            example j alone. On the first batches it is called a few more times, on copies.
        sampler: The loader's sampler. An `AdaptiveSampler` is fed the scores.
        thin: Whether to score each batch first, and train on a weighted part of it. `True` does so
            only while that saves time, and `"always"` on every batch.
        scorer: For thinning, a cheaper scoring pass: gives a batch's non-negative scores.
        scores: Your own scores: called as `scores(batch, values)` after `losses` gave `values`.
        take: Called as `take(batch, rows)`, gives the batch of those rows. Tensors in tuples,
            lists, dicts and dataclasses need none.
        optimizer: For the monitor's charts, and so that scores suit a `ProxSGD`'s mirror map.
        monitor: A `Monitor` for the gradient variance, the weights and what thinning saves.
        check: Whether to measure on the first batches that no loss depends on other examples.
        seed: For thinning. The default follows `torch.manual_seed`.
        process_group: The ranks that thin in step. The default is all of them, once
            `torch.distributed` is initialised; `False` keeps to this process.

    Example:
        >>> from torch.utils.data import DataLoader
        >>> from torch_isample import ImportanceSampler, WithDraws
        >>> data, sampler = torch.tensor([[1.0], [3.0]]), ImportanceSampler([1.0, 3.0])
        >>> model = nn.Linear(1, 1, bias=False)
        >>> objective = SampledLoss(model, lambda x: model(x)[:, 0], sampler=sampler)
        >>> for batch in DataLoader(WithDraws(data, sampler), sampler=sampler):
        ...     model.zero_grad()
        ...     objective(batch).backward()
        ...     print(model.weight.grad)  # The full gradient, whichever row was drawn.
        tensor([[2.]])
        tensor([[2.]])

    Reference:
        Zhao and Zhang, Stochastic Optimization with Importance Sampling, section 4.1.
    """

    def __init__(
        self,
        model: nn.Module,
        losses: Callable[[Any], Tensor],
        *,
        sampler: Any = None,
        thin: bool | str = False,
        scorer: Callable[[Any], Tensor] | None = None,
        scores: Callable[[Any, Tensor], Tensor] | None = None,
        take: Callable[[Any, Tensor], Any] | None = None,
        optimizer: torch.optim.Optimizer | None = None,
        monitor: Any = None,
        check: bool = True,
        seed: int | None = None,
        process_group: Any = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
        functions = {"losses": losses, "scorer": scorer, "scores": scores, "take": take}
        for name, function in functions.items():
            if not (callable(function) or (function is None and name != "losses")):
                raise TypeError(f"{name} must be a function, not {type(function).__name__}")
        if not isinstance(thin, bool) and thin != "always":
            raise ValueError(f'thin must be False, True or "always", not {thin!r}')
        if scorer is not None and not thin:
            raise ValueError("scorer is for thinning; pass thin=True, or give scores= instead")
        self._losses, self._scorer, self._scores = losses, scorer, scores
        self._sampler = None if sampler is None else check_sampler(sampler)
        self._expects_draws = sampler is not None

        self._savings, self._gain = Savings(), GainReport()
        self._feedback = Feedback(self._sampler, [])
        if monitor is not None:
            savings = partial(self._savings.since_last, "monitor")
            self._feedback.reports.append(MonitorReport(monitor, optimizer, self._sampler, savings))
        self._layers = LastLayers(model, getattr(optimizer, "_dual_norm", 2.0))

        self._known = Examination(model, losses, take, check)
        self._scoring_pass = ScoringPass(self._score)
        self._thinning = None
        if thin:
            ranks = Ranks(None, None, process_group)
            self._thinning = Thinning(thin == "always", choose_seed(seed), ranks)

    def __call__(self, batch: Any) -> Tensor:
        item, draw = split(batch)
        if not torch.is_grad_enabled():
            return weighted_mean(self._losses(item), draw)
        if torch.compiler.is_compiling():
            # Only `losses` is worth compiling, and hooks cannot see into it.
            item, draw, scored = torch.compiler.disable(self._begin)(item, draw)
            values = self._losses(item)
            if scored or not self._feedback.wanted:
                return weighted_mean(values, draw)
            return torch.compiler.disable(self._finish)(item, draw, values, [])
        item, draw, scored = self._begin(item, draw)
        if scored or not self._feedback.wanted:
            return weighted_mean(self._losses(item), draw)
        return self._finish(item, draw, *watch(self._layers.layers, self._losses, item))

    def statistics(self) -> dict[str, float]:
        """The share that thinning kept, and its estimate of the time saved, since the last call."""
        figures = {}
        if savings := self._savings.since_last("user"):
            figures["thinning/kept_share"], figures["thinning/work_saved"] = savings
        if gain := self._gain.take_gain():
            figures["variance/gain"] = gain
        return figures

    def state_dict(self) -> dict[str, Any]:
        """The state of thinning, in plain values. The sampler has a state of its own."""
        thinning = self._thinning and self._thinning.save()
        return {
            "format_version": FORMAT_VERSION,
            "thinning": thinning,
            "padded": self._known.padded,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Makes the next call go on from `state`. If it is refused, nothing changes."""
        check_format(state, "SampledLoss", FORMAT_VERSION)
        try:
            if self._thinning is not None and state["thinning"] is not None:
                loaded = self._thinning.loaded(state["thinning"]), state["padded"]
                self._thinning, self._known.padded = loaded
        except KeyError as error:
            raise ValueError(
                f"this is not a whole state of SampledLoss: it has no {error}"
            ) from None

    def _track_gain(self) -> None:
        """Adds `variance/gain` to the statistics, for a few operations a step."""
        self._feedback.reports.append(self._gain)

    def _begin(self, item: Any, draw: Draw | None) -> tuple[Any, Draw | None, bool]:
        """What to train on, and whether the batch has been scored already."""
        if draw is None and self._expects_draws:
            self._expects_draws = False
            warnings.warn(NO_DRAW, stacklevel=3)
        thinning, known = self._thinning, self._known
        # Where thinning can never pay, a batch with no draw has no weight that could be wrong.
        if not known.is_over and (draw or thinning is None or thinning.may_pay):
            by_layers = self._scores is None and (thinning or self._feedback.wanted)
            layers = self._layers if by_layers else None
            known.run(item, draw and batch_size(draw), layers, thinning, self._scoring_pass)
        if thinning is None or not known.batches:
            return item, draw, False
        # The sampler's scores must all come from one source.
        if thinning.begin_step() or (self._scorer and self._feedback.adaptive is not None):
            return *self._thin(thinning, item, draw), True
        self._savings.add(1.0, 1.0)
        return item, draw, False

    def _finish(self, item: Any, draw: Draw | None, values: Any, outputs: list[Output]) -> Tensor:
        """The weighted mean, whose backward pass will give the scores."""
        mean, feedback, layers = weighted_mean(values, draw), self._feedback, self._layers
        draw = draw or uniform_draw(values.shape[0])
        if feedback.may_wait and (norms := layers.keep_gradients(values, outputs)):
            feedback.observe_later(draw, norms)
            return mean
        feedback.begin_batch(values.shape[0])
        if self._scores is not None:
            feedback.observe(draw, self._own_scores(item, values))
        elif values.requires_grad and self._known.batches:
            layers.score_in_backward(values, outputs, partial(feedback.observe, draw))
        return mean

    def _thin(self, thinning: Thinning, item: Any, draw: Draw | None) -> tuple[Any, Draw | None]:
        scores = self._scoring_pass(item, self._known.rows, self._known.padded)
        source = "losses" if self._scorer is None else "scorer"
        size = len(check_vector(scores.norms, draw and batch_size(draw), source))
        self._feedback.begin_batch(size)
        self._feedback.observe(draw or uniform_draw(size), scores)
        if self._feedback.adaptive is None:
            self._feedback.flat.look_at(scores)
        weights = 1.0 if draw is None else send_like(draw.weights, scores.norms)
        rows, chances = thinning.choose(scores.norms * weights) or (None, None)
        kept = size if rows is None else rows.shape[0]
        self._savings.add(kept / size, thinning.work(kept / size))
        if rows is None or chances is None:
            return item, draw
        weights = kept / size / chances
        if draw is not None:
            weights = weights * send_like(draw.weights, chances).index_select(0, rows)
        item = trim(self._known.rows.take(item, size, rows), self._known.padded or ())
        return item, Draw(rows, weights)

    def _score(self, item: Any) -> Scores:
        if self._scorer is not None:
            return check_scores(check_vector(self._scorer(item), None, "scorer"), "scorer")
        values, outputs = watch(self._layers.layers, self._known.checked_losses, item, cut=True)
        if self._scores is not None:
            return self._own_scores(item, values)
        return self._layers.score(values, outputs)

    def _own_scores(self, item: Any, values: Tensor) -> Scores:
        assert self._scores is not None
        with torch.no_grad():
            scores = self._scores(item, values.detach())
        return check_scores(check_vector(scores, values.shape[0], "scores"), "scores")


def split(batch: Any) -> tuple[Any, Draw | None]:
    if isinstance(batch, list | tuple) and len(batch) == 2 and isinstance(batch[1], Draw):
        return batch[0], batch[1]
    return batch, None


def weighted_mean(values: Any, draw: Draw | None) -> Tensor:
    size = check_vector(values, draw and batch_size(draw)).shape[0]
    if values.element_size() < 4:
        # Half precision would round the weights, or overflow.
        values = values.float()
    if draw is None:
        # `mean` and its backward pass take twice as long, which a small network's step notices.
        return values.dot(torch.full_like(values, 1 / size))
    return values.dot(send(draw.weights / size, values.device, values.dtype))


def uniform_draw(size: int) -> Draw:
    """For a batch that no sampler drew. It has no indices, so it feeds only the reports."""
    return Draw(torch.empty(0, dtype=torch.int64, device="cpu"), torch.ones(size, device="cpu"))


def choose_seed(seed: int | None) -> int:
    if seed is not None:
        return check_integer("seed", seed, -(2**63)) % 2**64
    # On a copy of the generator, so that dropout and shuffling stay as they are without us.
    generator = torch.Generator("cpu").set_state(torch.get_rng_state())
    return int(torch.empty((), dtype=torch.int64, device="cpu").random_(generator=generator))
