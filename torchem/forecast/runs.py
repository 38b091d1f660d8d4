"""`torchem forecast`: the steps after the end of any saved run on a series."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.arguments import count
from torchem.core.distributions import Normal
from torchem.core.prediction import Prediction, placed
from torchem.errors import TorchemError, listed
from torchem.family.series import SeriesModel
from torchem.forecast.calendar import DAY, NUMBERS, TICKS, Calendar
from torchem.forecast.clocks import from_days
from torchem.forecast.frequency import calendar_of
from torchem.forecast.model import MOST_STEPS, Forecaster
from torchem.forecast.results import inputs_at
from torchem.latent.model import LatentDynamics
from torchem.tables import gaps, series
from torchem.tables.frames import as_text
from torchem.tables.schema import Schema
from torchem.weights.base import WeightModel

PATHS = 500


def forecast_of(
    model: Any, steps: int, future: pd.DataFrame | None, history: pd.DataFrame | None
) -> tuple[pd.DataFrame, Prediction]:
    """What identifies each row, and the rows. `history` holds the run's rows, already encoded."""
    schema: Schema = model.schema
    count("steps", steps, MOST_STEPS)
    if schema.inputs and future is None:
        raise TorchemError(f"Give the future values of {listed(schema.inputs)} in data=FILE.")
    if isinstance(model, Forecaster):
        return _of_forecaster(model, schema, steps, future)
    if isinstance(model, WeightModel) and schema.bookmark and not schema.classes:
        ahead = _next_steps(schema, history, schema.bookmark.latest.time, model, steps)
        times = ahead[0].times(ahead[1])
        days = (times - np.datetime64(0, "s")) / DAY if schema.dates else times
        found = _through_lags(model, schema, _inputs(schema, future, *ahead), days)
    elif (
        isinstance(model, LatentDynamics)
        and model.state
        and model.state.online
        and not schema.sequence
        and history is not None
    ):
        until = model.state.online.until
        last = until if schema.time and until > -np.inf else None
        u = _inputs(schema, future, *(ahead := _next_steps(schema, history, last, model, steps)))
        found = model.forecast(steps=steps, u=u if u.numel() else None)
    elif isinstance(model, SeriesModel) and history is not None:
        return _of_sequences(model, schema, steps, future, history)
    else:
        raise TorchemError(
            "torchem forecast takes the folder of a run on series of numbers, or any run of "
            "model=forecast. For other models, add empty rows to a file and run torchem predict."
        )
    return _labels(schema, *ahead), found


def _of_forecaster(
    model: Forecaster, schema: Schema, steps: int, future: pd.DataFrame | None
) -> tuple[pd.DataFrame, Prediction]:
    state, futures = model._futures(steps, future)
    found = model._forecast(state, range(len(futures)), futures)
    labels = found.to_frame().iloc[:, :-5]
    if schema.time and labels[schema.time].dtype.kind == "M" and found.times.dtype != "M8[D]":
        zoned = labels[schema.time].dt.tz is not None
        times = [time.isoformat() for time in labels[schema.time]] if zoned else None
        return labels.assign(**{schema.time: times or _texts(found.times)}), found
    return labels.assign(**{schema.time: _texts(found.times)} if schema.time else {}), found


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
        own = future[as_text(future[column]) == name] if column and future is not None else future
        ahead, y = _next_steps(schema, past, None, model, steps), schema.read_targets(past)
        u = torch.tensor(series.read_inputs(past, schema.for_table(past))).double()
        if schema.time:
            times = gaps.Times(*schema.read_times(past), past.index)
            places = gaps.steps_at(times, schema.grid)
            y, u = gaps.spread(y, places).numpy(), gaps.spread(u, places)
        u = torch.cat([u, _inputs(schema, own, *ahead)])
        blank = np.full((steps, y.shape[1]), np.nan)
        *_, found = model._completed(torch.tensor(np.vstack([y, blank])), u, len(y))
        labels.append(_labels(schema, *ahead).assign(**{column: name} if column else {}))
        parts.append((found, np.arange(steps) + number * steps))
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


def _through_lags(model: WeightModel, schema: Schema, x: Tensor, times: np.ndarray) -> Prediction:
    """Each path's own draws become its later lags."""
    assert schema.bookmark is not None
    past, moments, paths = schema.bookmark.latest, [], PATHS if schema.lags else 1
    x = x if x.shape[1] or schema.lags else x.new_zeros(len(x), 1)
    lags = x.new_tensor(past.targets).flip(0).flatten().expand(paths, -1)
    window = x.new_tensor(past.inputs).reshape(-1, x.shape[1] + lags.shape[1]).expand(paths, -1, -1)
    for step, (row, time) in enumerate(zip(x, times, strict=True)):
        inputs = torch.cat([row.expand(paths, -1), lags], 1)
        if past.window:
            window = torch.cat([window, inputs[:, None]], 1)
            inputs = window[:, (torch.arange(-past.window, 0) + window.shape[1]).clamp(min=0)]
        found = model._predict(inputs, x.new_full((paths,), time))
        drawn = found.sample(seed=step)[0].reshape(paths, -1).double()
        lags, predictive = torch.cat([drawn, lags], 1)[:, : lags.shape[1]], found._predictive
        moments.append(
            (
                predictive.mean.mean(0),
                predictive.variance.mean(0) + predictive.mean.var(0, correction=0),
            )
        )
    mean, variance = map(torch.stack, zip(*moments, strict=True))
    return Prediction(Normal(mean, variance), found._layout)
