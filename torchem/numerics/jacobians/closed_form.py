"""Outputs and Jacobians in closed form, for a plain chain of linear layers and activations.

A chain is recognised by what its forward pass does, not by its class: every call must be a known
one, applied to the result of the call before.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional as F

from torchem.numerics.compiling import Array, compiled, require
from torchem.numerics.jacobians.tracing import Call

_aten = torch.ops.aten

# Each rule takes the gradient g, the input x, the output y, and then the function's own options.
_RULES: dict[Callable[..., Tensor], Any] = {
    torch.tanh: lambda g, x, y: _aten.tanh_backward.default(g, y),
    torch.sigmoid: lambda g, x, y: _aten.sigmoid_backward.default(g, y),
    torch.relu: lambda g, x, y: _aten.threshold_backward.default(g, x, 0),
    torch.sin: lambda g, x, y: g * x.cos(),
    F.silu: lambda g, x, y: _aten.silu_backward.default(g, x),
    F.softsign: lambda g, x, y: g / (1 + x.abs()).square(),
    F.gelu: lambda g, x, y, approximate="none": _aten.gelu_backward.default(
        g, x, approximate=approximate
    ),
    F.elu: lambda g, x, y, alpha=1.0: _aten.elu_backward.default(g, alpha, 1, 1, False, x),
    F.leaky_relu: lambda g, x, y, negative_slope=0.01: _aten.leaky_relu_backward.default(
        g, x, negative_slope, False
    ),
    F.softplus: lambda g, x, y, beta=1.0, threshold=20.0: _aten.softplus_backward.default(
        g, x, beta, threshold
    ),
}
_SPELLINGS: dict[Callable[..., Tensor], Callable[..., Tensor]] = {F.relu: torch.relu} | {
    getattr(Tensor, name): getattr(torch, name) for name in ("tanh", "sigmoid", "relu", "sin")
}


class Activation(NamedTuple):
    """An elementwise function with a known derivative, and the options it was called with."""

    function: Callable[..., Tensor]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, call: Call) -> "Activation | None":
        function = _SPELLINGS.get(call.function, call.function)
        kwargs = {name: value for name, value in call.kwargs.items() if name != "inplace"}
        options = [*call.args[1:], *kwargs.values()]
        if function in _RULES and all(isinstance(option, int | float | str) for option in options):
            return cls(function, call.args[1:], kwargs)
        return None

    @property
    def has_default_options(self) -> bool:
        """Whether every option has its default."""
        defaults = _RULES[self.function].__defaults__ or ()
        options = *self.args, *self.kwargs.values()
        return options == defaults[: len(options)]

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x, *self.args, **self.kwargs)

    def backward(self, gradient: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return _RULES[self.function](gradient, x, y, *self.args, **self.kwargs)


# Numbers in the widest intermediate result of one run of rows, so that it stays cached.
_WORKING_NUMBERS = 2**18

# These leave the numbers and their order as they are.
_RESHAPES = {torch.flatten, torch.reshape, torch.squeeze, torch.unsqueeze} | {
    getattr(Tensor, name)
    for name in ("flatten", "reshape", "squeeze", "unsqueeze", "view", "contiguous", "clone")
}


class Linear(NamedTuple):
    """A weight or bias is an index among the trainable tensors, or else the frozen tensor."""

    weight: int | Tensor
    bias: int | Tensor | None
    shape: tuple[int, int]

    @property
    def is_trainable(self) -> bool:
        return isinstance(self.weight, int) or isinstance(self.bias, int)

    def matrix(self, pieces: Sequence[Tensor]) -> Tensor:
        if not isinstance(self.weight, int):
            return self.weight.to(pieces[0].device)
        piece = pieces[self.weight]
        return piece.view(*piece.shape[:-1], *self.shape)

    def forward(self, pieces: Sequence[Tensor], x: Tensor) -> Tensor:
        W = self.matrix(pieces)
        bias = pieces[self.bias] if isinstance(self.bias, int) else self.bias
        bias = None if bias is None else bias.to(x.device)
        if W.ndim == 2 and (bias is None or bias.ndim == 1):
            return F.linear(x, W, bias)
        y = (x[:, None] @ W.mT)[:, 0]
        return y if bias is None else y.add_(bias)


class Chain:
    """Linear layers and activations in sequence. `sizes` are those of the trainable tensors."""

    def __init__(self, layers: list[Linear | Activation], sizes: list[int], like: Tensor) -> None:
        self._layers, self._sizes = layers, sizes
        linear = {index: layer for index, layer in enumerate(layers) if isinstance(layer, Linear)}
        self._first_trained = min(at for at, layer in linear.items() if layer.is_trainable)
        outputs = linear[max(linear)].shape[0]
        self._identity = torch.eye(outputs, dtype=like.dtype, device=like.device)[:, None]
        widest = max(layer.shape[0] for layer in linear.values())
        self.chunk_rows = max(1, _WORKING_NUMBERS // (widest * outputs))

    @cached_property
    def table(self) -> np.ndarray | None:
        """The layers for the compiled Jacobian. None with a frozen tensor or other activation."""
        starts, rows = [0, *accumulate(self._sizes)], []
        width = next(layer for layer in self._layers if isinstance(layer, Linear)).shape[1]
        for layer in self._layers:
            if isinstance(layer, Activation):
                if layer.function not in KINDS or not layer.has_default_options:
                    return None
                rows.append((KINDS[layer.function], width, width, -1, -1))
            elif isinstance(layer.weight, Tensor) or isinstance(layer.bias, Tensor):
                return None
            else:
                width, inputs = layer.shape
                bias = -1 if layer.bias is None else starts[layer.bias]
                rows.append((LINEAR, inputs, width, starts[layer.weight], bias))
        return np.array(rows, dtype=np.int64)

    def outputs(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        return self._values(weights.split_with_sizes(self._sizes, -1), x)[-1]

    def linearise(
        self, weights: Tensor, x: Tensor, jacobian: Float[Tensor, "rows outputs weights"]
    ) -> Float[Tensor, "rows outputs"]:
        """Fill `jacobian` by back-propagation (Rumelhart et al., 1986), and return the outputs.

        With δ = ∂f/∂y at a layer y = Wx + b: ∂f/∂b = δ, ∂f/∂W = δ ⊗ x and ∂f/∂x = δW.
        """
        pieces = weights.split_with_sizes(self._sizes, -1)
        values = self._values(pieces, x)
        # With the outputs' axis first, a layer's values broadcast against the gradient.
        blocks = jacobian.transpose(0, 1).split_with_sizes(self._sizes, -1)
        gradient = self._identity.to(x.device).expand(-1, x.shape[0], -1)
        for index in range(len(self._layers) - 1, self._first_trained - 1, -1):
            layer, given = self._layers[index], values[index]
            if isinstance(layer, Activation):
                gradient = layer.backward(gradient, given, values[index + 1])
                continue
            if isinstance(layer.bias, int):
                blocks[layer.bias].copy_(gradient)
            if isinstance(layer.weight, int):
                block = blocks[layer.weight].view(*gradient.shape, -1)
                torch.mul(gradient.unsqueeze(3), given.unsqueeze(1), out=block)
            if index > self._first_trained:
                W = layer.matrix(pieces)
                if index == len(self._layers) - 1:
                    gradient = W.expand(x.shape[0], -1, -1).transpose(0, 1)
                elif W.ndim == 2:
                    gradient = gradient @ W
                else:
                    gradient = torch.bmm(gradient.transpose(0, 1), W).transpose(0, 1)
        return values[-1]

    def linearise_row(self, weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        G = weights.new_empty(1, self._identity.shape[0], weights.shape[0])
        return self.linearise(weights, row[None], G)[0], G[0]

    def _values(self, pieces: Sequence[Tensor], x: Tensor) -> list[Tensor]:
        """The input of each layer, and the output of the last."""
        values = [(x if x.ndim == 2 else x.reshape(x.shape[0], -1)).double()]
        for layer in self._layers:
            if isinstance(layer, Linear):
                values.append(layer.forward(pieces, values[-1]))
            else:
                values.append(layer.forward(values[-1]))
        return values


def has_hooks(module: nn.Module) -> bool:
    kinds = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
    return any(getattr(nn.modules.module, f"_global{kind}") for kind in kinds) or any(
        getattr(part, kind) for part in module.modules() for kind in kinds
    )


def recognise(
    calls: list[Call], x: Tensor, output: Tensor, trained: list[Tensor], frozen: list[Tensor]
) -> Chain | None:
    """The chain that `calls` form from `x` to `output`, if it uses each trained tensor once."""
    unused: dict[int, int | Tensor] = {id(tensor): tensor for tensor in frozen}
    unused |= {id(tensor): index for index, tensor in enumerate(trained)}
    layers: list[Linear | Activation] = []
    current = x
    for call in calls:
        if not call.args or call.args[0] is not current:
            return None
        if not changes_nothing(call):
            is_linear = call.function is F.linear
            layer = _linear(call, len(x), unused) if is_linear else Activation.of(call)
            if layer is None:
                return None
            layers.append(layer)
        current = call.result
    if current is not output or any(id(tensor) in unused for tensor in trained):
        return None
    return Chain(layers, [tensor.numel() for tensor in trained], output)


def _linear(call: Call, rows: int, unused: dict[int, int | Tensor]) -> Linear | None:
    if call.kwargs:
        return None
    x, weight = call.args[:2]
    bias = call.args[2] if len(call.args) > 2 else None
    if weight.ndim != 2 or x.numel() != rows * weight.shape[1]:
        return None
    if bias is not None and (id(bias) not in unused or bias.shape != weight.shape[:1]):
        return None
    if id(weight) not in unused:
        return None
    return Linear(unused.pop(id(weight)), unused.pop(id(bias), None), tuple(weight.shape))


def changes_nothing(call: Call) -> bool:
    if call.function is F.dropout:
        return not call.kwargs["training"]
    if call.function is Tensor.__getitem__:
        index = call.args[1] if isinstance(call.args[1], tuple) else call.args[1:]
        plain = all(part is None or part is ... or isinstance(part, int | slice) for part in index)
        return plain and call.result.numel() == call.args[0].numel()
    return call.function in _RESHAPES and call.result.dtype == call.args[0].dtype


#: A chain is a table with a row for each layer: its kind, its inputs and outputs, and where its
#: weight and its bias start among the weights, or −1. A SKIP adds to the values a product of its
#: weight with the chain's inputs from the place of its bias on, or without a weight those inputs.
LINEAR, SKIP, TANH, SIGMOID, RELU, SILU, GELU, ELU, SOFTPLUS, SHARP, SIN = range(11)
#: SHARP is a softplus with this β.
SHARPNESS = 3.0
KINDS = {
    torch.tanh: TANH,
    torch.sigmoid: SIGMOID,
    torch.relu: RELU,
    F.silu: SILU,
    F.gelu: GELU,
    F.elu: ELU,
    F.softplus: SOFTPLUS,
    torch.sin: SIN,
}


@compiled
def workspace(layers: Array, size: int, width: int, last_width: int) -> Array:
    """Scratch memory for each layer's values and derivatives, and two gradients.

    It checks the chain against the numbers of weights, inputs and outputs.
    """
    given, widest = width, max(width, 1)
    for layer in range(len(layers)):
        kind, inputs, outputs, weight, bias = layers[layer]
        if kind == SKIP:
            require(outputs == width and 0 <= bias <= given - inputs)
            require(0 <= weight <= size - inputs * outputs or (weight < 0 and inputs == outputs))
        else:
            require(outputs >= 0 and (inputs == width if layer else 0 <= inputs <= width))
        if kind == LINEAR:
            require(0 <= weight <= size - inputs * outputs and bias <= size - outputs)
        width, widest = outputs, max(widest, outputs)
    require(width == last_width or not len(layers))
    return np.empty((2 * len(layers) + 3, widest))


@compiled
def _activate(kind: int, x: float) -> tuple[float, float]:
    """The value and its derivative."""
    if kind == TANH:
        y = math.tanh(x)
        return y, 1 - y * y
    if kind == RELU:
        return (0.0, 0.0) if x <= 0 else (x, 1.0)
    if kind == ELU:
        return (x, 1.0) if x > 0 else (math.expm1(x), math.exp(x))
    if kind == SIN:
        return math.sin(x), math.cos(x)
    if kind == GELU:
        below = (1 + math.erf(x / math.sqrt(2))) / 2
        return x * below, below + x * math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    beta = SHARPNESS if kind == SHARP else 1.0
    s = 1 / (1 + math.exp(-beta * x))
    if kind in (SOFTPLUS, SHARP):
        return (x, 1.0) if beta * x > 20 else (math.log1p(math.exp(beta * x)) / beta, s)
    return (s, s * (1 - s)) if kind == SIGMOID else (x * s, s * (1 + x * (1 - s)))


@compiled
def linearise(layers: Array, weights: Array, x: Array, f: Array, G: Array, work: Array) -> None:
    """Fill the outputs f and their Jacobian G = ∂f/∂weights, unless G has no rows."""
    depth = len(layers)
    for i in range(len(x)):
        work[0, i] = x[i]
    for layer in range(depth):
        kind, inputs, outputs, weight, bias = layers[layer]
        given, found, slopes = work[layer], work[layer + 1], work[depth + 1 + layer]
        source = x[bias:] if kind == SKIP else given
        for j in range(outputs):
            if kind > SKIP:
                found[j], slopes[j] = _activate(kind, given[j])
                continue
            total = given[j] if kind == SKIP else weights[bias + j] if bias >= 0 else 0.0
            own = weights[weight + j * inputs :]
            for i in range(inputs if weight >= 0 else 0):
                total += own[i] * source[i]
            found[j] = total if weight >= 0 else total + source[j]
    for output in range(len(f)):
        f[output] = work[depth, output]
    for output in range(len(G)):
        after, before = work[-1], work[-2]
        for j in range(len(f)):
            after[j] = j == output
        for layer in range(depth - 1, -1, -1):
            kind, inputs, outputs, weight, bias = layers[layer]
            if kind > SKIP:
                for j in range(outputs):
                    after[j] *= work[depth + 1 + layer, j]
                continue
            given = x[bias:] if kind == SKIP else work[layer]
            for i in range(inputs):
                before[i] = 0.0
            for j in range(outputs if weight >= 0 else 0):
                if kind == LINEAR and bias >= 0:
                    G[output, bias + j] = after[j]
                own, slopes = weights[weight + j * inputs :], G[output, weight + j * inputs :]
                for i in range(inputs):
                    slopes[i] = after[j] * given[i]
                    before[i] += after[j] * own[i]
            if kind == LINEAR:
                after, before = before, after
