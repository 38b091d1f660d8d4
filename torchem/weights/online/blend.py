"""Forecast combination (Bates and Granger 1969): first + s · (second − first).

s is the least-squares share, from 0 to 1, over the latest rows. A row that only the blend gets far
wrong sets it to zero.
"""

import numpy as np

from torchem.numerics.compiling import Array, entry_point
from torchem.weights.online.outliers import THRESHOLD

#: The least squares: what a row leaves of the past, the ridge, and the weight of a row's own errors
#: in its variance, which bounds its influence.
MEMORY, RIDGE, ROBUST = 0.98, 0.5, 0.1
_MOMENTS = "n c", "n c"


@entry_point(first=_MOMENTS, second=_MOMENTS, y="n c", teaches="n", sums="2 c")
def blend(
    first: tuple[Array, ...], second: tuple[Array, ...], y: Array, teaches: Array, sums: Array
) -> None:
    """Of means and variances, into the first. Each row that `teaches` then joins the sums."""
    mean, variance = first
    other, other_variance = second
    for t in range(len(y)):
        for j in range(y.shape[1]):
            apart = other[t, j] - mean[t, j]
            if not np.isfinite(apart**2 + other_variance[t, j]):
                continue
            error = y[t, j] - mean[t, j] if teaches[t] else np.nan
            limit = THRESHOLD**2 * variance[t, j]
            share = min(1.0, max(0.0, sums[0, j] / (sums[1, j] + RIDGE)))
            mean[t, j] += share * apart
            variance[t, j] *= (other_variance[t, j] / variance[t, j]) ** share
            if error**2 < limit / 4 and limit < (error - share * apart) ** 2:
                sums[0, j] = sums[1, j] = 0.0
            if np.isfinite(error**2):
                weight = apart / (variance[t, j] + ROBUST * (error**2 + (error - apart) ** 2))
                sums[0, j] = MEMORY * sums[0, j] + weight * error
                sums[1, j] = MEMORY * sums[1, j] + weight * apart
