"""Particles for Gaussian observations: each draws only classes, and carries a Kalman filter.

The smoother is the Rao-Blackwellised backward simulation of Lindsten et al. (2016).
"""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.numerics.compiling import Array, array, tensors
from torchem.numerics.gaussian import square_root
from torchem.numerics.kalman import Gaussians, times
from torchem.switching import marginal_loops
from torchem.switching.particles import Dynamics, Random

# No step is quite impossible, or every particle could have weight zero.
_LEAST_CHANCE = 1e-100


class MarginalFilter:
    """Every particle tries every class, and the likeliest children survive."""

    def __init__(
        self,
        dynamics: Dynamics,
        R: Float[Tensor, " dim"],
        first: Gaussians,
        count: int,
        random: Random,
    ) -> None:
        self._dynamics, self._R, self._random = dynamics, R, random
        self.log_likelihood, self.rows, self._live = 0.0, 0, dynamics.classes
        room, column = count * dynamics.classes, array(torch.cat([*map(torch.flatten, first)]))
        self._cloud, self._classes = column[:, None].repeat(room, 1), np.arange(room)
        self._weights = np.pad(array(dynamics.first), (0, room - dynamics.classes))
        self._steps = [*map(array, dynamics.on_state)]

    def step(self, z: Tensor) -> None:
        self._forward(z[None], None, 0)

    def _forward(self, z: Tensor, allowed: Tensor | None, keep: int) -> tuple[Array, Array]:
        rows, dynamics = len(z) * bool(keep), self._dynamics
        kept = np.empty((rows, keep, len(self._cloud))), np.empty((rows, keep), np.int64)
        chances = torch.stack([dynamics.chances(not self.rows), dynamics.M]).clamp(
            min=_LEAST_CHANCE
        )
        uniforms = self._random.uniform(len(z), 1 + bool(keep))
        given = map(array, (chances, self._R, z, z[:0] if allowed is None else allowed, uniforms))
        own = self._cloud, self._classes, self._weights, self._live
        arguments: list[Any] = [*self._steps, *given, *own, *kept]
        self._live, total = marginal_loops.forward(*arguments)
        self.log_likelihood, self.rows = self.log_likelihood + total, self.rows + len(z)
        return kept

    def smoothed_classes(
        self, z: Tensor, allowed: Tensor | None, candidates: int, count: int
    ) -> Int[Tensor, "rows count"]:
        """Filter all of z, and draw paths backwards among a few candidates at each row."""
        kept, log_M = (
            self._forward(z, allowed, candidates),
            self._dynamics.M.clamp(min=1e-300).log(),
        )
        uniforms = array(self._random.uniform(len(z), count).flip(0))
        arguments = *self._steps, *map(array, (log_M, self._R, z)), *kept, uniforms
        drawn = marginal_loops.backward(*arguments)
        return torch.from_numpy(drawn).to(z.device)

    def _particles(self) -> tuple[Tensor, Tensor, Gaussians]:
        parts = self._weights, self._classes, self._cloud.T
        weights, classes, cloud = tensors((part[: self._live] for part in parts), self._R)
        n = self._dynamics.size
        return weights, classes, Gaussians(cloud[:, :n], cloud[:, n:].unflatten(1, (n, n)))

    def estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The class probabilities, and the position's mean and variance."""
        (weights, classes, states), dim = self._particles(), self._dynamics.dim
        probs = weights.new_zeros(self._dynamics.classes).index_add_(0, classes, weights)
        x, own = states.mean[:, :dim], states.variance[:, :dim]
        return probs, weights @ x, weights @ (own + (x - weights @ x).square())

    def draws(self, count: int) -> tuple[Tensor, Tensor]:
        weights, classes, states = self._particles()
        m, P = states.take(chosen := self._random.evenly(weights, count))
        return classes[chosen], m + times(square_root(P), self._random.normal(*m.shape))
