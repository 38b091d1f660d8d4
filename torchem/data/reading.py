"""A file becomes a frame of text cells, indexed by line number. Nothing here interprets a cell."""

import codecs
import csv
import io
import unicodedata
from collections import Counter
from pathlib import Path

import pandas as pd

from torchem.errors import TorchemError

_SAVE_AS = "Save it as comma-separated UTF-8 text, with the column names on the first line."
_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "vertical bars"}


def read_table(path: str | Path) -> pd.DataFrame:
    """Read a CSV file. Blank rows and columns with no name, such as a saved index, are dropped."""
    records = _records(path, _text(path))
    if len(records) < 2:
        raise TorchemError(f"{path} has no rows of data under a line of column names.")
    first = next(iter(records))
    header = [tidy_name(name) for name in records.pop(first)]
    _check_header(path, header)
    for line, cells in records.items():
        if len(cells) < len(header) and not any(header[len(cells) :]):
            cells += [""] * (len(header) - len(cells))
        if len(cells) != len(header):
            raise TorchemError(
                f"Line {line} of {path} has {len(cells)} cells, but line {first} names "
                f"{len(header)} columns. {_SAVE_AS}"
            )
    frame = pd.DataFrame(list(records.values()), list(records), header, dtype=object)
    for position, name in enumerate(header[1:], start=1):
        if not name and (frame.iloc[:, position] != "").any():
            raise TorchemError(f"Column {position + 1} of {path} has values but no name. Name it.")
    return frame.loc[:, [bool(name) for name in header]]


def tidy_name(name: str) -> str:
    """One spelling for names that look the same."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def read_bytes(path: str | Path) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise TorchemError(f"Cannot read {path}: {error.strerror}.") from error


def _text(path: str | Path) -> str:
    raw = read_bytes(path)
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise TorchemError(f"Line {line} of {path} is not UTF-8 text. {_SAVE_AS}") from error
    if "\0" in text:
        raise TorchemError(f"{path} is not UTF-8 text. {_SAVE_AS}")
    return text


def _records(path: str | Path, text: str) -> dict[int, list[str]]:
    # pandas would pad a short line, or take a long line's first cell for an index, in silence.
    first_line = text.lstrip().partition("\n")[0]
    for separator, name in _OTHER_SEPARATORS.items():
        if first_line.count(separator) > first_line.count(","):
            raise TorchemError(f"The columns of {path} are separated by {name}. {_SAVE_AS}")
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True, strict=True)
    records = {}
    try:
        for cells in reader:
            records[reader.line_num] = [cell.strip() for cell in cells]
    except csv.Error as error:
        raise TorchemError(
            f"Line {reader.line_num} of {path} is not valid CSV ({error}). Check its quotes."
        ) from error
    return {line: cells for line, cells in records.items() if any(cells)}


def _check_header(path: str | Path, header: list[str]) -> None:
    names = [name for name in header if name]
    counting = names == [str(number) for number in range(len(names))]
    if pd.to_numeric(pd.Series(names), errors="coerce").notna().all() and not counting:
        raise TorchemError(f"{path} starts with numbers, not with column names. {_SAVE_AS}")
    for name, count in Counter(names).items():
        if count > 1:
            raise TorchemError(f"{path} has {count} columns named {name!r}. Rename them.")
