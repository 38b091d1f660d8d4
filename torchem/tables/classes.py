"""Targets that are class labels. In rows they are ones and zeros, with NaN for a missing label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchem.core.labels import Label
from torchem.errors import TorchemError
from torchem.tables import parsing

_FEW = 20


@dataclass(frozen=True)
class Classes:
    labels: list[Label]
    #: One column per class. Otherwise there are two classes, and a 1 stands for the second.
    exclusive: bool

    @classmethod
    def of(
        cls, targets: pd.DataFrame, named: Sequence[str], likelihood: str, missing: Sequence[str]
    ) -> "Classes":
        """The classes that are named, or else those in the targets."""
        if named:
            labels = parsing.typed_labels(named)
            if len(set(labels)) < len(labels):
                raise TorchemError(f"model.classes names a class twice: {list(named)}.")
        else:
            cells = [cell for name in targets for cell in parsing.labelled(targets[name], missing)]
            labels = sorted(set(parsing.typed_labels(cells)))
            if len(labels) > max(_FEW, len(cells) / 2):
                raise TorchemError(
                    f"The target has {len(labels):,} different values in {len(cells):,} cells, "
                    "too many to be classes. Check dataset.target and model.likelihood."
                )
        found = f"The target's classes are {_listed(labels) or 'none'}"
        if len(labels) < 2:
            raise TorchemError(f"{found}, but two are needed. model.classes can name them all.")
        if likelihood == "bernoulli" and len(labels) > 2:
            raise TorchemError(
                f"{found}, but bernoulli takes two. Use model.likelihood=categorical."
            )
        exclusive = likelihood == "categorical" or len(labels) > 2
        if exclusive and targets.shape[1] > 1:
            raise TorchemError(f"{found}. Several targets must share the same two; train on one.")
        return cls(labels, exclusive)

    def read(self, column: pd.Series, missing: Sequence[str]) -> np.ndarray:
        places: dict[Any, int] = {label: place for place, label in enumerate(self.labels)}
        present = parsing.labelled(column, missing).index
        indices = np.full(len(column), np.nan)
        for row, (line, cell) in enumerate(column.items()):
            # Our own CSV files put a quote before a label that looks like a formula.
            spellings = (cell, cell.removeprefix("'"), *parsing.typed_labels([cell]))
            if known := [places[one] for one in spellings if one in places]:
                indices[row] = known[0]
            elif line in present:
                raise TorchemError(
                    f"Line {line}, column {column.name!r}: {cell[:60]!r} is not one of the classes "
                    f"{_listed(self.labels)}. Correct it, or train with it in model.classes."
                )
        return self.columns(indices[:, None])

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """From a column of class numbers."""
        return (indices == np.arange(len(self.labels))) + 0 * indices if self.exclusive else indices

    def written(self, y: Any) -> np.ndarray:
        """Each target's most probable label, or None."""
        y = np.asarray(y)
        indices = y.argmax(1, keepdims=True) if self.exclusive else (y > 0.5).astype(int)
        known = ~np.isnan(y[:, : indices.shape[1]])
        return np.array([*self.labels, None], dtype=object)[np.where(known, indices, -1)]

    def for_model(self, y: Any) -> Any:
        """A model reads one column per class as it is, but a single column as labels."""
        return y if self.exclusive or self.labels == [0, 1] else self.written(y)

    def __str__(self) -> str:
        return _listed(self.labels)


def classes_of(
    targets: pd.DataFrame, likelihood: str, named: list[str], missing: list[str]
) -> Classes | None:
    """None where the targets are to be read as numbers."""
    worded = [
        name
        for name, column in targets.items()
        if parsing.is_text(column, missing) or parsing.is_truths(column, missing)
    ]
    if likelihood == "auto" and worded and len(worded) < targets.shape[1] and not named:
        raise TorchemError(
            f"Of the targets, only {_listed(worded)} holds labels. Train on labels or on numbers."
        )
    if likelihood in ("bernoulli", "categorical") or (likelihood == "auto" and (named or worded)):
        return Classes.of(targets, named, likelihood, missing)
    return None


def _listed(labels: Sequence[Label]) -> str:
    return ", ".join(map(repr, labels[:_FEW])) + (", ..." if len(labels) > _FEW else "")
