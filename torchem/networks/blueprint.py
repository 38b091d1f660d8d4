"""A network's architecture as plain data, so that a file can rebuild it without running code."""

import inspect
from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from torchem.errors import TorchemError
from torchem.networks.mlp import MLP
from torchem.networks.rbf import RBF
from torchem.networks.recurrent import Recurrent

Description = dict[str, Any]

_LAYERS = """Linear Conv1d Conv2d Embedding BatchNorm1d BatchNorm2d LayerNorm MaxPool1d MaxPool2d
    AvgPool1d AvgPool2d AdaptiveAvgPool1d AdaptiveAvgPool2d Flatten Unflatten Dropout Identity Tanh
    Sigmoid Softsign ReLU SELU SiLU Mish ELU LeakyReLU PReLU GELU Softplus Softmax LogSoftmax"""
#: Every class that a file may name.
_BY_NAME = {
    kind.__name__: kind
    for kind in (MLP, RBF, Recurrent, *map(vars(nn).get, _LAYERS.split()))
    if kind
}
# These say where the first weights come from, and the saved ones replace them.
_NOT_ARCHITECTURE = {"args", "kwargs", "device", "dtype", "init", "_weight", "_freeze"}


def _arguments(kind: type) -> list[str]:
    """Of the constructor. Each is also an attribute."""
    return [name for name in inspect.signature(kind).parameters if name not in _NOT_ARCHITECTURE]


def describe(module: nn.Module) -> Description | None:
    """Plain data from which `rebuild` makes the same architecture, or None if it could not."""
    try:
        description = _describe(module)
        # A built-in network may have been altered since its constructor ran.
        same = _outline(rebuild(description)) == _outline(module)
    except TorchemError:
        return None
    return description if same and not _has_additions(module) else None


def rebuild(description: Description) -> nn.Module:
    """The architecture, with arbitrary weights. The global random state is left as it was."""
    try:
        if description["type"] == "Sequential":
            layers = description["layers"].items()
            return nn.Sequential(OrderedDict((name, rebuild(layer)) for name, layer in layers))
        kind = _BY_NAME[description["type"]]
        arguments = {k: v for k, v in description["arguments"].items() if k in _arguments(kind)}
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            return kind(**arguments)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise TorchemError(f"The description of the network is not valid: {error!r}.") from error


def _describe(module: nn.Module | None) -> Description:
    if type(module) is nn.Sequential:
        # named_children() would skip a layer that is used twice.
        layers = {name: _describe(layer) for name, layer in module._modules.items()}
        return {"type": "Sequential", "layers": layers}
    if module is None or type(module) not in _BY_NAME.values():
        raise TorchemError(f"{type(module).__name__} is not a class that a file can rebuild.")
    arguments = {
        name: module.bias is not None if name == "bias" else _plain(getattr(module, name))
        for name in _arguments(type(module))
    }
    return {"type": type(module).__name__, "arguments": arguments}


def _plain(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TorchemError(f"{value!r} is not a plain value.")


def _outline(module: nn.Module) -> list[Any]:
    """Every layer and the shape of every weight. Tied weights appear once, so they differ."""
    parts = module.named_modules(remove_duplicate=False)
    layers = [(name, _describe(part)) for name, part in parts]
    tensors = [*module.named_parameters(), *module.named_buffers()]
    return layers + [(name, tensor.shape) for name, tensor in tensors]


def _has_additions(module: nn.Module) -> bool:
    return any(
        part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        for part in module.modules()
    )
