"""Outputs and Jacobians of any module by autograd: under `vmap` if it passes, else row by row."""

import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.func import jacrev, vmap
from torch.utils._pytree import tree_map

from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.tracing import Call, Evaluating, Watch, output_of

Result = TypeVar("Result", Tensor, tuple[Tensor, Tensor])

# A call swaps the copy's weights in place. A lock of its own would stop it being copied.
_SWAPPING = threading.RLock()


def by_row(
    function: Callable[[Tensor, Tensor], Result],
    weights: Tensor,
    x: Tensor,
    failures: set[int],
    alone: Callable[[Tensor, Tensor], Result] | None = None,
) -> Result:
    """Of a function of one weight vector and one row. `alone` does the same without `vmap`.

    `failures` remembers the numbers of axes of the weights with which `vmap` has failed.
    """
    copies = weights.expand(len(x), -1)
    # torch's recurrent layers pass through vmap only when their weights are batched too.
    for given in (weights, copies):
        if len(x) > 1 and given.ndim not in failures:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return vmap(function, (0 if given.ndim == 2 else None, 0))(given, x)
            except (RuntimeError, ValueError):
                failures.add(given.ndim)
    return tree_map(lambda *rows: torch.stack(rows), *map(alone or function, copies, x))


class Autograd:
    """A private copy of a module, in float64 if its forward pass allows, run at any weights."""

    def __init__(self, module: nn.Module, weights: Tensor, example: Tensor) -> None:
        named = {name: weight for name, weight in module.named_parameters() if weight.requires_grad}
        self.shapes = {name: weight.shape for name, weight in named.items()}
        self.sizes = [weight.numel() for weight in named.values()]
        #: Whether to run under `Evaluating`, which is slower but reaches every use of a weight.
        self.substitutes = True
        self._output_failures: set[int] = set()
        self._jacobian_failures: set[int] = set()
        self._device = example.device
        self.dtype = torch.float64
        self._keep(private_copy(module).to(example.device).double())
        try:
            self.output_shape = self._call(weights, example).shape
        except RuntimeError:
            # A forward pass that makes float32 tensors of its own cannot run in float64.
            self.dtype = next(iter(named.values())).dtype
            self._keep(private_copy(module).to(example.device))
            self.output_shape = self._call(weights, example).shape

    def _keep(self, module: nn.Module) -> None:
        self.module = module.requires_grad_(False)
        #: The copy's own, for which those of a call stand in.
        self.weights = [module.get_parameter(name) for name in self.shapes]
        order = {id(weight): index for index, weight in enumerate(self.weights)}
        # Tied weights have several places.
        self._places = [
            (layer._parameters, name, order[id(weight)])
            for layer in module.modules()
            for name, weight in layer._parameters.items()
            if id(weight) in order
        ]

    def outputs(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        self._follow(x)
        if weights.ndim == 1:
            return self._call(weights, x).reshape(len(x), -1)
        return by_row(self._row, weights, x, self._output_failures)

    def linearise(
        self, weights: Tensor, x: Tensor, jacobian: Float[Tensor, "rows outputs weights"]
    ) -> Float[Tensor, "rows outputs"]:
        """Fill `jacobian`, and return the outputs."""

        def of_row(weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
            # The outputs come back beside their Jacobian as `jacrev`'s auxiliary result.
            G, outputs = jacrev(lambda at: (self._row(at, row),) * 2, has_aux=True)(weights)
            return outputs, G

        self._follow(x)
        outputs, G = by_row(of_row, weights, x, self._jacobian_failures, self.linearise_row)
        jacobian.copy_(G.detach())
        return outputs.detach()

    def linearise_row(self, weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs and their Jacobian. For one row, plain autograd has the least overhead."""
        self._follow(row)
        with torch.inference_mode(False), torch.enable_grad():
            leaves = [piece.requires_grad_() for piece in self._pieces(weights.clone())]
            outputs = output_of(self._run(leaves, self.given(row[None]))).reshape(-1)
            if not outputs.requires_grad:
                return outputs.double(), weights.new_zeros(len(outputs), len(weights))
            slopes = [
                torch.autograd.grad(output, leaves, retain_graph=True, materialize_grads=True)
                for output in ([outputs] if outputs.numel() == 1 else outputs)
            ]
        G = torch.cat([part.reshape(-1) for parts in slopes for part in parts])
        return outputs.detach().double(), G.view(len(slopes), -1).double()

    def watched(
        self, weights: Tensor, x: Tensor
    ) -> tuple[list[Call], Tensor, Tensor, list[Tensor]]:
        """One pass's calls, with the very input, output and trainable tensors that they saw."""
        calls: list[Call] = []
        pieces = self._pieces(weights)
        x = self.given(x)
        with Watch(calls.append):
            output = self._run(pieces, x)
        return calls, x, output, pieces

    def given(self, x: Tensor) -> Tensor:
        """A copy, since a forward pass may change its input in place."""
        return x.to(self.dtype if x.is_floating_point() else x.dtype, copy=True)

    def _pieces(self, weights: Tensor) -> list[Tensor]:
        flat = weights.to(self.dtype).split_with_sizes(self.sizes)
        return [piece.view_as(weight) for piece, weight in zip(flat, self.weights)]

    def _row(self, weights: Tensor, row: Tensor) -> Tensor:
        return self._call(weights, row[None]).reshape(-1)

    def _call(self, weights: Tensor, x: Tensor) -> Tensor:
        return output_of(self._run(self._pieces(weights), self.given(x))).double()

    def _run(self, pieces: list[Tensor], x: Tensor) -> Tensor:
        """As `torch.func.functional_call` does, whose search for the places slows a single row."""
        stand_ins = dict(zip(map(id, self.weights), pieces, strict=True))
        with _SWAPPING, Evaluating(stand_ins) if self.substitutes else nullcontext():
            try:
                self._place(pieces)
                return self.module(x)
            finally:
                self._place(self.weights)

    def _place(self, tensors: Sequence[Any]) -> None:
        for parameters, name, index in self._places:
            parameters[name] = tensors[index]

    def _follow(self, x: Tensor) -> None:
        """Bring the frozen weights and the buffers to the rows' device."""
        if x.device != self._device:
            with _SWAPPING, torch.inference_mode(False):
                self._keep(self.module.to(x.device))
            self._device = x.device


def gradient(value: Tensor, leaf: Tensor, again: bool = False) -> Tensor:
    """Zero where the value does not depend on the leaf. With `again`, itself differentiable."""
    if not value.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(
        value, leaf, retain_graph=True, create_graph=again, materialize_grads=True
    )[0]
