"""A table's inputs made fit for a small network: no gaps, no wild values, and little skew."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.scaling import Scaling

Matrix = Float[Tensor, "rows columns"]

#: New inputs are held to the training range, widened on each side by this share of it.
MARGIN = 0.25
#: Columns more skewed than this get the most likely of these Yeo-Johnson powers.
SKEWED, POWERS = 0.75, torch.linspace(-0.99, 3.01, 17, dtype=torch.float64, device="cpu")


class Evening(NamedTuple):
    """Yeo-Johnson's transform of the skewed columns."""

    columns: Tensor
    before: Scaling
    bounds: Float[Tensor, "2 skewed"]
    powers: Tensor
    after: Scaling

    @classmethod
    def of(cls, values: Matrix) -> "Evening":
        skews = Scaling.of(values).apply(values).pow(3).mean(0)
        columns = ((skews.abs() > SKEWED) & ~is_two_valued(values)).nonzero()[:, 0]
        centre = values[:, columns].median(0).values
        before = Scaling(centre, (values[:, columns] - centre).abs().mean(0) / 2)
        u, powers = before.apply(values[:, columns]), POWERS.to(values)
        slope = (u.sign() * u.abs().log1p()).mean(0)
        costs = [Scaling.of(_yeo_johnson(u, one)).scale.log() - one * slope for one in powers]
        best, bounds = (
            powers[torch.stack(costs).argmin(0)],
            torch.stack([u.amin(0) - 1, u.amax(0) + 1]),
        )
        return cls(columns, before, bounds, best, Scaling.of(_yeo_johnson(u, best)))

    def __call__(self, values: Matrix) -> Matrix:
        held = self.before.apply(values[:, self.columns]).clamp(*self.bounds)
        return values.index_copy(1, self.columns, self.after.apply(_yeo_johnson(held, self.powers)))


class Inputs(NamedTuple):
    """The columns that vary, with their gaps filled, and then a flag for each pattern of gaps."""

    #: The given column behind each, and whether it is that column's flag.
    sources: Tensor
    is_flag: Tensor
    fills: Tensor
    bounds: Float[Tensor, "2 columns"]
    scaling: Scaling
    evening: Evening
    #: How many columns were given.
    given: int

    @classmethod
    def of(cls, x: Matrix, most: int) -> "Inputs":
        """Of more than `most` columns, those stay that are least often at their usual value."""
        gaps, fills = x.isnan(), x.nanmean(0).nan_to_num()
        gappy = gaps.any(0).nonzero()[:, 0]
        # The columns of one category share their gaps.
        flagged = [*{gaps[:, at].cpu().numpy().tobytes(): at for at in gappy.tolist()}.values()]
        sources = torch.cat([torch.arange(x.shape[1], device=x.device), gappy.new_tensor(flagged)])
        is_flag = torch.arange(len(sources), device=x.device) >= x.shape[1]
        values = _filled(x, sources, is_flag, fills[sources])
        unusual = (values != values.median(0).values).sum(0)
        kept = unusual.argsort(descending=True, stable=True)[
            : min(most, int(unusual.count_nonzero()))
        ]
        kept = kept.sort().values
        values = values[:, kept]
        (low, high), scaling = values.aminmax(dim=0), Scaling.of_columns(values)
        bounds = torch.stack([low - MARGIN * (high - low), high + MARGIN * (high - low)])
        own = sources[kept], is_flag[kept], fills[sources[kept]], bounds, scaling
        return cls(*own, Evening.of(scaling.apply(values)), x.shape[1])

    def standard(self, x: Matrix) -> Matrix:
        return self.scaling.apply(_filled(x, *self[:3]).clamp(*self.bounds))


def is_two_valued(values: Matrix) -> Tensor:
    low, high = values.aminmax(dim=0)
    return ((values == low) | (values == high)).all(0)


def _filled(x: Matrix, sources: Tensor, is_flag: Tensor, fills: Tensor) -> Matrix:
    gaps = (values := x[:, sources]).isnan()
    return torch.where(is_flag, gaps, values.where(~gaps, fills))


def _yeo_johnson(u: Tensor, power: Tensor) -> Tensor:
    power = torch.where(u >= 0, power, 2 - power)
    return u.sign() * (power * u.abs().log1p()).expm1() / power
