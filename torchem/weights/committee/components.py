"""Collinear columns, such as a spectrum's, give way to their principal components.

What matters in such columns are small differences between them. To bend single columns, or to hold
them to their ranges, would swamp those.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.statistics import Scaling

#: Standardised columns are collinear if their median component has less than this variance.
COLLINEAR = 1e-3
#: Below this variance a component is rounding error. Copies of columns do not count as collinear.
ROUNDING = 1e-11
#: Every component above `COLLINEAR` is kept, and weaker ones up to this many in all.
COMPONENTS = 24
#: The fewest components that can show collinearity, and the most rows on which they are found.
FEWEST, ROWS = 10, 400
#: The share of those rows that is used. One row of error codes would make any columns collinear.
INLIERS = 0.9


class Components(NamedTuple):
    """x → (its other columns, (x[columns] − centre) · axes). Components have unit variance."""

    columns: Tensor
    others: Tensor
    centre: Tensor
    axes: Float[Tensor, "columns components"]
    #: Each component's squared loadings, which add up to one.
    shares: Float[Tensor, "columns components"]

    @classmethod
    def of(cls, x: Tensor) -> "Components | None":
        """Of the columns that have many values and no gaps. None unless they are collinear."""
        some = x[:: len(x) // ROWS + 1]
        varied = (some != some.median(0).values).sum(0) > 0.75 * len(some)
        is_taken = varied & ~x.isnan().any(0)
        if min(len(some), int(is_taken.sum())) < FEWEST:
            return None
        some = some[:, is_taken]
        distances = ((some - some.median(0).values) / some.std(0)).abs().mean(1)
        scaling = Scaling.of(some := some[distances <= distances.quantile(INLIERS)])
        _, stds, axes = torch.linalg.svd(scaling.apply(some) / len(some) ** 0.5, False)
        stds = stds[stds.square() > ROUNDING]
        if len(stds) < FEWEST or stds.median().square() >= COLLINEAR:
            return None
        stds = stds[: max(COMPONENTS, int((stds.square() >= COLLINEAR).sum()))]
        columns, others, axes = is_taken.nonzero(), (~is_taken).nonzero(), axes[: len(stds)].T
        whitening = axes / stds / scaling.scale[:, None]
        return cls(columns[:, 0], others[:, 0], scaling.offset, whitening, axes.square())

    def __call__(self, x: Tensor) -> Tensor:
        """A gap in any of the columns is a gap in every component."""
        return torch.cat([x[:, self.others], (x[:, self.columns] - self.centre) @ self.axes], 1)

    def by_column(self, parts: Tensor) -> Tensor:
        """Shares out a figure for each result among the given columns."""
        kept, shared = parts.split([len(self.others), self.axes.shape[1]])
        order = torch.cat([self.others, self.columns]).argsort()
        return torch.cat([kept, self.shares @ shared])[order]

    def by_component(self, parts: Tensor) -> Tensor:
        return torch.cat([parts[self.others], parts[self.columns] @ self.shares])
