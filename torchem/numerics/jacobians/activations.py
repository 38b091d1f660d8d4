"""The elementwise functions whose derivatives the closed-form Jacobian knows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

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
    def is_usual(self) -> bool:
        """Whether every option has its default."""
        usual = _RULES[self.function].__defaults__ or ()
        options = *self.args, *self.kwargs.values()
        return options == usual[: len(options)]

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x, *self.args, **self.kwargs)

    def backward(self, gradient: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return _RULES[self.function](gradient, x, y, *self.args, **self.kwargs)
