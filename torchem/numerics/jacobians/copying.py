"""Private copies of a module, which can be run and changed without touching the user's."""

import copy
from collections.abc import Callable
from functools import partial, update_wrapper
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

_RESETTABLE = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase, nn.Embedding)


def copied(module: nn.Module, replacements: dict[int, Any] | None = None) -> nn.Module:
    """A deep copy, closures included, that is not compiled.

    `replacements` stand for some of its parts, by id.
    """
    held = [*map(_uncompiled, tree_leaves([vars(layer) for layer in module.modules()]))]
    # Derived tensors, such as those of weight_norm, refuse a deep copy.
    derived = {id(one): one.detach() for one in held if isinstance(one, Tensor) and not one.is_leaf}
    # And a deep copy would leave a lambda tied to the old layers.
    functions = {
        id(one): one for one in held if isinstance(one, FunctionType) and _captures_tensors(one)
    }
    memo = (
        (replacements or {})
        | derived
        | {key: _empty_closure(one) for key, one in functions.items()}
    )
    result = copy.deepcopy(module, memo)
    for key, function in functions.items():
        twin: Any = memo[key]
        for old, new in zip(function.__closure__ or (), twin.__closure__ or (), strict=True):
            if _is_filled(old):
                new.cell_contents = memo.get(id(old.cell_contents), old.cell_contents)
        twin.__defaults__ = tuple(memo.get(id(one), one) for one in function.__defaults__ or ())
    for layer in module.modules():
        if id(layer) in memo:
            _undo_compile(layer, memo)
    return result


def _uncompiled(function: Any) -> Any:
    while isinstance(function, FunctionType) and hasattr(function, "__wrapped__"):
        if not function.__globals__.get("__name__", "").startswith("torch._dynamo"):
            break
        function = function.__wrapped__
    return function


def _undo_compile(layer: nn.Module, memo: dict[int, Any]) -> None:
    """In the layer's copy. Its weights keep their names, so a wrapper stays, and only calls on.

    torch.compile cannot follow the swapped weights, the watched calls or vmap. `module.compile()`
    needs nothing, as no copy keeps it.
    """
    twin = memo[id(layer)]
    if "_orig_mod" in layer._modules:
        vars(twin)["forward"] = twin._orig_mod.__call__
        return
    for name, method in vars(type(layer)).items():
        if (plain := _uncompiled(method)) is not method:
            vars(twin)[name] = MethodType(plain, twin)
    for name, function in vars(layer).items():
        if (plain := _uncompiled(function)) is not function:
            vars(twin)[name] = copy.deepcopy(plain, memo)


def private_copy(module: nn.Module, share_frozen: bool = False) -> nn.Module:
    """A copy in evaluation mode. Shared weights use the same memory until they are converted."""
    frozen = [weight for weight in module.parameters() if share_frozen and not weight.requires_grad]
    result = copied(module, {id(weight): nn.Parameter(weight.detach(), False) for weight in frozen})
    for layer in result.modules():
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
            layer.sparse = False
        if any(isinstance(part, nn.RNNBase) for part in layer.modules()):
            forward = layer.forward
            vars(layer)["forward"] = update_wrapper(partial(_without_cudnn, forward), forward)
    return result.eval()


def _without_cudnn(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """cuDNN's recurrent layers have no gradient in evaluation mode, and none of second order."""
    # `cudnn.flags` would raise wherever the user has set an `fp32_precision`.
    was_enabled = torch.backends.cudnn.enabled
    try:
        torch.backends.cudnn.enabled = False
        return forward(*args, **kwargs)
    finally:
        torch.backends.cudnn.enabled = was_enabled


@torch.no_grad()
def redrawn(network: nn.Module) -> nn.Module:
    """A copy with its trainable weights reinitialised. Frozen ones are shared, not copied."""
    frozen: dict[int, Any] = {id(p): p for p in network.parameters() if not p.requires_grad}
    other = copied(network, frozen)
    for layer in other.modules():
        weights = list(layer.parameters(recurse=False))
        # Under weight_norm, the tensor that would be reset is only derived.
        is_plain = isinstance(getattr(layer, "weight", weights and weights[0]), nn.Parameter)
        if any(map(nn.parameter.is_lazy, weights)):
            continue
        if (
            isinstance(layer, _RESETTABLE)
            and is_plain
            and all(weight.requires_grad for weight in weights)
        ):
            layer.reset_parameters()
            continue
        for weight in weights:
            if weight.requires_grad and weight.numel() > 1:
                # As wide as the user's own start, whatever rule made that.
                weight.copy_(weight.mean() + weight.std() * torch.randn_like(weight))
    return other


def _empty_closure(function: FunctionType) -> FunctionType:
    cells = tuple(CellType() for _ in function.__closure__ or ())
    twin = FunctionType(function.__code__, function.__globals__, function.__name__, None, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _captures_tensors(function: FunctionType) -> bool:
    """Whether it carries a module or a tensor of its own."""
    cells = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    held = tree_leaves([cells, function.__defaults__])
    return any(isinstance(one, nn.Module | Tensor) for one in held)


def _is_filled(cell: CellType) -> bool:
    return cell != CellType()
