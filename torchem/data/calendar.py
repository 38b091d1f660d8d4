"""`Calendar`: the steps on which a series' times lie, and the seasons that go with them.

A step's count rises by one from each step to the next, and is the same for every series of one
calendar. Its time is a float or a NumPy date, which is in UTC if the calendar has a zone.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from torchem.data.clock import DAY, Clock, gaps_of, in_utc, wall_clock
from torchem.errors import TorchemError

YEAR = 365.2425
NUMBERS, TICKS = "numbers", "ticks"
WEEKDAYS = "MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"
#: The share of a step by which a time may miss it.
SLACK = 0.25


@dataclass(frozen=True)
class Calendar:
    #: "numbers", "ticks" of one length, or a pandas frequency such as "BME".
    rule: str
    #: Of numbers and ticks, in `unit` since 1970: one of them, and the distance to the next.
    #: Under a pandas frequency, the origin is how long after its dates the steps come.
    origin: int | float = 0
    step: int | float = 1
    unit: str = "us"
    zone: str | None = None
    #: Whether the rule holds on the zone's wall clock, and not in UTC.
    is_local: bool = True
    #: The ticks of a week that are steps, such as business hours. Empty for all of them.
    open: tuple[int, ...] = ()
    #: Of those, or of a frequency's dates, every `stride`th is a step, from this `phase`.
    stride: int = 1
    phase: int = 0

    @classmethod
    def through(cls, clock: Clock, step: float) -> "Calendar":
        """Even steps, of which the clock's last time is one. Between dates, `step` is in days."""
        if not clock.has_dates:
            return cls(NUMBERS, float(clock.times[-1]), float(step))
        unit = "ns" if step * 86_400 < 1e-3 else "us"
        origin = int(clock.times[-1].astype(f"M8[{unit}]").astype(np.int64))
        return cls(TICKS, origin, round(step * ticks_in_day(unit)), unit, clock.zone, False)

    @property
    def step_length(self) -> float:
        """Of one of the steps. Between dates, in days."""
        return float(gaps_of(self._clock(np.arange(2)))[0])

    @property
    def has_dates(self) -> bool:
        return self.rule != NUMBERS

    @property
    def per_week(self) -> float:
        """Ticks, open or not."""
        return 7 * ticks_in_day(self.unit) / self.step

    @property
    def per_year(self) -> float:
        """Steps."""
        if self.rule == TICKS:
            return (len(self.open) or self.per_week) * YEAR / 7 / self.stride
        return round(len(dates_of(self.rule, 19, 20)[0]) / 200) / self.stride

    def seasons(self) -> dict[str, float]:
        """Their periods in steps, by name."""
        if not self.has_dates:
            return {}
        periods = {"year": self.per_year}
        if self.rule == TICKS:
            week = (len(self.open) or self.per_week) / self.stride
            days = len({int(7 * tick / self.per_week) for tick in self.open}) or 7
            periods = {"day": week / days, "week": week} | periods
        return {name: period for name, period in periods.items() if period > 1.99}

    def check_kind(self, clock: Clock) -> None:
        if clock.has_dates != self.has_dates:
            kind = "dates" if self.has_dates else "numbers"
            raise TorchemError(f"The times must be {kind}, as they were in training.")

    def counts(self, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
        """The count of each time's step, and whether the time lies on that step."""
        counts, misses = self._located(clock)
        return counts, np.abs(misses) <= SLACK

    def between(self, clock: Clock) -> np.ndarray:
        """The steps from each time to the next, with their fractions. NaN at a closed time."""
        counts, misses = self._located(clock)
        return np.diff(counts) + np.diff(misses) / self.stride

    def _located(self, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
        """Each time's count, and the ticks or dates by which it comes late for that step."""
        times = self._shown_by_rule(clock)
        if self.rule in (NUMBERS, TICKS):
            ticks = times.astype(f"M8[{self.unit}]").astype(np.int64) if self.has_dates else times
            counts, rest = np.divmod(ticks - self.origin, self.step)
            is_early = rest > self.step / 2
            counts = (counts + is_early).clip(-(2**62), 2**62).astype(np.int64)
            misses = rest / self.step - is_early
        else:
            counts, is_on = self._counts_of_days(times.astype("M8[D]"))
            misses = np.where(is_on, 0, np.nan)
        if self.open:
            weeks, ticks = np.divmod(counts, round(self.per_week))
            misses = np.where(np.isin(ticks, self.open), misses, np.nan)
            counts = weeks * len(self.open) + np.searchsorted(self.open, ticks)
        counts, rest = np.divmod(counts - self.phase, self.stride)
        return counts, misses + rest

    def _shown_by_rule(self, clock: Clock) -> np.ndarray:
        """On the clock that the rule holds on. Dates without a zone are those of the wall clock."""
        self.check_kind(clock)
        if self.zone is None:
            return clock.wall if self.rule != TICKS or self.per_week <= 7 else clock.times
        times = clock.times if clock.zone else in_utc(clock.times, self.zone)
        return wall_clock(times, self.zone) if self.is_local else times

    def _counts_of_days(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centuries = (np.array([days.min(), days.max()]).astype("M8[Y]").astype(int) + 1970) // 100
        dates, first = dates_of(self.rule, min(int(centuries[0]), 19), max(int(centuries[1]), 20))
        if self.is_monthly:
            return days.astype("M8[M]").astype(np.int64), np.ones(len(days), bool)
        places = np.searchsorted(dates, days - 3 * DAY).clip(max=len(dates) - 1)
        return first + places, abs(dates[places] - days) <= 3 * DAY

    @property
    def is_monthly(self) -> bool:
        """Then any day of a month counts as that month's date."""
        return self.rule not in (NUMBERS, TICKS) and self.per_year * self.stride == 12

    def times(self, counts: np.ndarray) -> np.ndarray:
        return in_utc(self._clock(counts), self.zone if self.is_local else None)

    def wall_times(self, counts: np.ndarray) -> np.ndarray:
        return wall_clock(self._clock(counts), None if self.is_local else self.zone)

    def _clock(self, counts: np.ndarray) -> np.ndarray:
        counts = counts * self.stride + self.phase
        if self.open:
            weeks, places = np.divmod(counts, len(self.open))
            counts = weeks * round(self.per_week) + np.array(self.open)[places]
        if self.rule in (NUMBERS, TICKS):
            clock = self.origin + self.step * counts
            return clock.astype(f"M8[{self.unit}]" if self.has_dates else float)
        years = 1970 + np.array([counts.min(initial=0), counts.max(initial=0)]) / (
            self.per_year * self.stride
        )
        dates, first = dates_of(
            self.rule, min(int(years[0] - 1) // 100, 19), max(int(years[1] + 1) // 100, 20)
        )
        days, later = dates[counts - first], np.timedelta64(int(self.origin), self.unit)  # type: ignore[call-overload]
        # February has no 30th.
        last = (days.astype("M8[M]") + 1).astype("M8[D]") - DAY + later % DAY
        return np.minimum(days + later, last)

    def shown(self, counts: np.ndarray) -> np.ndarray:
        """Whole days as the zone's own dates, and other times in UTC, to the second or finer."""
        if not self.has_dates:
            return self.times(counts)
        is_daily = self.rule != TICKS or (7 / self.per_week) % 1 == 0
        if is_daily and ((wall := self.wall_times(counts)) == wall.astype("M8[D]")).all():
            return wall.astype("M8[D]")
        times = self.times(counts)
        return times.astype("M8[s]") if (times == times.astype("M8[s]")).all() else times

    def index(self, counts: np.ndarray) -> pd.Index:
        """In the user's own zone. Whole numbers are integers."""
        times = self.times(counts)
        if not self.has_dates:
            return pd.Index(times if (times % 1).any() else times.astype(np.int64))
        index = pd.DatetimeIndex(times)
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)


def ticks_in_day(unit: str) -> int:
    return int(DAY.astype(f"m8[{unit}]").astype(np.int64))


@lru_cache(64)
def dates_of(rule: str, first_century: int, last_century: int) -> tuple[np.ndarray, int]:
    """A pandas frequency's dates in these centuries, and the first one's count from 1970."""
    if last_century > 98:
        raise TorchemError("A date lies after the year 9899. Check it, or forecast fewer steps.")
    ends = f"{max(1, 100 * first_century):04}-01-01", f"{100 * last_century + 99}-12-31"
    # pandas has a name for the last Friday of a month, but cannot read it.
    offset = (
        pd.offsets.LastWeekOfMonth(weekday=WEEKDAYS.index(rule[5:])) if "LWOM" in rule else rule
    )
    dates = (
        pd.date_range(np.datetime64(ends[0]), np.datetime64(ends[1]), freq=offset, unit="s")
        .to_numpy()
        .astype("M8[D]")
    )
    return dates, -int(np.searchsorted(dates, np.datetime64("1970-01-01")))
