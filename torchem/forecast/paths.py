"""Paths of the steps to come, in which series err together as they have done so far.

A path is driven by its one-step errors. For series i, their kth cosine coefficient is drawn as

    e_ik = a_ik · z_k / |a_ik|,    z_k ~ N(0, I),

where a_ik holds the coefficients of its past errors near that frequency, and z_k is the same for
all series. So each series' errors stay independent from step to step, and any two series have the
correlation that they have shown at that frequency: slow moves may be shared, and noise not.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from torchem.data.clock import Clock
from torchem.forecast import kernels
from torchem.forecast.em import likeliest
from torchem.forecast.group import OPEN_ROWS, Group, settled, smoothed
from torchem.forecast.series import Series
from torchem.forecast.state import State

#: The most past times that are compared, and the fewest coefficients behind a correlation.
_MOST_TIMES, _BAND = 512, 16
#: Ranks among fewer draws would be too coarse.
_FEWEST_DRAWS = 100


class SharedTimes(NamedTuple):
    """Those at which the series are compared, and those at which they draw together. In order."""

    past: np.ndarray
    future: np.ndarray


def _times(group: Group, start: int, stop: int) -> np.ndarray:
    """In days, so that series of different calendars meet."""
    return Clock(group.design.calendar.times(np.arange(start, stop))).days


def shared_times(state: State, steps: int) -> SharedTimes | None:
    """The latest of those that most series have. None for one series."""
    if len(state.series) == 1:
        return None
    past, future = Counter[float](), Counter[float]()
    spans = Counter(
        (series.group, max(series.first, series.end - _MOST_TIMES), series.end)
        for series in state.series
    )
    for (number, start, end), count in spans.items():
        past.update(dict.fromkeys(_times(state.groups[number], start, end), count))
        future.update(dict.fromkeys(_times(state.groups[number], end, end + steps), count))
    return SharedTimes(_commonest(past, _MOST_TIMES), _commonest(future, 2 * steps))


def _commonest(counts: Counter[float], most: int) -> np.ndarray:
    return np.sort(sorted(counts, key=lambda time: (counts[time], time))[-most:])


def path_ranks(
    draws: int,
    seed: int,
    times: SharedTimes | None,
    group: Group,
    series: Series,
    number: int,
    future: np.ndarray,
) -> np.ndarray:
    """Uniform numbers, shaped (draws, steps), that depend on one another as the members' paths do.

    This is ensemble copula coupling (Schefzik, Thorarinsdottir and Gneiting 2013).
    """
    terms, end, count = group.terms(series, future), len(series.y), max(draws, _FEWEST_DRAWS)
    row, bank, beliefs = settled(group, series, terms, end - OPEN_ROWS)
    kernels.advance(bank, beliefs, series.y, series.marks, terms, row, end)
    random = np.random.default_rng([seed, 1 + number])
    shocks = random.standard_normal((count, len(future)))
    if times is not None:
        errors = _past_errors(group, series, terms, likeliest(bank, beliefs), times.past)
        coming = _times(group, series.end, series.end + len(future))
        is_shared = np.isin(coming, times.future)
        if errors.any():
            together = _coloured(errors, len(times.future), count, seed)
            shocks[:, is_shared] = together[:, times.future.searchsorted(coming[is_shared])]
    shares = kernels.shares_of(bank, beliefs, 1.0)
    members, paths = random.choice(len(shares), count, p=shares), np.empty_like(shocks)
    for k in np.unique(members):
        z = kernels.paths(bank, beliefs, int(k), terms[end:], shocks[members == k])
        values = bank.centre[bank.log[k]] + bank.scale[bank.log[k]] * z
        paths[members == k] = np.exp(values.clip(max=700)) if bank.log[k] else values
    ranks = paths.argsort(0).argsort(0)[:draws]
    return (ranks + random.random(ranks.shape)) / count


def _past_errors(
    group: Group, series: Series, terms: np.ndarray, k: int, times: np.ndarray
) -> np.ndarray:
    """Member k's at these times, and zero where the series has none."""
    errors = np.nan_to_num(smoothed(group, series, terms, k).errors)
    _, there, here = np.intersect1d(times, _times(group, series.first, series.end), False, True)
    at_times = np.zeros(len(times))
    at_times[there] = errors[here]
    return at_times


def _coloured(errors: np.ndarray, steps: int, draws: int, seed: int) -> np.ndarray:
    """Standard normal numbers, shaped (draws, steps), by the equation above."""
    spectrum, random = dct(errors, norm="ortho"), np.random.default_rng([seed, 0])
    width = min(len(errors), max(_BAND, len(errors) // steps))
    starts = ((np.arange(steps) + 0.5) * len(errors) / steps - width / 2).clip(
        0, len(errors) - width
    )
    coefficients = np.empty((steps, draws))
    for k, start in enumerate(starts.astype(int)):
        band = spectrum[start : start + width]
        coefficients[k] = (
            band / np.linalg.norm(band) @ random.standard_normal((width, draws), np.float32)
        )
    return idct(coefficients, axis=0, norm="ortho").T
