"""Finding the columns that the user names, and choosing those left open."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchem.data import categories, parsing
from torchem.data.frames import is_declared, loosely, nearest
from torchem.errors import TorchemError, listed

TIME_NAME = re.compile(
    r"^t$|(^|[\W_])(date|datetime|time|timestamp|year|month|week|day|hour|step|instant)s?($|[\W_])",
    re.IGNORECASE,
)


def as_list(value: Any) -> list[str]:
    """A list, or text such as `a`, `a,b` or `[a, 'b']`, as a list of texts."""
    if value is None or isinstance(value, (list, tuple)):
        return [str(item) for item in value or ()]
    return [unquote(piece.strip()) for piece in _pieces(str(value))]


def unquote(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if quoted and text[0] not in text[1:-1] else text


def find_one(frame: pd.DataFrame, name: Any, asker: str) -> str:
    if (column := _match(frame, str(name))) is not None:
        return column
    raise TorchemError(
        f"{asker} needs a column {str(name)!r}, but the file has "
        f"{listed(frame)}.{nearest(str(name), frame)}"
    )


def find(frame: pd.DataFrame, wanted: Any, asker: str) -> list[str]:
    """The columns that a name or a list means. The header says which commas belong to a name."""
    if isinstance(wanted, (list, tuple)):
        names = [find_one(frame, name, asker) for name in wanted]
    elif (whole := _match(frame, str(wanted))) is not None:
        names = [whole]
    else:
        names, pieces = [], _pieces(str(wanted))
        while pieces:
            lengths = range(len(pieces), 0, -1)
            length = next((n for n in lengths if _match(frame, ",".join(pieces[:n]))), 1)
            names.append(find_one(frame, ",".join(pieces[:length]).strip(), asker))
            pieces = pieces[length:]
    if len(set(names)) < len(names):
        raise TorchemError(f"{asker} names a column twice: {names}.")
    return names


def default_inputs(
    frame: pd.DataFrame, taken: Sequence[str | None], missing: Sequence[str], gaps: bool
) -> tuple[list[str], list[str]]:
    """The columns that have no other role, and those left out as free text or too sparse."""
    free = [name for name in frame.columns if name not in taken]
    unusable = [name for name in free if not _is_usable(frame[name], missing, gaps)]
    return [name for name in free if name not in unusable], unusable


def _is_usable(column: pd.Series, missing: Sequence[str], gaps: bool) -> bool:
    if is_declared(column) or parsing.is_text(column, missing):
        return categories.looks_categorical(column, missing, gaps)
    present = parsing.present_share(column, missing)
    return present > 0 if gaps else present >= 0.5  # Or it would cost half of the rows.


def time_like(frame: pd.DataFrame, targets: Sequence[str]) -> list[str]:
    others = [name for name in frame.columns if name not in targets]
    return [name for name in others if _could_be_time(frame[name])]


def _could_be_time(column: pd.Series) -> bool:
    """Dates, or numbers under a name such as "day" that are in order."""
    if (dated := parsing.has_dates(column)) or not TIME_NAME.search(str(column.name)):
        return dated
    values = pd.to_numeric(column, errors="coerce").dropna()
    steps = values.diff().dropna()
    return len(steps) > 0 and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9


def _pieces(text: str) -> list[str]:
    text = text.strip()
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    return inner.split(",") if inner.strip() else []


def _match(frame: pd.DataFrame, name: str) -> str | None:
    # Those who do know Hydra's grammar will quote or escape a name.
    spellings = (name, unquote(name.strip()), re.sub(r"\\(.)", r"\1", name))
    return next(filter(None, (loosely(spelling, frame.columns) for spelling in spellings)), None)
