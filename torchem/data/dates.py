"""Dates as people write them. One that could be either of two days is an error."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from torchem.data.clock import Clock
from torchem.data.frames import ZONED, text, where
from torchem.errors import TorchemError

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_WORDED = (
    rf"{_WEEKDAY}(?:{_DAY}[- /]?{_MONTH},?[- /]?\d\d(?:\d\d)?|"
    rf"{_MONTH}[- ](?:{_DAY},? )?\d{{4}}|{_MONTH}[-/ ]'?\d\d$)"
)
_DATE = rf"(?:\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|{_WORDED})"
_CLOCK = r"\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?: ?[ap]m)?"
_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?)"
_ZONED = rf":\d\d(?:\.\d+)?(?: ?[ap]m)?\s*{_ZONE}$"
#: Hours ahead of UTC. IST is left out, as it stands for three zones.
_OFFSETS = {"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_OFFSETS |= {"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9}
_OFFSETS |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "CST": -6}
_OFFSETS |= {"CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_SHORT_YEAR = re.compile(
    rf"(\d\d?[-/.] ?\d\d?[-/.] ?|{_WEEKDAY}(?:{_DAY}[- /]?)?{_MONTH},?[- /]?)"
    rf"'?(\d\d)(?=$|,?(?:\s+|T){_CLOCK})",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)(?!\d)")
_CLOCK_NAME = re.compile(r"(time|hour|clock|uhrzeit|zeit|heure|hora|ora|tijd)\b", re.IGNORECASE)
#: How a date or a time of day begins.
LOOK = re.compile(rf"{_DATE}|{_CLOCK}|\d{{4}}(?:-\d\d|[- ]?Q[1-4]|-?W\d\d(?:-\d)?)$", re.I)
#: Digits alone, from the year down to the month, the day, the hour, the minute or the second.
STAMP = re.compile(
    r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])(?:([0-3]\d)(?:[ T_]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?)?"
)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)(?:-([1-7]))?", re.IGNORECASE)


class AmbiguousDateError(TorchemError):
    """The cell is a date, but could be either of two."""


def days(column: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Days since 1970. An empty cell gives NaN."""
    cells = column.map(lambda cell: _with_offset(" ".join(cell.split())))
    if len(short := column[cells.map(_SHORT_YEAR.match).notna()]):
        raise AmbiguousDateError(
            f"{where(short)}: {short.iloc[0]!r} has a two-digit year, which leaves its century and "
            "its place open. Write four digits, as pandas.to_datetime(column, format=...) does. "
            "For a file whose years come last, dataset.first_year=1950 reads them as 1950 to 2049."
        )
    dayfirst = day_comes_first(column, dayfirst)
    cells = cells.map(lambda cell: _year_first(cell, dayfirst))
    iso = cells.where(cells.str.match(r"\d{4}"))
    stamps = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    result = Clock(stamps.dt.tz_localize(None).to_numpy()).days
    # The lenient parser would invent what a cell leaves out, so it sees only whole dates.
    whole = rf"(?:\d{{4}}-\d\d?-\d\d?|{_WORDED})(?:,?[ T]{_CLOCK} ?{_ZONE}?)?"
    rest = np.isnan(result) & cells.str.fullmatch(whole, case=False).to_numpy(bool)
    result[rest] = [_lenient_days(cell) for cell in cells[rest]]
    present = (column != "").to_numpy(bool)
    order = "day" if dayfirst else "month"
    hint = "" if dayfirst is None else f" with the {order} first (dataset.dayfirst)"
    expected = f"a date{hint}. Write numbers, or dates such as 2024-01-31 18:00"
    refuse_cells(column, present & np.isnan(result), expected)
    zoned = cells.str.contains(_ZONED, flags=re.IGNORECASE).to_numpy(bool)
    if zoned.any():
        refuse_cells(
            column, present & ~zoned, "in a stated time zone, as other rows are. Add its zone"
        )
    return result


def has_zone(column: pd.Series) -> bool:
    if column.dtype.kind == "M":
        return column.name in column.attrs.get(ZONED, ())
    return any(stated_offset(text(cell)) is not None for cell in column.head(50))


def stated_offset(cell: str) -> int | None:
    """The minutes by which the cell's clock is ahead of UTC."""
    cell = _with_offset(cell)
    if not re.search(_ZONED, cell, re.IGNORECASE):
        return None
    offset = re.search(r"([-+])(\d\d):?(\d\d)?$", cell)
    return int(f"{offset[1]}1") * (60 * int(offset[2]) + int(offset[3] or 0)) if offset else 0


def day_comes_first(column: pd.Series, stated: bool | None) -> bool | None:
    """As stated, or as a day past the 12th shows. None if no cell raises the question."""
    if stated is not None:
        return stated
    matches = {line: match for line, cell in column.items() if (match := _YEAR_LAST.match(cell))}
    for match in matches.values():
        if max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    for line, match in matches.items():
        if int(match[1]) != int(match[2]):
            raise AmbiguousDateError(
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


def refuse_cells(column: pd.Series, bad: np.ndarray, expected: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        cell = text(column.iloc[first])[:60]
        raise TorchemError(f"{where(column, first)}: {cell!r} is not {expected}.")


def _mostly(column: pd.Series, pattern: str) -> bool:
    cells = [cell for cell in column.head(50) if cell]
    return 2 * sum(bool(re.fullmatch(pattern, cell, re.IGNORECASE)) for cell in cells) > len(cells)


def _lenient_days(cell: str) -> float:
    """One cell at a time, as pandas 2 gives no date before 1677 for a whole column."""
    try:
        return pd.Timestamp(cell).timestamp() / 86_400
    except ValueError:
        return np.nan


def _with_offset(cell: str) -> str:
    """A zone's name, as in 14:00 CEST, becomes its offset."""
    cell = re.sub(r" ?(?:UTC|GMT)(?=[-+]\d\d)", "", cell)
    if (name := re.search(r"(?<=[\d ])[A-Z]{3,4}$", cell)) and name[0] in _OFFSETS:
        return f"{cell[: name.start()].rstrip()}{_OFFSETS[name[0]]:+03}:00"
    return cell


def with_centuries(frame: pd.DataFrame, first_year: int) -> pd.DataFrame:
    """Two-digit years as the hundred from `first_year` on."""

    def completed(cell: str) -> str:
        if not (match := _SHORT_YEAR.match(cell)):
            return cell
        return f"{match[1]}{first_year + (int(match[2]) - first_year) % 100}{cell[match.end() :]}"

    dated = [name for name in frame if _mostly(frame[name], f"(?:{_DATE}).*")]
    return frame.assign(**{name: frame[name].map(completed).astype(object) for name in dated})


def _start_of(cell: str) -> str:
    """The first instant of a stamp, a week or a quarter. Any other cell stays as it is."""
    with suppress(ValueError):
        if match := STAMP.fullmatch(cell):
            year, month, _, hours, minutes, seconds = map(int, match.groups("0"))
            day = datetime.datetime(year, month, int(match[3] or 1))
            # Weather stations count the hours from 1 to 24.
            return str(day + datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds))
        if match := _WEEK.fullmatch(cell):
            return str(datetime.date.fromisocalendar(*map(int, match.groups("1"))))
    if match := re.fullmatch(r"(?i)(\d{4})[- ]?Q([1-4])", cell):
        return f"{match[1]}-{3 * int(match[2]) - 2:02}-01"
    # pandas writes a week as its first and last day.
    return re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", cell)


def _year_first(cell: str, dayfirst: bool | None) -> str:
    if match := _YEAR_LAST.match(cell):
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        cell = f"{match[3]}-{month:0>2}-{day:0>2}{cell[match.end() :]}"
    cell = _start_of(cell)
    cell = re.sub(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", cell)
    return re.sub(r" (\d\d?)\.(\d\d)\.(\d\d)", r" \1:\2:\3", cell)
