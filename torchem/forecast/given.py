"""`Panel`: series as the user gave them, from arrays, from lists of them, or from a long frame."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from torch import Tensor

from torchem.data import series as tables
from torchem.data.arrays import as_array, as_inputs, as_targets, refuse_markers
from torchem.data.dates import day_comes_first
from torchem.data.frames import (
    LINE,
    aligned,
    as_table,
    as_text,
    is_frame,
    is_named,
    text,
    where,
)
from torchem.data.schema import Schema, required
from torchem.data.sequences import each_of, is_several
from torchem.errors import TorchemError, listed, warn
from torchem.family.series import schema_of
from torchem.forecast.clocks import Clock, clock_of, clock_of_column, dates_of, is_date

ONE, LIST, FRAME = "one", "list", "frame"
#: What the columns of a long frame are usually called.
ID, TIME, TARGET = "unique_id", "ds", "y"
#: Beyond this share of an input's cells, it matters what a blank means.
MOST_BLANK = 0.2
#: By column, and then by `joined_key`, the one cell that each series has shown.
Idle = dict[str, dict[str, Any]]


class Given(NamedTuple):
    """One series' rows, in the user's order."""

    #: An entry for each column of ids.
    name: list[Any]
    y: np.ndarray
    x: np.ndarray
    clock: Clock | None
    #: Where the rows stood in the user's frame.
    rows: np.ndarray

    def take(self, rows: np.ndarray) -> "Given":
        clock = self.clock and self.clock.take(rows)
        return Given(self.name, self.y[rows], self.x[rows], clock, self.rows[rows])


@dataclass(eq=False)
class Panel:
    series: list[Given]
    #: How they came, and so how their results go back.
    form: str
    schema: Schema | None
    ids: list[str]
    idle: Idle | None = None

    def to(self, *_: Any, **__: Any) -> "Panel":
        """Keeps Lightning from searching every series for tensors to move."""
        return self


def key_of(name: list[Any]) -> tuple[str, ...]:
    """An id is the same whether it comes as 7, as 7.0 or as the text of a file."""
    return tuple(map(text, name))


def joined_key(name: list[Any]) -> str:
    return "\t".join(key_of(name))


def called(name: list[Any]) -> Any:
    return name[0] if len(name) == 1 else tuple(name)


def is_long(y: Any) -> bool:
    """Whether it says by itself which column is which."""
    has_levels = isinstance(getattr(y, "index", None), pd.MultiIndex)
    return has_levels or (is_frame(y) and {TIME, TARGET} <= {*nw.from_native(y).columns})


def of_arrays(y: Any, times: Any, x: Any) -> Panel:
    """For training, from one series or from lists of them."""
    ys, schema, clock = each_of(y), schema_of(y, x), each_of(times)[0]
    clock = dates_of(ys[0]) if clock is None else clock
    if schema and clock is not None:
        schema = replace(schema, time=str(getattr(clock, "name", None) or "time"))
    parts = zip(ys, for_each(times, "times", len(ys)), for_each(x, "x", len(ys)))
    found = [of_array([at] * is_several(y), *part, schema) for at, part in enumerate(parts)]
    return Panel(found, LIST if is_several(y) else ONE, schema, [])


def for_each(values: Any, what: str, count: int) -> list[Any]:
    found = [None] * count if values is None else each_of(values)
    if isinstance(values, list | tuple) and any(one is None for one in values):
        found = [*values] if all(one is None or np.ndim(one) for one in values) else found
    if len(found) != count:
        raise TorchemError(f"There are {count} series, but {what} holds {len(found)}.")
    return found


def of_array(name: list[Any], y: Any, times: Any, x: Any, schema: Schema | None) -> Given:
    values = as_targets(y).double().cpu().numpy()
    if values[0].size != 1:
        raise TorchemError(
            "A forecaster takes one target. Name a frame's columns with target=, times= and "
            "series=, or give several series as a list."
        )
    times, rows = dates_of(y) if times is None else aligned(y, times)[1], np.arange(len(values))
    times = as_array(times) if isinstance(times, Tensor) else times
    if (clock := None if times is None else clock_of(times)) and len(clock.times) != len(rows):
        raise TorchemError(f"times has {len(clock.times)} rows; give one for each of {len(rows)}.")
    if clock and (missing := ~np.isfinite(clock.times)).any():
        raise TorchemError(f"times is missing at row {missing.argmax()}. Every row needs a time.")
    inputs, own = inputs_of(x, len(rows), schema), dates_of(x)
    if clock and clock.has_dates and own is not None:
        inputs = _by_date(inputs, clock_of(own), clock)
    elif len(inputs) != len(rows):
        raise TorchemError(f"x has {len(inputs)} rows, where {len(rows)} are needed.")
    else:
        inputs = inputs_of(aligned(y, x)[1], len(rows), schema)
    return Given(name, values.ravel(), inputs, clock, rows)


def inputs_of(x: Any, rows: int, schema: Schema | None) -> np.ndarray:
    """Shaped (its rows, inputs), or (rows, 0) for None."""
    if x is None:
        return np.empty((rows, 0))
    if schema and schema.inputs and is_named(x):
        x = schema.read_inputs(schema.renamed(as_table(x)))
    refuse_markers(checked := as_inputs(x, gaps=True), "x")
    inputs = checked.double().cpu().numpy()
    return inputs.reshape(len(inputs), -1)


def _by_date(x: np.ndarray, own: Clock, wanted: Clock) -> np.ndarray:
    if bool(own.zone) != bool(wanted.zone):
        raise TorchemError("Only one of x and y has a time zone. Give both one, or neither.")
    have, want = (pd.Index(clock.times.astype("M8[us]")) for clock in (own, wanted))
    if np.array_equal(own.times, wanted.times):
        return x
    if not have.is_unique:
        raise TorchemError(f"The date {own.text(have.duplicated().argmax())} occurs twice in x.")
    if (lacking := (rows := have.get_indexer(want)) < 0).any():
        lack = f"x lacks {lacking.sum():,} of y's dates, such as {wanted.text(lacking.argmax())}."
        if lacking.all():
            raise TorchemError(lack)
        warn(f"{lack} Those inputs count as missing.")
    return np.where(lacking[:, None], np.nan, x[rows])


# Long frames


def columns_of(frame: Any) -> dict[str, Any]:
    """By name, in their own library's type. Named levels of an index, or dates, are columns too."""
    if not isinstance(frame, pd.DataFrame | pd.Series):
        if not is_frame(frame):
            raise TorchemError(f"Columns are named in a data frame, not a {type(frame).__name__}.")
        return {one.name: one.to_native() for one in nw.from_native(frame).iter_columns()}
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(TARGET if frame.name is None else frame.name)
    if frame.empty or not is_frame(frame):
        raise TorchemError("The frame is empty, or two of its columns have one name.")
    found = {str(name): frame[name] for name in frame}
    return {} if frame.attrs.get(LINE) else _levels(frame.index) | found


def _levels(index: pd.Index) -> dict[str, Any]:
    """The ids first, and the time last."""
    levels = sorted(
        (index.get_level_values(at) for at in range(index.nlevels)), key=lambda one: is_date(one[0])
    )
    if len(levels) == 1 and index.name is None and not is_date(index[0]):
        return {}
    names = [*(f"{ID}{at + 1}" if at else ID for at in range(len(levels) - 1)), TIME]
    pairs = zip(levels, names, strict=True)
    return {name if one.name is None else str(one.name): pd.Series(one) for one, name in pairs}


def of_frame(frame: Any, target: str | None, times: Any, series: Any) -> Panel:
    """For training. A column that is the same throughout each series is no input until it moves."""
    columns = columns_of(frame)
    levels = [*_levels(frame.index)] if isinstance(frame, pd.DataFrame | pd.Series) else []
    if not isinstance(times, str | None):
        raise TorchemError("With a long frame, times is the name of its column of times.")
    if times is None and (TIME in columns or len(levels) > 1 or dates_of(frame) is not None):
        times = TIME if TIME in columns else levels[-1]
    if series is None:
        series = [ID] if ID in columns and len(levels) < 2 else [*levels] * (len(levels) > 1)
        series = [name for name in series if name != times]
    ids = [*map(str, series if isinstance(series, list | tuple) else [series])]
    others = [name for name in columns if name not in (*ids, times, *levels)]
    if target is None and TARGET not in others and len(others) != 1:
        raise TorchemError(f"Name the column to forecast with target=, among {listed(others)}.")
    target = str(target) if target is not None else TARGET if TARGET in others else others[0]
    roles = [target, *ids, *filter(None, [times])]
    required(pd.DataFrame(columns=[*columns]), roles)
    if len({*roles}) < len(roles):
        raise TorchemError("The target, the times and the series need a column each.")
    if times is None and (dated := [name for name in others if is_date(_first(columns[name]))]):
        raise TorchemError(f"Name the column of times with times=, such as {dated[0]!r}.")
    table, groups = _table(columns, others), _groups(columns, ids, len(columns[target]))
    numbers = np.full(len(table), -1)
    for at, (_, rows) in enumerate(groups):
        numbers[rows] = at
    by_series = table.groupby(numbers)
    lapses = (table.isna() | table.eq("")) & (table.notna() & table.ne("")).groupby(
        numbers
    ).cummax()
    varies = by_series.nunique().gt(1).any() | (lapses.mean() > MOST_BLANK)
    inputs = [name for name in others if name != target and varies[name]]
    still = [name for name in others if name != target and not varies[name]]
    firsts, keys = by_series[still].first(), [joined_key(name) for name, _ in groups]
    idle = {
        name: {key: plain(cell) for key, cell in zip(keys, firsts[name].loc[0:])} for name in still
    }
    schema = Schema.of(table, inputs, targets=[target], sequence=next(iter(ids), None))
    schema = replace(schema, time=times)
    if times and (cells := _cells(columns[times], table, times)) is not None:
        dayfirst = day_comes_first(as_text(cells.drop_duplicates()), None)
        schema = replace(schema, options=replace(schema.options, dayfirst=dayfirst))
    return Panel(_split(columns, table, groups, schema), FRAME, schema, ids, idle)


def _later_columns(frame: Any, schema: Schema) -> dict[str, Any]:
    """Spelt as in training."""
    columns = columns_of(frame) or {name: frame[name] for name in frame}
    spelt = schema.renamed(pd.DataFrame(columns=[*columns])).columns
    columns = dict(zip(spelt, columns.values(), strict=True))
    if schema.time not in columns and (index := dates_of(frame)) is not None:
        columns[str(schema.time)] = pd.Series(index)
    return columns


def other_columns(frame: Any, schema: Schema, ids: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Of later rows: all but the ids, the time and the target, and each row's `joined_key`."""
    columns = _later_columns(frame, schema)
    names = [name for name in columns if name not in (*ids, schema.time, *schema.targets)]
    if not names:
        return pd.DataFrame(), np.empty(0, object)
    is_file = isinstance(frame, pd.DataFrame) and frame.attrs.get(LINE)
    table = schema.renamed(frame)[names] if is_file else _table(columns, names)
    keys = np.full(len(table), "", object)
    for name, rows in _groups(columns, ids if {*ids} <= {*columns} else [], len(table)):
        keys[rows] = joined_key(name)
    return table, keys


def of_later_frame(frame: Any, schema: Schema, ids: list[str], has_target: bool) -> list[Given]:
    """New rows, or the inputs of rows to come, which may leave out the ids or the times."""
    if isinstance(frame, pd.Series):
        frame = frame.rename(schema.targets[0]) if has_target else frame
    columns = _later_columns(frame, schema)
    names = [*schema.targets * has_target, *schema.inputs]
    if has_target:
        names += [*ids, *filter(None, [schema.time])]
    else:
        ids = ids if {*ids} <= {*columns} else []
        schema = replace(schema, targets=[], time=schema.time if schema.time in columns else None)
    is_file = isinstance(frame, pd.DataFrame) and frame.attrs.get(LINE)
    table = schema.renamed(frame) if is_file else pd.DataFrame(columns=[*columns])
    required(table, names)
    table = table if is_file else _table(columns, [*schema.targets, *schema.inputs])
    return _split(columns, table, _groups(columns, ids, len(table)), schema)


def _first(column: Any) -> Any:
    return nw.from_native(column, series_only=True)[0]


def _table(columns: dict[str, Any], names: list[str]) -> pd.DataFrame:
    parts = [
        as_table(nw.from_native(columns[name], series_only=True).alias(name).to_frame().to_native())
        for name in names
    ]
    return pd.concat(parts, axis=1)


def _groups(columns: dict[str, Any], ids: list[str], rows: int) -> list[tuple[list, np.ndarray]]:
    """Each series' name and rows, in the order in which they first appear."""
    if not ids:
        return [([], np.arange(rows))]
    own = [nw.from_native(columns[name], series_only=True).to_numpy() for name in ids]
    numbers = np.zeros(rows, np.int64)
    for column in own:
        codes, cells = pd.factorize(column, use_na_sentinel=False)
        merged = pd.factorize(np.array([text(cell) or None for cell in cells], object))[0]
        codes = merged[codes]
        numbers = np.where((codes < 0) | (numbers < 0), -1, numbers * len(cells) + codes)
    known = np.flatnonzero(numbers >= 0)
    numbers = pd.factorize(numbers[known])[0]
    parts = np.split(known[np.argsort(numbers, kind="stable")], np.bincount(numbers).cumsum()[:-1])
    return [([plain(column[part[0]]) for column in own], part) for part in parts if len(part)]


def plain(cell: Any) -> str | int | float:
    """As a model's file can hold it."""
    cell = cell.item() if isinstance(cell, np.number | np.bool_) else cell
    return cell if type(cell) in (int, float, bool) else text(cell)


def _split(
    columns: dict[str, Any],
    table: pd.DataFrame,
    groups: list[tuple[list, np.ndarray]],
    schema: Schema,
) -> list[Given]:
    y, clock = np.full(len(table), np.nan), None
    if schema.targets:
        own = table[schema.targets[0]]
        y = own.to_numpy(float) if own.dtype.kind == "f" else np.zeros(len(own))
        if not np.isinf(y).any():  # That is refused later, with its series and its time.
            y = schema.read_targets(table)[:, 0]
    x = tables.read_inputs(table, schema).astype(float)
    if schema.time is not None:
        column = columns[schema.time]
        clock = (
            clock_of(column)
            if (cells := _cells(column, table, schema.time)) is None
            else clock_of_column(cells, schema)
        )
        is_timed = np.isfinite(clock.times)
        groups = [(name, rows[is_timed[rows]]) for name, rows in groups]
    is_lost = ~np.isnan(y)
    for _, rows in groups:
        is_lost[rows] = False
    if is_lost.any():
        raise TorchemError(
            f"{where(table[schema.targets[0]], int(is_lost.argmax()))}: this value has no "
            f"{' or no '.join(map(repr, schema.identifiers))}. Complete such rows "
            f"({is_lost.sum():,}), or leave them out."
        )
    whole = Given([], y.astype(float), x, clock, np.arange(len(y)))
    if not (found := [whole.take(rows)._replace(name=name) for name, rows in groups if len(rows)]):
        raise TorchemError("No row has both its series and its time.")
    return found


def _cells(column: Any, table: pd.DataFrame, name: str) -> pd.Series | None:
    """The times as a table's cells, if they are text or may be dates such as 20240131."""
    first = _first(column)
    if not (
        isinstance(first, str) or (isinstance(first, int | float | np.number) and first > 100_000)
    ):
        return None
    return table[name] if name in table else _table({name: column}, [name])[name]
