"""Where rows with times fall among a plant's steps."""

import math

import numpy as np

from torchem.data import gaps
from torchem.data.calendar import Calendar
from torchem.data.clock import Clock
from torchem.errors import TorchemError


def steps_ahead(until: float, clock: Clock | None, rows: int, grid: Calendar | None) -> np.ndarray:
    """Each row's step, where 0 follows the last one filtered, whose time is `until`."""
    if clock is None or clock.are_labels or until == -math.inf or not rows:
        return gaps.steps_at(clock, rows, grid)
    if grid:
        grid.check_kind(clock)
    if clock.days.min() <= until:
        raise TorchemError(
            f"The filter has passed the time of {clock.where(int(clock.times.argmin()))}. "
            "Give only the rows to come, or give the outputs to go on from as y."
        )
    times = np.append(Clock.of_days(np.array([until]), clock.has_dates).times, clock.times)
    longer = clock.take(np.arange(-1, rows))._replace(times=times)
    return gaps.steps_at(longer, rows + 1, grid)[1:] - 1


def steps_in_run(
    early: Clock | None, clock: Clock | None, known: int, u: np.ndarray, grid: Calendar | None
) -> tuple[np.ndarray, np.ndarray]:
    """Those of all the rows, whose `clock` is u's, and those of the known outputs."""
    steps = gaps.steps_at(clock or early, len(u), grid)
    if early and clock and not (early.are_labels or clock.are_labels):
        if not (is_shared := np.isin(early.days, clock.days)).all():
            raise TorchemError(
                f"u has no row at {early.where(int(is_shared.argmin()))}. It must hold the "
                "inputs of the known outputs and then of the rows to come."
            )
        order = clock.times.argsort()
        return steps, steps[order[np.searchsorted(clock.days, early.days, sorter=order)]]
    if known and u.shape[1] and (np.diff(steps) < 0).any():
        raise TorchemError(
            "The rows are not in time order, and only one of u and the known outputs has an "
            "index of times to pair them by. Give both one, or use sort_index()."
        )
    steps = np.r_[steps, steps.max() + np.arange(1, len(u) - len(steps) + 1)]
    return steps, steps[:known]
