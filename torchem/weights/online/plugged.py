"""The parts of a row's prediction that `loop.py` cannot make itself, in torch."""

import numpy as np
from torch import Tensor

from torchem.data.rows import Rows
from torchem.numerics.compiling import array, tensors
from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.weights.likelihoods.base import RowLikelihood
from torchem.weights.online import classes
from torchem.weights.online.fading import NO_PASSING, PassingArrays
from torchem.weights.online.loop import RowArrays, to_predict_from
from torchem.weights.online.noise import NoiseArrays, factors_at
from torchem.weights.online.regimes import RegimeArrays
from torchem.weights.online.trend import NO_TREND
from torchem.weights.smoothers.filter import time_update, whitened
from torchem.weights.specification import Specification
from torchem.weights.state import State
from torchem.weights.stream import Regime, Tracker, beside


class InTorch:
    """It writes each row's results into the loop's `arrays`."""

    def __init__(
        self,
        spec: Specification,
        state: State,
        tracker: Tracker,
        network: NetworkFunction,
        encoded: Tensor,
        rows: Rows,
        arrays: RowArrays,
    ) -> None:
        self._spec, self._state, self._tracker = spec, state, tracker
        self._network, self._rows, self._arrays = network, rows, arrays
        self._x = encoded
        self._likelihood = spec.likelihood_of(state)
        #: Each earlier regime predicts all the rows at once.
        self._regimes: list[Regime] = []
        self._guesses: list[np.ndarray] = []

    def linearise(
        self, t: int, earlier: RegimeArrays, passing: PassingArrays = NO_PASSING
    ) -> tuple[Tensor, Tensor]:
        """For any module: the output, its Jacobian, and the earlier regimes' outputs."""
        tracker, stream = self._tracker, self._tracker.stream
        if stream.gate.regimes is not self._regimes:
            self._regimes = stream.gate.regimes
            means = (beside(tracker.P, regime.mean) for regime in self._regimes)
            self._guesses = [array(self._network(mean, self._x)) for mean in means]
        for place, guesses in enumerate(self._guesses):
            earlier.guesses[place] = guesses[t]
        weights = beside(
            tracker.P, to_predict_from(stream.trend or NO_TREND, passing, tracker.mean)[0]
        )
        f, G = self._network.linearise_row(weights, self._x[t])
        self._arrays.f[t], self._arrays.G[:] = array(f), array(G)
        return f, G

    def predict(
        self, t: int, earlier: RegimeArrays, noise: NoiseArrays, counts: tuple[np.ndarray, ...]
    ) -> None:
        """For any covariance and likelihood: the time update too, and the whitened row."""
        tracker, arrays, P = self._tracker, self._arrays, self._tracker.P
        parameters = self._state.fitted.parameters
        mean, Q, R, y = tensors((tracker.mean, tracker.Q, tracker.R, arrays.y[t, None]), P.values)
        tracker.mean = array(time_update(mean, P, parameters.A, Q, arrays.steps[t]))
        f, G = self.linearise(t, earlier)
        V = P.times(G) @ G.T
        scales = np.sqrt(factors_at(noise, t, arrays.f[t]))
        arrays.V[t], arrays.R[t] = array(V), tracker.R * scales * scales[:, None]
        if not (weight := arrays.weights[t]):
            return
        row = RowLikelihood(self._likelihood, y, R, None if weight == 1 else y.new_tensor([weight]))
        if parameters.variance_function is not None:
            row = row._replace(scales=beside(P, scales[None]))
        if self._state.mix is not None:
            given = self._network, row, self._rows.x[t], f, counts
            f = f + classes.offsets_for(self._state, tracker, *given)
        G, e = whitened(row, f, G, V)
        arrays.G[:], arrays.e[:] = array(G), array(e)
        if self._spec.gates_outliers:
            arrays.S[:] = array(P.variances(G)) + 1
