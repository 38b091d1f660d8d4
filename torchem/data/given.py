"""A call's arrays or data frames, read through the schema into usable rows in time order."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.prediction import Prediction, placed
from torchem.data.arrays import (
    as_inputs,
    as_targets,
    as_times,
    as_weights,
    kind_of_times,
    refuse_markers,
)
from torchem.data.frames import (
    aligned,
    as_table,
    is_frame,
    is_named,
    nearest,
    placeholders,
    with_index,
)
from torchem.data.labels import Labels
from torchem.data.lags import Past, Readings
from torchem.data.parsing import time_order
from torchem.data.row import Row, as_rows
from torchem.data.rows import Rows
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed, warn
from torchem.numerics.devices import off_apple


class Part(NamedTuple):
    """Usable rows in time order, and their places in the table."""

    places: np.ndarray
    rows: Rows

    def take(self, mask: Tensor) -> "Part":
        return Part(self.places[mask.numpy()], self.rows.take(mask))


class TableRows(NamedTuple):
    """A table as its schema reads it, from which the usable rows are taken."""

    schema: Schema
    index: pd.Index
    #: In the table's order.
    readings: Readings
    #: False where the times only keep the rows in order.
    timed: bool
    weights: np.ndarray | None

    @classmethod
    def read(
        cls,
        schema: Schema,
        table: pd.DataFrame | Row,
        y: np.ndarray | None = None,
        times: np.ndarray | None = None,
        weights: np.ndarray | None = None,
        step: float = 1.0,
        ranks: np.ndarray | None = None,
    ) -> "TableRows":
        """Rows without times follow the bookmark: by number, or `step` apart if it has times.

        They come in the order of their `ranks`, if those are given.
        """
        x, bookmark = schema.read_inputs(table), schema.bookmark
        if y is not None and len(y) != len(x):
            raise TorchemError(f"y has {len(y)} rows, but the inputs have {len(x)}.")
        if weights is None and y is not None and schema.weight in table:
            weights = schema.read_weights(table)
        if y is None:
            lends = schema.lags and any(name in table for name in schema.targets)
            shape = len(x), len(schema.outputs)
            y = schema.read_targets(table) if lends else np.full(shape, np.nan)
        if times is None and schema.time in table:
            times = schema.read_times(table)[0]
        timed = times is not None or (bookmark is not None and schema.time is None)
        if times is None:
            ranks = np.arange(len(x)) if ranks is None else ranks
            last = bookmark.latest.time if bookmark and np.isfinite(bookmark.latest.time) else -1
            times = last + (step if schema.time else 1) * (1.0 + ranks)
        return cls(schema, table.index, Readings(x, y, times), timed, weights)

    @property
    def in_order(self) -> Readings:
        return self.readings.take(time_order(self.readings.times))

    def alone(self) -> Part:
        """The usable rows, with lags and windows from this table alone, as in training."""
        return self._part(time_order(self.readings.times), self._no_past)

    def own_lines(self) -> Rows:
        """In the table's order, with no lags, and only with times that the user gave."""
        x, y, times = self.readings
        has_times = self.timed and (self.schema.time or not self.schema.bookmark)
        parts: Any = x, y, times if has_times else None, self.weights
        return Rows._make(None if part is None else torch.tensor(part) for part in parts)

    def following(
        self, is_copy: np.ndarray | None = None, since: float = math.inf
    ) -> tuple[Part, Part, Readings]:
        """The copies and the rows that the bookmark has passed, the others, and those as read.

        An old row later than `since` is usable even without the targets for its lags.
        """
        bookmark, order = self.schema.bookmark, time_order(self.readings.times)
        is_old = bookmark.are_old(self.in_order) if bookmark else np.zeros(len(order), bool)
        is_old = is_old if is_copy is None else is_old | is_copy[order]
        fresh = self.readings.take(order[~is_old])
        # What the model has kept lies after the old rows, so they have only each other for a past.
        past = bookmark.before(fresh) if bookmark else self._no_past
        return (
            self._part(order[is_old], self._no_past, since),
            self._part(order[~is_old], past),
            fresh,
        )

    def check(self, *parts: Part, must_use: bool = True) -> None:
        """Warn of the rows that are in none of the parts. With `must_use`, refuse all being so."""
        if sum(len(one.places) for one in parts) == len(self.index):
            return
        left = np.setdiff1d(range(len(self.index)), np.concatenate([one.places for one in parts]))
        cause = "a missing time" + " or too few earlier targets for its lags" * bool(
            self.schema.lags
        )
        if must_use and len(left) == len(self.index):
            raise TorchemError(f"Every row has {cause}.")
        warn(
            f"Left {len(left):,} of {len(self.index):,} rows empty for {cause}, first on "
            f"{self.index.name} {self.index[left[0]]}."
        )

    @property
    def _no_past(self) -> Past:
        bookmark = self.schema.bookmark
        return Past(self.schema.lags, bookmark.latest.window if bookmark else None)

    def _part(self, places: np.ndarray, past: Past, since: float = math.inf) -> Part:
        rows = self.readings.take(places)
        inputs, usable = past.inputs_for(rows, self.schema.gaps | (rows.times > since))
        _, y, times = self.readings.take(places[usable])
        when = torch.from_numpy(times) if self.timed else None
        weights = None if self.weights is None else torch.from_numpy(self.weights[places[usable]])
        return Part(places[usable], Rows(inputs, torch.from_numpy(y).double(), when, weights))

    def check_times(self) -> None:
        """Refuse a row to be learned that has no place in time."""
        _, y, times = self.readings
        if (is_lost := np.isnan(times) & ~np.isnan(y).all(1)).any():
            raise TorchemError(
                f"{is_lost.sum():,} of {len(y):,} rows have a target but no time, first on "
                f"{self.index.name} {self.index[is_lost][0]}. Fill it in, or remove those rows."
            )

    def check_for_training(self) -> None:
        self.check_times()
        if not len(self.alone().places):
            raise TorchemError(f"No row has {self.schema.lags} earlier targets. Use fewer lags.")


class Training(NamedTuple):
    #: x, y, the times and the weights, as arrays or None.
    batch: tuple[Any, ...]
    #: As it stands before these rows, and after them.
    schema: Schema | None
    schema_after: Schema | None
    #: For a frame, where each of the batch's rows stands in it.
    places: np.ndarray | None = None


def for_training(
    x: Any,
    y: Any,
    times: Any = None,
    weights: Any = None,
    lags: int = 0,
    labels: Labels | None = None,
    gaps: bool = False,
) -> Training:
    """The targets stay as they came, since results take their shape and precision."""
    x, y, times, weights = aligned(x, y, times, weights)
    if is_frame(y) and labels and labels.exclusive and len(y.columns) > 1:
        labels = None  # Its columns are ones and zeros already.
    if not is_frame(x):
        if lags:
            raise TorchemError("lags needs x as a data frame, whose columns the model can name.")
        schema = None
        if is_frame(y):
            schema = Schema(
                placeholders(as_inputs(x, gaps=gaps)[0].numel()), names_of(y), classes=labels
            )
        return Training((x, y, times, weights), schema, schema)
    table, targets = as_table(with_index(x, times) if isinstance(times, str) else x), names_of(y)
    targets = ["y"] if labels and labels.exclusive and len(targets) > 1 else targets
    schema = replace(_with_time(table, times, targets, lags, gaps), classes=labels)
    _refuse_leak(table, y)
    rows = TableRows.read(
        schema,
        table,
        matrix(y, labels),
        _times(times, table),
        _weights(weights, table),
        ranks=_ranks(x),
    )
    rows.check_for_training()
    places, (inputs, _, when, weights) = rows.alone()
    # Only dates tell the model to refuse numbers later.
    when = taken(times, places) if kind_of_times(times) == "dates" else when
    batch = inputs, taken(y, places), when, weights
    return Training(batch, schema, schema.after(rows.in_order), places)


def _refuse_leak(table: pd.DataFrame, y: Any) -> None:
    for name, column in as_table(y).items() if is_named(y) else ():
        if name in table and column.equals(table[name]):
            raise TorchemError(
                f"The target {name!r} is also an input. Drop it from x, or pass y={name!r}."
            )


def split(x: Any, y: Any) -> tuple[Any, Any]:
    """Where y names a column of the frame x: the other columns, and that one."""
    if not (isinstance(y, str) and is_frame(x)):
        return x, y
    frame = nw.from_native(x, eager_only=True)
    if y not in frame.columns:
        names = [*map(str, frame.columns)]
        raise TorchemError(f"x has no column {y!r}, but {listed(names)}.{nearest(y, names)}")
    return frame.drop(y).to_native(), frame.get_column(y).to_native()


def _with_time(
    table: pd.DataFrame, times: Any, targets: list[str], lags: int, gaps: bool
) -> Schema:
    time = times if isinstance(times, str) else names_of(times)[0] if is_named(times) else None
    if lags and times is not None and time is None:
        raise TorchemError("With lags, give times as the name of a column of x, or as that column.")
    dates = None if isinstance(times, str) else kind_of_times(times) == "dates"
    # A column of numbers that is passed both in x and as the times is meant as both.
    inputs = [name for name in table if name != time or dates is False]
    schema = Schema.of(table, inputs, targets=targets, time=time, dates=dates, lags=lags, gaps=gaps)
    if isinstance(times, str):
        schema = replace(schema, dates=schema.read_times(table)[1])
    return schema.as_series() if time or lags else schema


def width(x: Any) -> int:
    """How many numbers a row of inputs becomes."""
    if not is_frame(x):
        return int(np.prod(np.shape(x)[1:]))
    table = as_table(x)
    return len(Schema.of(table, [*table], targets=[]).features)


def names_of(values: Any) -> list[str]:
    if is_named(values):
        return list(as_table(values))
    shape = getattr(values, "shape", None) or np.array(values, dtype=object).shape
    return placeholders(int(np.prod(shape[1:])), "y")


def from_records(schema: Schema | None, x: Any) -> Any:
    """A row as `frame.iloc[i]` gives it, or a list of dicts, in a form that the schema reads."""
    if schema is None or not schema.inputs:
        return x
    if isinstance(x, pd.Series) and x.index.dtype.kind == "O" and x.index.isin(schema.inputs).any():
        return x.to_dict()
    return pd.DataFrame(x) if isinstance(x, list) and x and isinstance(x[0], Mapping) else x


def takes(schema: Schema | None, x: Any) -> bool:
    """Whether x goes through the schema. After a fit on bare inputs, frames count by position."""
    if schema is None or not (isinstance(x, Mapping) or is_frame(x)):
        return False
    return not _unnamed(schema.inputs) or {*schema.inputs} <= {*as_rows(x)}


def table_rows(
    schema: Schema, x: Any, y: np.ndarray | None, times: Any, weights: Any = None, step: float = 1.0
) -> TableRows:
    x = with_index(x, times if isinstance(times, str) else schema.time, bool(schema.dates))
    table = schema.renamed(as_rows(x))
    schema = schema.for_table(table)
    if isinstance(times, str) and times in table:
        schema, times = replace(schema, time=times), None
    return TableRows.read(
        schema, table, y, _times(times, table), _weights(weights, table), step, _ranks(x)
    )


def targets_of(schema: Schema | None, y: Any, x: Any = None) -> Any:
    """Named targets as the schema reads them, and any others as they are. By default, x's own."""
    if y is None and not takes(schema, x):
        raise TorchemError("y is needed, unless x is a data frame that holds the targets too.")
    if schema is None or not (y is None or isinstance(y, Mapping) or is_named(y)):
        return y
    table = schema.renamed(as_rows(x if y is None else y))
    by_position = is_named(y) and (len([*table]) == 1 or _unnamed(schema.targets))
    if by_position and not {*schema.targets} <= {*table}:
        return y
    values = schema.read_targets(table)
    return values if schema.classes is None else schema.classes.for_model(values)


def matrix(y: Any, labels: Labels | None) -> np.ndarray:
    """Shaped (rows, outputs)."""
    values = as_targets(y if labels is None else labels.encode(y))
    return values.reshape(len(values), -1).cpu().double().numpy()


def predicted(
    schema: Schema | None,
    x: Any,
    times: Any,
    predict: Callable[[Rows], Prediction],
    gaps: bool = False,
) -> Prediction:
    """`predict` takes checked rows, with any targets that lend lags. Unusable rows are NaN."""
    x, times = aligned(x, times)
    if schema is None or not takes(schema, x):
        inputs = as_inputs(x, gaps=gaps)
        refuse_markers(inputs, "x")
        return predict(Rows(inputs, inputs.new_empty(len(inputs), 0), as_times(times, len(inputs))))
    rows = table_rows(schema, x, None, times)
    *parts, _ = rows.following()
    rows.check(*parts)
    lent = slice(None if rows.schema.lags else 0)  # The table may hold its lags as columns.
    found = [(predict(one._replace(y=one.y[:, lent])), at) for at, one in parts if len(at)]
    return placed(found, len(rows.index))


def _ranks(x: Any) -> np.ndarray | None:
    """Each row's place in the order of a dated index."""
    is_dated = isinstance(getattr(x, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    return x.index.argsort(kind="stable").argsort() if is_dated else None


def _unnamed(names: list[str]) -> bool:
    return bool(names) and names == placeholders(len(names))


def _times(times: Any, table: pd.DataFrame | Row) -> np.ndarray | None:
    when = None if isinstance(times, str) and times in table else as_times(times, len(table))
    return None if when is None else when.cpu().numpy()


def _weights(weights: Any, table: pd.DataFrame | Row) -> np.ndarray | None:
    found = as_weights(weights, len(table))
    return None if found is None else found.cpu().numpy()


def taken(values: Any, places: np.ndarray) -> Any:
    if isinstance(values, list | tuple):
        return [values[place] for place in places]
    if hasattr(values, "iloc"):
        return values.iloc[places]
    return (off_apple(values) if isinstance(values, Tensor) else np.asanyarray(values))[places]
