"""SDCA's settings, checked against the loss and each other."""

import math
from typing import Any, NamedTuple

from torch_isample._checks import check_choice, check_integer, check_number
from torch_isample._losses import Loss
from torch_isample.linear.ascent import STEPS
from torch_isample.linear.running import SAMPLINGS


class Plan(NamedTuple):
    draws: str
    step: str
    uniform_first_epoch: bool
    average: bool
    tol: float
    max_epochs: int

    @property
    def adaptive(self) -> bool:
        return self.draws == "active"


def make_plan(model: Any, loss: Loss) -> Plan:
    step = check_choice("step", model.step, STEPS)
    _check_suits(loss, f"step={step!r}", "smooth" if step == "fixed" else step)
    return Plan(
        _draws(model, loss),
        step,
        bool(model.uniform_first_epoch),
        bool(model.average),
        check_number("tol", model.tol),
        check_integer("max_epochs", model.max_epochs, 1),
    )


def _draws(model: Any, loss: Loss) -> str:
    sampling = check_choice("sampling", model.sampling, SAMPLINGS)
    if sampling == "adaptive" and model.average:
        raise ValueError("average=True needs sampling='importance', 'shuffle' or 'uniform'")
    if sampling != "importance":
        if model.distribution is not None or model.uniform_first_epoch:
            raise ValueError("distribution and uniform_first_epoch need sampling='importance'")
        return "active" if sampling == "adaptive" else sampling
    if model.distribution is None:
        return "smooth" if loss.gamma > 0 else "lipschitz"
    distribution = check_choice("distribution", model.distribution, ("smooth", "lipschitz"))
    _check_suits(loss, f"distribution={distribution!r}", distribution)
    return distribution


def _check_suits(loss: Loss, option: str, needs: str) -> None:
    if needs == "smooth" and loss.gamma == 0:
        raise ValueError(f"{option} needs a smooth loss, and {loss.name} has a kink")
    if needs == "lipschitz" and math.isinf(loss.lipschitz):
        raise ValueError(f"{option} needs a Lipschitz loss, and {loss.name} is not")
