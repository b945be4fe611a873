"""What the samplers share: epochs, shares among ranks, and saved states."""

import abc
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch.utils.data import DistributedSampler

from torch_isample import _core
from torch_isample._checks import check_choice, check_format, check_integer, check_number
from torch_isample.sampling._progress import (
    Cursor,
    Pass,
    PassIterator,
    Place,
    Progress,
    check_epoch,
)
from torch_isample.sampling._ranks import Ranks
from torch_isample.sampling.bounds import scores_from_data

FORMAT_VERSION = 1
# Indices become Python objects this many at a time, which keeps them in the cache.
CHUNK = 2048


def check_memory(name: str, count: int, bytes_each: int) -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if count * bytes_each > memory:
        raise ValueError(
            f"{name} is {count:,}, which needs {count * bytes_each // 2**30:,} GiB; "
            f"this machine has {memory // 2**30:,} GiB"
        )


def check_share(name: str, value: Any) -> float:
    share = check_number(name, value)
    if share > 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value!r}")
    return share


class BaseSampler(DistributedSampler[int], abc.ABC):
    """A `DistributedSampler` by type, so that Lightning does not shard it a second time."""

    def __init__(
        self,
        num_examples: int,
        num_samples: int | None,
        method: str,
        uniform_mix: float,
        seed: int | None,
        ranks: Ranks,
    ) -> None:
        self._num_examples = num_examples
        self._num_draws = (
            num_examples if num_samples is None else check_integer("num_samples", num_samples, 1)
        )
        self._method = check_choice("method", method, ("systematic", "iid"))
        self._uniform_mix = check_share("uniform_mix", uniform_mix)
        self._seed_given = seed is not None
        if seed is None:
            seed = int(torch.empty((), dtype=torch.int64, device="cpu").random_())
        self.seed = check_integer("seed", seed, -(2**63)) % 2**64
        self._ranks = ranks
        self._agreed = False
        self._progress = Progress(self._num_draws)
        # Set by WithDraws. Indices that carry their weight are several times dearer than ints.
        self._attach_weights = False

    @classmethod
    def from_data(
        cls,
        data: Any,
        *,
        loss: str = "squared_hinge",
        l2: float = 0.0,
        l1: float = 0.0,
        bound: str = "norm",
        targets: Any = None,
        **options: Any,
    ) -> Self:
        """A sampler whose scores bound each example's gradient in a linear model.

        Args:
            data: One row for each example: a tensor, an array, a sparse matrix, or a `Dataset`,
                which is streamed.
            loss: The loss that will be minimised.
            l2: Its l2 penalty.
            l1: Its l1 penalty.
            bound: `"norm"` (‖x‖ + √l2), `"lipschitz"`, `"smooth"`, or `"gradient"` (the paper's
                G_i).
            targets: The targets, which some bounds of regression losses need.
            **options: Passed to the constructor.

        Example:
            >>> from torch_isample import ImportanceSampler
            >>> ImportanceSampler.from_data([[3.0, 4.0], [9.0, 12.0]]).probabilities
            tensor([0.2500, 0.7500], dtype=torch.float64)
        """
        scores: Any = scores_from_data(data, loss=loss, l2=l2, l1=l1, bound=bound, targets=targets)
        sampler = cls(scores, **options)
        if sampler._uniform_mix == 0 and not scores.all():
            warnings.warn(
                f"{np.count_nonzero(scores == 0)} examples are all zero and will never be drawn, "
                "which is wrong if the model has a bias; pass uniform_mix to draw them too",
                stacklevel=2,
            )
        return sampler

    @abc.abstractmethod
    def _current_probabilities(self) -> np.ndarray:
        """A new array."""

    @abc.abstractmethod
    def _fingerprint(self) -> float:
        """A number of order 1 that tells this distribution from others."""

    @abc.abstractmethod
    def _draw_share(self, start: Place) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """This rank's indices from `start` to the epoch's end, with their n·p if it is needed."""

    @abc.abstractmethod
    def _save_scores(self) -> dict[str, Any]:
        """The rest of the state. It must be quick to make, and never change afterwards."""

    @abc.abstractmethod
    def _load_scores(self, state: Mapping[str, Any]) -> None:
        """Takes all that `_save_scores` gave, or raises and takes nothing."""

    @property
    def probabilities(self) -> torch.Tensor:
        """The probability p_i that a draw gives example i, as a new float64 tensor."""
        return torch.from_numpy(self._current_probabilities())

    @property
    def weights(self) -> torch.Tensor:
        """The weight 1/(n p_i) of each example, and 0 for those that are never drawn."""
        rates = self._current_probabilities()
        rates *= self._num_examples
        with np.errstate(over="ignore"):
            return torch.from_numpy(np.reciprocal(rates, out=rates, where=rates > 0))

    # The attributes of a DistributedSampler, which frameworks read.

    @property
    def num_replicas(self) -> int:  # type: ignore[override]
        return self._ranks.count

    @property
    def rank(self) -> int:  # type: ignore[override]
        return self._ranks.rank

    @property
    def num_samples(self) -> int:  # type: ignore[override]
        return -(-self._num_draws // self.num_replicas)

    @property
    def total_size(self) -> int:  # type: ignore[override]
        return self.num_samples * self.num_replicas

    @property
    def epoch(self) -> int:  # type: ignore[override]
        return self._progress.place.epoch

    shuffle = True
    drop_last = False

    def __len__(self) -> int:
        return self.num_samples

    def __iter__(self) -> Iterator[int]:
        return PassIterator.over(Pass(self._progress, self._open_epoch))

    def set_epoch(self, epoch: int) -> None:
        """Chooses the epoch of the next pass. Without it, each pass takes the next epoch.

        Naming the current epoch disturbs neither a running pass nor a loaded position.
        """
        self._progress.set_epoch(check_epoch(epoch))

    def state_dict(self) -> dict[str, Any]:
        """The state, in constant time. Further draws and updates leave it unchanged."""
        return {
            "format_version": FORMAT_VERSION,
            **self._identity(),
            "seed": self.seed,
            **self._progress.place._asdict(),
            **self._save_scores(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Makes the next pass go on from `state`. If it is refused, nothing changes."""
        name = self._identity()["sampler"]
        check_format(state, name, FORMAT_VERSION)
        try:
            for key, own in self._identity().items():
                if state[key] != own:
                    raise ValueError(
                        f"this state was saved for another sampler or dataset: its {key} is "
                        f"{state[key]!r}, not {own!r}"
                    )
            seed, place = check_integer("seed", state["seed"]) % 2**64, Place.from_state(state)
            self._load_scores(state)
        except KeyError as error:
            raise ValueError(f"this is not a whole state of {name}: it has no {error}") from None
        self.seed = seed
        self._progress.load(place)

    def _identity(self) -> dict[str, Any]:
        return {
            "num_examples": self._num_examples,
            "num_samples": self._num_draws,
            "method": self._method,
        }

    def _agree_with_other_ranks(self) -> None:
        if self._agreed or not self._ranks.connected:
            return
        settings = {**self._identity(), "seed": self.seed if self._seed_given else None}
        settings |= self._shared_settings()
        views = self._ranks.gather((settings, self._fingerprint(), self.seed))
        first, first_fingerprint, seed = views[0]
        for process, (other, fingerprint, _) in enumerate(views):
            differing = [key for key in first if other.get(key) != first[key]]
            if differing or not same_fingerprint(fingerprint, first_fingerprint):
                raise ValueError(
                    f"ranks 0 and {process} built their samplers with different "
                    f"{', '.join(differing) or 'scores'}; give all ranks the same, or pass "
                    "process_group=False if each rank has data of its own"
                )
        self.seed, self._agreed = seed, True

    def _shared_settings(self) -> dict[str, Any]:
        return {"uniform_mix": self._uniform_mix, "num_replicas": self.num_replicas}

    def _open_epoch(self, start: Place) -> tuple[Cursor, Iterator[list[int]]]:
        self._agree_with_other_ranks()
        finished = start.position >= self._num_draws
        position = start.position - start.position % self.num_replicas
        start = Place(start.epoch, self.total_size if finished else position)
        return Cursor(start, self.num_replicas), iter(()) if finished else self._chunks(start)

    def _chunks(self, start: Place) -> Iterator[list[int]]:
        for indices, rates in self._draw_share(start):
            if self._attach_weights and rates is not None:
                yield _core.attach_weights(np.ascontiguousarray(indices, np.int64), 1 / rates)
            else:
                yield indices.tolist()


def same_fingerprint(one: float, other: float) -> bool:
    # Loose enough for scores that another machine has computed in float32.
    return abs(one - other) <= 1e-6
