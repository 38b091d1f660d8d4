"""From rows' times to their steps, for the models in which time moves in even steps.

The times, in an index or a column, give the rows' order and show which rows are missing. Only the
distance from one row to the next counts, so a logger's clock may wander.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchem.data.calendar import Calendar
from torchem.data.clock import Clock, clock_of, gaps_of, is_date
from torchem.data.columns import TIME_NAME
from torchem.data.frequency import calendar_of, usual_step
from torchem.errors import TorchemError, warn

#: The share of a step by which one row may miss the next, and how much more for each step missed.
_SLACK, _DRIFT = 0.15, 0.02
#: A record with its gaps may be this many times as long as without, or else have this many steps.
_MOST_GROWTH, _MOST_STEPS = 10, 10_000
_CURE = "To take each row as one step, leave the times out, as by reset_index(drop=True)."


def clock_in_index(*parts: Any) -> Clock | None:
    """By the first of these whose index holds times. None if only their places order the rows."""
    clocks = [_of_index(part.index) for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    return min(filter(None, clocks), key=lambda clock: clock.are_labels, default=None)


def _of_index(index: pd.Index) -> Clock | None:
    if isinstance(index, pd.MultiIndex):
        levels = [*map(index.get_level_values, range(index.nlevels))]
        varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
        return _of_index(varying[0]) if len(varying) == 1 else None
    if index.dtype.kind in "iu" and not TIME_NAME.search(str(index.name)):
        return _of_labels(index)
    if index.dtype.kind not in "fiumM" and not any(map(is_date, index[:1])):
        return None
    try:
        clock = clock_of(index)
    except TorchemError:  # Names that only begin like dates.
        return None
    if not (is_known := np.isfinite(clock.times)).all():
        raise TorchemError(
            f"The index has no time at row {is_known.argmin()}. Every row needs one."
        )
    return clock._replace(index_of_rows=index)


def _of_labels(index: pd.Index) -> Clock | None:
    """Row numbers show the rows that were dropped. Sorting a frame by its time shuffles them."""
    if index.is_unique and index.is_monotonic_increasing:
        is_plain = isinstance(index, pd.RangeIndex) or len(index) < 3
        return None if is_plain else clock_of(index)._replace(index_of_rows=index, are_labels=True)
    if index.name is not None and index.is_unique:
        raise TorchemError(
            f"The index {index.name!r} does not rise, and could give the rows' order or only name "
            "them. Use sort_index() for the first, or reset_index(drop=True) for the second."
        )
    return None


def grid_of(clocks: Sequence[Clock]) -> Calendar | None:
    """None if the rows show no step, or if their index states a rule that is not even."""
    rising = [Clock(np.unique(clock.times), clock.zone, clock.freq) for clock in clocks]
    if not len(gaps := np.concatenate([[], *(gaps_of(clock.times) for clock in rising)])):
        return None

    def span(grid: Calendar) -> float:
        return sum(np.nan_to_num(_whole_steps(grid, clock), nan=np.inf).sum() for clock in rising)

    longest = max(rising, key=lambda clock: len(clock.times))
    grid = Calendar.through(longest, usual_step(gaps, quantile=0.1))
    if longest.has_dates and grid.step_length > 1 - _SLACK:
        calendar = calendar_of(longest)
        # A plant runs on through the night. Only months and working days are steps of its own.
        is_usable = not calendar.open or (calendar.per_week, len(calendar.open)) == (7, 5)
        grid = calendar if is_usable and span(calendar) <= (1 + _SLACK) * span(grid) else grid
    return None if longest.freq and span(grid) != len(gaps) else grid


def _whole_steps(grid: Calendar, rising: Clock) -> np.ndarray:
    """From each time to the next. NaN where that is no whole number."""
    apart = grid.between(rising)
    counts = np.rint(apart)
    is_even = (counts > 0) & (abs(apart - counts) <= _SLACK + _DRIFT * (counts - 1))
    return np.where(is_even, counts, np.nan)


def steps_at(clock: Clock | None, rows: int, grid: Calendar | None = None) -> np.ndarray:
    """Each row's step from the earliest: on the grid of the training rows, or else on its own."""
    if clock is None or not rows:
        return np.arange(rows)
    times, firsts, ranks = np.unique(clock.times, return_index=True, return_inverse=True)
    if grid is None or grid.has_dates != clock.has_dates or clock.are_labels:
        grid = grid_of([clock])
    if grid is None:
        return ranks
    counts = _whole_steps(grid, Clock(times, clock.zone))
    if (is_uneven := np.isnan(counts)).any():
        step = pd.Timedelta(days=grid.step_length) if grid.has_dates else f"{grid.step_length:g}"
        raise TorchemError(
            "The rows are not evenly spaced, first at "
            f"{clock.where(firsts[1 + is_uneven.argmax()])}, but the model moves in steps of "
            f"{step}. Resample them. {_CURE}"
        )
    if counts.sum() > max(_MOST_GROWTH * len(times), _MOST_STEPS):
        raise TorchemError(
            f"{counts.max() - 1:,.0f} steps are missing before "
            f"{clock.where(firsts[1 + counts.argmax()])}. Correct that time, or give the "
            f"stretches between long pauses as separate sequences. {_CURE}"
        )
    if clock.are_labels and (missing := int(counts.sum()) - len(counts)):
        warn(
            f"The index skips {missing:,} rows, which count as gaps. If its numbers are no steps "
            "in time, use reset_index(drop=True)."
        )
    return np.r_[0, counts.cumsum()].astype(int)[ranks]


def spread(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The rows at their steps, with NaN between. Rows that share a step must be copies."""
    whole = np.full((steps.max(initial=-1) + 1, values.shape[1]), np.nan)
    whole[steps] = values
    kept = whole[steps]
    if (is_lost := ((kept != values) & ~(np.isnan(kept) & np.isnan(values))).any(1)).any():
        rows = np.flatnonzero(steps == steps[is_lost.argmax()])
        raise TorchemError(
            f"Rows {rows[0]} and {rows[-1]} of a sequence, counted from 0, have the same time but "
            "other values. Keep one. If they belong to different sequences, give those as a list, "
            "or name their column in dataset.sequence."
        )
    return whole
