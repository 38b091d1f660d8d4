"""An input of words becomes one column of ones and zeros for each word."""

import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from torchem.errors import TorchemError, listed, silenced, warn
from torchem.tables import parsing
from torchem.tables.frames import as_text, where
from torchem.tables.names import nearest, tidy

#: The most words of an input: one that is named, and one that is taken unasked.
_MOST, _MOST_BY_DEFAULT = 100, 20
#: A model that takes any number keeps the commonest that repeat, as many as fit in these limits.
_MOST_KEPT, _MOST_CELLS = 1000, 30_000_000
#: A word that occurs once may be a slip for one that occurs this often.
_USUAL = 5
#: Stands for the rest.
OTHER = "(other)"


def is_worded(column: pd.Series, missing: Sequence[str]) -> bool:
    """Whether an input holds words or dates, or a few sizes or counts with words among them."""
    if column.dtype != object or parsing.is_text(column, missing):
        return parsing.is_text(column, missing)
    counts = parsing.labelled(column, missing).value_counts()
    if len(counts) > min(_MOST_BY_DEFAULT, len(column) / _USUAL):
        return False
    words = counts[parsing.unreadable(counts.index.to_series(), missing)]
    return len(words) > 0 and bool((words > 1).all())


def is_dated(column: pd.Series, missing: Sequence[str]) -> bool:
    """A few values that only look like dates, such as 08:00 or 2019-20, are words."""
    if not parsing.has_dates(column) or column.nunique() > min(_MOST, len(column) / 2):
        return parsing.has_dates(column)
    try:
        with silenced():
            return parsing.times(column, missing, dayfirst=None)[1]
    except TorchemError as error:
        return "month first" in str(error) and not column.str.contains(r"^\d+\.\d+\.\d$").any()


def suits(column: pd.Series, missing: Sequence[str], many: bool = False) -> bool:
    """Whether the words repeat as categories do, and names, notes and dates do not."""
    keys = parsing.labelled(column, missing).map(_key)
    few = 2 <= keys.nunique() <= min(len(keys) if many else _MOST_BY_DEFAULT, len(keys) / 2)
    return few and (many or 2 * len(keys) >= len(column)) and not is_dated(column, missing)


def of(column: pd.Series, missing: Sequence[str], many: bool = False) -> list[str]:
    # The commonest spelling comes last, and so names its category.
    counts = parsing.labelled(column, missing).value_counts(ascending=True)
    spellings = {_key(word): tidy(word) for word in counts.index}
    if len(spellings) <= _MOST:
        _warn_of_strays(column, counts.groupby(_key).sum(), spellings)
        return [spellings[key] for key in sorted(spellings)]
    if not many:
        raise TorchemError(
            f"{column.name!r} has {len(spellings):,} different words, past the limit of {_MOST} "
            "categories for one network. Leave it out, or use the automatic committee."
        )
    counts = counts.groupby(_key).sum().sort_values(ascending=False, kind="stable")
    kept = counts[counts > 1].index[: min(_MOST_KEPT, max(_MOST, _MOST_CELLS // len(column)))]
    if not len(kept):
        warn(f"No word of column {column.name!r} occurs twice, so nothing is learned from it.")
    return [spellings[key] for key in sorted(kept)] + [OTHER] * (len(kept) < len(counts))


def read(column: pd.Series, known: Sequence[str], missing: Sequence[str]) -> np.ndarray:
    """NaN for a missing word, and all zeros for one that training did not see."""
    column, numbers = as_text(column), {_key(word): place for place, word in enumerate(known)}
    exact = {word.casefold(): place for place, word in enumerate(known)}
    found = {one: exact.get(one.casefold(), numbers.get(_key(one), -1)) for one in column.unique()}
    places = np.array([found[cell] for cell in column])
    present = (places >= 0) | column.index.isin(parsing.labelled(column, missing).index)
    if known[-1] == OTHER:
        places[places < 0] = len(known) - 1
    if len(unseen := column[present & (places < 0)]):
        warn(
            f"{where(unseen)}: training did not see "
            f"{listed(unseen.unique())}. Such rows ({len(unseen):,}) count as none of "
            f"{listed(known)}.{nearest(unseen.iloc[0], known)}"
        )
    return np.where(present[:, None], places[:, None] == np.arange(len(known)), np.nan)


def warn_of_lookalikes(labels: pd.Series) -> None:
    """Labels are kept as they are written, so a slip in one makes a class of its own."""
    counts = labels.value_counts()
    spellings: dict[str, str] = {}
    for label in counts.index:
        if (usual := spellings.setdefault(_key(label), label)) != label:
            warn(
                f"Column {labels.name!r} has both {usual!r} and {label!r}, which are separate "
                "classes. If they mean the same, correct one."
            )
            return
    _warn_of_strays(labels, counts.groupby(_key).sum(), spellings)


def _warn_of_strays(column: pd.Series, counts: pd.Series, spellings: dict[str, str]) -> None:
    usual = [key for key in counts.index[counts >= _USUAL] if len(key) > 2]
    for key in counts.index[counts == 1]:
        # Words that differ in a number, such as "zone 1" and "zone 2", are meant to.
        alike = [one for one in usual if not any(map(str.isdigit, one))]
        near = [one for one in alike if one in key] or get_close_matches(key, alike, 1, 0.75)
        if near:
            warn(
                f"Column {column.name!r} has {spellings[key]!r} only once, as a category of its "
                f"own. If it means {spellings[near[0]]!r}, correct it."
            )
            return


def _key(word: str) -> str:
    """The same for spellings that differ in width, case, decimal mark or a stray full stop."""
    key = unicodedata.normalize("NFKC", tidy(word)).casefold().replace(",", ".")
    return key.rstrip(".;。 ") or key
