"""What the linear models share once they are fitted: scores, labels and saved state."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from torch_isample._checks import check_format, check_number
from torch_isample._devices import widest_float
from torch_isample._inputs import as_numpy
from torch_isample._problem.examples import Examples
from torch_isample._problem.losses import LOSSES, find_loss
from torch_isample._problem.problem import Objective
from torch_isample._problem.rows import Rows, as_rows, within_reach
from torch_isample._runtime.arrays import Array, as_tensor, contiguous, copied
from torch_isample.linear.columns import check_columns
from torch_isample.linear.predictions import PROBABILISTIC, choose_classes, log_probabilities
from torch_isample.linear.records import Record

FORMAT_VERSION = 2  # format 1 has no feature names, and no count of the outputs
LARGEST = {dtype: torch.finfo(dtype).max for dtype in (torch.float32, torch.float64)}
OBJECTIVE_SETTINGS = ("loss", "epsilon", "l2", "l1", "fit_bias")


class LinearModel(nn.Module):
    """The base of `SDCA` and `LinearSGD`."""

    # The attributes that a subclass's `fit` sets besides the ones here.
    _results: tuple[str, ...] = ()
    _losses = LOSSES

    weight: nn.Parameter
    bias: nn.Parameter | None
    loss: str
    epsilon: float | None
    l2: float
    l1: float
    fit_bias: bool
    classes: np.ndarray | None
    history: list[Record]
    feature_names: list[str] | None = None

    def __init__(self, loss: str, epsilon: float | None, l2: float, l1: float, bias: bool) -> None:
        super().__init__()
        vars(self).update(
            loss=loss, epsilon=epsilon, l2=l2, l1=l1, fit_bias=bias, classes=None, history=[]
        )
        self._parameters.update(weight=None, bias=None)

    def forward(self, X: Any) -> torch.Tensor:
        """Scores, with a column for each row of `weight`."""
        weight = self._fitted_weight()
        if not (isinstance(X, torch.Tensor) and X.layout == torch.strided):
            return self._checked_scores(X)
        self._check_device(X.device)
        self._check_width(X.shape[-1] if X.ndim else 0)
        dtype = torch.promote_types(X.dtype, weight.dtype)
        bias = None if self.bias is None else self.bias.to(dtype)
        return nn.functional.linear(X.to(dtype), weight.to(dtype), bias)

    @torch.no_grad()
    def predict(self, X: Any) -> Any:
        """Labels, or values in regression: a tensor if `X` is one and they are numbers, and
        otherwise a NumPy array."""
        scores = self._checked_scores(X)
        if self.classes is None:
            return _like(X, scores.squeeze(1))
        labels = self.classes[as_numpy(choose_classes(scores, self.loss, self.classes), "labels")]
        numeric = isinstance(X, torch.Tensor) and labels.dtype.kind in "biuf"
        if not numeric:
            return labels
        dtype = widest_float(X.device) if labels.dtype == np.float64 else None
        return torch.from_numpy(labels).to(dtype=dtype).to(X.device)

    @torch.no_grad()
    def predict_proba(self, X: Any) -> Any:
        """Each of `classes`' probability, or with several labels that of each one's second class.

        Under cross-entropy it is the softmax. Under the logistic loss, the probabilities of each of
        more than two classes against the rest are normalised.
        """
        return _like(X, self._log_probabilities(X).exp())

    @torch.no_grad()
    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, which stays finite where that rounds to 0."""
        return _like(X, self._log_probabilities(X))

    def compact(self) -> Self:
        """Drops the history and any duals, which are most of a saved model, and returns it.

        It predicts as before, and a warm start goes on from its weights.
        """
        self.history = []
        return self

    def extra_repr(self) -> str:
        return f"loss={self.loss!r}, l2={self.l2}, l1={self.l1}, bias={self.fit_bias}"

    def get_extra_state(self) -> dict[str, Any]:
        classes = self.classes
        return {
            "format_version": FORMAT_VERSION,
            "model": self._kind(),
            "objective": self._objective_settings(),
            "outputs": None if self.weight is None else len(self.weight),
            "has_bias": self.bias is not None,
            "classes": None if classes is None else classes.tolist(),
            "classes_dtype": None if classes is None else classes.dtype.str,
            "feature_names": self.feature_names,
            "history": [dataclasses.asdict(record) for record in self.history],
            **{name: getattr(self, name) for name in self._results},
        }

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *arguments: Any
    ) -> None:
        """Unlike `nn.Linear`, takes its shapes from the state, so a fresh module can load it."""
        _, strict, missing, unexpected, _ = arguments
        own = {
            key.removeprefix(prefix): state_dict[key]
            for key in state_dict
            if key.startswith(prefix)
        }
        if strict:
            unexpected += [prefix + key for key in own.keys() - {"weight", "bias", "_extra_state"}]
        if not own:
            missing.append(prefix + "_extra_state")
            return
        check_format(own.get("_extra_state"), self._kind(), FORMAT_VERSION)
        try:
            attributes = self._read_state(own["_extra_state"], own.get("weight"), own.get("bias"))
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"this state of {self._kind()} is damaged: {error!r}") from None
        device = None if self.weight is None else self.weight.device
        weight, bias = (
            own[name].detach().to(device, copy=True) if name in own else None
            for name in ("weight", "bias")
        )
        self._commit(weight, bias, **attributes)

    def _read_state(self, extra: dict[str, Any], weight: Any, bias: Any) -> dict[str, Any]:
        if extra["model"] != self._kind():
            raise ValueError(f"this is a state of {extra['model']}, not of {self._kind()}")
        settings = {name: extra["objective"][name] for name in OBJECTIVE_SETTINGS}
        find_loss(settings["loss"], settings["epsilon"], self._losses)
        classes = extra["classes"]
        if classes is not None:
            classes = np.array(classes, extra["classes_dtype"])
        names, outputs = None, 1 if classes is None or len(classes) == 2 else len(classes)
        if extra["format_version"] > 1:
            names, outputs = extra["feature_names"], extra["outputs"]
        if weight is None and extra["gap"] is not None:
            raise KeyError("weight")
        if weight is not None and (weight.ndim != 2 or len(weight) != outputs):
            raise ValueError(
                f"a weight of shape {tuple(weight.shape)} does not fit {outputs} outputs"
            )
        if bias is not None and bias.shape != (outputs,):
            raise ValueError(f"a bias of shape {tuple(bias.shape)} does not fit {outputs} outputs")
        if bias is None and extra["has_bias"]:
            raise KeyError("bias")
        history = [Record(**record) for record in extra["history"]]
        results = {name: extra[name] for name in self._results}
        return settings | results | {"classes": classes, "history": history, "feature_names": names}

    def _kind(self) -> str:
        raise NotImplementedError

    def _objective(self) -> Objective:
        if not isinstance(self.fit_bias, bool | np.bool_):
            raise TypeError(f"bias must be True or False, not {self.fit_bias!r}")
        l2, l1 = check_number("l2", self.l2), check_number("l1", self.l1)
        return Objective(
            find_loss(self.loss, self.epsilon, self._losses), l2, l1, bool(self.fit_bias)
        )

    def _objective_settings(self) -> dict[str, Any]:
        """As plain Python values, which `weights_only` loading asks for."""
        loss, l2, l1, bias = self._objective()
        epsilon = None if self.epsilon is None else loss.epsilon
        return dict(zip(OBJECTIVE_SETTINGS, (str(loss.name), epsilon, l2, l1, bias), strict=True))

    def _commit_fit(self, points: Array, examples: Examples, **attributes: Any) -> None:
        """Takes a row for each output: its weights, followed by its bias."""
        dtype, points = examples.dtype, contiguous(points)
        least, largest, total = examples.rows.backend.extremes(points.ravel())
        if least < -LARGEST[dtype] or largest > LARGEST[dtype] or math.isnan(total):
            raise ValueError("the weights overflowed; rescale X and y, or raise l2")
        weight = as_tensor(contiguous(points[:, :-1]))
        # A copy, or the two parameters would share their storage.
        bias = as_tensor(copied(points[:, -1])) if self.fit_bias else None
        if dtype != torch.float64:
            weight, bias = weight.to(dtype), None if bias is None else bias.to(dtype)
        self._commit(weight, bias, classes=examples.classes, **attributes)

    def _commit(
        self, weight: torch.Tensor | None, bias: torch.Tensor | None, **attributes: Any
    ) -> None:
        for name, values in (("weight", weight), ("bias", bias)):
            old = getattr(self, name)
            if old is not None and values is not None and _alike(old, values):
                # An optimizer may be holding this parameter.
                old.detach().copy_(values)
            else:
                trainable = old is None or old.requires_grad
                self._parameters[name] = None if values is None else nn.Parameter(values, trainable)
        self.__dict__.update(attributes)

    def _fitted_weight(self) -> torch.Tensor:
        if self.weight is None:
            raise RuntimeError(
                f"this {self._kind()} is not fitted; call fit or load_state_dict first"
            )
        return self.weight

    def _check_device(self, device: torch.device) -> None:
        if device != self.weight.device:
            raise ValueError(
                f"X is on {device} but the model is on {self.weight.device}; move one of them"
            )

    def _check_width(self, width: int) -> None:
        if width != self.weight.shape[1]:
            raise ValueError(f"X has {width} features, but the model has {self.weight.shape[1]}")

    def _log_probabilities(self, X: Any) -> torch.Tensor:
        if self.loss not in PROBABILISTIC:
            raise ValueError(
                f"predict_proba needs loss='logistic' or 'cross_entropy', not {self.loss!r}"
            )
        return log_probabilities(self._checked_scores(X), self.loss, self.classes)

    def _checked_scores(self, X: Any) -> torch.Tensor:
        self._fitted_weight()
        check_columns(X, self.feature_names)
        rows = as_rows(within_reach(X), torch.get_num_threads(), allow_empty=True)
        self._check_width(rows.d)
        self._check_device(X.device if isinstance(X, torch.Tensor) else rows.device)
        return self._score(rows)

    def _score(self, rows: Rows) -> torch.Tensor:
        device = self.weight.device
        values = as_tensor(rows.values)
        if values.dtype == torch.float64:
            values = values.to(widest_float(device))
        values = values.to(device)
        if rows.offsets is None:
            return LinearModel.forward(self, values)
        dtype = torch.promote_types(values.dtype, self.weight.dtype)
        scores = nn.functional.embedding_bag(
            as_tensor(rows.columns).to(device),
            self.weight.to(dtype).T.contiguous(),
            as_tensor(rows.offsets).to(device),
            mode="sum",
            per_sample_weights=values.to(dtype),
            include_last_offset=True,
        )
        return scores if self.bias is None else scores + self.bias.to(dtype)


def _alike(a: torch.Tensor, b: torch.Tensor) -> bool:
    return (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)


def _like(X: Any, result: torch.Tensor) -> Any:
    return result if isinstance(X, torch.Tensor) else as_numpy(result, "scores")
