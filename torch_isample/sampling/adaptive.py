"""Sampling from scores that change while training runs."""

import math
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torch_isample import _core
from torch_isample._checks import check_integer
from torch_isample.sampling._base import CHUNK, BaseSampler, Chunk, check_memory
from torch_isample.sampling._correction import weight_scale, weights_of
from torch_isample.sampling._forecast import Forecast
from torch_isample.sampling._inbox import Inbox
from torch_isample.sampling._progress import Place
from torch_isample.sampling._ranks import Ranks, interleave
from torch_isample.sampling._scores import (
    UNSCORED,
    Scores,
    UpdateLog,
    as_updates,
    check_size,
    check_smoothing,
    rates_in,
)
from torch_isample.sampling.fixed import as_initial_scores

# Frequent refreshes take the weights' common scale from this many examples, and not from all n.
SCALE_SAMPLE = 2**16


class AdaptiveSampler(BaseSampler):
    """Draws examples in proportion to scores that `update` changes during training.

        s_i ← s_i^0.6 · (new score)^0.4

        p_i = (1 − uniform_mix) · f(s_i) / Σ f(s) + uniform_mix / n

    The best score is the norm of the example's gradient, and `rescaling` supplies it by itself.
    The curve f is the norm that examples with such a score have then turned out to have. It is
    learned anew for each epoch, and is flat, which gives a shuffle, if the scores predict nothing.

    An example with no score yet counts as an average one. An epoch that begins with no scores at
    all is uniform to its end, so that every example gets one.

    Args:
        n_or_scores: The number of examples, or their first scores, on the scale of later ones.
        num_samples: Draws in an epoch, over all ranks. The default is n.
        method: `"systematic"` or `"iid"`, as in `ImportanceSampler`.
        uniform_mix: The share of uniform sampling. No weight exceeds its inverse, and examples
            whose score has fallen to 0 are still visited.
        smoothing: If given, p follows the scores as they are, with no curve, and they are a plain
            running mean: s_i ← smoothing · s_i + (1 − smoothing) · new score.
        refresh_every: Updates take effect after every so many draws, over all ranks. By default
            they take effect when the epoch ends.
        seed: As in `ImportanceSampler`, like `correction`, `num_replicas`, `rank` and
            `process_group`.

    Example:
        >>> sampler = AdaptiveSampler(4, uniform_mix=0.0, seed=0)
        >>> sorted(sampler)
        [0, 1, 2, 3]
        >>> sampler.update([0, 1, 2, 3], [0.0, 0.0, 1.0, 3.0])
        >>> sorted(sampler)
        [2, 3, 3, 3]

    Reference:
        Zhao and Zhang, Stochastic Optimization with Importance Sampling, section 4.1.1.
    """

    # On the class too, for samplers that were pickled without them.
    _forecast: Forecast | None = None
    _smoothing_given = True

    def __init__(
        self,
        n_or_scores: Any,
        *,
        num_samples: int | None = None,
        method: str = "systematic",
        uniform_mix: float = 0.3,
        correction: float = 1.0,
        smoothing: float | None = None,
        refresh_every: int | None = None,
        seed: int | None = None,
        num_replicas: int | None = None,
        rank: int | None = None,
        process_group: Any = None,
    ) -> None:
        if isinstance(n_or_scores, numbers.Number):
            count = check_integer("the number of examples", n_or_scores, 1)
            check_memory("the number of examples", count, 64)
            initial = np.full(count, UNSCORED)
        else:
            initial = check_size(as_initial_scores(n_or_scores)).copy()
        ranks = Ranks(num_replicas, rank, process_group)
        super().__init__(len(initial), num_samples, method, uniform_mix, correction, seed, ranks)
        # If it is not given, a loaded state goes on by the rule that it was saved under.
        self._smoothing, self._smoothing_given = check_smoothing(smoothing), smoothing is not None
        self._forecast = None if self._smoothing_given else Forecast.first()
        self._refresh_every = (
            None if refresh_every is None else check_integer("refresh_every", refresh_every, 1)
        )
        check_memory("num_samples", self.total_size, 16)
        self._scores = Scores(initial, self._smoothing)
        # Updates wait on their device, then on their rank, then on all, until the next refresh.
        self._inbox = Inbox()
        self._local = UpdateLog()
        self._merged = UpdateLog()
        self._refreshes_within_epoch = False
        # The draws that the loader had taken by the epoch's first update: how far it prefetches.
        self._lead: int | None = None
        self._epochs_begun = 0
        self._agree_with_other_ranks()

    def update(self, indices: Any, scores: Any) -> None:
        """Gives these examples new scores, from the next refresh on. It never communicates.

        Args:
            indices: Examples, such as `draw.indices`, on any device. Repeats count in turn.
            scores: A finite, non-negative number for each, not multiplied by its weight.
        """
        updates = as_updates(indices, scores, self._num_examples)
        self._collect()
        self._local.append(*updates)
        self._note_lead()
        self._apply_between_epochs()

    def merge(self) -> None:
        """Shares the updates of all ranks. Every rank must call it at the same point.

        Each refresh does so by itself, as does the end of a loop over `rescaling`. In
        other loops, call it before one rank saves a checkpoint for all.
        """
        self._exchange(None)
        self._apply_between_epochs()
        self._inbox.warn_if_all_dropped()

    def _update_later(self, indices: Tensor, norms: Tensor, factor: float) -> None:
        """As `update(indices, factor * norms)`, but nothing waits for the device until it must."""
        self._note_lead()
        self._inbox.add(indices, norms, factor)

    def _collect(self) -> None:
        if updates := self._inbox.take():
            self._local.append(*as_updates(*updates, self._num_examples))

    def _note_lead(self) -> None:
        if self._lead is None:
            self._lead = self._progress.place.position or None

    def _exchange(self, note: Any) -> list[Any]:
        """Merges the ranks' updates, and gives every rank's note."""
        self._collect()
        notes, updates = zip(*self._ranks.gather((note, self._local.view())), strict=True)
        self._merged.append(*interleave(updates))
        self._local = UpdateLog()
        return list(notes)

    def _apply_merged(self) -> None:
        if len(self._merged):
            indices, norms = self._merged.view()
            self._scores.apply(indices, norms)
            self._merged = UpdateLog()
            if self._forecast is not None:
                self._forecast.observe(indices, norms)

    def _apply_between_epochs(self) -> None:
        if not self._progress.within_epoch:
            if not self._ranks.connected:
                self._exchange(None)
            self._apply_merged()

    def _refresh(self, place: Place) -> None:
        self._apply_merged()
        mass, scored = self._scores.root
        notes = self._exchange(((self.seed, place, scored), mass, self._lead))
        views, masses, leads = zip(*notes, strict=True)
        # Machines of different kinds round powers and logarithms differently.
        if len(set(views)) > 1 or not math.isclose(min(masses), max(masses), rel_tol=1e-11):
            raise RuntimeError(
                "the ranks' samplers differ in seed, epoch, position or scores; every rank must "
                "load the same checkpoint and make the same passes over its loader"
            )
        self._apply_merged()
        if place.position == 0:
            self._plan_epoch(leads)

    def _plan_epoch(self, leads: tuple[int | None, ...]) -> None:
        wanted = self._refresh_every is not None and self._scores.root[1] > 0
        # A rank that waits for a merge while another waits for its gradients is a deadlock. So
        # merge within an epoch only when the loaders are known to prefetch equally far.
        in_step = len(leads) == 1 or (len(set(leads)) == 1 and leads[0] is not None)
        if wanted and None not in leads and not in_step:
            warnings.warn(
                "the ranks' loaders prefetch unequally far, so scores take effect only between "
                "epochs; for refresh_every, give all ranks the same num_workers and "
                "prefetch_factor",
                stacklevel=2,
            )
        self._refreshes_within_epoch, self._lead = wanted and in_step, None
        if self._forecast is not None:
            self._forecast = self._forecast.next_epoch(self._scores.snapshot())
            self._scores.set_curve(self._forecast.curve)
        self._inbox.warn_if_all_dropped()
        self._epochs_begun += 1
        if self._epochs_begun == 3 and self._attach_weights and self._scores.root[1] == 0:
            warnings.warn(
                "this AdaptiveSampler has had no scores for two epochs, so it samples uniformly; "
                "call update(), or pass it as rescaling(..., sampler=sampler)",
                stacklevel=2,
            )

    def _draw_share(self, start: Place, correction: float) -> Iterator[Chunk]:
        (epoch, position), total, stride = start, self.total_size, self.num_replicas
        if position == 0:
            self._refresh(start)
        length = total
        if self._refreshes_within_epoch and self._refresh_every is not None:
            length = -(-self._refresh_every // stride) * stride
        for begin in range(position - position % length, total, length):
            if begin > 0 and begin >= position:
                self._refresh(Place(epoch, begin))
            block = np.empty(min(length, total - begin), self._index_type)
            mix, independent = self._uniform_mix, self._method == "iid"
            _core.tree_draw(*self._scores.tree, mix, independent, block, self.seed, epoch, begin)
            share = block[max(position - begin, 0) + self.rank :: stride]
            scale = self._weight_scale(correction, len(block))
            weights = None
            if self._attach_weights:
                weights = weights_of(rates_in(self._scores.tree, share, mix), correction, scale)
            for first in range(0, len(share), CHUNK):
                part = slice(first, first + CHUNK)
                yield share[part], None if weights is None else weights[part]

    def _weight_scale(self, correction: float, num_draws: int) -> float:
        if correction == 1:
            return 1.0
        n = self._num_examples
        count = max(SCALE_SAMPLE, 16 * num_draws)
        rows = np.arange(n) if count >= n else np.random.default_rng(0).integers(n, size=count)
        return weight_scale(rates_in(self._scores.tree, rows, self._uniform_mix), correction)

    def _share_updates(self) -> None:
        self.merge()

    def _needs_all_ranks(self) -> bool:
        return self.num_replicas > 1 or self._ranks.connected

    def __getstate__(self) -> dict[str, Any]:
        # Tensors of a device must not travel to a loader's workers.
        self._collect()
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        # It is empty, and in early pickles a list.
        vars(self).update(state, _inbox=Inbox())

    def _current_rates(self) -> np.ndarray:
        self._apply_between_epochs()
        tree = self._scores.tree
        if self._forecast is not None and not self._progress.within_epoch:
            tree = self._scores.tree_under(self._forecast.next_epoch(tree[0]).curve)
        return rates_in(tree, np.arange(self._num_examples), self._uniform_mix)

    def _current_probabilities(self) -> np.ndarray:
        return self._current_rates() / self._num_examples

    def _fingerprint(self) -> float:
        return _core.fingerprint(rates_in(self._scores.tree, np.arange(self._num_examples), 0.0))

    def _identity(self) -> dict[str, Any]:
        return {"sampler": "AdaptiveSampler", **super()._identity()}

    def _shared_settings(self) -> dict[str, Any]:
        own = {"smoothing": self._smoothing, "refresh_every": self._refresh_every}
        return super()._shared_settings() | own

    def _save_scores(self) -> dict[str, Any]:
        self._collect()
        return {
            **self._scores.save(),
            "forecast": None if self._forecast is None else self._forecast.save(),
            "merged": self._merged.save(),
            "local": self._local.save(),
            "process": self._ranks.process,
            "refreshes_within_epoch": self._refreshes_within_epoch,
            "lead": self._lead,
        }

    def _load_scores(self, state: Mapping[str, Any]) -> None:
        smoothing = (
            self._smoothing if self._smoothing_given else check_smoothing(state["smoothing"])
        )
        scores, forecast = Scores.load(state, self._num_examples, smoothing), None
        if smoothing is None:
            forecast = Forecast.load(state["forecast"], self._num_examples)
            scores.set_curve(forecast.curve)
        merged = UpdateLog.load(state["merged"], self._num_examples)
        local = UpdateLog.load(state["local"], self._num_examples)
        # When all ranks load one rank's checkpoint, its own updates must count only once.
        if self._ranks.connected and state["process"] != self._ranks.process:
            local = UpdateLog()
        within, lead = bool(state["refreshes_within_epoch"]), state["lead"]
        lead = None if lead is None else check_integer("lead", lead)
        self._scores, self._merged, self._local, self._inbox = scores, merged, local, Inbox()
        self._smoothing, self._forecast = smoothing, forecast
        self._refreshes_within_epoch, self._lead = within, lead
