"""Inputs made from a series' earlier rows, and what is kept of those for the rows to come."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.tables.windows import windows


class Readings(NamedTuple):
    """Rows as a file gives them, in time order. Any input or target may be NaN."""

    x: np.ndarray
    y: np.ndarray
    times: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Readings":
        return Readings(*(part[rows] for part in self))


def lagged(y: np.ndarray, lags: int, before: Any = ()) -> np.ndarray:
    """The targets of the rows before each row, latest first; NaN where there were none yet."""
    known = _filled(y, lags, before)
    places = np.arange(len(known) - len(y), len(known))[:, None] - np.arange(1, lags + 1)
    return known[places].reshape(len(y), lags * y.shape[1])


def _filled(y: np.ndarray, lags: int, before: Any) -> np.ndarray:
    """The last known value stands in for a missing one."""
    unknown = np.full((lags, y.shape[1]), np.nan)
    return pd.DataFrame(np.vstack([unknown, *before, y])).ffill().to_numpy()


@dataclass(frozen=True)
class Past:
    """A series up to one row: as much as its lags and its window reach back for."""

    lags: int
    window: int | None
    time: float = -math.inf
    targets: list[list[float]] = field(default_factory=list)
    inputs: list[list[float]] = field(default_factory=list)

    def inputs_for(self, rows: Readings) -> tuple[Tensor, np.ndarray]:
        """The network's inputs for the usable rows that follow, and a mask of those rows."""
        x, usable = self._with_lags(rows)
        inputs = torch.tensor(x[usable])
        if self.window is not None:
            before = inputs.new_tensor(self.inputs).reshape(-1, x.shape[1])
            inputs = windows(inputs, self.window, before)
        return inputs, usable

    def after(self, rows: Readings) -> "Past":
        if not len(rows.times):
            return self
        x, usable = self._with_lags(rows)
        targets = _filled(rows.y, self.lags, self.targets)[-self.lags :] if self.lags else x[:0]
        inputs = self.inputs + x[usable][-self.window :].tolist() if self.window else []
        inputs = inputs[-(self.window or 0) :]
        return replace(self, time=float(rows.times[-1]), targets=targets.tolist(), inputs=inputs)

    def _with_lags(self, rows: Readings) -> tuple[np.ndarray, np.ndarray]:
        x = np.hstack([rows.x, lagged(rows.y, self.lags, self.targets)])
        return x, np.isfinite(x).all(1)


@dataclass(frozen=True)
class Bookmark:
    """Where a saved model stands in its series."""

    #: Up to the last row that was learned. Later ones may come again, with their gaps filled.
    learned: Past
    latest: Past
    #: The inputs and targets of the rows at the time of `learned`.
    last_rows: list[list[float]] = field(default_factory=list)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Bookmark":
        return cls(Past(**plain["learned"]), Past(**plain["latest"]), plain["last_rows"])

    def are_old(self, rows: Readings) -> np.ndarray:
        """A mask of the rows that come before the last one learned, or were learned with it."""
        old, inputs = rows.times < self.learned.time, rows.x.shape[1]
        for row in np.flatnonzero(rows.times == self.learned.time):
            values = np.append(rows.x[row], rows.y[row])
            compared = inputs if np.isnan(rows.y[row]).all() else len(values)
            old[row] = any(
                np.array_equal(values[:compared], known[:compared], equal_nan=True)
                for known in self.last_rows
            )
        return old

    def before(self, rows: Readings) -> Past:
        """The past that these rows, none of them old, carry on from."""
        return self.latest if (rows.times > self.latest.time).all() else self.learned

    def after(self, rows: Readings) -> "Bookmark":
        past = self.before(rows)
        learned = np.flatnonzero(past.inputs_for(rows)[1] & ~np.isnan(rows.y).all(1))
        if not len(learned):
            return replace(self, latest=past.after(rows))
        head = rows.take(slice(learned[-1] + 1))
        last = head.take(head.times == head.times[-1])
        earlier = self.last_rows if head.times[-1] == self.learned.time else []
        last_rows = earlier + np.hstack([last.x, last.y]).tolist()
        return Bookmark(past.after(head), past.after(rows), last_rows)
