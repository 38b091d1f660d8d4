"""What is wrong with many series, as one message for each cause."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from torchem.data.panel import Name, SeriesRows, called
from torchem.errors import TorchemError, warn

Result = TypeVar("Result")
_MOST_NAMED = 20


class Complaints:
    def __init__(self) -> None:
        self._cases: dict[str, list[str]] = defaultdict(list)

    def add(self, cause: str, name: Name, time: str = "") -> None:
        self._cases[cause].append(_case(name, time))

    @property
    def messages(self) -> list[str]:
        return [_message(cause, cases) for cause, cases in self._cases.items()]

    def warn(self) -> None:
        for message in self.messages:
            warn(message)


def _case(name: Name, time: str) -> str:
    return " at ".join([f"series {called(name)!r}"] * bool(name) + [time] * bool(time))


def _message(cause: str, cases: list[str]) -> str:
    more = f" and {len(cases) - _MOST_NAMED:,} more" * (len(cases) > _MOST_NAMED)
    return f"{cause}{': ' * any(cases)}{', '.join(filter(None, cases[:_MOST_NAMED]))}{more}."


class Broken(TorchemError):
    """One series cannot be used."""

    def __init__(self, cause: str, rows: SeriesRows, row: int | None = None) -> None:
        time = "" if row is None or rows.clock is None else rows.clock.text(row)
        super().__init__(_message(cause, [_case(rows.name, time)]))
        self.complaint = cause, rows.name, time


def refuse_rows(cause: str, rows: SeriesRows, is_wrong: np.ndarray) -> None:
    if is_wrong.any():
        raise Broken(cause, rows, int(is_wrong.argmax()))


def for_all(task: Callable[[SeriesRows], Result], series: Iterable[SeriesRows]) -> list[Result]:
    """One error names all the series that are broken."""
    results, faults = [], Complaints()
    for rows in series:
        try:
            results.append(task(rows))
        except Broken as error:
            faults.add(*error.complaint)
    if faults.messages:
        raise TorchemError(" ".join(faults.messages))
    return results
