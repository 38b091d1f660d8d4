"""A forecaster's run: a few iterations of EM for each group's prior, and then its network."""

from collections import defaultdict
from dataclasses import replace

from torchem.forecast import em, network, outlook
from torchem.forecast.frequency import period_in
from torchem.forecast.group import Group
from torchem.forecast.series import Series
from torchem.forecast.state import State
from torchem.forecast.terms import seasons_of

#: Each series' own rows soon outweigh the prior, so further iterations change little.
ITERATIONS = 3


def _by_group(state: State) -> dict[int, list[int]]:
    found = defaultdict(list)
    for at, series in enumerate(state.series):
        found[series.group].append(at)
    return found


def is_done(state: State) -> bool:
    is_shared = any(len(own) > 1 for own in _by_group(state).values())
    return state.iterations >= (ITERATIONS if is_shared else 1)


def e_step(state: State) -> list[em.Expected]:
    return state.map(em.e_step, state.series)


def m_step(state: State, found: list[em.Expected]) -> float:
    """Returns the log-likelihood of all the series."""
    for series, one in zip(state.series, found, strict=True):
        series.marks, series.units, series.settled = one.marks, one.units, None
    for number, own in _by_group(state).items():
        group = state.groups[number]
        group.prior = em.m_step(group, [found[at] for at in own])
        if state.iterations + 1 == ITERATIONS and len(own) >= network.FEWEST_SERIES:
            sample = [state.series[at] for at in own[:: -(-len(own) // network.MOST_SERIES)]]
            window = network.Window.of(group.design.shortest_period)
            group.network = network.trained(state.map(outlook.windows, sample), window)
    state.iterations += 1
    return sum(one.log_likelihood for one in found)


def train(groups: list[Group], series: list[Series]) -> None:
    """A whole run, which changes both in place."""
    state = State(groups, series, "", [])
    while not is_done(state):
        m_step(state, e_step(state))


def add_seasons(state: State, old: State) -> None:
    """Train a group anew once its series have grown, since `old`, to span a further season."""
    for number, own in _by_group(state).items():
        group, at = state.groups[number], max(own, key=lambda at: len(state.series[at].y))
        design, longest, period = group.design, state.series[at], 1
        is_remeasured = at >= len(old.series) or longest.units is not old.series[at].units
        if is_remeasured and not design.calendar.has_dates and not design.seasons:
            period = period_in(longest.kept)
        seasons = seasons_of(design.calendar, period, len(longest.y))
        if len(seasons) > len(design.seasons):
            state.groups[number] = Group.of(replace(design, seasons=seasons), group.events)
            for at in own:
                state.series[at] = replace(state.series[at], units=None, settled=None)
            train(state.groups, [state.series[at] for at in own])
