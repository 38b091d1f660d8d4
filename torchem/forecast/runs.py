"""`torchem forecast`: the steps after the end of any saved run on a series."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchem.core import registry
from torchem.core.arguments import count
from torchem.core.prediction import Prediction
from torchem.data.calendar import Calendar
from torchem.data.clock import Clock, gaps_of
from torchem.data.files import read_file
from torchem.data.frequency import calendar_of
from torchem.data.options import Options
from torchem.data.panel import Name, SeriesRows, key_of, read_clock, read_plans
from torchem.data.schema import Schema, required
from torchem.data.series import ids_of
from torchem.errors import TorchemError, listed
from torchem.family.series import SeriesModel
from torchem.forecast.intake import rows_at
from torchem.forecast.model import MOST_STEPS, Forecaster
from torchem.report.sheets import guarded


def forecast_of(
    model: Any, steps: int, future: pd.DataFrame | None, sheet: Path | None
) -> tuple[pd.DataFrame, Prediction]:
    """What identifies each row, and the rows. `sheet` holds the run's rows, already encoded."""
    schema: Schema = model.schema
    count("steps", steps, MOST_STEPS)
    if schema.inputs and future is None:
        raise TorchemError(f"Give the future values of {listed(schema.inputs)} in data=FILE.")
    if isinstance(model, Forecaster):
        state, futures = model._futures(steps, future)
        forecast = model._forecast(state, futures)
        return _as_written(forecast._labels_of_rows(), schema, forecast.times), forecast
    history = sheet and schema.renamed(read_file(sheet, Options(1, decimal="point"))[0])
    ahead = _Ahead(model, steps, future)
    # By name, so that the latent family is imported only for its own runs.
    kind = registry.name_of(type(model))
    if kind in ("StateSpaceModel", "Committee") and schema.bookmark and not schema.classes:
        labels, rows = ahead.after(_clock_of(history, schema), schema.bookmark.latest.time, [])
        return labels, model.predict(_as_table(rows, future, schema))
    if kind == "LatentDynamics" and model.state.online and not schema.sequence and sheet:
        until = model.state.online.until if schema.time else -np.inf
        labels, rows = ahead.after(_clock_of(history, schema), until, [])
        return labels, model.forecast(steps=steps, u=rows.x if schema.inputs else None)
    if isinstance(model, SeriesModel) and sheet:
        return _of_sequences(model, ahead, model._read_table(history)[0])
    raise TorchemError(
        "torchem forecast takes the folder of a run on series of numbers, or any run of "
        "model=forecast. For other models, add empty rows to a file and run torchem predict."
    )


class _Ahead:
    """The steps to come of a model that has no calendar for its future."""

    def __init__(self, model: Any, steps: int, future: pd.DataFrame | None) -> None:
        self._model, self._steps = model, steps
        self._plans: dict[str, SeriesRows] = {}
        if future is not None:
            required(future, ids := ids_of(model.schema))
            plans = read_plans(future, model.schema, ids)
            # The sheet holds the names as it guarded them.
            self._plans = {str(guarded(key_of(rows.name))): rows for rows in plans}

    def after(self, past: Clock, until: float, name: Name) -> tuple[pd.DataFrame, SeriesRows]:
        """Their labels and their rows. They follow `until` if it is finite, and else `past`."""
        schema, past = self._model.schema, Clock(np.unique(past.times), past.zone)
        last = (
            past.take(np.array([-1]))
            if np.isinf(until)
            else Clock.of_days(np.array([until]), past.has_dates)
        )
        whole = Clock(np.append(past.times, last.times), past.zone)
        calendar = calendar_of(past) if len(past.times) > 1 else None
        if calendar is None or not calendar.counts(whole)[1].all():
            # The times are uneven, or not at hand.
            step = np.median(gaps_of(past.times)) if calendar else self._trained_step()
            calendar = Calendar.through(whole, step)
        counts = calendar.counts(whole)[0][-1] + np.arange(1, self._steps + 1)
        rows = rows_at(self._plans.get(key_of(name)), len(schema.encoded), calendar, counts, name)
        times = {schema.time: calendar.index(counts)} if schema.time else {}
        labels = pd.DataFrame(dict(zip(ids_of(schema), name)) | times, range(len(counts)))
        rows = rows._replace(clock=Clock(calendar.times(counts), past.zone))
        return _as_written(labels, schema, calendar.shown(counts)), rows

    def _trained_step(self) -> float:
        if isinstance(self._model, SeriesModel):
            return self._model._grid.step_length if self._model._grid else 1.0
        return self._model._fitted().units.time_step


def _clock_of(history: pd.DataFrame | None, schema: Schema) -> Clock:
    if history is not None and schema.time:
        return read_clock(history, schema)
    clock = Clock.of_days(np.arange(0.0 if history is None else len(history)), schema.dates)
    return clock._replace(zone="UTC" if schema.dates and schema.zoned else None)


def _as_written(labels: pd.DataFrame, schema: Schema, shown: np.ndarray) -> pd.DataFrame:
    """With the times as text. `shown` has them as `Calendar.shown` does."""
    if not schema.time:
        return labels
    texts = shown.astype(str) if shown.dtype.kind == "M" else [f"{time:.12g}" for time in shown]
    if isinstance(labels[schema.time].dtype, pd.DatetimeTZDtype) and shown.dtype != "M8[D]":
        texts = [time.isoformat() for time in labels[schema.time]]
    return labels.assign(**{schema.time: texts})


def _of_sequences(
    model: SeriesModel, ahead: _Ahead, sequences: list[SeriesRows]
) -> tuple[pd.DataFrame, Prediction]:
    """As `predict` gives them for blank rows after each."""
    parts, longer = [], []
    for number, (name, y, x, past, _) in enumerate(sequences):
        labels, (_, _, u, clock, _) = ahead.after(
            past or Clock(np.arange(0.0, len(y))), -np.inf, name
        )
        parts.append(labels)
        places = np.r_[np.full(len(y), -1), np.arange(len(u)) + number * len(u)]
        y = np.pad(y, [(0, len(u)), (0, 0)], constant_values=np.nan)
        both = past and clock and Clock(np.append(past.times, clock.times), past.zone)
        longer.append(SeriesRows(name, y, np.vstack([x, u]), both, places))
    labels = pd.concat(parts, ignore_index=True)
    return labels, model._predicted(longer, len(labels))


def _as_table(rows: SeriesRows, future: pd.DataFrame | None, schema: Schema) -> pd.DataFrame:
    """The rows of `future` with their times and with blank targets, which `predict` then draws."""
    table = pd.DataFrame(index=rows.places)
    if future is not None and schema.inputs:
        table = future[schema.inputs].iloc[rows.places]
    if schema.time and rows.clock:
        zone = "Z" * bool(schema.zoned and schema.dates)
        table = table.assign(**{schema.time: [f"{time}{zone}" for time in rows.clock.times]})
    return table.assign(**dict.fromkeys(schema.targets, ""))
