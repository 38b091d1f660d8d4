"""`update` for many series: which rows each takes, and all of them learned before any is kept."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from torchem.core.prediction import OnlineFit, placed
from torchem.errors import TorchemError
from torchem.forecast import training
from torchem.forecast.calendar import Calendar
from torchem.forecast.events import Events
from torchem.forecast.given import Given, key_of
from torchem.forecast.online import learned
from torchem.forecast.placing import (
    FAR,
    Broken,
    Complaints,
    differ,
    has_run,
    in_order,
    long_gap,
    most_steps,
    refuse_lookalikes,
    refuse_misplaced,
    refuse_rows,
)
from torchem.forecast.predictive import Shaped
from torchem.forecast.results import LAYOUT, check_inputs
from torchem.forecast.series import Series
from torchem.forecast.smoother import EPISODE, RUN
from torchem.forecast.state import State, all_placed, joined

_OTHER_VALUE = (
    "A row differs from the one already learned for its time. Leave it out, or to correct that "
    "one, fit again"
)


class Taken(NamedTuple):
    """A series' rows that are to be learned, in order."""

    number: int
    counts: np.ndarray
    y: np.ndarray
    x: np.ndarray
    #: In the user's frame.
    rows: np.ndarray


def updated(
    old: State, given: list[Given], rows: int, events: Events | None
) -> tuple[State, OnlineFit]:
    """The state after these rows, and their predictions. `old` stays as it is."""
    state = replace(old, groups=[*old.groups], series=[*old.series])
    numbers = {key_of(one.name): at for at, one in enumerate(state.series)}
    new = [one for one in given if key_of(one.name) not in numbers]
    if new:
        refuse_lookalikes([one.name for one in new], [one.name for one in old.series])
    faults, doubts, taken = Complaints(), Complaints(), list[Taken]()
    for one in given:
        if key_of(one.name) in numbers:
            try:
                taken.append(_taken(state, numbers[key_of(one.name)], one, doubts))
            except Broken as error:
                error.note(faults)
    faults.refuse()
    known = [group.design.calendar for group in state.groups]
    for one in new:
        if one.clock is not None:
            one.clock.on(known[0])
    added = all_placed(new, known)
    for series, (one, _, counts) in zip(joined(state, added, events), added, strict=True):
        taken.append(Taken(len(state.series), counts, one.y, one.x, one.rows))
        state.series.append(series)
    found = _learn(state, [one for one in taken if len(one.y)], rows)
    training.add_seasons(state, old)
    doubts.warn()
    return state, found


def _taken(state: State, number: int, given: Given, doubts: Complaints) -> Taken:
    """The rows that tell the series something new."""
    series, given = state.series[number], in_order(given)
    check_inputs(series, given.x)
    calendar, counts = state.calendar(series), series.end + np.arange(len(given.y))
    if given.clock is not None:
        counts, is_on = calendar.counts(given.clock.on(calendar))
        refuse_misplaced(given, counts, is_on)
    places, cells = counts - series.first, np.column_stack([given.y, given.x])
    is_inside, known = (places >= 0) & (places < len(series.y)), np.full(cells.shape, np.nan)
    known[is_inside] = np.column_stack([series.y[places[is_inside]], series.x[places[is_inside]]])
    has_value = np.isfinite(known[:, 0])
    refuse_rows(_OTHER_VALUE, given, has_value & differ(cells, known))
    is_new = ~has_value | (np.isnan(known) & np.isfinite(cells)).any(1)
    is_new &= (places >= 0) | (np.isfinite(given.y).cumsum() > 0)
    if given.clock is not None and is_new.any():
        _check_gaps(series, calendar, given, places, is_new & np.isfinite(given.y), doubts)
    given = given.take(np.flatnonzero(is_new))
    return Taken(number, counts[is_new], given.y, given.x, given.rows)


def _check_gaps(
    series: Series,
    calendar: Calendar,
    given: Given,
    places: np.ndarray,
    is_value: np.ndarray,
    doubts: Complaints,
) -> None:
    """Beyond a long gap a run of rows is a pause's end, but a lone one may as well be mistyped."""
    seen = np.flatnonzero(np.isfinite(series.y))
    usual = np.diff(seen)
    limit = long_gap(usual, calendar.per_year if calendar.has_dates else np.inf)
    most = max(10_000, most_steps(len(series.y) + len(places)))
    for distances in places - (len(series.y) - 1), -places:
        order = distances.argsort()
        gaps = np.diff(distances[order].clip(min=0), prepend=0)
        for start, end in pairwise([*np.flatnonzero(gaps > limit), len(gaps)]):
            is_lone = end == len(gaps) and not has_run(gaps[start + 1 : end], usual)
            if is_lone or gaps[start] > most:
                raise Broken(FAR, given, order[start])

    # Rows that go on from well before the last few: either these are late, or those were mistyped.
    later = seen[seen > places[-1]]
    if is_value[-1] and 0 < len(later) <= EPISODE and later[0] - places[-1] > RUN:
        time = calendar.index(series.first + later[:1])[0]
        cause = "Rows arrive well before the last ones learned. If those were mistyped, fit again"
        if later[0] - places[-1] > limit:
            raise Broken(f"{cause}. If {time} is right, add a blank row for that time", given, -1)
        if len(later) == 1:
            doubts.add(cause, series.name, str(time))


def _learn(state: State, taken: list[Taken], rows: int) -> OnlineFit:
    before = [state.series[one.number] for one in taken]
    results = state.map(learned, before, *([one[at] for one in taken] for at in (1, 2, 3)))
    parameters = np.full((rows, 6), np.nan)
    y = torch.full((rows, 1), np.nan, dtype=torch.float64)
    doubted = torch.zeros(rows, dtype=torch.bool)
    for one, earlier, result in zip(taken, before, results, strict=True):
        state.series[one.number] = result.series
        y[one.rows, 0], doubted[one.rows] = torch.tensor(one.y), torch.from_numpy(result.doubted)
        if not np.isfinite(result.parameters[one.counts > earlier.first]).all():
            raise TorchemError("A new value or input is too large to be learned. Check the rows.")
        parameters[one.rows] = result.parameters
    known = np.flatnonzero(np.isfinite(parameters[:, 0]))
    fit = OnlineFit(Shaped(parameters[known]), LAYOUT, y[known], y[known, 0].isfinite())
    fit = placed([(fit, known)], rows)
    fit.learned, fit.doubted = y[:, 0].isfinite(), doubted
    return fit
