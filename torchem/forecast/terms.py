"""`Design`: the terms that are known in advance for any step: inputs, holidays and seasons."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchem.data.calendar import TICKS, YEAR, Calendar
from torchem.data.clock import Clock
from torchem.forecast.events import Events

INPUTS, HOLIDAYS = "inputs", "holidays"
#: The most Fourier pairs of a season, and of a week that has a season of the day within it.
HARMONICS, WEEKLY_HARMONICS = 12, 6
#: A season is modelled once a series spans this many periods.
CYCLES = 1.9
_FEW_STEPS = 8
#: The longest period that is looked for in a series without dates.
_LONGEST_PERIOD = 400
_DAYS = {"day": 1, "week": 7, "year": YEAR}


class Season(NamedTuple):
    name: str
    #: In steps.
    period: float
    harmonics: int


class Columns(NamedTuple):
    """Of each term."""

    part: np.ndarray
    #: Zero for a term that is no season's.
    harmonic: np.ndarray
    period: np.ndarray


@dataclass(frozen=True)
class Design:
    calendar: Calendar
    seasons: tuple[Season, ...]
    #: Of each input, the usual spread within a series.
    input_scales: tuple[float, ...]
    #: The holidays that have a weight of their own. None for no holidays.
    holidays: tuple[str, ...] | None

    @cached_property
    def profiled(self) -> Season | None:
        """The longest season below a year, if it has more steps than its harmonics can shape."""
        season = next((season for season in self.seasons[::-1] if season.name != "year"), None)
        is_coarse = season and (
            season.period > 2 * season.harmonics + 1
            or len({"day", "week"} & {other.name for other in self.seasons}) == 2
        )
        return season if is_coarse else None

    @cached_property
    def columns(self) -> Columns:
        each = [(INPUTS, 0, 0.0)] * len(self.input_scales)
        each += [(HOLIDAYS, 0, 0.0)] * (0 if self.holidays is None else len(self.holidays) + 3)
        each += [(self.profiled.name, 0, self.profiled.period)] if self.profiled else []
        for name, period, harmonics in self.seasons:
            each += [(name, 1 + at // 2, period) for at in range(self._waves_of(period, harmonics))]
            if name == "week" and self._has_days:
                each += [(name, max(1, (at + 1) // 2), period) for at in range(2 * harmonics + 1)]
        return Columns(*(np.array([term[at] for term in each]) for at in range(3)))

    @property
    def _has_days(self) -> bool:
        return self.seasons[0].name == "day"

    def _waves_of(self, period: float, harmonics: int) -> int:
        """At the Nyquist limit, a wave that begins on a step has no sine."""
        return 2 * harmonics - (self.calendar.rule != TICKS and period == 2 * harmonics)

    @property
    def informed(self) -> float:
        """The steps from which a series can tell its own noise and all its seasons."""
        return max([_FEW_STEPS, *(CYCLES * season.period for season in self.seasons)])

    @property
    def shortest_period(self) -> int:
        return round(min((season.period for season in self.seasons), default=1))

    def _days(self, counts: np.ndarray) -> np.ndarray:
        return Clock(self.calendar.wall_times(counts)).days

    def cycles(self, season: Season, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole periods since the first of these steps, and each one's place in its period."""
        ticks, length = counts - counts[0], round(season.period)
        if self.calendar.rule == TICKS:
            days, per_day = self._days(counts), self.calendar.per_week / 7
            ticks = np.rint((days - days[0]) * per_day).astype(int).clip(min=0)
            length = round(_DAYS[season.name] * per_day)
        return np.divmod(ticks, length)

    def of_steps(self, counts: np.ndarray, events: Events | None) -> np.ndarray:
        """The holidays and the harmonics, shaped (steps, terms).

        A season is cos and sin of 2πkt / period. Where steps are ticks, t is the wall clock.
        """
        parts: list[np.ndarray] = [np.empty((len(counts), 0))]
        is_timed = self.calendar.rule == TICKS
        if self.holidays is not None and events is not None:
            parts.append(events.terms(self.calendar, counts, self.holidays))
        if is_timed:
            days = self._days(counts)
        for name, period, harmonics in self.seasons:
            turns = days / _DAYS[name] if is_timed else counts / period
            parts.append(_waves(turns, harmonics)[:, : self._waves_of(period, harmonics)])
            if name == "week" and self._has_days:
                # A weekend's day has a shape of its own. 1 January 1970 was a Thursday.
                weekend = np.isin(days // 1 % 7, (2, 3))[:, None] - 2 / 7
                parts += [weekend, weekend * _waves(days, harmonics)]
        return np.hstack(parts)


def seasons_of(calendar: Calendar, period: int, longest: int) -> tuple[Season, ...]:
    """Those that the longest series spans. `period` is what its values show, for want of dates."""
    seasons, periods = [], calendar.seasons() or {f"cycle of {period}": period}
    for name, steps in periods.items():
        if steps > 1.99 and longest >= CYCLES * steps:
            most = WEEKLY_HARMONICS if name == "week" and "day" in periods else HARMONICS
            # Closed hours do not make the open ones lie further apart.
            ticks = calendar.per_week * _DAYS[name] / 7 if calendar.open else steps
            seasons.append(Season(name, float(steps), min(most, int(ticks / 2 + 1e-6))))
    return tuple(seasons)


def period_in(y: np.ndarray) -> int:
    """The whole period whose means explain the steps of y best, if they earn their number, or 1."""
    steps = np.diff(y / (np.nanmax(np.abs(y)) or 1))
    places = np.flatnonzero(np.isfinite(steps))
    steps, best, least = steps[places] - steps[places].sum() / max(1, len(places)), 1, -6.0
    for period in range(2, min(len(places) // 3, _LONGEST_PERIOD) + 1) if steps.any() else ():
        sums, counts = np.bincount(places % period, steps), np.bincount(places % period)
        left = 1 - (sums**2 / np.maximum(counts, 1)).sum() / (steps @ steps)
        cost = len(steps) * np.log(max(left, 1e-12)) + (period - 1) * np.log(len(steps)) / 1.5
        best, least = (period, cost) if cost < least else (best, least)
    return best


def _waves(turns: np.ndarray, harmonics: int) -> np.ndarray:
    angles = 2 * np.pi * (turns[:, None] % 1) * np.arange(1, harmonics + 1)
    return np.stack([np.cos(angles), np.sin(angles)], 2).reshape(len(turns), -1)
