"""From text to records, which are the cells of each line, and from records to a frame.

`read_delimited` finds the separator. `as_frame` finds the header, and drops
titles, units and footnotes; it serves spreadsheets too.
"""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from torchem.data import dates, parsing
from torchem.data.frames import placeholders, tidy
from torchem.data.numerals import Quantity, is_number
from torchem.data.options import check_size
from torchem.data.parsing import MISSING
from torchem.errors import TorchemError, warn

#: The cells of each line that has any, by line number.
Records = dict[int, list[str]]

_SAMPLE = 200
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n]+)')


def read_delimited(raw: bytes, encoding: str | None) -> tuple[Records, str]:
    """The records, and their separator."""
    text = _decoded(raw, encoding).replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\0-\x08]", text):
        raise TorchemError(
            "The file is not text, nor a spreadsheet, Parquet, NumPy or MATLAB file. If it is "
            "UTF-16 without a byte order mark, add dataset.encoding=utf-16-le or utf-16-be."
        )
    check_size(rows=max(text.count("\n"), text.count("\r")) - 1)
    # NumPy writes its header as a comment.
    text = re.sub(r"\A(?:#.*\n)+", lambda top: re.sub(r"(?m)^# ", "", top[0]), text)
    separator = _separator(text)
    records = {}
    for line, cells in _split(text, separator, strict=True):
        if any(cells):
            records[line] = cells
            check_size(len(records) - 1, len(cells))
    return records, separator


def _decoded(raw: bytes, encoding: str | None) -> str:
    marked = (name for mark, name in _MARKED.items() if raw.startswith(mark))
    name = next(marked, encoding or "utf-8")
    try:
        return raw.decode(name)
    except (UnicodeError, LookupError) as error:
        lines = raw[: error.start].count(b"\n") if isinstance(error, UnicodeDecodeError) else None
        where = "" if lines is None else f", first on line {lines + 1}"
        raise TorchemError(
            f"The file is not {name} text{where}. Save it as UTF-8, or name its encoding, "
            "as in dataset.encoding=cp1252 for Western Europe or cp1250 for Central Europe."
        ) from error


def _separator(text: str) -> str:
    """The one that cuts the first lines most evenly, and into the most numbers; "" for none.

    CleverCSV's detector takes the commas in 1 258,47;17,9 °C or the spaces in a date for it.
    """
    lines = (line for line in io.StringIO(text[:200_000], newline=None) if line.strip())
    sample = list(itertools.islice(lines, _SAMPLE))
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n', sample[0])):
        return declared[1]
    named = list(itertools.takewhile(lambda line: not _is_value(line), sample))
    rest = [line for line in sample[len(named) :] if line.strip().lower() not in MISSING]
    single = named and all(map(_is_value, rest))
    scores, flawless = {"": 0.0}, set()
    for separator in "\t;|, ":
        rows = [cells for _, cells in _split("".join(sample), separator, strict=False)]
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width), default=0)
        # Under a lone name, 1,5 is one number.
        if width < 2 or (single and all(len(cells) < 2 for cells in rows[: len(named)])):
            continue
        cells = [cell for row in rows for cell in row[:50]]
        numeric = sum(map(_is_value, cells)) / len(cells)
        if numeric == 1 and len(widths) == 1:
            flawless.add(separator)
        # "Zone 1" under the name "site" is one cell.
        worded = len(rows[0]) == 1 and all(row and row[0].isalpha() for row in rows)
        if separator != " " or (numeric and not worded):
            scores[separator] = widths[width] / len(rows) + numeric / 2 - 0.1 * (separator == " ")
            # These are rarely there by chance, as commas are in numbers and spaces in text.
            scores[separator] += 0.25 * (separator in "\t;|")
    if {",", " "} <= flawless:
        raise TorchemError(
            f"{sample[0].strip()[:60]!r} could be parted by its commas or by its spaces. Put a "
            "line of column names above it."
        )
    best = max(scores, key=lambda separator: scores[separator])
    return best or ("," if not single and named and "," in named[0] else "")


def _is_value(line: str) -> bool:
    line = line.strip()
    quantity = Quantity.of(line)
    return is_number(line) or (quantity is not None and is_number(quantity.digits))


def _split(text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    # pandas would pad a short line, or take a long line's first cell for an index, in silence.
    lines = io.StringIO(text, newline="")
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [quoted or bare for quoted, bare in _WORD.findall(line)]
        return
    trimmed = (re.sub(r'" +(?=[\r\n]*$)', '"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(
        trimmed, delimiter=separator or "\x1f", skipinitialspace=True, strict=strict
    )
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip().strip("\u200b") for cell in cells]
    except csv.Error as error:
        if strict:
            raise TorchemError(
                f"Line {reader.line_num} is not valid CSV ({error}). Check its quotes."
            ) from error


_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_UNIT = re.compile(r"\[.*\]|\(.*\)|\w{0,3}[%‰°$€£¥µ/²³]\w{0,3}|[kcmM]?[gmlsWVA]h?")
_SETTLE = "Give the line of the column names in dataset.header, or 0 if there is none."


def as_frame(records: Records, header: int | None) -> pd.DataFrame:
    """Without a header, the columns are column1, column2 and so on."""
    if header and header not in records:
        raise TorchemError(f"dataset.header is {header}, but that line is empty.")
    sample = list(records.items())[:_SAMPLE]
    body = [cells for _, cells in sample[len(sample) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    columns = list(zip(*(cells for cells in body if len(cells) == width)))
    used = [place for place, cells in enumerate(columns) if any(cells)]
    valued = [place for place in used if sum(map(_kind, columns[place])) > 0]
    plain = {place for place in valued if not any(map(_has_unit, columns[place]))}
    first = _header_line(sample, used, valued, plain) if header is None else header
    rows = {line: cells for line, cells in records.items() if line > first}
    if first and len(valued) > 1:
        _drop_units(rows, valued)
    _drop_remarks(rows, len(used), has_header=first > 0)
    if not rows:
        raise TorchemError("The file has no rows of data under a line of column names.")
    names = [tidy(name) for name in records[first]] if first else [""] * width
    for line, cells in rows.items():
        if (
            any(cells[len(names) :])
            or any(names[len(cells) :])
            or (not first and len(cells) < width)
        ):
            raise TorchemError(
                f"Line {line} has {len(cells)} cells, but the table has {len(names)} columns. "
                "Correct the line, or give the line of the column names in dataset.header."
            )
        cells[len(names) :] = []
        cells += [""] * (len(names) - len(cells))
    frame = pd.DataFrame(list(rows.values()), list(rows), dtype=object)
    filled = [place for place in frame if names[place] or (frame[place] != "").any()]
    if not first:
        return frame[filled].set_axis(placeholders(len(filled)), axis=1)
    if not names[filled[0]] and not parsing.has_dates(frame[filled[0]]):
        filled = filled[1:]  # A saved index.
    return frame[filled].set_axis([names[at] or f"column{at + 1}" for at in filled], axis=1)


def _kind(cell: str) -> int:
    """1 for a number or a time, -1 for a word, and 0 for a missing value."""
    if cell.lower() in parsing.MISSING:
        return 0
    is_value = (
        is_number(cell) or _is_quantity(cell) or cell.lower() in ("true", "false", "inf", "-inf")
    )
    return 1 if is_value or dates.LOOK.match(cell) else -1


def _has_unit(cell: str) -> bool:
    quantity = Quantity.of(cell)
    return quantity is not None and quantity.unit != ""


def _is_quantity(cell: str) -> bool:
    """A whole number with letters, such as 2m or 1st, may be a column's name. 2 m is a value."""
    quantity = Quantity.of(cell)
    if quantity is None:
        return False
    return not (quantity.has_letters and quantity.digits.isdecimal() and " " not in cell)


def _header_line(
    sample: list[tuple[int, list[str]]], used: list[int], valued: list[int], plain: set[int]
) -> int:
    """The line, above the first row of values, that has words over the columns of values.

    Over a `plain` column, whose numbers have no unit, 10% is a word too.
    """
    headers: list[int] = []
    ambiguous = []
    for line, cells in sample:
        filled = [place for place in used if place < len(cells) and cells[place]]
        if 2 * len(filled) <= len(used) and (not filled or filled != used[1:]):
            continue
        if cells[0].startswith("sep="):
            continue
        named = [cell for cell in cells if cell]
        if not valued or (
            not headers and len(named) > 1 and named == list(map(str, range(len(named))))
        ):
            return line
        kinds = [
            -1
            if place in plain and not headers and _has_unit(cells[place])
            else _kind(cells[place])
            for place in valued
            if place in filled
        ]
        if sum(kinds) < 0:
            # What stands above a blank line is a title.
            if line - 1 not in headers or not _are_units(cells):
                headers = [*headers, line] if line - 1 in headers else [line]
        elif -1 in kinds:
            ambiguous.append(line)
        elif 1 in kinds and (headers or len(cells) > used[-1]):
            later = dict(sample).get(line + 1), dict(sample).get(line + 2)
            # A line such as "Exported,2024-01-31" may still have the header under it.
            if headers or not any(_is_all_words(cells, used) for cells in later):
                break
    widths = {line: sum(map(bool, cells)) for line, cells in sample if line in headers}
    headers = [line for line in headers if widths[line] >= min(len(used), max(widths.values()))]
    if len(headers) > 1:
        raise TorchemError(f"Lines {headers[0]} and {headers[1]} both look like names. {_SETTLE}")
    if ambiguous and not headers:
        raise TorchemError(f"Line {ambiguous[0]} could be names or values. {_SETTLE}")
    return headers[0] if headers else 0


def _are_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if _kind(cell) < 0]
    return 2 * sum(bool(_UNIT.fullmatch(word)) for word in words) > len(words)


def _is_all_words(cells: list[str] | None, places: list[int]) -> bool:
    return cells is not None and all(at < len(cells) and _kind(cells[at]) < 0 for at in places)


def _drop_units(rows: Records, valued: list[int]) -> None:
    for line, cells in list(rows.items())[:1]:
        kinds = [_kind(cells[place]) for place in valued if place < len(cells)]
        if 1 not in kinds and (-1 in kinds or {*cells} - {""} == {"-"}):
            _drop(rows, line, "units")


def _drop_remarks(rows: Records, columns: int, has_header: bool) -> None:
    def is_remark(cells: list[str]) -> bool:
        return columns > 1 and _kind(cells[0]) < 0 and not any(cells[1:])

    while rows and not has_header and is_remark(rows[line := next(iter(rows))]):
        del rows[line]
    for line in [line for line, cells in rows.items() if cells[0].startswith("# ")]:
        del rows[line]
    while rows:
        line, cells = next(reversed(rows.items()))
        if is_remark(cells) and len(cells) < columns:
            _drop(rows, line, "a footnote")
        elif _SUMMARY.fullmatch(cells[0]) and sum(row[0] == cells[0] for row in rows.values()) == 1:
            _drop(rows, line, "a summary")
        else:
            break


def _drop(rows: Records, line: int, what: str) -> None:
    start = " ".join(rows.pop(line))[:40]
    warn(f"Line {line} is left out as {what}: {start!r}.")
