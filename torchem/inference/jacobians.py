"""A module as a function of one flat vector of its trainable weights, with Jacobians.

The work is done on a private float64 copy in evaluation mode, so the user's module keeps its
dtype, its mode and its buffers. Weights are one vector for all rows, or one vector per row.
"""

import copy
import warnings
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

Method = Callable[[Tensor, Tensor], Tensor]

# Numbers handled by one vectorised call: enough to hide its overhead, few enough to stay cached.
CHUNK_NUMBERS = 2**21


def trainable(module: nn.Module) -> dict[str, nn.Parameter]:
    return {name: weight for name, weight in module.named_parameters() if weight.requires_grad}


def _private_copy(module: nn.Module) -> nn.Module:
    # Derived tensors, such as those of weight_norm, refuse a deep copy.
    derived = {
        id(value): value.detach()
        for layer in module.modules()
        for value in vars(layer).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(module, derived).eval().requires_grad_(False)


class FlatNetwork:
    """f(x, θ) and G = ∂f/∂θ. `example` is a batch of inputs that the module accepts."""

    def __init__(self, module: nn.Module, example: Tensor, split_frozen: bool = False) -> None:
        self._shapes = {name: weight.shape for name, weight in trainable(module).items()}
        self.group_sizes = [shape.numel() for shape in self._shapes.values()]
        self.size = sum(self.group_sizes)
        self._working: dict[str, int] = {}
        self._dtype = torch.float64
        self._module = _private_copy(module).to(example.device, self._dtype)
        self._tied = len(list(module.named_parameters(remove_duplicate=False))) > len(
            list(module.parameters())
        )
        weights = read_weights(module).to(example.device)
        try:
            output = self._call(weights, example)
        except RuntimeError:
            # A forward pass that makes float32 tensors of its own cannot run in float64.
            self._dtype = next(iter(trainable(module).values())).dtype
            self._module = _private_copy(module).to(example.device)
            output = self._call(weights, example)
        self.output_shape = output.shape
        self.outputs = output.numel() // len(example)
        self.chunk_rows = max(1, CHUNK_NUMBERS // (self.size * max(self.outputs, 1)))

    def __call__(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        methods: list[Method] = [self._shared_outputs]
        if weights.ndim == 2:
            methods = [vmap(self._row), self._looped_outputs]
        with torch.no_grad():
            return self._chunked(f"outputs {weights.ndim}", methods, weights, x)

    def encode(self, x: Tensor) -> Tensor:
        """What the other methods take as `x`: the inputs, after any frozen front of the module."""
        return x

    def differentiable(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs"]:
        """The outputs for one weight vector, with the autograd graph kept."""
        return self._shared_outputs(weights, x)

    def jacobian(self, weights: Tensor, x: Tensor) -> Float[Tensor, "rows outputs weights"]:
        methods = [self._shared_jacobian, self._batched_jacobian, self._looped_jacobian]
        return self._chunked(f"jacobian {weights.ndim}", methods[weights.ndim - 1 :], weights, x)

    def linearise_row(self, weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """The output and Jacobian for one row, where plain autograd has the least overhead."""
        with torch.enable_grad():
            leaf = weights.detach().requires_grad_()
            output = self._row(leaf, row)
            if not output.requires_grad:
                return output, leaf.new_zeros(len(output), self.size)
            rows = [torch.autograd.grad(entry, leaf, retain_graph=True)[0] for entry in output]
        return output.detach(), torch.stack(rows)

    def input_columns(self, x: Tensor) -> Tensor | None:
        """For each weight, the input column it multiplies, or −1. None if no layer shows that."""
        name, shape = next(iter(self._shapes.items()))
        layer = self._module.get_submodule(name.rpartition(".")[0])
        if not isinstance(layer, nn.Linear) or len(shape) != 2 or shape[1] != x[0].numel():
            return None
        seen: list[Tensor] = []
        with layer.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
            self(x.new_zeros(self.size, dtype=torch.float64), x[:16])
        given = x[:16].flatten().to(self._dtype)
        if not seen or not torch.equal(seen[0].flatten(), given):
            return None
        index = torch.arange(self.size, device=x.device)
        return torch.where(index < shape.numel(), index % shape[1], -1)

    def _call(self, weights: Tensor, x: Tensor) -> Tensor:
        pieces = weights.to(self._dtype).split(self.group_sizes)
        named = {
            name: piece.reshape(shape)
            for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)
        }
        x = x.to(self._dtype) if x.is_floating_point() else x
        output = functional_call(self._module, named, (x,), tie_weights=self._tied)
        if not isinstance(output, Tensor):
            raise TypeError(f"it returned a {type(output).__name__}, not one tensor")
        return output.double()

    def _row(self, weights: Tensor, row: Tensor) -> Tensor:
        return self._call(weights, row[None]).reshape(-1)

    def _shared_outputs(self, weights: Tensor, x: Tensor) -> Tensor:
        return self._call(weights, x).reshape(len(x), -1)

    def _looped_outputs(self, weights: Tensor, x: Tensor) -> Tensor:
        return torch.stack([self._row(*pair) for pair in zip(weights, x, strict=True)])

    def _shared_jacobian(self, weights: Tensor, x: Tensor) -> Tensor:
        return vmap(jacrev(self._row), in_dims=(None, 0))(weights, x)

    def _batched_jacobian(self, weights: Tensor, x: Tensor) -> Tensor:
        # torch's recurrent layers pass through vmap only when their weights are batched too.
        return vmap(jacrev(self._row))(weights.expand(len(x), -1), x)

    def _looped_jacobian(self, weights: Tensor, x: Tensor) -> Tensor:
        pairs = zip(weights.expand(len(x), -1), x, strict=True)
        return torch.stack([self.linearise_row(*pair)[1] for pair in pairs])

    def _chunked(self, task: str, methods: Sequence[Method], weights: Tensor, x: Tensor) -> Tensor:
        if len(x) <= self.chunk_rows:
            return self._first_that_works(task, methods, weights, x)
        result = None
        for start in range(0, len(x), self.chunk_rows):
            rows = slice(start, start + self.chunk_rows)
            part = self._first_that_works(task, methods, at_rows(weights, rows), x[rows])
            if result is None:
                result = part.new_empty(len(x), *part.shape[1:])
            result[rows] = part
        assert result is not None
        return result

    def _first_that_works(
        self, task: str, methods: Sequence[Method], weights: Tensor, x: Tensor
    ) -> Tensor:
        for index in range(self._working.get(task, 0), len(methods) - 1):
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return methods[index](weights, x)
            except (RuntimeError, ValueError):
                self._working[task] = index + 1
        return methods[-1](weights, x)


def at_rows(weights: Tensor, rows: slice) -> Tensor:
    """The weights that a run of rows uses."""
    return weights if weights.ndim == 1 else weights[rows]


def read_weights(module: nn.Module) -> Float[Tensor, " weights"]:
    return torch.cat([weight.detach().double().flatten() for weight in trainable(module).values()])


def write_weights(module: nn.Module, weights: Float[Tensor, " weights"]) -> None:
    parameters = list(trainable(module).values())
    pieces = weights.split([parameter.numel() for parameter in parameters])
    with torch.no_grad():
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.copy_(piece.reshape(parameter.shape))
