"""Options for what a file leaves ambiguous, and the sizes past which a file is refused."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from torchem.errors import TorchemError

MAX_BYTES = 200_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 10_000_000

#: What each option expects, and the words that it takes.
_SPELLINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "header": ("a line number, or 0 for none", {"false": 0, "none": 0, "true": 1}),
    "dayfirst": ("true or false", {"true": True, "false": False}),
    "first_year": ("a year, such as 1950", {str(year): year for year in range(1000, 3000)}),
    "decimal": ("point or comma", {"point": "point", ".": "point", "comma": "comma", ",": "comma"}),
}


@dataclass(frozen=True)
class Options:
    """None leaves the choice to the file."""

    #: The line of the column names, or 0 for none.
    header: int | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    #: Two-digit years lie in the hundred from this one on.
    first_year: int | None = None

    def changed(self, given: Mapping[str, Any]) -> "Options":
        """With values as they were typed, or as a configuration holds them."""
        return replace(self, **{name: _checked(name, value) for name, value in given.items()})


NAMES = [field.name for field in fields(Options)]
AUTOMATIC = Options()


def check_size(rows: int = 0, columns: int = 0, size: int = 0) -> None:
    for count, limit, unit in (
        (size, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise TorchemError(
                f"The table is past the limit of {limit:,} {unit}. Save a part of it, or pass "
                "arrays to a model in Python."
            )


def _checked(name: str, value: Any) -> Any:
    text = str(value).lower()
    if value is None or text in ("null", "auto"):
        return None
    if name not in _SPELLINGS:
        return str(value)
    if name == "header" and text.isdecimal():
        return int(text)
    expected, meanings = _SPELLINGS[name]
    if text not in meanings:
        raise TorchemError(f"dataset.{name} must be {expected}; got {value!r}.")
    return meanings[text]
