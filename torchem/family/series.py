"""`SeriesModel`: what the families that model whole sequences share."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from pkgutil import resolve_name
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.contract import Record
from torchem.core.distributions import Predictive
from torchem.core.prediction import Prediction, placed
from torchem.data import gaps, given, series
from torchem.data.dates import refuse_cells
from torchem.data.frames import (
    LINE,
    aligned,
    as_table,
    declared,
    is_declared,
    is_frame,
    is_named,
    placeholders,
    with_index,
)
from torchem.data.schema import Schema
from torchem.data.sequences import each_of, from_batches, is_several
from torchem.errors import TorchemError, listed, silenced, warn
from torchem.family.model import EMModel
from torchem.numerics.devices import off_apple

_SHOWN_ROWS = 1024


class Table(NamedTuple):
    """A data frame's targets and inputs, and each sequence's rows with any times."""

    y: Tensor
    u: Tensor
    sequences: list[tuple[np.ndarray, gaps.Times | None]]


class SeriesModel(EMModel):
    _batches_are_sequences = True
    #: The function in the family's report that draws one sequence, as `module:name`.
    _main_picture: str

    def _fit_sequences(self, y: Any, other: Any, schema: Schema | None, *settings: Any) -> Self:
        """`other` is what comes with y row for row, if anything does."""
        y, other = paired(y, other)
        batch = (y,) if other is None else (y, other)
        found = (gaps.times_of(*pair) for pair in zip_longest(each_of(y), each_of(other)))
        if grid := gaps.Grid.of([times for times in found if times and not times.are_labels]):
            schema = replace(schema or Schema([], given.names_of(each_of(y)[0])), grid=grid)
        self._fit(batch, schema, *settings)
        self._sample = tuple(_first_rows(each_of(part)[0]) for part in batch)
        return self

    def _picture(self, *data: Any) -> Any:
        """Of the first sequence."""
        return resolve_name(self._main_picture)(self, *(each_of(part)[0] for part in data))

    def _score_all(self, batches: Sequence[Any]) -> Record:
        y, u = from_batches(batches)
        return self.score_batch((y,) if u is None else (y, u))

    def predict(self, x: Any) -> Prediction:
        """Each row of a data frame: smoothed up to a sequence's last target, and then forecast."""
        self._fitted()
        if self.schema is None or not is_frame(x):
            raise TorchemError("predict takes a data frame, after a fit on named columns.")
        y, u, sequences = self._table_of(x)
        parts = []
        for places, times in sequences:
            steps = np.arange(len(places)) if times is None else gaps.steps_at(times, self._grid)
            outputs, inputs = gaps.spread(y[places], steps), gaps.spread(u[places], steps)
            observed = (~outputs.isnan().all(1)).nonzero()
            known = int(observed[-1]) + 1 if len(observed) else 0
            for part in self._completed(outputs, inputs, known):
                is_own = (steps >= 0) & (steps < len(part.mean))
                if is_own.any():
                    parts.append((_taken(part, steps[is_own]), places[is_own]))
                steps = steps - len(part.mean)
        return self._named(placed(parts, len(y)))

    def _table_of(self, x: Any) -> Table:
        assert self.schema is not None
        x = with_index(x, self.schema.time, bool(self.schema.dates))
        table = self.schema.renamed(as_table(x))
        schema = self.schema.for_table(table)
        if schema.sequence not in table:
            schema = replace(schema, sequence=None)
        table = series.with_blank_rows(table, schema)
        sequences: list[Any] = series.in_steps(table, schema).each(table.index)
        if schema.time is None:
            times = None if table.index.name == LINE or schema.sequence else gaps.times_of(x)
            sequences = [(places, times) for places, _ in sequences]
        absent = [name for name in schema.targets if name not in table]
        y = torch.tensor(schema.read_targets(table.assign(**dict.fromkeys(absent, "")))).double()
        u = torch.tensor(_known_inputs(table, schema)).double()
        if absent:
            warn(f"The table has no {listed(absent)}: taken as not observed.")
        return Table(y, u, sequences)

    @property
    def _grid(self) -> gaps.Grid | None:
        return self.schema.grid if self.schema else None

    def _steps_of(self, y: Any, u: Any = None) -> list[Any]:
        """For each sequence, the steps at which its index puts its rows, or None for no change."""
        pairs = zip_longest(each_of(y), each_of(u))
        return [gaps.steps_of(*pair, grid=self._grid) for pair in pairs]

    @abstractmethod
    def _completed(self, y: Tensor, u: Tensor, known: int) -> Iterator[Prediction]:
        """One sequence, in consecutive parts. Its last target is in row `known` − 1."""

    def _numbers(self, y: Any, u: Any = None, schema: Schema | None = None) -> tuple[Any, Any]:
        """y and u with each data frame's columns found by name and encoded."""
        if (schema := schema or self.schema) is None:
            return y, u
        inputs = schema

        def read_u(one: Any) -> Any:
            is_input = is_named(one) and not is_frame(one) and [one.name] == inputs.inputs
            if not (inputs.inputs and (is_input or given.takes(inputs, one))):
                return one
            table = inputs.renamed(as_table(one))
            return _known_inputs(table, inputs.for_table(table))

        ys = [given.targets_of(schema, one) if is_frame(one) else one for one in each_of(y)]
        us = [read_u(one) for one in each_of(u)]
        return ys if is_several(y) else ys[0], us if is_several(u) else us[0]


def with_gaps(y: Any, steps: list[Any], spread: Callable[..., Any] = gaps.spread) -> Any:
    """One sequence or several, each spread over its `steps`."""
    if y is None or len(each_of(y)) != len(steps):
        return y
    found = [*map(spread, each_of(y), steps)]
    return found if is_several(y) else found[0]


def paired(y: Any, other: Any) -> tuple[Any, Any]:
    """With each sequence of `other` in the row order of y's, by their indexes."""
    if len(each_of(y)) != len(each_of(other)):
        return y, other
    found = [aligned(*pair)[1] for pair in zip(each_of(y), each_of(other), strict=True)]
    return y, found if is_several(other) else found[0]


def _known_inputs(table: pd.DataFrame, schema: Schema) -> np.ndarray:
    """The maps are learned only by `fit`, so they have no answer for a new category."""
    with silenced():
        inputs = series.read_inputs(table, schema)
    sources = np.array([name for name, _ in schema.encoded])
    for name, words in schema.categories.items():
        is_new = inputs[:, sources == name].sum(1) == 0
        expected = f"one of the training categories {listed(words)}. Leave it empty, or fit again"
        refuse_cells(table[name], is_new, expected)
    return inputs


def _taken(found: Any, rows: np.ndarray) -> Any:
    """Some rows of a prediction, or of its distribution. Each tensor has its rows first."""
    taken = copy.copy(found)
    for name, part in vars(found).items():
        if isinstance(part, Tensor | Predictive):
            setattr(taken, name, part[rows] if isinstance(part, Tensor) else _taken(part, rows))
    return taken


def _first_rows(sequence: Any) -> Any:
    if isinstance(sequence, Tensor):
        return off_apple(sequence)[:_SHOWN_ROWS].detach().clone()
    return copy.copy(getattr(sequence, "iloc", sequence)[:_SHOWN_ROWS])


def schema_of(y: Any, u: Any = None) -> Schema | None:
    """For training data of which some columns have names."""
    first, us = each_of(y)[0], each_of(u)
    if not (is_named(first) or is_named(us[0])):
        return None
    if not all(map(is_named, us)):
        inputs = [] if u is None else placeholders(len(given.names_of(us[0])))
        return Schema(inputs, given.names_of(first))
    tables = [*map(as_table, us)]
    table = pd.concat(tables, ignore_index=True)
    # Joining columns with other categories would lose their type.
    table = table.assign(
        **{name: declared(table[name]) for name in tables[0] if is_declared(tables[0][name])}
    )
    return Schema.of(table, [*table], targets=given.names_of(first))
