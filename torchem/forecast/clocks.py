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

from torchem.data import dates
from torchem.data.arrays import as_times
from torchem.data.frames import text
from torchem.data.schema import Schema
from torchem.errors import TorchemError
from torchem.forecast.calendar import TICKS, Calendar, wall_clock

_ISO = re.compile(r"\d{4}-\d\d")


class Clock(NamedTuple):
    #: Floats or NumPy's dates, with NaN or NaT for a missing one. With a zone, they are in UTC.
    times: np.ndarray
    zone: str | None = None
    #: The pandas frequency that an index stated, if it is of a kind that gaps would hide.
    rule: str | None = None

    @property
    def has_dates(self) -> bool:
        return self.times.dtype.kind == "M"

    def take(self, rows: np.ndarray) -> "Clock":
        return self._replace(times=self.times[rows])

    def text(self, row: int) -> str:
        """For a message."""
        if not self.has_dates:
            return f"{self.times[row]:.12g}"
        time = wall_clock(self.times[[row]], self.zone)[0]
        return str(np.datetime_as_string(time, unit="auto")).replace("T", " ")

    def on(self, calendar: Calendar) -> np.ndarray:
        """As that calendar takes them. Dates without a zone are those of its wall clock."""
        if self.has_dates != calendar.has_dates:
            kind = "dates" if calendar.has_dates else "numbers"
            raise TorchemError(f"The times must be {kind}, as they were in training.")
        if calendar.zone and not self.zone:
            first = np.ones(len(self.times), bool)
            local = pd.DatetimeIndex(self.times).tz_localize(calendar.zone, first, "shift_forward")
            return local.tz_convert(None).to_numpy()
        if self.zone and not calendar.zone and (calendar.rule != TICKS or calendar.per_week <= 7):
            return wall_clock(self.times, self.zone)
        return self.times


def clock_of(values: Any) -> Clock:
    """Of numbers, dates, periods, durations or ISO text."""
    if nw.dependencies.is_into_series(values) and not isinstance(values, pd.Series):
        own = nw.from_native(values, series_only=True)
        if zone := getattr(own.dtype, "time_zone", None):
            return Clock(
                own.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy(), zone
            )
        values = own.to_numpy()
    if isinstance(values, Tensor) or np.ndim(values) != 1:
        if np.asarray(values.cpu() if isinstance(values, Tensor) else values).dtype.kind == "M":
            return Clock(np.ravel(values))
        return Clock(as_times(values, len(np.atleast_1d(values))).cpu().numpy())  # type: ignore[union-attr]
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    if pd.api.types.is_numeric_dtype(index):
        return Clock(index.to_numpy(float, na_value=np.nan))
    if index.dtype.kind != "M":
        return _of_objects(index)
    index = pd.DatetimeIndex(index)
    kinds = pd.offsets.FY5253, pd.offsets.FY5253Quarter, pd.offsets.SemiMonthBegin
    is_rare = isinstance(index.freq, (*kinds, pd.offsets.SemiMonthEnd))
    rule = index.freq.base.freqstr if is_rare else None
    if index.tz is None:
        return Clock(index.to_numpy(), None, rule)
    times = index.tz_convert(None).to_numpy()
    with suppress(Exception):  # Each library of zones has its own error for an unknown name.
        wall_clock(times[:1], str(index.tz))
        return Clock(times, str(index.tz), rule)
    return Clock(times, zone_of(times, index.tz_localize(None).to_numpy() - times), rule)


def _of_objects(index: pd.Index) -> Clock:
    places, cells = pd.factorize(index)
    if not all(map(is_date, cells)):
        return Clock(as_times(np.asarray(index), len(index)).numpy())  # type: ignore[union-attr]
    try:
        stamps = [pd.Timestamp(getattr(cell, "start_time", cell)) for cell in cells]
    except ValueError as error:
        raise TorchemError("times holds a value that is no date like 2024-01-31 18:00.") from error
    times = np.array([*(stamp.asm8 for stamp in stamps), "NaT"], "M8[us]")
    offsets = np.array([stamp.utcoffset() for stamp in stamps], "m8[us]")
    return Clock(times[places], zone_of(times[:-1], offsets))


def is_date(cell: Any) -> bool:
    is_text = isinstance(cell, str) and bool(_ISO.match(cell))
    return is_text or isinstance(cell, datetime.date | pd.Period | np.datetime64)


def dates_of(values: Any) -> Any:
    """A pandas object's index, if it holds dates."""
    index = getattr(values, "index", None)
    return index if isinstance(index, pd.Index) and len(index) and is_date(index[0]) else None


def clock_of_column(column: pd.Series, schema: Schema) -> Clock:
    """Of a table's cells, which may be dates as people write them."""
    first = ~column.duplicated().to_numpy()
    days, has_dates = schema.read_times(column[first].to_frame(schema.time))
    places = pd.factorize(column, use_na_sentinel=False)[0]
    if not has_dates:
        return Clock(days[places])
    times = from_days(days)
    offsets = np.array([dates.stated_offset(text(cell)) for cell in column[first]], "m8[m]")
    return Clock(times[places], zone_of(times, offsets))


def from_days(days: np.ndarray) -> np.ndarray:
    """Days since 1970, as floats, are exact to about a microsecond."""
    with np.errstate(invalid="ignore"):
        return (np.rint(days * 86_400e5) * 10).astype("M8[us]")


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
