"""A module as a function of one flat vector of its trainable weights, with Jacobians.

The work is done on a private float64 copy in evaluation mode, so the user's module keeps its
dtype, its mode and its buffers. Weights are one vector for all rows, or one vector per row.
Plain chains of linear layers take the closed form, if it agrees with plain autograd on a few rows.
The rest take `Autograd`.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchem.numerics.devices import large_empty, working_device
from torchem.numerics.jacobians.autograd import Autograd, by_row, gradient
from torchem.numerics.jacobians.closed_form import Chain, has_hooks, recognise
from torchem.numerics.jacobians.frozen import Split
from torchem.numerics.jacobians.tracing import Reference, agree, perturbed, probe_like

# Numbers handled by one vectorised call: enough to hide its overhead, few enough to stay cached.
CHUNK_NUMBERS = 2**21


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: weight for name, weight in module.named_parameters() if weight.requires_grad}


class NetworkFunction(ABC):
    """f(x, θ) and G = ∂f/∂θ. Every other method takes as `x` what `encode` returns."""

    #: The number of weights in each tensor, and of outputs in a row.
    group_sizes: list[int]
    outputs: int
    #: Whether the first trainable layer sees something else than the user's inputs.
    is_split = False

    @cached_property
    def size(self) -> int:
        return sum(self.group_sizes)

    @cached_property
    def chunk_rows(self) -> int:
        return max(1, CHUNK_NUMBERS // (self.size * max(self.outputs, 1)))

    def encode(self, x: Tensor) -> Tensor:
        """The part of the work that does not depend on the weights."""
        return x

    @abstractmethod
    def differentiable(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        """The outputs for one weight vector, with the autograd graph kept."""

    @torch.no_grad()
    def __call__(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        return self.differentiable(weights, x)

    @abstractmethod
    def jacobian(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs weights"]: ...

    @torch.enable_grad()
    def tracked_jacobian(self, weights: Tensor, x: Tensor) -> Tensor:
        """G with a gradient in x. Each row has a copy of the weights, so a pass serves all rows."""

        def of_row(copy: Tensor, row: Tensor) -> Tensor:
            return self.differentiable(copy, row[None])[0]

        copies = weights.expand(len(x), -1).clone().requires_grad_()
        totals = by_row(of_row, copies, x, set()).sum(0)
        return torch.stack([gradient(total, copies, again=True) for total in totals], 1)

    def linearise(self, weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs and the Jacobian for one weight vector, and rows that fit in the cache."""
        return self(weights, x), self.jacobian(weights, x)

    def linearise_row(self, weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        return self(weights, row[None])[0], self.jacobian(weights, row[None])[0]

    @property
    def table(self) -> np.ndarray | None:
        """The layers, if the compiled Jacobian knows them all."""
        return None

    def for_table(self, x: Tensor) -> Tensor:
        """The encoded rows as that `table` takes them."""
        return x

    @abstractmethod
    def input_columns(self, x: Tensor) -> Tensor | None:
        """For each weight, the input column it multiplies, or −1. None if no layer shows that."""

    def splits_priors(self, columns: Tensor) -> bool:
        """Whether each input has enough weights to tell a prior variance of its own."""
        return True

    def plain(self, x: Tensor) -> Tensor:
        """The part of the encoded inputs on which the noise may depend."""
        return x

    def relevance(self, weights: Tensor, x: Tensor) -> Tensor | None:
        """For each input, the mean square of its part in the outputs, if it has a way to tell."""
        return None


class FlatNetwork(NetworkFunction):
    """Of any module. `example` is a batch that it accepts; `split_frozen` lets `encode` do work."""

    @torch.inference_mode(False)
    def __init__(self, module: nn.Module, example: Tensor, split_frozen: bool = False) -> None:
        weights, example = read_weights(module).to(example.device), example.detach().clone()
        self._split = Split.of(module, example) if split_frozen else None
        if self._split is not None:
            module, example = self._split.tail, self._split.example
        self.is_split = self._split is not None
        self._autograd = Autograd(module, weights, example)
        self.group_sizes = self._autograd.sizes
        self.output_shape = self._autograd.output_shape
        self.outputs = self.output_shape.numel() // len(example)
        self._way = _quickest(self._autograd, example[:3])

    def encode(self, x: Tensor) -> Tensor:
        """The inputs after the module's frozen front, or as they are if it is not split off."""
        return x if self._split is None else self._split.encode(x)

    @torch.no_grad()
    def __call__(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        runs = self._runs(len(x))
        return torch.cat([self.differentiable(at_rows(weights, rows), x[rows]) for rows in runs])

    def differentiable(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        return self._way.outputs(weights.double(), x)

    def jacobian(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs weights"]:
        weights, x = weights.detach().double(), x.detach()
        G = large_empty(len(x), self.outputs, self.size, device=weights.device)
        for rows in self._runs(len(x)):
            self._way.linearise(at_rows(weights, rows), x[rows], G[rows])
        return G

    def linearise(self, weights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        G = weights.new_empty(len(x), self.outputs, self.size)
        return self._way.linearise(weights.detach(), x.detach(), G), G

    def linearise_row(self, weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        return self._way.linearise_row(weights.detach().double(), row.detach())

    @property
    def table(self) -> np.ndarray | None:
        return self._way.table if isinstance(self._way, Chain) else None

    def input_columns(self, x: Tensor) -> Tensor | None:
        shape = next(iter(self._autograd.shapes.values()))
        given = x[:16].flatten().to(self._autograd.dtype)
        if len(shape) != 2 or shape[1] != x[0].numel():
            return None
        calls, _, _, trained = self._autograd.watched(given.new_zeros(self.size), x[:16])
        linear = (call.args for call in calls if call.function is nn.functional.linear)
        seen = [args[0] for args in linear if id(trained[0]) in map(id, args[1:2])]
        if not seen or not torch.equal(seen[0].flatten(), given):
            return None
        index = torch.arange(self.size, device=x.device)
        return torch.where(index < shape.numel(), index % shape[1], -1)

    def splits_priors(self, columns: Tensor) -> bool:
        return int((columns == 0).sum()) >= 3

    def _runs(self, rows: int) -> list[slice]:
        size = self._way.chunk_rows if isinstance(self._way, Chain) else self.chunk_rows
        return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


def _quickest(autograd: Autograd, x: Tensor) -> Chain | Autograd:
    """Of the ways that give the outputs and gradients of the module's own weights at these rows."""
    with perturbed(autograd.weights) as weights:
        plain = Reference.of(autograd.module, autograd.weights, autograd.given(x))

    def is_right(way: Chain | Autograd) -> bool:
        with suppress(RuntimeError):
            rows = (way.linearise_row(weights, row) for row in x)
            outputs, jacobians = map(torch.stack, zip(*rows, strict=True))
            slopes = probe_like(outputs[0]) @ jacobians
            return agree(outputs, plain.outputs) and agree(slopes, plain.slopes)
        return False

    autograd.substitutes = plain.has_dropout
    is_simple = autograd.dtype == torch.float64 and x.is_floating_point()
    if is_simple and not (plain.has_own_backward or has_hooks(autograd.module)):
        with suppress(RuntimeError):
            chain = recognise(*autograd.watched(weights, x), list(autograd.module.parameters()))
            if chain is not None and is_right(chain):
                return chain
    autograd.substitutes = plain.has_dropout or not is_right(autograd)
    return autograd


def at_rows(weights: Tensor, rows: slice) -> Tensor:
    """The weights that a run of rows uses."""
    return weights if weights.ndim == 1 else weights[rows]


def read_weights(module: nn.Module) -> Float[Tensor, " weights"]:
    flat = [weight.detach().flatten() for weight in trainable(module).values()]
    return torch.cat([piece.to(working_device(piece.device)).double() for piece in flat])


def write_weights(module: nn.Module, weights: Float[Tensor, " weights"]) -> None:
    parameters = [weight for weight in module.parameters() if weight.requires_grad]
    pieces = weights.split_with_sizes([parameter.numel() for parameter in parameters])
    with torch.no_grad():
        for parameter, piece in zip(parameters, pieces, strict=True):
            # Apple's GPU refuses a copy from float64.
            piece = piece if parameter.is_cpu else piece.to(parameter.dtype)
            parameter.copy_(piece.reshape_as(parameter))
