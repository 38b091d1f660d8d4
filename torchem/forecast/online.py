"""A series learns new rows: each is predicted, and after a surprise the latest are screened."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchem.forecast import outlook
from torchem.forecast.em import likeliest, reviewed
from torchem.forecast.group import OPEN_ROWS, Group, settled
from torchem.forecast.kernels import OUTLIER, SHIFT
from torchem.forecast.predictive import PARAMETERS
from torchem.forecast.series import Series
from torchem.forecast.smoother import EPISODE, RUN, screened
from torchem.forecast.terms import CYCLES

#: In standard deviations. A run of smaller errors than an outlier's may still show a shift.
SURPRISE = 2.5
#: The rows that are predicted at once, on the chance that none is a surprise.
_TRIED_ROWS = 64
#: The moves of an input or a holiday after which the size of its effect is measured again.
_TELLING_MOVES = 1, 4, 16


class Learned(NamedTuple):
    series: Series
    #: Of each new row: the parameters of its prediction, NaN for a series' first.
    parameters: np.ndarray
    #: Whether it was taken for an outlier when it came.
    doubted: np.ndarray


def learned(
    group: Group, series: Series, counts: np.ndarray, y: np.ndarray, x: np.ndarray
) -> Learned:
    """For rows in order. `series` stays as it is."""
    parameters, doubted = np.full((len(counts), PARAMETERS), np.nan), np.zeros(len(counts), bool)
    done = int(np.sum(counts < series.first))
    if done:  # Nothing comes before them to predict them from.
        series = reviewed(group, series.with_rows(counts[:done], y[:done], x[:done]))[0]
    earlier = len(series.y)
    series, places = series.with_rows(counts, y, x), counts - series.first
    if series.settled and series.settled.row > places[0]:
        series.settled = None
    terms = group.terms(series)
    is_news = _is_news(group, series, terms)
    while done < len(places):
        origins, count, is_surprise = places[done : done + _TRIED_ROWS], 1, False
        # A series is measured anew each time it has doubled in length, and after news of a term.
        is_due = origins + 1 >= 2 * (series.units.rows if series.units else 0)
        is_due = (is_due | is_news[origins]) & np.isfinite(series.y[origins])
        if series.units is not None:
            origins = origins[: is_due.argmax() + 1] if is_due.any() else origins
            moments, states = outlook.from_origins(group, series, terms, origins, 1)
            surprises = _surprises(series, origins, moments[..., 0])
            is_surprise = bool(surprises.any())
            count = int(surprises.argmax()) + 1 if is_surprise else len(origins)
            parts = origins[:count], moments[:count], states[:count]
            parameters[done : done + count] = outlook.parameters(group, series, terms, *parts)
        done, stop = done + count, origins[count - 1] + 1
        if is_due[count - 1]:
            end = max(stop, earlier)
            so_far = reviewed(group, series.head(end))[0]
            series = replace(series, units=so_far.units, settled=None)
            series.marks[:end] = so_far.marks
        elif is_surprise:
            row, bank, beliefs = settled(group, series, terms, _first_open(group, series, stop))
            k = likeliest(bank, beliefs, may_be_log=not (series.y[row:stop] <= 0).any())
            series.marks[row:stop] = screened(bank, beliefs, k, series.y[:stop], terms, row)
        terms = group.terms(series) if is_due[count - 1] or is_surprise else terms
        doubted[done - 1] = series.marks[stop - 1] == OUTLIER
    return Learned(series, parameters, doubted)


def _first_open(group: Group, series: Series, stop: int) -> int:
    """The first row to screen again. In a week of hours, a verdict stays open over a weekend."""
    season = group.design.profiled
    start = max(0, stop - round(season.period / 2)) if season else stop
    marked = start + np.flatnonzero(np.isin(series.marks[start:stop], (OUTLIER, SHIFT)))
    return int(np.min(marked - RUN, initial=stop - OPEN_ROWS))


def _is_news(group: Group, series: Series, terms: np.ndarray) -> np.ndarray:
    """Of each step, whether its value is one of the first to show an input, holiday or season."""
    is_news, periods = np.zeros(len(series.y), bool), group.design.columns.period
    seen = np.flatnonzero(np.isfinite(series.y))
    moves = np.diff(terms[np.ix_(seen, periods == 0)], axis=0) != 0
    is_news[seen[1:]] = (moves & np.isin(moves.cumsum(0), _TELLING_MOVES)).any(1)
    spanning = seen.searchsorted(CYCLES * periods[periods > 0] - 1)
    is_news[seen[spanning[spanning < len(seen)]]] = True
    return is_news


def _surprises(series: Series, origins: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Also true soon after an outlier, which may begin a run, and a shift, which may soon end."""
    y, (centre, spread, skew) = series.y[origins], moments.T
    seen = np.flatnonzero(np.isfinite(series.y))
    before, follows = seen.searchsorted(origins), np.zeros(len(origins), bool)
    for mark, rows in (OUTLIER, RUN), (SHIFT, EPISODE + RUN):
        marked = np.r_[0, np.cumsum(series.marks[seen] == mark)]
        follows |= marked[before] > marked[(before - rows).clip(0)]
    is_far = (np.abs(y - centre) > SURPRISE * spread) | ((y <= 0) & (skew > 0))
    return np.isfinite(y) & (is_far | follows)
