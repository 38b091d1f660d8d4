"""The step of every online filter: a compiled loop, which predicts, judges and learns each row.

Two parts can be plugged in, and the loop then takes one row at a time. Without `layers`, the caller
gives the row's output and Jacobian. Without P, it gives the whole whitened prediction, and learns
the row. The loop also stops for anything rare, and when a window is full.
"""

from typing import NamedTuple

import numpy as np

from torchem.numerics.compiling import Array, compiled, entry_point, require
from torchem.numerics.jacobians.closed_form import linearise, workspace
from torchem.numerics.kalman import copy, dot
from torchem.numerics.shapes import OrEmpty
from torchem.weights.mix import MIX, count
from torchem.weights.online.fading import PASSING, PassingArrays, absorb, add_passing, foresee
from torchem.weights.online.families import (
    CATEGORICAL,
    STUDENT,
    at_mean,
    at_mode,
    decorrelate,
    expect,
    multiply,
    scaled_covariance,
)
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
    #: How many steps each lies behind the clock.
    lags: Array
    weights: Array
    f: Array
    V: Array
    R: Array
    #: Of the latest row, whitened: its Jacobian, its innovation, and the variance of that.
    G: Array
    e: Array
    S: Array


_SHAPES = "n _", "n c", "n", "n", "n", "n c", "n c c", "n c c", "c m", "c", "c"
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
    passing_arrays=OrEmpty(tuple(PASSING.values())),
    counts=OrEmpty(MIX),
    shapes="c",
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
    passing_arrays: tuple[Array, ...],
    counts: tuple[Array, ...],
    family: int,
    shapes: Array,
    in_full: bool | None,
    threshold: float,
    tally: Tally,
) -> tuple[int, float, Tally, Array]:
    """Works in place. It takes plain tuples, since numba would read a named one's names each time.

    Only `in_full` does it know links and passing drift. Given None, numba does not compile those.
    Returns what is left to do, the gate's limit at that row, the tally, and the next weights.
    """
    rows, regimes = RowArrays(*row_arrays), RegimeArrays(*regime_arrays)
    trend, noise = WeightTrend(*trend_arrays), NoiseArrays(*noise_arrays)
    passing = PassingArrays(*passing_arrays)
    x, y, steps, lags, weights, f, V, noises, G, e, S = rows
    done, waited, level, cost, in_window, in_pending = tally
    require(done >= 0 and len(P) == len(Q))
    work = workspace(layers, len(mean), x.shape[1], len(e))
    GP, raw, variance = np.empty_like(G), np.empty_like(G), np.empty_like(e)
    L, further = np.empty_like(R), np.empty_like(R)
    reach, raw_reach = (
        np.empty((len(e), len(passing.rates))),
        np.empty((len(e), len(passing.rates))),
    )
    left, limit, unit = DONE, 0.0, 1.0
    for t in range(done, len(y)):
        done, waited = t + 1, waited + steps[t]
        present, estimate = to_predict_from(trend, passing, mean)
        if len(layers):
            for k in range(len(regimes.leads)):
                linearise(layers, regimes.means[k], x[t], regimes.guesses[k], G[:0], work)
            linearise(layers, present, x[t], f[t], G, work)
        if len(P):
            factors, unit = factors_at(noise, t, f[t]), 0.0
            for j in range(len(e)):
                noises[t, j, j] = R[j, j] * factors[j]
                unit += (noises[t, j, j] if family <= STUDENT else 1.0) / len(e)
            if in_full is not None and len(estimate):
                foresee(passing, estimate, steps[t], lags[t], unit, f[t], G, raw_reach, further)
            _predict(P, Q, steps[t], G, raw, V[t])
            if in_full is not None and len(estimate):
                _add_further(further, lags[t], G, Q, V[t])
        if len(P) and weights[t]:
            if in_full is not None and family > STUDENT:
                _at_mode(family, shapes, counts, f[t], V[t], y[t], noises[t], weights[t], L, e)
            else:
                at_mean(family, shapes, f[t], V[t], y[t], noises[t], L, e)
            for j in range(len(e) if weights[t] != 1 else 0):
                e[j] *= np.sqrt(weights[t])
                for k in range(len(e)):
                    L[j, k] *= np.sqrt(weights[t])
            if in_full is not None and len(estimate):
                white = np.empty_like(L)
                scaled_covariance(L, further, np.empty_like(L), white)
                decorrelate(white, L, e)
                multiply(L, raw_reach, reach)
            multiply(L, raw, GP)
            copy(G, raw)
            multiply(L, raw, G)
            for j in range(len(e)):
                S[j] = 1 + max(dot(GP[j], G[j]), 0.0)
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
            if in_full is not None:
                absorb(passing, unit, reach, mean, G, e)
            if len(P):
                _absorb(mean, P, G, GP, e)
            else:
                left = TO_LEARN
        is_full = 0 < in_window == len(window[-1]) or 0 < in_pending == len(pending[-1])
        if left != DONE or is_full or not len(layers):
            break
    # The rows have changed only the lower half.
    for i in range(len(P)):
        for k in range(i):
            P[k, i] = P[i, k]
    return (
        left,
        limit,
        (done, waited, level, cost, in_window, in_pending),
        to_predict_from(trend, passing, mean)[0],
    )


@entry_point(trend=OrEmpty(TREND), passing=OrEmpty(PASSING), mean="m")
def to_predict_from(trend: WeightTrend, passing: PassingArrays, mean: Array) -> tuple[Array, Array]:
    """The weights one step on, and the estimate of their passing part."""
    weights, estimate = extrapolated(trend, mean), np.empty_like(passing.rates)
    add_passing(passing, mean, weights, estimate)
    return weights, estimate


@compiled
def _predict(P: Array, Q: Array, step: float, G: Array, GP: Array, V: Array) -> None:
    """P ← P + Δt·Q, and then G P and V = G P G'. It reads only the lower half of P."""
    for i in range(len(P)):
        row = P[i]
        row[i] += step * Q[i]
        for j in range(len(G)):
            g, product, factor = G[j], GP[j], G[j, i]
            total = row[i] * factor
            for k in range(i):
                total += row[k] * g[k]
                product[k] += row[k] * factor
            product[i] = total
    for j in range(len(G)):
        for k in range(j + 1):
            V[j, k] = V[k, j] = dot(GP[j], G[k])


@compiled
def _add_further(further: Array, lag: float, G: Array, Q: Array, V: Array) -> None:
    """To V. For a late row, what the lasting part has drifted since is further noise too."""
    for j in range(len(G)):
        for k in range(len(G)):
            for i in range(len(Q) if lag else 0):
                further[j, k] += lag * G[j, i] * Q[i] * G[k, i]
            V[j, k] += further[j, k]


@compiled
def _at_mode(
    family: int,
    shapes: Array,
    counts: tuple[Array, ...],
    f: Array,
    V: Array,
    y: Array,
    R: Array,
    weight: float,
    L: Array,
    e: Array,
) -> None:
    """Under any new mix of the classes."""
    offsets, shifted = counts[5], np.empty_like(f)
    if len(offsets):
        expect(family, shapes, f, e)
        count(counts, y, e, weight, family == CATEGORICAL)
    for j in range(len(f)):
        shifted[j] = f[j] + offsets[j] if len(offsets) else f[j]
    at_mode(family, shapes, shifted, V, y, R, L, e)


@compiled
def _absorb(mean: Array, P: Array, G: Array, GP: Array, e: Array) -> None:
    """One output after another, which is exact for independent noise."""
    for j in range(len(e)):
        W, root = GP[j], 1 / np.sqrt(1 + dot(GP[j], G[j]))
        for i in range(len(W)):
            W[i] *= root
            mean[i] += W[i] * root * e[j]
        for later in range(j + 1, len(e)):
            overlap = dot(W, G[later])
            e[later] -= overlap * root * e[j]
            for i in range(len(W)):
                GP[later, i] -= overlap * W[i]
    for i in range(len(P)):
        for j in range(len(e)):
            W, factor, row = GP[j], GP[j, i], P[i]
            for k in range(i + 1):
                row[k] -= factor * W[k]
