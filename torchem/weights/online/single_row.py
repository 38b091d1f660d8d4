"""The single-row path: one ordinary row of a running stream, with as little Python as will do.

It works on copies until the row has proved ordinary. Any other row is left to an `OnlineFilter`.
What one call has checked and converted, it leaves to the next as a `_Ready`.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchem.core.distributions import Predictive
from torchem.core.prediction import OnlineFit
from torchem.data.arrays import as_times, kind_of_times
from torchem.data.rows import Rows, digest_of
from torchem.numerics.compiling import Array, array, entry_point
from torchem.numerics.shapes import OrEmpty
from torchem.weights.online import loop, outliers
from torchem.weights.online.cold_start import Moments, blend
from torchem.weights.online.driver import compiles, kept
from torchem.weights.online.kernels import ADAPTING, IDLE, Adapting
from torchem.weights.online.loop import advance
from torchem.weights.online.regimes import REGIMES, RegimeArrays, arrays_of
from torchem.weights.online.rules import WindowedEM
from torchem.weights.online.trend import NO_TREND, TREND, extrapolate
from torchem.weights.scaling.coordinates import Coordinates
from torchem.weights.scaling.units import Units
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.stream import WeightTrend, WindowArrays, window_shapes

#: A filter's mean, P, Q and R.
Beliefs = tuple[Array, Array, Array, Array]
_YES, _NO = np.array([True]), np.array([False])


class _Writer:
    """`write_weights` from standard coordinates, with the module searched once."""

    def __init__(self, module: nn.Module, coordinates: Coordinates | None) -> None:
        names = (
            name.rpartition(".") for name, one in module.named_parameters() if one.requires_grad
        )
        self._places = [(module.get_submodule(owner)._parameters, name) for owner, _, name in names]
        weights: list[Any] = [owner[name] for owner, name in self._places]
        self._values = np.empty(sum(sizes := [one.numel() for one in weights]))
        pieces = torch.from_numpy(self._values).split(sizes)
        self._pieces = [piece.view_as(one) for piece, one in zip(pieces, weights, strict=True)]
        self.is_on_cpu = all(one.is_cpu for one in weights)
        self._affine = None
        if coordinates is not None and coordinates.layers:
            offsets = coordinates.own(torch.zeros_like(torch.from_numpy(self._values)))
            gains, biases, rows = map(array, coordinates.matrix())
            self._affine = gains, biases, rows, array(offsets)[biases]

    def write(self, weights: Array) -> None:
        if self._affine is None:
            self._values[:] = weights
        else:
            gains, biases, rows, offsets = self._affine
            np.multiply(gains, weights, self._values)
            self._values[biases] = rows @ weights + offsets
        parameters: list[Any] = [owner[name] for owner, name in self._places]
        with torch.set_grad_enabled(False):
            torch._foreach_copy_(parameters, self._pieces)


class _Ready(NamedTuple):
    """A filter as the loop takes it. It holds for as long as the first three are the state's."""

    spec: Specification
    units: Units
    posterior: Posterior
    layers: Array
    sizes: list[int]
    scalings: tuple[Array, ...]
    threshold: float
    writer: _Writer
    beliefs: Beliefs


class _Step(NamedTuple):
    """What one filter makes of the row."""

    state: State
    moments: Moments
    beliefs: Beliefs
    tally: loop.Tally
    rule: WindowedEM | None
    leads: Array
    trend: WeightTrend
    time: float


def predicted(
    spec: Specification, state: State, x: Tensor, times: Tensor | None
) -> Predictive | None:
    if not _is_one_row(x, state.units.input_shape):
        return None
    y, time = np.full(state.fitted.parameters.R.shape[0], np.nan), _time(times)
    steps = _steps(spec, state, array(x).astype(float).ravel(), y, time, learns=False)
    return _predictive(state, steps, None) if steps else None


def learned_row(
    spec: Specification, state: State, owner: State, rows: Rows, y: Array
) -> Predictive | None:
    """One filter learns a checked row, unless it returns None. `owner` has the network."""
    units = owner.units
    if rows.weights is not None or rows.y.shape[1:] != units.layout.shape:
        return None
    if not _is_one_row(rows.x, units.input_shape):
        return None
    x, time = array(rows.x).astype(float).ravel(), _time(rows.times)
    ready = _ready(spec, state, owner, x)
    if not (ready and (step := _step(ready, state, x, y[0], time, learns=True))):
        return None
    _take(step)
    return _predictive(state, [step], y)


def update_row(spec: Specification, state: State, x: Any, y: Any, times: Any) -> OnlineFit | None:
    """All of `update`, for a row as the user gave it, if no check or warning could apply."""
    units, bounds = state.units, state.bounds
    if state.ready is None or state.run is not None:
        return None
    x, y = _plain_row(x, units.input_shape), _plain_row(y, units.layout.shape)
    if x is None or y is None or (bounds is not None and not _is_within(x, bounds.numpy())):
        return None
    if (time := times) is not None:
        if isinstance(times, str) or kind_of_times(times) != state.clock:
            return None
        time = _time(as_times(times, 1))
        if time <= max(state.fitted.last_time, state.ledger.latest):  # It may be a copy.
            return None
    digest = digest_of(np.concatenate([x, y]), time)
    if not (steps := _steps(spec, state, x, y, time, learns=True)):
        return None
    for step in steps:
        _take(step)
    state.ledger, state.late_rows = state.ledger.after([digest], () if time is None else [time]), 0
    predictive = _predictive(state, steps, y := y[None])
    state.ready.writer.write(state.ready.beliefs[0])
    learned, doubted = torch.from_numpy(_YES.copy()), torch.from_numpy(_NO.copy())
    return OnlineFit(predictive, units.layout, torch.from_numpy(y), learned, doubted)


def _plain_row(given: Any, shape: tuple[int, ...]) -> Array | None:
    """A flat copy of one row of finite numbers."""
    if type(given) is Tensor:
        try:
            given = given.numpy()
        except (RuntimeError, TypeError):  # It has a gradient, another device, or a rare type.
            return None
    if type(given) is not np.ndarray or given.dtype.kind not in "fi":
        return None
    if not _is_one_row(given, shape):
        return None
    row = given.ravel().astype(float)
    return row if math.isfinite(sum(row.tolist())) else None


def _is_one_row(values: Tensor | Array, shape: tuple[int, ...]) -> bool:
    own = values.shape
    return len(shape) <= 1 and (
        own == (1, *shape) or (own in ((1,), (1, 1)) and shape in ((), (1,)))
    )


def _time(times: Tensor | None) -> Any:
    return None if times is None else float(times)


@entry_point(x="k", bounds="2 k")
def _is_within(x: Array, bounds: Array) -> bool:
    is_within = True
    for i in range(len(x)):
        is_within &= bounds[0, i] <= x[i] <= bounds[1, i]
    return is_within


def _steps(
    spec: Specification, state: State, x: Array, y: Array, time: float | None, learns: bool
) -> list[_Step]:
    """One for each filter, or none."""
    restarted, steps = state.restarted, []
    for one in (state, restarted.state) if restarted and spec.gates_outliers else (state,):
        ready = _ready(spec, one, state, x)
        if not (ready and (step := _step(ready, one, x, y, time, learns))):
            return []
        steps.append(step)
    return steps


def _ready(spec: Specification, state: State, owner: State, x: Array) -> _Ready | None:
    """None before the first update, since numba is slow to import. `owner` has the network."""
    ready, units, stream = state.ready, state.units, state.stream
    is_same = ready is not None and ready.spec is spec and ready.units is units
    if is_same and ready.posterior is state.posterior:
        return ready
    if not stream.rule or stream.rule.form != spec.settings.adapt:
        return None
    posterior = state.fitted
    if stream.first_weights is not None or units.inputs is None or units.log:
        return None
    if not compiles(spec, posterior):
        return None
    network = spec.function(owner, units.x(torch.from_numpy(x)[None]))
    if network.table is None or network.is_split:
        return None
    if not (
        writer := ready.writer if is_same else _Writer(spec.network, units.coordinates)
    ).is_on_cpu:
        return None
    mean, P, (R, Q) = posterior.mean, posterior.covariance, posterior.parameters[:2]
    state.ready = _Ready(
        spec,
        units,
        posterior,
        network.table,
        network.group_sizes,
        (*map(array, (*units.inputs, *units.targets)),),
        outliers.threshold_of(stream) if spec.gates_outliers else math.inf,
        writer,
        (array(mean), array(P.values), array(Q), array(R)),
    )
    return state.ready


def _step(
    ready: _Ready, state: State, x: Array, y: Array, time: float | None, learns: bool
) -> _Step | None:
    stream, gate, last = state.stream, state.stream.gate, ready.posterior.last_time
    if learns and stream.constants and stream.constants.have_moved(np.concatenate([x, y])).any():
        return None
    usual = ready.units.time_step
    step, time = (
        (1.0, last + usual) if time is None else (max(time - last, 0) / usual, max(time, last))
    )
    rule = stream.rule if learns and isinstance(stream.rule, WindowedEM) else None
    how, spread, earlier = IDLE, state.calibration.scale, arrays_of(gate)
    if rule and rule.window.count == rule.window.room - 1 and not rule.fitted:
        rule = replace(rule, window=rule.window.copy())
        how = rule.adapting(ready.spec.structure, ready.sizes)
    window, pending = rule.window if rule else None, gate.pending if learns else None
    counts = window.count if window else 0, pending.count if pending else 0
    reason, tally, (mean, variance), beliefs, trend = _row(
        ready.layers,
        ready.beliefs,
        ready.scalings,
        (x, y, step, float(learns)),
        kept(window),
        kept(pending),
        ready.threshold,
        how,
        earlier,
        stream.trend or NO_TREND,
        (0, stream.waited, gate.level, gate.cost, *counts),
    )
    if reason != loop.PAUSED or (window and tally[4] == window.room):
        return None
    moments = mean, variance if spread is None else variance * spread.numpy()
    return _Step(state, moments, beliefs, tally, rule, earlier.leads, WeightTrend(*trend), time)


@entry_point(
    layers="_ 5",
    before=("m", "m m", "m", "c c"),
    scalings=("k", "k", "c", "c"),
    row=("k", "c"),
    window=OrEmpty(window_shapes("room")),
    pending=OrEmpty(window_shapes("patience")),
    how=OrEmpty(ADAPTING),
    earlier=OrEmpty(REGIMES),
    old=OrEmpty(TREND),
)
def _row(
    layers: Array,
    before: Beliefs,
    scalings: tuple[Array, ...],
    row: tuple[Array, Array, float, float],
    window: WindowArrays,
    pending: WindowArrays,
    threshold: float,
    how: Adapting,
    earlier: RegimeArrays,
    old: WeightTrend,
    tally: loop.Tally,
) -> tuple[int, loop.Tally, Moments, Beliefs, tuple[Array, Array, Array]]:
    mean, P, Q, R = before[0].copy(), before[1].copy(), before[2].copy(), before[3].copy()
    trend = WeightTrend(old.offset.copy(), old.averages.copy(), old.sums.copy())
    for i in range(len(trend.offset)):
        mean[i] -= trend.offset[i]
    (x_offset, x_scale, y_offset, y_scale), (x, y, step, weight) = scalings, row
    x, y = ((x - x_offset) / x_scale).reshape(1, -1), ((y - y_offset) / y_scale).reshape(1, -1)
    f, V, noise = np.empty_like(y), np.empty((1, len(R), len(R))), np.empty((1, len(R), len(R)))
    G, e, variance = np.empty((len(R), len(mean))), np.empty(len(R)), np.empty_like(y)
    guesses = np.empty((len(earlier.leads), len(R)))
    arrays = loop.RowArrays(x, y, np.full(1, step), np.full(1, weight), f, V, noise, G, e, guesses)
    reason, tally = advance(
        layers, mean, P, Q, R, arrays, window, pending, threshold, how, earlier, trend, tally
    )
    if len(trend.offset):
        extrapolate(trend, mean)
    for i in range(len(trend.offset)):
        mean[i] += trend.offset[i]
    for j in range(len(R)):
        f[0, j] = f[0, j] * y_scale[j] + y_offset[j]
        variance[0, j] = (V[0, j, j] + noise[0, j, j]) * y_scale[j] ** 2
    return reason, tally, (f, variance), (mean, P, Q, R), (trend[0], trend[1], trend[2])


def _take(step: _Step) -> None:
    state, (mean, P, Q, R) = step.state, step.beliefs
    ready, stream, gate = state.ready, state.stream, state.stream.gate
    _, stream.waited, gate.level, gate.cost, in_window, in_pending = step.tally
    posterior, gate.leads = ready.posterior, step.leads.tolist()
    parameters, stream.trend = posterior.parameters, stream.trend and step.trend
    if step.rule is not None:
        if step.rule is not stream.rule:
            parameters = parameters._replace(Q=torch.from_numpy(Q), R=torch.from_numpy(R))
        stream.rule, step.rule.window.count = step.rule, in_window
    if gate.pending is not None:
        gate.pending.count = in_pending
        gate.close_if_due()
    covariance = type(posterior.covariance)(torch.from_numpy(P))
    state.posterior = posterior.moved(parameters, torch.from_numpy(mean), covariance, step.time)
    state.ready = ready._replace(posterior=state.posterior, beliefs=step.beliefs)


def _predictive(state: State, steps: list[_Step], y: Array | None) -> Predictive:
    found = steps[0].moments
    mean, variance = blend(state, found, steps[1].moments, y) if steps[1:] else found
    return state.calibration.predictive(torch.from_numpy(mean), torch.from_numpy(variance))
