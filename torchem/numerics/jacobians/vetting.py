"""Whether a module is a function of one row and of its weights, as training takes it to be."""

from contextlib import suppress

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm

from torchem.errors import TorchemError
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.flat import trainable
from torchem.numerics.jacobians.tracing import Evaluating, Reference, agree, output_of, perturbed

_ROWS = 4
_MIXES_ROWS = (
    "The network mixes the rows of a batch, so that one row's output depends on other rows. Check "
    "the axes in forward(), give recurrent and attention layers batch_first=True, and give "
    "BatchNorm track_running_stats=True."
)


def materialise(module: nn.Module, example: Tensor) -> None:
    """Lazy layers take their sizes from a first call."""
    if any(map(nn.parameter.is_lazy, module.parameters())):
        modes = [(layer, layer.training) for layer in module.modules()]
        try:
            with torch.no_grad():
                module.eval()(as_own(module, example).to(next(module.parameters()).device))
        finally:
            for layer, mode in modes:
                layer.training = mode


def as_own(module: nn.Module, x: Tensor) -> Tensor:
    """A copy, in the dtype of the module's first weights."""
    dtype = next((one.dtype for one in module.parameters() if one.is_floating_point()), x.dtype)
    return x.to(dtype if x.is_floating_point() else x.dtype, copy=True)


@torch.inference_mode(False)
def check_module(module: nn.Module, x: Tensor) -> None:
    """Refuse, by its cause, a module that would be trained wrongly. Its own errors pass through."""
    _check_layers(module)
    copy = private_copy(module, share_frozen=True).to(x.device)
    x = as_own(copy, x[:: max(1, len(x) // _ROWS)][:_ROWS])
    named = trainable(copy)
    with perturbed([*named.values()]):
        versions = {name: weight._version for name, weight in named.items()}
        with torch.no_grad(), Evaluating():
            together, again = (output_of(copy(x.clone())) for _ in range(2))
        if changed := [name for name in named if named[name]._version != versions[name]]:
            raise TorchemError(
                f"forward() changes the weight {changed[0]!r} in place, as an Embedding with "
                "max_norm does. Leave that out: the prior already keeps the weights small."
            )
        if not together.isfinite().all():
            return
        if not agree(again, together):
            raise TorchemError(
                "The network gives other outputs each time, so it is random or keeps a state. "
                "In forward(), draw random numbers and change state only if self.training."
            )
        alone = None
        with suppress(ValueError):  # Batch statistics refuse a single row.
            alone = Reference.of(copy, [*named.values()], x)
    is_by_row = together.ndim > 0 and len(together) == len(x)
    if alone is None or (is_by_row and not agree(alone.outputs, together.reshape(len(x), -1))):
        raise TorchemError(_MIXES_ROWS)
    _check_unregistered(alone, named)
    if alone.is_detached:
        raise TorchemError(
            "No gradient leads from the network's output to its weights. Look in forward() for "
            "detach(), no_grad, .item() or NumPy."
        )


def _check_layers(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        if isinstance(layer, torch.jit.ScriptModule) and trainable(layer):
            raise TorchemError(
                "TorchScript cannot be trained here. Give the module as it was before."
            )
        parts = [layer, *layer._forward_pre_hooks.values()]
        if any(isinstance(part, _SpectralNorm | SpectralNorm) for part in parts):
            owner = module.get_submodule(name.partition("parametrizations")[0].rstrip("."))
            if trainable(owner):
                raise TorchemError(
                    "spectral_norm follows the weights by iterations in training mode, which EM "
                    "does not run. Divide by torch.linalg.matrix_norm(weight, 2) in forward()."
                )


def _check_unregistered(reference: Reference, named: dict[str, nn.Parameter]) -> None:
    if not any(isinstance(one, nn.Parameter) for one in reference.unregistered):
        return
    slopes = reference.slopes.split([weight.numel() for weight in named.values()], 1)
    shapes = [one.shape for one in reference.unregistered]
    for (name, weight), slope in zip(named.items(), slopes, strict=True):
        if not slope.any() and weight.shape in shapes:
            raise TorchemError(
                f"forward() reaches the weight {name!r} through a global name or a closure, which "
                "a copy of the network cannot follow. Reach it through self."
            )
    raise TorchemError(
        f"forward() uses {len(shapes)} weight tensors that are not among the network's "
        "parameters, and so would not be trained. Keep layers in an nn.ModuleList, not in a list, "
        "or freeze them with requires_grad_(False)."
    )
