"""Any file becomes a frame of text cells, indexed by line, with its numbers spelt plainly."""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchem.errors import TorchemError
from torchem.tables import dates
from torchem.tables.files import binary, delimited, layout, numerals
from torchem.tables.frames import LINE
from torchem.tables.names import tidy
from torchem.tables.options import AUTOMATIC, MAX_BYTES, Options, check_size

STANDARD_INPUT = "-"


def read_table(path: str | Path) -> pd.DataFrame:
    return read_with(path, AUTOMATIC)[0]


def read_with(
    path: str | Path, options: Options, earlier_decimal: str | None = None
) -> tuple[pd.DataFrame, Options]:
    """The table, and the options with the decimal mark that it showed."""
    raw, separator = read_bytes(path), ","
    try:
        found = binary.read(raw, options.sheet)
        if found is None:
            found, separator = delimited.read(raw, options.encoding)
        if not len(found):
            raise TorchemError("The file has no rows of data.")
        frame = layout.framed(found, options.header) if isinstance(found, dict) else found
        frame.columns = [tidy(name) for name in frame.columns]
        for name, count in Counter(frame.columns).items():
            if count > 1:
                raise TorchemError(f"The file has {count} columns named {name!r}. Rename them.")
        frame, mark = numerals.in_plain_numbers(frame, separator, options.decimal, earlier_decimal)
    except TorchemError as error:
        shown = "Standard input" if str(path) == STANDARD_INPUT else path
        raise TorchemError(f"{shown}: {error}") from error
    frame = dates.with_clock_joined(frame).rename_axis(LINE)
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
