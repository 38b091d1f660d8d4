"""Text cells become numbers and times. A cell that could mean two things is an error."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchem.errors import TorchemError
from torchem.models.labels import Label

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_TRUTH = {"true": "1", "false": "0"}
_DECORATED_NUMBER = re.compile(r"[-+(<>'$€£¥\s]*\d[\d,.'’\s]*(e[-+]?\d+)?\s*[%$€£¥)-]?", re.I)
_DATE_OR_CLOCK = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|\d{4}-\d\d$|\d{1,2}:\d\d")
_ZONE = r":\d\d(?:\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"


def numbers(column: pd.Series, missing: Sequence[str] = ()) -> np.ndarray:
    """The column's values, with NaN for those that are missing or infinite."""
    values, unread = _parse(column, missing)
    _refuse(
        column,
        unread,
        "a number. Write plain numbers such as -1234.5, or, if this marks a missing value, "
        "train with it in dataset.missing",
    )
    return np.where(np.isfinite(values), values, np.nan)


def is_mostly_missing(column: pd.Series, missing: Sequence[str]) -> bool:
    values, unread = _parse(column, missing)
    return bool((unread | np.isfinite(values)).mean() < 0.5)


def is_text(column: pd.Series, missing: Sequence[str]) -> bool:
    """Whether the column holds words or dates, as opposed to numbers however badly written."""
    values, unread = _parse(column, missing)
    if not unread.any() or np.isfinite(values).any():
        return False
    return has_dates(column) or not column[unread].str.fullmatch(_DECORATED_NUMBER).all()


def is_truths(column: pd.Series, missing: Sequence[str]) -> bool:
    cells = labelled(column, missing)
    return len(cells) > 0 and all(cell.lower() in _TRUTH for cell in cells)


def labelled(column: pd.Series, missing: Sequence[str]) -> pd.Series:
    """The cells that hold a class label."""
    values, unread = _parse(column, missing)
    present = unread | np.isfinite(values)
    # Among words, "none" is the name of a class.
    if unread.any() and "none" not in map(str.lower, missing):
        present |= (column.str.lower() == "none").to_numpy(bool)
    return column[present]


def typed_labels(cells: Sequence[str]) -> list[Label]:
    """Truth values or numbers if all the cells are, and else text."""
    values = [_number(cell.lower()) for cell in cells]
    if all(cell.lower() in _TRUTH for cell in cells):
        return [value == 1 for value in values]
    # Long codes would lose digits as floats.
    if all(abs(value) < 2**53 for value in values):
        return [int(value) if value.is_integer() else value for value in values]
    return list(cells)


def has_dates(column: pd.Series) -> bool:
    sample = column[column != ""].head(50)
    return len(sample) > 0 and sample.str.match(_DATE_OR_CLOCK).mean() > 0.5


def times(column: pd.Series, missing: Sequence[str] = ()) -> tuple[np.ndarray, bool]:
    """The column as times, and whether they were dates, which become days since 1970."""
    values, unread = _parse(column, missing)
    present = unread | np.isfinite(values)
    compact = present.any() and column[present].str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d").all()
    if not compact and unread.sum() <= np.isfinite(values).sum():
        return numbers(column, missing), False

    dates = pd.to_datetime(column.where(present), format="ISO8601", utc=True, errors="coerce")
    year_first = column.str.match(r"\d{4}").to_numpy(bool)
    _refuse(
        column,
        present & (dates.isna().to_numpy() | ~year_first),
        "a time. Write numbers, or dates with the year first, such as 2024-01-31 18:00",
    )
    zoned = column.str.contains(_ZONE).to_numpy(bool)
    if zoned.any():
        _refuse(column, present & ~zoned, "in a stated time zone, as other rows are. Add its zone")
    days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return days.to_numpy(float), True


def _parse(column: pd.Series, missing: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and a mask of the cells that are neither numbers nor marked as missing."""
    cells = [cell.lower() for cell in column]
    markers = {*_MISSING, *(marker.lower() for marker in missing)}
    values = np.array([_number(cell) for cell in cells], dtype=float)
    absent = np.array([cell in markers for cell in cells], dtype=bool)
    # The marker -200 also stands for -200.0.
    absent |= np.isin(values, [_number(marker.lower()) for marker in missing])
    return np.where(absent, np.nan, values), np.isnan(values) & ~absent


def _number(cell: str) -> float:
    try:
        # Python alone reads 1_000 as a number.
        return np.nan if "_" in cell else float(_TRUTH.get(cell, cell).replace("−", "-"))
    except ValueError:
        return np.nan


def _refuse(column: pd.Series, bad: np.ndarray, expected: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise TorchemError(
            f"Line {column.index[first]}, column {column.name!r}: "
            f"{column.iloc[first][:60]!r} is not {expected}."
        )
