"""What `update` needs so that rows of a few classes do not teach it that the others have gone."""

import torch
from torch import Tensor

from torchem.data.rows import Rows
from torchem.weights.class_moments import Moments, gaussians
from torchem.weights.kronecker.batches import standard_inputs
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.scaling.units import Units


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


def with_replay(batch: Rows, moments: Moments, units: Units) -> Rows:
    """And as many rows again, from a Gaussian for each earlier class.

    No row has told the earlier classes from a new one, so their posterior cannot keep them apart.
    """
    rows, sizes = len(batch.y), moments[0, :, 0]
    chosen = torch.multinomial(sizes, rows, replacement=True)
    mean, std = gaussians(moments[:, chosen])
    x = mean + std * torch.randn_like(mean)
    x = standard_inputs(x.to(batch.x), units).to(batch.x)
    y = torch.nn.functional.one_hot(chosen, len(sizes)).to(batch.y)
    weights = torch.cat([batch.counts, torch.ones_like(batch.counts)])
    return Rows(torch.cat([batch.x, x.view_as(batch.x)]), torch.cat([batch.y, y]), None, weights)
