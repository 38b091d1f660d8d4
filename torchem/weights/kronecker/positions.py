"""A class for each token or pixel. The filter takes each position of each row for a row."""

from operator import itemgetter

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torchem.data.labels import IGNORED, Positions
from torchem.data.rows import Batch
from torchem.data.trees import mapped
from torchem.errors import TorchemError
from torchem.numerics.jacobians.tracing import output_of
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.scaling.trial import result_of
from torchem.weights.specification import Specification


@torch.no_grad()
def positions_of(spec: Specification, batch: Batch) -> Positions | None:
    """None unless the outputs have an axis of classes beside the labels' own axes."""
    is_array = hasattr(batch.y, "__array__") and not hasattr(batch.y, "columns")
    if not (spec.likelihood.is_exclusive and is_array and batch.y.ndim > 1):
        return None
    x, y = mapped(itemgetter(slice(2)), batch.x), batch.y[:2]
    if isinstance(x, Tensor):
        spec.example(x)
    network = LayeredNetwork(spec.network)
    with network.mode():
        result = result_of(spec.network, x, network.device, network.dtype)
    logits = output_of(result)
    if logits.ndim != y.ndim + 1:
        return None
    axes = [axis for axis in (-1, 1) if logits.select(axis, 0).shape == tuple(y.shape)]
    if not axes:
        raise TorchemError(
            f"Outputs of shape {tuple(logits.shape)} do not suit labels of shape {tuple(y.shape)}. "
            "They need one more axis, for the classes, as their second or their last."
        )
    if not hasattr(result, "loss"):
        if len(axes) > 1:
            raise TorchemError(
                f"In outputs of shape {tuple(logits.shape)}, the classes could be the second axis "
                "or the last. Begin with a batch whose positions are not as many as the classes."
            )
        return Positions(axes[0], False)
    # A model of transformers shows by its own loss whether it shifts the labels.
    labels = torch.arange(logits.select(axes[0], 0).numel(), device=logits.device).view(y.shape)
    labels = labels % logits.shape[axes[0]]
    with network.mode():
        loss = result_of(spec.network, x, network.device, network.dtype, labels=labels).loss
    following = torch.nn.functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
    logits = logits.float().movedim(axes[0], 1)
    shifted, plain = (abs(cross_entropy(logits, tried) - loss) for tried in (following, labels))
    return Positions(axes[0], bool(shifted < plain))
