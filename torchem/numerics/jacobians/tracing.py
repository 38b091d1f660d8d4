"""Watching a forward pass, and plain autograd as the reference for every faster path.

Unlike `torch.fx`, this runs the real code on real tensors, so it accepts any module. Control flow
that depends on the data shows as a call, such as `Tensor.__bool__`, that returns no tensor.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._pytree import tree_map_only

# These tell the layout of a tensor, not its values. `__get__` reads `shape`, `dtype` and so on.
_LAYOUT = {"__get__", "__len__", "dim", "size", "numel", "is_floating_point", "is_contiguous"}


class Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any


class Mode(TorchFunctionMode, ABC):
    """Ctrl-C within torch can take a mode off its stack, or put one back after its end.

    So it leaves only if it is there, and does nothing once it has left.
    """

    _is_on = False

    @abstractmethod
    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any: ...

    def __enter__(self) -> Self:
        super().__enter__()
        self._is_on = True
        return self

    def __exit__(self, *error: Any) -> None:
        self._is_on = False
        while self in _get_current_function_mode_stack():
            super().__exit__(*error)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.call(func, args, kwargs or {}) if self._is_on else func(*args, **kwargs or {})


class Watch(Mode):
    """A context that reports each call once it has returned."""

    def __init__(self, report: Callable[[Call], None]) -> None:
        super().__init__()
        self._report = report

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) or getattr(func, "__name__", "") not in _LAYOUT:
            self._report(Call(func, args, kwargs, result))
        return result


def probe_like(like: Tensor) -> Tensor:
    """Fixed, irregular numbers in [−1, 1] for a self-check, leaving the random state alone."""
    index = torch.arange(1, like.numel() + 1, device=like.device, dtype=torch.float64)
    return index.square().sin().reshape(like.shape).to(like.dtype)


def agree(values: Tensor, wanted: Tensor) -> bool:
    """Equal to half the digits of their dtype, relative to the largest entry."""
    if values.shape != wanted.shape:
        return False
    tolerance = torch.finfo(wanted.dtype).eps ** 0.5 * wanted.abs().max()
    return bool(((values - wanted).abs() <= tolerance).all())


_DROPOUTS = {getattr(F, name) for name in dir(F) if "dropout" in name and name[0] != "_"}


class Evaluating(Mode):
    """A context in which even functional dropout is off, and tensors stand in for others by id.

    It reaches what swapping parameters cannot, such as a weight in a list, but slows every call.
    """

    def __init__(self, substitutes: dict[int, Tensor] | None = None) -> None:
        super().__init__()
        self._substitutes = substitutes or {}
        self.met_dropout = False

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if others := self._substitutes:
            args, kwargs = tree_map_only(
                Tensor, lambda one: others.get(id(one), one), (args, kwargs)
            )
        if func in _DROPOUTS:
            bound = inspect.signature(func).bind(*args, **kwargs).arguments
            self.met_dropout |= bool(bound.get("training", True))
            return func(**bound | {"training": False})
        return func(*args, **kwargs)


class Reference(NamedTuple):
    """The reference outputs and gradients of some rows, each taken alone."""

    outputs: Tensor
    #: The gradient of each row's outputs, mixed by `probe_like`, in the flat weights.
    slopes: Tensor
    has_dropout: bool
    #: Whether an `autograd.Function` gives part of the gradient.
    has_own_backward: bool
    #: Tensors that require a gradient, but are not among the weights.
    unregistered: list[Tensor]
    #: Whether no gradient leads from the outputs to any tensor.
    is_detached: bool

    @classmethod
    def of(cls, module: nn.Module, weights: Sequence[nn.Parameter], x: Tensor) -> "Reference":
        """`weights` are the module's own."""
        with torch.enable_grad(), Evaluating() as mode:
            outputs = [output_of(module(row.clone())).flatten() for row in x.split(1)]
        nodes = graph_of(outputs)
        leaves = [node.variable for node in nodes if hasattr(node, "variable")]
        unregistered = [leaf for leaf in leaves if id(leaf) not in map(id, weights)]
        slopes = torch.stack([_gradient(output, weights) for output in outputs])
        return cls(
            outputs=torch.stack(outputs).detach(),
            slopes=slopes,
            has_dropout=mode.met_dropout,
            has_own_backward=any(isinstance(node, BackwardCFunction) for node in nodes),
            unregistered=unregistered,
            is_detached=not leaves,
        )


def output_of(result: Any) -> Tensor:
    """A module's result is a tensor, or anything with `.logits`."""
    output = result if isinstance(result, Tensor) else getattr(result, "logits", None)
    if not isinstance(output, Tensor):
        raise TypeError(f"it returned a {type(result).__name__}, not one tensor or `.logits`")
    return output


@contextmanager
def perturbed(weights: Sequence[nn.Parameter]) -> Iterator[Tensor]:
    """Perturb the weights, and give their flat values. Zeros would hide a difference."""
    before = [(weight.data, weight.requires_grad) for weight in weights]
    try:
        for weight in weights:
            weight.requires_grad_().data = weight.data + 0.1 * probe_like(weight)
        yield torch.cat([weight.detach().double().flatten() for weight in weights])
    finally:
        for weight, (values, wanted) in zip(weights, before, strict=True):
            weight.requires_grad_(wanted).data = values


@torch.enable_grad()
def _gradient(output: Tensor, weights: Sequence[nn.Parameter]) -> Tensor:
    """Of a fixed mix of the outputs. The zero term makes every weight part of the graph."""
    total = output @ probe_like(output) + sum(0 * weight.sum() for weight in weights)
    return torch.cat([part.flatten() for part in torch.autograd.grad(total, weights)])


def graph_of(outputs: Sequence[Tensor]) -> list[Any]:
    """Every node of the autograd graph behind the outputs."""
    nodes: dict[Any, None] = {}
    waiting = [output.grad_fn for output in outputs]
    while waiting:
        if (node := waiting.pop()) is not None and node not in nodes:
            nodes[node] = None
            waiting += [earlier for earlier, _ in node.next_functions]
    return [*nodes]
