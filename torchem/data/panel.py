"""One series or many, as the user gave them: in arrays, in lists of those, or in a long frame."""

import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from torchem.data import categories, given
from torchem.data.clock import Clock, clock_of, dated_index, is_date, zone_of
from torchem.data.dates import stated_offset
from torchem.data.frames import (
    LINE,
    ROW,
    as_table,
    declared,
    is_declared,
    is_frame,
    is_named,
    placeholders,
    text,
)
from torchem.data.schema import Schema, required
from torchem.errors import TorchemError, listed, silenced

#: What the columns of a long frame are usually called.
ID, TIME, TARGET = "unique_id", "ds", "y"
#: Of a series: an entry for each column of ids.
Name = list[Any]


class SeriesRows(NamedTuple):
    """One series' rows, in the user's order. NaN marks a missing entry."""

    name: Name
    #: Shaped (rows, targets) and (rows, inputs).
    y: np.ndarray
    x: np.ndarray
    clock: Clock | None
    #: Where each stands among all the rows that were given.
    places: np.ndarray

    def take(self, rows: np.ndarray) -> "SeriesRows":
        clock = self.clock and self.clock.take(rows)
        return SeriesRows(self.name, self.y[rows], self.x[rows], clock, self.places[rows])

    def in_time_order(self) -> "SeriesRows":
        """Of rows that share a time, those with a target come first."""
        if self.clock is None:
            return self
        return self.take(np.lexsort([np.isnan(self.y).all(1), self.clock.times]))


def key_of(name: Name) -> str:
    """An id is the same whether it comes as 7, as 7.0 or as the text of a file."""
    return "\t".join(map(text, name))


def title_of(name: Name) -> str:
    return ", ".join(map(text, name))


def called(name: Name) -> Any:
    """As the user would write it in Python."""
    return name[0] if len(name) == 1 else tuple(name)


def plain(cell: Any) -> str | int | float:
    """As a model's file can hold it."""
    cell = cell.item() if isinstance(cell, np.number | np.bool_) else cell
    return cell if type(cell) in (int, float, bool) else text(cell)


def refuse_lookalikes(names: Iterable[Name], known: Iterable[Name] = ()) -> None:
    """Of distinct names that are not among the `known` ones."""
    seen = {tuple(map(_folded, name)): name for name in known}
    pairs = [(seen.setdefault(tuple(map(_folded, name)), name), name) for name in names]
    if alike := [(called(first), called(name)) for first, name in pairs if first is not name]:
        raise TorchemError(
            "These ids look alike, and differ only in case, spacing, encoding, leading zeros or a "
            f"dot: {listed(alike)}. Each pair could be one or two series. Spell each series one "
            "way, or give them distinct names."
        )


def _folded(cell: Any) -> str:
    word = text(cell)
    with suppress(UnicodeError):  # UTF-8 that was read as Windows text.
        word = word.encode("cp1252").decode()
    letters = unicodedata.normalize("NFKC", word).casefold()
    visible = "".join(letter for letter in letters if letter.isprintable() and not letter.isspace())
    return visible.lstrip("0") if visible.isdecimal() else visible.strip(".")


# Arrays, and lists of them


def is_several(values: Any) -> bool:
    """A list of arrays is several series; a list of numbers, or of lists of them, is one."""
    if not isinstance(values, list | tuple) or not values:
        return False
    first = values[0]
    return len(getattr(first, "shape", ())) > 0 or (isinstance(first, list) and np.ndim(first) > 1)


def each_of(values: Any) -> list[Any]:
    return list(values) if is_several(values) else [values]


def for_each(values: Any, what: str, count: int) -> list[Any]:
    """An entry for each of `count` series, which may be None."""
    parts = [None] * count if values is None else each_of(values)
    if isinstance(values, list | tuple) and len(values) == count:
        is_meant = count > 1 or values[0] is None
        if is_meant and all(part is None or np.ndim(part) for part in values):
            return list(values)
    if len(parts) != count:
        raise TorchemError(f"There are {count} series, but {what} holds {len(parts)}.")
    return parts


def schema_of(y: Any, x: Any = None) -> Schema | None:
    """For training data of which some columns have names."""
    first, inputs = each_of(y)[0], each_of(x)
    if not (is_named(first) or is_named(inputs[0])):
        return None
    if not all(map(is_named, inputs)):
        names = [] if x is None else placeholders(len(given.names_of(inputs[0])))
        return Schema(names, given.names_of(first))
    tables = [*map(as_table, inputs)]
    table = pd.concat(tables, ignore_index=True)
    # Joining columns with other categories would lose their type.
    table = table.assign(
        **{name: declared(table[name]) for name in tables[0] if is_declared(tables[0][name])}
    )
    return Schema.of(table, [*table], targets=given.names_of(first))


# Long frames


def as_long(frame: Any) -> pd.DataFrame:
    """Of any library, in pandas and with its zones. The `levels_of` its index are columns too."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(TARGET if frame.name is None else frame.name)
    if not is_frame(frame):
        raise TorchemError(
            "Columns are named in a data frame that has some rows and no name twice, and this "
            f"{type(frame).__name__} is none."
        )
    if not isinstance(frame, pd.DataFrame):
        table = as_table(frame)
        for name, kind in nw.from_native(frame).schema.items():
            if zone := getattr(kind, "time_zone", None):
                table[name] = table[name].dt.tz_localize("UTC").dt.tz_convert(zone)
        return table
    if frame.attrs.get(LINE):
        return frame
    columns = levels_of(frame.index) | {str(name): frame[name].array for name in frame}
    return pd.DataFrame(columns, pd.RangeIndex(len(frame), name=ROW), copy=False)


def levels_of(index: pd.Index) -> dict[str, Any]:
    """By name: the ids first, and the time last. Plain row numbers are neither."""
    levels = [*map(index.get_level_values, range(index.nlevels))]
    if len(levels) == 1 and index.name is None and not is_date(index[0]):
        return {}
    levels.sort(key=lambda level: is_date(level[0]))
    usual = [*(f"{ID}{at + 1}" if at else ID for at in range(len(levels) - 1)), TIME]
    pairs = zip(levels, usual, strict=True)
    return {name if level.name is None else str(level.name): level.array for level, name in pairs}


def as_trained(frame: Any, schema: Schema) -> pd.DataFrame:
    """A later frame as a long one, with its columns spelt as in training."""
    long = schema.renamed(as_long(frame))
    if schema.time and schema.time not in long and (index := dated_index(frame)) is not None:
        return long.assign(**{schema.time: index})
    return long


def read_frame(frame: pd.DataFrame, schema: Schema, ids: Sequence[str]) -> list[SeriesRows]:
    """The series of a long frame, in the order of their first rows.

    A row that lacks its id or its time is refused, or left out if it has no target either.
    """
    identifiers = [*ids, *filter(None, [schema.time])]
    required(frame, [*schema.targets, *schema.inputs, *identifiers])
    table = as_table(frame[[*dict.fromkeys([*schema.targets, *schema.inputs])]])
    x = read_inputs(table, schema).astype(float)
    y = schema.read_targets(table).astype(float) if schema.targets else x[:, :0]
    clock = read_clock(frame, schema) if schema.time else None
    numbers = pd.factorize(keys_of(frame, ids))[0]
    is_placed = (numbers >= 0) & (clock is None or np.isfinite(clock.times))
    is_lost = ~is_placed & ~np.isnan(y).all(1) if is_placed.any() else ~is_placed
    if is_lost.any():
        raise TorchemError(
            f"{str(frame.index.name).title()} {frame.index[is_lost.argmax()]} has no "
            f"{' or no '.join(map(repr, identifiers))}. Complete such rows ({is_lost.sum():,}), "
            "or leave them out."
        )
    whole = SeriesRows([], y, x, clock, np.arange(len(frame)))
    order = np.flatnonzero(is_placed)[np.argsort(numbers[is_placed], kind="stable")]
    columns = [frame[name].to_numpy() for name in ids]
    series = [
        whole.take(rows)._replace(name=[plain(column[rows[0]]) for column in columns])
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    ]
    refuse_lookalikes(rows.name for rows in series)
    return series


def read_plans(frame: pd.DataFrame, schema: Schema, ids: Sequence[str]) -> list[SeriesRows]:
    """The inputs of rows to come, which may leave out their ids or their times."""
    if not schema.inputs:
        return []
    schema = replace(schema, targets=[], time=schema.time if schema.time in frame else None)
    return read_frame(frame, schema, ids if {*ids} <= {*frame} else [])


def keys_of(frame: pd.DataFrame, ids: Sequence[str]) -> np.ndarray:
    """The `key_of` each row's series, or None if the row lacks an id."""
    if not ids:
        return np.full(len(frame), "", object)
    coded = [pd.factorize(frame[name].to_numpy(), use_na_sentinel=False) for name in ids]
    words = [np.array([*map(text, cells)], object)[places] for places, cells in coded]
    keys = reduce(lambda left, right: left + "\t" + right, words)
    return np.where((np.array(words) == "").any(0), np.array(None), keys)


def read_inputs(table: pd.DataFrame, schema: Schema) -> np.ndarray:
    """Without the constant that a network is given for want of inputs."""
    return schema.read_inputs(table)[:, : len(schema.encoded)]


def read_clock(frame: pd.DataFrame, schema: Schema) -> Clock:
    """Of the column of times, whose cells may be dates as people write them."""
    column = frame[schema.time]
    is_first = ~column.duplicated().to_numpy()
    cells = as_table(frame.loc[is_first, [schema.time]]).set_axis(frame.index[is_first])
    clock = Clock.of_days(*schema.read_times(cells))
    distinct = column[is_first]
    if any(is_date(cell) and not isinstance(cell, str) for cell in distinct.dropna().head(1)):
        clock = clock_of(distinct)  # It keeps the nanoseconds, and the zone's name.
    elif clock.has_dates:
        offsets = np.array([stated_offset(text(cell)) for cell in distinct], "m8[m]")
        clock = clock._replace(zone=zone_of(clock.times, offsets))
    places = pd.factorize(column, use_na_sentinel=False)[0]
    return Clock(clock.times[places], clock.zone, index_of_rows=frame.index)


def new_words(frame: pd.DataFrame, schema: Schema) -> dict[str, pd.Series]:
    """By input, the cells of a category that training did not show."""
    columns = {name: as_table(frame[[name]])[name] for name in schema.categories if name in frame}
    with silenced():
        unknown = {
            name: column[
                categories.one_hot(column, schema.categories[name], schema.missing).sum(1) == 0
            ]
            for name, column in columns.items()
        }
    return {name: cells for name, cells in unknown.items() if len(cells)}
