"""Decides how many of a batch's examples to train on, and draws which."""

import math
import random
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_isample._checks import check_integer, check_number
from torch_isample._devices import Download, widest_float
from torch_isample.objective._cost import Costs
from torch_isample.sampling._ranks import Ranks

# The shares of a batch that may be kept. They are few, as each is a shape to compile.
SHARES = (1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2)
# The least chance of any example, as a part of the share. It bounds the harm of a wrong score.
FLOOR = 0.2
# Thinning may add this much to the gradient's second moment.
ADDED_VARIANCE = 0.25
# It must save this much time. A small transformer's thinned step took a tenth of a whole one more
# than estimated, and the scores do not see the variance that comes from dropout.
LEAST_SAVING = 0.2
# The scores are looked at every so many steps, and read at the next look, so that nothing waits.
LOOK_EVERY = 4
# While thinning is off a look costs a scoring pass. Looks then get this share of the run's time.
LOOKING_SHARE = 0.015
# What a look keeps of earlier ones while thinning is on. One batch says little if few are hard.
MEMORY = 0.7


def chances(scores: Tensor, count: int) -> Tensor:
    """min(1, s/τ) above a floor, with τ such that the chances add up to `count`."""
    size = scores.shape[0]
    floor = FLOOR * count / size
    rest = (count - floor * size) / (1 - floor)
    tails = scores.sort().values.cumsum(0).flip(0)
    # With the m largest capped at 1, 1/τ is (rest − m) / tail. The right m gives the largest.
    capped = torch.arange(size, dtype=scores.dtype, device=scores.device)
    return floor + (1 - floor) * (scores * ((rest - capped) / tails).max()).clamp_max(1)


def usable(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Positive scores of at most 1, and their unit. One that is not finite counts as 1."""
    scores = scores.to(widest_float(scores.device)).abs()
    unit = scores.nan_to_num(0, 0).max().clamp_min(1e-30)
    return (scores / unit).nan_to_num(1, 1).clamp_min(1e-12), unit


def uniform(seed: int, step: int, rank: int) -> float:
    """A random number that needs no state, and takes none from the user's streams."""
    return random.Random(f"{seed} {step} {rank}").random()


def count_for(share: float, size: int) -> int:
    # BatchNorm cannot train on one row.
    return min(max(math.ceil(share * size), 2), size)


class Thinning:
    """The state of thinning, which is the same on all ranks.

    Attributes:
        share: The share of the present batch that is kept, or None for all.
        may_pay: False once the costs show that no share would save time.
    """

    def __init__(self, always: bool, seed: int, ranks: Ranks) -> None:
        self.always, self._seed, self._ranks = always, seed, ranks
        self.costs: Costs | None = None
        self.may_pay = True
        self.share = SHARES[-1] if always else None
        self._step = self._next_look = 0
        # Running sums of the squared scores: as they are, and as each share would inflate them.
        self._moments = [0.0] * (1 + len(SHARES))
        self._unread: Download | None = None

    def agree_on(self, costs: Costs) -> None:
        costs, self._seed = self._ranks.gather((costs, self._seed))[0]
        self._set_costs(costs)

    def _set_costs(self, costs: Costs) -> None:
        self.costs = costs
        self.may_pay = self._pays(SHARES[0])

    def begin_step(self) -> bool:
        """Whether this batch is to be scored."""
        self._step += 1
        if self._unread is not None and self._step % LOOK_EVERY == 0:
            self._decide(self._unread.read())
        return self.share is not None or (self.may_pay and self._is_looking)

    @property
    def _is_looking(self) -> bool:
        return self._step % LOOK_EVERY == 0 and self._step >= self._next_look

    def work(self, kept_share: float) -> float:
        assert self.costs is not None
        return self.costs.work(kept_share)

    def _pays(self, share: float, inflation: float = 1.0) -> bool:
        """A gradient with `inflation` times the second moment needs up to as many more steps."""
        return self.always or self.work(share) * inflation <= 1 - LEAST_SAVING

    def _decide(self, moments: list[float]) -> None:
        assert self.costs is not None
        self._unread = None
        if all(map(math.isfinite, moments)):
            self._moments = [old + new for old, new in zip(self._moments, moments, strict=True)]
        whole, *thinned = self._moments
        inflations = [moment / whole if whole else 1.0 for moment in thinned]
        fitting = [
            share
            for share, inflation in zip(SHARES, inflations, strict=True)
            if inflation <= 1 + ADDED_VARIANCE and self._pays(share, inflation)
        ]
        self.share = min(fitting, default=SHARES[-1] if self.always else None)
        # Scores change fastest in the first steps, so those are looked at more often.
        wait = min(int(self.costs.scoring / LOOKING_SHARE) - LOOK_EVERY, self._step // 2)
        self._next_look = self._step + (0 if self.share else max(wait, 0))
        self._moments = [moment * MEMORY * bool(self.share) for moment in self._moments]

    def choose(self, scores: Tensor) -> tuple[Tensor, Tensor] | None:
        """The rows to train on, in the batch's order, and their chances. None stands for all."""
        (scores, unit), size = usable(scores), scores.shape[0]
        if self._is_looking:
            self._look_at(scores, unit)
        count = size if self.share is None else count_for(self.share, size)
        if count == size:
            return None
        each = chances(scores, count)
        start = uniform(self._seed, self._step, self._ranks.process)
        # Systematic sampling: exactly `count` rows, each with exactly its chance.
        points = torch.arange(count, dtype=each.dtype, device=each.device) + start
        rows = torch.searchsorted(each.cumsum(0), points, right=True).clamp_max(size - 1)
        return rows, each.index_select(0, rows)

    def _look_at(self, scores: Tensor, unit: Tensor) -> None:
        squares, size = (scores * unit).square(), scores.shape[0]
        inflated = [squares / chances(scores, count_for(share, size)) for share in SHARES]
        moments = torch.stack([squares, *inflated]).sum(dim=1)
        if self._ranks.connected:
            torch.distributed.all_reduce(moments, group=self._ranks._group)
        self._unread = Download(moments)

    def save(self) -> dict[str, Any]:
        return {
            "seed": self._seed,
            "step": self._step,
            "next_look": self._next_look,
            "share": self.share,
            "costs": self.costs and list(self.costs),
            "moments": list(self._moments),
            "unread": self._unread and self._unread.read(),
        }

    def loaded(self, state: Mapping[str, Any]) -> "Thinning":
        """A new object, so that a state that is refused changes nothing."""
        new = Thinning(self.always, check_integer("seed", state["seed"]), self._ranks)
        new._step, new._next_look = (
            check_integer(key, state[key]) for key in ("step", "next_look")
        )
        lengths = {len(sums) for sums in (state["moments"], state["unread"] or self._moments)}
        if state["share"] not in (None, *SHARES) or lengths != {len(self._moments)}:
            raise ValueError("this state of SampledLoss has other shares of thinning than ours")
        new.share = state["share"] or new.share
        # A state from before the first batch has none.
        if costs := state["costs"] or self.costs:
            new._set_costs(Costs(*(check_number("costs", cost) for cost in costs)))
        new._moments = [check_number("moments", moment) for moment in state["moments"]]
        if state["unread"] is not None:
            new._unread = Download(torch.tensor(state["unread"], dtype=torch.float64, device="cpu"))
        return new


class Savings:
    """What thinning has kept and cost, since each reader last asked."""

    def __init__(self) -> None:
        self._sums = 0, 0.0, 0.0
        self._seen: dict[str, tuple[int, float, float]] = {}

    def add(self, kept_share: float, work: float) -> None:
        steps, kept, done = self._sums
        self._sums = steps + 1, kept + kept_share, done + work

    def since_last(self, reader: str) -> tuple[float, float] | None:
        """The share of the examples that was trained on, and of the time that was saved."""
        before, self._seen[reader] = self._seen.get(reader, (0, 0.0, 0.0)), self._sums
        steps, kept, done = (now - then for now, then in zip(self._sums, before, strict=True))
        return (kept / steps, 1 - done / steps) if steps else None
