"""Importance-sampled training for PyTorch."""

from torch_isample.monitor import Monitor
from torch_isample.optim.averaging import AveragedIterates
from torch_isample.optim.proxsgd import ProxSGD
from torch_isample.optim.schedules import FixedHorizonLR, InverseTimeLR
from torch_isample.sampling.adaptive import AdaptiveSampler
from torch_isample.sampling.draws import Draw, WithDraws
from torch_isample.sampling.fixed import ImportanceSampler
from torch_isample.sampling.gradients import gradient_norms

__all__ = [
    "AdaptiveSampler",
    "AveragedIterates",
    "Draw",
    "FixedHorizonLR",
    "ImportanceSampler",
    "InverseTimeLR",
    "Monitor",
    "ProxSGD",
    "WithDraws",
    "gradient_norms",
]
