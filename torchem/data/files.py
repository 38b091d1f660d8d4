"""Any file as a frame of text cells, indexed by line, with its numbers spelt plainly.

Text, spreadsheets, Parquet, NumPy and MATLAB files are told by content. None can run code.
"""

import io
import math
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchem.data import dates
from torchem.data.frames import LINE, declared, loosely, nearest, text, tidy
from torchem.data.numerals import AMBIGUOUS, in_plain_numbers
from torchem.data.options import AUTOMATIC, MAX_BYTES, Options, check_size
from torchem.data.records import Records, as_frame, read_delimited
from torchem.errors import TorchemError, listed

STANDARD_INPUT = "-"
#: Among a frame's attributes, the columns that their file declares to be categories.
_DECLARED = "declared"


def read_file(
    path: str | Path, options: Options = AUTOMATIC, earlier_decimal: str | None = None
) -> tuple[pd.DataFrame, Options]:
    """The table, and the options with the decimal mark that it showed."""
    raw, separator = read_bytes(path), ","
    try:
        content = read_binary(raw, options.sheet)
        if content is None:
            content, separator = read_delimited(raw, options.encoding)
        if not len(content):
            raise TorchemError("The file has no rows of data.")
        frame = as_frame(content, options.header) if isinstance(content, dict) else content
        frame.columns = [tidy(name) for name in frame.columns]
        for name, count in Counter(frame.columns).items():
            if count > 1:
                raise TorchemError(f"The file has {count} columns named {name!r}. Rename them.")
        typed = frame.attrs.get(_DECLARED, ())
        frame, mark = in_plain_numbers(frame, separator, options.decimal, earlier_decimal)
    except TorchemError as error:
        shown = "Standard input" if str(path) == STANDARD_INPUT else path
        raise TorchemError(f"{shown}: {error}") from error
    if options.first_year is not None:
        frame = dates.with_centuries(frame, options.first_year)
    frame = dates.with_clock_joined(frame).rename_axis(LINE)
    for name in typed:
        frame[name] = declared(frame[name]).array
    frame.attrs[LINE] = True
    return frame, replace(options, decimal=mark)


def name_of(path: str) -> str:
    return "stdin" if path == STANDARD_INPUT else Path(path).stem


def read_bytes(path: str | Path) -> bytes:
    try:
        if str(path) != STANDARD_INPUT:
            check_size(size=Path(path).stat().st_size)
            with Path(path).open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
        elif sys.stdin is None or sys.stdin.isatty():
            raise TorchemError("- stands for standard input, but nothing is piped in.")
        else:
            raw = sys.stdin.buffer.read(MAX_BYTES + 1)
    except OSError as error:
        raise TorchemError(f"Cannot read {path}: {error.strerror}.") from error
    check_size(size=len(raw))
    return raw


_Read = Callable[[bytes, str | None], Records | pd.DataFrame]


def read_binary(raw: bytes, sheet: str | None) -> Records | pd.DataFrame | None:
    """A frame where the format names its columns, records where it does not, and None for text."""
    readers: dict[bytes, tuple[str, _Read]] = {
        b"\xd0\xcf\x11\xe0": ("Excel (it must not be encrypted)", _spreadsheet),
        b"PK\x03\x04": ("a spreadsheet or NumPy", _archive),
        b"PAR1\x15": ("Parquet", _parquet),
        b"\x93NUMPY": ("NumPy", _npy),
        b"MATLAB 5.0 MAT": ("MATLAB", _matlab),
        b"MATLAB 7.3 MAT": ("MATLAB (save it with -v7)", _matlab),
    }
    for start, (kind, reader) in readers.items():
        if raw.startswith(start):
            try:
                return reader(raw, sheet)
            except TorchemError:
                raise
            except ImportError as error:
                raise TorchemError(
                    f"This file needs {error.name}: pip install '.[tables]' in the checkout."
                ) from error
            except Exception as error:  # A damaged file fails in many ways.
                raise TorchemError(f"The file cannot be read as {kind}: {error}") from error
    return None


def _archive(raw: bytes, sheet: str | None) -> Records | pd.DataFrame:
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    check_size(size=sum(member.file_size for member in members))
    if all(member.filename.endswith(".npy") for member in members):
        return _side_by_side(dict(np.load(io.BytesIO(raw), allow_pickle=False)), sheet)
    if not any(member.filename == "xl/workbook.xml" for member in members):
        return _spreadsheet(raw, sheet)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
        return _excel(raw, sheet)


def _spreadsheet(raw: bytes, sheet: str | None) -> Records:
    from python_calamine import load_workbook

    book = load_workbook(io.BytesIO(raw))
    pages = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    used = {name: page for name, page in pages.items() if page.height}
    return _records(used, sheet, lambda page: page.to_python(skip_empty_area=False))


def _excel(raw: bytes, sheet: str | None) -> Records:
    """Row by row. Calamine would fill the whole rectangle up to one stray cell."""
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    pages = {}
    for page in book.worksheets:
        page.reset_dimensions()  # Some programs record a wrong size.
        if any(cell is not None for row in page.values for cell in row):
            pages[page.title] = page
    return _records(pages, sheet, lambda page: page.values)


def _records(pages: dict[str, Any], sheet: str | None, rows_of: Callable[[Any], Any]) -> Records:
    if len(pages) > 1 and sheet is None:
        raise TorchemError(f"The file has the sheets {listed(pages)}. Name one in dataset.sheet.")
    records = {}
    if pages:
        page = pages[_chosen(sheet, pages) if sheet else next(iter(pages))]
        for line, row in enumerate(rows_of(page), 1):
            if any(cells := [_text(cell) for cell in row]):
                records[line] = cells
                check_size(len(records) - 1, len(cells))
    width = max(map(len, records.values()), default=0)
    return {line: cells + [""] * (width - len(cells)) for line, cells in records.items()}


def _parquet(raw: bytes, sheet: str | None) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(io.BytesIO(raw))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    frame = file.read(use_threads=False).to_pandas(use_threads=False)
    has_index = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
    # Parquet itself forgets that numbers were categories, but pandas leaves a note.
    noted = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    typed = {str(column["name"]) for column in noted if column["pandas_type"] == "categorical"}
    typed |= {*map(str, frame.select_dtypes("category"))}
    frame = _as_text(frame.reset_index(drop=not has_index))
    frame.attrs[_DECLARED] = [tidy(name) for name in frame if name in typed]
    return frame


def _npy(raw: bytes, sheet: str | None) -> pd.DataFrame:
    array = np.load(io.BytesIO(raw), allow_pickle=False)
    return _side_by_side({"column": array[:, None] if _is_vector(array) else array}, None, True)


def _matlab(raw: bytes, sheet: str | None) -> pd.DataFrame:
    from scipy.io import loadmat, whosmat

    shapes = {
        name: shape
        for name, shape, kind in whosmat(io.BytesIO(raw))
        if kind in ("double", "single", "logical") or "int" in kind
    }
    check_size(size=8 * sum(map(math.prod, shapes.values())))
    arrays = loadmat(io.BytesIO(raw), variable_names=list(shapes))
    return _side_by_side({name: arrays[name].squeeze() for name in shapes}, sheet)


def _is_vector(array: np.ndarray) -> bool:
    return array.ndim == 1 and not array.dtype.names


def _side_by_side(
    arrays: dict[str, np.ndarray], sheet: str | None, numbered: bool = False
) -> pd.DataFrame:
    """A vector is a column under its own name, and a matrix X gives X1, X2 and so on."""
    names = [_chosen(name, arrays) for name in sheet.split(",")] if sheet else list(arrays)
    arrays = {name: arrays[name] for name in names if arrays[name].ndim}
    if len({len(values) for values in arrays.values()}) != 1 or any(
        a.ndim > 2 for a in arrays.values()
    ):
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "none"
        raise TorchemError(
            f"A table needs vectors or matrices of one length, but the arrays are: {shapes}. "
            "Choose among several with dataset.sheet=A,B."
        )
    parts = []
    for name, array in arrays.items():
        check_size(len(array), sum(math.prod(values.shape[1:]) for values in arrays.values()))
        part = pd.DataFrame(array)
        if not array.dtype.names:
            several = numbered or part.shape[1] > 1
            part.columns = [f"{name}{place + 1}" for place in part] if several else [name]
        parts.append(part)
    return _as_text(pd.concat(parts, axis=1))


def _chosen(name: str, among: dict[str, Any]) -> str:
    match = loosely(name, among)
    if match is None:
        raise TorchemError(
            f"dataset.sheet is {name!r}, but the file has {listed(among)}.{nearest(name, among)}"
        )
    return match


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    rows = [[_text(cell) for cell in row] for row in frame.itertuples(index=False, name=None)]
    return pd.DataFrame(rows, range(1, len(rows) + 1), list(map(str, frame)), dtype=object)


def _text(cell: Any) -> str:
    # A stored 1.234 is a fraction. A further zero stops it being read as thousands.
    spelt = text(cell)
    return f"{spelt}0" if not isinstance(cell, str) and AMBIGUOUS.fullmatch(spelt) else spelt
