"""A `Source` of rows, and the `Dataset` of training and test rows that is cut from it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchem.data.labels import Labels
from torchem.data.lags import windows
from torchem.data.rows import Batch, Rows
from torchem.data.schema import Schema

#: The most rows that a figure shows, or that the dashboard scores.
MAX_POINTS = 2000


def spread_rows(count: int, most: int = MAX_POINTS) -> torch.Tensor:
    """Up to `most` row numbers in order; random, because a stride can alias a daily cycle."""
    generator = torch.Generator().manual_seed(0)
    return torch.randperm(count, generator=generator, device="cpu")[:most].sort().values


@dataclass(frozen=True)
class Dataset:
    """Training rows, test rows, and what their columns are called."""

    name: str
    train: Rows
    test: Rows | None
    input_names: list[str]
    target_names: list[str]
    #: The rows follow one another in time, so the weights may drift.
    is_series: bool = False
    #: The times are dates.
    dates: bool = False
    #: The classes whose probabilities the model gives.
    classes: Labels | None = None
    #: The target is 0 or 1. Without `classes`, it is fitted by a linear output and cut at 0.5.
    is_binary: bool = False
    #: False for a model that takes only x and y.
    gives_times: bool = True
    #: For a table: each test row's line in the file, and how its columns were read.
    test_lines: list[int] | None = None
    schema: Schema | None = None

    @property
    def has_error_rate(self) -> bool:
        return self.is_binary or self.classes is not None

    @property
    def plain_inputs(self) -> int | None:
        """How many inputs a row has, or None for windows and other shapes that have no axes."""
        x = self.train.x
        return x.shape[1] if x.ndim == 2 and x.shape[1] == len(self.input_names) else None

    @property
    def training(self) -> Any:
        """What the EM loop is given."""
        return self.batch(self.train)

    def test_scores(self, model: Any) -> dict[str, float]:
        """The model's mean errors on the test rows, if any has a target."""
        if self.test is None or self.test.y.isnan().all():
            return {}
        return model.score_batch(self.batch(self.watched(self.test)))

    def watched(self, rows: Rows) -> Rows:
        """A sample of many, since they are scored after every iteration."""
        return rows.take(spread_rows(len(rows.y)))

    def batch(self, rows: Rows) -> tuple[Any, ...]:
        """The rows as the arguments of a model's `fit`."""
        y = rows.y if self.classes is None else self.classes.for_model(rows.y)
        if rows.weights is not None:
            return rows.x, y, rows.times, rows.weights
        return (
            (rows.x, y, rows.times) if rows.times is not None and self.gives_times else (rows.x, y)
        )


@dataclass(frozen=True)
class SeriesDataset(Dataset):
    """Each part's rows are sequences joined end to end. `x` may have gaps, or no columns."""

    train_lengths: list[int] = field(default_factory=list)
    test_lengths: list[int] = field(default_factory=list)

    def watched(self, rows: Rows) -> Rows:
        return rows

    def lengths(self, rows: Rows) -> list[int]:
        return self.train_lengths if rows is self.train else self.test_lengths

    def batch(self, rows: Rows) -> tuple[Any, ...]:
        """The sequences of y, and of the inputs if there are any."""
        parts = (rows.y, rows.x) if self.input_names else (rows.y,)
        return tuple(list(part.split(self.lengths(rows))) for part in parts)


@dataclass(frozen=True)
class Source:
    """All usable rows, in the order in which they are fitted."""

    name: str
    schema: Schema
    x: np.ndarray
    y: np.ndarray
    is_test: np.ndarray
    times: np.ndarray | None = None
    #: What identifies each row to the user: its line in the file, and its time as written.
    labels: pd.DataFrame | None = None
    #: What the user should be told about how the data was read.
    notes: list[str] = field(default_factory=list)
    #: A series as it was read: without its lags, and with the rows that were not usable.
    readings: Batch | None = None
    #: The number of each row's sequence; None for a single one.
    sequences: np.ndarray | None = None
    is_binary: bool = False
    weights: torch.Tensor | None = None
    #: For a model of sequences, every cell of the file, indexed by its line.
    cells: pd.DataFrame | None = None

    @property
    def model_schema(self) -> Schema | None:
        """How the model is to read a table."""
        return self.schema

    @property
    def final_schema(self) -> Schema | None:
        """With the bookmark after all the rows."""
        if self.times is None:
            return self.model_schema
        return self.schema.after(self.readings or Batch(self.x, self.y, self.times))

    def take(self, rows: np.ndarray) -> "Source":
        """Only the rows of a mask. For a model of sequences, which has no readings or weights."""
        names = "x", "y", "is_test", "times", "sequences"
        parts: Any = {
            name: getattr(self, name)[rows] for name in names if getattr(self, name) is not None
        }
        labels = None if self.labels is None else self.labels[rows].reset_index(drop=True)
        return replace(self, labels=labels, **parts)

    def dataset(self, window: int | None = None) -> Dataset:
        """The training and test rows. With a `window`, each row also holds those before it."""
        x, y = torch.tensor(self.x), torch.tensor(self.y)
        x = x if window is None else windows(x, window)
        rows = Rows(x, y, None if self.times is None else torch.tensor(self.times), self.weights)
        schema, is_test = self.schema, torch.tensor(self.is_test)
        return Dataset(
            self.name,
            train=rows.take(~is_test),
            test=rows.take(is_test) if is_test.any() else None,
            input_names=schema.features or ["constant"],
            target_names=schema.outputs,
            is_series=self.times is not None,
            dates=bool(schema.dates),
            classes=schema.classes,
            is_binary=self.is_binary,
            test_lines=None if self.labels is None else self.labels.iloc[self.is_test, 0].tolist(),
            schema=schema,
        )

    def in_sequences(self) -> SeriesDataset:
        """A sequence also ends where the rows pass between training and test."""
        numbers = np.zeros(len(self.y)) if self.sequences is None else self.sequences
        starts = np.flatnonzero(np.diff(2 * numbers + self.is_test, prepend=-1))
        lengths, tested = np.diff(starts, append=len(self.y)), self.is_test[starts]
        # The times of several sequences overlap, so figures count their rows instead.
        plain = (replace(self, times=None) if numbers.any() else self).dataset()
        changes = {
            "input_names": [called for _, called in self.schema.encoded],
            "is_series": True,
            "dates": plain.dates and plain.is_series,
            "train_lengths": lengths[~tested].tolist(),
            "test_lengths": lengths[tested].tolist(),
        }
        return SeriesDataset(**vars(plain) | changes)
