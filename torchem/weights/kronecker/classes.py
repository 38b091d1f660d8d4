"""What `update` needs so that rows of a few classes do not teach it that the others have gone."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.data import Inputs
from torchem.weights.kronecker.batches import Standard, standard_inputs
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.units import Units

#: Each class's sums of 1, x and x², in the user's units.
Moments = Float[Tensor, "3 classes inputs"]
#: They are kept up to this many classes times inputs. Fewer rows than these would show in them.
MOST_NUMBERS, FEWEST_ROWS = 2**17, 5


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


def moments_of(x: Inputs, batch: Standard) -> Moments | None:
    """Only for a table. A network tells images from Gaussian noise, and would learn just that."""
    if not (isinstance(x, Tensor) and x.is_floating_point() and x.ndim <= 2):
        return None
    if x[0].numel() * batch.y.shape[1] > MOST_NUMBERS:
        return None
    x = x.to(batch.y).reshape(len(x), -1).nan_to_num()
    members = (batch.y.nan_to_num() * (batch.counts > 0)[:, None]).T
    return torch.stack([members @ x**power for power in range(3)])


def added(one: Moments | None, other: Moments | None) -> Moments | None:
    return None if one is None or other is None or one.shape != other.shape else one + other.to(one)


def without_rare(moments: Moments | None) -> Moments | None:
    return None if moments is None else moments * (moments[0] >= FEWEST_ROWS)


def with_replay(batch: Standard, moments: Moments, units: Units) -> Standard:
    """And as many rows again, from a Gaussian for each earlier class.

    No row has told the earlier classes from a new one, so their posterior cannot keep them apart.
    """
    rows, sizes = len(batch.y), moments[0, :, 0]
    chosen = torch.multinomial(sizes, rows, replacement=True)
    _, mean, square = moments[:, chosen] / moments[0, chosen]
    x = mean + (square - mean.square()).clamp(min=0).sqrt() * torch.randn_like(mean)
    x = standard_inputs(x.to(batch.x), units).to(batch.x)
    y = torch.nn.functional.one_hot(chosen, len(sizes)).to(batch.y)
    weights = torch.cat([batch.counts, torch.ones_like(batch.counts)])
    return Standard(torch.cat([batch.x, x.view_as(batch.x)]), torch.cat([batch.y, y]), weights)
