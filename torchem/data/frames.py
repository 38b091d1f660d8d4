"""Data frames of any library as tables, and the matching of their columns' names.

A table is a pandas frame whose columns hold numbers, dates, periods or text cells. Cells
that their frame declared to be categories keep that type.
"""

import datetime
import difflib
import enum
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from torchem.errors import TorchemError

#: What a table's index is called: a file has lines, and a frame has rows counted from 0.
LINE, ROW = "line", "row"
#: Among a table's attributes, the columns of dates that were brought to UTC from a stated zone.
ZONED = "zoned"


def is_frame(values: Any) -> bool:
    return nw.dependencies.is_into_dataframe(values) and is_named(values)


def is_named(values: Any) -> bool:
    """Whether the values are a frame or a series whose columns can be told by name."""
    if isinstance(values, pd.DataFrame):
        return 0 < len({*map(str, values.columns.tolist())}) == values.shape[1] and len(values) > 0
    if nw.dependencies.is_into_series(values):
        return getattr(values, "name", None) not in (None, "")
    return nw.dependencies.is_into_dataframe(values)


def is_cell(value: Any) -> bool:
    """Whether it is one value, and not a column of them."""
    is_sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return isinstance(value, str | bytes) or not is_sized


def is_declared(column: pd.Series) -> bool:
    """Whether the column's type says that it holds categories."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def is_periodic(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.PeriodDtype)


def as_table(values: Any, names: list[str] | None = None) -> pd.DataFrame:
    """Of a frame, a series or a dict. `names` replace those of the columns."""
    if isinstance(values, pd.DataFrame) and values.attrs.get(LINE):
        return values
    values = _frame_of(values) if isinstance(values, Mapping) else values
    wrapped = nw.from_native(values, eager_only=True, allow_series=True)
    columns = [wrapped] if isinstance(wrapped, nw.Series) else [*wrapped.iter_columns()]
    named = dict(zip(names or (str(column.name) for column in columns), columns, strict=True))
    table = pd.DataFrame({name: _column(column) for name, column in named.items()})
    if table.empty:
        raise TorchemError(f"The frame is empty or has no rows: its shape is {table.shape}.")
    zoned = [name for name, column in named.items() if getattr(column.dtype, "time_zone", None)]
    table.attrs |= {ZONED: zoned} if zoned else {}
    return table.rename_axis(ROW)


def _frame_of(values: Mapping[Any, Any]) -> pd.DataFrame:
    """A dict of single values is one row, and one of lists is a table."""
    columns = {}
    for name, column in values.items():
        column = column.tolist() if hasattr(column, "detach") else column
        column = [column] if is_cell(column) else column
        if isinstance(column, Mapping | set) or not all(map(is_cell, column)):
            raise TorchemError(f"{name!r} must be one value, or a list with one for each row.")
        columns[name] = pd.Series(column).reset_index(drop=True)
    if len({*map(len, columns.values())}) > 1:
        lengths = {name: len(column) for name, column in columns.items()}
        raise TorchemError(f"The dict's columns must be equally long, but have {lengths} values.")
    return pd.DataFrame(columns)


def _column(column: nw.Series) -> pd.Series:
    if isinstance(native := column.to_native(), pd.Series) and is_periodic(native):
        return native.reset_index(drop=True)
    if column.dtype in (nw.Categorical, nw.Enum):
        return declared(column.to_list())
    values = column.to_numpy()
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype.kind in "fiubM":
        return pd.Series(values)
    if any(isinstance(cell, enum.Enum) for cell in values[:100]):
        return declared(values)
    return pd.Series([text(cell) for cell in values], dtype=object)


def declared(cells: Iterable[Any]) -> pd.Series:
    """A column of categories. As in any column of text, an empty cell is a missing one."""
    words = [text(cell) for cell in cells]
    return pd.Series(pd.Categorical(words, pd.Index(sorted({"", *words}), dtype=object)))


def with_index(values: Any, name: str | None, may_be_unnamed: bool = False) -> Any:
    """A pandas frame whose index holds the column `name`, with that among its columns."""
    if not isinstance(values, pd.DataFrame) or name is None or name in values:
        return values
    index = values.index
    if name in index.names and not values.attrs.get(LINE):
        return values.reset_index(name)
    is_dated = may_be_unnamed and index.inferred_type in ("datetime64", "date", "period")
    if is_dated and not loosely(name, map(str, values)):
        return values.reset_index(names=name)
    return values


def as_text(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        return column
    return pd.Series([text(cell) for cell in column], column.index, object, column.name)


def text(cell: Any) -> str:
    """A cell as text, empty if it is missing."""
    if cell is None or pd.isna(cell) is True:
        return ""
    spelt = (
        cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
    ).strip()
    if isinstance(cell, datetime.datetime):
        return spelt.removesuffix(" 00:00:00")
    # A column of whole numbers turns into floats as soon as one is missing.
    return spelt if isinstance(cell, str) else spelt.removesuffix(".0")


def where(column: pd.Series, place: int = 0) -> str:
    """A cell, as a message begins with it."""
    return f"{str(column.index.name).title()} {column.index[place]}, column {column.name!r}"


def placeholders(count: int, alone: str = "column1") -> list[str]:
    """The names of columns that have none."""
    return [alone] if count == 1 else [f"column{place + 1}" for place in range(count)]


def aligned(*parts: Any) -> tuple[Any, ...]:
    """The arguments, with each pandas one in the row order of the first, paired by their indexes.

    Other arguments go by position. Those of another length are left for the caller to refuse.
    """
    indexes = [part.index for part in parts if isinstance(part, pd.DataFrame | pd.Series)]
    return tuple(_in_order_of(indexes[0], part) for part in parts) if len(indexes) > 1 else parts


def _in_order_of(index: pd.Index, part: Any) -> Any:
    if not isinstance(part, pd.DataFrame | pd.Series) or len(part) != len(index):
        return part
    if part.index.equals(index):
        return part
    places = pd.Index([*part.index], tupleize_cols=False)
    wanted = pd.Index([*index], tupleize_cols=False)
    is_shared = wanted.isin(places)
    if is_shared.all() and wanted.is_unique:
        return part.iloc[places.get_indexer(wanted)]
    # What was made from an array is numbered from 0, which says nothing against a rising index.
    is_numbered = any(labels.equals(pd.RangeIndex(len(index))) for labels in (index, part.index))
    is_rising = index.is_monotonic_increasing and part.index.is_monotonic_increasing
    if is_numbered and is_rising and not is_shared.any():
        return part
    cause = f"only one has {wanted[~is_shared][0]}" if not is_shared.all() else "labels repeat"
    raise TorchemError(
        f"The arguments' indexes differ and {cause}, so their rows cannot be paired by index. Give "
        "them one index, or pass all but one with .to_numpy() to pair the rows by position."
    )


def tidy(name: str) -> str:
    """One spelling for names that look the same."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def folded(name: str) -> str:
    """Without case, spaces and underscores."""
    # Our own CSV files put a quote before a name that looks like a formula.
    return tidy(name).lstrip("'#").casefold().replace(" ", "").replace("_", "")


def loosely(name: str, among: Iterable[str]) -> str | None:
    """The name itself, or else the only one that differs from it just in case and spaces."""
    names = list(among)
    if tidy(name) in names:
        return tidy(name)
    alike = [other for other in names if folded(other) == folded(name)]
    return alike[0] if len(alike) == 1 else None


def nearest(name: str, among: Iterable[str]) -> str:
    """A sentence to end a message with, if any names are near."""
    names = list(among)
    close = difflib.get_close_matches(folded(name), set(map(folded, names)), n=3)
    near = [repr(other) for key in close for other in names if folded(other) == key]
    return f" Did you mean {' or '.join(near)}?" if near else ""
