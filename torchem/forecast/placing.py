"""Rows onto the steps of a calendar. Each is placed, or is a copy, or the call is refused."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchem.data.calendar import YEAR, Calendar
from torchem.data.clock import Clock, gaps_of
from torchem.data.frequency import calendar_of
from torchem.data.panel import SeriesRows
from torchem.forecast.complaints import Broken, Complaints, for_all, refuse_rows
from torchem.forecast.series import Series
from torchem.forecast.smoother import EPISODE, RUN

#: A gap is long from a year's steps, within these bounds.
_LONG_GAP = 10, 50
#: The most steps for each row that a series is laid out on.
_SPARSEST = 20
#: A series with fewer rows takes the calendar of the others if it can.
_FEW_ROWS = 8
#: A copy may have passed through single precision.
_ROUNDING = 2.0**-23
_FAR = (
    "A time lies far from the others, and may be mistyped. Correct it, or if it is right, give it "
    "with rows for the two steps beside it, which may be blank"
)
_OFF = (
    "A time lies between the series' even steps. Correct it or leave it out, or fit on steps that "
    "include it (for uneven times, use StateSpaceModel)"
)
_OTHER_VALUE = (
    "A row differs from the one already learned for its time. Leave it out, or to correct that "
    "one, fit again"
)


class Placed(NamedTuple):
    """A series' rows that are to be learned, in order, and the counts of their steps."""

    rows: SeriesRows
    calendar: Calendar
    counts: np.ndarray

    @property
    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As a `Series` takes them."""
        return self.counts, self.rows.y[:, 0], self.rows.x


def all_placed(series: Sequence[SeriesRows], known: Sequence[Calendar] = ()) -> list[Placed]:
    """New series from their first values on, on `known` calendars if those fit."""
    calendars = dict.fromkeys(known)
    by_times: dict[tuple, Calendar] = {}

    def place(rows: SeriesRows) -> Placed:
        rows = _in_order(rows)
        if not np.isfinite(rows.y).any():
            raise Broken("A series has no value. Give it one, or leave it out", rows)
        clock = rows.clock or Clock(np.arange(len(rows.y), dtype=float))
        _refuse_strays(rows, clock)
        key = clock.times.tobytes(), clock.times.dtype, clock.zone
        calendar = by_times[key] = by_times.get(key) or _calendar(clock, [*calendars], bool(known))
        counts = _counts(rows, clock, calendar)
        if counts[-1] - counts[0] > _most_steps(len(counts)):
            raise Broken("A series is nearly all gaps. Check its first and last times", rows)
        calendars[calendar] = None
        kept = np.arange(np.isfinite(rows.y).argmax(), len(counts))
        return Placed(rows.take(kept), calendar, counts[kept])

    # The longest go first, to find the calendars that the shortest take.
    order = np.argsort([-len(rows.y) for rows in series], kind="stable")
    placed = for_all(place, [series[at] for at in order])
    return [placed[at] for at in order.argsort()]


def _calendar(clock: Clock, others: list[Calendar], prefers_others: bool) -> Calendar:
    is_few = len(clock.times) < _FEW_ROWS
    inferred = None if is_few or prefers_others else calendar_of(clock)
    if inferred and inferred.counts(clock)[1].all():
        return inferred
    for calendar in [other for other in others if other.has_dates == clock.has_dates][:16]:
        counts, is_on = calendar.counts(clock)
        gaps = np.diff(counts)
        if is_on.all() and gaps.all() and (is_few or gaps.min() == 1):
            return calendar
    return inferred or calendar_of(clock)


def news_for(series: Series, calendar: Calendar, rows: SeriesRows, doubts: Complaints) -> Placed:
    """The rows that tell a known series something new. It holds its rows, to know copies by."""
    rows = _in_order(rows)
    series.check_inputs(rows.x)
    counts = series.end + np.arange(len(rows.y))
    if rows.clock is not None:
        counts = _counts(rows, rows.clock, calendar)
    places, cells = counts - series.first, np.hstack([rows.y, rows.x])
    is_inside, known = (places >= 0) & (places < len(series.y)), np.full(cells.shape, np.nan)
    known[is_inside] = np.column_stack([series.y[places[is_inside]], series.x[places[is_inside]]])
    has_value, is_value = np.isfinite(known[:, 0]), np.isfinite(cells[:, 0])
    refuse_rows(_OTHER_VALUE, rows, has_value & _differ(cells, known))
    is_new = ~has_value | (np.isnan(known) & np.isfinite(cells)).any(1)
    is_new &= (places >= 0) | (is_value.cumsum() > 0)
    if rows.clock is not None and is_new.any():
        seen = np.flatnonzero(np.isfinite(series.y))
        reach = _Reach.of(np.diff(seen), calendar.per_year if calendar.has_dates else np.inf)
        most = max(10_000, _most_steps(len(series.y) + len(places)))
        reach.refuse_far(rows, places, (0, len(series.y) - 1), most)
        # Either these rows are late, or the few that lie well after them were mistyped.
        later = seen[seen > places[-1]]
        if (is_new & is_value)[-1] and 0 < len(later) <= EPISODE and later[0] - places[-1] > RUN:
            time = calendar.index(series.first + later[:1])[0]
            cause = (
                "Rows arrive well before the last ones learned. If those were mistyped, fit again"
            )
            if later[0] - places[-1] > reach.long_gap:
                raise Broken(
                    f"{cause}. If {time} is right, add a blank row for that time", rows, -1
                )
            if len(later) == 1:
                doubts.add(cause, series.name, str(time))
    return Placed(rows.take(np.flatnonzero(is_new)), calendar, counts[is_new])


def _in_order(rows: SeriesRows) -> SeriesRows:
    """By time, with the copies of a row made one. Refuses what is not one series."""
    rows = rows.in_time_order()
    cells = np.hstack([rows.y, rows.x])
    refuse_rows("A value is infinite. Correct it or leave it blank", rows, np.isinf(cells).any(1))
    if rows.clock is None or not (repeats := _repeats(rows.clock.times)).any():
        return rows
    merged = pd.DataFrame(cells).groupby(np.cumsum(~repeats)).transform("first").to_numpy()
    refuse_rows(_twice(rows), rows, _differ(cells, merged))
    return rows._replace(x=merged[:, 1:]).take(np.flatnonzero(~repeats))


def _counts(rows: SeriesRows, clock: Clock, calendar: Calendar) -> np.ndarray:
    counts, is_on = calendar.counts(clock)
    refuse_rows(_OFF, rows, ~is_on)
    refuse_rows(_twice(rows), rows, _repeats(counts))
    return counts


def _differ(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of each pair of rows, whether they contradict each other. A blank contradicts nothing."""
    return (np.abs(cells - others) > _ROUNDING * np.abs(others)).any(1)


def _repeats(times: np.ndarray) -> np.ndarray:
    return np.r_[False, times[1:] == times[:-1]]


def _twice(rows: SeriesRows) -> str:
    cure = ", or name the column of ids in series= or dataset.sequence" * (not rows.name)
    return f"A time occurs twice in one series, in rows that differ. Keep one, or add them up{cure}"


def _most_steps(rows: int) -> int:
    return _SPARSEST * rows + 1000


class _Reach(NamedTuple):
    """In steps: the widest gap that is usual for a series, and the narrowest that is long."""

    usual_gap: float
    long_gap: float

    @classmethod
    def of(cls, gaps: np.ndarray, per_year: float) -> "_Reach":
        """Three times the widest of these is usual, but for those that mistyped times can make."""
        usual = 3 * np.sort(gaps)[-min(2 * RUN - 1, len(gaps) // 2 + 1)] if len(gaps) else 0
        return cls(max(usual, _LONG_GAP[0]), max(usual, np.clip(per_year - 1, *_LONG_GAP)))

    def refuse_far(
        self, rows: SeriesRows, places: np.ndarray, core: tuple[float, float], most: int
    ) -> None:
        """Beyond a long gap from the core, a run ends a pause, but lone rows may be mistyped."""
        for distances in places - core[1], core[0] - places:
            order = distances.argsort()
            gaps = np.diff(distances[order].clip(min=0), prepend=0)
            for start, end in pairwise([*np.flatnonzero(gaps > self.long_gap), len(gaps)]):
                is_run = (gaps[start + 1 : end] <= self.usual_gap).sum() >= RUN - 1
                if (end == len(gaps) and not is_run) or gaps[start] > most:
                    raise Broken(_FAR, rows, order[start])


def _refuse_strays(rows: SeriesRows, clock: Clock) -> None:
    """Before the calendar is known, which they would distort. The core is the longest run."""
    if len(gaps := gaps_of(clock.times)) < RUN:
        return
    step = np.sort(gaps)[(len(gaps) - 1) // 2]
    reach = _Reach.of(gaps / step, YEAR / step if clock.has_dates else np.inf)
    if len(starts := np.flatnonzero(gaps / step > reach.long_gap) + 1):
        places = np.r_[0, gaps.cumsum()] / step
        core = max(np.split(places, starts), key=len)
        reach.refuse_far(rows, places, (core[0], core[-1]), _most_steps(len(places)))
