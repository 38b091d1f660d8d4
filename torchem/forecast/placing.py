"""Rows onto the steps of a calendar. Each is placed, or is a copy, or the call is refused."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchem.errors import TorchemError, listed, warn
from torchem.forecast.calendar import DAY, YEAR, Calendar
from torchem.forecast.clocks import Clock
from torchem.forecast.frequency import calendar_of
from torchem.forecast.given import Given, called, key_of
from torchem.forecast.smoother import RUN

#: A gap is long from a year's steps, within these bounds.
_LONG_GAP = 10, 50
#: The most steps for each row that a series is laid out on.
_SPARSEST = 20
#: A series with fewer rows takes the calendar of the others if it can.
_FEW_ROWS = 8
#: A copy may have passed through single precision.
_ROUNDING = 2.0**-23
FAR = (
    "A time lies far from the others, and may be mistyped. Correct it, or if it is right, give it "
    "with rows for the two steps beside it, which may be blank"
)
OFF = (
    "A time lies between the series' even steps. Correct it or leave it out, or fit on steps that "
    "include it (for uneven times, use StateSpaceModel)"
)


class Complaints:
    """Gathers what is wrong with many series into one message for each cause."""

    def __init__(self) -> None:
        self._found: dict[str, list[str]] = defaultdict(list)

    def add(self, cause: str, name: list[Any], detail: str = "") -> None:
        where = [f"series {called(name)!r}"] * bool(name) + [detail] * bool(detail)
        self._found[cause].append(" at ".join(where))

    @property
    def messages(self) -> list[str]:
        found = []
        for cause, cases in self._found.items():
            more = f" and {len(cases) - 20:,} more" * (len(cases) > 20)
            found.append(f"{cause}{': ' * any(cases)}{', '.join(filter(None, cases[:20]))}{more}.")
        return found

    def warn(self) -> None:
        for message in self.messages:
            warn(message)

    def refuse(self) -> None:
        if self._found:
            raise TorchemError(" ".join(self.messages))


class Broken(TorchemError):
    """One series cannot be used."""

    def __init__(self, cause: str, given: Given, row: int | None = None) -> None:
        self.cause, self.name = cause, given.name
        self.detail = "" if row is None or given.clock is None else given.clock.text(row)
        self.note(alone := Complaints())
        super().__init__(alone.messages[0])

    def note(self, complaints: Complaints) -> None:
        complaints.add(self.cause, self.name, self.detail)


def refuse_rows(cause: str, given: Given, is_wrong: np.ndarray) -> None:
    if is_wrong.any():
        raise Broken(cause, given, int(is_wrong.argmax()))


def differ(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of each pair of rows, whether they contradict each other. A blank contradicts nothing."""
    return (np.abs(cells - others) > _ROUNDING * np.abs(others)).any(1)


def in_order(given: Given) -> Given:
    """By time, with the copies of a row made one. Refuses what is not one series."""
    if given.clock is not None:
        given = given.take(np.lexsort([np.isnan(given.y), given.clock.times]))
    cells = np.column_stack([given.y, given.x])
    refuse_rows("A value is infinite. Correct it or leave it blank", given, np.isinf(cells).any(1))
    if given.clock is None or not (repeats := _repeats(given.clock.times)).any():
        return given
    merged = pd.DataFrame(cells).groupby(np.cumsum(~repeats)).transform("first").to_numpy()
    refuse_rows(_twice(given), given, differ(cells, merged))
    return given._replace(x=merged[:, 1:]).take(np.flatnonzero(~repeats))


def refuse_misplaced(given: Given, counts: np.ndarray, is_on: np.ndarray) -> None:
    refuse_rows(OFF, given, ~is_on)
    refuse_rows(_twice(given), given, _repeats(counts))


def _repeats(times: np.ndarray) -> np.ndarray:
    return np.r_[False, times[1:] == times[:-1]]


def _twice(given: Given) -> str:
    cure = ", or name the column of ids in series= or dataset.sequence" * (not given.name)
    return f"A time occurs twice in one series, in rows that differ. Keep one, or add them up{cure}"


def long_gap(gaps: np.ndarray, per_year: float) -> float:
    """In steps, beyond which a lone row's time is more likely mistyped than true."""
    return max(float(np.clip(per_year - 1, *_LONG_GAP)), _widest_usual_gap(gaps))


def _widest_usual_gap(gaps: np.ndarray) -> float:
    """Three times the longest, but for those that a few mistyped times can make."""
    return 3 * np.sort(gaps)[-min(2 * RUN - 1, len(gaps) // 2 + 1)] if len(gaps) else 0


def has_run(own: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether rows with these `own` gaps go on as those of a series with `gaps` do."""
    return int((own <= max(_widest_usual_gap(gaps), _LONG_GAP[0])).sum()) >= RUN - 1


def most_steps(rows: int) -> int:
    return _SPARSEST * rows + 1000


def _far(times: np.ndarray) -> np.ndarray:
    """A mask of lone rows beyond a long gap at either end, and any beyond a boundless one."""
    if len(times) <= RUN:
        return np.zeros(len(times), bool)
    gaps = np.diff(times)
    step = np.sort(gaps)[(len(gaps) - 1) // 2]
    per_year = YEAR / (step / DAY) if times.dtype.kind == "M" else np.inf
    gaps = gaps / step
    edges = [0, *np.flatnonzero(gaps > long_gap(gaps, per_year)) + 1, len(times)]
    largest = int(np.diff(edges).argmax())
    start, stop = edges[largest : largest + 2]
    for at in range(largest + 1, len(edges) - 1):
        if gaps[edges[at] - 1] > most_steps(len(times)):
            break
        stop = edges[at + 1] if has_run(gaps[edges[at] : edges[at + 1] - 1], gaps) else stop
    for at in range(largest - 1, -1, -1):
        if gaps[edges[at + 1] - 1] > most_steps(len(times)):
            break
        start = edges[at] if has_run(gaps[edges[at] : edges[at + 1] - 1], gaps) else start
    return (times < times[start]) | (times > times[stop - 1])


class Placer:
    """Finds each series' calendar. Give it the longest series first."""

    def __init__(self, known: Iterable[Calendar] = ()) -> None:
        self._known = dict.fromkeys(known)
        self._prefers_known = bool(self._known)
        self._seen: dict[tuple, tuple[Calendar, np.ndarray, np.ndarray]] = {}

    def place(self, given: Given) -> tuple[Given, Calendar, np.ndarray]:
        """The rows from the first value on, their calendar and their counts."""
        given = in_order(given)
        if not np.isfinite(given.y).any():
            raise Broken("A series has no value. Give it one, or leave it out", given)
        clock = given.clock or Clock(np.arange(len(given.y), dtype=float))
        refuse_rows(FAR, given, _far(clock.times))
        key = clock.times.tobytes(), clock.times.dtype, clock.zone
        calendar, counts, is_on = self._seen[key] = self._seen.get(key) or self._calendar(clock)
        refuse_misplaced(given, counts, is_on)
        if counts[-1] - counts[0] > most_steps(len(counts)):
            raise Broken("A series is nearly all gaps. Check its first and last times", given)
        self._known[calendar] = None
        rows = np.arange(np.isfinite(given.y).argmax(), len(counts))
        return given.take(rows), calendar, counts[rows]

    def _calendar(self, clock: Clock) -> tuple[Calendar, np.ndarray, np.ndarray]:
        own = None
        if len(clock.times) >= _FEW_ROWS and not self._prefers_known:
            own = calendar_of(*clock)
            if (found := own.counts(clock.times))[1].all():
                return own, *found
        for calendar in [one for one in self._known if one.has_dates == clock.has_dates][:16]:
            counts, is_on = calendar.counts(clock.on(calendar))
            gaps = np.diff(counts)
            if is_on.all() and gaps.all() and (len(counts) < _FEW_ROWS or gaps.min() == 1):
                return calendar, counts, is_on
        own = own or calendar_of(*clock)
        return own, *own.counts(clock.times)


def refuse_lookalikes(names: Iterable[list[Any]], known: Iterable[list[Any]] = ()) -> None:
    """Ids that differ only in how they are written may be one series or two."""
    seen = {tuple(map(_folded, key_of(name))): name for name in known}
    pairs = []
    for name in names:
        other = seen.setdefault(tuple(map(_folded, key_of(name))), name)
        if other is not name:
            pairs.append((called(other), called(name)))
    if pairs:
        raise TorchemError(
            "These ids look alike, and differ only in case, spacing, encoding, leading zeros or a "
            f"dot: {listed(pairs)}. Spell each series one way, or give them distinct names."
        )


def _folded(word: str) -> str:
    with suppress(UnicodeError):  # UTF-8 that was read as Windows text.
        word = word.encode("cp1252").decode()
    letters = unicodedata.normalize("NFKC", word).casefold()
    visible = "".join(one for one in letters if one.isprintable() and not one.isspace())
    return visible.lstrip("0") if visible.isdecimal() else visible.strip(".")
