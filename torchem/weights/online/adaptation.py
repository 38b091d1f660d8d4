"""A window's step on Q and R, compiled.

A window's E-step gives the gradient and the Fisher information of its likelihood in each weight
tensor's log Q and each output's log R. A small Kalman filter over those logs weighs them, so that
the variances move fast when the evidence is strong and hardly at all when it is weak.

Such steps cannot lift Q from zero. So each window is first tested for a sudden change.
"""

from typing import NamedTuple

import numpy as np

from torchem.numerics.compiling import Array, compiled
from torchem.numerics.small import copy, inverse
from torchem.weights.e_step.problem import SMALLEST_NOISE
from torchem.weights.online.explaining import by_tensor, explanations, jump_shapes
from torchem.weights.online.recent import Kept

#: The variance by which log Q and log R may wander in one window, and the most doubt about either.
Q_WANDER, R_WANDER, MOST_DOUBT = 0.02, 0.005, 1.0
#: The most that a log may fall and rise in one window.
FALL, RISE = 1.0, 2.0
#: The sizes of a sudden change that are tried, over a row's usual variance.
SIZES = 4.0 ** np.arange(-2, 7)
#: How a variance is learned.
FIXED, SCALAR, FREE = range(3)


class Adapting(NamedTuple):
    #: The covariance of the variances' logs, and each tensor's number of weights.
    doubt: Array
    sizes: Array
    Q: int
    R: int
    #: The log-likelihood ratio that shows a sudden change.
    sudden: float


#: For a loop that is not to adapt.
IDLE = Adapting(np.empty((0, 0)), np.empty(0, np.int64), FIXED, FIXED, 0.0)


@compiled
def wander(groups: int, outputs: int) -> Array:
    found = np.zeros((groups + outputs, groups + outputs))
    for i in range(len(found)):
        # Half of it is common to all tensors.
        for j in range(groups if i < groups else 0):
            found[i, j] = Q_WANDER / 2
        found[i, i] = Q_WANDER if i < groups else R_WANDER
    return found


@compiled
def adapt(S: Array, window: Kept, Q: Array, R: Array, how: Adapting) -> Array:
    """Changes Q, R and the doubt in place, or else returns each tensor's sudden extra drift.

    S comes as the covariance of the window's z without its drift and noise, and is spoiled.
    """
    (rows, outputs), groups = window.z.shape, len(how.sizes)
    G, z, elapsed = window.G.reshape(len(S), -1), window.z.ravel(), np.empty(len(S))
    duration, drifts = 0.0, by_tensor(G, Q, how.sizes)
    for row in range(rows):
        duration += window.steps[row]
        elapsed[row * outputs : (row + 1) * outputs] = duration
    for k in range(groups):
        for i in range(len(S)):
            for j in range(len(S)):
                drifts[k, i, j] *= min(elapsed[i], elapsed[j])
                S[i, j] += drifts[k, i, j]
    for i in range(len(S)):
        S[i, i] += 1
    learns_Q = how.Q != FIXED and duration > 0
    if learns_Q and how.sudden < np.inf:
        extra = _sudden_drift(S, G, z, elapsed, window.seen.sum(), how)
        if len(extra):
            return extra
    factors, first = _factors(inverse(S), z, drifts, window.seen, learns_Q, how), 0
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
def _sudden_drift(
    S: Array, G: Array, z: Array, elapsed: Array, seen: float, how: Adapting
) -> Array:
    """An extra Q, acting since a window before this one, if it explains z far better."""
    kernels, usual = by_tensor(G, np.ones(G.shape[1]), how.sizes), 0.0
    for i in range(len(S)):
        lower = 0
        for j in range(len(S)):
            lower += S[j, j] < S[i, i]
            for k in range(len(kernels)):
                kernels[k, i, j] *= min(elapsed[i], elapsed[j]) + elapsed[-1]
        usual = max(usual, S[i, i]) if 2 * lower < len(S) else usual  # The median.
    shapes = jump_shapes(kernels, how.Q == SCALAR)
    tried = np.zeros((len(kernels), 1 + len(SIZES) * len(shapes)))
    for k in range(len(kernels)):
        for at in range(tried.shape[1] - 1):
            tried[k, 1 + at] = usual * SIZES[at // len(shapes)] * shapes[at % len(shapes), k]
    (costs, misfits), best = explanations(S, z, kernels, tried), 0
    for at in range(len(costs)):
        # Every candidate may also raise the noise, or a burst of it would pass for a change.
        noise = max(misfits[at] / seen, 1.0)
        costs[at] += (seen * np.log(noise) + misfits[at] / noise) / 2
        best = at if costs[at] < costs[best] else best
    return tried[:, best].copy() if costs[0] > costs[best] + how.sudden else np.empty(0)


@compiled
def _factors(
    D: Array, z: Array, drifts: Array, seen: Array, learns_Q: bool, how: Adapting
) -> Array:
    """The factor on each variance. D is the inverse of z's covariance."""
    groups, outputs, w, doubt = len(drifts), seen.shape[1], D @ z, how.doubt
    # D times the change of that covariance with each log.
    pulled, gradient = np.zeros((len(doubt), len(z), len(z))), np.zeros(len(doubt))
    for k in range(groups if learns_Q else 0):
        np.dot(D, drifts[k], pulled[k])
    for j in range(len(z) if how.R != FIXED else 0):
        for i in range(len(z)):
            pulled[groups + j % outputs, i, j] = D[i, j] * seen[j // outputs, j % outputs]
    turned, widened = np.empty_like(pulled), wander(groups, outputs)
    for k in range(len(doubt)):
        for i in range(len(z)):
            gradient[k] -= pulled[k, i, i] / 2
            for j in range(len(z)):
                gradient[k] += z[i] * pulled[k, i, j] * w[j] / 2
                turned[k, j, i] = pulled[k, i, j] / 2
    information = pulled.reshape(len(doubt), -1) @ turned.reshape(len(doubt), -1).T
    shrink = np.empty(len(doubt))
    for i in range(len(doubt)):
        shrink[i] = np.sqrt(min(MOST_DOUBT / (doubt[i, i] + widened[i, i]), 1.0))
        for j in range(i + 1):
            widened[i, j] = widened[j, i] = (doubt[i, j] + widened[i, j]) * shrink[i] * shrink[j]
    information += inverse(widened)
    copy(inverse(information), doubt)
    factors = doubt @ gradient
    for k, move in enumerate(factors):
        # Fisher scoring is exact in the variances themselves, so a long step up is no log.
        factors[k] = np.exp(min(max(min(move, np.log1p(abs(move))), -FALL), RISE))
    return factors
