"""The filter of the passing part π of the weights, given the lasting part λ: see `passing.py`.

It is a two-stage filter (Friedland 1969). Given λ, π is N(b + B λ, Σ), so a row with Φ = G U has

    the mean f(λ) + Φ (b + B λ),    the Jacobian G + Φ B,    and the further noise Φ Σ Φ'.

That noise is white. So the filter of λ, and all that adapts it, need know nothing of π.
"""

import math

import numpy as np

from torchem.numerics.compiling import Array, compiled, entry_point
from torchem.numerics.kalman import dot
from torchem.weights.online.families import decorrelate
from torchem.weights.passing import PassingArrays

_SHAPES = "p m", "p", "p", "p m", "p p", "p"
PASSING = dict(zip(PassingArrays._fields, _SHAPES, strict=True))
NO_PASSING = PassingArrays(*(np.empty((0,) * len(shape.split())) for shape in _SHAPES))


@compiled
def add_passing(passing: PassingArrays, mean: Array, weights: Array, estimate: Array) -> None:
    """Fills the estimate of π, and adds to the weights what is left of it after one step."""
    for k in range(len(estimate)):
        estimate[k] = passing.intercepts[k] + dot(passing.slopes[k], mean)
        left, direction = math.exp(-passing.rates[k]) * estimate[k], passing.basis[k]
        for i in range(len(weights)):
            weights[i] += left * direction[i]


@compiled
def fade(passing: PassingArrays, step: float, kept: Array) -> None:
    """The time update, π ← ρ π + noise, with ρ = exp(−rate·step) in `kept`."""
    _, variances, rates, slopes, covariance, intercepts = passing
    for k in range(len(kept)):
        kept[k] = math.exp(-rates[k] * step)
    for k in range(len(kept)):
        factor, row = kept[k], covariance[k]
        intercepts[k] *= factor
        for i in range(slopes.shape[1]):
            slopes[k, i] *= factor
        for i in range(len(kept)):
            row[i] *= factor * kept[i]
        row[k] -= variances[k] * math.expm1(-2 * rates[k] * step)


@compiled
def foresee(
    passing: PassingArrays,
    estimate: Array,
    step: float,
    lag: float,
    unit: float,
    f: Array,
    G: Array,
    reach: Array,
    noise: Array,
) -> None:
    """Of a row `step` after the estimate, or `lag` behind the clock: π looks alike both ways.

    It moves f and G on, and fills `reach` = Φ Σ and the further `noise`.
    """
    basis, variances, rates, slopes, covariance, _ = passing
    kept, Phi = np.empty_like(estimate), np.empty_like(reach)
    fade(passing, step, kept)
    for j in range(len(f)):
        for other in range(len(f)):
            noise[j, other] = 0.0
    for k in range(len(kept)):
        seen = math.exp(-rates[k] * lag) if lag else 1.0
        for j in range(len(f)):
            Phi[j, k] = dot(G[j], basis[k])
            f[j] += Phi[j, k] * estimate[k] * (kept[k] * seen - math.exp(-rates[k]))
        for j in range(len(f) if lag else 0):
            for other in range(len(f)):
                noise[j, other] += unit * Phi[j, k] * Phi[other, k] * variances[k] * (1 - seen**2)
        for j in range(len(f)):
            Phi[j, k] *= seen
    for j in range(len(f)):
        for k in range(len(kept)):
            reach[j, k], factor = dot(covariance[k], Phi[j]), Phi[j, k]
            for i in range(G.shape[1]):
                G[j, i] += factor * slopes[k, i]
        for other in range(len(f)):
            noise[j, other] += unit * dot(reach[j], Phi[other])


@compiled
def absorb(
    passing: PassingArrays, unit: float, reach: Array, mean: Array, G: Array, e: Array
) -> None:
    """From a row that was scaled to unit noise, as was `reach`."""
    _, _, _, slopes, covariance, intercepts = passing
    for j in range(len(e) if len(intercepts) else 0):
        target = e[j] + dot(G[j], mean)
        for k in range(len(intercepts)):
            gain = unit * reach[j, k]
            intercepts[k] += gain * target
            for i in range(len(mean)):
                slopes[k, i] -= gain * G[j, i]
            for i in range(len(intercepts)):
                covariance[k, i] -= gain * reach[j, i]


@entry_point(passing=PASSING, Phi="n c p", z="n c", steps="n")
def innovations(passing: PassingArrays, Phi: Array, z: Array, steps: Array) -> tuple[float, float]:
    """Of z = Φ π + N(0, I): their standardised squares' sum, and their log-determinant."""
    rows, outputs, size = Phi.shape
    kept, reach, S = np.empty(size), np.empty((outputs, size)), np.empty((outputs, outputs))
    e, none, squares, log_det = np.empty(outputs), np.empty((outputs, 0)), 0.0, 0.0
    for t in range(rows):
        fade(passing, steps[t], kept)
        for j in range(outputs):
            e[j] = z[t, j] - dot(Phi[t, j], passing.intercepts)
            for k in range(size):
                reach[j, k] = dot(passing.covariance[k], Phi[t, j])
            for other in range(j + 1):
                S[j, other] = (j == other) + dot(reach[j], Phi[t, other])
        decorrelate(S, reach, e)
        absorb(passing, 1.0, reach, kept[:0], none, e)
        for j in range(outputs):
            squares, log_det = squares + e[j] ** 2, log_det + 2 * math.log(S[j, j])
    return squares, log_det
