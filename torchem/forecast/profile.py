"""A series' own profile: the part of a season that is too sharp for its harmonics.

A week of hours has too many steps to give each a state. So one term holds, for each step, the
median of the latest weeks at that place, less what the harmonics can draw. The members learn its
weight, which is near 1 for a shop that shuts at noon on Saturdays, and near 0 if it is noise.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchem.forecast.series import Series
from torchem.forecast.terms import Design

#: The periods behind the median, and how many of them can outvote a wild value.
_LATEST, _QUORUM = 5, 3


def with_profile(design: Design, series: Series, known: np.ndarray) -> np.ndarray:
    """The terms of `Design.of_steps` from the series' first step, with its profile among them."""
    assert design.profiled is not None
    cycles, places = design.cycles(design.profiled, series.first + np.arange(len(known)))
    rows, measured = len(series.y), series.units.rows if series.units else len(series.y)
    last = cycles[rows] if rows < len(cycles) else cycles[-1]
    # Of all the values and of those that are kept, by period and place, after some blank periods.
    y = np.full((2, _LATEST + max(last, 1) + 1, places.max() + 1), np.nan)
    kept = series.kept
    y[:, _LATEST + cycles[:rows], places[:rows]] = series.y, kept
    # Each period loses its level. Measured against the usual shape, that is not moved by gaps.
    known_then = np.full_like(y[1], np.nan)
    known_then[cycles[:measured], places[:measured]] = kept[:measured]
    y -= np.nan_to_num(_mean(y[1] - _mean(known_then.T)))[:, None]
    windows = sliding_window_view(y, _LATEST, 1)[:, : last + 1]
    # With enough periods the outliers count too, or new opening hours would never be learned.
    is_robust = np.isfinite(windows[0]).sum(-1, keepdims=True) >= _QUORUM
    profiles = _median(np.where(is_robust, windows[0], windows[1]))
    # The first period has none before it, and takes the second's measured rows.
    second = np.flatnonzero(cycles[:measured] == 1)
    profiles[0, places[second]] = y[1, _LATEST + 1, places[second]]

    periods = design.columns.period[design.columns.harmonic > 0]
    column = known.shape[1] - len(periods)
    first = np.unique(places, return_index=True)
    waves = np.ones((y.shape[2], 1 + np.sum(periods <= design.profiled.period)))
    waves[first[0], 1:] = known[first[1], column : column + waves.shape[1] - 1]
    # What they can draw is taken from one period for all, so that later changes stay in the term.
    usual = profiles[min(max(cycles[measured - 1], 1), last)]
    is_known = np.isfinite(usual)
    profiles -= waves @ np.linalg.lstsq(waves[is_known], usual[is_known], rcond=0.03)[0]
    size = series.units.size if series.units else np.nanmean(np.abs(kept)) or 1.0
    term = np.nan_to_num(profiles[cycles.clip(max=last), places] / size).round(9)
    return np.insert(known, column, term, 1)


def _mean(values: np.ndarray) -> np.ndarray:
    """Along the last axis, without the NaN."""
    count = np.isfinite(values).sum(-1)
    return np.nansum(values, -1) / np.where(count, count, np.nan)


def _median(values: np.ndarray) -> np.ndarray:
    """Likewise. NumPy's is far slower, and warns."""
    count = np.isfinite(values).sum(-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], -1)
    return np.take_along_axis(np.sort(values), middle, -1).mean(-1)
