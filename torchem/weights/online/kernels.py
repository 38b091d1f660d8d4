"""Online EM for Q and R, compiled: one step for each window of rows.

A window's E-step gives the gradient g and the Fisher information J of its likelihood in each weight
tensor's log Q and each output's log R. With S the covariance of its innovations z, and S_k that
covariance's derivative in log k (Harvey 1989, section 3.4):

    g_k = (z' S⁻¹ S_k S⁻¹ z − tr(S⁻¹ S_k)) / 2        J_kl = tr(S⁻¹ S_k S⁻¹ S_l) / 2

A small Kalman filter over those logs weighs them, so that the variances move fast when the evidence
is strong and hardly at all when it is weak. Such steps cannot lift Q from zero, so each window is
first tested for a sudden change in this or that weight tensor.
"""

from typing import NamedTuple

import numpy as np

from torchem.numerics.compiling import Array, compiled, entry_point, require, require_within
from torchem.numerics.kalman import copy, dot
from torchem.numerics.shapes import OrEmpty
from torchem.weights.em.problem import SMALLEST_NOISE
from torchem.weights.stream import Window

#: A sudden change may be in all tensors alike, or in just one of the last few.
ALONE = 6
#: A tensor that a few rows hardly reach would need a huge jump, which later rows would then meet.
LEAST_REACH = 0.01
_MOST_NUMBERS = 2**20

#: Of a `Window`: its mean, G, z, seen and steps.
WindowArrays = tuple[Array, ...]
_NO_WINDOW = tuple(np.empty((0,) * axes) for axes in (1, 3, 2, 2, 1))


def window_shapes(room: str) -> tuple[str, ...]:
    """For m weights and c outputs."""
    return "m", f"{room} c m", f"{room} c", f"{room} c", room


def arrays_of(window: Window | None) -> WindowArrays:
    return _NO_WINDOW if window is None else window[:5]


@entry_point(window=OrEmpty(window_shapes("room")), mean="m", G="c m", e="c", y="c")
def keep(
    window: WindowArrays, filled: int, mean: Array, G: Array, e: Array, y: Array, step: float
) -> int:
    """Adds a whitened row that was predicted from this mean. Returns how many rows it then has."""
    first_mean, jacobians, z, seen, steps = window
    if not len(steps):
        return 0
    require(0 <= filled < len(steps))
    steps[filled] = step
    for j in range(len(e)):
        error = e[j]
        for i in range(len(mean)):
            jacobians[filled, j, i] = G[j, i]
            error += G[j, i] * (mean[i] - first_mean[i])
        z[filled, j], seen[filled, j] = error, not np.isnan(y[j])
    return filled + 1


def with_row(window: Window, mean: Array, G: Array, e: Array, y: Array, step: float) -> Window:
    return window._replace(filled=keep(arrays_of(window), window.filled, mean, G, e, y, step))


@entry_point(G="_ m", variances="m", sizes="_")
def by_tensor(G: Array, variances: Array, sizes: Array) -> Array:
    """G diag(variances) G', split into each weight tensor's part."""
    require_within(sizes, 0, len(variances) + 1)
    require(sizes.sum() == len(variances))
    parts, first = np.empty((len(sizes), len(G), len(G))), 0
    for k, size in enumerate(sizes):
        plain, scaled = np.empty((len(G), size)), np.empty((len(G), size))
        for i in range(len(G)):
            row, factors = G[i, first:], variances[first:]
            for j in range(size):
                plain[i, j], scaled[i, j] = row[j], row[j] * factors[j]
        np.dot(scaled, plain.T, parts[k])
        first += size
    return parts


@entry_point(kernels="_ n n")
def jump_shapes(kernels: Array, is_scalar: bool) -> Array:
    """Variances for the tensors that each move the outputs by about one."""
    groups, reach = len(kernels), np.zeros(len(kernels))
    for k in range(groups):
        for i in range(kernels.shape[1]):
            reach[k] += kernels[k, i, i] / kernels.shape[1]
    shapes, total = np.zeros((1 if is_scalar else 1 + min(groups, ALONE), groups)), reach.sum()
    for k in range(groups):
        if is_scalar:
            shapes[0, k] = 1 / total if total else 0.0
        elif reach[k] > 1e-12 * total:
            size = 1 / max(reach[k], LEAST_REACH * total)
            shapes[0, k] = size / groups
            if groups - k <= ALONE:
                shapes[k - groups, k] = size
    return shapes


@entry_point("n", S="n n", z="n", kernels="parts n n", shares="parts _")
def explanations(S: Array, z: Array, kernels: Array, shares: Array) -> tuple[Array, Array]:
    """Half the log-determinant and the squared misfit of z, under S plus each mix of the kernels.

    `shares` has a column for each mix. Both are NaN where the sum is not positive.
    """
    size, count = len(z), shares.shape[1]
    logs, distances, width = np.zeros(count), np.zeros(count), max(1, _MOST_NUMBERS // size**2)
    # Many Cholesky factors side by side, so that the innermost loops are long. z is a last row.
    for first in range(0, count, width):
        lanes = min(width, count - first)
        L, rest = np.empty((size + 1, size, lanes)), np.empty(lanes)
        for i in range(size + 1):
            for j in range(min(i + 1, size)):
                rest[:] = S[i, j] if i < size else z[j]
                for k in range(len(kernels) if i < size else 0):
                    weights, entry = shares[k, first:], kernels[k, i, j]
                    for at in range(lanes):
                        rest[at] += weights[at] * entry
                for k in range(j):
                    for at in range(lanes):
                        rest[at] -= L[i, k, at] * L[j, k, at]
                # The diagonal is kept inverted, as a product is quicker than a division.
                for at in range(lanes if j < i else 0):
                    L[i, j, at] = rest[at] * L[j, j, at]
                for at in range(lanes if j == i else 0):
                    L[i, j, at] = 1 / np.sqrt(rest[at])
        for j in range(size):
            for at in range(lanes):
                logs[first + at] -= np.log(L[j, j, at])
                distances[first + at] += L[size, j, at] ** 2
    return logs, distances


#: The variance by which log Q and log R may wander in one window, and either's greatest variance.
Q_WANDER, R_WANDER, MOST_VARIANCE = 0.02, 0.005, 1.0
#: The most that a log may fall and rise in one window.
FALL, RISE = 1.0, 2.0
#: The sizes of a sudden change that are tried, over a row's usual variance.
SIZES = 4.0 ** np.arange(-2, 7)
#: A shape is tried if the innovations have this many times their expected variance along it.
PROMISING = 1.25
#: How a variance is learned.
FIXED, SCALAR, FREE = range(3)


class Adapting(NamedTuple):
    #: The covariance of the variances' logs, and each tensor's number of weights.
    log_covariance: Array
    sizes: Array
    Q: int
    R: int
    #: The log-likelihood ratio that shows a sudden change.
    sudden: float


@entry_point()
def wander(groups: int, outputs: int) -> Array:
    covariance = np.zeros((groups + outputs, groups + outputs))
    for i in range(len(covariance)):
        # Half of it is common to all tensors.
        for j in range(groups if i < groups else 0):
            covariance[i, j] = Q_WANDER / 2
        covariance[i, i] = Q_WANDER if i < groups else R_WANDER
    return covariance


@entry_point(
    "room and c",
    S="room*c room*c",
    window=window_shapes("room"),
    Q="m",
    R="c c",
    how={"log_covariance": "groups+c groups+c", "sizes": "groups"},
)
def adapt(S: Array, window: WindowArrays, Q: Array, R: Array, how: Adapting) -> Array:
    """Changes Q, R and their logs' covariance in place, or returns each tensor's sudden drift.

    S comes as the covariance of the window's z without its drift and noise, and is spoiled.
    """
    _, jacobians, errors, seen, steps = window
    (rows, outputs), groups = errors.shape, len(how.sizes)
    G, z, elapsed = jacobians.reshape(len(S), -1), errors.ravel(), np.empty(len(S))
    duration, drifts = 0.0, by_tensor(G, Q, how.sizes)
    for row in range(rows):
        duration += steps[row]
        elapsed[row * outputs : (row + 1) * outputs] = duration
    for k in range(groups):
        for i in range(len(S)):
            for j in range(len(S)):
                drifts[k, i, j] *= min(elapsed[i], elapsed[j])
                S[i, j] += drifts[k, i, j]
    for i in range(len(S)):
        S[i, i] += 1
    learns_Q, D = how.Q != FIXED and duration > 0, inverse(S)
    if learns_Q and how.sudden < np.inf:
        extra = _sudden_drift(S, D, G, z, elapsed, seen.sum(), how)
        if len(extra):
            return extra
    factors, first = _factors(D, z, drifts, seen, learns_Q, how), 0
    for k in range(groups if learns_Q else 0):
        factor = factors[:groups].mean() if how.Q == SCALAR else factors[k]
        for i in range(first, first + how.sizes[k]):
            Q[i] *= factor
        first += how.sizes[k]
    for j in range(outputs if how.R != FIXED else 0):
        factor = factors[groups:].mean() if how.R == SCALAR else factors[groups + j]
        root = np.sqrt(max(factor, min(SMALLEST_NOISE / R[j, j], 1.0)))
        for i in range(outputs):
            R[i, j] *= root
            R[j, i] *= root
    return np.empty(0)


@compiled
def inverse(S: Array) -> Array:
    """Of a positive matrix, by sweeps (Goodnight 1979), whose inner loops are long."""
    found = np.empty_like(S)
    copy(S, found)
    for k in range(len(S)):
        pivot, row = 1 / found[k, k], found[k]
        row[k] = 1.0
        for j in range(len(S)):
            row[j] *= pivot
        for i in range(len(S)):
            if i != k:
                factor, other = found[i, k], found[i]
                other[k] = 0.0
                for j in range(len(S)):
                    other[j] -= factor * row[j]
    return found


@compiled
def _sudden_drift(
    S: Array, D: Array, G: Array, z: Array, elapsed: Array, seen: float, how: Adapting
) -> Array:
    """An extra Q, acting since a window before this one, if it explains z far better."""
    kernels, usual, w = by_tensor(G, np.ones(G.shape[1]), how.sizes), 0.0, np.empty_like(z)
    for i in range(len(S)):
        lower, w[i] = 0, dot(D[i], z)
        for j in range(len(S)):
            lower += S[j, j] < S[i, i]
        usual = max(usual, S[i, i]) if 2 * lower < len(S) else usual  # The median.
    # The score test rules out most shapes, at a small part of the cost of their likelihoods.
    scores, noise = np.zeros(len(kernels)), max(dot(w, z) / seen, 1.0)
    for k in range(len(kernels)):
        for i in range(len(S)):
            row, score = kernels[k, i], 0.0
            for j in range(len(S)):
                row[j] *= min(elapsed[i], elapsed[j]) + elapsed[-1]
                score += row[j] * (w[i] * w[j] / noise - PROMISING * D[i, j])
            scores[k] += score
    shapes, kept = jump_shapes(kernels, how.Q == SCALAR), 0
    for shape in shapes:
        for k in range(len(kernels)):
            shapes[kept, k] = shape[k]
        kept += dot(shape, scores) > 0
    if not kept:
        return np.empty(0)
    tried = np.zeros((len(kernels), 1 + len(SIZES) * kept))
    for k in range(len(kernels)):
        for at in range(tried.shape[1] - 1):
            tried[k, 1 + at] = usual * SIZES[at // kept] * shapes[at % kept, k]
    (costs, distances), best = explanations(S, z, kernels, tried), 0
    for at in range(len(costs)):
        # Every candidate may also raise the noise, or a burst of it would pass for a change.
        noise = max(distances[at] / seen, 1.0)
        costs[at] += (seen * np.log(noise) + distances[at] / noise) / 2
        best = at if costs[at] < costs[best] else best
    return tried[:, best].copy() if costs[0] > costs[best] + how.sudden else np.empty(0)


@compiled
def _factors(
    D: Array, z: Array, drifts: Array, seen: Array, learns_Q: bool, how: Adapting
) -> Array:
    """The factor on each variance. D is the inverse of z's covariance."""
    groups, outputs, w, log_covariance = (
        len(drifts),
        seen.shape[1],
        np.empty_like(z),
        how.log_covariance,
    )
    for i in range(len(z)):
        w[i] = dot(D[i], z)
    # D times the change of that covariance with each log.
    learned = groups if how.R == FIXED else len(log_covariance)
    products, gradient = np.zeros((learned, len(z), len(z))), np.zeros(len(log_covariance))
    for k in range(groups if learns_Q else 0):
        np.dot(D, drifts[k], products[k])
    for j in range(len(z) if how.R != FIXED else 0):
        for i in range(len(z)):
            products[groups + j % outputs, i, j] = D[i, j] * seen[j // outputs, j % outputs]
    turned, widened = np.empty_like(products), wander(groups, outputs)
    for k in range(learned):
        for i in range(len(z)):
            gradient[k] -= products[k, i, i] / 2
            for j in range(len(z)):
                gradient[k] += z[i] * products[k, i, j] * w[j] / 2
                turned[k, j, i] = products[k, i, j] / 2
    shrink = np.empty(len(log_covariance))
    for i in range(len(log_covariance)):
        shrink[i] = np.sqrt(min(MOST_VARIANCE / (log_covariance[i, i] + widened[i, i]), 1.0))
        for j in range(i + 1):
            widened[i, j] = widened[j, i] = (
                (log_covariance[i, j] + widened[i, j]) * shrink[i] * shrink[j]
            )
    information, factors = inverse(widened), np.empty_like(gradient)
    for k in range(learned):
        for other in range(learned):
            information[k, other] += dot(products[k].ravel(), turned[other].ravel())
    copy(inverse(information), log_covariance)
    for k in range(len(factors)):
        move = dot(log_covariance[k], gradient)
        # Fisher scoring is exact in the variances themselves, so a long step up is no log.
        factors[k] = np.exp(min(max(min(move, np.log1p(abs(move))), -FALL), RISE))
    return factors
