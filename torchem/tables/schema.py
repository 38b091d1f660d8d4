"""Which columns are inputs, targets and time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchem.errors import TorchemError
from torchem.tables import categories, parsing
from torchem.tables.classes import Classes
from torchem.tables.names import listed, loosely, nearest
from torchem.tables.options import AUTOMATIC, Options

_TIME_NAME = re.compile(
    r"(^|[\W_])(date|datetime|time|timestamp|year|month|week|day|hour|step|instant)s?($|[\W_])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Columns:
    """How a table was read. It is saved with the model, so that new rows are read alike."""

    inputs: list[str]
    targets: list[str]
    time: str | None = None
    dates: bool = False
    missing: list[str] = field(default_factory=list)
    lags: int = 0
    classes: Classes | None = None
    sequence: str | None = None
    #: The words of each input that holds text.
    categories: dict[str, list[str]] = field(default_factory=dict)
    options: Options = AUTOMATIC

    @property
    def encoded(self) -> list[tuple[str, str]]:
        """For each column of `read_inputs`: the input it comes from, and what it is called."""
        return [
            (name, name if word is None else f"{name}={word}")
            for name in self.inputs
            for word in self.categories.get(name) or (None,)
        ]

    @property
    def identifiers(self) -> list[str]:
        """The columns that say where a row belongs."""
        return [name for name in dict.fromkeys((self.sequence, self.time)) if name is not None]

    @property
    def outputs(self) -> list[str]:
        """What each of the network's outputs is called."""
        if self.classes is None or not self.classes.exclusive:
            return self.targets
        return [f"{self.targets[0]}={label}" for label in self.classes.labels]

    @property
    def features(self) -> list[str]:
        """What each of the network's inputs is called."""
        lags = range(1, self.lags + 1)
        past = [f"{name}_lag{lag}" for lag in lags for name in self.outputs]
        return [called for _, called in self.encoded] + past

    def read_inputs(self, frame: pd.DataFrame) -> np.ndarray:
        """With no inputs and no lags, the network sees a constant and its drift does the work."""
        if not self.inputs:
            return np.zeros((len(frame), 0 if self.lags else 1))
        return self._read(frame, self.inputs)

    def read_targets(self, frame: pd.DataFrame) -> np.ndarray:
        return self._read(frame, self.targets)

    def read_times(self, frame: pd.DataFrame) -> tuple[np.ndarray, bool]:
        """The times, and whether they were dates."""
        column = frame[find_one(frame, self.time, "The model")]
        return parsing.times(column, self.missing, self.options.dayfirst)

    def renamed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with its columns spelt as in training."""
        names = [*self.inputs, *self.targets, *self.identifiers]
        free = [name for name in frame.columns if name not in names]
        absent = [name for name in names if name not in frame.columns]
        found = {one: loosely(one, absent) for one in free}
        spelt = {one: name for one, name in found.items() if name and loosely(name, free) == one}
        return frame.rename(columns=spelt)

    def _read(self, frame: pd.DataFrame, names: list[str]) -> np.ndarray:
        parts, numeric = [], {}
        for name in names:
            # A name that the model also knows is another column, however alike they look.
            others = {*self.inputs, *self.targets, *self.identifiers} - {name}
            own = frame if name in frame else frame.drop(columns=list(others), errors="ignore")
            column = frame[find_one(own, name, "The model", shown=frame)]
            if name in self.categories:
                parts.append(categories.read(column, self.categories[name], self.missing))
            elif name in self.targets and self.classes is not None:
                parts.append(self.classes.read(column, self.missing))
            else:
                numeric[name] = parsing.numbers(column, self.missing)
                parts.append(numeric[name])
        parsing.warn_of_markers(numeric, frame.index)
        return np.column_stack(parts)


def as_list(value: Any) -> list[str]:
    """A list, or text such as `a`, `a,b` or `[a, 'b']`, as a list of texts."""
    if value is None or isinstance(value, (list, tuple)):
        return [str(item) for item in value or ()]
    return [unquote(piece.strip()) for piece in _pieces(str(value))]


def unquote(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if quoted and text[0] not in text[1:-1] else text


def find_one(frame: pd.DataFrame, name: Any, asker: str, shown: pd.DataFrame | None = None) -> str:
    if (found := _match(frame, str(name))) is not None:
        return found
    raise TorchemError(
        f"{asker} needs a column {str(name)!r}, but the file has "
        f"{listed(frame if shown is None else shown)}.{nearest(str(name), frame)}"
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
    frame: pd.DataFrame, taken: Sequence[str | None], missing: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The columns that have no other role, and those left out as free text or too sparse."""
    free = [name for name in frame.columns if name not in taken]
    unusable = [
        name
        for name in free
        if (
            not categories.suits(frame[name], missing)
            if parsing.is_text(frame[name], missing)
            # Such a column would cost more than half of the rows.
            else parsing.is_mostly_missing(frame[name], missing)
        )
    ]
    return [name for name in free if name not in unusable], unusable


def time_like(frame: pd.DataFrame, targets: Sequence[str]) -> list[str]:
    return [
        name
        for name in frame.columns
        if name not in targets
        and (name == "t" or _TIME_NAME.search(name) or parsing.has_dates(frame[name]))
    ]


def _pieces(text: str) -> list[str]:
    text = text.strip()
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    return inner.split(",") if inner.strip() else []


def _match(frame: pd.DataFrame, name: str) -> str | None:
    # Those who do know Hydra's grammar will quote or escape a name.
    spellings = (name, unquote(name.strip()), re.sub(r"\\(.)", r"\1", name))
    return next(filter(None, (loosely(one, frame.columns) for one in spellings)), None)
