"""`Follower`: one filter's pass over new rows, compiled where it can be and else in torch."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.core.rows import Rows
from torchem.errors import TorchemError
from torchem.numerics.compiling import Array, array
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.uncertainty import Full, LowRank
from torchem.weights.likelihoods import Gaussian, PerRow
from torchem.weights.noise import per_row
from torchem.weights.online import gate, loop
from torchem.weights.online.adaptation import IDLE, Adapting
from torchem.weights.online.recent import NOTHING, Kept, Recent
from torchem.weights.online.rules import RULES
from torchem.weights.online.windowed import WINDOW, Windowed
from torchem.weights.posterior import Posterior
from torchem.weights.setup import Setup
from torchem.weights.state import State

#: A low-rank covariance keeps at least this many directions.
LEAST_RANK = 256
_NO_LAYERS = np.empty((0, 5), np.int64)


class Forecasts(NamedTuple):
    """For each row, before it was learned: the output, its covariance and R, in standard units."""

    f: Tensor
    V: Tensor
    R: Tensor
    doubted: Array


def compiles(setup: Setup, posterior: Posterior) -> bool:
    R, Q, A, _, _, shape = posterior.parameters
    return (
        setup.settings.adapt in ("em", "fixed")
        and (type(setup.likelihood), type(posterior.uncertainty)) == (Gaussian, Full)
        and (A, shape, Q.ndim, Q.is_cpu) == (None, None, 1, True)
        and (R.shape[0] == 1 or np.count_nonzero(R.numpy()) == R.shape[0])
    )


class Follower:
    """Moves `state` on, but not the user's network. Rows stay learned whatever stops it."""

    def __init__(self, setup: Setup, state: State, rows: Rows, wanted: Array) -> None:
        """The rows are in time order, and `wanted` marks those to learn."""
        posterior, units, stream = state.fitted, state.units, state.stream
        self._setup, self._state, self._stream = setup, state, stream
        x, self._y = units.x(rows.x), units.y(rows.y)
        # A `state_dict` or another thread's `predict` may be reading the old ones.
        mean, P = posterior.mean.clone(), posterior.uncertainty.copy()
        stream.rank = stream.rank or max(len(P.W) if isinstance(P, LowRank) else 0, LEAST_RANK)
        own = mean, P, *posterior.parameters[:3], setup.settings.structure, stream.rank
        self._filter = running = Filter(setup.function(state, x), setup.likelihood, *own)
        if stream.rule is None or stream.rule.form != setup.settings.adapt:
            stream.rule = RULES[setup.settings.adapt].start(running, int(posterior.fingerprint[0]))
        self._rule, self._shape = stream.rule, posterior.parameters.shape
        self._x = running.network.encode(x)
        if rows.times is None:
            self._steps = np.ones(len(wanted))
            self.times = posterior.last_time + units.time_step * self._steps.cumsum()
        else:
            self.times = np.maximum(array(rows.times), posterior.last_time)
            self._steps = np.diff(self.times, prepend=posterior.last_time) / units.time_step
        self._weights = wanted * (
            1.0 if rows.weights is None else array(rows.weights) / units.weight
        )
        self._doubted, self._is_gated = np.zeros_like(wanted), setup.doubts and running.A is None
        #: How many rows it has passed.
        self.done = 0

    def follow(self) -> Forecasts:
        try:
            found = self._compiled() if compiles(self._setup, self._state.fitted) else self._plain()
        finally:
            self._leave()
        return Forecasts(*found, self._doubted)

    def _compiled(self) -> tuple[Tensor, Tensor, Tensor]:
        running, stream, guard = self._filter, self._stream, self._stream.gate
        rule = self._rule if isinstance(self._rule, Windowed) else None
        y, layers = array(self._y), running.network.table
        (rows, outputs), size = y.shape, running.network.size
        x = y[:, :0].copy() if layers is None else array(self._x).reshape(rows, -1)
        f, (V, R) = np.empty_like(y), np.zeros((2, rows, outputs, outputs))
        G, e = np.empty((outputs, size)), np.empty(outputs)
        course = loop.Course(x, y, self._steps, self._weights, f, V, R, G, e)
        doubtful = gate.DOUBTFUL if self._is_gated else math.inf
        how = None
        while self.done < rows:
            how = how or self._adapting(rule, rows - self.done)
            if layers is None:
                found = running.network.linearise_row(running.mean, self._x[self.done])
                f[self.done], G[:] = map(Tensor.numpy, found)
            window, doubt = rule.window if rule else None, guard.doubt if self._is_gated else None
            counts = window.count if window else 0, doubt.count if doubt else 0
            reason, tally = loop.advance(
                _NO_LAYERS if layers is None else layers,
                running.mean.numpy(),
                running.P.values.numpy(),
                array(running.Q),
                array(running.R),
                course,
                _kept(window),
                _kept(doubt),
                doubtful,
                how,
                (self.done, stream.waited, guard.level, guard.cost, *counts),
            )
            self.done, stream.waited, guard.level, guard.cost, in_window, in_doubt = tally
            if doubt is not None:
                doubt.count = in_doubt
                guard.close_if_due()
            if rule is not None:
                rule.window.count = in_window
                how = None if rule.window.is_full or reason == loop.DOUBTED else how
                rule.adapt_if_due(running)
            if reason == loop.NOT_FINITE:
                raise self._not_finite()
            if reason == loop.DOUBTED:
                self._learn(torch.from_numpy(G), torch.from_numpy(e))
                self.done += 1
        return torch.from_numpy(f), torch.from_numpy(V), torch.from_numpy(R)

    def _adapting(self, rule: Windowed | None, rows: int) -> Adapting:
        """Lets the loop adapt, on copies, if these rows may fill a window."""
        if rule is None or rule.fitted or rule.window.count + rows < WINDOW:
            return IDLE
        running, rule.window = self._filter, rule.window.copy()
        running.Q, running.R = running.Q.clone(), running.R.contiguous().clone()
        return rule.adapting(running.structure, running.network.group_sizes)

    def _plain(self) -> tuple[Tensor, Tensor, Tensor]:
        running, x, y = self._filter, self._x, self._y
        f, V = y.new_empty(y.shape), y.new_empty(*y.shape, y.shape[1])
        R, plain = torch.empty_like(V), running.network.plain(x)
        for t, (step, weight) in enumerate(zip(self._steps.tolist(), self._weights.tolist())):
            f[t], G, V[t] = running.predict(x[t], step)
            at, shape = slice(t, t + 1), self._shape
            factors = None if shape is None else shape.factors(f[at], plain[at])
            R[at] = per_row(running.R, factors)
            self._stream.waited += step
            if weight:
                weights = None if weight == 1 else y.new_tensor([weight])
                row = PerRow(
                    running.likelihood, weights, None if factors is None else factors.sqrt()
                )
                G, e = running.whitened(row, f[t], G, V[t], y[t])
                if not (e @ V[t] @ e + f[t].sum()).isfinite():
                    raise self._not_finite()
                self._learn(G, e)
                if shape is not None and self._rule.form != "fixed":
                    squares = (y[t] - f[t]).square() / (V[t] + R[t]).diagonal()
                    self._shape = shape.updated(f[at], plain[at], squares)
            self.done += 1
        V.diagonal(dim1=1, dim2=2).clamp_(min=0)
        return f, V, R

    def _learn(self, G: Tensor, e: Tensor) -> None:
        taught = self._filter, G, e, self._stream.waited, ~self._y[self.done].isnan()
        if self._is_gated:
            self._doubted[self.done] = self._stream.gate.learn(self._rule, *taught)
        else:
            self._rule.learn(*taught)
        self._stream.waited = 0.0

    def _not_finite(self) -> TorchemError:
        return TorchemError(
            f"Stopped at row {self.done} in time order: the network gives no finite output or "
            "gradient for it."
        )

    def _leave(self) -> None:
        running, posterior = self._filter, self._state.fitted
        parameters = posterior.parameters._replace(R=running.R, Q=running.Q, shape=self._shape)
        time = float(self.times[min(self.done, len(self.times) - 1)])
        self._state.posterior = posterior.moved(parameters, running.mean, running.P, time)


def _kept(recent: Recent | None) -> Kept:
    return NOTHING if recent is None else recent.arrays
