"""Text files: their encoding, their separator and their cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from charset_normalizer import from_bytes

from torchem.errors import TorchemError, warn
from torchem.tables.files.numerals import is_number
from torchem.tables.options import check_size
from torchem.tables.parsing import MISSING
from torchem.tables.typed import Typed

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


def read(raw: bytes, encoding: str | None) -> tuple[Records, str]:
    """The records, and their separator."""
    text = _decoded(raw, encoding).replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\0-\x08]", text):
        raise TorchemError(
            "The file is not text, nor a spreadsheet, Parquet, NumPy or MATLAB file."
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
    marked = next((name for mark, name in _MARKED.items() if raw.startswith(mark)), None)
    start = raw[:2000]
    if not marked and not encoding and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if not marked:
        # Text in a legacy code page is next to never valid UTF-8.
        with suppress(UnicodeDecodeError):
            return raw.decode()
    name = marked or encoding or _code_page(raw)
    try:
        return raw.decode(name)
    except (UnicodeError, LookupError) as error:
        raise TorchemError(
            f"The file cannot be read as {name} text. Save it as UTF-8, or name its code page, "
            "as in dataset.encoding=cp1252."
        ) from error


def _code_page(raw: bytes) -> str:
    if b"\0" in raw:
        return "latin-1"  # Not text, as the caller will find.
    lines = ((n, line) for n, line in enumerate(io.BytesIO(raw), 1) if not line.isascii())
    numbers, telling = zip(*itertools.islice(lines, _SAMPLE))
    sample, name = b"".join(telling), "cp1252"
    # A few lone accents are too little for a detector, and are most often Western European.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        name = best.encoding if (best := from_bytes(sample).best()) else name
    warn(
        f"The file is not UTF-8, and is read as {name}: line {numbers[0]} is "
        f"{telling[0].decode(name, 'replace').strip()[:60]!r}. dataset.encoding names another."
    )
    return name


def _separator(text: str) -> str:
    """The one that cuts the first lines most evenly, and into the most numbers; "" for none."""
    lines = (line for line in io.StringIO(text[:200_000], newline=None) if line.strip())
    sample = list(itertools.islice(lines, _SAMPLE))
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n', sample[0])):
        return declared[1]
    named = list(itertools.takewhile(lambda line: not _is_value(line), sample))
    rest = [line for line in sample[len(named) :] if line.strip().lower() not in MISSING]
    single = named and all(map(_is_value, rest))
    scores = {"": 0.0}
    for separator in "\t;|, ":
        rows = [cells for _, cells in _split("".join(sample), separator, strict=False)]
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda width: (widths[width], width), default=0)
        # Under a lone name, 1,5 is one number.
        if width < 2 or (single and all(len(cells) < 2 for cells in rows[: len(named)])):
            continue
        cells = [cell for row in rows for cell in row[:50]]
        numeric = sum(map(is_number, cells)) / len(cells)
        # "Zone 1" under the name "site" is one cell.
        worded = len(rows[0]) == 1 and all(row and row[0].isalpha() for row in rows)
        if separator != " " or (numeric and not worded):
            scores[separator] = widths[width] / len(rows) + numeric / 2 - 0.1 * (separator == " ")
            # These are rarely there by chance, as commas are in numbers and spaces in text.
            scores[separator] += 0.25 * (separator in "\t;|")
    best = max(scores, key=lambda separator: scores[separator])
    return best or ("," if not single and named and "," in named[0] else "")


def _is_value(line: str) -> bool:
    typed = Typed.of(line := line.strip())
    return is_number(line) or (typed is not None and is_number(typed.digits))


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
