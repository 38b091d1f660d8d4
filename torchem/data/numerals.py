"""Numbers as people type them: 1.234,5 and 1 234,5, or 15%, $1,502.40, (2.86) and 5.4 °C.

A file's decimal commas and thousands marks are settled here, once, as it is read.
"""

import re
import unicodedata
from typing import NamedTuple

import pandas as pd

from torchem.errors import TorchemError, warn

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₪₺₫]|USD|EUR|GBP|CHF|JPY)"
_TYPED = re.compile(
    rf"(?P<open>\(?)(?P<sign>[-+−–]?) ?(?P<before>{_CURRENCY}?) ?(?P<inner>[-+−(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’]|[ ](?=\d{3}))*(?:[eE][-+−]?\d+)?)(?P<early>[-)]?) ?"
    r"(?P<after>(?:[%‰°$€£¥₹₩₽₪₺₫]|[^\W\d_])(?:[°/·]|[^\W\d_]|(?<=[^\W\d_])[23](?!\d)){0,9})?"
    r"(?P<close>[-)]?)"
)


class Quantity(NamedTuple):
    """A number with any sign, currency or unit that is written round it."""

    #: With their decimal and thousands marks.
    digits: str
    negative: bool
    unit: str

    @classmethod
    def of(cls, cell: str) -> "Quantity | None":
        # Accountants write a dash for nothing.
        cell = re.sub(rf"^({_CURRENCY}) *[-–]$|^[-–] *({_CURRENCY})$", r"\1\g<2>0", cell)
        parts = len(cell) <= 60 and _TYPED.fullmatch(unicodedata.normalize("NFKC", cell))
        if not parts:
            return None
        signs = "".join(parts[name] for name in ("open", "sign", "inner", "early", "close"))
        if signs not in ("", "+", "-", "−", "–", "()") or (parts["before"] and parts["after"]):
            return None
        return cls(parts["digits"], signs not in ("", "+"), parts["before"] or parts["after"] or "")

    @property
    def has_letters(self) -> bool:
        """As 4WD is, which may as well name a category."""
        return any(map(str.isalpha, self.unit)) and not re.fullmatch(_CURRENCY, self.unit)

    def spelt(self, digits: str) -> str:
        return f"{'-' * self.negative}{digits} {self.unit}".strip()


_SPACES = " '’\u00a0\u202f\u2009"


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    whole = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?"
    return re.compile(rf"[-+−]?(?:{whole}|[{decimal}]\d+)(?:[eE][-+−]?\d+)?")


_SPELLINGS = {"point": _spelling(".", ","), "comma": _spelling(",", ".")}
_TO_PLAIN = {
    "point": str.maketrans("", "", "," + _SPACES),
    "comma": str.maketrans(",", ".", "." + _SPACES),
}
_NOT_PLAIN = re.compile(rf"[,{_SPACES}]|\.\d+\.")
_DECORATION = re.compile(r"[^-+0-9.,\n]|-$", re.MULTILINE)
#: Either a fraction or a thousand times as much.
AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def in_plain_numbers(
    frame: pd.DataFrame, separator: str, stated: str | None, earlier: str | None
) -> tuple[pd.DataFrame, str | None]:
    """The rewritten frame, and its decimal mark if that is known.

    A cell such as 1,234 follows the stated mark, or else its column, the file, or the earlier mark.
    """
    quantities = {name: _quantities(column) for name, column in frame.items()}
    whole, frame = frame, frame.copy()
    for name, cells in quantities.items():
        if cells:
            frame[name] = [cells[cell].digits if cell in cells else cell for cell in frame[name]]
    marks = {name: _marks(column, stated) for name, column in frame.items()}
    shown = {name: set(seen.values()) - {None, "either"} for name, seen in marks.items()}
    in_file = set().union(*shown.values())
    columns = {}
    for name, column in frame.items():
        mark = stated or _only(shown[name])
        ambiguous = [cell for cell, seen in marks[name].items() if seen == "either"]
        if ambiguous and mark is None:
            cell = next((cell for cell in ambiguous if "," in cell), ambiguous[0])
            usual = earlier
            if "." in cell and (separator == "," or (separator != ";" and not earlier)):
                usual = "point"
            mark = _only(in_file) if in_file else usual
            where = f"Line {column.index[column == cell][0]}, column {name!r}: {cell!r}"
            _report_ambiguity(where, cell, mark)
        plain = {
            cell: cell.translate(_TO_PLAIN[(mark if seen == "either" else seen) or "point"])
            for cell, seen in marks[name].items()
        }
        columns[name] = [plain.get(cell, cell) for cell in column.tolist()]
        if cells := quantities[name]:
            triples = zip(whole[name], column, columns[name], strict=True)
            columns[name] = [
                new if cell not in cells else cell if new == old else cells[cell].spelt(new)
                for cell, old, new in triples
            ]
    return pd.DataFrame(columns, frame.index, dtype=object), stated or _only(in_file)


def _quantities(column: pd.Series) -> dict[str, Quantity]:
    """The cells whose number has something round it, unless they could be a category's words."""
    cells = column.unique()
    if not _DECORATION.search("\n".join(cells)):
        return {}
    typed = {
        cell: quantity for cell in cells if (quantity := Quantity.of(cell)) and not is_number(cell)
    }
    worded = [quantity for quantity in typed.values() if quantity.has_letters]
    is_ambiguous = len(cells) <= 20 and any(
        AMBIGUOUS.fullmatch(quantity.digits) for quantity in worded
    )
    return {} if is_ambiguous or len({quantity.unit for quantity in worded}) > 1 else typed


def _marks(column: pd.Series, stated: str | None) -> dict[str, str | None]:
    """The decimal mark that each number shows. A column mostly of words is left alone."""
    cells, marks, words = column.unique(), dict[str, str | None](), 0
    if stated != "comma" and not _NOT_PLAIN.search("\n".join(cells)):
        # Most columns need no rewriting, and one cell can speak for them.
        points = (cell for cell in cells if "." in cell and not AMBIGUOUS.fullmatch(cell))
        if shown := next(filter(is_number, points), None):
            return {shown: "point"}
    for cell in cells:
        if cell.isdecimal():
            continue
        if fitting := [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]:
            undecided = "either" if AMBIGUOUS.fullmatch(cell) else None
            marks[cell] = fitting[0] if len(fitting) == 1 else undecided
        else:
            words += 1
    return marks if words <= max(5, len(cells) / 2) else {}


def _only(marks: set[str | None]) -> str | None:
    return next(iter(marks)) if len(marks) == 1 else None


def _report_ambiguity(where: str, cell: str, mark: str | None) -> None:
    """Refuse a cell whose decimal mark is unknown, and warn if it is read as thousands."""
    point, comma = (cell.translate(table) for table in _TO_PLAIN.values())
    if mark is None:
        raise TorchemError(
            f"{where} could be {point} or {comma}. Add dataset.decimal=point for the first, or "
            "dataset.decimal=comma for the second."
        )
    if "." not in (value := cell.translate(_TO_PLAIN[mark])):
        warn(
            f"{where} is read as {value}, since other numbers have a decimal {mark}. "
            "dataset.decimal=point or comma settles it."
        )
