"""The last few rows of a stream, kept so that they can be explained and learned in another way."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import Covariance, identity_like, inverse_factor, product
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.uncertainty import Full, Uncertainty


class Kept(NamedTuple):
    """The arrays of a `Recent`. One without room keeps nothing."""

    mean: Array
    #: Empty unless it is full.
    P: Array
    G: Array
    z: Array
    seen: Array
    steps: Array


NOTHING = Kept(*(np.empty((0,) * axes) for axes in (1, 2, 3, 2, 2, 1)))


@dataclass
class Recent:
    """The filter at some row, and the whitened rows since, with errors z of that filter's mean.

    A `state_dict` may share these tensors. So rows are only added, and anything else takes a copy.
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
        """The same memory, on the CPU."""
        P = self.P.values if type(self.P) is Full else self.mean.new_empty(0, 0)
        return Kept(*map(array, (self.mean, P, self.G, self.z, self.seen, self.steps)))

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "arrays"}

    def copy(self) -> Self:
        return replace(self, mean=self.mean.clone(), P=self.P.copy())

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


def spread(state: Filter, values: Array) -> Tensor:
    """From one for each tensor to one for each weight."""
    return torch.from_numpy(values.repeat(state.network.group_sizes)).to(state.mean)
