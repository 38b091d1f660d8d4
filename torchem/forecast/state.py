"""`State`: a forecaster's groups and series, how they are first built, and work on them all."""

from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchem.core.tasks import is_spread, run_all
from torchem.data.frames import placeholders
from torchem.errors import TorchemError, listed
from torchem.forecast.calendar import Calendar
from torchem.forecast.clocks import Clock, from_days
from torchem.forecast.events import Events
from torchem.forecast.frequency import period_in
from torchem.forecast.given import MOST_BLANK, Given, Idle, Panel
from torchem.forecast.group import Group
from torchem.forecast.online import with_rows
from torchem.forecast.placing import Broken, Complaints, Placer, refuse_lookalikes
from torchem.forecast.series import Series, filled
from torchem.forecast.terms import Design, seasons_of

Result = TypeVar("Result")
Placed = tuple[Given, Calendar, np.ndarray]

FEWEST_VALUES, FEW_VALUES = 4, 20
#: The series of one task.
_CHUNK = 128
#: Up to this many series keep their latest beliefs in memory. Others are filtered again.
_MOST_SETTLED = 32


class Untrained(NamedTuple):
    name: list[Any]
    y: np.ndarray
    x: np.ndarray
    #: Numbers, or days since 1970.
    times: np.ndarray
    has_dates: bool

    def given(self) -> Given:
        clock = Clock(from_days(self.times) if self.has_dates else self.times)
        return Given(self.name, self.y, self.x, clock, np.arange(len(self.y)))


@dataclass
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
        work = partial(_on_chunk, task, self.groups, len(self.series) <= _MOST_SETTLED)
        if is_spread():
            # Ray's arrays are read-only, and numba would compile every loop again for those.
            found = deepcopy(run_all(partial(_on_copies, work), chunks))
        else:
            found = run_all(work, chunks)
        return [result for results in found for result in results]

    def calendar(self, series: Series) -> Calendar:
        return self.groups[series.group].design.calendar


def _on_copies(work: Callable[[list], list[Any]], jobs: list) -> list[Any]:
    return deepcopy(work)(deepcopy(jobs))


def _on_chunk(task: Callable[..., Any], groups: list[Group], keeps: bool, jobs: list) -> list[Any]:
    results = []
    with np.errstate(all="ignore"):  # A gap is NaN, and so is the log of a negative value.
        for series, *more in jobs:
            results.append(found := task(groups[series.group], series, *more))
            for one in () if keeps else (series, getattr(found, "series", series)):
                one.settled = None
    return results


def all_placed(series: list[Given], known: Sequence[Calendar] = ()) -> list[Placed]:
    """In their order. One error names all the series that are broken."""
    placer, complaints, found = Placer(known), Complaints(), {}
    for at in sorted(range(len(series)), key=lambda at: -len(series[at].y)):
        try:
            found[at] = placer.place(series[at])
        except Broken as error:
            error.note(complaints)
    complaints.refuse()
    return [found[at] for at in sorted(found)]


def first_state(panel: Panel, events: Events | None) -> State:
    refuse_lookalikes(one.name for one in panel.series)
    complaints, placed = Complaints(), all_placed(panel.series)
    state = State([], [], panel.form, panel.ids, idle=panel.idle)
    state.series = [
        with_rows(one, counts, given.y, given.x)
        for one, (given, _, counts) in zip(joined(state, placed, events), placed, strict=True)
    ]
    sizes = Counter(one.group for one in state.series)
    for one in state.series:
        design, count = state.groups[one.group].design, np.isfinite(one.y).sum()
        lost = [] if design.seasons else [*design.calendar.seasons()]
        if sizes[one.group] > 1 and count < FEWEST_VALUES:
            cause = f"With under {FEWEST_VALUES} values, a forecast rests on the other series"
            complaints.add(cause, one.name)
        elif lost or (sizes[one.group] == 1 and count < FEW_VALUES):
            without = f", without a season of the {listed(lost)}" * bool(lost)
            complaints.add(f"Few values give a simple model{without}. Treat it with care", one.name)
    if len(widths := {given.x.shape[1] for given, *_ in placed}) == 1 and (width := widths.pop()):
        names = [name for name, _ in panel.schema.encoded] if panel.schema else []
        _check_blanks(names if len(names) == width else placeholders(width), placed, complaints)
    complaints.warn()
    return state


def _check_blanks(names: list[str], placed: list[Placed], complaints: Complaints) -> None:
    """`names` has the input of each column. Blanks before its first value are not counted."""
    x = np.vstack([given.x for given, *_ in placed])
    has_begun = np.vstack([np.isfinite(given.x).cumsum(0) > 0 for given, *_ in placed])
    for name, share in dict(zip(names, np.mean(np.isnan(x) & has_begun, 0))).items():
        if share <= MOST_BLANK:
            continue
        cause = f"The input {name!r} is blank in {share:.0%} of the rows"
        if np.nanmin(x[:, np.array(names) == name].sum(1)) > 0:
            raise TorchemError(
                f"{cause} and is never 0, so a blank may mean none, or no change. Fill the blanks "
                "with 0 or a word such as 'off', or with the value before them."
            )
        complaints.add(f"{cause}, which keep its value from before", [])


def joined(state: State, placed: list[Placed], events: Events | None) -> list[Series]:
    """An empty series for each, in the group of its calendar, which is added if there is none."""
    keys = [(calendar, given.x.shape[1]) for given, calendar, _ in placed]
    found: list[Any] = [None] * len(placed)
    for calendar, inputs in dict.fromkeys(keys):
        own = [at for at, key in enumerate(keys) if key == (calendar, inputs)]
        periods = _periods([placed[at] for at in own])
        for period in dict.fromkeys(periods):
            alike = [at for at, one in zip(own, periods, strict=True) if one == period]
            number = _group_for(state, [placed[at] for at in alike], period, events)
            for at in alike:
                given, _, counts = placed[at]
                none = given.y[:0], given.x[:0], np.zeros(0, np.int8)
                found[at] = Series(given.name, number, int(counts[0]), *none)
    return found


def _periods(placed: list[Placed]) -> list[int]:
    """For want of a calendar's seasons. A series that shows none takes the commonest."""
    if placed[0][1].has_dates:
        return [1] * len(placed)
    own = []
    for given, _, counts in placed:
        y = np.full(counts[-1] - counts[0] + 1, np.nan)
        y[counts - counts[0]] = given.y
        own.append(period_in(y))
    usual, count = max(
        Counter(one for one in own if one > 1).items(), key=lambda pair: pair[1], default=(1, 0)
    )
    usual = usual if count >= len(own) / 10 else 1
    return [usual if usual % one == 0 or (usual > 1 and one % usual == 0) else one for one in own]


def _group_for(state: State, placed: list[Placed], period: int, events: Events | None) -> int:
    calendar, spans = placed[0][1], np.array([counts[[0, -1]] for *_, counts in placed])
    seasons = seasons_of(calendar, period, int(np.ptp(spans, axis=1).max()) + 1)
    for number, group in enumerate(state.groups if state.series else ()):
        periods = {round(season.period) for season in group.design.seasons}
        if group.design.calendar == calendar and (period == 1 or period in periods):
            return number
    if events and not calendar.has_dates:
        raise TorchemError("Holidays need dates. Give the series its times, or leave them out.")
    if max(np.isfinite(one.y).sum() for one, *_ in placed) < FEWEST_VALUES:
        cause = f"A forecast needs {FEWEST_VALUES} values, or other series on the same steps"
        raise Broken(cause, placed[0][0])
    # Measured from its first value, a constant is exactly zero.
    moves = [one.x - filled(one.x)[0] for one, *_ in placed]
    x = np.ma.masked_invalid(np.vstack([own - _centres(own) for own in moves]))
    spreads = np.sqrt(np.ma.filled((x**2).mean(0), 0)) if x.size else np.empty(0)
    names = events.names(calendar, spans.ravel()) if events else None
    design = Design(calendar, seasons, tuple(np.where(spreads > 0, spreads, 1).tolist()), names)
    state.groups.append(Group.of(design, events))
    return len(state.groups) - 1


def _centres(x: np.ndarray) -> np.ndarray:
    return np.nansum(x, 0) / np.isfinite(x).sum(0).clip(min=1)
