"""Targets that are class labels. In rows they are ones and zeros, with NaN for a missing label."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchem.core.labels import Labels
from torchem.errors import TorchemError, listed
from torchem.tables import categories, parsing
from torchem.tables.frames import as_text, where

_FEW = 20


def of(
    targets: pd.DataFrame, likelihood: str, named: list[str], missing: list[str]
) -> Labels | None:
    """The classes that are named, or else those in the targets. None if they hold numbers."""
    tests = parsing.is_text, parsing.is_truths
    worded = [name for name in targets if any(test(targets[name], missing) for test in tests)]
    if likelihood == "auto" and worded and len(worded) < targets.shape[1] and not named:
        raise TorchemError(
            f"Of the targets, only {listed(worded)} holds labels. Train on labels or on numbers."
        )
    if likelihood not in ("bernoulli", "categorical", "auto" if named or worded else None):
        return None
    if named:
        labels = parsing.typed_labels(named)
        if len(set(labels)) < len(labels):
            raise TorchemError(f"model.classes names a class twice: {list(named)}.")
    else:
        columns = [parsing.labelled(targets[name], missing) for name in targets]
        cells = [cell for column in columns for cell in column]
        labels = sorted(set(parsing.typed_labels(cells)))
        if len(labels) > max(_FEW, len(cells) / 2):
            raise TorchemError(
                f"The target has {len(labels):,} different values in {len(cells):,} cells, "
                "too many to be classes. Check dataset.target and model.likelihood."
            )
        if any(isinstance(label, str) for label in labels):
            for column in columns:
                categories.warn_of_lookalikes(column)
    found = f"The target's classes are {listed(labels) or 'none'}"
    if len(labels) < 2:
        raise TorchemError(f"{found}, but two are needed. model.classes can name them all.")
    if likelihood == "bernoulli" and len(labels) > 2:
        raise TorchemError(f"{found}, but bernoulli takes two. Use model.likelihood=categorical.")
    exclusive = likelihood == "categorical" or len(labels) > 2
    if exclusive and targets.shape[1] > 1:
        raise TorchemError(f"{found}. Several targets must share the same two; train on one.")
    return Labels(labels, exclusive)


def read(column: pd.Series, labels: Labels, missing: Sequence[str]) -> np.ndarray:
    places: dict[Any, int] = {label: place for place, label in enumerate(labels.classes)}
    present = parsing.labelled(column, missing).index
    indices = np.full(len(column), np.nan)
    for row, (line, cell) in enumerate(as_text(column).items()):
        # Our own CSV files put a quote before a label that looks like a formula.
        spellings = (cell, cell.removeprefix("'"), *parsing.typed_labels([cell]))
        if known := [places[one] for one in spellings if one in places]:
            indices[row] = known[0]
        elif line in present:
            raise TorchemError(
                f"{where(column, row)}: {cell[:60]!r} is not one of the classes "
                f"{listed(labels.classes)}. Correct it, or train with it in model.classes."
            )
    return labels.columns(indices[:, None])
