"""An input of words becomes one column of ones and zeros for each word."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchem.errors import TorchemError, TorchemWarning
from torchem.tables import parsing
from torchem.tables.names import listed, nearest, tidy

_MOST = 100
_MOST_BY_DEFAULT = 20


def suits(column: pd.Series, missing: Sequence[str]) -> bool:
    """Whether the words repeat as categories do, and names, notes and dates do not."""
    keys = parsing.labelled(column, missing).map(_key)
    few = 2 <= keys.nunique() <= min(_MOST_BY_DEFAULT, len(keys) / 2)
    return few and 2 * len(keys) >= len(column) and not parsing.has_dates(column)


def of(column: pd.Series, missing: Sequence[str]) -> list[str]:
    if parsing.has_dates(column):
        raise TorchemError(
            f"{column.name!r} holds dates. Name it in dataset.time, not as an input."
        )
    # The commonest spelling comes last, and so names its category.
    words = parsing.labelled(column, missing).value_counts(ascending=True).index
    spellings = {_key(word): tidy(word) for word in words}
    if len(spellings) > _MOST:
        raise TorchemError(
            f"{column.name!r} has {len(spellings):,} different words, past the limit of {_MOST} "
            "categories. Leave it out of dataset.inputs."
        )
    return [spellings[key] for key in sorted(spellings)]


def read(column: pd.Series, known: Sequence[str], missing: Sequence[str]) -> np.ndarray:
    """NaN for a missing word, and all zeros for one that training did not see."""
    numbers = {_key(word): place for place, word in enumerate(known)}
    places = np.array([numbers.get(_key(cell), -1) for cell in column])
    present = (places >= 0) | column.index.isin(parsing.labelled(column, missing).index)
    if len(unseen := column[present & (places < 0)]):
        warnings.warn(
            f"Line {unseen.index[0]}, column {column.name!r}: training did not see "
            f"{listed(unseen.unique())}. Such rows ({len(unseen):,}) count as none of "
            f"{listed(known)}.{nearest(unseen.iloc[0], known)}",
            TorchemWarning,
            stacklevel=2,
        )
    return np.where(present[:, None], places[:, None] == np.arange(len(known)), np.nan)


def _key(word: str) -> str:
    return tidy(word).casefold()
