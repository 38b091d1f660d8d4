"""`Schema`: how a table's columns become a model's inputs, targets and times."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchem.data import categories, parsing
from torchem.data.calendar import Calendar
from torchem.data.dates import has_zone, refuse_cells
from torchem.data.frames import LINE, loosely, nearest, where
from torchem.data.labels import Labels
from torchem.data.lags import Bookmark, Past
from torchem.data.markers import marker_in, marker_message
from torchem.data.options import AUTOMATIC, Options
from torchem.data.row import Row, in_full
from torchem.data.rows import Batch
from torchem.errors import TorchemError, listed

AnyTable = TypeVar("AnyTable", pd.DataFrame, Row)


@dataclass(frozen=True)
class Schema:
    """Kept in the model and its file, so that new rows are read as the training rows were."""

    inputs: list[str]
    targets: list[str]
    time: str | None = None
    #: Whether the times are dates. None until a table has shown it.
    dates: bool | None = None
    missing: list[str] = field(default_factory=list)
    lags: int = 0
    classes: Labels | None = None
    sequence: str | None = None
    #: The words of each input that holds text.
    categories: dict[str, list[str]] = field(default_factory=dict)
    #: The inputs that hold dates, which count in days.
    dated_inputs: list[str] = field(default_factory=list)
    #: The column that holds the rows' weights.
    weight: str | None = None
    #: Whether the model takes missing inputs, and categories of any number of words.
    gaps: bool = False
    #: What stood beside the numbers of a column, and whether the times stated their zone.
    units: dict[str, str] = field(default_factory=dict)
    zoned: bool | None = None
    options: Options = AUTOMATIC
    #: Where a series stands. None for independent rows, and for a model of whole sequences.
    bookmark: Bookmark | None = None
    #: The rows of tables that `update` has added since training.
    added_rows: int = 0
    #: For a model of whole sequences, the steps that the training rows' times lay on.
    grid: Calendar | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, inputs: list[str], **roles: Any) -> "Schema":
        """With the kind of each input as this table shows it."""
        missing = roles.get("missing", [])
        worded = [name for name in inputs if categories.is_categorical(table[name], missing)]
        dated = [name for name in worded if categories.is_date_column(table[name], missing)]
        worded, many = [name for name in worded if name not in dated], roles.get("gaps", False)
        words = {name: categories.categories_of(table[name], missing, many) for name in worded}
        numeric = [name for name in (*inputs, *roles["targets"]) if name not in (*words, *dated)]
        units = {name: parsing.unit_of(table[name], missing) for name in numeric if name in table}
        roles["units"] = {name: unit for name, unit in units.items() if unit}
        roles["zoned"] = has_zone(table[roles["time"]]) if roles.get("time") in table else None
        return cls(inputs, categories=words, dated_inputs=dated, **roles)

    def as_series(self, window: int | None = None) -> "Schema":
        """Standing before the first row."""
        return replace(self, bookmark=Bookmark(Past(self.lags, window), Past(self.lags, window)))

    @property
    def window(self) -> int | None:
        """How many rows of a series make one of the network's."""
        return self.bookmark.latest.window if self.bookmark else None

    def rewound(self) -> "Schema":
        """With any bookmark before the first row."""
        return self.as_series(self.window) if self.bookmark else self

    def put_back(self, time: float) -> "Schema":
        return replace(self, bookmark=self.bookmark and self.bookmark.put_back(time))

    def after(self, rows: Batch) -> "Schema":
        return replace(self, bookmark=self.bookmark and self.bookmark.after(rows, self.gaps))

    @property
    def encoded(self) -> list[tuple[str, str]]:
        """For each column of `read_inputs`: the input it comes from, and what it is called."""
        return [
            (name, name if word is None else f"{name}={word}")
            for name in self.inputs
            for word in self.categories.get(name) or (None,)
        ]

    @property
    def identifiers(self) -> list[str]:
        """The columns that say where a row belongs."""
        return [name for name in dict.fromkeys((self.sequence, self.time)) if name is not None]

    @property
    def outputs(self) -> list[str]:
        """What each of the network's outputs is called."""
        if self.classes is None or not self.classes.exclusive:
            return self.targets
        return [f"{self.targets[0]}={label}" for label in self.classes.classes]

    @property
    def features(self) -> list[str]:
        """What each of the network's inputs is called."""
        lags = range(1, self.lags + 1)
        past = [f"{name}_lag{lag}" for lag in lags for name in self.outputs]
        return [called for _, called in self.encoded] + past

    def for_table(self, table: pd.DataFrame | Row) -> "Schema":
        """A table may hold the encoded columns, as predictions.csv does, and not the raw ones."""
        if not (self.categories or self.lags) or not all(name in table for name in self.features):
            return self
        return replace(self, inputs=self.features, categories={}, lags=0, bookmark=None)

    def renamed(self, table: AnyTable) -> AnyTable:
        """The table with its columns spelt as in training."""
        names = [*self.inputs, *self.targets, *self.identifiers, *filter(None, [self.weight])]
        absent = [name for name in names if name not in table]
        free = [name for name in table if name not in names] if absent else []
        meant = {column: loosely(column, absent) for column in free}
        spelt = {
            column: name for column, name in meant.items() if name and loosely(name, free) == column
        }
        if isinstance(table, Row):
            cells = {spelt.get(column, column): cell for column, cell in table.cells.items()}
            return Row(cells, table.source)
        return table.rename(columns=spelt) if spelt else table

    def read_inputs(self, table: pd.DataFrame | Row) -> np.ndarray:
        """With no inputs and no lags, the network sees a constant and its drift does the work."""
        if not self.inputs:
            return np.zeros((len(table), 0 if self.lags else 1))
        return self._read(table, self.inputs)

    def read_targets(self, table: pd.DataFrame | Row) -> np.ndarray:
        if self.classes is None:
            # Arithmetic on a pandas column hands its name on, so a target may have an input's.
            is_twin = not {*self.targets}.isdisjoint(self.inputs)
            numeric = replace(self, categories={}, dated_inputs=[]) if is_twin else self
            return numeric._read(table, self.targets)
        classes = self.classes.classes
        labels = table.labels(self.targets, classes) if isinstance(table, Row) else None
        labels = labels or [
            categories.as_labels(column, classes, self.missing)
            for column in required(table, self.targets)
        ]
        return self.classes.encode(np.array(labels, object).T).numpy()

    def read_weights(self, table: pd.DataFrame | Row) -> np.ndarray:
        (column,) = required(table, [str(self.weight)])
        weights = parsing.numbers(column, self.missing)
        refuse_cells(column, ~(weights >= 0), "a weight, which is a number of at least 0")
        return weights

    def read_times(self, table: pd.DataFrame | Row) -> tuple[np.ndarray, bool]:
        """The times, and whether they were dates."""
        if isinstance(table, Row) and self.dates is not None:
            name = str(self.time)
            plain = table.days(name, self.zoned) if self.dates else table.numbers([name], self)
            if plain is not None:
                return plain.astype(float).ravel(), self.dates
        (column,), dayfirst = required(table, [str(self.time)]), self.options.dayfirst
        times, dates = parsing.times(column, self.missing, dayfirst, self.dates is not False)
        if self.dates not in (None, dates) and np.isfinite(times).any():
            kind = "dates" if self.dates else "numbers"
            raise TorchemError(f"Column {self.time!r} must hold {kind}, as it did in training.")
        if dates and self.zoned not in (None, has_zone(column)) and np.isfinite(times).any():
            stated, then = ("no", "a") if self.zoned else ("a", "no")
            raise TorchemError(
                f"Column {self.time!r} states {stated} time zone, but it stated {then} zone in "
                "training, so the two may be hours apart. Write the times as they were then."
            )
        return times, dates

    def _read(self, table: pd.DataFrame | Row, names: list[str]) -> np.ndarray:
        if isinstance(table, Row) and (row := table.numbers(names, self)) is not None:
            return row
        parts, columns = [], required(table, names)
        for name, column in zip(names, columns):
            if name in self.categories:
                parts.append(categories.one_hot(column, self.categories[name], self.missing))
            elif name in self.dated_inputs:
                parts.append(parsing.times(column, self.missing, self.options.dayfirst)[0])
            else:
                parts.append(parsing.numbers(column, self.missing))
                self._check_unit(column)
                _refuse_marker(column, parts[-1])
        values = np.column_stack(parts)
        kind, *others = {column.dtype for column in columns}
        # An embedding needs its indices whole, and results take the precision of the targets.
        keeps = kind.kind == "f" or (kind.kind in "iu" and np.isfinite(values).all())
        plain = not others and {*self.categories, *self.dated_inputs}.isdisjoint(names)
        return values.astype(kind) if keeps and plain else values

    def _check_unit(self, column: pd.Series) -> None:
        trained = self.units.get(str(column.name))
        if trained and (unit := parsing.unit_of(column, self.missing)) not in ("", trained):
            raise TorchemError(
                f"Column {column.name!r} is in {unit}, but it was in {trained} in training. "
                "Convert it first."
            )


def _refuse_marker(column: pd.Series, values: np.ndarray) -> None:
    if (row := marker_in(values)) is not None:
        is_file = column.index.name == LINE
        cure = "add dataset.missing={}" if is_file else "use frame.replace({}, float('nan'))"
        raise TorchemError(f"{where(column, row)}: {marker_message(values[row], cure)}")


def required(table: pd.DataFrame | Row, names: list[str]) -> list[pd.Series]:
    table = in_full(table)
    if absent := [name for name in names if name not in table]:
        lack = f"The frame lacks the columns {absent}; it has"
        if table.index.name == LINE:
            lack = f"The model needs a column {absent[0]!r}, but the file has"
        raise TorchemError(f"{lack} {listed(table)}.{nearest(absent[0], table)}")
    return [table[name] for name in names]
