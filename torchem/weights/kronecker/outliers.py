"""Gross errors among the rows of an `update`, by the gate that the other forms have.

A row outside the gate hardly counts. But far rows may also be the first of a change, and then they
agree: to learn half of them is to predict the other half.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchem.data import identity
from torchem.data.arrays import as_weights
from torchem.data.batches import Data
from torchem.data.rows import Batch
from torchem.weights.online.outliers import RUN, THRESHOLD

#: The gate widens with the median of the new rows' squared innovations and this many earlier ones.
RECENT = 8
#: The median of a squared standard normal.
USUAL_SQUARE = 0.455
#: Far rows agree if the untaught ones come nearer by this many times the other rows' errors.
AGREEMENT = 3.0


def weights_of(
    squares: Tensor, recent: Tensor, after_learning: Callable[[Tensor], Tensor]
) -> tuple[Tensor, bool]:
    """Each entry's weight, and whether the far rows agree.

    `squares` are of the standardised innovations, and NaN if missing. `after_learning` gives them
    as they would be after an update with some weights.
    """
    level = torch.cat([recent, squares]).nanmedian(0).values / USUAL_SQUARE
    weights = _gated(squares, level.clamp(min=1))
    far = weights < 1
    if int(far.any(1).sum()) <= RUN:
        return weights, False
    among_far = _gated(squares, squares.where(far, torch.nan).nanmedian(0).values).where(far, 1)
    is_tested = far & (far.any(1).cumsum(0) % 2 == 0)[:, None]
    after = after_learning(among_far * ~is_tested).sqrt()
    # Errors that strike at random move the other rows just as far.
    gain, harm = (squares.sqrt() - after)[is_tested].median(), after[~far].nanmedian()
    return (weights, False) if gain <= AGREEMENT * harm else (among_far, True)


def _gated(squares: Tensor, level: Tensor) -> Tensor:
    """The further off, the less it weighs."""
    return (THRESHOLD**2 * level / squares).nan_to_num(1).clamp(max=1).square()


class Reweighted(Data):
    """Some rows count less. They are known by what they hold, since each pass may shuffle them."""

    def __init__(self, data: Data, factors: dict[int, float], parts: slice) -> None:
        self._data, self._factors, self._parts = data, factors, parts
        self.rows, self.length = data.rows, data.length

    @classmethod
    def by(cls, data: Data, sums: list[np.ndarray], weights: Tensor) -> Data:
        """With a weight for each row of the pass that gave these checksums."""
        if not (is_less := (weights < 1).cpu().numpy()).any():
            return data
        checksums = np.vstack(sums)
        again = np.vstack([identity.checksums(batch.parts) for batch in data])
        is_steady = np.isin(identity.keys_of(checksums[is_less]), identity.keys_of(again)).all()
        # Inputs that are augmented leave only the targets.
        parts = slice(None) if is_steady else slice(-1, None)
        keys = identity.keys_of(checksums[is_less, parts]).tolist()
        return cls(data, dict(zip(keys, weights.cpu()[is_less].tolist(), strict=True)), parts)

    def _batches(self) -> Iterator[Batch]:
        for batch in self._data:
            keys = identity.keys_of(identity.checksums(batch.parts[self._parts])).tolist()
            factors = torch.tensor([self._factors.get(key, 1.0) for key in keys], device="cpu")
            given = as_weights(batch.weights, batch.rows)
            yield batch._replace(weights=factors if given is None else factors * given.cpu())

    def _in_order(self) -> Data:
        return self._data._in_order()

    def shuffled(self) -> Data:
        return Reweighted(self._data.shuffled(), self._factors, self._parts)

    def split(self, seed: int) -> tuple[Data, Data, Data]:
        raise NotImplementedError("an update holds no rows out")
