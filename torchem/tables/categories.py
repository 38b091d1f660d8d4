"""An input of words becomes one column of ones and zeros for each word."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchem.errors import TorchemError, listed, warn
from torchem.tables import parsing
from torchem.tables.frames import as_text, where
from torchem.tables.names import nearest, tidy

_MOST = 100
_MOST_BY_DEFAULT = 20


def suits(column: pd.Series, missing: Sequence[str]) -> bool:
    """Whether the words repeat as categories do, and names, notes and dates do not."""
    keys = parsing.labelled(column, missing).map(_key)
    few = 2 <= keys.nunique() <= min(_MOST_BY_DEFAULT, len(keys) / 2)
    return few and 2 * len(keys) >= len(column) and not parsing.has_dates(column)


def of(column: pd.Series, missing: Sequence[str]) -> list[str]:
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
    column, numbers = as_text(column), {_key(word): place for place, word in enumerate(known)}
    places = np.array([numbers.get(_key(cell), -1) for cell in column])
    present = (places >= 0) | column.index.isin(parsing.labelled(column, missing).index)
    if len(unseen := column[present & (places < 0)]):
        warn(
            f"{where(unseen)}: training did not see "
            f"{listed(unseen.unique())}. Such rows ({len(unseen):,}) count as none of "
            f"{listed(known)}.{nearest(unseen.iloc[0], known)}"
        )
    return np.where(present[:, None], places[:, None] == np.arange(len(known)), np.nan)


def _key(word: str) -> str:
    return tidy(word).casefold()
