"""The even grid on which a series' times lie, and the seasons that go with it."""

from typing import NamedTuple

import numpy as np

from torchem.errors import TorchemError

YEAR = 365.2425
#: The share of a step by which a time may miss the grid, and the most steps for each row.
_SLACK, _SPARSEST = 0.25, 20
#: The longest period that is looked for in a series without dates.
_LONGEST = 400


class Calendar(NamedTuple):
    """Times are numbers, or days since 1970. A place counts the steps since the first row."""

    #: "plain", or what dates are counted in: "days", "weekdays", "months" or "month ends".
    unit: str
    origin: float
    step: float
    #: For months, the day within them.
    shift: float = 0.0

    @classmethod
    def of(cls, times: np.ndarray, dates: bool) -> "Calendar":
        """For times in order."""
        if (np.diff(times) <= 0).any():
            raise TorchemError(
                "A time occurs twice in one series. Give several series as a list, or in a table "
                "name their column in dataset.sequence."
            )
        unit = _unit(times) if dates else "plain"
        shift = float(times[0] - _days(_months(times[:1]))[0]) * (unit == "months")
        counted = cls(unit, 0.0, 1.0, shift)._counted(times)
        gaps = np.diff(counted) if len(times) > 1 else np.ones(1)
        # The commonest gap, measured over the whole series so that rounding does not add up.
        usual = np.median(gaps[gaps <= 1.5 * np.quantile(gaps, 0.25, method="higher")])
        step = gaps.sum() / np.maximum(1, np.rint(gaps / usual)).sum()
        found = cls(unit, float(counted[0]), float(step), shift)
        if found.places(times)[-1] > _SPARSEST * len(times) + 1000:
            raise TorchemError("The series is nearly all gaps. Check its first and last times.")
        return found

    def starting_at(self, time: float) -> "Calendar":
        return self._replace(origin=float(self._counted(np.array([time]))[0]))

    def places(self, times: np.ndarray) -> np.ndarray:
        exact = (self._counted(times) - self.origin) / self.step
        if (off := np.abs(exact - np.rint(exact)) > _SLACK).any():
            raise TorchemError(
                f"The time {self.shown(times[off])[0]} lies between the series' even steps. "
                "Resample the series, or follow uneven times with StateSpaceModel."
            )
        return np.rint(exact).astype(int)

    def times(self, places: np.ndarray) -> np.ndarray:
        counted = self.origin + self.step * places
        if self.unit in ("plain", "days"):
            return counted
        whole = np.rint(counted).astype(int)
        if self.unit == "weekdays":
            return np.busday_offset(np.datetime64("1970-01-01"), whole).astype(float)
        last = _days(whole + 1) - 1
        return last if self.unit == "month ends" else np.minimum(_days(whole) + self.shift, last)

    def shown(self, times: np.ndarray) -> np.ndarray:
        """Dates as NumPy's, to the day where that is enough."""
        if self.unit == "plain":
            return times
        seconds = np.rint(times * 86_400).astype("int64").astype("datetime64[s]")
        return seconds if (np.rint(times * 86_400) % 86_400).any() else seconds.astype("M8[D]")

    def seasons(self, y: np.ndarray) -> dict[str, float]:
        """Their periods in steps, by name. Those of dates may be too long for the series."""
        if self.unit == "plain":
            return {f"cycle of {period}": period for period in _period_in(y)}
        lengths = {"day": 1, "week": 7, "year": YEAR}
        if self.unit != "days":
            lengths = {"week": 5, "year": YEAR * 5 / 7} if self.unit == "weekdays" else {"year": 12}
        periods = {name: length / self.step for name, length in lengths.items()}
        return {name: period for name, period in periods.items() if period > 1.99}

    def _counted(self, times: np.ndarray) -> np.ndarray:
        if self.unit == "weekdays":
            days = np.floor(times).astype("int64").astype("M8[D]")
            # A weekend lies between two steps.
            return np.busday_count("1970-01-01", days) - 0.5 * ~np.is_busday(days)
        return _months(times).astype(float) if "month" in self.unit else times


def _months(times: np.ndarray) -> np.ndarray:
    return np.floor(times).astype("int64").astype("M8[D]").astype("M8[M]").astype(int)


def _days(months: np.ndarray) -> np.ndarray:
    return months.astype("M8[M]").astype("M8[D]").astype(float)


def _unit(times: np.ndarray) -> str:
    months, gaps = _months(times), np.diff(times)
    if (np.diff(months) > 0).all() and not (len(gaps) > 2 and (gaps % 7 == 0).all()):
        return "month ends" if (_months(times + 1) > months).all() else "months"
    days = np.floor(times).astype("int64").astype("M8[D]")
    is_daily = abs(np.median(gaps) - 1) < 0.1 and times[-1] - times[0] > 9
    return "weekdays" if is_daily and np.is_busday(days).all() else "days"


def _period_in(y: np.ndarray) -> list[int]:
    """The whole period whose means explain the steps of y best, if they earn their number."""
    steps = np.diff(y)
    places = np.flatnonzero(np.isfinite(steps))
    steps, best, least = (
        steps[places] - steps[places].sum() / max(1, len(places)),
        list[int](),
        -6.0,
    )
    for period in range(2, min(len(places) // 3, _LONGEST) + 1) if steps.any() else ():
        sums, counts = np.bincount(places % period, steps), np.bincount(places % period)
        left = 1 - (sums**2 / np.maximum(counts, 1)).sum() / (steps @ steps)
        cost = len(steps) * np.log(max(left, 1e-12)) + (period - 1) * np.log(len(steps)) / 1.5
        best, least = ([period], cost) if cost < least else (best, least)
    return best
