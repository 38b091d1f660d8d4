"""The trend of the weights. A random walk lags behind a steady change, and chases a passing one.

So the filter predicts from weights that are extrapolated from two exponential moving averages of
its own mean θ, a quick and a slow one:

    θ + β₁ (θ − θ̄₁) + β₂ (θ − θ̄₂)

β is the ridge regression of the recent innovations on G (θ − θ̄). It is positive where the weights
keep their course, negative where they return, and near zero for a true random walk. The filter
linearises at those weights, but goes on from θ.
"""

import numpy as np

from torchem.numerics.compiling import Array, compiled
from torchem.weights.stream import WeightTrend

#: What a row leaves of each average, and of the regression's sums.
KEPT, MEMORY = np.exp(-1 / np.array([12.0, 50.0])), 0.995
#: The ridge, and the weight of a row's own size in its variance, which bounds its influence.
RIDGE, ROBUST = 5.0, 0.1
TREND = {"offset": "m", "averages": "2 m", "sums": "2 3"}
NO_TREND = WeightTrend(np.empty(0), np.empty((0, 0)), np.empty((0, 0)))


def first_trend(mean: Array) -> WeightTrend:
    return WeightTrend(np.zeros_like(mean), np.array([mean, mean]), np.zeros((2, 3)))


@compiled
def extrapolated(trend: WeightTrend, mean: Array) -> Array:
    """The weights to predict from. It also sets the offset."""
    offset, averages, sums = trend
    weights = mean.copy()
    if not len(offset):
        return weights
    a, b, c = sums[0, 0] + RIDGE, sums[0, 1], sums[1, 1] + RIDGE
    quick = (c * sums[0, 2] - b * sums[1, 2]) / (a * c - b * b)
    slow = (a * sums[1, 2] - b * sums[0, 2]) / (a * c - b * b)
    for i in range(len(mean)):
        offset[i] = quick * (mean[i] - averages[0, i]) + slow * (mean[i] - averages[1, i])
        weights[i] += offset[i]
    return weights


@compiled
def follow(trend: WeightTrend, mean: Array, G: Array, e: Array, S: Array) -> None:
    """Learns from a whitened row of variance S, and turns e into the innovation of θ itself."""
    offset, averages, sums = trend
    if not len(offset):
        return
    for k in range(2):
        for j in range(3):
            sums[k, j] *= MEMORY
    for j in range(len(e)):
        quick, slow, error = 0.0, 0.0, e[j]
        for i in range(len(mean)):
            quick += G[j, i] * (mean[i] - averages[0, i])
            slow += G[j, i] * (mean[i] - averages[1, i])
            error += G[j, i] * offset[i]
        e[j], weight = error, 1 / (S[j] + ROBUST * (error**2 + quick**2 + slow**2))
        for k, term in enumerate((quick, slow)):
            for at, other in enumerate((quick, slow, error)):
                sums[k, at] += weight * term * other
    for k in range(2):
        for i in range(len(mean)):
            averages[k, i] += (1 - KEPT[k]) * (mean[i] - averages[k, i])
