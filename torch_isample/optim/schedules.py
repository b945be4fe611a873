"""The paper's step sizes, as schedulers that are stepped after every batch."""

import math
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torch_isample._checks import check_format, check_integer, check_number

FORMAT_VERSION = 1


class _Schedule(LRScheduler):
    """A schedule in closed form, which replaces the optimizer's own rate."""

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "format_version": FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        name = type(self).__name__
        check_format(state_dict, name, FORMAT_VERSION)
        # Torch's private entries, and `verbose`, come and go between its releases.
        needed = [key for key in self.state_dict() if key[0] != "_" and key != "verbose"]
        missing = [key for key in needed if key not in state_dict]
        if missing:
            raise ValueError(f"this is not a whole state of {name}: it has no {missing[0]!r}")
        if len(state_dict["base_lrs"]) != len(self.base_lrs):
            raise ValueError(f"this state of {name} was saved for other parameter groups")
        super().load_state_dict({k: v for k, v in state_dict.items() if k != "format_version"})
        # Building the scheduler has reset the rate, perhaps after the optimizer was loaded.
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            if hasattr(group["lr"], "fill_"):
                group["lr"].fill_(rate)
            else:
                group["lr"] = rate


class InverseTimeLR(_Schedule):
    """The step size for strongly convex objectives, at step t = 1, 2, ...

        lr = 1 / (alpha + mu · t)

    With the defaults it is 1/(λt), where λ is the l2 penalty. The optimizer's own `lr` is replaced.

    Args:
        optimizer: Any optimizer.
        mu: The strong convexity. The default is the largest `l2` of the optimizer's groups.
        alpha: Damps the first steps. The smoothness constant of the loss is a safe choice.

    Example:
        >>> import torch
        >>> from torch_isample import ProxSGD
        >>> optimizer = ProxSGD([torch.zeros(1, requires_grad=True)], lr=0.0, l2=0.5)
        >>> scheduler = InverseTimeLR(optimizer)
        >>> for _ in range(2):
        ...     print(scheduler.get_last_lr())
        ...     optimizer.step()
        ...     scheduler.step()
        [2.0]
        [1.0]

    Reference:
        Zhao and Zhang, Stochastic Optimization with Importance Sampling, Theorems 1 and 2.
    """

    def __init__(self, optimizer: Optimizer, mu: float | None = None, alpha: float = 0.0) -> None:
        if mu is None:
            mu = max(group.get("l2", 0) for group in optimizer.param_groups)
            if not mu:
                raise ValueError("the optimizer has no l2 penalty to take mu from; pass mu")
        self.mu = check_number("mu", mu)
        self.alpha = check_number("alpha", alpha)
        if self.mu == self.alpha == 0:
            raise ValueError("mu and alpha must not both be 0")
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        return [1 / (self.alpha + self.mu * (self.last_epoch + 1))] * len(self.base_lrs)


class FixedHorizonLR(_Schedule):
    """The constant step size for convex objectives and a run of known length.

        lr = distance / (gradient_bound · √total_steps)

    The optimizer's own `lr` is replaced.

    Args:
        optimizer: Any optimizer.
        total_steps: The number of steps T of the whole run.
        distance: A bound on the distance from the start to the optimum. For a σ-strongly convex
            mirror map with divergence B, it is √(2σB).
        gradient_bound: A bound on the rescaled gradients' root mean square. When sampling in
            proportion to bounds G_i, it is their mean.

    Example:
        >>> import torch
        >>> optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)])
        >>> FixedHorizonLR(optimizer, 100, distance=2.0, gradient_bound=4.0).get_last_lr()
        [0.05]

    Reference:
        Zhao and Zhang, Stochastic Optimization with Importance Sampling, Theorem 3.
    """

    def __init__(
        self, optimizer: Optimizer, total_steps: int, *, distance: float, gradient_bound: float
    ) -> None:
        self.rate = check_number("distance", distance, positive=True) / (
            check_number("gradient_bound", gradient_bound, positive=True)
            * math.sqrt(check_integer("total_steps", total_steps, 1))
        )
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        return [self.rate] * len(self.base_lrs)
