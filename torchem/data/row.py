"""`Row`: a table of one row, which is read without pandas as long as its cells are plain.

A service predicts row by row, and building a frame would cost it more than the model does. Any cell
that needs parsing, a warning or an error is left to the full table, so both give the same numbers.
"""

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from torchem.data import parsing
from torchem.data.frames import LINE, ROW, as_table, is_cell, text
from torchem.data.labels import Label

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[-+]\d\d:\d\d)?)?")
_EPOCH, _DAY = datetime.datetime(1970, 1, 1), datetime.timedelta(1)


class Kinds(Protocol):
    """What a `Schema` says of its columns."""

    @property
    def categories(self) -> dict[str, list[str]]: ...
    @property
    def dated_inputs(self) -> list[str]: ...
    @property
    def missing(self) -> list[str]: ...


@dataclass(frozen=True)
class Row:
    cells: dict[str, Any]
    #: The dict or frame that they came from.
    source: Any
    index = pd.RangeIndex(1, name=ROW)

    def __iter__(self) -> Iterator[str]:
        return iter(self.cells)

    def __contains__(self, name: object) -> bool:
        return name in self.cells

    def __len__(self) -> int:
        return 1

    def numbers(self, names: Sequence[str], kinds: Kinds) -> np.ndarray | None:
        """Shaped (1, encoded columns), if each cell is a number, a date or a known category."""
        markers, values = parsing.all_markers(kinds.missing), list[Any]()
        for name in names:
            cell = self.cells.get(name, "")
            if known := kinds.categories.get(name):
                if (word := text(cell)) not in known:
                    return None
                values += [float(word == category) for category in known]
            elif name in kinds.dated_inputs:
                if (days := self.days(name, None)) is None:
                    return None
                values.append(days[0])
            elif type(cell) in (int, float, bool) or isinstance(cell, np.integer | np.floating):
                if abs(cell) >= 2**53 or cell in markers:
                    return None
                values.append(cell)
            else:
                return None
        # An embedding needs its indices whole.
        is_whole = all(type(cell) is int or isinstance(cell, np.integer) for cell in values)
        return np.array([values], np.int64 if is_whole else float)

    def labels(self, names: Sequence[str], classes: list[Label]) -> list[list[Any]] | None:
        """As columns, if each cell is one of the classes."""
        cells = [self.cells.get(name) for name in names]
        are_known = all(isinstance(cell, str | int) and cell in classes for cell in cells)
        return [[cell] for cell in cells] if are_known else None

    def days(self, name: str, zoned: bool | None) -> np.ndarray | None:
        """Days since 1970, shaped (1,), if the cell is a date that has a zone only if `zoned`."""
        cell = self.cells.get(name)
        if isinstance(cell, str) and _ISO.fullmatch(cell):
            with suppress(ValueError):
                cell = datetime.datetime.fromisoformat(cell)
        if not isinstance(cell, datetime.datetime) or cell is pd.NaT:
            return None
        if zoned not in (None, (offset := cell.utcoffset()) is not None):
            return None
        return np.array([(cell.replace(tzinfo=None) - _EPOCH - (offset or 0 * _DAY)) / _DAY])


def as_rows(values: Any) -> Row | pd.DataFrame:
    """A frame or a dict as a table, or as a `Row` if it has only one."""
    if isinstance(values, Mapping):
        if values and all(map(is_cell, values.values())):
            return Row({str(name): cell for name, cell in values.items()}, values)
    elif isinstance(values, pd.DataFrame):
        if len(values) == 1 and not values.attrs.get(LINE):
            cells = values.to_numpy(object)[0]
            return Row(dict(zip(map(str, values.columns.tolist()), cells, strict=True)), values)
    elif nw.dependencies.is_into_dataframe(values) and len(values) == 1:
        frame = nw.from_native(values, eager_only=True)
        return Row(dict(zip(frame.columns, frame.row(0), strict=True)), values)
    return as_table(values)


def in_full(table: Row | pd.DataFrame) -> pd.DataFrame:
    """With the row's names, which may have been respelt."""
    if not isinstance(table, Row):
        return table
    return as_table(table.source, names=[*table])
