"""The paired form: scaling each example's gradient where it leaves the loss for the model."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_isample.optim._feedback import Feedback
from torch_isample.optim._outputs import list_tensors, map_tensors, upstream_nodes
from torch_isample.sampling._base import BaseSampler
from torch_isample.sampling.draws import Draw, WithDraws

EXPLICIT_FORM = "or weight the loss yourself: (draw.weights * per_example_loss).mean()"


class Rescaling:
    """What `ProxSGD.rescaling` returns. Each loop over it hooks the model for its own duration."""

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        hook: "OutputHook",
        loader: Iterable[Any],
        model: nn.Module,
        sampler: Any,
        scaler: Any,
        monitor: Any,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
        if sampler is not None and not isinstance(sampler, BaseSampler):
            raise TypeError(
                "sampler must be an ImportanceSampler or an AdaptiveSampler, not "
                f"{type(sampler).__name__}"
            )
        # A progress bar keeps the loader as its `iterable`.
        inner = getattr(loader, "iterable", loader)
        dataset = getattr(inner, "dataset", None)
        if sampler is None and isinstance(dataset, WithDraws):
            sampler = dataset.sampler
        if sampler is None and monitor is not None:
            raise ValueError("a monitor needs the sampler, which this loader hides; pass sampler=")
        parts = [getattr(inner, name, None) for name in ("batch_sampler", "sampler")]
        shards = max(getattr(part, "num_processes", 1) for part in parts)
        if sampler is not None and sampler.num_replicas > 1 and shards > 1:
            raise ValueError(
                "both the sampler and Accelerate shard the draws, which drops most of them; "
                "build the sampler with num_replicas=1"
            )
        self._optimizer, self._hook, self._loader, self._model = optimizer, hook, loader, model
        self._sampler, self._scaler, self._monitor = sampler, scaler, monitor

    def __len__(self) -> int:
        return len(self._loader)  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Any]:
        feedback = Feedback(
            self._optimizer, self._model, self._sampler, self._scaler, self._monitor
        )
        loop = Loop(self._optimizer, self._model, feedback)
        self._hook.attach(self._model, loop)
        try:
            for batch in self._loader:
                item, draw = split_batch(batch)
                loop.begin_batch(draw)
                yield item
                if self._hook.loop is not loop:
                    raise RuntimeError(
                        "another loop over this optimizer's rescaling() began inside this one"
                    )
                loop.end_batch()
        finally:
            loop.end_batch()
            if self._hook.loop is loop:
                self._hook.detach()
        feedback.end_pass()


def split_batch(batch: Any) -> tuple[Any, Draw]:
    if not (isinstance(batch, list | tuple) and len(batch) == 2 and isinstance(batch[1], Draw)):
        raise TypeError(
            "the batch holds no draws: rescaling needs DataLoader(WithDraws(dataset, sampler), "
            "sampler=sampler), and a collate_fn must return (batch, default_collate(draws))"
        )
    item, draw = batch
    if not isinstance(draw.weights, Tensor) or draw.weights.ndim != 1:
        raise TypeError("the draws have no batch dimension; give the loader a batch_size")
    return item, draw


class OutputHook:
    """The forward hook. An optimizer keeps one, so code compiled with it stays valid."""

    def __init__(self) -> None:
        self.loop: Loop | None = None
        self._handle: Any = None
        # Traced, the hook would freeze one batch's weights into the graph.
        self._untraced = torch.compiler.disable(self._rescale)

    def __call__(self, model: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        rescale = self._untraced if torch.compiler.is_compiling() else self._rescale
        return rescale(args, kwargs, output)

    def _rescale(self, args: Any, kwargs: Any, output: Any) -> Any:
        if self.loop is None or self.loop.draw is None or not torch.is_grad_enabled():
            return None
        return self.loop.rescale([*args, *kwargs.values()], output)

    def __reduce__(self) -> tuple[Any, ...]:
        # A model that is copied or saved inside the loop gets a hook that does nothing.
        return OutputHook, ()

    def attach(self, model: nn.Module, loop: "Loop") -> None:
        self.detach()
        self.loop, self._handle = loop, model.register_forward_hook(self, with_kwargs=True)

    def detach(self) -> None:
        if self._handle is not None:
            self._handle.remove()
        self.loop = self._handle = None

    def check_step(self) -> None:
        if self.loop is not None:
            self.loop.check_step()


class Loop:
    """One pass over a loader: the current draw, and the evidence that steps are rescaled."""

    def __init__(self, optimizer: torch.optim.Optimizer, model: nn.Module, feedback: Feedback):
        self.feedback = feedback
        self.draw: Draw | None = None
        self.rescaled = False
        self._stepped = False
        self._scaling_nodes: list[Any] = []
        inside = set(model.parameters())
        # Parameters outside the model are rescaled only if they act before it.
        self._unproven = {
            param
            for group in optimizer.param_groups
            for param in group["params"]
            if param not in inside
        }

    def begin_batch(self, draw: Draw) -> None:
        if self._stepped:
            self.rescaled = self._stepped = False
        self.draw = draw
        self.feedback.begin_batch(draw.weights.shape[0])

    def end_batch(self) -> None:
        self.draw, self._scaling_nodes = None, []

    def rescale(self, inputs: list[Any], output: Any) -> Any:
        assert self.draw is not None
        tensors = list_tensors(output)
        # A call under torch.func, as by gradient_norms, is no part of the training step.
        if not tensors or torch.func.debug_unwrap(tensors[0]) is not tensors[0]:
            return None
        call = Call(self, self.draw, self.feedback.linear_input(inputs, tensors))
        if self._scaling_nodes or self._unproven:
            nodes = upstream_nodes(tensors)
            self._unproven -= {node.variable for node in nodes if hasattr(node, "variable")}
            call.chained = not nodes.isdisjoint(self._scaling_nodes)
        if tensors[0] is output and output.grad_fn is not None and output._base is None:
            # The usual case needs no copy, which saves a small model much of the overhead.
            output.grad_fn.register_prehook(call.backward)
            self._scaling_nodes.append(output.grad_fn)
            return None
        copies = ScaleRows.apply(call, *tensors)
        self._scaling_nodes.append(copies[0].grad_fn)
        remaining = iter(copies)
        return map_tensors(output, lambda _: next(remaining))

    def check_step(self) -> None:
        if not self.rescaled:
            raise RuntimeError(
                "these gradients never passed through the output of the model given to "
                "rescaling(), so they are not rescaled. Call that model as model(x), not "
                f"model.forward(x), and pass the compiled one if it is compiled; {EXPLICIT_FORM}"
            )
        for param in self._unproven:
            if param.grad is not None:
                raise RuntimeError(
                    f"a parameter of shape {tuple(param.shape)} acts after the model given to "
                    "rescaling(), so its gradient is not rescaled. Pass a module that includes "
                    f"it, {EXPLICIT_FORM}"
                )
        self._stepped = True


@dataclasses.dataclass
class Call:
    """What the backward pass needs to know of one call of the model."""

    loop: Loop
    draw: Draw
    linear_input: Tensor | None
    chained: bool = False

    def backward(self, grads: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
        used = [grad for grad in grads if grad is not None]
        if used:
            self._check(used)
            self.loop.feedback.observe(self.draw, used, self.linear_input)
            self.loop.rescaled = True
        weights = self.draw.weights
        return tuple([None if grad is None else scale_rows(grad, weights) for grad in grads])

    def _check(self, grads: Iterable[Tensor]) -> None:
        size = self.draw.weights.shape[0]
        for grad in grads:
            # A batch of one may have been squeezed away.
            if grad.shape[:1] != (size,) and not (size == 1 and grad.ndim < 2):
                raise RuntimeError(
                    f"the loss uses a model output of shape {tuple(grad.shape)}, whose first "
                    f"dimension is not the batch dimension ({size}). Return one row for each "
                    f"example, {EXPLICIT_FORM}"
                )
        if self.chained:
            raise RuntimeError(
                "the model was called on its own output, so gradients would be rescaled twice. "
                f"Pass a module that makes all of the calls, {EXPLICIT_FORM}"
            )
        if torch.is_grad_enabled():
            raise RuntimeError(
                "with create_graph=True, gradients would be rescaled twice. Leave it out, "
                f"{EXPLICIT_FORM}"
            )


class ScaleRows(torch.autograd.Function):
    """Copies the outputs, and scales the rows of their gradients.

    Hooks on the outputs themselves would scale twice where one output feeds another, and would be
    lost when a view is changed in place.
    """

    @staticmethod
    def forward(ctx: Any, call: Call, *outputs: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.set_materialize_grads(False)
        return tuple(output.clone() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *ctx.call.backward(grads)


def scale_rows(grad: Tensor, weights: Tensor) -> Tensor:
    shape = [-1] + [1] * (grad.ndim - 1) if grad.ndim else []
    if grad.element_size() >= 4:
        return grad * weights.to(grad).view(shape)
    # Half precision would round the weights, or overflow.
    return (grad * weights.to(grad.device, torch.float32).view(shape)).to(grad.dtype)
