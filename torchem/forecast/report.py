"""A forecaster's report: the fan, the backtest by horizon and by series, and the components."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchem.forecast import figures, kernels
from torchem.forecast.backtest import backtested
from torchem.forecast.given import key_of
from torchem.forecast.group import filtered
from torchem.forecast.model import Forecaster
from torchem.forecast.series import Series
from torchem.forecast.state import State
from torchem.report import convergence, findings
from torchem.report.canvas import BLUE, MAX_OUTPUTS, ORANGE, Canvas
from torchem.report.page import Section, number
from torchem.report.scores import LEVEL, Evaluation
from torchem.tables.dataset import Dataset

_WINDOWS, _DRAWN, _LISTED = 3, 3, 20


class Tested(NamedTuple):
    """One series' backtest, with the columns count, step, truth, naive, median, lower and upper."""

    number: int
    rows: pd.DataFrame
    #: The mean absolute scaled error (Hyndman and Koehler 2006).
    mase: float


def sections(
    trained: Forecaster, latest: Forecaster, dataset: Dataset, found: Evaluation
) -> list[Section | None]:
    state, target = latest._fitted(), dataset.target_names[0]
    steps = figures.horizon_of(state, 0)
    tested = _tested(trained._fitted(), state, steps)
    return [
        _outlook(trained, latest, dataset),
        _by_horizon(tested, steps),
        _by_series(state, tested, target) if len(tested) > 1 else None,
        _makeup(state, target),
        _outliers(latest),
        findings.accuracy(dataset, found),
        findings.surprises(dataset, found),
        convergence.section(trained, dataset),
    ]


def seasonal_naive(
    state: State, series: Series, places: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """For each place, the latest of the `known` first values in that point of the season."""
    period, y = state.groups[series.group].design.shortest_period, series.y
    # Each row's latest value in its own point of the season, or else the latest of all.
    latest = pd.Series(y).groupby(np.arange(len(y)) % period).ffill().fillna(pd.Series(y).ffill())
    rows = places - period * ((places - known) // period + 1)
    return latest.to_numpy()[np.where(rows < 0, known - 1, rows).clip(0)]


def _tested(early: State, late: State, steps: int) -> list[Tested]:
    wholes = late.series[: len(early.series)]
    if all(len(one.y) == len(whole.y) for one, whole in zip(early.series, wholes, strict=True)):
        return []
    frame, found = backtested(early, wholes, steps, _WINDOWS, LEVEL), []
    for at, rows in frame.dropna().groupby("number"):
        series, period = wholes[at], late.groups[wholes[at].group].design.shortest_period
        places, known = (rows[name].to_numpy() - series.first for name in ("count", "origin"))
        rows = rows.assign(
            step=places - known + 1, naive=seasonal_naive(late, series, places, known)
        )
        past = pd.Series(early.series[at].y)
        scale = past.diff(period if len(past) > period else 1).abs().mean()
        error = (rows.truth - rows["median"]).abs().mean()
        found.append(Tested(at, rows, error / scale if scale > 0 else np.nan))
    return found


def _outlook(trained: Forecaster, latest: Forecaster, dataset: Dataset) -> Section:
    """Without future inputs, only the test rows can be forecast."""
    state, is_ahead = latest._fitted(), not dataset.input_names
    model, numbers = latest if is_ahead else trained, range(min(len(state.series), MAX_OUTPUTS))
    found = []
    for at in numbers:
        steps, end = 2 * figures.horizon_of(state, at), len(model._fitted().series[at].y)
        x = np.empty((steps, 0)) if is_ahead else state.series[at].x[end : end + steps]
        found.append(model._forecast(model._fitted(), [at], {at: x}) if len(x) else None)
    later = None if is_ahead else state
    canvas = figures.fans(model._fitted(), numbers, found, dataset.target_names[0], later)
    answer = "Run torchem forecast model=FOLDER steps=N" + "." * is_ahead
    answer += "" if is_ahead else " data=FILE, with the inputs' future values in that file."
    start = "the end of the series" if is_ahead else "the end of the training rows"
    caption = f"The forecast from {start}, with its 50%, 80% and 95% intervals."
    caption += f" The first {MAX_OUTPUTS} series are shown." * (len(state.series) > MAX_OUTPUTS)
    return Section("What comes next?", answer, pictures=[canvas.picture("forecast", caption)])


def _is_inside(rows: pd.DataFrame) -> pd.Series:
    return rows.truth.between(rows.lower, rows.upper)


def _by_horizon(tested: list[Tested], steps: int) -> Section:
    question = "How good are its forecasts?"
    if not tested:
        return Section(question, "Unknown: no rows were held out.")
    rows = pd.concat([one.rows for one in tested])
    errors = rows[["median", "naive"]].sub(rows.truth, axis=0).abs()
    (ours, naive), inside = errors.mean(), _is_inside(rows).mean()
    answer = (
        f"Up to {steps} steps ahead, the median's mean absolute error is {number(ours)}, against "
        f"{number(naive)} for the seasonal naive forecast. The 95% intervals hold {inside:.0%}."
    )
    note = (
        f"From up to {_WINDOWS} origins among each series' test rows. The naive forecast repeats "
        "the last season, or without one the last value."
    )
    canvas, means = Canvas(1, 1), errors.groupby(rows.step.to_numpy()).mean()
    axes = canvas.panel(0, 0, "Backtest", "steps ahead", "mean absolute error")
    for column, colour, name in ("median", BLUE, "forecast"), ("naive", ORANGE, "naive"):
        axes.plot(means.index, means[column], "o-", color=colour, ms=3, label=name)
    axes.set_ylim(0, None)
    canvas.legend()
    picture = canvas.picture("backtest", "The error at each horizon.")
    return Section(question, answer, [note], (), [picture], ours > naive or inside < 0.8)


def _by_series(state: State, tested: list[Tested], target: str) -> Section | None:
    if not (ranked := sorted((one for one in tested if one.mase >= 0), key=lambda one: -one.mase)):
        return None
    names = [", ".join(key_of(state.series[one.number].name)) for one in ranked[:_LISTED]]
    table = [["Series", "MASE", "Inside the 95% interval"]] + [
        [name, number(one.mase), f"{_is_inside(one.rows).mean():.0%}"]
        for name, one in zip(names, ranked)
    ]
    middle = max(_DRAWN, (len(ranked) - _DRAWN) // 2)
    drawn = {"worst": ranked[:_DRAWN], "typical": ranked[middle : middle + _DRAWN]}
    pictures = [
        _draw_backtests(state, own, target).picture(name, f"The backtests of the {name} series.")
        for name, own in drawn.items()
        if own
    ]
    answer = (
        f"The worst is {names[0]}, with a MASE of {number(ranked[0].mase)}. The median over "
        f"{len(ranked):,} series is {number(ranked[len(ranked) // 2].mase)}."
    )
    note = "MASE is the backtest's mean absolute error, over the usual change in one season."
    return Section("Which series are hard to forecast?", answer, [note], table, pictures)


def _draw_backtests(state: State, tested: list[Tested], target: str) -> Canvas:
    canvas = Canvas(len(tested), 1)
    for row, one in enumerate(tested):
        series = state.series[one.number]
        axes = canvas.panel(row, 0, figures.title_of(series, target))
        figures.draw_values(axes, state, series, 3 * max(len(one.rows), 12))
        for _, own in one.rows.groupby("origin"):
            times = state.calendar(series).wall_times(own["count"].to_numpy())
            axes.plot(times, own["median"], ".-", color=BLUE, label="backtest")
            axes.fill_between(times, own.lower, own.upper, color=BLUE, alpha=0.15, lw=0)
    canvas.legend()
    return canvas


def _makeup(state: State, target: str) -> Section:
    series, group = state.series[0], state.groups[state.series[0].group]
    seasons = [f"the {one.name} ({one.period:.4g} steps)" for one in group.design.seasons]
    answer = f"Its seasons are {' and '.join(seasons)}." if seasons else "It has no season."
    shares = kernels.shares_of(*filtered(group, series), group.constants.temper)
    in_logs = shares @ group.members.log
    notes = [f"Members that work on the log of the series make {in_logs:.0%} of the forecast."]
    notes += ["One network over all the series corrects the members."] * bool(group.network)
    caption = f"The parts add up to the series. At most {figures.SHOWN_ROWS:,} rows are drawn."
    picture = figures.parts(state, series, target).picture("components", caption)
    question = f"What is the {'first ' * (len(state.series) > 1)}series made of?"
    return Section(question, answer, notes, pictures=[picture])


def _outliers(model: Forecaster) -> Section | None:
    if (found := model.outliers).empty:
        return None
    answer = f"Discounted as outliers: {len(found):,}. `outliers` of the saved model lists them."
    rows = found.astype(str).to_numpy().tolist()[:_LISTED]
    return Section("Which values were wild?", answer, table=[[*found], *rows])
