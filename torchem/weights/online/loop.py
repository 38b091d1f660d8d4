"""The step of every online filter: a compiled loop, which predicts, judges and learns each row.

Two parts can be plugged in, and the loop then takes one row at a time. Without `layers`, the caller
gives the row's output and Jacobian. Without P, it gives the whole whitened prediction, and learns
the row. The loop also stops for anything rare, and when a window is full.
"""

from typing import NamedTuple

import numpy as np

from torchem.numerics.compiling import Array, compiled, entry_point, require
from torchem.numerics.jacobians.closed_form import linearise, workspace
from torchem.numerics.shapes import OrEmpty
from torchem.weights.online.kernels import WindowArrays, keep, window_shapes
from torchem.weights.online.noise import NOISE, NoiseArrays, factors_at, learn_noise
from torchem.weights.online.outliers import judge
from torchem.weights.online.regimes import REGIMES, RegimeArrays, compare
from torchem.weights.online.trend import TREND, extrapolated, follow
from torchem.weights.stream import WeightTrend

#: What the last row leaves to the caller: nothing, the update of P, or one of the rare things.
DONE, TO_LEARN, OUTLIER, GO_BACK, NOT_FINITE = range(5)


class RowArrays(NamedTuple):
    """The rows to follow, and their predictions. A row of weight zero is only predicted."""

    x: Array
    y: Array
    steps: Array
    weights: Array
    f: Array
    V: Array
    R: Array
    #: Of the latest row, whitened: its Jacobian, its innovation, and the variance of that.
    G: Array
    e: Array
    S: Array


_SHAPES = "n _", "n c", "n", "n", "n c", "n c c", "n c c", "c m", "c", "c"
#: The rows done, the time since the last one learned, the gate's level and cost, and the rows kept
#: in the window and after an outlier.
Tally = tuple[int, float, float, float, int, int]


@entry_point(
    layers="_ 5",
    mean="m",
    P=OrEmpty("m m"),
    Q=OrEmpty("m"),
    R="c c",
    row_arrays=_SHAPES,
    window=OrEmpty(window_shapes("room")),
    pending=OrEmpty(window_shapes("patience")),
    regime_arrays=OrEmpty(tuple(REGIMES.values())),
    trend_arrays=OrEmpty(tuple(TREND.values())),
    noise_arrays=OrEmpty(tuple(NOISE.values())),
)
def advance(
    layers: Array,
    mean: Array,
    P: Array,
    Q: Array,
    R: Array,
    row_arrays: tuple[Array, ...],
    window: WindowArrays,
    pending: WindowArrays,
    regime_arrays: tuple[Array, ...],
    trend_arrays: tuple[Array, ...],
    noise_arrays: tuple[Array, ...],
    threshold: float,
    tally: Tally,
) -> tuple[int, float, Tally, Array]:
    """Works in place. It takes plain tuples, since numba would read a named one's names each time.

    Returns what is left to do, the gate's limit at that row, the tally, and the next weights.
    """
    rows, regimes = RowArrays(*row_arrays), RegimeArrays(*regime_arrays)
    trend, noise = WeightTrend(*trend_arrays), NoiseArrays(*noise_arrays)
    x, y, steps, weights, f, V, noises, G, e, S = rows
    done, waited, level, cost, in_window, in_pending = tally
    require(done >= 0 and len(P) == len(Q))
    work = workspace(layers, len(mean), x.shape[1], len(e))
    GP, variance = np.empty_like(G), np.empty_like(e)
    left, limit = DONE, 0.0
    for t in range(done, len(y)):
        done, waited = t + 1, waited + steps[t]
        if len(layers):
            for k in range(len(regimes.leads)):
                linearise(layers, regimes.means[k], x[t], regimes.guesses[k], G[:0], work)
            linearise(layers, extrapolated(trend, mean), x[t], f[t], G, work)
        if len(P):
            _predict(P, Q, R, factors_at(noise, t, f[t]), rows, t, GP)
        for j in range(len(e)):
            V[t, j, j] = 0.0 if V[t, j, j] < 0 else V[t, j, j]
            variance[j] = V[t, j, j] + noises[t, j, j]
            if weights[t] and not np.isfinite(e[j] ** 2 * V[t, j, j] + f[t, j]):
                left = NOT_FINITE
        if weights[t] and left == DONE:
            learn_noise(noise, t, f[t], y[t], variance)
            if len(regimes.leads) and compare(regimes, y[t], f[t], variance):
                left = GO_BACK
                break
            follow(trend, mean, G, e, S)
            if threshold < np.inf:
                limit = threshold**2 * max(1.0, level)
                is_outlier, level, row_cost = judge(S, e, level, limit)
                cost = cost + row_cost if in_pending else row_cost
                if is_outlier:
                    left = OUTLIER
                    break
            in_window = keep(window, in_window, mean, G, e, y[t], waited)
            in_pending = keep(pending, in_pending, mean, G, e, y[t], waited)
            waited = 0.0
            if len(P):
                _absorb(mean, P, G, GP, e)
            else:
                left = TO_LEARN
        is_full = 0 < in_window == len(window[-1]) or 0 < in_pending == len(pending[-1])
        if left != DONE or is_full or not len(layers):
            break
    return (
        left,
        limit,
        (done, waited, level, cost, in_window, in_pending),
        extrapolated(trend, mean),
    )


@compiled
def dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@compiled
def _predict(
    P: Array, Q: Array, R: Array, factors: Array, rows: RowArrays, t: int, GP: Array
) -> None:
    """For Gaussian noise: P ← P + Δt·Q and V = G P G', and then the row is scaled to unit noise."""
    _, y, steps, weights, f, V, noises, G, e, S = rows
    for i in range(len(P)):
        P[i, i] += steps[t] * Q[i]
    for j in range(len(e)):
        for i in range(len(P)):
            GP[j, i] = dot(P[i], G[j])
        V[t, j, j] = dot(GP[j], G[j])
        noises[t, j, j] = R[j, j] * factors[j]
        root = 0.0 if np.isnan(y[t, j]) else np.sqrt(weights[t] / noises[t, j, j])
        e[j] = root * (y[t, j] - f[t, j]) if root else 0.0
        S[j] = 1 + root**2 * max(V[t, j, j], 0.0)
        for i in range(len(P)):
            G[j, i] *= root
            GP[j, i] *= root


@compiled
def _absorb(mean: Array, P: Array, G: Array, GP: Array, e: Array) -> None:
    """One output after another, which is exact for independent noise."""
    for j in range(len(e)):
        W, root = GP[j], 1 / np.sqrt(1 + dot(GP[j], G[j]))
        for i in range(len(W)):
            W[i] *= root
            mean[i] += W[i] * root * e[j]
        for i in range(len(W)):
            factor, row = W[i], P[i]
            for k in range(len(W)):
                row[k] -= factor * W[k]
        for later in range(j + 1, len(e)):
            overlap = dot(W, G[later])
            e[later] -= overlap * root * e[j]
            for i in range(len(W)):
                GP[later, i] -= overlap * W[i]
