"""What `update` needs so that rows of a few classes do not teach it that the others have gone."""

import torch
from torch import Tensor

from torchem.weights.likelihoods.base import ObservationModel


def counts_of(y: Tensor, counts: Tensor, likelihood: ObservationModel) -> Tensor:
    each = y if likelihood.is_exclusive else torch.stack([1 - y, y], 2)
    return torch.tensordot(counts, each.nan_to_num(), 1)


def label_shift(counts: Tensor, new: Tensor) -> Tensor:
    """Offsets on the logits: the log of each class's share of the new rows, over that of `counts`.

    That is logit adjustment (Menon et al. 2021).
    """
    shares, classes = (counts + 1) / (counts + 1).sum(-1, keepdim=True), new.shape[-1]
    offsets = ((new + classes * shares) / (new.sum(-1, keepdim=True) + classes) / shares).log()
    return offsets if new.ndim == 1 else offsets[:, 1] - offsets[:, 0]
