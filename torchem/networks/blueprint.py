"""A network's architecture as plain data, so that a file can rebuild it without running code."""

from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from torchem.errors import TorchemError
from torchem.networks.mlp import MLP
from torchem.networks.rbf import RBF
from torchem.networks.recurrent import Recurrent

Description = dict[str, Any]

_CONVOLUTION = "in_channels out_channels kernel_size stride padding dilation groups bias"
_BATCH_NORM = "num_features eps momentum affine track_running_stats"
_POOL = "kernel_size stride padding ceil_mode"

# Every class a file may name, with the constructor's arguments, each also an attribute.
_ARGUMENTS: dict[type[nn.Module], str] = {
    MLP: "inputs outputs hidden activation",
    RBF: "inputs outputs centres",
    Recurrent: "inputs outputs hidden cell",
    nn.Linear: "in_features out_features bias",
    nn.Conv1d: f"{_CONVOLUTION} padding_mode",
    nn.Conv2d: f"{_CONVOLUTION} padding_mode",
    nn.Embedding: "num_embeddings embedding_dim padding_idx max_norm norm_type",
    nn.BatchNorm1d: _BATCH_NORM,
    nn.BatchNorm2d: _BATCH_NORM,
    nn.LayerNorm: "normalized_shape eps elementwise_affine bias",
    nn.MaxPool1d: f"{_POOL} dilation",
    nn.MaxPool2d: f"{_POOL} dilation",
    nn.AvgPool1d: f"{_POOL} count_include_pad",
    nn.AvgPool2d: f"{_POOL} count_include_pad divisor_override",
    nn.AdaptiveAvgPool1d: "output_size",
    nn.AdaptiveAvgPool2d: "output_size",
    nn.Flatten: "start_dim end_dim",
    nn.Unflatten: "dim unflattened_size",
    nn.Dropout: "p inplace",
    nn.Identity: "",
    nn.Tanh: "",
    nn.Sigmoid: "",
    nn.Softsign: "",
    nn.ReLU: "inplace",
    nn.SELU: "inplace",
    nn.SiLU: "inplace",
    nn.Mish: "inplace",
    nn.ELU: "alpha inplace",
    nn.LeakyReLU: "negative_slope inplace",
    nn.PReLU: "num_parameters",
    nn.GELU: "approximate",
    nn.Softplus: "beta threshold",
    nn.Softmax: "dim",
    nn.LogSoftmax: "dim",
}
_BY_NAME = {kind.__name__: kind for kind in _ARGUMENTS}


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
        arguments = {name: description["arguments"][name] for name in _ARGUMENTS[kind].split()}
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            return kind(**arguments)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise TorchemError(f"The description of the network is not valid: {error!r}.") from error


def _describe(module: nn.Module | None) -> Description:
    if type(module) is nn.Sequential:
        # named_children() would skip a layer that is used twice.
        layers = {name: _describe(layer) for name, layer in module._modules.items()}
        return {"type": "Sequential", "layers": layers}
    if module is None or type(module) not in _ARGUMENTS:
        raise TorchemError(f"{type(module).__name__} is not a class that a file can rebuild.")
    arguments = {
        name: module.bias is not None if name == "bias" else _plain(getattr(module, name))
        for name in _ARGUMENTS[type(module)].split()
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
    layers = [
        (name, _describe(part)) for name, part in module.named_modules(remove_duplicate=False)
    ]
    tensors = [*module.named_parameters(), *module.named_buffers()]
    return layers + [(name, tensor.shape) for name, tensor in tensors]


def _has_additions(module: nn.Module) -> bool:
    return any(
        part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        for part in module.modules()
    )
