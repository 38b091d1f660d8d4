"""A call's rows in the parts that a model predicts or learns together."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchem.data.arrays import as_array, as_times, as_weights, refuse_markers
from torchem.data.labels import Labels
from torchem.data.lags import Past
from torchem.data.ledger import Entries
from torchem.data.parsing import time_order
from torchem.data.row import Row
from torchem.data.rows import Batch, Rows
from torchem.data.schema import Schema
from torchem.data.trees import tensors_of
from torchem.errors import TorchemError, warn


class Part(NamedTuple):
    #: Where its rows stand among those that were given.
    places: np.ndarray
    rows: Rows
    #: Whether an update only predicts them.
    is_idle: bool = False

    def take(self, mask: np.ndarray, is_idle: bool) -> "Part":
        return Part(self.places[mask], self.rows.take(mask), is_idle)


class Given:
    """Rows that are in memory together. These are arrays, of which every row is usable as it is."""

    #: How many earlier targets each row's inputs have gained.
    lags = 0

    def __init__(self, rows: Rows) -> None:
        self._rows, self.size = rows, rows.y.shape[0]

    def alone(self) -> Part:
        """The usable rows, which have only each other for a past, as in training."""
        return Part(np.arange(self.size), self._rows)

    def in_place(self) -> Rows:
        """All the rows, in the order in which they were given."""
        return self._rows

    def to_predict(self) -> list[Part]:
        refuse_markers(self._rows.x, "x")
        return [self.alone()]

    def entries(self, schema: Schema | None) -> Entries:
        """For the ledger of a model with this schema."""
        x, y, times, weights = self._rows
        others = (None if part is None else as_array(part) for part in (times, weights))
        return _entries(Batch([*map(as_array, tensors_of(x))], as_array(y, float), *others), schema)

    def to_learn(self, is_copy: np.ndarray, is_new: np.ndarray, since: float) -> list[Part]:
        """In the order of learning. `is_new` marks the rows that count and are no copies."""
        whole = self.alone()
        if not is_copy.any():
            return [whole]
        return _not_empty(whole.take(is_copy, True), whole.take(~is_copy, False))

    def put_back(self, time: float) -> None:
        """The model's clock has gone back to this time."""

    def schema_after(self, schema: Schema | None, is_copy: np.ndarray, count: int) -> Schema | None:
        """A model's schema, once it has learned `count` of these rows."""
        return schema


class Table(Given):
    """A table as its schema reads it. Its usable rows come in time order, with their lags."""

    def __init__(
        self,
        schema: Schema,
        cells: pd.DataFrame | Row,
        y: np.ndarray | None = None,
        times: Any = None,
        weights: Any = None,
        *,
        ranks: np.ndarray | None = None,
        step: float = 1.0,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        """`times` may name a column. Rows without any follow the bookmark, in the order of their
        `ranks`: by number, or `step` apart if it has times. `shape` is that of a row's targets."""
        x, size, bookmark = schema.read_inputs(cells), len(cells), schema.bookmark
        if y is not None and len(y) != size:
            raise TorchemError(f"y has {len(y)} rows, but the inputs have {size}.")
        if weights is not None:
            weights = as_array(as_weights(weights, size))
        elif y is not None and schema.weight in cells:
            weights = schema.read_weights(cells)
        if y is None:
            lends = schema.lags and any(name in cells for name in schema.targets)
            y = (
                schema.read_targets(cells)
                if lends
                else np.full((size, len(schema.outputs)), np.nan)
            )
        if isinstance(times, str) and times in cells:
            schema, times = replace(schema, time=times), None
        #: False where the times only keep the rows in order.
        self._is_timed = True
        if times is not None:
            times = as_array(as_times(times, size))
        elif schema.time in cells:
            times, dates = schema.read_times(cells)
            schema = replace(schema, dates=dates) if schema.dates is None else schema
        else:
            self._is_timed = bookmark is not None and schema.time is None
            last = bookmark.latest.time if bookmark and np.isfinite(bookmark.latest.time) else -1
            ranks = np.arange(size) if ranks is None else ranks
            times = last + (step if schema.time else 1) * (1.0 + ranks)
        self.schema, self.size, self.lags = schema, size, schema.lags
        self._index, self._shape = cells.index, shape
        #: NumPy arrays in the table's order, without lags. Any of their numbers may be NaN.
        self.lines = Batch(x, y, times, weights)
        self._order = time_order(times)

    @property
    def in_order(self) -> Batch:
        return self.lines.take(self._order)

    def for_training(self) -> Part:
        self._check_times()
        part = self._part(self._order, self._no_past)
        if not len(part.places):
            raise TorchemError(f"No row has {self.lags} earlier targets. Use fewer lags.")
        return part

    def alone(self) -> Part:
        return self._reported(self._part(self._order, self._no_past))[0]

    def in_place(self) -> Rows:
        parts = self._following()
        places = np.concatenate([part.places for part in parts])
        if unusable := self.size - len(places):
            raise TorchemError(
                f"{unusable:,} of the rows lack a time or their lags. Leave them out."
            )
        return Rows(*Batch.joined([part.rows for part in parts])).take(places.argsort())

    def to_predict(self) -> list[Part]:
        return self._reported(*self._following())

    def entries(self, schema: Schema | None) -> Entries:
        x, y, times, weights = self.lines
        return _entries(Batch([x], y, times if self._is_timed else None, weights), schema)

    def to_learn(self, is_copy: np.ndarray, is_new: np.ndarray, since: float) -> list[Part]:
        """A late row after `since` is usable even without the targets for its lags."""
        self._check_times()
        parts = self._following(is_copy, since)
        if len(parts) > 1:
            old, fresh = parts
            is_late = is_new[old.places]
            parts = [old.take(~is_late, True), old.take(is_late, False), fresh]
        return self._reported(*parts, must_use=False)

    def put_back(self, time: float) -> None:
        self.schema = self.schema.put_back(time)

    def schema_after(self, schema: Schema | None, is_copy: np.ndarray, count: int) -> Schema | None:
        assert schema is not None
        bookmark = schema.bookmark
        if bookmark and self.schema.bookmark:
            fresh = self.lines.take(self._order[~self._are_old(is_copy)])
            bookmark = bookmark.after(fresh, schema.gaps)
        return replace(schema, bookmark=bookmark, added_rows=schema.added_rows + count)

    def _are_old(self, is_copy: np.ndarray | None) -> np.ndarray:
        """In time order, marks the copies and the rows that the bookmark has passed."""
        bookmark = self.schema.bookmark
        is_old = bookmark.are_old(self.lines) if bookmark else np.zeros(self.size, bool)
        return (is_old if is_copy is None else is_old | is_copy)[self._order]

    def _following(self, is_copy: np.ndarray | None = None, since: float = math.inf) -> list[Part]:
        """The old rows if there are any, and then the others."""
        bookmark, is_old = self.schema.bookmark, self._are_old(is_copy)
        places = self._order[~is_old]
        past = bookmark.before(self.lines.times[places]) if bookmark else self._no_past
        fresh = self._part(places, past)
        # What the model has kept lies after the old rows, so they have only each other for a past.
        return (
            [self._part(self._order[is_old], self._no_past, since), fresh]
            if is_old.any()
            else [fresh]
        )

    @property
    def _no_past(self) -> Past:
        return Past(self.lags, self.schema.window)

    def _part(self, places: np.ndarray, past: Past, since: float = math.inf) -> Part:
        lines = self.lines.take(places)
        inputs, usable = past.inputs_for(lines, self.schema.gaps | (lines.times > since))
        _, y, times, weights = lines.take(usable)
        if self._shape is not None and y.shape[1] == math.prod(self._shape):
            y = y.reshape(len(y), *self._shape)
        when = torch.from_numpy(times) if self._is_timed else None
        weights = None if weights is None else torch.from_numpy(weights)
        return Part(places[usable], Rows(inputs, torch.from_numpy(y).double(), when, weights))

    def _reported(self, *parts: Part, must_use: bool = True) -> list[Part]:
        """Warns of the rows that are in none of the parts. `must_use` refuses all being so."""
        if sum(len(part.places) for part in parts) < self.size:
            left = np.setdiff1d(range(self.size), np.concatenate([part.places for part in parts]))
            cause = "a missing time" + " or too few earlier targets for its lags" * bool(self.lags)
            if must_use and len(left) == self.size:
                raise TorchemError(f"Every row has {cause}.")
            warn(
                f"Left {len(left):,} of {self.size:,} rows empty for {cause}, first on "
                f"{self._index.name} {self._index[left[0]]}."
            )
        return _not_empty(*parts)

    def _check_times(self) -> None:
        """Refuse a row to be learned that has no place in time."""
        is_lost = np.isnan(self.lines.times) & ~np.isnan(self.lines.y).all(1)
        if is_lost.any():
            raise TorchemError(
                f"{is_lost.sum():,} of {self.size:,} rows have a target but no time, first on "
                f"{self._index.name} {self._index[is_lost][0]}. Fill it in, or remove those rows."
            )


def entries_of(batches: Iterable[Batch], labels: Labels | None, schema: Schema | None) -> Entries:
    """Of one pass, which leaves torch's random generator as it was."""
    with torch.random.fork_rng(devices=[]):
        each = (batch._replace(y=batch.targets).checked(labels, gaps=True) for batch in batches)
        entries = [Given(rows).entries(schema) for rows in each]
    if not entries:
        raise TorchemError("The loader gives no batch.")
    return Entries.joined(entries)


def _not_empty(*parts: Part) -> list[Part]:
    return [part for part in parts if len(part.places)]


def _entries(lines: Batch, schema: Schema | None) -> Entries:
    """A row is what its own line of the table says, whatever lags or window it has gained."""
    inputs, y, times, weights = lines
    if schema is not None and schema.bookmark is not None:
        x = inputs[0][:, -1] if schema.window and inputs[0].ndim == 3 else inputs[0]
        inputs = [x[:, : len(schema.encoded)] if schema.lags else x]
        times = times if schema.time else None
    return Entries.of(inputs, y, times, weights)
