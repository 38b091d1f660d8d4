"""Forecasts of a series' own past from rolling origins (Tashman 2000), beside what came true."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from torchem.core.prediction import Prediction
from torchem.errors import TorchemError
from torchem.forecast import outlook, training
from torchem.forecast.group import Group
from torchem.forecast.grouping import FEWEST_VALUES
from torchem.forecast.online import learned
from torchem.forecast.predictive import LAYOUT, Shaped
from torchem.forecast.results import labels_of, summary
from torchem.forecast.series import Series, filled
from torchem.forecast.state import State


def refitted(state: State, held_out: int) -> State:
    """Trained anew without each series' last steps, so that nothing has seen them."""
    early = [series.head(max(0, len(series.y) - held_out)) for series in state.series]
    if not any(np.isfinite(series.y).sum() >= FEWEST_VALUES for series in early):
        raise TorchemError(
            f"No series has {FEWEST_VALUES} values before its last {held_out} steps. Ask for "
            "fewer steps or windows."
        )
    groups = [Group.of(group.design, group.events) for group in state.groups]
    numbers = [at for at, series in enumerate(early) if len(series.y)]
    return training.retrained(replace(state, groups=groups, series=early), numbers)


def _windows(
    steps: int, windows: int, group: Group, series: Series, whole: Series
) -> dict[int, np.ndarray]:
    """The parameters of each forecast, by the number of steps before it."""
    forecasts, x = {}, filled(whole.x)
    cutoffs = np.unique((len(whole.y) - steps * np.arange(1, windows + 1)).clip(len(series.y)))
    for cutoff in cutoffs[(cutoffs > 0) & (cutoffs < len(whole.y))]:
        if len(new := np.arange(len(series.y), cutoff)):
            series = learned(group, series, whole.first + new, whole.y[new], x[new]).series
        forecasts[cutoff] = outlook.ahead(group, series, x[cutoff : cutoff + steps])
    return forecasts


def backtested(
    early: State, wholes: list[Series], steps: int, windows: int, level: float
) -> pd.DataFrame:
    """The last windows of each of `wholes` that lie beyond what `early` has of it.

    A row has its series' number, its step's count, its origin's count, the truth and a summary.
    """
    each = early.map(partial(_windows, steps, windows), early.series, wholes)
    rows = [
        (number, whole.first + cutoff + at, whole.first + cutoff, truth)
        for number, whole in enumerate(wholes)
        for cutoff in each[number]
        for at, truth in enumerate(whole.y[cutoff : cutoff + steps])
    ]
    predictive = Shaped(np.vstack([part for forecasts in each for part in forecasts.values()]))
    frame = pd.DataFrame(rows, columns=["number", "count", "origin", "truth"])
    return frame.join(summary(Prediction(predictive, LAYOUT), level))


def labelled(state: State, frame: pd.DataFrame, time: str, target: str) -> pd.DataFrame:
    """With ids and times."""
    numbers, starts = np.unique(frame.number, return_index=True)
    labels, cutoffs = (
        labels_of(state, numbers.tolist(), np.split(counts.to_numpy(), starts[1:]), time)
        for counts in (frame["count"], frame.origin - 1)
    )
    figures = frame.iloc[:, 3:].rename(columns={"truth": target})
    return pd.concat([labels, cutoffs[time].rename("cutoff"), figures], axis=1)
