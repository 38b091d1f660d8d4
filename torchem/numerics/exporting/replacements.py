"""Operations that ONNX lacks, or has in float32 only, in terms of others."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch._decomp import get_decompositions
from torch.fx import Node
from torch.nn import functional as F

from torchem.numerics.jacobians.tracing import Mode

aten = torch.ops.aten
#: ONNX Runtime has these in float32 only.
_SINGLE_ONLY = {
    *(aten.convolution, aten.col2im, aten.avg_pool2d, aten._adaptive_avg_pool2d, aten.erf),
    *(aten.tan, aten.asin, aten.acos, aten.atan, aten.sinh, aten.cosh, aten.asinh),
}


def to_float32_if_needed(node: Node) -> None:
    operation = getattr(node.target, "overloadpacket", None)
    if operation not in _SINGLE_ONLY or node.meta["val"].dtype != torch.float64:
        return
    cast = partial(node.graph.call_function, aten._to_copy.default)
    with node.graph.inserting_before(node):
        for part in [part for part in node.args if isinstance(part, Node)]:
            node.replace_input_with(part, cast((part,), {"dtype": torch.float32}))
    with node.graph.inserting_after(node):
        back = cast((node,), {"dtype": torch.float64})
    node.replace_all_uses_with(back, lambda user: user is not back)


class Rewriting(Mode):
    """Spells two things otherwise whose gradients under `vmap` have no form in ONNX.

    An activation does not work in place, and a convolution with weights for each row is a product
    with the unfolded inputs.
    """

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func not in (F.conv1d, F.conv2d) or kwargs or len(args) != 7 or args[6] != 1:
            return func(*args, **{key: one for key, one in kwargs.items() if key != "inplace"})
        x, weight, bias, stride, padding, dilation, _ = args
        if isinstance(padding, str) or not is_batchedtensor(weight):
            return func(*args)
        is_line = x.ndim == 3
        options = (weight.shape[2:], 1), (dilation, 1), (padding, 0), (stride, 1)
        patches = F.unfold(
            x[:, :, None] if is_line else x,
            *((first,) * is_line + tuple(one) for one, first in options),
        )
        result = weight.flatten(1) @ patches
        result = result if bias is None else result + bias[:, None]
        reach = dilation[0] * (weight.shape[2] - 1) + 1
        height = (x.shape[2] + 2 * padding[0] - reach) // stride[0] + 1
        return result if is_line else result.unflatten(2, (height, -1))


def _searchsorted(ordered: Tensor, values: Tensor, *, right: bool = False, **_: Any) -> Tensor:
    ordered, values = ordered[..., None, :] if ordered.ndim > 1 else ordered, values[..., None]
    return (values >= ordered if right else values > ordered).sum(-1)


def _convolution_backward(
    gradient: Tensor, x: Tensor, weight: Tensor, _: Any, *options: Any
) -> tuple[Tensor | None, ...]:
    """For the inputs alone: the transposed convolution."""
    stride, padding, dilation, transposed, _, groups, wanted = options
    if transposed or any(wanted[1:]):
        return NotImplemented
    axes = x.ndim - 2
    stride, padding, dilation = ([*one] * (axes // len(one)) for one in (stride, padding, dilation))
    sizes = zip(x.shape[2:], weight.shape[2:], stride, padding, dilation, strict=True)
    rest = [
        (size + 2 * pad - gap * (kernel - 1) - 1) % step for size, kernel, step, pad, gap in sizes
    ]
    of_inputs = aten.convolution(
        gradient, weight, None, stride, padding, dilation, True, rest, groups
    )
    return of_inputs, None, None


def _max_pool_backward(gradient: Tensor, x: Tensor, *options: Any) -> Tensor:
    sums = torch.zeros_like(x).flatten(-2)
    return sums.scatter_add(-1, options[-1].flatten(-2), gradient.flatten(-2)).view(x.shape)


def _pool_backward(
    backward: Callable[..., Tensor], gradient: Tensor, x: Tensor, *options: Any
) -> Tensor:
    """An average is linear in each channel, so one matrix holds its derivative."""
    cells = x.shape[-2] * x.shape[-1]
    basis = torch.eye(cells, dtype=x.dtype, device=x.device).view(cells, 1, *x.shape[-2:])
    return (gradient.flatten(-2) @ backward(basis, *options).flatten(1).T).view(x.shape)


_BY_TORCH = "softplus", "gelu", "elu", "mish", "leaky_relu", "hardswish"
_NORMS = "native_batch_norm", "native_layer_norm", "native_group_norm"
DECOMPOSITIONS: Any = get_decompositions(
    [getattr(aten, name + way) for name in (*_BY_TORCH, *_NORMS) for way in ("", "_backward")]
) | {
    aten.searchsorted.Tensor: _searchsorted,
    aten.convolution_backward.default: _convolution_backward,
    aten.max_pool2d_with_indices_backward.default: _max_pool_backward,
    aten.avg_pool2d_backward.default: partial(_pool_backward, F.avg_pool2d),
    aten._adaptive_avg_pool2d_backward.default: lambda gradient, x: _pool_backward(
        F.adaptive_avg_pool2d, gradient, x, gradient.shape[-2:]
    ),
}
