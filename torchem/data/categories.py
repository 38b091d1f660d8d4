"""The words in a table: the categories of an input, and the classes of a target."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from torchem.data import parsing
from torchem.data.dates import AmbiguousDateError, refuse_cells
from torchem.data.frames import as_text, is_declared, is_periodic, nearest, tidy, where
from torchem.data.labels import Label, Labels
from torchem.errors import TorchemError, listed, warn

#: The most categories of an input that the user names, and of one that is taken by default.
_MOST, _MOST_BY_DEFAULT = 100, 20
#: A model that takes any number keeps the commonest that repeat, as many as fit in these limits.
_MOST_KEPT, _MOST_CELLS = 1000, 30_000_000
#: A word that occurs once may be a typo for one that occurs this often.
_USUAL = 5
#: Stands for the rest.
OTHER = "(other)"


def is_categorical(column: pd.Series, missing: Sequence[str]) -> bool:
    """Whether an input holds words or dates, or a few sizes or counts with words among them."""
    if is_declared(column) or is_periodic(column):
        return True
    if (is_text := parsing.is_text(column, missing)) or column.dtype != object:
        return is_text
    counts = parsing.labelled(column, missing).value_counts()
    if len(counts) > min(_MOST_BY_DEFAULT, len(column) / _USUAL):
        return False
    words = counts[parsing.unreadable(counts.index.to_series(), missing)]
    return len(words) > 0 and bool((words > 1).all())


def is_date_column(column: pd.Series, missing: Sequence[str]) -> bool:
    """A few values that only look like dates, such as 08:00 or 2019-20, are words."""
    if is_declared(column) or is_periodic(column):
        return is_periodic(column)
    has_dates = parsing.has_dates(column)
    if not has_dates or column.nunique() > min(_MOST, len(column) / 2):
        return has_dates
    try:
        return parsing.times(column, missing, dayfirst=None)[1]
    except AmbiguousDateError:
        return not column.str.contains(r"^\d+\.\d+\.\d$").any()  # Versions, such as 1.2.3.
    except TorchemError:
        return False


def looks_categorical(column: pd.Series, missing: Sequence[str], many: bool = False) -> bool:
    """Whether the words repeat as categories do, and names, notes and dates do not."""
    keys = parsing.labelled(column, missing).map(_key)
    few = 2 <= keys.nunique() <= min(len(keys) if many else _MOST_BY_DEFAULT, len(keys) / 2)
    return few and (many or 2 * len(keys) >= len(column)) and not is_date_column(column, missing)


def categories_of(column: pd.Series, missing: Sequence[str], many: bool = False) -> list[str]:
    """The column's categories, sorted. With `many`, rare ones are pooled as `OTHER`."""
    # The commonest spelling comes last, and so names its category.
    counts = parsing.labelled(column, missing).value_counts(ascending=True)
    key = tidy if is_declared(column) else _key
    spellings = {key(word): tidy(word) for word in counts.index}
    if len(spellings) <= _MOST:
        if not is_declared(column):
            refuse_spellings(column.name, {*map(_plain, counts.index)}, "categories")
            _warn_of_typos(column, counts.groupby(key).sum(), spellings)
        return sorted(spellings.values(), key=_order)
    if not many:
        raise TorchemError(
            f"{column.name!r} has {len(spellings):,} different words, past the limit of {_MOST} "
            "categories for one network. Leave it out, or use the automatic committee."
        )
    counts = counts.groupby(key).sum().sort_values(ascending=False, kind="stable")
    kept = counts[counts > 1].index[: min(_MOST_KEPT, max(_MOST, _MOST_CELLS // len(column)))]
    if not len(kept):
        warn(f"No word of column {column.name!r} occurs twice, so nothing is learned from it.")
    return sorted(map(spellings.__getitem__, kept), key=_order) + [OTHER] * (
        len(kept) < len(counts)
    )


def _order(word: str) -> tuple[str, str]:
    return _key(word), word


def one_hot(column: pd.Series, known: Sequence[str], missing: Sequence[str]) -> np.ndarray:
    """Shaped (rows, known): NaN for a missing word, and zeros for one unseen in training."""
    cells = as_text(column)
    place_of = dict.fromkeys(cells.unique(), -1)
    for spelling in (str, str.casefold, _key, _code):
        if unplaced := [cell for cell, place in place_of.items() if place < 0]:
            numbers = {spelling(word): place for place, word in enumerate(known)}
            place_of |= {cell: numbers.get(spelling(cell), -1) for cell in unplaced}
    places = np.array([place_of[cell] for cell in cells.tolist()])
    if not (present := places >= 0).all():
        present |= column.index.isin(parsing.labelled(column, missing).index)
    if known[-1] == OTHER:
        places[places < 0] = len(known) - 1
    if len(unseen := cells[present & (places < 0)]):
        warn(
            f"{where(unseen)}: training did not see "
            f"{listed(unseen.unique())}. Such rows ({len(unseen):,}) count as none of "
            f"{listed(known)}.{nearest(unseen.iloc[0], known)}"
        )
    return np.where(present[:, None], places[:, None] == np.arange(len(known)), np.nan)


def check_labels(labels: pd.Series) -> None:
    """Labels are kept as they are written, so a typo in one makes a class of its own."""
    counts = labels.value_counts()
    refuse_spellings(labels.name, counts.index, "classes")
    spellings = {_key(label): label for label in counts.index}
    _warn_of_typos(labels, counts.groupby(_key).sum(), spellings)


def refuse_spellings(column: Any, words: Iterable[str], kind: str) -> None:
    """Refuse distinct words that differ only in case, spacing, width or a full stop."""
    spellings: dict[str, str] = {}
    for word in sorted(words):
        # Between digits a space may part two numbers, as in "1 12" and "11 2".
        key = re.sub(r"(?<!\d) | (?!\d)", "", _key(word))
        if (other := spellings.setdefault(key, word)) != word:
            raise TorchemError(
                f"Column {column!r} has both {other!r} and {word!r}, which could be one or two "
                f"{kind}. Spell them alike if they mean the same, and else rename one."
            )


def _warn_of_typos(column: pd.Series, counts: pd.Series, spellings: dict[str, str]) -> None:
    usual = [key for key in counts.index[counts >= _USUAL] if len(key) > 2]
    for key in counts.index[counts == 1]:
        # Words that differ in a number, such as "zone 1" and "zone 2", are meant to.
        alike = [word for word in usual if not any(map(str.isdigit, word))]
        near = [word for word in alike if word in key] or get_close_matches(key, alike, 1, 0.75)
        if near:
            warn(
                f"Column {column.name!r} has {spellings[key]!r} only once, as a category of its "
                f"own. If it means {spellings[near[0]]!r}, correct it."
            )
            return


def _plain(word: str) -> str:
    """The same for spellings that differ in width, decimal mark or a stray full stop."""
    plain = unicodedata.normalize("NFKC", tidy(word)).replace(",", ".")
    return plain.rstrip(".;。 ") or plain


def _key(word: str) -> str:
    return _plain(word).casefold()


def _code(word: str) -> str:
    """The same for 02134, 2134 and 2134.0, as a code becomes on its way through a file."""
    digits = re.fullmatch(r"0*(\d+)(?:\.0*)?", word)
    return digits[1] if digits else word


#: A target may have this many classes however few its rows.
_FEW_CLASSES = 20


def class_labels(
    targets: pd.DataFrame, likelihood: str, named: list[str], missing: list[str]
) -> Labels | None:
    """The classes that are named, or else those in the targets. None if they hold numbers."""
    tests = parsing.is_text, parsing.is_boolean, lambda column, _: is_declared(column)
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
        if len(labels) > max(_FEW_CLASSES, len(cells) / 2):
            raise TorchemError(
                f"The target has {len(labels):,} different values in {len(cells):,} cells, "
                "too many to be classes. Check dataset.target and model.likelihood."
            )
        if any(isinstance(label, str) for label in labels):
            for name, column in zip(targets, columns, strict=True):
                if not is_declared(targets[name]):
                    check_labels(column)
    stated = f"The target's classes are {listed(labels) or 'none'}"
    if len(labels) < 2:
        raise TorchemError(f"{stated}, but two are needed. model.classes can name them all.")
    if likelihood == "bernoulli" and len(labels) > 2:
        raise TorchemError(f"{stated}, but bernoulli takes two. Use model.likelihood=categorical.")
    exclusive = likelihood == "categorical" or len(labels) > 2
    if exclusive and targets.shape[1] > 1:
        raise TorchemError(f"{stated}. Several targets must share the same two; train on one.")
    return Labels(labels, exclusive)


def as_labels(
    column: pd.Series, classes: list[Label], missing: Sequence[str]
) -> list[Label | None]:
    """The class that each cell spells, or None for a missing one. Any other cell is an error."""

    def spelt(cell: str) -> Label | None:
        # Our own CSV files put a quote before a label that looks like a formula.
        spellings = cell, cell.removeprefix("'"), *parsing.typed_labels([cell])
        return next((label for label in spellings if label in classes), None)

    labels = [*map(cache(spelt), as_text(column))]
    is_present = column.index.isin(parsing.labelled(column, missing).index)
    expected = (
        f"one of the classes {listed(classes)}. Correct it, or train with it in model.classes"
    )
    refuse_cells(column, is_present & pd.isna(np.array(labels, object)), expected)
    return labels
