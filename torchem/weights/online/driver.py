"""`OnlineFilter`: it runs `loop.py` over some rows, and does what the loop leaves to it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.core.atomic import forked
from torchem.core.distributions import Predictive
from torchem.data.rows import Rows
from torchem.errors import TorchemError
from torchem.numerics.compiling import Array, array, tensors
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights import mix
from torchem.weights.likelihoods.base import Family
from torchem.weights.online import loop, noise, outliers, regimes
from torchem.weights.online.fading import NO_PASSING
from torchem.weights.online.kernels import arrays_of, with_row
from torchem.weights.online.plugged import InTorch
from torchem.weights.online.rules import RULES
from torchem.weights.online.setup import Beliefs, Setup, setup_of
from torchem.weights.online.trend import NO_TREND, first_trend
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.stream import Gate, Rule, Tracker, WeightTrend, Window, beside

#: A low-rank covariance keeps at least this many directions.
LEAST_RANK = 256
_NO_LAYERS, _NO_P, _NO_Q = np.empty((0, 5), np.int64), np.empty((0, 0)), np.empty(0)


#: x and y as matrices in the user's units, from a caller that has them beside the tensors.
Matrices = tuple[Array, Array]


class Moments(NamedTuple):
    """Of Gaussian rows, in the user's units. Torch would take longer over them than the step."""

    mean: Array
    variance: Array


class Filtered(NamedTuple):
    """The state after some rows, and each row as it was predicted and judged."""

    state: State
    predicted: Moments | Predictive
    is_outlier: Array


def as_predictive(state: State, predicted: Moments | Predictive) -> Predictive:
    if not isinstance(predicted, Moments):
        return predicted
    return state.calibration.predictive(*tensors(predicted, state.fitted.mean))


def compiles(spec: Specification, state: State) -> bool:
    """Whether the loop can keep P itself."""
    posterior = state.fitted
    parameters, R, Q = posterior.parameters, posterior.parameters.R, posterior.parameters.Q
    return (
        RULES[spec.settings.adapt].is_kalman
        and spec.likelihood.family is not None
        and state.class_moments is None
        and posterior.covariance.is_dense
        and (parameters.A, Q.ndim, Q.is_cpu) == (None, 1, True)
        and (R.shape[0] == 1 or np.count_nonzero(R.numpy()) == R.shape[0])
    )


def beliefs_of(spec: Specification, setup: Setup, state: State) -> Beliefs:
    posterior = state.fitted
    if setup.latest is not None and setup.latest.posterior is posterior:
        return setup.latest
    P = array(posterior.covariance.values) if compiles(spec, state) else _NO_P
    R, Q = posterior.parameters[:2]
    return Beliefs(posterior, array(posterior.mean), P, array(Q), array(R))


class OnlineFilter:
    """Builds the state after some rows. The given state and the user's network stay as they are."""

    def __init__(
        self,
        spec: Specification,
        state: State,
        rows: Rows,
        wanted: Array,
        matrices: Matrices | None = None,
    ) -> None:
        """The rows are in time order, and `wanted` marks those to learn."""
        self._spec = spec
        self._setup = setup_of(spec, state, rows.x)
        self._state = state = forked(state)
        if state.fitted.passing is not None and not compiles(spec, state):
            state.posterior = state.fitted.without_passing(spec.likelihood.is_additive)
        posterior, network = state.fitted, self._setup.network
        is_gated = spec.gates_outliers and posterior.parameters.A is None
        self._threshold = outliers.THRESHOLD * state.stream.gate_width if is_gated else math.inf
        self._likelihood = spec.likelihood_of(state)
        self._first = first = beliefs_of(spec, self._setup, state)
        self._keeps_P = first.P is not _NO_P
        self._P = first.P.copy()
        self._tracker = _tracker_of(spec, state, first, self._P, network, is_gated)
        #: The tensor that shares its memory with `_P`, until a rare step replaces it.
        self._shared = self._tracker.P.values
        self._rule = _rule_for(spec.settings.adapt, self._tracker, posterior)
        layers = network.table if self._keeps_P else None
        self._layers = _NO_LAYERS if layers is None else layers
        self._passing = NO_PASSING
        if posterior.passing is not None:
            self._passing = posterior.passing.taken_from(self._tracker.mean)
        self._times, steps, lags = _clock(state, rows, len(wanted))
        weights = wanted.astype(float)
        if rows.weights is not None:
            weights *= array(rows.weights) / state.units.weight
        # Encoded, unless the setup can scale the rows itself.
        encoded: Any = None
        if layers is None or posterior.parameters.variance_function or not self._setup.inputs:
            encoded = network.encode(state.units.x(rows.x))
        x, y = _in_standard_units(
            state, self._setup, rows, matrices, None if layers is None else encoded
        )
        self._y = y
        if self._keeps_P and not spec.likelihood.is_gaussian:
            y = array(self._likelihood.for_family(torch.from_numpy(y)))
        outputs = y.shape[1]
        self._counts = mix.arrays_of(state.mix, outputs)
        V, R = np.zeros((len(y), outputs, outputs)), np.zeros((len(y), outputs, outputs))
        latest = np.empty((outputs, network.size)), np.zeros(outputs), np.zeros(outputs)
        self._rows = loop.RowArrays(x, y, steps, lags, weights, np.empty(y.shape), V, R, *latest)
        self._noise = self._noise_arrays(network, encoded)
        self._plugged = None
        if layers is None:
            self._plugged = InTorch(spec, state, self._tracker, network, encoded, rows, self._rows)
        self._is_outlier = np.zeros(len(y), bool)
        self._done = 0

    def _noise_arrays(self, network: NetworkFunction, encoded: Any) -> noise.NoiseArrays:
        if (function := self._state.fitted.parameters.variance_function) is None:
            return noise.CONSTANT
        inputs = function._inputs(network.plain(encoded))
        covariance = function.covariance * (self._rule.form != "fixed")
        parts = function.quantiles, function.scores, function.slopes.clone(), covariance, inputs
        return noise.NoiseArrays(*map(array, parts))

    def run(self) -> Filtered:
        state, tracker, mean = self._state, self._tracker, None
        while self._done < len(self._rows.y):
            mean = self._advance()
        if mean is None:
            mean = loop.to_predict_from(
                tracker.stream.trend or NO_TREND, self._passing, tracker.mean
            )[0]
        if state.mix is not None:
            state.mix = mix.Mix(*map(torch.from_numpy, self._counts[:-1]))
        predicted = self._predicted()
        state.stream, state.posterior = tracker.stream, self._posterior(mean)
        is_as_first = tracker.Q is self._first.Q and tracker.R is self._first.R
        latest = None
        if self._keeps_P and is_as_first and tracker.P.values is self._shared:
            latest = Beliefs(state.posterior, mean, self._P, tracker.Q, tracker.R)
        state.setup = Setup(*self._setup[:-1], latest)
        return Filtered(state, predicted, self._is_outlier)

    def _predicted(self) -> Moments | Predictive:
        state, rows = self._state, self._rows
        if self._setup.targets is None:
            f, V, R = tensors((rows.f, rows.V, rows.R), state.fitted.mean)
            return self._spec.predictive(state, f, V, R)
        offset, scale, factor = self._setup.targets
        return Moments(rows.f * scale + offset, (rows.V + rows.R).diagonal(0, 1, 2) * factor)

    def _time(self, t: int) -> float:
        if self._times is not None:
            return float(self._times[t])
        return self._state.fitted.last_time + self._state.units.time_step * (t + 1)

    def _advance(self) -> Array | None:
        """Returns the weights to predict from, if the loop was the last to move them."""
        tracker, stream, gate = self._tracker, self._tracker.stream, self._tracker.stream.gate
        earlier, window, pending = regimes.arrays_of(gate), stream.window, gate.pending
        if self._plugged is not None and self._keeps_P:
            self._plugged.linearise(self._done, earlier, self._passing)
        elif self._plugged is not None:
            self._plugged.predict(self._done, earlier, self._noise, self._counts)
        if self._keeps_P and tracker.P.values is not self._shared:
            self._shared, self._P = tracker.P.values, tracker.P.values.numpy()
        counts = window.filled if window else 0, pending.filled if pending else 0
        family, shapes, R = 0, self._rows.S, tracker.R
        if self._keeps_P and not self._likelihood.is_gaussian:
            family, (shapes, R) = (
                int(self._likelihood.family or 0),
                self._likelihood.family_constants(R),
            )
        left, limit, tally, weights = loop.advance(
            self._layers,
            tracker.mean,
            self._P,
            tracker.Q if self._keeps_P else _NO_Q,
            R,
            self._rows[:],
            arrays_of(window),
            arrays_of(pending),
            earlier[:],
            (stream.trend or NO_TREND)[:],
            self._noise[:],
            self._passing[:],
            self._counts,
            family,
            shapes,
            True if family > Family.STUDENT or self._passing is not NO_PASSING else None,
            self._threshold,
            (self._done, stream.waited, gate.level, gate.cost, *counts),
        )
        self._done, stream.waited, gate.level, gate.cost, in_window, in_pending = tally
        stream.window = window and Window(*window[:-1], in_window)
        gate.pending = pending and Window(*pending[:-1], in_pending)
        gate.leads = earlier.leads.tolist()
        if left != loop.DONE:
            self._finish_row(self._done - 1, left, limit)
        if gate.pending and gate.pending.is_full:
            gate.pending = None
        if stream.window and stream.window.is_full:
            # Each row of a class that has become rare would pass for a sudden change.
            is_held = len(self._counts[-1]) and self._counts[-1].any()
            tracker.structure = self._spec.structure | ({"Q": "fixed"} if is_held else {})
            self._rule.adapt(tracker, stream.window)
            tracker.restart_window()
            return None
        return weights if left == loop.DONE else None

    @np.errstate(all="ignore")
    def _finish_row(self, t: int, left: int, limit: float) -> None:
        tracker, stream, rows = self._tracker, self._tracker.stream, self._rows
        G, e, y = rows.G, rows.e, rows.y[t]
        now = (self._time(t) - self._state.fitted.first_time) / self._state.units.time_step
        if left == loop.NOT_FINITE:
            raise TorchemError(
                f"The network gives no finite output or gradient for row {t} in time order. "
                "No row was learned."
            )
        if left == loop.TO_LEARN:
            self._rule.learn(tracker, G, e, ~np.isnan(y))
        elif left == loop.GO_BACK:
            regimes.go_back(tracker, rows.V[t].diagonal() + rows.R[t].diagonal(), now)
        elif not outliers.is_a_change(tracker, G, e, y, now):
            self._is_outlier[t] = True
            G, e = outliers.discounted(G, e, rows.S, limit)
            stream.window = stream.window and with_row(
                stream.window, tracker.mean, G, e, y, stream.waited
            )
            self._rule.learn(tracker, G, e, ~np.isnan(y))
        stream.waited = 0.0

    def _posterior(self, mean: Array) -> Posterior:
        tracker, posterior = self._tracker, self._state.fitted
        weights, parameters = beside(tracker.P, mean), posterior.parameters
        if tracker.Q is not self._first.Q or tracker.R is not self._first.R:
            Q, R = tensors((tracker.Q, tracker.R), weights)
            parameters = parameters._replace(Q=Q, R=R)
        if parameters.variance_function is not None and self._rule.form != "fixed":
            slopes, covariance = tensors((self._noise.slopes, self._noise.covariance), weights)
            function = parameters.variance_function._replace(slopes=slopes, covariance=covariance)
            parameters = parameters._replace(variance_function=function)
        if parameters.likelihood is not None and self._rule.form != "fixed":
            likelihood, rows = self._likelihood, self._rows
            if likelihood.rows_until_step() and rows.weights.any():
                taught = (part[rows.weights > 0] for part in (rows.f, rows.V, self._y))
                parameters = parameters._replace(
                    likelihood=likelihood.updated(*tensors(taught, weights))
                )
        if posterior.passing is not None:
            posterior = posterior._replace(
                passing=posterior.passing.as_left(self._passing, tracker.mean)
            )
        return posterior.moved(parameters, weights, tracker.P, self._time(self._done - 1))


def _tracker_of(
    spec: Specification,
    state: State,
    first: Beliefs,
    values: Array,
    network: NetworkFunction,
    is_gated: bool,
) -> Tracker:
    """With copies of all that the rows will change. `values` is that of P, if the loop keeps it."""
    posterior, stream = first.posterior, forked(state.stream)
    if len(values):
        P = forked(posterior.covariance)
        P.values = torch.from_numpy(values)
    else:
        P = posterior.covariance.copy()
    stream.rank = stream.rank or max(P.rank, LEAST_RANK)
    stream.gate = forked(stream.gate) if is_gated else Gate()
    if not is_gated:
        stream.trend = None
    elif stream.trend is not None:
        stream.trend = WeightTrend(*map(np.ndarray.copy, stream.trend))
    elif stream.extrapolates:
        stream.trend = first_trend(first.mean)
    mean = first.mean - stream.trend.offset if stream.trend else first.mean.copy()
    has_transition = posterior.parameters.A is not None
    traits = network.group_sizes, spec.structure, has_transition, spec.likelihood.has_noise
    return Tracker(mean, P, first.Q, first.R, stream, *traits, posterior.passing is not None)


def _rule_for(adapt: str, tracker: Tracker, posterior: Posterior) -> Rule:
    stream = tracker.stream
    if stream.rule is not None and stream.rule.form == adapt:
        stream.rule = forked(stream.rule)
    else:
        stream.window = None
        stream.rule = RULES[adapt].start(tracker, int(posterior.fingerprint[0]))
    return stream.rule


def _clock(state: State, rows: Rows, count: int) -> tuple[Array | None, Array, Array]:
    """The clock at any times, its steps since the row before, and how far each row lies behind."""
    if rows.times is None:
        return None, np.array([1.0]).repeat(count), np.zeros(count)
    last, given, unit = state.fitted.last_time, array(rows.times), state.units.time_step
    times = np.maximum(given, last)
    return times, (times - np.concatenate([[last], times[:-1]])) / unit, (times - given) / unit


def _in_standard_units(
    state: State, setup: Setup, rows: Rows, matrices: Matrices | None, encoded: Tensor | None
) -> Matrices:
    """x and y. The loop needs x only for a chain."""
    if not (setup.inputs and setup.targets):
        x = np.empty(0) if encoded is None else array(setup.network.for_table(encoded))
        return x.reshape(len(rows.y), x.size // len(rows.y)), array(state.units.y(rows.y))
    x, y = matrices or (array(part).reshape(part.shape[0], -1) for part in rows[:2])
    return (x - setup.inputs[0]) / setup.inputs[1], (y - setup.targets[0]) / setup.targets[1]
