"""`update` for many series: which rows each takes, and all of them learned before any is kept."""

from typing import NamedTuple

import numpy as np
import torch

from torchem.core.prediction import Layout, OnlineFit, placed
from torchem.data.panel import SeriesRows, key_of, refuse_lookalikes
from torchem.errors import TorchemError
from torchem.forecast import training
from torchem.forecast.complaints import Complaints, for_all
from torchem.forecast.events import Events
from torchem.forecast.grouping import joined
from torchem.forecast.online import learned
from torchem.forecast.placing import Placed, all_placed, news_for
from torchem.forecast.predictive import LAYOUT, PARAMETERS, Shaped
from torchem.forecast.state import State


class Followed(NamedTuple):
    """Of each given row, with NaN where it was not predicted or not learned."""

    parameters: np.ndarray
    y: np.ndarray
    doubted: np.ndarray

    def fit(self, rows: slice = slice(None), layout: Layout = LAYOUT) -> OnlineFit:
        parameters, y = self.parameters[rows], torch.from_numpy(self.y[rows])
        known = np.flatnonzero(np.isfinite(parameters[:, 0]))
        fit = OnlineFit(Shaped(parameters[known]), layout, y[known], y[known, 0].isfinite())
        fit = placed([(fit, known)], len(y))
        fit.learned, fit.doubted = y[:, 0].isfinite(), torch.from_numpy(self.doubted[rows])
        return fit


def updated(
    old: State, given: list[SeriesRows], count: int, events: Events | None
) -> tuple[State, Followed]:
    """The state after these rows, of which there are `count`, and their predictions."""
    numbers, doubts = old.numbers(), Complaints()

    def news(rows: SeriesRows) -> tuple[int, Placed]:
        series = old.series[number := numbers[key_of(rows.name)]]
        return number, news_for(series, old.calendar(series), rows, doubts)

    calendars = [group.design.calendar for group in old.groups]
    if strangers := [rows for rows in given if key_of(rows.name) not in numbers]:
        refuse_lookalikes([rows.name for rows in strangers], [series.name for series in old.series])
    for clock in filter(None, (rows.clock for rows in strangers)):
        calendars[0].check_kind(clock)
    taken = for_all(news, [rows for rows in given if key_of(rows.name) in numbers])
    added = all_placed(strangers, calendars)
    taken += enumerate(added, len(old.series))
    state, followed = _learn(joined(old, added, events), dict(taken), count)
    state = training.add_seasons(state, old)
    doubts.warn()
    return state, followed


def _learn(state: State, taken: dict[int, Placed], count: int) -> tuple[State, Followed]:
    taken = {number: new for number, new in taken.items() if len(new.counts)}
    before = [state.series[number] for number in taken]
    results = state.map(learned, before, *zip(*(new.steps for new in taken.values())))
    parameters, y = np.full((count, PARAMETERS), np.nan), np.full((count, 1), np.nan)
    doubted = np.zeros(count, bool)
    for (rows, _, counts), earlier, result in zip(taken.values(), before, results, strict=True):
        if not np.isfinite(result.parameters[counts > earlier.first]).all():
            raise TorchemError("A new value or input is too large to be learned. Check the rows.")
        parameters[rows.places] = result.parameters
        y[rows.places] = rows.y
        doubted[rows.places] = result.doubted
    state = state.with_series(zip(taken, (result.series for result in results)))
    return state, Followed(parameters, y, doubted)
