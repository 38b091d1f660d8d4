"""A row under a built-in likelihood, scaled to unit noise: `ObservationModel.online`, compiled."""

import math

import numpy as np

from torchem.numerics.compiling import Array, compiled
from torchem.weights.likelihoods.base import LONGEST_STEP, NEWTON_STEPS, SHORTEST_STEP, Family
from torchem.weights.likelihoods.builtin import FEW_COUNTS, LEAST_CURVATURE, LONGEST_RISE
from torchem.weights.likelihoods.custom import BESIDE, LARGEST_RESIDUAL
from torchem.weights.likelihoods.tweedie import LARGEST_LOG

GAUSSIAN, STUDENT, BERNOULLI, CATEGORICAL, POISSON, NEGATIVE_BINOMIAL, TWEEDIE, GAMMA, LOGNORMAL = (
    map(int, Family)
)


@compiled
def expect(family: int, shapes: Array, f: Array, means: Array) -> None:
    """E[y | f], for a family with a link."""
    top, total = -math.inf, 0.0
    for j in range(len(f)):
        top = max(top, f[j])
    for j in range(len(f)):
        if family == BERNOULLI:
            means[j] = 1 / (1 + math.exp(-f[j]))
        elif family in (TWEEDIE, GAMMA):
            log = f[j] * shapes[j] if family == GAMMA else f[j]
            means[j] = math.exp(min(max(log, -LARGEST_LOG), LARGEST_LOG))
        elif family == LOGNORMAL:
            means[j] = f[j]
        else:
            means[j] = math.exp(f[j] - top if family == CATEGORICAL else min(f[j], 60.0))
        total += means[j]
    for j in range(len(f) if family == CATEGORICAL else 0):
        means[j] /= total


@compiled
def at_mean(
    family: int, shapes: Array, mean: Array, V: Array, y: Array, R: Array, L: Array, e: Array
) -> None:
    """Fills L and e, for outputs that give y this mean."""
    for j in range(len(y)):
        m, slope, noise, shape = mean[j], 1.0, R[j, j], shapes[j]
        if family == STUDENT:
            noise *= (shape + (y[j] - m) ** 2 / (V[j, j] + noise)) / (shape + 1)
        elif family == TWEEDIE:
            slope, noise = m, noise * m**shape
        elif family >= GAMMA:
            slope, noise = (m * shape, noise * m * m) if family == GAMMA else (slope, noise)
            excess = max(1.0, abs(y[j] - m) / math.sqrt(noise) / LARGEST_RESIDUAL)
            excess *= math.exp(-shape * BESIDE) if family == GAMMA else 1.0
            slope, noise = slope * excess, noise * excess
        elif family != GAUSSIAN:
            slope = max(m, (y[j] - FEW_COUNTS) / LONGEST_RISE) if family >= POISSON else m
            slope = max(m * (1 - m) if family == BERNOULLI else slope, LEAST_CURVATURE)
            noise = slope * (1 + noise * m if family == NEGATIVE_BINOMIAL else 1.0)
        root = 0.0 if np.isnan(y[j]) else 1 / math.sqrt(noise)
        e[j] = root * (y[j] - m) if root else 0.0
        for k in range(len(y)):
            L[j, k] = root * slope * ((j == k) - mean[k] * (family == CATEGORICAL)) if root else 0.0


@compiled
def at_mode(
    family: int, shapes: Array, f: Array, V: Array, y: Array, R: Array, L: Array, e: Array
) -> None:
    """Fills L and e at the posterior mode of outputs with the prior N(f, V)."""
    work = np.empty((4 + 2 * len(f), len(f)))
    at, mean, solved, step, LV, S = work[0], work[1], work[2], work[3], work[4:], work[-len(f) :]
    for j in range(len(f)):
        at[j] = f[j]
    for _ in range(NEWTON_STEPS):
        expect(family, shapes, at, mean)
        at_mean(family, shapes, mean, V, y, R, L, e)
        for j in range(len(f)):
            for k in range(len(f)):
                e[j] += L[j, k] * (at[k] - f[k])
            solved[j] = e[j]
        scaled_covariance(L, V, LV, S)
        decorrelate(S, LV, solved)
        length = 0.0
        for k in range(len(f)):
            step[k] = f[k] - at[k]
            for j in range(len(f)):
                step[k] += solved[j] * LV[j, k]
            length = max(length, abs(step[k]))
        if length < SHORTEST_STEP:
            return
        for k in range(len(f)):
            at[k] += step[k] * min(1.0, LONGEST_STEP / length)


@compiled
def multiply(L: Array, rows: Array, product: Array) -> None:
    """L·rows, into the first rows of `product`. It is quick where L is diagonal."""
    for j in range(len(L)):
        for i in range(rows.shape[1]):
            product[j, i] = 0.0
        for k in range(len(L)):
            factor = L[j, k]
            for i in range(rows.shape[1] if factor else 0):
                product[j, i] += factor * rows[k, i]


@compiled
def scaled_covariance(L: Array, V: Array, LV: Array, S: Array) -> None:
    """Fills L V, and S = I + L V L'."""
    multiply(L, V, LV)
    for j in range(len(L)):
        for k in range(j + 1):
            total = 1.0 * (j == k)
            for i in range(len(L)):
                total += LV[j, i] * L[k, i]
            S[j, k] = total


@compiled
def decorrelate(S: Array, rows: Array, e: Array) -> None:
    """rows ← C⁻¹ rows and e ← C⁻¹ e, where C C' = S. The lower half of S becomes C."""
    for j in range(len(e)):
        root = 1 / math.sqrt(S[j, j])
        e[j] *= root
        for i in range(rows.shape[1]):
            rows[j, i] *= root
        for later in range(j, len(e)):
            S[later, j] *= root
        for later in range(j + 1, len(e)):
            share = S[later, j]
            e[later] -= share * e[j]
            for i in range(rows.shape[1] if share else 0):
                rows[later, i] -= share * rows[j, i]
            for k in range(j + 1, later + 1):
                S[later, k] -= share * S[k, j]
