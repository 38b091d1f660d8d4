"""Text cells become numbers and times. A cell that could mean two things is an error."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from torchem.data import dates
from torchem.data.frames import as_text, is_declared, is_periodic, text
from torchem.data.labels import Label
from torchem.data.markers import MARKERS
from torchem.data.numerals import Quantity
from torchem.errors import TorchemError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nil", "missing", "\\n"}
    | {"?", ".", "..", "-", "--", "---", "–", "—"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
#: A year and a week, or a year and its day.
_COUNTED = re.compile(r"(19|20)\d\d([0-4]\d|5[0-3]|[0-2]\d\d|3[0-6]\d)")
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+\.\d+|[1-9]\d{0,2}(,\d{3}){2,}")
_BOOLEANS = {"true": "1", "false": "0"}
_DECORATED_NUMBER = re.compile(r"[-+(<>'$€£¥\s]*\d[\d,.'’\s]*(e[-+]?\d+)?\s*[%$€£¥)-]?", re.I)


def numbers(column: pd.Series, missing: Sequence[str] = ()) -> np.ndarray:
    """The column's values, with NaN for those that are missing or infinite."""
    values, unread, _ = _parse_quantities(column, missing)
    if unread.any() and text(column.iloc[int(unread.argmax())]).startswith((*"<>≤≥",)):
        cure = "Write a value in its place, such as half of a detection limit, or leave it empty"
        dates.refuse_cells(column, unread, f"a number, but a bound on one. {cure}")
    dates.refuse_cells(
        column,
        unread,
        "a number. Write plain numbers such as -1234.5, all in one unit, or, if this marks a "
        "missing value, train with it in dataset.missing",
    )
    return np.where(np.isfinite(values), values, np.nan)


def unreadable(column: pd.Series, missing: Sequence[str]) -> np.ndarray:
    """A mask of the cells that `numbers` would refuse."""
    return _parse_quantities(column, missing)[1]


def unit_of(column: pd.Series, missing: Sequence[str]) -> str:
    """What is written beside the column's numbers."""
    return _parse_quantities(column, missing)[2]


def present_share(column: pd.Series, missing: Sequence[str]) -> float:
    values, unread = _parse(column, missing)
    return float((unread | np.isfinite(values)).mean())


def is_text(column: pd.Series, missing: Sequence[str]) -> bool:
    """Whether the column holds words or dates, as opposed to numbers however badly written."""
    values, unread = _parse(column, missing)
    if not unread.any() or np.isfinite(values).any():
        return False
    cells = as_text(column)[unread]
    if (dated := has_dates(column)) or cells.str.fullmatch(_DECORATED_NUMBER).all():
        return dated
    typed = [Quantity.of(cell) for cell in cells.unique()[:1000]]
    if typed.count(None) > len(typed) // 10:
        return True
    # A few values with letters, such as 2WD and 4WD, are a category.
    units = {quantity.unit for quantity in typed if quantity and quantity.has_letters}
    return len(units) > 3 or (bool(units) and len(typed) <= min(20, len(cells) / 2))


def is_boolean(column: pd.Series, missing: Sequence[str]) -> bool:
    cells = labelled(column, missing)
    return len(cells) > 0 and all(cell.lower() in _BOOLEANS for cell in cells)


def labelled(column: pd.Series, missing: Sequence[str]) -> pd.Series:
    """The cells that hold a class label."""
    if is_declared(column):
        return as_text(column[~column.isin(["", *missing])])
    values, unread = _parse(column, missing)
    column, present = as_text(column), unread | np.isfinite(values)
    # Among words, "none" is the name of a class.
    if unread.any() and "none" not in map(str.lower, missing):
        present |= (column.str.lower() == "none").to_numpy(bool)
    if (column == "+").any() and "-" not in missing:
        present |= (column == "-").to_numpy(bool)
    return column[present]


def typed_labels(cells: Sequence[str]) -> list[Label]:
    """Truth values or numbers if all the cells are, and else text."""
    values = [_number(cell.lower()) for cell in cells]
    if all(cell.lower() in _BOOLEANS for cell in cells):
        return [value == 1 for value in values]
    # Long codes would lose digits as floats.
    if all(abs(value) < 2**53 for value in values):
        return [int(value) if value.is_integer() else value for value in values]
    return list(cells)


def has_dates(column: pd.Series) -> bool:
    if is_periodic(column):
        return True
    sample = as_text(column[column.notna() & (column != "")].head(50))
    return len(sample) > 0 and sample.map(dates.LOOK.match).notna().mean() > 0.5


def times(
    column: pd.Series, missing: Sequence[str], dayfirst: bool | None, may_be_compact: bool = True
) -> tuple[np.ndarray, bool]:
    """The column as times, and whether they were dates, which become days since 1970."""
    if is_periodic(column) and may_be_compact:
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return (column.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D"), True
    values, unread = _parse(column, missing)
    present = unread | np.isfinite(values)
    # One mistyped stamp is an error, and must not turn the others into plain numbers.
    is_compact = may_be_compact and _share(dates.STAMP, column[present]) > 0.9
    if is_compact or unread.sum() > np.isfinite(values).sum():
        return dates.days(as_text(column).where(present, ""), dayfirst), True
    if may_be_compact and _share(_COUNTED, column[present]) == 1:
        _refuse_new_years(column[present])
    return numbers(column, missing), False


def _share(pattern: re.Pattern[str], column: pd.Series) -> float:
    """Of the cells that match, judged on a few hundred from all over the column."""
    sample = column.iloc[:: len(column) // 500 + 1].tolist()
    return sum(bool(pattern.fullmatch(text(cell))) for cell in sample) / max(1, len(sample))


def _refuse_new_years(column: pd.Series) -> None:
    if len({text(cell)[:4] for cell in column.unique()}) > 1:
        raise TorchemError(
            f"Column {column.name!r} could hold a year and then its week or day, as in "
            f"{text(column.iloc[0])}, or plain numbers, which would leap at each new year. Write "
            "dates, weeks such as 2024-W05, or numbers that count from 0."
        )


def time_order(times: np.ndarray) -> np.ndarray:
    """The places of the known times, earliest first. A file that runs backwards is turned over."""
    places = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[places])
    if (steps <= 0).all() and steps.any():
        return places[::-1].copy()
    return places[np.argsort(times[places], kind="stable")]


def all_markers(missing: Sequence[str]) -> frozenset[float]:
    """The numbers that stand for a missing value, or may."""
    return MARKERS.union(_markers(missing))


def _parse(column: pd.Series, missing: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and a mask of the cells that are neither numbers nor marked as missing."""
    if column.dtype.kind in "fiub":
        values = column.to_numpy(float)
        absent = np.isnan(values)
    else:
        cells = [cell.lower() for cell in as_text(column).tolist()]
        markers = {*MISSING, *(marker.lower() for marker in missing)}
        values, absent = _numbers(cells), np.array([cell in markers for cell in cells], dtype=bool)
    absent |= np.isin(values, _markers(missing))
    return np.where(absent, np.nan, values), np.isnan(values) & ~absent


def _parse_quantities(
    column: pd.Series, missing: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, str]:
    """As `_parse`, but numbers may be typed with a unit, if all but zeros have the same one."""
    values, unread = _parse(column, missing)
    if not unread.any():
        return values, unread, ""
    values, units = values.copy(), np.full(len(values), "", object)
    for place, cell in zip(np.flatnonzero(unread), as_text(column)[unread], strict=True):
        if (quantity := Quantity.of(cell)) is not None:
            # A file's commas are settled as it is read; a frame's only where they are unambiguous.
            digits = quantity.digits
            digits = digits.replace(",", "") if _GROUPED.fullmatch(digits) else digits
            values[place] = _number("-" * quantity.negative + digits)
            units[place] = quantity.unit
    informative = np.isfinite(values) & (values != 0)
    unit = Counter(units[informative]).most_common(1)[0][0] if informative.any() else ""
    unread = (unread & np.isnan(values)) | (informative & (units != unit))
    return np.where(np.isin(values, _markers(missing)), np.nan, values), unread, unit


def _markers(missing: Sequence[str]) -> list[float]:
    """The marker -200 also stands for -200.0."""
    return [_number(marker.lower().replace(",", ".")) for marker in missing]


def _numbers(cells: list[str]) -> np.ndarray:
    if "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array([cell or "nan" for cell in cells], dtype=float)
    return np.array([_number(cell) for cell in cells], dtype=float)


def _number(cell: str) -> float:
    try:
        # Python alone reads 1_000 as a number.
        return np.nan if "_" in cell else float(_BOOLEANS.get(cell, cell).replace("−", "-"))
    except ValueError:
        return np.nan
