"""Noise that varies by row, in a stream. Each row moves the slopes β of its `VarianceFunction`.

With z the row's terms and s its squared error over its variance, s − 1 has the variance 2, so a
Kalman filter for β with the covariance C takes the step

    K = C z / (2 + z'C z)        β ← β + K (s − 1)        C ← C − K z'C
"""

from typing import NamedTuple

import numpy as np

from torchem.numerics.compiling import Array, compiled, entry_point, require
from torchem.numerics.shapes import OrEmpty
from torchem.weights.likelihoods.heteroscedastic import LARGEST_SQUARE


class NoiseArrays(NamedTuple):
    quantiles: Array
    scores: Array
    slopes: Array
    covariance: Array
    #: Each row's inputs, as the function takes them.
    inputs: Array


_SHAPES = "c scores", "scores", "c terms", "c terms terms", "_ terms-2"
NOISE = dict(zip(NoiseArrays._fields, _SHAPES, strict=True))
CONSTANT = NoiseArrays(*(np.empty((0,) * len(shape.split())) for shape in _SHAPES))


@compiled
def _terms(noise: NoiseArrays, row: int, output: int, f: float) -> Array:
    """z = (1, the rank of f, the inputs)."""
    quantiles, scores, slopes, _, inputs = noise
    require(0 <= row < len(inputs) and len(scores) > 0)
    z = np.empty(slopes.shape[1])
    z[0], z[1] = 1.0, scores[0]
    for k in range(len(scores) - 1):
        low, high = quantiles[output, k], quantiles[output, k + 1]
        z[1] += min(max((f - low) / max(high - low, 1e-30), 0.0), 1.0) * (scores[k + 1] - scores[k])
    for i in range(inputs.shape[1]):
        z[2 + i] = inputs[row, i]
    return z


@entry_point(noise=OrEmpty(NOISE), f="c")
def factors_at(noise: NoiseArrays, row: int, f: Array) -> Array:
    """Each output's factor on R, exp(β'z)."""
    factors = np.empty_like(f)
    factors[:] = 1.0
    for j in range(len(noise.slopes)):
        z, total = _terms(noise, row, j, f[j]), 0.0
        for i in range(len(z)):
            total += noise.slopes[j, i] * z[i]
        factors[j] = np.exp(total)
    return factors


@compiled
def learn_noise(noise: NoiseArrays, row: int, f: Array, y: Array, variance: Array) -> None:
    for j in range(len(noise.slopes)):
        if np.isnan(y[j]):
            continue
        z, C = _terms(noise, row, j, f[j]), noise.covariance[j]
        reach, spread = np.empty_like(z), 2.0
        for i in range(len(z)):
            reach[i] = 0.0
            for k in range(len(z)):
                reach[i] += C[i, k] * z[k]
            spread += reach[i] * z[i]
        excess = min((y[j] - f[j]) ** 2 / variance[j], LARGEST_SQUARE) - 1
        for i in range(len(z)):
            # R takes over the constant's slope.
            noise.slopes[j, i] += reach[i] / spread * excess if i else 0.0
            for k in range(len(z)):
                C[i, k] -= reach[i] / spread * reach[k]
