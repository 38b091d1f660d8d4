"""Seeing which torch functions a forward pass calls.

Unlike `torch.fx`, this runs the real code on real tensors, so it accepts any module. Control flow
that depends on the data shows as a call, such as `Tensor.__bool__`, that returns no tensor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These tell the layout of a tensor, not its values. `__get__` reads `shape`, `dtype` and so on.
_LAYOUT = {"__get__", "__len__", "dim", "size", "numel", "is_floating_point", "is_contiguous"}


class Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any


class Watch(TorchFunctionMode):
    """A context that reports each call once it has returned."""

    def __init__(self, report: Callable[[Call], None]) -> None:
        super().__init__()
        self._report = report

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) or getattr(func, "__name__", "") not in _LAYOUT:
            self._report(Call(func, args, kwargs or {}, result))
        return result


def probe_like(like: Tensor) -> Tensor:
    """Fixed, irregular numbers in [−1, 1] for a self-check, leaving the random state alone."""
    index = torch.arange(1, like.numel() + 1, device=like.device, dtype=torch.float64)
    return index.square().sin().reshape(like.shape).to(like.dtype)


def agree(found: Tensor, wanted: Tensor) -> bool:
    """Equal to half the digits of their dtype, relative to the largest entry."""
    if found.shape != wanted.shape:
        return False
    tolerance = torch.finfo(wanted.dtype).eps ** 0.5 * wanted.abs().max()
    return bool(((found - wanted).abs() <= tolerance).all())
