"""Rows as a source delivers them, before they are cut into a `Dataset`."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch

from torchem.tables.dataset import Dataset, Rows, SeriesDataset
from torchem.tables.lags import Bookmark, Past, Readings
from torchem.tables.schema import Columns
from torchem.tables.windows import windows


@dataclass(frozen=True)
class Source:
    """All usable rows, in the order in which they are fitted."""

    name: str
    columns: Columns
    x: np.ndarray
    y: np.ndarray
    is_test: np.ndarray
    times: np.ndarray | None = None
    is_binary: bool = False
    #: What identifies each row to the user: its line in the file, and its time as written.
    labels: pd.DataFrame | None = None
    #: What the user should be told about how the data was read.
    notes: list[str] = field(default_factory=list)
    #: A series as it was read: without its lags, and with the rows that were not usable.
    readings: Readings | None = None
    #: The number of each row's sequence; None for a single one.
    sequences: np.ndarray | None = None

    def bookmark(self, window: int | None) -> Bookmark | None:
        """Where a series stands after all its rows."""
        if self.times is None:
            return None
        start = Past(self.columns.lags, window)
        return Bookmark(start, start).after(self.readings or Readings(self.x, self.y, self.times))

    def dataset(self, window: int | None = None) -> Dataset:
        x, y = torch.tensor(self.x), torch.tensor(self.y)
        x = x if window is None else windows(x, window)
        times = None if self.times is None else torch.tensor(self.times)
        test = torch.tensor(self.is_test)

        def part(chosen: torch.Tensor) -> Rows:
            return Rows(x[chosen], y[chosen], None if times is None else times[chosen])

        return Dataset(
            name=self.name,
            train=part(~test),
            test=part(test) if test.any() else None,
            input_names=self.columns.features or ["constant"],
            target_names=self.columns.outputs,
            is_series=times is not None,
            dates=bool(self.columns.dates),
            classes=self.columns.classes,
            is_binary=self.is_binary,
        )

    def in_sequences(self) -> SeriesDataset:
        """A sequence also ends where the rows pass between training and test."""
        numbers = np.zeros(len(self.y)) if self.sequences is None else self.sequences
        starts = np.flatnonzero(np.diff(2 * numbers + self.is_test, prepend=-1))
        lengths, tested = np.diff(starts, append=len(self.y)), self.is_test[starts]
        # The times of several sequences overlap, so figures count their rows instead.
        plain = (replace(self, times=None) if numbers.any() else self).dataset()
        changes = {
            "input_names": [called for _, called in self.columns.encoded],
            "is_series": True,
            "dates": plain.dates and plain.is_series,
            "train_lengths": lengths[~tested].tolist(),
            "test_lengths": lengths[tested].tolist(),
        }
        return SeriesDataset(**vars(plain) | changes)
