"""The figures of a forecaster, for `plot` and for the report."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchem.core.prediction import Prediction
from torchem.data.panel import title_of
from torchem.forecast.components import components
from torchem.forecast.kernels import OUTLIER
from torchem.forecast.series import Series
from torchem.forecast.state import State
from torchem.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    Canvas,
    Panel,
    Picture,
    array,
    band_of,
    label,
)

_SHORTEST, _LONGEST, _SHOWN_ROWS = 8, 60, 1000


def horizon_of(state: State, number: int) -> int:
    """About one season."""
    period = state.groups[state.series[number].group].design.shortest_period
    return min(max(period, _SHORTEST), _LONGEST)


def _title(series: Series, target: str) -> str:
    return label(title_of(series.name) or target)


def _last_values(canvas: Canvas, state: State, series: Series, target: str, rows: int) -> Panel:
    """A panel with the last rows, on the wall clock."""
    places, calendar = np.arange(len(series.y))[-rows:], state.calendar(series)
    panel = canvas.panel(_title(series, target), dated=calendar.has_dates)
    times, wild = calendar.wall_times(series.first + places), series.marks[places] == OUTLIER
    panel.plot(times, series.kept[places], ".-", c=GREY, lw=1, label="observed")
    if wild.any():
        panel.plot(times[wild], series.y[places][wild], "x", c=ORANGE, label="outlier")
    return panel


def fans(
    state: State,
    numbers: Sequence[int],
    forecasts: Sequence[Prediction | None],
    target: str,
    later: State | None = None,
) -> Picture:
    """`later` has the values that came true."""
    canvas = Canvas(panel_height=3.0)
    for number, forecast in zip(numbers, forecasts, strict=True):
        series, steps = state.series[number], len(forecast.mean) if forecast else 0
        rows = 3 * max(steps, 2 * horizon_of(state, number))
        panel = _last_values(canvas, state, series, target, rows)
        if forecast:
            times = state.calendar(series).wall_times(series.end + np.arange(steps))
            panel.band(band_of(times, forecast), "forecast")
            for level in 0.8, 0.5:
                lower, upper = map(array, forecast.interval(level))
                panel.fill_between(times, lower, upper, color=BLUE, alpha=0.2, lw=0)
            if later is not None:
                truth = later.series[number].y[len(series.y) :][:steps]
                panel.dots(times[: len(truth)], truth, "test rows", GREEN)
    start = "the end of the series" if later is None else "the end of the training rows"
    caption = f"The forecast from {start}, with its 50%, 80% and 95% intervals."
    if len(state.series) > len(numbers):
        caption += f" The first {len(numbers)} series are shown."
    return canvas.picture("forecast", caption)


def backtests(name: str, state: State, tested: dict[int, pd.DataFrame], target: str) -> Picture:
    """`tested` has the rows of each series' backtest, by its number."""
    canvas = Canvas(panel_height=3.0)
    for number, rows in tested.items():
        series = state.series[number]
        panel = _last_values(canvas, state, series, target, 3 * max(len(rows), 12))
        for _, window in rows.rename(columns={"median": "mean"}).groupby("origin"):
            times = state.calendar(series).wall_times(window["count"].to_numpy())
            panel.band(window.set_axis(times), "backtest", bars=len(window) == 1)
    return canvas.picture(name, f"The backtests of the {name} series.")


def errors_by_horizon(errors: pd.DataFrame) -> Picture:
    """The mean errors of the forecast and of the naive one, indexed by the steps ahead."""
    canvas = Canvas(panel_height=3.0)
    panel = canvas.panel("Backtest", "steps ahead", "mean absolute error")
    panel.curves([(errors.index, errors[name]) for name in errors], ["forecast", "naive"], "o-")
    panel.set_ylim(0, None)
    return canvas.picture("backtest", "The error at each horizon.")


def parts(state: State, series: Series, target: str) -> Picture:
    canvas, calendar = Canvas(panel_height=2.1), state.calendar(series)
    times = calendar.wall_times(np.arange(series.first, series.end)[-_SHOWN_ROWS:])
    for name, part in state.map(components, [series])[0].items():
        panel = canvas.panel(f"{_title(series, target)}: {label(name)}", dated=calendar.has_dates)
        panel.plot(times, part[-_SHOWN_ROWS:], color=BLUE, lw=0.9)
    caption = f"The parts add up to the series. At most {_SHOWN_ROWS:,} rows are drawn."
    return canvas.picture("components", caption)
