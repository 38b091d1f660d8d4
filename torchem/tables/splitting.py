"""Which rows are held out for testing. Each function returns a mask of the test rows."""

import numpy as np
import pandas as pd

from torchem.errors import TorchemError
from torchem.tables.frames import where


def from_column(column: pd.Series) -> np.ndarray:
    labels = column.str.lower()
    unknown = column[~labels.isin(["train", "test"])]
    if len(unknown):
        raise TorchemError(
            f"{where(unknown)}: {unknown.iloc[0]!r} is neither "
            "train nor test. Correct it, or pass dataset.split=null to split without this column."
        )
    return (labels == "test").to_numpy(bool)


def at_random(rows: int, fraction: float, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(rows) < _test_rows(rows, fraction)


def at_end(times: np.ndarray, observed: np.ndarray, fraction: float) -> np.ndarray:
    """The end of a sorted series, holding `fraction` of the rows that have a target.

    The cut moves to the nearest change of time, so that equal times stay together.
    """
    known = times[observed]
    wanted = _test_rows(len(known), fraction)
    cuts = np.flatnonzero(np.diff(known) > 0) + 1
    if not wanted or not len(cuts):
        return np.zeros(len(times), dtype=bool)
    return times >= known[cuts[np.abs(len(known) - cuts - wanted).argmin()]]


def _test_rows(rows: int, fraction: float) -> int:
    if type(fraction) not in (int, float) or not 0 <= fraction < 1:
        raise TorchemError(f"dataset.test_fraction must be from 0 to under 1; got {fraction!r}.")
    return min(round(rows * fraction), rows - 1)
