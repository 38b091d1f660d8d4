"""The last few rows of a stream, kept so that they can be explained and learned in another way."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.compiling import Array, array, compiled
from torchem.numerics.gaussian import Covariance, identity_like, inverse_factor, product
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.uncertainty import Uncertainty

#: A sudden change may be in all tensors alike, or in just one of the last few.
ALONE = 6


class Kept(NamedTuple):
    """The arrays of a `Recent`. One without room keeps nothing."""

    mean: Array
    G: Array
    z: Array
    seen: Array
    steps: Array


@dataclass
class Recent:
    """The filter at some row, and the whitened rows since, with errors z of that filter's mean.

    Rows are only ever added, so a `state_dict` that shares these tensors stays as it was.
    """

    mean: Float[Tensor, " weights"]
    P: Uncertainty
    G: Float[Tensor, "room outputs weights"]
    z: Float[Tensor, "room outputs"]
    #: One for an observed entry, and each row's time since the one before.
    seen: Float[Tensor, "room outputs"]
    steps: Float[Tensor, " room"]
    count: int = 0

    def __post_init__(self) -> None:
        # Two models may be loaded from one `state_dict`.
        self.G, self.z, self.seen = self.G.clone(), self.z.clone(), self.seen.clone()
        self.steps = self.steps.clone()

    @classmethod
    def start(cls, state: Filter, room: int) -> Self:
        zeros, shape = state.mean.new_zeros, (room, len(state.R))
        G = zeros(*shape, len(state.mean))
        return cls(state.mean.clone(), state.P.copy(), G, zeros(shape), zeros(shape), zeros(room))

    @cached_property
    def arrays(self) -> Kept:
        """The same memory."""
        return Kept(*map(Tensor.numpy, (self.mean, self.G, self.z, self.seen, self.steps)))

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "arrays"}

    @property
    def is_full(self) -> bool:
        return self.count == self.steps.shape[0]

    def add(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        at, self.count = self.count, self.count + 1
        self.G[at], self.z[at] = G, torch.addmv(e, G, state.mean - self.mean)
        self.seen[at], self.steps[at] = seen, step

    def entries(self) -> tuple[Tensor, Array, Array]:
        """The Jacobian, the error and the time since the start, with one entry for each output."""
        rows = self.count
        elapsed = array(self.steps)[:rows].cumsum().repeat(self.z.shape[1])
        return self.G[:rows].flatten(0, 1), array(self.z)[:rows].ravel(), elapsed

    def learn_again(self, state: Filter, Q: Covariance) -> None:
        """All at once, from this P and with this drift."""
        G, z, elapsed = (torch.as_tensor(part).to(self.mean) for part in self.entries())
        known, drift = self.P.times(G), product(G, Q)
        S = known @ G.T + drift @ G.T * elapsed.minimum(elapsed[:, None])
        whiten = inverse_factor(S + identity_like(S))
        W = whiten @ known.addcmul(drift, elapsed[:, None])
        state.mean, state.P = self.mean + whiten @ z @ W, self.P.copy()
        state.P.widen_(Q, float(elapsed[-1]))
        state.P.narrow_(W)


def by_tensor(state: Filter, left: Tensor, right: Tensor) -> Array:
    """left right', split into each weight tensor's part."""
    sizes = state.network.group_sizes
    pairs = zip(left.split_with_sizes(sizes, 1), right.T.split_with_sizes(sizes), strict=True)
    return array(torch.stack([one @ other for one, other in pairs]))


def spread(state: Filter, values: Array) -> Tensor:
    """From one for each tensor to one for each weight."""
    return torch.from_numpy(values.repeat(state.network.group_sizes)).to(state.mean)


def jump_shapes(state: Filter, kernels: Array) -> Array:
    """Variances for the tensors that each move the outputs by about one."""
    reach = kernels.trace(axis1=1, axis2=2) / kernels.shape[1]
    if state.structure["Q"] == "scalar":
        return np.full((1, len(reach)), 1 / (reach.sum() or math.inf))
    alone = 1 / np.where(reach > 1e-12 * reach.max(), reach, math.inf)
    return np.vstack([alone / len(alone), np.diag(alone)[-ALONE:]])


@compiled
def explanations(S: Array, z: Array, kernels: Array, candidates: Array) -> tuple[Array, Array]:
    """Half the log-determinant and the squared misfit of z, under S plus each mix of the kernels.

    Both are NaN where that sum is not positive.
    """
    size, logs, misfits = len(z), np.zeros(len(candidates)), np.zeros(len(candidates))
    L, white = np.empty((size, size)), np.empty(size)
    for at in range(len(candidates)):
        for i in range(size):
            row, left = L[i], z[i] + 0.0
            for j in range(i + 1):
                row[j] = S[i, j]
            for k in range(len(kernels)):
                share = candidates[at, k]
                if share:
                    for j in range(i + 1):
                        row[j] += share * kernels[k, i, j]
            for j in range(i + 1):
                rest = row[j]
                for k in range(j):
                    rest -= row[k] * L[j, k]
                # The diagonal is kept inverted, as a product is quicker than a division.
                row[j] = rest * L[j, j] if j < i else 1 / np.sqrt(rest)
            for j in range(i):
                left -= row[j] * white[j]
            white[i] = left * row[i]
            logs[at] -= np.log(row[i])
            misfits[at] += white[i] * white[i]
    return logs, misfits
