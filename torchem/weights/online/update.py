"""`update`, after a fit or from cold.

`update` hands its rows to the filter of `driver.py`, which runs `loop.py` where that is possible.
An ordinary single row takes a short cut to the same loop.
"""

import numpy as np
import torch

from torchem.core.distributions import Placed, Predictive
from torchem.core.prediction import OnlineFit
from torchem.data.labels import Labels
from torchem.data.rows import Rows
from torchem.errors import TorchemError
from torchem.numerics.compiling import Array, array
from torchem.weights.checks import widened
from torchem.weights.online import single_row
from torchem.weights.online.cold_start import (
    HEAD_START,
    PRIOR,
    ColdStart,
    blended,
    restarted_filter,
)
from torchem.weights.online.driver import OnlineFilter
from torchem.weights.specification import Specification
from torchem.weights.state import State


def cold_state(spec: Specification, rows: Rows, labels: Labels | None) -> State:
    state = ColdStart.of(spec).start(rows, labels)
    state.restarted = restarted_filter(spec, state, state.stream.first_weights)
    return state


def update(spec: Specification, state: State, given: Rows) -> OnlineFit:
    """Moves `state` on. After an error, the caller puts it back: see `core/atomic.py`."""
    rows, restore = (given, None) if given.is_in_order else given.in_time_order()
    y = array(rows.y).reshape(rows.y.shape[0], -1).astype(float)
    wanted = ~np.isnan(y).all(1)
    if rows.weights is not None:
        wanted &= array(rows.weights) > 0
    state.run, state.restarted = None, state.restarted if spec.gates_outliers else None
    predictive, is_outlier = _both(spec, state, rows, y, wanted)
    spec.adopt(state, state.fitted)
    if state.bounds is not None:
        state.bounds = widened(state.bounds, rows.x, wanted)
    learned, marked = (torch.from_numpy(part).to(rows.y.device) for part in (wanted, is_outlier))
    if restore is not None:
        predictive = Placed([predictive], [restore.argsort()], len(y))
        learned, marked = learned[restore], marked[restore]
    return OnlineFit(predictive, state.units.layout, given.y.reshape(y.shape), learned, marked)


def _both(
    spec: Specification, state: State, rows: Rows, y: Array, wanted: Array
) -> tuple[Predictive, Array]:
    """The two filters' blend, and the rows that the first took for outliers."""

    def quickly(one: State) -> Predictive | None:
        return single_row.learned_row(spec, one, state, rows, y) if wanted[0] else None

    predictive, is_outlier = quickly(state), ~wanted
    if predictive is None:
        predictive, is_outlier = _filtered(ColdStart.of(spec), state, rows, wanted)
    other = quickly(state.restarted.state) if state.restarted else None
    if other := other or _restarted_predictive(spec, state, rows, wanted):
        predictive = blended(
            state, predictive, other, np.where((wanted & ~is_outlier)[:, None], y, np.nan)
        )
    return predictive, is_outlier


def _restarted_predictive(
    spec: Specification, state: State, rows: Rows, wanted: Array
) -> Predictive | None:
    if (restarted := state.restarted) is None:
        return None
    cold, own = ColdStart(spec, 2 * HEAD_START, PRIOR, state.flat), restarted.state
    try:
        if own.posterior is None and own.stream.early:
            cold.restart(own)
        elif own.posterior is None:
            cold.start_anew(own, rows, own.stream.first_weights)
        own.flat = state.flat
        return _filtered(cold, own, rows, wanted)[0]
    except (TorchemError, torch.linalg.LinAlgError, np.linalg.LinAlgError):
        state.restarted = None  # It has diverged, and the model's own filter has not.
        return None


def _filtered(cold: ColdStart, state: State, rows: Rows, wanted: Array) -> tuple[Predictive, Array]:
    """In parts, each of which has its own units and its own parameters of the likelihood."""
    spec, parts, done = cold.spec, [], 0
    while done < len(wanted):
        rest = rows.take(slice(done, None)) if done else rows
        moves, likelihood = (
            cold.rows_until_moved(state, rest, wanted[done:]),
            spec.likelihood_of(state),
        )
        limits = moves, cold.rows_until_restart(state), likelihood.rows_until_step(), len(rest.y)
        part = slice(done, done := done + min(filter(None, limits)))
        some, own = rows if len(wanted) == 1 else rows.take(part), wanted[part]
        found = OnlineFilter(spec, state, some, own).run()
        predictive = spec.predictive(state, found.f, found.V, found.R, likelihood)
        parts.append((predictive, found.is_outlier))
        cold.keep(state, some, own, found.is_outlier)
    return _joined(parts)


def _joined(parts: list[tuple[Predictive, Array]]) -> tuple[Predictive, Array]:
    if len(parts) == 1:
        return parts[0]
    predictives, marks = zip(*parts, strict=True)
    sizes = [*map(len, marks)]
    places = torch.arange(sum(sizes), device=predictives[0].mean.device).split(sizes)
    return Placed(predictives, places, sum(sizes)), np.concatenate(marks)
