"""Inputs that make a model look better than it is, or that can only mislead it."""

import re

import numpy as np
import pandas as pd

from torchem.errors import listed, warn
from torchem.tables.schema import Schema

_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|no|nr|number|code|index|serial)$|^id[\W_])|[a-z]I[Dd]$"
)
_FEWEST_ROWS, _MOST_ROWS, _MOST_COLUMNS = 20, 5000, 500
#: What a sum of rounded values leaves, as a share of the target's spread.
_EXACT = 1e-3


def warn_of_suspects(schema: Schema, x: np.ndarray, y: np.ndarray, is_series: bool) -> None:
    if len(x) < _FEWEST_ROWS or not schema.inputs:
        return
    names = [called for _, called in schema.encoded]
    for name, column in zip(names, x.T):
        if is_series and (np.diff(column) > 0).all():
            continue  # The run says so in its notes.
        if _is_identifier(name, column):
            warn(
                f"The input {name!r} has another whole number in every row, like an identifier "
                "or a row number. Unless it measures something, leave it out with dataset.inputs."
            )
    rows = slice(None, None, len(x) // _MOST_ROWS + 1)
    for target, values in zip(schema.outputs, y[rows].T.astype(float)):
        if leaks := _leaks(x[rows, : len(names)].astype(float), values, is_series):
            warn(
                f"{target!r} follows exactly from {listed(names[at] for at in leaks)}, which looks "
                "like a leak. If they are not known before the target, leave them out with "
                "dataset.inputs."
            )
            return


def _is_identifier(name: str, column: np.ndarray) -> bool:
    if (column % 1 != 0).any() or len(np.unique(column)) < len(column):
        return False
    return bool(_ID_NAME.search(name)) or np.ptp(column) < 1.2 * len(column)


def _leaks(x: np.ndarray, y: np.ndarray, is_series: bool) -> list[int]:
    """The columns of which the target is a weighted sum, or else one that ranks the rows alike."""
    usable = np.flatnonzero(np.isfinite(x).mean(0) > 0.8)[:_MOST_COLUMNS]
    known = np.isfinite(y) & np.isfinite(x[:, usable]).all(1)
    x, y = x[known][:, usable], y[known]
    if len(y) < _FEWEST_ROWS or not y.std() or not len(usable):
        return []
    z, wanted = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1), (y - y.mean()) / y.std()
    slopes = np.linalg.lstsq(z, wanted, rcond=None)[0]
    if len(y) >= len(usable) + _FEWEST_ROWS / 2 and (z @ slopes - wanted).std() < _EXACT:
        return usable[np.abs(slopes) > 10 * _EXACT].tolist()
    # Over time, any two rising columns rank the rows alike.
    ranks = pd.DataFrame(np.c_[y, x]).rank().to_numpy().T
    alike = (ranks[1:] == ranks[0]).all(1) | (ranks[1:] + ranks[0] == len(y) + 1).all(1)
    return [] if is_series else usable[alike].tolist()
