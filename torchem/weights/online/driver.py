"""`OnlineFilter`: the extended Kalman filter over new rows, compiled where it can be."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.data.rows import Rows
from torchem.errors import TorchemError
from torchem.numerics.compiling import Array, array
from torchem.weights.likelihoods.base import RowLikelihood
from torchem.weights.likelihoods.heteroscedastic import per_row
from torchem.weights.online import classes, loop, outliers, regimes, trend
from torchem.weights.online.kernels import IDLE, Adapting
from torchem.weights.online.rules import SOONER, WindowedEM
from torchem.weights.smoothers.filter import Filter
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.stream import NOTHING, Gate, WeightTrend, Window, WindowArrays, rules

#: A low-rank covariance keeps at least this many directions.
LEAST_RANK = 256
_NO_LAYERS = np.empty((0, 5), np.int64)


class Predicted(NamedTuple):
    """For each row, before it was learned: the output, its covariance and R, in standard units."""

    f: Tensor
    V: Tensor
    R: Tensor
    is_outlier: Array


def compiles(spec: Specification, posterior: Posterior) -> bool:
    """Whether the loop of `loop.py` can take the rows."""
    parameters, R, Q = posterior.parameters, posterior.parameters.R, posterior.parameters.Q
    return (
        spec.settings.adapt in ("em", "fixed")
        and spec.likelihood.is_gaussian
        and posterior.covariance.is_dense
        and (parameters.A, parameters.variance_function, Q.ndim, Q.is_cpu) == (None, None, 1, True)
        and (R.shape[0] == 1 or np.count_nonzero(R.numpy()) == R.shape[0])
    )


class OnlineFilter:
    """Moves `state` on, but not the user's network."""

    def __init__(self, spec: Specification, state: State, rows: Rows, wanted: Array) -> None:
        """The rows are in time order, and `wanted` marks those to learn."""
        posterior, units, stream = state.fitted, state.units, state.stream
        self._spec, self._state, self._stream = spec, state, stream
        x, self._y = units.x(rows.x), units.y(rows.y)
        # A snapshot or a `state_dict` may hold the old ones.
        mean, P = posterior.mean.clone(), posterior.covariance.copy()
        self._is_gated = spec.gates_outliers and posterior.parameters.A is None
        if not self._is_gated:
            stream.gate, stream.trend = Gate(), None
        elif stream.trend is not None:
            stream.trend = WeightTrend(*(part.copy() for part in stream.trend))
            mean -= torch.from_numpy(stream.trend.offset).to(mean)
        elif stream.extrapolates:
            stream.trend = trend.first_trend(array(mean))
        stream.rank = stream.rank or max(P.rank, LEAST_RANK)
        parameters, self._likelihood = posterior.parameters, spec.likelihood_of(state)
        own = mean, P, parameters.R, parameters.Q, parameters.A, spec.structure, stream.rank
        self._filter = running = Filter(spec.function(state, x), *own, spec.likelihood.has_noise)
        if stream.rule is None or stream.rule.form != spec.settings.adapt:
            stream.rule = rules()[spec.settings.adapt].start(running, int(posterior.fingerprint[0]))
            if stream.trend is not None and isinstance(stream.rule, WindowedEM):
                stream.rule.sudden = SOONER
        self._rule, self._variance_function = stream.rule, parameters.variance_function
        self._learned = parameters.likelihood
        self._given, self._x = rows.x, running.network.encode(x)
        if rows.times is None:
            self._steps = np.ones(len(wanted))
            self.times = posterior.last_time + units.time_step * self._steps.cumsum()
        else:
            self.times = np.maximum(array(rows.times), posterior.last_time)
            self._steps = np.diff(self.times, prepend=posterior.last_time) / units.time_step
        self._weights = wanted * (
            1.0 if rows.weights is None else array(rows.weights) / units.weight
        )
        self._is_outlier = np.zeros_like(wanted)
        self._outputs_of: dict[Tensor, Array] = {}
        #: How many rows it has passed.
        self.done = 0

    def run(self) -> Predicted:
        found = self._compiled() if compiles(self._spec, self._state.fitted) else self._plain()
        self._leave()
        return Predicted(*found, self._is_outlier)

    def _compiled(self) -> tuple[Tensor, Tensor, Tensor]:
        running, stream, gate = self._filter, self._stream, self._stream.gate
        rule = self._rule if isinstance(self._rule, WindowedEM) else None
        y, layers = array(self._y), running.network.table
        (rows, outputs), size = y.shape, running.network.size
        x = y[:, :0].copy() if layers is None else array(self._x).reshape(rows, -1)
        f, (V, R) = np.empty_like(y), np.zeros((2, rows, outputs, outputs))
        G, e = np.empty((outputs, size)), np.empty(outputs)
        threshold = outliers.threshold_of(self._stream) if self._is_gated else math.inf
        how = None
        while self.done < rows:
            how = how or self._adapting(rule, rows - self.done)
            if layers is None:
                found = running.network.linearise_row(self._extrapolated(), self._x[self.done])
                f[self.done], G[:] = map(Tensor.numpy, found)
            earlier = regimes.arrays_of(gate)
            guesses = self._guesses() if layers is None else np.empty((len(gate.leads), outputs))
            window, pending = (
                rule.window if rule else None,
                gate.pending if self._is_gated else None,
            )
            counts = window.count if window else 0, pending.count if pending else 0
            reason, tally = loop.advance(
                _NO_LAYERS if layers is None else layers,
                running.mean.numpy(),
                running.P.values.numpy(),
                array(running.Q),
                array(running.R),
                loop.RowArrays(x, y, self._steps, self._weights, f, V, R, G, e, guesses),
                kept(window),
                kept(pending),
                threshold,
                how,
                earlier,
                stream.trend or trend.NO_TREND,
                (self.done, stream.waited, gate.level, gate.cost, *counts),
            )
            self.done, stream.waited, gate.level, gate.cost, in_window, in_pending = tally
            gate.leads = earlier.leads.tolist()
            if pending is not None:
                pending.count = in_pending
                gate.close_if_due()
            if rule is not None:
                rule.window.count = in_window
                how = None if rule.window.is_full or reason != loop.PAUSED else how
                rule.adapt_if_due(running)
            if reason == loop.NOT_FINITE:
                raise self._not_finite()
            if reason == loop.OUTLIER:
                self._learn(torch.from_numpy(G), torch.from_numpy(e))
            if reason == loop.GO_BACK:
                self._go_back((V[self.done] + R[self.done]).diagonal())
            self.done += reason != loop.PAUSED
        return torch.from_numpy(f), torch.from_numpy(V), torch.from_numpy(R)

    def _adapting(self, rule: WindowedEM | None, rows: int) -> Adapting:
        """Lets the loop adapt, on copies, if these rows may fill a window."""
        if rule is None or rule.fitted or rule.window.count + rows < rule.window.room:
            return IDLE
        running, rule.window = self._filter, rule.window.copy()
        running.Q, running.R = running.Q.clone(), running.R.contiguous().clone()
        return rule.adapting(running.structure, running.network.group_sizes)

    def _plain(self) -> tuple[Tensor, Tensor, Tensor]:
        running, x, y = self._filter, self._x, self._y
        f, V = y.new_empty(y.shape), y.new_empty(*y.shape, y.shape[1])
        R, plain = torch.empty_like(V), running.network.plain(x)
        for t, (step, weight) in enumerate(zip(self._steps.tolist(), self._weights.tolist())):
            f[t], G, V[t] = running.predict(x[t], step, self._stream.trend and self._extrapolated())
            at, function = slice(t, t + 1), self._variance_function
            factors = None if function is None else function.factors(f[at], plain[at])
            R[at] = per_row(running.R, factors)
            self._stream.waited += step
            if weight:
                weights = None if weight == 1 else y.new_tensor([weight])
                row = RowLikelihood(
                    self._likelihood,
                    y[at],
                    running.R,
                    weights,
                    None if factors is None else factors.sqrt(),
                )
                offsets = self._offsets(row, f[t])
                G, e = running.whitened(row, f[t] + offsets, G, V[t])
                if not (e @ V[t] @ e + f[t].sum()).isfinite():
                    raise self._not_finite()
                if not self._went_back(y[t], f[t], (V[t] + R[t]).diagonal()):
                    self._learn(G, self._without_trend(G, e))
                if function is not None and self._rule.form != "fixed":
                    squares = (y[t] - f[t]).square() / (V[t] + R[t]).diagonal()
                    self._variance_function = function.updated(f[at], plain[at], squares)
            self.done += 1
        V.diagonal(dim1=1, dim2=2).clamp_(min=0)
        if (
            self._likelihood.rows_until_step()
            and self._rule.form != "fixed"
            and self._weights.any()
        ):
            taught = torch.from_numpy(self._weights > 0)
            self._learned = self._likelihood.updated(f[taught], V[taught], y[taught])
        return f, V, R

    def _offsets(self, row: RowLikelihood, f: Tensor) -> Tensor | float:
        if self._state.mix is None:
            return 0.0
        running, structure = self._filter, self._spec.structure
        offsets = classes.offsets_for(self._state, running, row, self._given[self.done], f)
        # Each row of a class that has become rare would pass for a sudden change.
        running.structure = structure if offsets is None else structure | {"Q": "fixed"}
        return 0.0 if offsets is None else offsets

    def _learn(self, G: Tensor, e: Tensor) -> None:
        taught = self._filter, G, e, self._stream.waited, ~self._y[self.done].isnan()
        if self._is_gated:
            regimes_before = self._stream.gate.regimes
            self._is_outlier[self.done] = outliers.learn(
                self._stream, self._rule, *taught, self._now
            )
            if self._stream.gate.regimes is not regimes_before:
                self._forget_course()
        else:
            self._rule.learn(*taught)
        self._stream.waited = 0.0

    def _extrapolated(self) -> Tensor:
        """The weights to predict from."""
        mean, own = self._filter.mean, self._stream.trend
        if own is None:
            return mean
        trend.extrapolate(own, array(mean))
        return mean + torch.from_numpy(own.offset).to(mean)

    def _without_trend(self, G: Tensor, e: Tensor) -> Tensor:
        if (own := self._stream.trend) is None:
            return e
        errors, S = array(e).copy(), array(self._filter.P.variances(G) + 1)
        trend.follow(own, array(self._filter.mean), array(G), errors, S)
        return torch.from_numpy(errors).to(e)

    def _forget_course(self) -> None:
        """A jump is no trend."""
        if self._stream.trend is not None:
            self._stream.trend.averages[:] = array(self._filter.mean)

    @property
    def _now(self) -> float:
        first, step = self._state.fitted.first_time, self._state.units.time_step
        return float(self.times[self.done] - first) / step

    def _guesses(self) -> Array:
        """The earlier regimes' outputs for the present row. Each predicts all the rows at once."""
        earlier, known = self._stream.gate.regimes, self._outputs_of
        self._outputs_of = known = {
            one.mean: known[one.mean] if one.mean in known else self._outputs(one.mean)
            for one in earlier
        }
        found = [known[one.mean][self.done] for one in earlier]
        return np.array(found).reshape(len(earlier), self._y.shape[1])

    def _outputs(self, weights: Tensor) -> Array:
        return array(self._filter.network(weights, self._x))

    def _went_back(self, *row: Tensor) -> bool:
        """For the row's y, f and variance."""
        if not (gate := self._stream.gate).regimes:
            return False
        (y, f, variance), (_, variances, leads) = map(array, row), regimes.arrays_of(gate)
        is_clear = regimes.compare(y, f, variance, self._guesses(), variances, leads)
        gate.leads = leads.tolist()
        if is_clear:
            self._go_back(variance)
        return is_clear

    def _go_back(self, variance: Array) -> None:
        regimes.go_back(self._stream.gate, self._rule, self._filter, variance, self._now)
        self._forget_course()
        self._stream.waited = 0.0

    def _not_finite(self) -> TorchemError:
        return TorchemError(
            f"The network gives no finite output or gradient for row {self.done} in time order. "
            "No row was learned."
        )

    def _leave(self) -> None:
        running, posterior = self._filter, self._state.fitted
        parameters = posterior.parameters._replace(
            R=running.R,
            Q=running.Q,
            variance_function=self._variance_function,
            likelihood=self._learned,
        )
        time = float(self.times[-1])
        self._state.posterior = posterior.moved(parameters, self._extrapolated(), running.P, time)


def kept(recent: Window | None) -> WindowArrays:
    return NOTHING if recent is None else recent.arrays
