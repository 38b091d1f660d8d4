"""A network as tensors and plain values, and the way back.

A snapshot holds the weights and, for known layers, a description of the architecture from which
a file can rebuild it without running code. For any other module it holds probes: outputs on
made-up inputs, against which the module given to `torchem.load` is checked. Frozen weights may be
left out: it then holds their checksums, and that module brings the weights.
"""

import copy
import hashlib
import inspect
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchem.core.plain import Plain
from torchem.errors import TorchemError
from torchem.networks.cnn import CNN
from torchem.networks.mlp import MLP
from torchem.networks.rbf import RBF
from torchem.networks.recurrent import Recurrent
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.tracing import Evaluating, output_of
from torchem.numerics.jacobians.vetting import as_own

_PEFT_WRAPPER = {"original_module", "modules_to_save"}


def take(network: nn.Module, examples: Mapping[str, Tensor]) -> Plain:
    """`examples` are made-up inputs for the network, or for its parts by name."""
    blueprint = describe(network)
    # Options, hooks and unsaved buffers all show in what the network does.
    probed = {} if blueprint else examples
    probes = {name: (x, _probe_output(network, name, x)) for name, x in probed.items()}
    return {
        "probes": {name: probe for name, probe in probes.items() if probe[1] is not None},
        "class": type(network).__name__,
        "blueprint": blueprint,
        "layers": _standard_layers(network),
        "scalings": _scalings(network),
        "state": network.state_dict(),
        "trainable": {name: weight.requires_grad for name, weight in network.named_parameters()},
        "training": {name: part.training for name, part in network.named_modules()},
    }


def without_frozen(snapshot: Plain, network: nn.Module) -> Plain:
    """The snapshot of `network`, with a checksum in the place of each frozen weight."""
    state, replaced = copy.copy(snapshot["state"]), _replaced_by_peft(network)
    frozen = {
        name: {"dtype": weight.dtype, "sha256": _checksum(state.pop(name))}
        for name, weight in network.state_dict(keep_vars=True).items()
        if isinstance(weight, nn.Parameter) and not (weight.requires_grad or id(weight) in replaced)
    }
    return snapshot | {"state": state, "frozen": frozen} if frozen else snapshot


def restore(snapshot: Plain, network: nn.Module | None = None) -> nn.Module:
    """Fill `network`, or a rebuilt one. A network that does not match is left untouched."""
    if network is None:
        network = _rebuilt(snapshot)
    if not isinstance(network, nn.Module):
        raise TorchemError(f"network must be an instance of nn.Module, not {network!r}.")
    if "frozen" in snapshot:
        snapshot = _with_frozen(snapshot, network)
    difference = _structure_difference(snapshot, network)
    difference = difference or _behaviour_difference(snapshot, network)
    if difference:
        raise _mismatch(snapshot, difference)
    return _filled(network, snapshot)


def _mismatch(snapshot: Plain, difference: str) -> TorchemError:
    return TorchemError(
        f"The network does not match the saved {snapshot['class']}: {difference}. "
        "Build it as it was built for training."
    )


def _with_frozen(snapshot: Plain, network: nn.Module) -> Plain:
    """The whole snapshot again, if the network has the weights that were left out."""
    state, present, changed = copy.copy(snapshot["state"]), network.state_dict(keep_vars=True), []
    for name, saved in snapshot["frozen"].items():
        weight = present.get(name)
        if not isinstance(weight, Tensor) or nn.parameter.is_lazy(weight) or weight.is_meta:
            raise _mismatch(snapshot, f"it lacks the frozen weight {name}")
        state[name] = weight.detach().to(saved["dtype"])
        if _checksum(state[name]) != saved["sha256"]:
            changed.append(name)
    if changed:
        raise TorchemError(
            "The network's frozen weights differ from those that the model was trained with, in "
            f"{len(changed)} of {len(snapshot['frozen'])} tensors, first in {changed[0]}. The file "
            "was saved with frozen=False, so build the network from the same pretrained weights, "
            "and from the same seed if any frozen ones are random."
        )
    return snapshot | {"state": state}


def _checksum(weight: Tensor) -> str:
    """Of the shape and every bit."""
    digest = hashlib.sha256(str(tuple(weight.shape)).encode())
    digest.update(weight.cpu().to_dense().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _replaced_by_peft(network: nn.Module) -> set[int]:
    """The weights, by id, of the layers that peft keeps beside their trained copies.

    A new head is among them. It is frozen at a random start, which no later build would repeat.
    """
    wrappers = (dict(part.named_children()) for part in network.modules())
    originals = (one["original_module"] for one in wrappers if one.keys() >= _PEFT_WRAPPER)
    return {id(weight) for original in originals for weight in original.parameters()}


def _filled(network: nn.Module, snapshot: Plain) -> nn.Module:
    _adopt_dtypes(network, snapshot["state"])
    network.load_state_dict(snapshot["state"])
    for name, weight in network.named_parameters():
        weight.requires_grad_(snapshot["trainable"][name])
    return network


def _probe_output(network: nn.Module, part: str, x: Tensor) -> Tensor | None:
    """None if the network cannot take made-up inputs."""
    twin = private_copy(network.get_submodule(part), share_frozen=True).cpu()
    with suppress(Exception), torch.no_grad(), Evaluating():
        return output_of(twin(as_own(twin, x.cpu()))).double().nan_to_num()
    return None


def _behaviour_difference(snapshot: Plain, network: nn.Module) -> str | None:
    probes = snapshot.get("probes", {})
    twin = _filled(private_copy(network), snapshot) if probes else network
    # Other machines round differently.
    dtypes = {one.dtype for one in twin.parameters() if one.is_floating_point()}
    eps = max(torch.finfo(dtype).eps for dtype in {*dtypes, torch.float32})
    for part, (x, saved) in probes.items():
        output = _probe_output(twin, part, x)
        tolerance = eps**0.5 * saved.abs().max()
        if (
            output is None
            or output.shape != saved.shape
            or (output - saved).abs().max() > tolerance
        ):
            return (
                "with the same weights it gives other outputs, so an option, a hook, a buffer or "
                "its forward() differs"
            )
    return None


def _rebuilt(snapshot: Plain) -> nn.Module:
    if "frozen" in snapshot:
        raise TorchemError(
            f"The file was saved with frozen=False, so it lacks the {snapshot['class']}'s frozen "
            "weights. Pass a network that has them: torchem.load(path, network=network)."
        )
    if snapshot["blueprint"] is None:
        raise TorchemError(
            f"The file holds the weights of a {snapshot['class']}, but not the code to rebuild it. "
            "Build the network as for training and pass it: torchem.load(path, network=network)."
        )
    network = rebuild(snapshot["blueprint"])
    for name, part in network.named_modules():
        part.training = snapshot["training"][name]
    return network


def _standard_layers(network: nn.Module) -> list[str]:
    """Tells apart networks whose weights look alike, such as one with tanh and one with ReLU."""
    leaves = (type(part) for part in network.modules() if not list(part.children()))
    return [kind.__name__ for kind in leaves if kind.__module__.startswith("torch.nn.")]


def _scalings(network: nn.Module) -> Plain:
    """The factors on peft's adapters, which it keeps outside the `state_dict`."""
    each = ((name, getattr(part, "scaling", None)) for name, part in network.named_modules())
    return {name: [*map(float, own.values())] for name, own in each if isinstance(own, dict)}


def _structure_difference(snapshot: Plain, network: nn.Module) -> str | None:
    saved, present = snapshot["state"], network.state_dict(keep_vars=True)
    if lacking := [name for name in saved if name not in present]:
        return f"it lacks {lacking}"
    if extra := [name for name in present if name not in saved]:
        return f"it also has {extra}"
    for name, value in present.items():
        sized = isinstance(value, Tensor) and not nn.parameter.is_lazy(value)
        if sized and value.shape != saved[name].shape:
            return f"{name} has shape {tuple(value.shape)}, not {tuple(saved[name].shape)}"
    if list(dict(network.named_parameters())) != list(snapshot["trainable"]):
        return "its weights are tied differently or come in another order"
    layers = [name.removeprefix("Lazy") for name in _standard_layers(network)]
    if layers != snapshot["layers"]:
        return f"its layers are {layers}, not {snapshot['layers']}"
    scalings = _scalings(network)
    for name, factors in snapshot.get("scalings", {}).items():
        if scalings.get(name) != factors:
            return f"the adapter at {name} is scaled by {scalings.get(name)}, not {factors}"
    ours, theirs = describe(network), snapshot["blueprint"]
    if ours and theirs and ours["type"] == theirs["type"] and ours != describe(rebuild(theirs)):
        return f"it is {ours}, not {theirs}"
    return None


def _adopt_dtypes(network: nn.Module, state: Plain) -> None:
    dtypes = {name: value.dtype for name, value in state.items() if isinstance(value, Tensor)}
    floating = {dtype for dtype in dtypes.values() if dtype.is_floating_point}
    if len(floating) == 1:
        # This reaches the buffers that state_dict() leaves out. `to` would cast complex ones too.
        (dtype,) = floating
        network._apply(lambda one: one.to(dtype) if one.is_floating_point() else one)
    for name, value in network.state_dict(keep_vars=True).items():
        if name in dtypes and value.dtype != dtypes[name]:
            value.data = value.data.to(dtypes[name])


Description = dict[str, Any]

_LAYERS = """Linear Conv1d Conv2d Embedding BatchNorm1d BatchNorm2d LayerNorm MaxPool1d MaxPool2d
    AvgPool1d AvgPool2d AdaptiveAvgPool1d AdaptiveAvgPool2d Flatten Unflatten Dropout Identity Tanh
    Sigmoid Softsign ReLU SELU SiLU Mish ELU LeakyReLU PReLU GELU Softplus Softmax LogSoftmax"""
#: Every class that a file may name.
_BY_NAME = {
    kind.__name__: kind
    for kind in (CNN, MLP, RBF, Recurrent, *map(vars(nn).get, _LAYERS.split()))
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
    return description if same and not _has_hooks_or_patches(module) else None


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


def _has_hooks_or_patches(module: nn.Module) -> bool:
    return any(
        part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part)
        for part in module.modules()
    )
