"""Inputs made from a series' earlier rows, and what is kept of those for the rows to come.

Every `Batch` here holds NumPy arrays as a table gives them. Any input or target may be NaN.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchem.data.identity import digests_of
from torchem.data.rows import Batch


def lagged(y: np.ndarray, lags: int, before: Any = ()) -> np.ndarray:
    """The targets of the rows before each row, latest first; NaN where there were none yet."""
    known = _filled(y, lags, before)
    places = np.arange(len(known) - len(y), len(known))[:, None] - np.arange(1, lags + 1)
    return known[places].reshape(len(y), lags * y.shape[1])


def windows(x: Tensor, length: int, before: Tensor | None = None) -> Tensor:
    """Each row with those before it, oldest first. The earliest row stands in for any older."""
    known = x if before is None else torch.cat([before, x])
    last = torch.arange(len(known) - len(x), len(known))
    return known[(last[:, None] + torch.arange(1 - length, 1)).clamp(min=0)]


def _filled(y: np.ndarray, lags: int, before: Any) -> np.ndarray:
    """`before` and then y, forward-filled, under `lags` rows of NaN."""
    unknown = np.full((lags, y.shape[1]), np.nan)
    rows = np.vstack([unknown, *before, y])
    latest = np.maximum.accumulate(np.arange(len(rows))[:, None] * ~np.isnan(rows))
    return rows[latest, np.arange(y.shape[1])]


@dataclass(frozen=True)
class Past:
    """A series up to one row: as much as its lags and its window reach back for."""

    lags: int
    window: int | None
    time: float = -math.inf
    targets: list[list[float]] = field(default_factory=list)
    inputs: list[list[float]] = field(default_factory=list)

    def inputs_for(self, rows: Batch, gaps: Any = False) -> tuple[Tensor, np.ndarray]:
        """The network's inputs for the usable rows that follow, and a mask of those rows."""
        x, usable = self._with_lags(rows)
        usable |= gaps
        inputs = torch.from_numpy(x[usable].astype(np.int64 if x.dtype.kind in "iu" else float))
        if self.window is not None:
            before = inputs.new_tensor(self.inputs).reshape(-1, x.shape[1])
            inputs = windows(inputs, self.window, before)
        return inputs, usable

    def after(self, rows: Batch) -> "Past":
        if not len(rows.times):
            return self
        x, usable = self._with_lags(rows)
        targets = _filled(rows.y, self.lags, self.targets)[-self.lags :] if self.lags else x[:0]
        inputs = self.inputs + x[usable][-self.window :].tolist() if self.window else []
        inputs = inputs[-(self.window or 0) :]
        return replace(self, time=float(rows.times[-1]), targets=targets.tolist(), inputs=inputs)

    def _with_lags(self, rows: Batch) -> tuple[np.ndarray, np.ndarray]:
        """And a mask of the rows that have all their lags."""
        if not self.lags:
            return rows.x, np.ones(len(rows.x), bool)
        lags = lagged(rows.y, self.lags, self.targets)
        return np.hstack([rows.x, lags]), np.isfinite(lags).all(1)


@dataclass(frozen=True)
class Bookmark:
    """Where a saved model stands in its series."""

    #: Up to the last row that was learned. Later ones may come again, with their gaps filled.
    learned: Past
    latest: Past
    #: Digests of the rows at the time of `learned`: of their inputs, and of those with the targets.
    last_rows: list[int] = field(default_factory=list)

    def are_old(self, rows: Batch) -> np.ndarray:
        """A mask of the rows that come before the last one learned, or were learned with it."""
        is_old, is_tied = rows.times < self.learned.time, rows.times == self.learned.time
        if is_tied.any():
            tied = rows.take(is_tied)
            digests = np.where(np.isnan(tied.y).all(1), *_digests(tied))
            is_old[is_tied] = np.isin(digests, self.last_rows)
        return is_old

    def before(self, times: np.ndarray) -> Past:
        """The past that rows at these times, none of them old, carry on from."""
        return self.latest if (times > self.latest.time).all() else self.learned

    def after(self, rows: Batch, gaps: bool = False) -> "Bookmark":
        past = self.before(rows.times)
        learned = np.flatnonzero(past.inputs_for(rows, gaps)[1] & ~np.isnan(rows.y).all(1))
        if not len(learned):
            return replace(self, latest=past.after(rows))
        head = rows.take(slice(learned[-1] + 1))
        last = head.take(head.times == head.times[-1])
        earlier = self.last_rows if head.times[-1] == self.learned.time else []
        digests = np.concatenate(_digests(last)).tolist()
        return Bookmark(past.after(head), past.after(rows), [*earlier, *digests])

    def put_back(self, time: float) -> "Bookmark":
        """The row of a mistyped time still lends its target to the lags: it was likely the last."""
        return Bookmark(replace(self.learned, time=time), replace(self.latest, time=time))


def _digests(rows: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Of the inputs, and of those with the targets."""
    return digests_of(rows.x), digests_of(np.hstack([rows.x, rows.y]))
