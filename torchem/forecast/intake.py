"""The arguments of a forecaster's calls, as series' rows: to train on, to learn, or to come."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from torchem.data.arrays import as_inputs, as_targets, refuse_markers
from torchem.data.calendar import Calendar
from torchem.data.clock import Clock, clock_of, dated_index, is_date
from torchem.data.dates import day_comes_first
from torchem.data.frames import aligned, as_table, is_frame, is_named, text
from torchem.data.panel import (
    ID,
    TARGET,
    TIME,
    Name,
    SeriesRows,
    as_long,
    as_trained,
    called,
    each_of,
    for_each,
    is_several,
    key_of,
    keys_of,
    levels_of,
    plain,
    read_frame,
    read_plans,
    refuse_lookalikes,
    schema_of,
)
from torchem.data.schema import Schema, required
from torchem.errors import TorchemError, listed, warn
from torchem.forecast.inputs import with_moved_columns, with_new_words
from torchem.forecast.state import FRAME, LIST, ONE, Idle, State

#: Beyond this share of an input's cells, it matters what a blank means.
MOST_BLANK = 0.2


@dataclass(eq=False)
class Panel:
    """The training rows. See `State` for the rest."""

    series: list[SeriesRows]
    form: str
    schema: Schema | None
    ids: list[str]
    idle: Idle | None = None

    def to(self, *_: Any, **__: Any) -> "Panel":
        """Keeps Lightning from searching every series for tensors to move."""
        return self


def panel_of(y: Any, times: Any, x: Any, target: Any = None, ids: Any = None) -> Panel:
    """From the arguments of `fit`."""
    is_told = target is not None or ids is not None or isinstance(times, str)
    is_usual = is_frame(y) and {TIME, TARGET} <= {*nw.from_native(y).columns}
    if is_told or (times is None and (is_usual or _has_levels(y))):
        if x is not None:
            raise TorchemError("A long frame's inputs are its other columns. Join x to the frame.")
        return _of_frame(y, target, times, ids)
    schema, first = schema_of(y, x), each_of(times)[0]
    first = dated_index(each_of(y)[0]) if first is None else first
    if schema and first is not None:
        schema = replace(schema, time=str(getattr(first, "name", None) or "time"))
    names = [[number] * is_several(y) for number in range(len(each_of(y)))]
    series = [_of_arrays(*parts, schema) for parts in _zipped(names, y, times, x)]
    return Panel(series, LIST if is_several(y) else ONE, schema, [])


def holds_table(y: Any) -> bool:
    """Whether it holds more than the values of one series."""
    return _has_levels(y) or (is_frame(y) and (dated_index(y) is None or y.shape[1] > 1))


def _has_levels(y: Any) -> bool:
    return isinstance(getattr(y, "index", None), pd.MultiIndex)


def new_table(state: State, schema: Schema, y: Any) -> tuple[State, Schema, list[SeriesRows]]:
    """The rows for `update` in a long frame, with room for them in the state and the schema."""
    if len(state.series) > 1 and not state.ids:
        raise TorchemError("The series have no names, so give each its own rows in a list.")
    frame = as_trained(y.rename(schema.targets[0]) if isinstance(y, pd.Series) else y, schema)
    state, schema = with_new_words(state, schema, [frame])
    state, schema = with_moved_columns(state, schema, frame, learns=True)
    return state, schema, state.as_own(_read(frame, schema, state.ids))


def new_arrays(
    state: State, schema: Schema | None, y: Any, times: Any, x: Any
) -> list[SeriesRows | None]:
    """The rows for `update` in arrays, with an entry for each of the state's series."""
    if state.form == FRAME and len(state.series) > 1:
        raise TorchemError(f"Give the new rows as a frame with the column {listed(state.ids)}.")
    return [
        None
        if values is None or 0 in np.shape(values)
        else _of_arrays(name, values, when, inputs, schema)
        for name, values, when, inputs in _zipped(
            [series.name for series in state.series], y, times, x
        )
    ]


def planned(
    state: State, schema: Schema | None, x: Any, steps: int
) -> tuple[State, list[SeriesRows | None]]:
    """A state with room for the future inputs x, and each series' rows of them, if it has any."""
    if schema and schema.inputs and state.form == FRAME and x is None:
        raise TorchemError(f"Give the future values of {listed(schema.inputs)} in x=.")
    if not schema or not (is_frame(x) or (state.ids and isinstance(x, pd.Series))):
        each = for_each(x, "x", len(state.series))
        state, schema = with_new_words(state, schema, each)
        return state, [
            _plan(inputs, steps, schema, state.groups[0].design.calendar) for inputs in each
        ]
    frame = as_trained(x, schema)
    state, schema = with_new_words(state, schema, [frame])
    state, schema = with_moved_columns(state, schema, frame, learns=False)
    plans = {key_of(rows.name): rows for rows in read_plans(frame, schema, state.ids)}
    numbers = state.numbers()
    if strangers := [rows.name for key, rows in plans.items() if key not in numbers]:
        refuse_lookalikes(strangers, [series.name for series in state.series])
    return state, [plans.get(key, plans.get("")) for key in numbers]


def rows_at(
    plan: SeriesRows | None, width: int, calendar: Calendar, counts: np.ndarray, name: Name
) -> SeriesRows:
    """Those at these consecutive steps: by their times if they have any, and else in order."""
    x, whose = np.full((len(counts), width), np.nan), f" of series {called(name)!r}" * bool(name)
    if not width:
        return SeriesRows(name, x, x, None, np.arange(len(x)))
    if plan is None:
        raise TorchemError(f"The future inputs have no row{whose}. Check its id, or add its rows.")
    places = np.arange(len(plan.x))
    if plan.clock is not None:
        planned_counts, is_on = calendar.counts(plan.clock)
        places = np.where(is_on, planned_counts - counts[0], -1)
    rows = np.flatnonzero((places >= 0) & (places < len(counts)))
    x[places[rows]] = plan.x[rows]
    if not np.array_equal(x[places[rows]], plan.x[rows], equal_nan=True):
        raise TorchemError(
            f"A time occurs twice among the future inputs{whose}. Keep one row, or if they are "
            "of several series, add their column of ids."
        )
    if not (is_whole := np.isfinite(x).all(1)).all():
        raise TorchemError(
            f"There are all the inputs of only {is_whole.sum()} of the next {len(counts)} steps"
            f"{whose}. The first to lack one is at {calendar.index(counts[~is_whole])[0]}."
        )
    return plan.take(rows[np.unique(places[rows], return_index=True)[1]])


# Arrays


def _zipped(names: list[Name], y: Any, times: Any, x: Any) -> list[tuple[Name, Any, Any, Any]]:
    count = len(names)
    return [
        *zip(
            names, for_each(y, "y", count), for_each(times, "times", count), for_each(x, "x", count)
        )
    ]


def _of_arrays(name: Name, y: Any, times: Any, x: Any, schema: Schema | None) -> SeriesRows:
    values = as_targets(y).double().cpu().numpy()
    if values[0].size != 1:
        raise TorchemError(
            "A forecaster takes one target. Name a frame's columns with target=, times= and "
            "series=, or give several series as a list."
        )
    times, count = dated_index(y) if times is None else aligned(y, times)[1], len(values)
    clock = None if times is None else clock_of(times)
    if clock and len(clock.times) != count:
        raise TorchemError(f"times has {len(clock.times)} rows; give one for each of {count}.")
    if clock and (missing := ~np.isfinite(clock.times)).any():
        raise TorchemError(f"times is missing at row {missing.argmax()}. Every row needs a time.")
    if clock and clock.has_dates and (dates := dated_index(x)) is not None:
        inputs = _by_date(_inputs(x, None, schema), clock_of(dates), clock)
    else:
        inputs = _inputs(aligned(y, x)[1], count, schema)
    return SeriesRows(name, values.reshape(count, 1), inputs, clock, np.arange(count))


def _plan(x: Any, steps: int, schema: Schema | None, calendar: Calendar) -> SeriesRows:
    dates = dated_index(x) if calendar.has_dates else None
    inputs = _inputs(x, steps if dates is None else None, schema)
    clock = None if dates is None else clock_of(dates)
    return SeriesRows([], inputs[:, :0], inputs, clock, np.arange(len(inputs)))


def _inputs(x: Any, rows: int | None, schema: Schema | None) -> np.ndarray:
    """Shaped (rows, inputs). None takes any number of rows."""
    if x is None:
        return np.empty((rows or 0, 0))
    if schema and schema.inputs and is_named(x):
        x = schema.read_inputs(schema.renamed(as_table(x)))
    inputs = as_inputs(x, gaps=True)
    refuse_markers(inputs, "x")
    if rows not in (None, len(inputs)):
        raise TorchemError(f"x has {len(inputs)} rows, where {rows} are needed.")
    return inputs.double().cpu().numpy().reshape(len(inputs), -1)


def _by_date(x: np.ndarray, of_x: Clock, of_y: Clock) -> np.ndarray:
    if bool(of_x.zone) != bool(of_y.zone):
        raise TorchemError("Only one of x and y has a time zone. Give both one, or neither.")
    if np.array_equal(of_x.times, of_y.times):
        return x
    have = pd.Index(of_x.days)
    if not have.is_unique:
        raise TorchemError(f"The date {of_x.text(have.duplicated().argmax())} occurs twice in x.")
    rows = have.get_indexer(of_y.days)
    if (lacking := rows < 0).any():
        lack = f"x lacks {lacking.sum():,} of y's dates, such as {of_y.text(lacking.argmax())}."
        if lacking.all():
            raise TorchemError(lack)
        warn(f"{lack} Those inputs count as missing.")
    return np.where(lacking[:, None], np.nan, x[rows])


# Long frames


def _of_frame(given: Any, target: Any, time: Any, ids: Any) -> Panel:
    """A column that is the same throughout each series is no input until it moves."""
    frame = as_long(given)
    levels = [*levels_of(given.index)] if isinstance(given, pd.DataFrame | pd.Series) else []
    if not isinstance(time, str | None):
        raise TorchemError("With a long frame, times is the name of its column of times.")
    if time is None and (TIME in frame or len(levels) > 1 or dated_index(given) is not None):
        time = TIME if TIME in frame else levels[-1]
    if ids is None:
        ids = [
            name for name in (levels if len(levels) > 1 else [ID] * (ID in frame)) if name != time
        ]
    ids = [*map(str, ids if isinstance(ids, list | tuple) else [ids])]
    others = [name for name in frame if name not in (*ids, time, *levels)]
    if target is None and TARGET not in others and len(others) != 1:
        raise TorchemError(f"Name the column to forecast with target=, among {listed(others)}.")
    target = str(target) if target is not None else TARGET if TARGET in others else others[0]
    roles = [target, *ids, *filter(None, [time])]
    required(frame, roles)
    if len({*roles}) < len(roles):
        raise TorchemError("The target, the times and the series need a column each.")
    if time is None and (dated := [name for name in others if is_date(frame[name].iloc[0])]):
        raise TorchemError(f"Name the column of times with times=, such as {dated[0]!r}.")

    table = as_table(frame[others or [target]])
    idle = _idle(table.drop(columns=target, errors="ignore"), keys_of(frame, ids))
    inputs = [name for name in others if name != target and name not in idle]
    schema = Schema.of(table, inputs, targets=[target], sequence=next(iter(ids), None))
    dayfirst = day_comes_first(frame[time].drop_duplicates().map(text), None) if time else None
    schema = replace(schema, time=time, options=replace(schema.options, dayfirst=dayfirst))
    return Panel(_read(frame, schema, ids), FRAME, schema, ids, idle)


def _idle(table: pd.DataFrame, keys: np.ndarray) -> Idle:
    """A column that lapses into blanks has moved too."""
    is_given = table.notna() & table.ne("")
    lapses = ~is_given & is_given.groupby(keys).cummax().eq(True)
    by_series = table.groupby(keys, sort=False)
    moves = by_series.nunique().gt(1).any() | (lapses.mean() > MOST_BLANK)
    return {
        name: {key: plain(cell) for key, cell in by_series[name].first().items()}
        for name in table
        if not moves[name]
    }


def _read(frame: pd.DataFrame, schema: Schema, ids: Sequence[str]) -> list[SeriesRows]:
    """An infinite value stays, to be refused with its series and its time."""
    series, values = read_frame(frame, schema, ids), frame[schema.targets].to_numpy()
    if values.dtype.kind == "f" and np.isinf(values).any():
        return [rows._replace(y=values[rows.places]) for rows in series]
    return series
