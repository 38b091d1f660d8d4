"""A target for each token or pixel. The filter takes each position of each row for a row."""

import math
from contextlib import suppress
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torchem.data.arrays import InputsError
from torchem.data.batches import Data
from torchem.data.labels import IGNORED, Positions
from torchem.data.trees import Inputs, mapped, rows_of, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.jacobians.tracing import output_of
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.scaling.trial import called, result_of
from torchem.weights.specification import Specification

#: Up to this many targets in one shape, each has its own noise, and a row a joint posterior.
MOST_OWN = 128


@torch.no_grad()
def positions_of(spec: Specification, data: Data) -> Positions | None:
    """None where the targets are those of whole rows."""
    batch, likelihood = data.first, spec.likelihood
    is_array = hasattr(batch.y, "__array__") and not hasattr(batch.y, "columns")
    if not (is_array and batch.y.ndim > 1) or likelihood.module is not None:
        return None
    x = mapped(itemgetter(slice(2)), batch.x)
    shape = rows_of(x), *batch.y.shape[1:]
    if not (likelihood.is_exclusive or math.prod(shape[1:]) > MOST_OWN or data.is_ragged):
        return None
    if isinstance(x, Tensor):
        spec.example(x)
    network = LayeredNetwork(spec.network)
    with network.mode():
        return (_of_classes if likelihood.is_exclusive else _of_numbers)(network, x, shape)


def _of_numbers(network: LayeredNetwork, x: Inputs, shape: tuple[int, ...]) -> Positions | None:
    """An axis of the outputs holds positions if it grows with one of the inputs'."""
    sizes = called(network.module, x, network.device, network.dtype).shape
    if [size for size in sizes if size > 1] != [size for size in shape if size > 1]:
        return None
    fixed = {*range(1, len(sizes))}
    for axis in range(1, max(part.ndim for part in tensors_of(x))):
        doubled = mapped(partial(_doubled, axis), x)
        with suppress(InputsError):
            grown = called(network.module, doubled, network.device, network.dtype).shape
            fixed -= {at for at, pair in enumerate(zip(sizes, grown)) if pair[0] != pair[1]}
    if len(fixed) == len(sizes) - 1 or fixed not in (set(), {1}, {len(sizes) - 1}):
        return None
    axis = 0 if not fixed else 1 if fixed == {1} else -1
    return Positions(axis, axis if len(shape) == len(sizes) else 0 if axis else -1)


def _doubled(axis: int, part: Tensor) -> Tensor:
    return torch.cat([part, part], axis) if part.ndim > axis else part


def _of_classes(network: LayeredNetwork, x: Inputs, shape: tuple[int, ...]) -> Positions | None:
    """The outputs have an axis of classes beside the labels' own axes."""
    result = result_of(network.module, x, network.device, network.dtype)
    logits = output_of(result)
    if logits.ndim != len(shape) + 1:
        return None
    axes = [axis for axis in (-1, 1) if logits.select(axis, 0).shape == shape]
    if not axes:
        raise TorchemError(
            f"Outputs of shape {tuple(logits.shape)} do not suit labels of shape {shape}. "
            "They need one more axis, for the classes, as their second or their last."
        )
    if not hasattr(result, "loss"):
        if len(axes) > 1:
            raise TorchemError(
                f"In outputs of shape {tuple(logits.shape)}, the classes could be the second axis "
                "or the last. Begin with a batch whose positions are not as many as the classes."
            )
        return Positions(axes[0], has_classes=True)
    # A model of transformers shows by its own loss whether it shifts the labels.
    labels = torch.arange(math.prod(shape), device=logits.device).view(shape)
    labels = labels % logits.shape[axes[0]]
    loss = result_of(network.module, x, network.device, network.dtype, labels=labels).loss
    following = torch.nn.functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
    logits = logits.float().movedim(axes[0], 1)
    shifted, plain = (abs(cross_entropy(logits, tried) - loss) for tried in (following, labels))
    return Positions(axes[0], has_classes=True, is_shifted=bool(shifted < plain))
