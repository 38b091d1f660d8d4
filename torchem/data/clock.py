"""`Clock`: times in any of the forms that users hold, as one array and a zone."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from torch import Tensor

from torchem.errors import TorchemError

DAY = np.timedelta64(1, "D")
_ISO = re.compile(r"\d{4}-\d\d")
_NO_DATE = (
    "times holds text, or another value that is no date like 2024-01-31 18:00. Give numbers, or "
    "dates, as from pandas.to_datetime."
)


class Clock(NamedTuple):
    #: Floats or NumPy's dates, with NaN or NaT for a missing one. With a zone, they are in UTC.
    times: np.ndarray
    zone: str | None = None
    #: The frequency that their index stated.
    freq: pd.DateOffset | None = None
    #: The index that a message finds their rows by.
    index_of_rows: pd.Index | None = None
    #: Whole numbers that only count the rows of their own frame.
    are_labels: bool = False

    @classmethod
    def of_days(cls, days: np.ndarray, are_dates: bool | None) -> "Clock":
        """The inverse of `days`, which are exact to about a microsecond."""
        with np.errstate(invalid="ignore"):
            return cls((np.rint(days * 86_400e5) * 10).astype("M8[us]") if are_dates else days)

    @property
    def has_dates(self) -> bool:
        return self.times.dtype.kind == "M"

    @property
    def days(self) -> np.ndarray:
        """Dates as days since 1970, and numbers as they are."""
        if not self.has_dates:
            return self.times
        return (self.times.astype("M8[us]") - np.datetime64(0, "us")) / DAY

    @property
    def wall(self) -> np.ndarray:
        return wall_clock(self.times, self.zone)

    def take(self, rows: np.ndarray) -> "Clock":
        index = None if self.index_of_rows is None else self.index_of_rows[rows]
        return self._replace(times=self.times[rows], index_of_rows=index)

    def text(self, row: int) -> str:
        """Its time, for a message."""
        if not self.has_dates:
            return f"{self.times[row]:.12g}"
        return str(np.datetime_as_string(self.wall[row], unit="auto")).replace("T", " ")

    def where(self, row: int) -> str:
        """Its line or its label, for a message."""
        index = self.index_of_rows
        return self.text(row) if index is None else f"{index.name or 'index'} {index[row]}"


def clock_of(values: Any) -> Clock:
    """Of numbers, dates, periods or ISO text. Durations count in days."""
    if not isinstance(values, pd.Series | pd.Index):
        if nw.dependencies.is_into_series(values):
            column = nw.from_native(values, series_only=True)
            clock = clock_of(column.to_numpy())
            return clock._replace(zone=getattr(column.dtype, "time_zone", clock.zone))
        values = np.ravel(values.detach().cpu().double() if isinstance(values, Tensor) else values)
        if values.dtype.kind == "M":
            return Clock(values.astype(np.result_type(values.dtype, "M8[s]")))
        if values.dtype.kind in "fiub":
            return Clock(values.astype(float))
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex) or index.dtype == object:
        index = pd.Index(index.tolist())
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        index = index / DAY
    if pd.api.types.is_numeric_dtype(index):
        return Clock(index.to_numpy(float, na_value=np.nan))
    return _of_stamps(pd.DatetimeIndex(index)) if index.dtype.kind == "M" else _of_cells(index)


def _of_stamps(index: pd.DatetimeIndex) -> Clock:
    if index.tz is None:
        return Clock(index.to_numpy(), None, index.freq)
    times = index.tz_convert(None).to_numpy()
    with suppress(Exception):  # Each library of zones has its own error for an unknown name.
        wall_clock(times[:1], str(index.tz))
        return Clock(times, str(index.tz), index.freq)
    return Clock(times, zone_of(times, index.tz_localize(None).to_numpy() - times), index.freq)


def _of_cells(index: pd.Index) -> Clock:
    places, cells = pd.factorize(index)
    if not all(map(is_date, cells)):
        raise TorchemError(_NO_DATE)
    try:
        stamps = [pd.Timestamp(getattr(cell, "start_time", cell)) for cell in cells]
    except ValueError as error:
        raise TorchemError(_NO_DATE) from error
    times = np.array([*(stamp.asm8 for stamp in stamps), "NaT"], "M8[us]")
    offsets = np.array([stamp.utcoffset() for stamp in stamps], "m8[us]")
    return Clock(times[places], zone_of(times[:-1], offsets))


def is_date(cell: object) -> bool:
    is_text = isinstance(cell, str) and bool(_ISO.match(cell))
    return is_text or isinstance(cell, datetime.date | pd.Period | np.datetime64)


def dated_index(values: Any) -> pd.Index | None:
    """A pandas object's index, if it holds dates."""
    index = getattr(values, "index", None)
    return index if isinstance(index, pd.Index) and len(index) and is_date(index[0]) else None


def gaps_of(times: np.ndarray) -> np.ndarray:
    """From each time to the next. Between dates, in days."""
    return np.diff(times) / (DAY if times.dtype.kind == "M" else 1)


def wall_clock(times: np.ndarray, zone: str | None) -> np.ndarray:
    """Times in UTC, as the zone's clocks show them."""
    if zone is None:
        return times
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def in_utc(wall: np.ndarray, zone: str | None) -> np.ndarray:
    """The inverse of `wall_clock`. An hour that occurs twice is the first."""
    if zone is None:
        return wall
    local = pd.DatetimeIndex(wall).tz_localize(zone, np.ones(len(wall), bool), "shift_forward")
    return local.tz_convert(None).to_numpy()


def zone_of(times: np.ndarray, offsets: np.ndarray) -> str | None:
    """A zone whose clocks were this far ahead of UTC. Text states the offsets, but not the zone."""
    known = ~np.isnat(offsets) & ~np.isnat(times)
    if not known.any():
        return None
    times, first = np.unique(times[known], return_index=True)
    offsets = offsets[known][first]
    if not len(changes := np.flatnonzero(offsets[1:] != offsets[:-1])):
        return str(datetime.timezone(pd.Timedelta(offsets[0]).to_pytimedelta()))
    around = np.r_[0, changes, changes + 1, -1]
    # Zones that agreed so far may part later, and most people live in the zones with a region.
    for zone in sorted(zoneinfo.available_timezones(), key=lambda zone: (zone[0] != "E", zone)):
        with suppress(KeyError):
            if (wall_clock(times[around], zone) - times[around] == offsets[around]).all():
                return zone
    return "UTC"
