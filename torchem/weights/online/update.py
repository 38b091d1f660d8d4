"""`update`: both filters take the rows, and the state that they build is swapped in."""

import numpy as np
import torch

from torchem.core.atomic import forked, swap_in
from torchem.core.distributions import Placed
from torchem.core.prediction import OnlineFit
from torchem.data.labels import Labels
from torchem.data.rows import Rows
from torchem.numerics.compiling import Array, array
from torchem.weights.checks import widened
from torchem.weights.online.blend import blend
from torchem.weights.online.cold_start import DIVERGED, ColdStart, restarted_filter
from torchem.weights.online.driver import Filtered, Matrices, Moments, as_predictive
from torchem.weights.specification import Specification
from torchem.weights.state import RestartedFilter, State


def cold_state(spec: Specification, rows: Rows, labels: Labels | None) -> State:
    state = ColdStart.of(spec).start(rows, labels)
    state.restarted = restarted_filter(spec, state, state.stream.first_weights)
    return state


def update(spec: Specification, state: State, given: Rows) -> OnlineFit:
    """Moves `state` on, and then the user's modules."""
    # These two refuse rows of another shape.
    state.units.shaped(given.x)
    state.units.y(given.y)
    rows, restore = (given, None) if given.is_in_order else given.in_time_order()
    wanted = array(
        rows.has_target if rows.weights is None else rows.has_target & (rows.weights > 0)
    )
    new, predicted, is_outlier = stepped(spec, state, rows, wanted)
    predictive = as_predictive(new, predicted)
    if new.bounds is not None:
        new.bounds = widened(new.bounds, rows.x, wanted)
    learned, doubted = (torch.from_numpy(part).to(rows.y.device) for part in (wanted, is_outlier))
    if restore is not None:
        predictive = Placed([predictive], [restore.argsort()], len(wanted))
        learned, doubted = learned[restore], doubted[restore]
    y = given.y.reshape(len(wanted), -1)
    followed = OnlineFit(predictive, new.units.layout, y, learned, doubted)
    swap_in(state, new)
    spec.adopt(state, state.fitted)
    return followed


def stepped(
    spec: Specification, state: State, rows: Rows, wanted: Array, matrices: Matrices | None = None
) -> Filtered:
    """A new state after these sorted rows, with the blend of the two filters' predictions."""
    first = ColdStart.of(spec).filtered(state, rows, wanted, matrices)
    new = first.state
    new.run = new.restarted = None
    if state.restarted is None or not spec.gates_outliers:
        return first
    cold, other = ColdStart.beside(spec, new), forked(state.restarted.state)
    try:
        if other.posterior is None:
            other = cold.restarted(other) if other.stream.early else cold.anew(other, rows)
        other.flat = new.flat
        second = cold.filtered(other, rows, wanted, matrices)
    except DIVERGED:
        return first
    assert isinstance(first.predicted, Moments) and isinstance(second.predicted, Moments)
    y = matrices[1] if matrices else np.asarray(array(rows.y), float).reshape(len(wanted), -1)
    sums = array(state.restarted.sums).copy()
    blend(first.predicted[:], second.predicted[:], y, wanted & ~first.is_outlier, sums)
    new.restarted = RestartedFilter(second.state, torch.from_numpy(sums))
    return first
