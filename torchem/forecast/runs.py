"""`torchem forecast`: the steps after the end of any saved run on a series."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core import registry
from torchem.core.arguments import count
from torchem.core.distributions import Normal
from torchem.core.prediction import Prediction, placed
from torchem.data import gaps, series
from torchem.data.files import read_file
from torchem.data.frames import as_text
from torchem.data.options import Options
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed
from torchem.family.series import SeriesModel
from torchem.forecast.calendar import DAY, NUMBERS, TICKS, Calendar
from torchem.forecast.clocks import from_days
from torchem.forecast.frequency import calendar_of
from torchem.forecast.model import MOST_STEPS, Forecaster
from torchem.forecast.results import inputs_at
from torchem.report.sheets import guarded

PATHS = 500


def forecast_of(
    model: Any, steps: int, future: pd.DataFrame | None, sheet: Path | None
) -> tuple[pd.DataFrame, Prediction]:
    """What identifies each row, and the rows. `sheet` holds the run's rows, already encoded."""
    schema: Schema = model.schema
    count("steps", steps, MOST_STEPS)
    if schema.inputs and future is None:
        raise TorchemError(f"Give the future values of {listed(schema.inputs)} in data=FILE.")
    if isinstance(model, Forecaster):
        return _of_forecaster(model, schema, steps, future)
    history = sheet and schema.renamed(read_file(sheet, Options(1, decimal="point"))[0])
    # By name, so that the latent family is imported only for its own runs.
    kind = registry.name_of(type(model))
    if kind in ("StateSpaceModel", "Committee") and schema.bookmark and not schema.classes:
        calendar, counts = _next_steps(schema, history, schema.bookmark.latest.time, model, steps)
        times = calendar.times(counts)
        days = (times - np.datetime64(0, "s")) / DAY if schema.dates else times
        prediction = _through_lags(model, schema, _inputs(schema, future, calendar, counts), days)
    elif kind == "LatentDynamics" and model.state.online and not schema.sequence and sheet:
        until = model.state.online.until
        last = until if schema.time and until > -np.inf else None
        calendar, counts = _next_steps(schema, history, last, model, steps)
        u = _inputs(schema, future, calendar, counts)
        prediction = model.forecast(steps=steps, u=u if u.numel() else None)
    elif isinstance(model, SeriesModel) and sheet:
        return _of_sequences(model, schema, steps, future, history)
    else:
        raise TorchemError(
            "torchem forecast takes the folder of a run on series of numbers, or any run of "
            "model=forecast. For other models, add empty rows to a file and run torchem predict."
        )
    return _labels(schema, calendar, counts), prediction


def _of_forecaster(
    model: Forecaster, schema: Schema, steps: int, future: pd.DataFrame | None
) -> tuple[pd.DataFrame, Prediction]:
    state, futures = model._futures(steps, future)
    forecasts = model._forecast(state, range(len(futures)), futures)
    labels = forecasts.to_frame().iloc[:, :-5]
    if schema.time:
        times = labels[schema.time]
        is_zoned = isinstance(times.dtype, pd.DatetimeTZDtype) and forecasts.times.dtype != "M8[D]"
        texts = [time.isoformat() for time in times] if is_zoned else _texts(forecasts.times)
        labels = labels.assign(**{schema.time: texts})
    return labels, forecasts


def _of_sequences(
    model: SeriesModel,
    schema: Schema,
    steps: int,
    future: pd.DataFrame | None,
    history: pd.DataFrame,
) -> tuple[pd.DataFrame, Prediction]:
    column, labels, parts = schema.sequence, [], []
    if column and future is not None and column not in future:
        raise TorchemError(f"The table needs the column {column!r}, which names each series.")
    groups = history.groupby(as_text(history[column]), sort=False) if column else [("", history)]
    for number, (name, past) in enumerate(groups):
        planned = future
        if column and future is not None:  # The sheet holds the names as it guarded them.
            planned = future[as_text(future[column]).map(guarded) == name]
        ahead, y = _next_steps(schema, past, None, model, steps), schema.read_targets(past)
        u = torch.tensor(series.read_inputs(past, schema.for_table(past))).double()
        if schema.time:
            times = gaps.Times(*schema.read_times(past), past.index)
            places = gaps.steps_at(times, schema.grid)
            y, u = gaps.spread(y, places).numpy(), gaps.spread(u, places)
        u = torch.cat([u, _inputs(schema, planned, *ahead)])
        blank = np.full((steps, y.shape[1]), np.nan)
        *_, prediction = model._completed(torch.tensor(np.vstack([y, blank])), u, len(y))
        labels.append(_labels(schema, *ahead).assign(**{column: name} if column else {}))
        parts.append((prediction, np.arange(steps) + number * steps))
    return pd.concat(labels, ignore_index=True), placed(parts, steps * len(parts))


def _texts(times: np.ndarray) -> Any:
    return times.astype(str) if times.dtype.kind == "M" else [f"{time:.12g}" for time in times]


def _labels(schema: Schema, calendar: Calendar, counts: np.ndarray) -> pd.DataFrame:
    times = {schema.time: _texts(calendar.shown(counts))} if schema.time else {}
    return pd.DataFrame(times, range(len(counts)))


def _next_steps(
    schema: Schema, history: pd.DataFrame | None, last: float | None, model: Any, steps: int
) -> tuple[Calendar, np.ndarray]:
    """The counts of the steps after the last row, on their calendar."""
    days = np.arange(0.0 if history is None else len(history))
    if history is not None and schema.time:
        days = np.unique(schema.read_times(history)[0])
    days = np.r_[days, days[-1] if last is None else last]
    times = from_days(days) if schema.dates else days
    calendar = calendar_of(times[:-1]) if len(days) > 2 else None
    if calendar is None or not calendar.counts(times)[1].all():
        # The times are uneven, or not at hand.
        step = np.median(np.diff(days[:-1])) if calendar else model._fitted().units.time_step
        calendar = Calendar(NUMBERS, float(days[-1]), float(step))
        if schema.dates:
            calendar = Calendar(TICKS, *from_days(np.r_[days[-1], step]).astype(int).tolist())
    return calendar, calendar.counts(times[-1:])[0] + np.arange(1, steps + 1)


def _inputs(
    schema: Schema, future: pd.DataFrame | None, calendar: Calendar, counts: np.ndarray
) -> Tensor:
    """By their times if the table has any, and else in its order."""
    if future is None or not schema.inputs:
        return torch.empty(len(counts), 0, dtype=torch.float64)
    x, times = np.empty((0, len(schema.encoded))), None
    if len(future):
        x = series.read_inputs(future, schema)
    if schema.time in future and len(future):
        days = schema.read_times(future)[0]
        x, days = x[np.isfinite(days)], days[np.isfinite(days)]
        times = from_days(days) if schema.dates else days
    return torch.from_numpy(inputs_at(calendar, counts, x, times))


def _through_lags(model: Any, schema: Schema, x: Tensor, times: np.ndarray) -> Prediction:
    """Each path's own draws become its later lags."""
    assert schema.bookmark is not None
    past, paths = schema.bookmark.latest, PATHS if schema.lags else 1
    means, variances = [], []
    x = x if x.shape[1] or schema.lags else x.new_zeros(len(x), 1)
    lags = x.new_tensor(past.targets).flip(0).flatten().expand(paths, -1)
    window = x.new_tensor(past.inputs).reshape(-1, x.shape[1] + lags.shape[1]).expand(paths, -1, -1)
    for step, (row, time) in enumerate(zip(x, times, strict=True)):
        inputs = torch.cat([row.expand(paths, -1), lags], 1)
        if past.window:
            window = torch.cat([window, inputs[:, None]], 1)
            inputs = window[:, (torch.arange(-past.window, 0) + window.shape[1]).clamp(min=0)]
        prediction = model._predict(inputs, x.new_full((paths,), time))
        drawn = prediction.sample(seed=step)[0].reshape(paths, -1).double()
        lags = torch.cat([drawn, lags], 1)[:, : lags.shape[1]]
        mean, variance = prediction._predictive.mean, prediction._predictive.variance
        means.append(mean.mean(0))
        variances.append(variance.mean(0) + mean.var(0, correction=0))
    return Prediction(Normal(torch.stack(means), torch.stack(variances)), prediction._layout)
