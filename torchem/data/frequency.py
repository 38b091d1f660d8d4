"""Finding a series' `Calendar` from its times, which may have gaps.

`pandas.infer_freq` gives up at the first gap, so each of pandas' rules is tried on the times.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from torchem.data.calendar import NUMBERS, TICKS, WEEKDAYS, Calendar, ticks_in_day
from torchem.data.clock import DAY, Clock

#: A rule must hold for this share of the times. The others are mistakes.
_MOST = 0.85
#: A part of the week is closed if random gaps would leave it empty with less than this chance.
_CHANCE = 0.05
#: The most ticks, for each row, among which closed hours are looked for.
_SPARSEST = 200
#: Frequencies that gaps would hide, so that only an index can state them.
_RARE = (
    *(pd.offsets.FY5253, pd.offsets.FY5253Quarter),
    *(pd.offsets.SemiMonthBegin, pd.offsets.SemiMonthEnd),
)


def calendar_of(clock: Clock) -> Calendar:
    """For distinct times in order."""
    if not clock.has_dates:
        step = usual_step(np.diff(clock.times))
        return Calendar(NUMBERS, float(clock.times[0] % step), step)
    unit = "us" if (clock.times == clock.times.astype("M8[us]")).all() else "ns"
    clock = clock._replace(times=clock.times.astype(f"M8[{unit}]"))
    plain, wall = Calendar(TICKS, unit=unit, zone=clock.zone), clock.wall
    stated = clock.freq.base.freqstr if isinstance(clock.freq, _RARE) else None
    gaps = np.diff(wall)
    if stated or not len(gaps) or np.median(gaps) >= 10 * DAY:
        for calendar in _by_month(plain, wall, stated):
            counts = calendar.counts(clock)[0]
            is_exact = calendar.wall_times(counts).astype("M8[D]") == wall.astype("M8[D]")
            if is_exact.mean() > _MOST and np.diff(counts).all():
                return _strided(calendar, clock)
        is_even = len(gaps) > 2 and ((gaps % (7 * DAY) == 0).all() or (gaps == gaps[0]).all())
        if not is_even and np.diff(wall.astype("M8[M]")).all():
            return _strided(calendar, clock)
    return _of_ticks(plain, clock)


def _by_month(plain: Calendar, wall: np.ndarray, stated: str | None) -> Iterator[Calendar]:
    """Quarters and years are strides over these. The last is a fixed day of the month."""
    days, middle = wall.astype("M8[D]"), pd.Timestamp(wall[len(wall) // 2])
    weekday, week = WEEKDAYS[middle.weekday()], min(4, (middle.day + 6) // 7)
    rules = ["MS", "ME", "BMS", "BME", "SMS", "SME"]
    rules += [f"WOM-{week}{weekday}", f"LWOM-{weekday}"] * (len(wall) > 3)
    for rule in filter(None, [stated, *rules]):
        yield replace(plain, rule=rule, origin=_commonest(wall - days))
    yield replace(plain, rule="MS", origin=_commonest(wall - wall.astype("M8[M]")))


def _of_ticks(plain: Calendar, clock: Clock) -> Calendar:
    """Days and opening hours follow the wall clock through a clock change, and others UTC."""
    local = _on_clock(plain, clock.wall)
    if plain.zone is None:
        return _opened(local, clock)
    absolute = _on_clock(replace(plain, is_local=False), clock.times)
    misses = [
        (calendar.times(calendar.counts(clock)[0]) != clock.times).sum()
        for calendar in (local, absolute)
    ]
    if misses[0] > misses[1] or not np.diff(clock.wall).all():
        return absolute
    local = _opened(local, clock)
    return local if misses[0] < misses[1] or local.open or local.per_week <= 7 else absolute


def _on_clock(plain: Calendar, times: np.ndarray) -> Calendar:
    ticks = np.unique(times.astype(np.int64))
    step, exact = round(usual_step(np.diff(ticks))), int(np.gcd.reduce(np.diff(ticks)))
    day = ticks_in_day(plain.unit)
    is_off = (np.abs((np.diff(ticks) / step + 0.5) % 1 - 0.5) > 0.25).mean() > (1 - _MOST) / 2
    # Such as the days on which something was sold, or every third business hour.
    if is_off and exact >= day / 24 and step <= 7 * exact:
        step = exact
    elif (
        exact % day == 0
        and exact % (7 * day)
        and len(ticks) > 9
        and np.is_busday(times.astype("M8[D]")).all()
    ):
        step = day  # Every second business day is a stride over days.
    else:
        # Times that wobble still aim at whole hours, minutes or seconds, if those fit to the end.
        rounded = (round(step / unit) * unit for unit in (day // 24, day // 1440, day // 86_400))
        step = next((aim for aim in rounded if abs(aim - step) * len(ticks) < step / 20), step)
    rest = (ticks - ticks[0] + step // 2) % step - step // 2
    return replace(plain, origin=int(ticks[0] + np.sort(rest)[len(rest) // 2]) % step, step=step)


def usual_step(gaps: np.ndarray, quantile: float = 0.25) -> float:
    """The commonest small gap, measured over the whole series so that rounding does not add up."""
    gaps = gaps if len(gaps) else np.ones(1)
    usual = np.median(gaps[gaps <= 1.5 * np.quantile(gaps, quantile, method="higher")])
    steps = np.maximum(1, np.rint(gaps / usual))
    is_whole = np.abs(gaps / usual - steps) < 0.25
    if (gaps == usual).mean() > 0.5 or not is_whole.any():
        return float(usual)
    return float(gaps[is_whole].sum() / steps[is_whole].sum())


def _opened(calendar: Calendar, clock: Clock) -> Calendar:
    """Without the hours of the day, the days and the other ticks of the week that never occur."""
    per_day, counts = calendar.per_week / 7, np.unique(calendar.counts(clock)[0])
    span = counts[-1] - counts[0] + 1
    if per_day % 1 or not 2 * per_day < span < _SPARSEST * len(counts) or span == len(counts):
        return calendar
    per_day = int(per_day)
    ticks, week = np.arange(counts[0], counts[-1] + 1), np.arange(7 * per_day)
    is_seen, is_open = np.isin(ticks, counts), np.ones(len(week), bool)
    for part, cycle in ((week % per_day, per_day), (week // per_day, len(week)), (week, len(week))):
        among = is_open[ticks % len(week)]
        parts, seen = part[ticks[among] % len(week)], is_seen[among]
        is_empty = np.bincount(parts, seen, part.max() + 1) == 0
        # An outage takes neighbouring ticks, so only separate days or weeks count as evidence.
        cycles = ticks[among] // cycle - ticks[0] // cycle
        visits = np.unique(cycles * len(week) + parts) % len(week)
        visits = np.bincount(visits, minlength=len(is_empty))
        gaps = (np.sum(~seen[~is_empty[parts]]) + 0.5) / (np.sum(~is_empty[parts]) + 1)
        is_closed = is_empty & (visits > 1) & (gaps**visits * len(is_empty) < _CHANCE)
        # 1 January 1970 was a Thursday, so these are Saturday and Sunday.
        if len(is_empty) == 7 and span > 9 * per_day and [*np.flatnonzero(is_empty)] == [2, 3]:
            is_closed = is_empty
        is_open &= ~is_closed[part]
    if is_open.all():
        return calendar
    return _strided(replace(calendar, open=tuple(np.flatnonzero(is_open).tolist())), clock)


def _strided(calendar: Calendar, clock: Clock) -> Calendar:
    counts = calendar.counts(clock)[0]
    gaps = np.diff(counts)
    stride = max(1, _commonest(gaps)) if len(gaps) else 1
    if (counts % stride == _commonest(counts % stride)).mean() <= _MOST:
        stride = max(1, int(np.gcd.reduce(gaps)))
    return replace(calendar, stride=stride, phase=_commonest(counts % stride))


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values.astype(np.int64), return_counts=True)
    return int(distinct[counts.argmax()])
