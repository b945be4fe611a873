"""From a classifier's scores to its classes and their probabilities."""

from typing import Any

import torch
from torch.nn.functional import logsigmoid

from torch_isample._problem.losses import CROSS_ENTROPY

PROBABILISTIC = ("logistic", CROSS_ENTROPY)


def choose_classes(scores: torch.Tensor, loss: str, classes: Any) -> torch.Tensor:
    """Their places among `classes`. With several labels, there is a column for each."""
    return (scores.squeeze(1) > 0).long() if _are_binary(loss, classes) else scores.argmax(1)


def log_probabilities(scores: torch.Tensor, loss: str, classes: Any) -> torch.Tensor:
    if loss == CROSS_ENTROPY:
        return scores.log_softmax(1)
    if not _are_binary(loss, classes):
        return logsigmoid(scores).log_softmax(1)
    return logsigmoid(torch.cat([-scores, scores], 1) if scores.shape[1] == 1 else scores)


def _are_binary(loss: str, classes: Any) -> bool:
    """Whether each score decides between two classes."""
    return len(classes) == 2 and loss != CROSS_ENTROPY
