"""The one way in for a call's arguments, whether they are arrays, data frames or a loader."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchem.data.arrays import as_array, as_targets, as_tensor, kind_of_times
from torchem.data.batches import Arrays, Data, is_loader
from torchem.data.frames import (
    aligned,
    as_table,
    is_frame,
    is_named,
    nearest,
    placeholders,
    with_index,
)
from torchem.data.labels import Labels, Layout
from torchem.data.parts import Given, Table
from torchem.data.row import as_rows
from torchem.data.rows import Batch
from torchem.data.schema import Schema, required
from torchem.data.trees import TARGETS, Inputs, Joined, as_tree, is_tree
from torchem.errors import TorchemError, listed
from torchem.numerics.devices import off_apple


def for_training(
    x: Any,
    y: Any = None,
    times: Any = None,
    weights: Any = None,
    *,
    lags: int = 0,
    batch_size: int | None = None,
    network: nn.Module | None = None,
    labels_in: Callable[[Any], Labels | None] = lambda y: None,
    gaps: bool = False,
) -> Data:
    """The targets stay as they came, since results take their shape and precision.

    `labels_in` finds a model's classes among targets, and `gaps` says that it takes any input.
    """
    if lags and not is_frame(x):
        raise TorchemError("lags needs x as a data frame, whose columns the model can name.")
    if is_loader(x) or is_tree(x, network):
        return Data.of(x, y, times, weights, batch_size)
    if y is None:
        raise TorchemError("y is needed, unless x is a DataLoader or a Dataset that holds it.")
    x, y, times, weights = aligned(*_split(x, y), times, weights)
    labels = labels_in(y) if is_frame(x) or is_frame(y) else None
    if is_frame(y) and labels and labels.exclusive and len(y.columns) > 1:
        labels = None  # Its columns are ones and zeros already.
    if not is_frame(x):
        data = Arrays(Batch(as_tensor(x, "x"), y, times, weights), batch_size)
        if is_frame(y):
            data.schema = Schema(placeholders(data.whole.x[0].numel()), names_of(y), classes=labels)
        return data
    cells = as_table(with_index(x, times) if isinstance(times, str) else x)
    _refuse_leak(cells, y)
    targets = ["y"] if labels and labels.exclusive and not is_named(y) else names_of(y)
    schema = replace(_first_schema(cells, times, targets, lags, gaps), classes=labels)
    table = Table(schema, cells, _numbers(y, labels), times, weights, ranks=_ranks(x))
    places, rows, _ = table.for_training()
    # Only dates tell the model to refuse numbers later.
    is_dated = not isinstance(times, str) and kind_of_times(times) == "dates"
    when = taken(times, places) if is_dated else rows.times
    data = Arrays(Batch(rows.x, taken(y, places), when, rows.weights), batch_size)
    data.schema = table.schema.after(table.in_order)
    data.places = torch.full([table.size], -1, device="cpu")
    data.places[places] = torch.arange(len(places), device="cpu")
    return data


def _first_schema(
    cells: pd.DataFrame, times: Any, targets: list[str], lags: int, gaps: bool
) -> Schema:
    if isinstance(times, str):
        time, dates = required(cells, [times])[0].name, None
    else:
        time = names_of(times)[0] if is_named(times) else None
        dates = kind_of_times(times) == "dates"
    if lags and times is not None and time is None:
        raise TorchemError("With lags, give times as the name of a column of x, or as that column.")
    # A column of numbers that is passed both in x and as the times is meant as both.
    inputs = [name for name in cells if name != time or dates is False]
    schema = Schema.of(cells, inputs, targets=targets, time=time, dates=dates, lags=lags, gaps=gaps)
    return schema.as_series() if time or lags else schema


def _refuse_leak(cells: pd.DataFrame, y: Any) -> None:
    for name, column in as_table(y).items() if is_named(y) else ():
        if name in cells and column.equals(cells[name]):
            raise TorchemError(
                f"The target {name!r} is also an input. Drop it from x, or pass y={name!r}."
            )


class Reader(NamedTuple):
    """Reads the rows of a later call as the training rows were read."""

    schema: Schema | None
    #: Its `forward` says whether a tuple is several inputs.
    network: nn.Module | None = None
    layout: Layout | None = None
    #: Whether NaN may mark a missing input of an array.
    gaps: bool = False
    #: "dates", "numbers", or None for a model that counts rows; and the usual time between rows.
    clock: str | None = None
    step: float = 1.0
    #: For a model whose batches are joined end to end: how many rows some inputs have.
    rows_in: Callable[[Inputs], int] | None = None

    def each(self, batch: Batch, has_targets: bool = False) -> Iterator[Given]:
        """A loader's batches one by one, and anything else at once."""
        if not is_loader(batch.x):
            yield self._given(batch, has_targets)
            return
        data = Data.of(*batch)
        with data.naming_bad_rows():
            for piece in data.pieces():
                self._check_clock(piece.times)
                piece = piece._replace(
                    x=self._counted(piece.x), y=piece.targets if has_targets else None
                )
                yield Given(piece.checked(self._labels, self.gaps))

    def whole(self, batch: Batch, has_targets: bool = False) -> Given:
        if is_loader(batch.x):
            raise TorchemError("This call takes one batch of rows, not a loader.")
        return self._given(batch, has_targets)

    @property
    def _labels(self) -> Labels | None:
        return self.layout.labels if self.layout else None

    def _counted(self, x: Inputs) -> Inputs:
        return Joined.of(x, self.rows_in(x)) if self.rows_in and not isinstance(x, Joined) else x

    def _given(self, batch: Batch, has_targets: bool) -> Given:
        schema, labels = self.schema, self._labels
        self._check_clock(batch.times)
        x, y = _split(_from_records(schema, batch.x), batch.y)
        x, y, times, weights = aligned(x, y, batch.times, batch.weights)
        is_table = takes(schema, x)
        if has_targets and y is None and not is_table:
            y = _targets_among(x)
        if has_targets and schema and (values := _named_targets(schema, y, x)) is not None:
            y, labels = values, None if schema.classes else labels
        if not (schema and is_table):
            if isinstance(x, tuple | Mapping):
                x = self._counted(as_tree(x)) if is_tree(x, self.network) else as_tensor(x, "x")
            return Given(Batch(x, y, times, weights).checked(labels, self.gaps))
        x = with_index(x, times if isinstance(times, str) else schema.time, bool(schema.dates))
        cells = schema.renamed(as_rows(x))
        y = _numbers(y, labels) if has_targets else None
        shape = self.layout.shape if self.layout else None
        schema = schema.for_table(cells)
        return Table(schema, cells, y, times, weights, ranks=_ranks(x), step=self.step, shape=shape)

    def _check_clock(self, times: Any) -> None:
        # Numbers may stand for days, as they do in a run from a table.
        kinds = self.clock, None if isinstance(times, str) else kind_of_times(times)
        if kinds == ("dates", "numbers"):
            raise TorchemError("The model was trained with dates, so times must be dates too.")
        if kinds == (None, "dates"):
            raise TorchemError("The model was trained without times, so it counts rows, not dates.")


def _split(x: Any, y: Any) -> tuple[Any, Any]:
    """Where y names a column of the frame x, or several: the other columns, and those."""
    if (
        isinstance(y, list)
        and is_frame(x)
        and 0 < len(y) < len(x)
        and all(type(name) is str and name in x.columns for name in y)
    ):
        frame = nw.from_native(x, eager_only=True)
        return frame.drop(y).to_native(), frame.select(y).to_native()
    if not (isinstance(y, str) and is_frame(x)):
        return x, y
    frame = nw.from_native(x, eager_only=True)
    if y not in frame.columns:
        names = [*map(str, frame.columns)]
        raise TorchemError(f"x has no column {y!r}, but {listed(names)}.{nearest(y, names)}")
    return frame.drop(y).to_native(), frame.get_column(y).to_native()


def _from_records(schema: Schema | None, x: Any) -> Any:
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


def _targets_among(x: Any) -> Any:
    if not (isinstance(x, Mapping) and TARGETS in x):
        raise TorchemError("y is needed, unless x is a data frame that holds the targets too.")
    return x[TARGETS]


def _named_targets(schema: Schema, y: Any, x: Any = None) -> np.ndarray | None:
    """Encoded, from y or else from the table x. None for targets that go by their position."""
    if not (y is None or isinstance(y, Mapping) or is_named(y)):
        return None
    cells = schema.renamed(as_rows(x if y is None else y))
    by_position = is_named(y) and (len([*cells]) == 1 or _unnamed(schema.targets))
    return None if by_position and not {*schema.targets} <= {*cells} else schema.read_targets(cells)


def targets_of(schema: Schema | None, y: Any) -> Any:
    """Named targets as the schema reads them, and any others as they are."""
    values = _named_targets(schema, y) if schema else None
    return y if values is None else values


def _numbers(y: Any, labels: Labels | None) -> np.ndarray:
    """Shaped (rows, outputs)."""
    values = as_targets(labels.encode(y) if labels else y)
    return as_array(values, float).reshape(len(values), -1)


def width(x: Any) -> int:
    """How many numbers a row of inputs becomes."""
    if not is_frame(x):
        return int(np.prod(np.shape(x)[1:]))
    cells = as_table(x)
    return len(Schema.of(cells, [*cells], targets=[]).features)


def names_of(values: Any) -> list[str]:
    if is_named(values):
        return list(as_table(values))
    shape = getattr(values, "shape", None) or np.array(values, dtype=object).shape
    return placeholders(int(np.prod(shape[1:])), "y")


def _ranks(x: Any) -> np.ndarray | None:
    """Each row's place in the order of a dated index."""
    is_dated = isinstance(getattr(x, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    return x.index.argsort(kind="stable").argsort() if is_dated else None


def _unnamed(names: list[str]) -> bool:
    return bool(names) and names == placeholders(len(names))


def taken(values: Any, places: np.ndarray) -> Any:
    """Some rows, in a container of the same kind."""
    if isinstance(values, list | tuple):
        return [values[place] for place in places]
    if hasattr(values, "iloc"):
        return values.iloc[places]
    return (off_apple(values) if isinstance(values, Tensor) else np.asanyarray(values))[places]
