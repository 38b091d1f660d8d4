"""`State`: a forecaster's groups and series, and work on them all."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchem.core.tasks import is_spread, run_all
from torchem.data.calendar import Calendar
from torchem.data.clock import Clock
from torchem.data.panel import Name, SeriesRows, key_of
from torchem.forecast.group import Group
from torchem.forecast.series import Series

Result = TypeVar("Result")
Key = TypeVar("Key", bound=Hashable)
#: By column, and then by the `key_of` a series, the one cell that it has shown.
Idle = dict[str, dict[str, Any]]

#: How the series came, and so how their results go back.
ONE, LIST, FRAME = "one", "list", "frame"
#: The series of one task.
_CHUNK = 128
#: The bytes of the series' latest beliefs that are kept. Other series are filtered again.
_MOST_SETTLED = 2**29
#: A file keeps them for a series with this many steps. For fewer they outweigh the time saved.
_LONG = 2000


class Untrained(NamedTuple):
    name: Name
    y: np.ndarray
    x: np.ndarray
    #: Numbers, or days since 1970.
    times: np.ndarray
    has_dates: bool

    def rows(self) -> SeriesRows:
        clock = Clock.of_days(self.times, self.has_dates)
        return SeriesRows(self.name, self.y[:, None], self.x, clock, np.arange(len(self.y)))


@dataclass(frozen=True)
class State:
    groups: list[Group]
    series: list[Series]
    #: How the series came, and the names of the columns that tell them apart.
    form: str
    ids: list[str]
    #: Of the rows, while a run is in progress, and that run's iterations. NaN matches any rows.
    fingerprint: float | None = None
    iterations: int = 0
    #: Series that a file holds without anything learned from them. Loading trains on them.
    untrained: list[Untrained] = field(default_factory=list)
    #: A long frame's columns that have not yet moved within any series. None takes no new columns.
    idle: Idle | None = None

    def map(
        self, task: Callable[..., Result], series: Sequence[Series], *more: Any
    ) -> list[Result]:
        """task(group, series, ...) for each series, and its entry of each of `more`."""
        jobs = [*zip(series, *more, strict=True)]
        chunks = [jobs[at : at + _CHUNK] for at in range(0, len(jobs), _CHUNK)]
        work = partial(_on_chunk, task, self.groups, len(self.series))
        # Ray's arrays are read-only, and numba would compile every loop again for those.
        done = (
            deepcopy(run_all(partial(_on_copies, work), chunks))
            if is_spread()
            else map(work, chunks)
        )
        return [result for results in done for result in results]

    def for_a_file(self) -> "State":
        series = [one if len(one.y) >= _LONG else replace(one, settled=None) for one in self.series]
        return replace(self, series=series)

    def calendar(self, series: Series) -> Calendar:
        return self.groups[series.group].design.calendar

    def numbers(self) -> dict[str, int]:
        """Of the series, by their keys."""
        return {key_of(series.name): at for at, series in enumerate(self.series)}

    def as_own(self, table: list[SeriesRows]) -> list[SeriesRows]:
        """A table without ids holds the one series, whatever that is called."""
        return table if self.ids else [rows._replace(name=self.series[0].name) for rows in table]

    def with_series(self, changed: Iterable[tuple[int, Series]]) -> "State":
        """With these in the place of those that have their numbers."""
        return replace(self, series=[*(dict(enumerate(self.series)) | dict(changed)).values()])


def _on_copies(work: Callable[[list], list[Any]], jobs: list) -> list[Any]:
    return deepcopy(work)(deepcopy(jobs))


def _on_chunk(task: Callable[..., Any], groups: list[Group], count: int, jobs: list) -> list[Any]:
    results = []
    with np.errstate(all="ignore"):  # A gap is NaN, and so is the log of a negative value.
        for series, *more in jobs:
            results.append(task(groups[series.group], series, *more))
            for one in series, getattr(results[-1], "series", series):
                size = one.settled.beliefs.covariance.nbytes if one.settled else 0
                # By lot, so that the time grows smoothly with the number of series.
                if zlib.crc32(key_of(one.name).encode()) / 2**32 * count * size > _MOST_SETTLED:
                    one.settled = None
    return results


def places_of(keys: Iterable[Key]) -> dict[Key, list[int]]:
    """Where each distinct key occurs."""
    places = defaultdict(list)
    for at, key in enumerate(keys):
        places[key].append(at)
    return places
