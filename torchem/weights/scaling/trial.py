"""A private copy of the module, run on some rows under weights of our choice, and watched."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import CheckpointFunction, checkpoint

from torchem.data.arrays import InputsError
from torchem.data.trees import Inputs, Joined, mapped, takes_gaps, takes_one_argument, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.jacobians.closed_form import changes_nothing
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import trainable
from torchem.numerics.jacobians.tracing import Call, Evaluating, Watch, output_of

_CONVOLUTIONS = {F.conv1d, F.conv2d, F.conv3d}
_PRODUCTS = {torch.matmul, torch.mm, Tensor.matmul, Tensor.__matmul__, Tensor.mm}
_SUMS = {torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__radd__}
_RECURRENT = {torch.gru, torch.lstm, torch.rnn_tanh, torch.rnn_relu}
_CELLS = {torch.gru_cell, torch.lstm_cell, torch.rnn_tanh_cell, torch.rnn_relu_cell}
#: Held while a module is called with our hooks or settings, which other threads would meet too.
ONE_CALL = threading.RLock()


def called(module: nn.Module, x: Inputs, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The module's output for a tensor, a tuple or a mapping."""
    result = result_of(module, x, device, dtype)
    try:
        return x.chosen(output_of(result)) if isinstance(x, Joined) else output_of(result)
    except TypeError as error:
        raise TorchemError(f"The network fails on a batch of inputs: {error}") from error


def result_of(
    module: nn.Module, x: Inputs, device: torch.device, dtype: torch.dtype, **more: Any
) -> Any:
    hint = ". Its parts and y differ in their rows." * isinstance(x, Joined)
    x = x.parts if isinstance(x, Joined) else x
    dtype = torch.float64 if takes_gaps(module) else dtype
    # A copy, since a forward pass may change its input in place.
    x = mapped(lambda one: one.to(device, dtype if one.is_floating_point() else None, copy=True), x)
    try:
        with _without_reentry():
            if isinstance(x, dict) and not takes_one_argument(module):
                return module(**x, **more)
            return module(*x, **more) if isinstance(x, tuple) else module(x, **more)
    except (RuntimeError, TypeError, IndexError, KeyError, ValueError) as error:
        shapes = mapped(lambda one: tuple(one.shape), x)
        raise InputsError(
            f"The network fails on a batch of inputs of shape {shapes}: {error}{hint}"
        ) from error


@contextmanager
def _without_reentry() -> Iterator[None]:
    """Reentrant checkpoints hide their layers from `autograd.grad`. The other kind does not."""

    def apply(function: Callable[..., Any], preserve_rng_state: bool, *arguments: Any) -> Any:
        return checkpoint(
            function, *arguments, use_reentrant=False, preserve_rng_state=preserve_rng_state
        )

    with ONE_CALL:
        CheckpointFunction.apply = apply  # type: ignore[method-assign]
        try:
            yield
        finally:
            del CheckpointFunction.apply


@dataclass(eq=False)
class Affine:
    """The calls of an affine layer. Its tensors are given by their places among the trainable."""

    weight: int
    bias: int | None
    #: The weight's axis of outputs. The next runs over the inputs, or the same if it is alone.
    axis: int
    #: None for an embedding, whose inputs are indices.
    inputs: Tensor | None
    #: None of a recurrent layer, whose results are no affine function.
    results: list[Tensor]
    #: Where the inputs and the result have their features.
    features: int = -1
    is_padded: bool = False
    #: Under weight normalisation, `weight` is the tensor of each output's norm.
    is_normed: bool = False
    #: Whether it alone sees the module's input, and whether its result is the module's output.
    takes_x: bool = False
    gives_output: bool = False
    #: Whether its result reaches the output through no other affine layer.
    is_last: bool = False

    def add(self, call: "Affine") -> "Affine":
        """A later call's inputs count if they are data, as the first call's were."""
        if call is not self:
            self.results += call.results
            old, new = self.inputs, call.inputs
            if old is not None and new is not None and not (old.requires_grad or new.requires_grad):
                old, new = torch.atleast_2d(old, new)
                self.inputs = torch.cat([old, new]) if old.shape[1:] == new.shape[1:] else old
        return self


class Trial:
    """With `statistics`, BatchNorm takes them from the rows, as it does while it learns them."""

    def __init__(self, module: nn.Module, x: Inputs, statistics: bool = False) -> None:
        self.module, self.x = private_copy(module, share_frozen=True), x
        self.weights = [*trainable(self.module).values()]
        for part in self.module.modules():
            part.training = statistics and isinstance(part, _BatchNorm)

    def __call__(self, weights: Sequence[Tensor]) -> Tensor:
        """The outputs, shaped (rows, outputs)."""
        self._set(weights)
        with torch.no_grad(), Evaluating():
            return self._flat(self._run().detach())

    def layers(self, weights: Sequence[Tensor]) -> tuple[list[Affine], Tensor]:
        """In the order of their calls, and the outputs with their graph."""
        self._set(weights)
        calls: list[Call] = []
        given: list[Any] = []
        hook = self.module.register_forward_pre_hook(lambda _, x: given.extend(x), prepend=True)
        try:
            with torch.enable_grad(), Evaluating(), Watch(calls.append):
                output = self._run()
        finally:
            hook.remove()
        places = {id(weight): place for place, weight in enumerate(self.weights)}
        x = given[0] if isinstance(self.x, Tensor) else None
        with torch.enable_grad():
            return _traced(calls, places, x, output), self._flat(output)

    def _set(self, weights: Sequence[Tensor]) -> None:
        with torch.no_grad():
            for weight, values in zip(self.weights, weights, strict=True):
                weight.copy_(values.to(weight.dtype))

    def _run(self) -> Tensor:
        return called(self.module, self.x, self.weights[0].device, self.weights[0].dtype)

    def _flat(self, output: Tensor) -> Tensor:
        first = tensors_of(self.x)[0]
        return output.reshape(len(first), -1).to(first.device).double()


def _traced(
    calls: list[Call], places: dict[int, int], x: Tensor | None, output: Tensor
) -> list[Affine]:
    layers: dict[int, Affine] = {}
    # By the id of each tensor: the layers that it comes from, and what it is a mere reshaping of.
    sources: dict[int, set[Affine]] = {}
    origins: dict[int, int] = {}
    norms: dict[int, int] = {}
    uses: dict[int | None, int] = {}
    for call in calls:
        arguments = [one for one in tree_leaves((call.args, call.kwargs)) if torch.is_tensor(one)]
        results = [one for one in tree_leaves(call.result) if torch.is_tensor(one)]
        origin = [origins.get(id(one), id(one)) for one in arguments]
        before = set().union(*(sources.get(id(one), ()) for one in arguments))
        if results and arguments and changes_nothing(call):
            origins[id(call.result)], sources[id(call.result)] = origin[0], before
            continue
        for one in origin:
            uses[one] = uses.get(one, 0) + 1
        is_norm = call.function is torch._weight_norm and id(call.args[1]) in places
        if is_norm and call.args[1].shape[:1] == call.args[0].shape[:1]:
            norms[id(call.result)] = places[id(call.args[1])]
        if of_call := [
            layers.setdefault(one.weight, one).add(one) for one in _affine(call, places | norms)
        ]:
            of_call[0].is_normed = of_call[0].weight in norms.values()
            before = {*of_call}
            of_call[0].takes_x = x is not None and call.function is F.linear and origin[0] == id(x)
        elif call.function in _SUMS and len(arguments) == 2:
            _take_bias(before, arguments, call.result, places)
        sources |= {id(one): before for one in results}
    each = [*places]
    for layer in layers.values():
        tensors = [each[place] for place in (layer.weight, layer.bias) if place is not None]
        is_own = all(uses.get(one) == 1 for one in tensors)
        result = id(layer.results[-1]) if layer.results else None
        layer.takes_x &= is_own and uses.get(id(x)) == 1
        layer.is_last = bool(layer.results) and layer in sources.get(id(output), ())
        layer.gives_output = is_own and origins.get(id(output), id(output)) == result
        layer.gives_output &= result not in uses
    biases = [layer.bias for layer in layers.values() if layer.bias is not None]
    return [one for one in layers.values() if one.bias is None or biases.count(one.bias) == 1]


def _affine(call: Call, places: dict[int, int]) -> Iterator[Affine]:
    function, result = call.function, call.result
    args: Any = (*call.args, None, None, None, None)
    weight, bias = places.get(id(args[1])), places.get(id(call.kwargs.get("bias", args[2])))
    if weight is not None and args[1].ndim > 1:
        if bias is not None and args[2] is not None and args[2].shape != args[1].shape[:1]:
            return
        if function is F.linear:
            yield Affine(weight, bias, 0, args[0], [result])
        elif function in _CONVOLUTIONS and args[0].ndim == args[1].ndim:
            padding = call.kwargs.get("padding", args[4])
            is_padded = any(one not in (0, None, "valid") for one in tree_leaves(padding))
            yield Affine(weight, bias, 0, args[0], [result], 1, is_padded)
        elif function in _PRODUCTS and args[1].ndim == 2:
            yield Affine(weight, None, 1, args[0], [result])
        elif function is F.embedding:
            yield Affine(weight, None, 1, None, [result])
    if function is F.batch_norm:
        weight, bias = (places.get(id(call.kwargs[name])) for name in ("weight", "bias"))
        if weight is not None:
            learns = call.kwargs["training"]
            mean, variance = (None, None) if learns else args[1:3]
            inputs = F.batch_norm(args[0], mean, variance, training=learns, eps=call.kwargs["eps"])
            yield Affine(weight, bias, 0, inputs, [result], 1)
    if function in _CELLS and id(args[2]) in places:
        yield Affine(places[id(args[2])], places.get(id(args[4])), 0, args[0], [])
    if function in _RECURRENT:
        # A packed sequence comes with one more argument.
        weights, has_bias, depth = args[2:5] if isinstance(args[3], bool) else args[3:6]
        first = weights[: len(weights) // depth]
        is_two_way = args[7 if isinstance(args[3], bool) else 8]
        for start in range(0, len(first), len(first) // (1 + is_two_way)):
            if id(first[start]) in places:
                bias = places.get(id(first[start + 2])) if has_bias else None
                yield Affine(places[id(first[start])], bias, 0, args[0], [])


def _take_bias(
    layers: set[Affine], terms: list[Tensor], result: Tensor, places: dict[int, int]
) -> None:
    """Of a layer that is written out as x @ W + b."""
    for layer in layers:
        for product, bias in (terms, terms[::-1]):
            is_bias = id(bias) in places and bias.shape == product.shape[-1:]
            if is_bias and layer.axis == 1 and product is layer.results[-1]:
                layer.bias, layer.results[-1] = places[id(bias)], result
