"""A forecaster's report: the fan, the backtest by horizon and by series, and the components."""

import copy
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from torchem.core.distributions import Normal
from torchem.core.prediction import Layout, Prediction
from torchem.data.dataset import Dataset
from torchem.data.panel import SeriesRows, key_of, title_of
from torchem.forecast import figures, kernels
from torchem.forecast.backtest import backtested
from torchem.forecast.components import REST, components
from torchem.forecast.group import filtered
from torchem.forecast.model import Forecaster
from torchem.forecast.series import Series
from torchem.forecast.state import State
from torchem.forecast.updating import updated
from torchem.report.canvas import MAX_OUTPUTS
from torchem.report.findings import Report
from torchem.report.page import Section, number
from torchem.report.scores import LEVEL

_WINDOWS, _DRAWN, _LISTED = 3, 3, 20
_COLUMN = Layout((1,), torch.float64)


class ForecastReport(Report):
    model: Forecaster

    def __init__(
        self,
        model: Forecaster,
        dataset: Dataset,
        trained: list[SeriesRows],
        tested: list[SeriesRows],
    ) -> None:
        """`trained` and `tested` are the dataset's two parts, series by series."""
        #: A copy of the model that has also learned the test rows.
        self.latest = copy.copy(model)
        self._target = dataset.target_names[0]
        self._early = self._late = model._fitted()
        trained, tested = self._early.as_own(trained), self._early.as_own(tested)
        test, rivals = None, {}
        if dataset.test is not None:
            self._late, followed = updated(self._early, tested, len(dataset.test.y), model._events)
            self.latest.state = self._late
            test = followed.fit(layout=_COLUMN)
            naive = np.full(dataset.test.y.shape, np.nan)
            for series, rows, places in _located(self._late, tested):
                naive[rows, 0] = _seasonal_naive(self._late, series, places, places)
            rivals["seasonal_naive"] = torch.from_numpy(naive)
        train = _explained(self._early, trained, len(dataset.train.y))
        super().__init__(model, dataset, train, test, rivals)

    def overview(self) -> str:
        return "A forecaster of drifting levels, slopes, seasons and past values, trained by EM"

    def sections(self) -> list[Section | None]:
        steps = figures.horizon_of(self._late, 0)
        tested = _backtests(self._early, self._late, steps)
        return [
            self._outlook(),
            _by_horizon(tested, steps),
            self._by_series(tested) if len(tested) > 1 else None,
            self._makeup(),
            self._outliers(),
            self.accuracy(),
            self.surprises(),
            self.convergence(),
        ]

    def _outlook(self) -> Section:
        """Without future inputs, only the test rows can be forecast."""
        has_inputs = bool(self.dataset.input_names)
        state = self._early if has_inputs else self._late
        forecasts = []
        for at, series in enumerate(state.series[:MAX_OUTPUTS]):
            steps = 2 * figures.horizon_of(self._late, at)
            x = (
                self._late.series[at].x[len(series.y) :][:steps]
                if has_inputs
                else np.empty((steps, 0))
            )
            forecasts.append(self.model._forecast(state, {at: x}) if len(x) else None)
        later = self._late if has_inputs else None
        picture = figures.fans(state, range(len(forecasts)), forecasts, self._target, later)
        inputs = " data=FILE, with the inputs' future values in that file" * has_inputs
        answer = f"Run torchem forecast model=FOLDER steps=N{inputs}."
        return Section("What comes next?", answer, pictures=[picture])

    def _by_series(self, tested: dict[int, pd.DataFrame]) -> Section | None:
        """By the mean absolute scaled error (Hyndman and Koehler 2006)."""
        errors = pd.Series({at: _mase(self._early, at, rows) for at, rows in tested.items()})
        errors = errors.dropna().sort_values(ascending=False, kind="stable")
        if errors.empty:
            return None
        ranked = errors.index.tolist()
        names = [title_of(self._late.series[at].name) for at in ranked[:_LISTED]]
        middle = max(_DRAWN, (len(ranked) - _DRAWN) // 2)
        drawn = {"worst": ranked[:_DRAWN], "typical": ranked[middle : middle + _DRAWN]}
        return Section(
            "Which series are hard to forecast?",
            f"The worst is {names[0]}, with a MASE of {number(errors.iloc[0])}. The median over "
            f"{len(ranked):,} series is {number(errors.iloc[len(ranked) // 2])}.",
            ["MASE is the backtest's mean absolute error, over the usual change in one season."],
            {
                "Series": names,
                "MASE": errors.iloc[:_LISTED],
                "Inside the 95% interval": [
                    f"{_inside(tested[at]):.0%}" for at in ranked[:_LISTED]
                ],
            },
            [
                figures.backtests(name, self._late, {at: tested[at] for at in chosen}, self._target)
                for name, chosen in drawn.items()
                if chosen
            ],
        )

    def _makeup(self) -> Section:
        series = self._late.series[0]
        group = self._late.groups[series.group]
        seasons = [f"the {name} ({period:.4g} steps)" for name, period, _ in group.design.seasons]
        in_logs = (
            kernels.shares_of(*filtered(group, series), group.constants.temper) @ group.members.log
        )
        notes = [f"Members that work on the log of the series make {in_logs:.0%} of the forecast."]
        notes += ["One network over all the series corrects the members."] * bool(group.network)
        return Section(
            f"What is the {'first ' * (len(self._late.series) > 1)}series made of?",
            f"Its seasons are {' and '.join(seasons)}." if seasons else "It has no season.",
            notes,
            pictures=[figures.parts(self._late, series, self._target)],
        )

    def _outliers(self) -> Section | None:
        outliers = self.latest.outliers
        if outliers.empty:
            return None
        return Section(
            "Which values were wild?",
            f"Discounted as outliers: {len(outliers):,}. `outliers` of the saved model lists them.",
            table=dict(outliers.head(_LISTED).astype(str).items()),
        )


def _located(
    state: State, given: list[SeriesRows]
) -> Iterator[tuple[Series, np.ndarray, np.ndarray]]:
    """Each series, its rows of the dataset, and their places among its steps."""
    numbers = state.numbers()
    for rows in given:
        series = state.series[numbers[key_of(rows.name)]]
        if rows.clock:
            counts = state.calendar(series).counts(rows.clock)[0]
            yield series, rows.places, (counts - series.first).clip(0, len(series.y) - 1)


def _explained(state: State, given: list[SeriesRows], count: int) -> Prediction:
    """The training rows as the sum of their components, with the variance of the rest."""
    moments, located = np.full((2, count, 1), np.nan), [*_located(state, given)]
    each = state.map(components, [series for series, _, _ in located])
    for (_, rows, places), parts in zip(located, each):
        rest = parts.pop(REST)
        moments[0, rows, 0] = np.sum([*parts.values()], 0)[places]
        moments[1, rows, 0] = max(np.nanmean(rest**2), 1e-300)
    return Prediction(Normal(*torch.from_numpy(moments)), _COLUMN)


def _seasonal_naive(
    state: State, series: Series, places: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """For each place, the latest of the `known` first values in that point of the season."""
    period, y = state.groups[series.group].design.shortest_period, series.y
    # Each row's latest value in its own point of the season, or else the latest of all.
    latest = pd.Series(y).groupby(np.arange(len(y)) % period).ffill().fillna(pd.Series(y).ffill())
    rows = places - period * ((places - known) // period + 1)
    return latest.to_numpy()[np.where(rows < 0, known - 1, rows).clip(0)]


def _backtests(early: State, late: State, steps: int) -> dict[int, pd.DataFrame]:
    """By series, with the columns origin, count, step, truth, naive, median, lower and upper."""
    wholes = late.series[: len(early.series)]
    if all(len(part.y) == len(whole.y) for part, whole in zip(early.series, wholes, strict=True)):
        return {}
    tested = {}
    for at, rows in backtested(early, wholes, steps, _WINDOWS, LEVEL).dropna().groupby("number"):
        places, known = (rows[name].to_numpy() - wholes[at].first for name in ("count", "origin"))
        naive = _seasonal_naive(late, wholes[at], places, known)
        tested[at] = rows.assign(step=places - known + 1, naive=naive)
    return tested


def _mase(state: State, at: int, rows: pd.DataFrame) -> float:
    past = pd.Series(state.series[at].y)
    period = state.groups[state.series[at].group].design.shortest_period
    scale = past.diff(period if len(past) > period else 1).abs().mean()
    return (rows.truth - rows["median"]).abs().mean() / scale if scale > 0 else np.nan


def _inside(rows: pd.DataFrame) -> float:
    return rows.truth.between(rows.lower, rows.upper).mean()


def _by_horizon(tested: dict[int, pd.DataFrame], steps: int) -> Section:
    question = "How good are its forecasts?"
    if not tested:
        return Section(question, "Unknown: no rows were held out.")
    rows = pd.concat(tested.values())
    errors = rows[["median", "naive"]].sub(rows.truth, axis=0).abs()
    ours, naive = errors.mean()
    return Section(
        question,
        f"Up to {steps} steps ahead, the median's mean absolute error is {number(ours)}, against "
        f"{number(naive)} for the seasonal naive forecast. The 95% intervals hold "
        f"{_inside(rows):.0%}.",
        [
            f"From up to {_WINDOWS} origins among each series' test rows. The naive forecast "
            "repeats the last season, or without one the last value."
        ],
        pictures=[figures.errors_by_horizon(errors.groupby(rows.step.to_numpy()).mean())],
        needs_attention=ours > naive or _inside(rows) < 0.8,
    )
