"""New series find their group: by their calendar, their inputs and any period in their values."""

from collections import Counter
from dataclasses import replace

import numpy as np

from torchem.data.frames import placeholders
from torchem.data.gaps import spread
from torchem.errors import TorchemError, listed
from torchem.forecast.complaints import Broken, Complaints
from torchem.forecast.events import Events
from torchem.forecast.group import Group
from torchem.forecast.intake import MOST_BLANK, Panel
from torchem.forecast.placing import Placed, all_placed
from torchem.forecast.series import Series, filled
from torchem.forecast.state import State, places_of
from torchem.forecast.terms import Design, period_in, seasons_of

FEWEST_VALUES, FEW_VALUES = 4, 20


def first_state(panel: Panel, events: Events | None) -> State:
    complaints, placed = Complaints(), all_placed(panel.series)
    state = joined(State([], [], panel.form, panel.ids, idle=panel.idle), placed, events)
    pairs = zip(state.series, placed, strict=True)
    state = replace(state, series=[empty.with_rows(*new.steps) for empty, new in pairs])
    sizes = Counter(series.group for series in state.series)
    for series in state.series:
        design, count = state.groups[series.group].design, np.isfinite(series.y).sum()
        lost = [] if design.seasons else [*design.calendar.seasons()]
        if sizes[series.group] > 1 and count < FEWEST_VALUES:
            cause = f"With under {FEWEST_VALUES} values, a forecast rests on the other series"
            complaints.add(cause, series.name)
        elif lost or (sizes[series.group] == 1 and count < FEW_VALUES):
            without = f", without a season of the {listed(lost)}" * bool(lost)
            cause = f"Few values give a simple model{without}. Treat it with care"
            complaints.add(cause, series.name)
    if len({new.rows.x.shape[1] for new in placed}) == 1:
        names = [name for name, _ in panel.schema.encoded] if panel.schema else []
        _check_blanks(names, [new.rows.x for new in placed], complaints)
    complaints.warn()
    return state


def _check_blanks(names: list[str], inputs: list[np.ndarray], complaints: Complaints) -> None:
    """`names` has the input of each column. Blanks before its first value are not counted."""
    x = np.vstack(inputs)
    names = names if len(names) == x.shape[1] else placeholders(x.shape[1])
    has_begun = np.vstack([np.isfinite(part).cumsum(0) > 0 for part in inputs])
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


def joined(state: State, placed: list[Placed], events: Events | None) -> State:
    """With an empty series for each, in the group of its calendar, which is added if need be."""
    groups, numbers = [*state.groups], dict[int, int]()
    for alike in places_of((new.calendar, new.rows.x.shape[1]) for new in placed).values():
        for period, among in places_of(_periods([placed[at] for at in alike])).items():
            chosen = [alike[at] for at in among]
            number = _number_of(groups if state.series else [], placed[chosen[0]], period)
            if number is None:
                number = len(groups)
                groups.append(
                    Group.of(_design([placed[at] for at in chosen], period, events), events)
                )
            numbers |= dict.fromkeys(chosen, number)
    added = [Series.before(new.rows, new.counts[0], numbers[at]) for at, new in enumerate(placed)]
    return replace(state, groups=groups, series=state.series + added)


def _periods(placed: list[Placed]) -> list[int]:
    """For want of a calendar's seasons. A series that shows none takes the commonest."""
    if placed[0].calendar.has_dates:
        return [1] * len(placed)
    shown = [period_in(spread(new.rows.y, new.counts - new.counts[0])[:, 0]) for new in placed]
    counts = Counter(period for period in shown if period > 1)
    usual = max(counts, key=counts.__getitem__, default=1)
    usual = usual if counts[usual] >= len(shown) / 10 else 1
    return [
        usual if usual % period == 0 or (usual > 1 and period % usual == 0) else period
        for period in shown
    ]


def _number_of(groups: list[Group], new: Placed, period: int) -> int | None:
    for number, group in enumerate(groups):
        periods = {1, *(round(season.period) for season in group.design.seasons)}
        if group.design.calendar == new.calendar and period in periods:
            return number
    return None


def _design(placed: list[Placed], period: int, events: Events | None) -> Design:
    calendar, spans = placed[0].calendar, np.array([new.counts[[0, -1]] for new in placed])
    if events and not calendar.has_dates:
        raise TorchemError("Holidays need dates. Give the series its times, or leave them out.")
    if max(np.isfinite(new.rows.y).sum() for new in placed) < FEWEST_VALUES:
        cause = f"A forecast needs {FEWEST_VALUES} values, or other series on the same steps"
        raise Broken(cause, placed[0].rows)
    # Measured from its first value, a constant is exactly zero.
    moves = [new.rows.x - filled(new.rows.x)[0] for new in placed]
    spreads = np.sqrt(_means(np.vstack([x - _means(x) for x in moves]) ** 2))
    return Design(
        calendar,
        seasons_of(calendar, period, int(np.ptp(spans, axis=1).max()) + 1),
        tuple(np.where(spreads > 0, spreads, 1).tolist()),
        events.names(calendar, spans.ravel()) if events else None,
    )


def _means(x: np.ndarray) -> np.ndarray:
    return np.nansum(x, 0) / np.isfinite(x).sum(0).clip(min=1)
