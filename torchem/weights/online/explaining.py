"""How well a few rows' errors are explained by a change in this or that weight tensor."""

import numpy as np

from torchem.numerics.compiling import Array, compiled

#: A sudden change may be in all tensors alike, or in just one of the last few.
ALONE = 6
_MOST_NUMBERS = 2**20


@compiled
def by_tensor(G: Array, variances: Array, sizes: Array) -> Array:
    """G diag(variances) G', split into each weight tensor's part."""
    found, first = np.empty((len(sizes), len(G), len(G))), 0
    for k, size in enumerate(sizes):
        plain, scaled = np.empty((len(G), size)), np.empty((len(G), size))
        for i in range(len(G)):
            row, own = G[i, first:], variances[first:]
            for j in range(size):
                plain[i, j], scaled[i, j] = row[j], row[j] * own[j]
        np.dot(scaled, plain.T, found[k])
        first += size
    return found


@compiled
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
        elif reach[k] > 1e-12 * reach.max():
            shapes[0, k] = 1 / reach[k] / groups
            if groups - k <= ALONE:
                shapes[k - groups, k] = 1 / reach[k]
    return shapes


@compiled
def explanations(S: Array, z: Array, kernels: Array, shares: Array) -> tuple[Array, Array]:
    """Half the log-determinant and the squared misfit of z, under S plus each mix of the kernels.

    `shares` has a column for each mix. Both are NaN where the sum is not positive.
    """
    size, count = len(z), shares.shape[1]
    logs, misfits, width = np.zeros(count), np.zeros(count), max(1, _MOST_NUMBERS // size**2)
    # Many Cholesky factors side by side, so that the innermost loops are long. z is a last row.
    for first in range(0, count, width):
        lanes = min(width, count - first)
        L, rest = np.empty((size + 1, size, lanes)), np.empty(lanes)
        for i in range(size + 1):
            for j in range(min(i + 1, size)):
                rest[:] = S[i, j] if i < size else z[j]
                for k in range(len(kernels) if i < size else 0):
                    own, entry = shares[k, first:], kernels[k, i, j]
                    for at in range(lanes):
                        rest[at] += own[at] * entry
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
                misfits[first + at] += L[size, j, at] ** 2
    return logs, misfits
