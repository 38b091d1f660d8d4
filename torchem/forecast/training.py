"""A forecaster's run: a few iterations of EM for each group's prior, and then its network."""

from dataclasses import replace

from torchem.forecast import em, outlook
from torchem.forecast.group import Group
from torchem.forecast.network import FEWEST_SERIES, MOST_SERIES, Window
from torchem.forecast.state import State, places_of
from torchem.forecast.terms import period_in, seasons_of

#: Each series' own rows soon outweigh the prior, so further iterations change little.
ITERATIONS = 3


def _by_group(state: State) -> dict[int, list[int]]:
    return places_of(series.group for series in state.series)


def is_done(state: State) -> bool:
    is_shared = len(_by_group(state)) < len(state.series)
    return state.iterations >= (ITERATIONS if is_shared else 1)


def e_step(state: State) -> list[em.Expected]:
    groups = _by_group(state)
    return state.map(em.e_step, state.series, [len(groups[one.group]) < 2 for one in state.series])


def m_step(state: State, expected: list[em.Expected]) -> State:
    series = [
        replace(series, marks=result.marks, units=result.units, settled=result.settled)
        for series, result in zip(state.series, expected, strict=True)
    ]
    groups = [*state.groups]
    state = replace(state, groups=groups, series=series, iterations=state.iterations + 1)
    for number, members in _by_group(state).items():
        prior = em.m_step(groups[number], [expected[at] for at in members])
        group = groups[number] = replace(groups[number], prior=prior)
        if state.iterations == ITERATIONS and len(members) >= FEWEST_SERIES:
            from torchem.forecast.network_training import trained  # Slow to import.

            sample = [series[at] for at in members[:: -(-len(members) // MOST_SERIES)]]
            window = Window.of(group.design.shortest_period)
            group.network = trained(state.map(outlook.windows, sample), window)
    return state


def retrained(state: State, numbers: list[int]) -> State:
    """After a whole run on these series alone."""
    series = [replace(state.series[at], units=None, settled=None) for at in numbers]
    part = replace(state, series=series, iterations=0)
    while not is_done(part):
        part = m_step(part, e_step(part))
    return replace(state, groups=part.groups).with_series(zip(numbers, part.series))


def add_seasons(state: State, old: State) -> State:
    """Train a group anew once its series have grown, since `old`, to span a further season."""
    for number, members in _by_group(state).items():
        group, at = state.groups[number], max(members, key=lambda at: len(state.series[at].y))
        design, longest = group.design, state.series[at]
        is_remeasured = at >= len(old.series) or longest.units is not old.series[at].units
        is_sought = is_remeasured and not design.calendar.has_dates and not design.seasons
        seasons = seasons_of(
            design.calendar, period_in(longest.kept) if is_sought else 1, len(longest.y)
        )
        if len(seasons) > len(design.seasons):
            groups = [*state.groups]
            groups[number] = Group.of(replace(design, seasons=seasons), group.events)
            state = retrained(replace(state, groups=groups), members)
    return state
