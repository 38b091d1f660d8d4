"""Dates as people write them. One that could be either of two days is an error."""

import re

import numpy as np
import pandas as pd

from torchem.errors import TorchemError, warn
from torchem.tables.frames import text, where

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_WORDED = (
    rf"{_WEEKDAY}(?:{_DAY}[- /]?{_MONTH},?[- /]?\d\d(?:\d\d)?|{_MONTH}[- ](?:{_DAY},? )?\d{{4}})"
)
_DATE = rf"(?:\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|{_WORDED})"
_CLOCK = r"\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?: ?[ap]m)?"
_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?)"
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d)")
_CLOCK_NAME = re.compile(r"(time|hour|clock|uhrzeit|zeit|heure|hora|ora|tijd)\b", re.IGNORECASE)
#: How a date or a time of day begins.
LOOK = re.compile(rf"{_DATE}|{_CLOCK}|\d{{4}}-(?:\d\d|Q\d)$", re.IGNORECASE)


def days(column: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Days since 1970. An empty cell gives NaN."""
    dayfirst = day_comes_first(column, dayfirst)
    cells = column.map(lambda cell: _year_first(cell, dayfirst))
    iso = cells.where(cells.str.match(r"\d{4}"))
    stamps = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    result = _since_1970(stamps)
    # The lenient parser would invent what a cell leaves out, so it sees only whole dates.
    whole = rf"(?:\d{{4}}-\d\d?-\d\d?|\d{{4}}-?Q\d|{_WORDED})(?:,?[ T]{_CLOCK} ?{_ZONE}?)?"
    rest = np.isnan(result) & cells.str.fullmatch(whole, case=False).to_numpy(bool)
    if rest.any():
        stamps = pd.to_datetime(cells[rest], format="mixed", utc=True, errors="coerce")
        result[rest] = _since_1970(stamps)
    present = (column != "").to_numpy(bool)
    order = "day" if dayfirst else "month"
    hint = "" if dayfirst is None else f" with the {order} first (dataset.dayfirst)"
    expected = f"a date{hint}. Write numbers, or dates such as 2024-01-31 18:00"
    refuse(column, present & np.isnan(result), expected)
    zoned = cells.str.contains(rf":\d\d(?:\.\d+)?\s*{_ZONE}$").to_numpy(bool)
    if zoned.any():
        refuse(column, present & ~zoned, "in a stated time zone, as other rows are. Add its zone")
    return result


def day_comes_first(column: pd.Series, stated: bool | None) -> bool | None:
    """As stated, or as a day past the 12th shows. None if no cell raises the question."""
    if stated is not None:
        return stated
    found = {line: match for line, cell in column.items() if (match := _YEAR_LAST.match(cell))}
    for match in found.values():
        if max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    for line, match in found.items():
        if int(match[1]) != int(match[2]):
            raise TorchemError(
                f"{where(column.loc[[line]])}: {match[0]!r} could have the day or the "
                "month first. Add dataset.dayfirst=true or dataset.dayfirst=false."
            )
    return None


def with_clock_joined(frame: pd.DataFrame) -> pd.DataFrame:
    """Where the date and the time of day have a column each, both columns get the whole time."""
    dated = [name for name in frame if _mostly(frame[name], rf"(?!{_CLOCK}$){_DATE}")]
    if len(dated) != 1:
        return frame
    date, beside = dated[0], frame.columns.get_loc(dated[0]) + 1
    clocks = [
        name
        for place, name in enumerate(frame)
        if (_CLOCK_NAME.search(name) or (place == beside and name.startswith("column")))
        and _mostly(frame[name], _CLOCK)
    ]
    if len(clocks) != 1:
        return frame
    known = frame[date].str.contains(r"\d") & frame[clocks[0]].str.contains(r"\d")
    joined = (frame[date] + " " + frame[clocks[0]]).where(known, "")
    frame = frame.copy()
    frame[date] = frame[clocks[0]] = joined
    return frame


def refuse(column: pd.Series, bad: np.ndarray, expected: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        cell = text(column.iloc[first])[:60]
        raise TorchemError(f"{where(column, first)}: {cell!r} is not {expected}.")


def _mostly(column: pd.Series, pattern: str) -> bool:
    cells = [cell for cell in column.head(50) if cell]
    return 2 * sum(bool(re.fullmatch(pattern, cell, re.IGNORECASE)) for cell in cells) > len(cells)


def _since_1970(stamps: pd.Series) -> np.ndarray:
    return np.array((stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), dtype=float)


def _year_first(cell: str, dayfirst: bool | None) -> str:
    cell = " ".join(cell.split())
    if match := _YEAR_LAST.match(cell):
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        year = match[3]
        if len(year) == 2:
            message = "Two-digit years are taken to come last, and to lie in 1969 to 2068."
            warn(message)
            year = ("19" if year >= "69" else "20") + year
        cell = f"{year}-{month:0>2}-{day:0>2}{cell[match.end() :]}"
    cell = re.sub(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", cell)
    cell = re.sub(r" (\d\d?)\.(\d\d)\.(\d\d)", r" \1:\2:\3", cell)
    return re.sub(r" ?(UTC|GMT)$", "Z", cell)
