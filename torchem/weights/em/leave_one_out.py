"""Leave-one-out predictions in closed form from the smoother, and what counts as one row for them.

They are exact for a linear network with Gaussian noise, and otherwise for the linearised model.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torchem.data.identity import digests_of
from torchem.data.rows import Rows
from torchem.errors import TorchemError
from torchem.numerics.compiling import array
from torchem.numerics.gaussian import identity_like, symmetric
from torchem.weights.em.problem import Expectations
from torchem.weights.likelihoods.base import OutputCovariance, Outputs

# Nearer to 1, a row's leverage is all rounding, or comes from an approximate covariance.
_MOST_LEVERAGE = 1 - 1e-6


class LeaveOneOut(NamedTuple):
    """In standard units, for the distinct rows."""

    f: Outputs
    V: OutputCovariance
    #: For all rows, or for each.
    R: Tensor
    #: The place among them of each row that `fit` was given, or −1 for a table's unusable one.
    places: Int[Tensor, " given"]

    def take(self, rows: slice | Tensor) -> tuple[Outputs, OutputCovariance, Tensor]:
        return self.f[rows], self.V[rows], self.R if self.R.ndim == 2 else self.R[rows]


def without_own_rows(
    expectations: Expectations, V: OutputCovariance, share: Tensor
) -> tuple[Outputs, OutputCovariance]:
    """Each row's output and its covariance, had `share` of that row not been seen.

    Taking a row out is conditioning on it with the opposite sign (Cook and Weisberg 1982). With
    the leverage H = L V L' and K = V L' (I − H)⁻¹, they are f − K e and V + K L V.
    """
    quadratic = expectations.likelihood.quadratic(expectations.outputs)
    L, residual = (
        quadratic.matrices() * share.sqrt()[:, None, None],
        quadratic.residual * share.sqrt()[:, None],
    )
    LV = L @ V
    leverage = symmetric(LV @ L.mT)
    largest = torch.linalg.eigvalsh(leverage)[:, -1:, None].clamp(min=_MOST_LEVERAGE)
    gain = torch.linalg.solve(identity_like(V) - leverage * (_MOST_LEVERAGE / largest), LV).mT
    return expectations.outputs - (gain @ residual[..., None])[..., 0], V + gain @ LV


#: A column is fine-grained if it has this many values, and one for every few distinct rows.
FEWEST_VALUES, ROWS_PER_VALUE = 12, 4
_PROBED_ROWS, _PROBED_COLUMNS = 2000, 256


class Distinct(NamedTuple):
    """Repeated rows and weighted rows are one thing: a row that counts more than once.

    Where some column is fine-grained, two equal rows cannot be chance. They are copies, which add
    no knowledge and must be left out together, and weights then only say how much rows matter
    beside one another. Where all columns are coarse, equal rows are separate observations, and so
    are weights.
    """

    #: With weights in observations, or none if each row is one.
    rows: Rows
    #: The place among them of each given row, or −1 for one that was dropped.
    places: Tensor
    #: The given weight that counts as one observation.
    unit: float
    #: The part of each row's weight that is left out with one of its observations.
    share: Tensor

    @classmethod
    def of(cls, given: Rows, merge: bool) -> "Distinct":
        """Rows that are not merged keep their order and their times."""
        count, device = len(given.y), given.y.device
        weights = given.clock().new_ones(count) if given.weights is None else given.weights
        if not weights.any():
            raise TorchemError("Every sample_weight is zero, so there is nothing to learn from.")
        rows, places, kept = given, torch.arange(count, device=device), weights > 0
        if merge:
            # Sorted by their digests, the same rows come in one order however they were given.
            digests = digests_of(array(_numbers(given.take(kept))))
            _, firsts, inverse = np.unique(digests, True, True)
            if len(firsts) < count or (weights != 1).any():
                rows = Rows(*given.take(places[kept][firsts])[:2])
                places = torch.full_like(places, -1).masked_scatter(
                    kept, places.new_tensor(inverse)
                )
                weights = weights.new_zeros(len(firsts)).index_add_(0, places[kept], weights[kept])
        elif not kept.all():
            rows = given._replace(y=given.y.double().index_fill(0, places[~kept], torch.nan))
            weights = weights.where(kept, weights[kept].mean())
        if (weights == 1).all():
            return cls(rows._replace(weights=None), places, 1.0, weights)
        copies = _is_fine_grained(rows)
        unit = float(weights.mean() if copies else weights.mean().clamp(max=1))
        share = torch.ones_like(weights) if copies else (unit / weights).clamp(max=1)
        return cls(rows._replace(weights=weights / unit), places, unit, share)


def _numbers(rows: Rows) -> Tensor:
    values = torch.cat([part.reshape(len(part), -1).double() for part in rows[:2]], 1)
    return values.nan_to_num(torch.inf)


def _is_fine_grained(rows: Rows) -> bool:
    values = _numbers(rows.take(slice(_PROBED_ROWS)))[:, -_PROBED_COLUMNS:]
    most = int((values.sort(0).values.diff(dim=0) > 0).sum(0).max()) + 1
    return most >= max(FEWEST_VALUES, len(values) / ROWS_PER_VALUE)
