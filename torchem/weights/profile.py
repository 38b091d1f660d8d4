"""`Profile`: what a model keeps of its training table, in order to describe each input's effect."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

_MOST_ROWS = 2000
#: The typical row is the mean of this share of the rows, and of at least so many.
_CENTRAL, _FEWEST = 0.1, 10


class Profile(NamedTuple):
    """Of the encoded columns, in the user's units."""

    #: A made-up row in the midst of the others. Files hold it, so it is nobody's.
    typical: Float[Tensor, " columns"]
    bounds: Float[Tensor, "2 columns"]
    #: For a one-hot column, the mean is the share of its word.
    means: Float[Tensor, " columns"]
    stds: Float[Tensor, " columns"]
    is_two_valued: Bool[Tensor, " columns"]

    @classmethod
    def of(cls, x: Any) -> "Profile | None":
        """None unless x is a table of numbers."""
        if not isinstance(x, Tensor) or x.ndim > 2:
            return None
        x = x.detach().reshape(len(x), -1).cpu()
        low, high = (
            x.nan_to_num(torch.inf).amin(0).double(),
            x.nan_to_num(-torch.inf).amax(0).double(),
        )
        # A stride could alias a daily cycle.
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")
        x = x[order[:_MOST_ROWS]].double()
        offsets, means = (x - x.nanmedian(0).values).abs(), x.nanmean(0)
        distances = (offsets / offsets.nanmean(0).clamp(min=1e-300)).nan_to_num(3).sum(1)
        stds = (x - means).square().nanmean(0).sqrt()
        is_two_valued = ((x == low) | (x == high) | x.isnan()).all(0)
        # Unlike the medians, a mean of rows keeps to any linear relation between the columns.
        central = x[distances.argsort()[: max(_FEWEST, int(_CENTRAL * len(x)))]].nanmean(0)
        typical = central.where(~central.isnan(), means)
        typical = typical.where(x.frac().nan_to_num().any(0), typical.round())
        typical = typical.where(~is_two_valued, x.nanmedian(0).values)
        for columns in one_hot_runs(x):
            typical[columns] = 0
            typical[columns.start + means[columns].nan_to_num().argmax()] = 1
        return cls(typical, torch.stack([low, high]), means, stds, is_two_valued)


def one_hot_runs(x: Tensor) -> Iterator[slice]:
    """Neighbouring columns of zeros and ones, of which each row without gaps has exactly one."""
    ones, gaps = (x == 1).T.cpu().numpy(), x.isnan().T.cpu().numpy()
    is_flag = ((x == 0) | (x == 1) | x.isnan()).all(0).tolist()
    start = 0
    while start < len(is_flag):
        covered, stop = gaps[start].copy(), start
        while stop < len(is_flag) and is_flag[stop] and not covered.all():
            if (covered & ones[stop]).any():
                break
            covered, stop = covered | ones[stop], stop + 1
        is_run = stop > start + 1 and covered.all()
        if is_run:
            yield slice(start, stop)
        start = stop if is_run else start + 1
