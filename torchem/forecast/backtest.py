"""Forecasts of a series' own past from rolling origins (Tashman 2000), beside what came true."""

from functools import partial

import numpy as np
import pandas as pd

from torchem.core.prediction import Prediction
from torchem.errors import TorchemError
from torchem.forecast import outlook, training
from torchem.forecast.group import Group
from torchem.forecast.online import learned
from torchem.forecast.predictive import Shaped
from torchem.forecast.results import LAYOUT, labels_of, summary
from torchem.forecast.series import Series, filled
from torchem.forecast.state import FEWEST_VALUES, State


def refitted(state: State, held_out: int) -> State:
    """Trained anew without each series' last steps, so that nothing has seen them."""
    series = [_first_rows(one, max(0, len(one.y) - held_out)) for one in state.series]
    if not any(np.isfinite(one.y).sum() >= FEWEST_VALUES for one in series):
        raise TorchemError(
            f"No series has {FEWEST_VALUES} values before its last {held_out} steps. Ask for "
            "fewer steps or windows."
        )
    groups = [Group.of(group.design, group.events) for group in state.groups]
    training.train(groups, [one for one in series if len(one.y)])
    return State(groups, series, state.form, state.ids)


def _first_rows(series: Series, rows: int) -> Series:
    parts = series.y[:rows], series.x[:rows], series.marks[:rows]
    return Series(series.name, series.group, series.first, *parts)


def _from_cutoffs(
    steps: int, group: Group, series: Series, whole: Series, cutoffs: np.ndarray
) -> list[np.ndarray]:
    found, x = [], filled(whole.x)
    for cutoff in cutoffs:
        if len(new := np.arange(len(series.y), cutoff)):
            series = learned(group, series, whole.first + new, whole.y[new], x[new]).series
        found.append(outlook.ahead(group, series, x[cutoff : cutoff + steps]))
    return found


def backtested(
    early: State, wholes: list[Series], steps: int, windows: int, level: float
) -> pd.DataFrame:
    """The last windows of each of `wholes` that lie beyond what `early` has of it.

    A row has its series' number, its step's count, its origin's count, the truth and a summary.
    """
    cutoffs = []
    for series, whole in zip(early.series, wholes, strict=True):
        own = np.unique((len(whole.y) - steps * np.arange(1, windows + 1)).clip(len(series.y)))
        cutoffs.append(own[(own > 0) & (own < len(whole.y))])
    found, rows = early.map(partial(_from_cutoffs, steps), early.series, wholes, cutoffs), []
    for number, whole in enumerate(wholes):
        for cutoff in cutoffs[number]:
            truth, origin = whole.y[cutoff : cutoff + steps], whole.first + cutoff
            rows += [(number, origin + at, origin, value) for at, value in enumerate(truth)]
    predictive = Shaped(np.vstack([one for each in found for one in each]))
    frame = pd.DataFrame(rows, columns=["number", "count", "origin", "truth"])
    return frame.join(summary(Prediction(predictive, LAYOUT), level))


def labelled(state: State, frame: pd.DataFrame, time: str, target: str) -> pd.DataFrame:
    """With ids and times."""
    labels = labels_of(state, frame.number.to_numpy(), frame["count"].to_numpy(), time)
    cutoffs = labels_of(state, frame.number.to_numpy(), frame.origin.to_numpy() - 1, time)[time]
    figures = frame.iloc[:, 3:].rename(columns={"truth": target})
    return pd.concat([labels, cutoffs.rename("cutoff"), figures], axis=1)
