"""Numbers such as −9999, which loggers and databases write in place of a missing value.

Only the user knows whether one is a marker or a reading, so one that stands apart is refused.
"""

import os

import numpy as np

#: The environment variable that lists the numbers which the user knows to be true.
TRUE_VALUES = "TORCHEM_TRUE_VALUES"

_NINES = [10**digits - 1 + part for digits in range(3, 11) for part in (0, 0.9, 0.99)]
#: The ends of the integer and floating types, and the fill values of netCDF and of instruments.
_ENDS = [32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1, 3.4028235e38, 9.96921e36, 9.9e37]
_ONLY_NEGATIVE = [99, 99.9, 99.99, 200, 999.25, 7777, 8888]
_LISTED = [*_NINES, *_ENDS, *(-number for number in (*_NINES, *_ENDS, *_ONLY_NEGATIVE))]
#: Also as single precision holds them, where that is no round number.
MARKERS = frozenset(_LISTED) | {one for one in np.array(_LISTED, np.float32).tolist() if one % 1000}

#: A marker lies this many times as far from zero as any other value of its sign.
_APART_IF_REPEATED, _APART_IF_ALONE = 2.5, 10
#: A marker above −999 needs this many other values in the same call to stand apart from.
_FEWEST_OTHERS = 8


def marker_in(column: np.ndarray) -> int | None:
    """The first row that holds a marker which stands apart from the column's other values."""
    known = column[np.isfinite(column)]
    for end in sorted({known.min(initial=0).item(), known.max(initial=0).item()} & MARKERS):
        true = os.environ.get(TRUE_VALUES, "").replace(" ", "").split(",")
        if _written(end) not in true and _stands_apart(end, known):
            return int((column == end).argmax())
    return None


def _stands_apart(marker: float, values: np.ndarray) -> bool:
    others, is_repeated = values[~np.isin(values, [*MARKERS])], (values == marker).sum() > 1
    # One true value often meets −200 or 999 by chance, and seldom −999 or 9999.
    if not is_repeated and -999 < marker < 9999:
        return False
    if marker > -999 and len(others) < _FEWEST_OTHERS:
        return False
    if marker > 0 and (others % 10 == 9).mean() > 0.5:  # Prices.
        return False
    times = _APART_IF_REPEATED if is_repeated else _APART_IF_ALONE
    return bool((others / marker < 1 / times).all())


def marker_message(marker: float, cure: str) -> str:
    """`cure` says how to make it missing, with {} for the marker."""
    written = _written(float(marker))
    return (
        f"{written} stands apart from the other values, and could mark a missing one. If it does, "
        f"{cure.format(written)}. If it is a true value, set the environment variable "
        f"{TRUE_VALUES}={written}."
    )


def _written(marker: float) -> str:
    listed = min(_LISTED, key=lambda number: abs(number - marker))
    return str(listed)
