"""An input that is replaced is an input that is unknown, which adds to the variance.

A gap gets the column's mean, a new category counts as none, and a wild value is held. At the end of
a fit, each such replacement is tried on training rows, and moves their predictions by some d. A new
row's extra variance is u' E[dd'] u, where u says how much of each replacement it has had.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.statistics import ranges_of
from torchem.weights.committee.edges import Edges, probed
from torchem.weights.profile import one_hot_runs

#: The most inputs that are tried one by one. The least relevant are tried together.
MOST_BLOCKS = 40
#: The rows for all trials together, and the fewest and the most for each.
TRIED_ROWS, FEWEST_ROWS, MOST_ROWS = 1500, 32, 200
#: After this many gaps in a column, the members are taken to have learned half of their cost.
HALF_LEARNED = 10
#: A new category differs from the mean of the known ones by this many times their own spread.
NEW_CATEGORY = 1.5


class Imputation(NamedTuple):
    #: Each column's part in its block. The columns of one category make one block.
    blocks: Float[Tensor, "columns blocks"]
    #: How much of a gap's cost the members have not learned.
    gap_weights: Float[Tensor, " columns"]
    #: Beyond these, a value is held. The distance counts in these units.
    low: Float[Tensor, " columns"]
    high: Float[Tensor, " columns"]
    units: Float[Tensor, " columns"]
    #: Marks the columns of each category.
    categories: Float[Tensor, "columns categories"]
    #: E[dd'], for gaps in each block and then for a new word in each category.
    covariance: Float[Tensor, "outputs trials trials"]

    @classmethod
    def of(
        cls,
        x: Tensor,
        edges: Edges,
        relevance: Tensor,
        predict: Callable[[Tensor], Tensor],
        has_words: bool,
    ) -> "Imputation":
        """From the training rows x, each column's relevance, and the model's predictions.

        Unless a frame's words made the columns, one of zeros may be a word that training lacked.
        """
        places, is_category = torch.arange(x.shape[1], device=x.device), relevance < 0
        for columns in one_hot_runs(x):
            places[columns], is_category[columns] = columns.start, True
        totals = torch.zeros_like(relevance).index_add_(0, places, relevance)
        firsts = places.unique()
        best = firsts[totals[firsts].argsort(descending=True, stable=True)[:MOST_BLOCKS]]
        marks = places == best[:, None]
        (low, high), gaps = ranges_of(x), x.isnan().sum(0).double()
        categories = marks[is_category[best]] & (high > low)
        blocks = marks / marks.sum(1, keepdim=True).double()
        if (rest := ~marks.any(0)).any():
            # These are unrelated, so it is their variances that add up.
            marks = torch.cat([marks, rest[None]])
            blocks = torch.cat([blocks, rest[None] / rest.sum().double().sqrt()])
        changed = torch.cat([torch.zeros_like(marks[:1]), marks, categories])
        values = x.new_tensor([math.nan] * (1 + len(marks)) + [0] * len(categories))
        rows = min(max(FEWEST_ROWS, TRIED_ROWS // len(values)), MOST_ROWS)
        means = probed(predict, x, rows, changed, values)
        moves = (means[1:] - means[0]).permute(2, 0, 1)
        moves[:, len(marks) :] *= NEW_CATEGORY
        # A standard deviation, were the values spread evenly.
        units = ((high - low) / 12**0.5).where(high > low, math.inf)
        low[edges.columns] -= edges.reach * edges.units
        high[edges.columns] += edges.reach * edges.units
        gap_weights = (HALF_LEARNED / (HALF_LEARNED + gaps)).sqrt()
        covariance = moves @ moves.mT / moves.shape[2]
        categories |= x.nan_to_num().eq(0).all(0) & (not has_words)
        marked = categories.T.double().contiguous()
        return cls(blocks.T.contiguous(), gap_weights, low, high, units, marked, covariance)

    def variance(self, x: Tensor) -> Float[Tensor, "rows outputs"]:
        gaps = x.isnan()
        filled = torch.where(gaps, self.high, x)
        held = ((filled - filled.clamp(self.low, self.high)).abs() / self.units).clamp(max=1e3)
        is_new = ((filled != 0).to(x.dtype) @ self.categories == 0).to(x.dtype)
        amounts = torch.cat([torch.where(gaps, self.gap_weights, held) @ self.blocks, is_new], 1)
        return (amounts @ self.covariance * amounts).sum(2).T.clamp(min=0)
