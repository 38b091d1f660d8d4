"""`Events`: a country's holidays from the `holidays` package, or the user's own dates and names."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from torchem.data import parsing
from torchem.data.calendar import TICKS, Calendar
from torchem.data.clock import DAY
from torchem.data.files import read_file
from torchem.data.frames import as_table, as_text, is_frame
from torchem.data.panel import as_long, read_clock
from torchem.data.schema import Schema
from torchem.errors import TorchemError

#: The most holidays that get a weight of their own. All share three more.
MOST_NAMES = 24
#: What the package adds to a name when its date is not yet certain, or its day off has moved.
_ESTIMATED = re.compile(r"\s*\(\*?estimated\)|,\s*estimated(?=\))|\*", re.IGNORECASE)
_MOVED = re.compile(
    r"\s*\((observed|in lieu|substitute)[^)]*\)"
    r"|^(alternative holiday for|day off for|monday following|day after the) ",
    re.IGNORECASE,
)


def as_setting(holidays: Any) -> str | list[list[str]] | None:
    """A country's code as it is, and any table as pairs of a date and a name, which files hold."""
    if isinstance(holidays, str) and not os.path.splitext(holidays)[1]:
        _of_country(holidays, 2000)
    elif isinstance(holidays, str | os.PathLike):
        return _pairs(read_file(os.fspath(holidays))[0])
    elif is_frame(holidays):
        return _pairs(holidays)
    elif holidays is not None:
        try:
            pairs = holidays.items() if hasattr(holidays, "items") else holidays
            return sorted([str(pd.Timestamp(day).date()), str(name)] for day, name in pairs)
        except (TypeError, ValueError) as error:
            raise TorchemError(
                "holidays must be a country's code such as 'DE' or 'DE-BY', or a frame with a "
                f"column of dates and one of names; got {type(holidays).__name__}."
            ) from error
    return holidays


def _pairs(frame: Any) -> list[list[str]]:
    table = as_table(frame)
    dated = [
        name for name in table if table[name].dtype.kind == "M" or parsing.has_dates(table[name])
    ]
    if len(dated) != 1:
        raise TorchemError("The holidays need one column of dates, and may have one of names.")
    days = read_clock(as_long(frame), Schema([], [], dated[0])).wall.astype("M8[D]")
    worded = [name for name in table if table[name].dtype == object and name not in dated]
    names = as_text(table[worded[0]]) if worded else ["holiday"] * len(table)
    return sorted(
        [str(day), name] for day, name in zip(days, names, strict=True) if np.isfinite(day)
    )


@lru_cache(1024)
def _of_country(code: str, year: int) -> list[tuple[str, str]]:
    import holidays  # Slow to import.

    country, _, region = code.partition("-")
    try:
        # The names would otherwise follow the machine's language.
        days = holidays.country_holidays(country.upper(), region or None, year, language="en_US")
    except NotImplementedError as error:
        raise TorchemError(
            f"The holidays package does not know {code!r}. Give a country's code such as 'DE', "
            "or one with a region such as 'DE-BY'."
        ) from error
    return [(str(day), name) for day in days for name in days.get_list(day)]


class Events:
    def __init__(self, setting: str | list[list[str]]) -> None:
        self._setting = setting

    def _within(self, first: np.datetime64, last: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
        pairs: Any = self._setting
        if isinstance(pairs, str):
            years = np.array([first, last]).astype("M8[Y]").astype(int).clip(-300, 300) + 1970
            pairs = [
                pair for year in range(years[0], years[1] + 1) for pair in _of_country(pairs, year)
            ]
        days = np.array([day for day, _ in pairs], "M8[D]")
        kept = (days >= first) & (days <= last)
        return days[kept], np.array([name for _, name in pairs], object)[kept]

    def names(self, calendar: Calendar, counts: np.ndarray) -> tuple[str, ...]:
        """The commonest among these steps, then those still to come, then their days in lieu."""
        starts, ends = _days_of(calendar, counts)
        past = _certain(self._within(starts.min(), ends.max())[1])
        years = 2 if isinstance(self._setting, str) else 100
        coming = _certain(self._within(ends.max(), ends.max() + 366 * years * DAY)[1])
        ranked = [
            name
            for names in (_unmoved(past), _unmoved(coming), past)
            for name, _ in Counter(names).most_common()
        ]
        return tuple(sorted([*dict.fromkeys(ranked)][:MOST_NAMES]))

    def terms(self, calendar: Calendar, counts: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """For each step, the holidays in it, just after it and just before it; then by name.

        A day in lieu counts under its holiday's name, as well as its own.
        """
        starts, ends = _days_of(calendar, counts)
        length = ends - starts
        days, called = self._within((starts - length).min(), (ends + length).max())

        def count(days: np.ndarray, lengths: int = 0) -> np.ndarray:
            edges = np.searchsorted(np.unique(days), [starts, ends] + lengths * length)
            return edges[1] - edges[0]

        shared = [count(days, lengths) for lengths in (0, 1, -1)]
        called = _certain(called)
        origins = _unmoved(called)
        each = [count(days[(called == name) | (origins == name)]) for name in names]
        return np.column_stack(shared + each)


def _certain(names: np.ndarray) -> np.ndarray:
    return np.array([_ESTIMATED.sub("", name) for name in names], object)


def _unmoved(names: np.ndarray) -> np.ndarray:
    return np.array([_MOVED.sub("", name) for name in names], object)


def _days_of(calendar: Calendar, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step's first day, and the day after its last. A Sunday or a month's end closes one."""
    before, days, after = (calendar.wall_times(counts + by).astype("M8[D]") for by in (-1, 0, 1))
    if calendar.rule == TICKS and calendar.per_week >= 7:
        return days, days + DAY
    if calendar.is_monthly and not calendar.rule.endswith("ME"):
        return days.astype("M8[M]").astype("M8[D]"), after.astype("M8[M]").astype("M8[D]")
    closes = calendar.rule.endswith("ME") or np.is_busday(days, weekmask="Sun").all()
    return (before + DAY, days + DAY) if closes else (days, after)
