"""The particle filter of North, Blake, Isard and Rittscher (2000), and two smoothers over it.

A particle is a class and a state: the last few positions, newest first. Weights are logs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torchem.errors import TorchemError
from torchem.numerics.gaussian import square_root
from torchem.numerics.kalman import times

#: The log-density of one row of observations, for each of a batch of positions.
Density = Callable[[Tensor, Tensor], Tensor]


class Dynamics:
    """position = A[class] @ state + d[class] + N(0, Q[class]), and the class moves by M."""

    def __init__(
        self, A: Float[Tensor, "classes dim state"], d: Tensor, Q: Tensor, M: Tensor, first: Tensor
    ) -> None:
        """`first` holds the initial probabilities. With order 0 the state holds one position."""
        self.A, self.d, self.Q = A if A.shape[2] else torch.zeros_like(Q), d, Q
        self.M, self.first = M, first
        self.classes, self.dim, self.size = self.A.shape

    def transition_probs(self, is_first: bool) -> Tensor:
        """Of each class after each. At the first row, they are the initial probabilities."""
        return self.first.expand_as(self.M) if is_first else self.M

    @cached_property
    def root(self) -> Tensor:
        return torch.linalg.cholesky(self.Q)

    @cached_property
    def on_state(self) -> tuple[Tensor, Tensor, Tensor]:
        """The slope, offset and noise of the step from one whole state to the next."""
        rest = self.size - self.dim
        shift = torch.eye(rest, self.size, dtype=self.A.dtype, device=self.A.device)
        F = torch.cat([self.A, shift.expand(self.classes, -1, -1)], 1)
        return F, pad(self.d, (0, rest)), pad(self.Q, (0, rest, 0, rest))

    @cached_property
    def _stacked(self) -> tuple[Tensor, Tensor]:
        return self.A.flatten(0, 1), self.root.flatten(0, 1)

    def moved(
        self, classes: Tensor, states: Tensor, random: "Random", is_first: bool = False
    ) -> tuple[Tensor, Tensor]:
        """One random step of every particle. Particles are last in memory, which is quickest."""
        (slopes, roots), count = self._stacked, len(states)
        uniform, new = random.uniform(count), torch.zeros_like(classes)
        for threshold in self.transition_probs(is_first).cumsum(1).T[:-1]:
            new += uniform > threshold.take(classes)
        each = torch.addmm(self.d.view(-1, 1), slopes, states.T)
        each = each.addmm_(roots, random.normal(self.dim, count)).view(self.classes, self.dim, -1)
        x = each.gather(0, new.expand(1, self.dim, -1))[0]
        return new, torch.cat([x, states.T[: self.size - self.dim]]).T


class Random:
    """Seeded draws that are the same on every device."""

    def __init__(self, seed: int | None, device: torch.device) -> None:
        self._generator = None if seed is None else torch.Generator().manual_seed(seed)
        self._device = device

    def _drawn(self, draw: Callable[..., Tensor], shape: Sequence[int]) -> Tensor:
        # Single precision is several times quicker, and as random.
        values = draw(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return values.to(self._device, torch.float64)

    def uniform(self, *shape: int) -> Tensor:
        return self._drawn(torch.rand, shape)

    def normal(self, *shape: int) -> Tensor:
        return self._drawn(torch.randn, shape)

    def resample(self, weights: Tensor, count: int) -> Int[Tensor, " count"]:
        """Systematic resampling."""
        totals = weights.cumsum(0)
        ends = (totals * (count / totals[-1]) + self.uniform(1)).long()
        return ends[:-1].bincount(minlength=count)[:count].cumsum(0)

    def categorical(self, log_weights: Float[Tensor, "draws choices"]) -> Int[Tensor, " draws"]:
        """One choice for each row, with probabilities softmax(log_weights)."""
        totals = log_weights.softmax(1).cumsum(1)
        return (self.uniform(len(totals), 1) > totals[:, :-1]).sum(1)


class Cloud(NamedTuple):
    """The weighted particles at one row."""

    classes: Int[Tensor, " particles"]
    states: Float[Tensor, "particles state"]
    log_weights: Float[Tensor, " particles"]
    #: Each particle's place in the cloud before; None if they kept their places.
    parents: Tensor | None = None


class Draws(NamedTuple):
    """Equally likely paths. The states start one row before the classes."""

    classes: Int[Tensor, "rows draws"]
    states: Float[Tensor, "rows+1 draws state"]
    #: For Gaussian states: each one's covariance, and that with the next.
    covariances: tuple[Tensor, Tensor] | None = None


class Particles(NamedTuple):
    weights: Float[Tensor, " particles"]
    classes: Int[Tensor, " particles"]
    states: Float[Tensor, "particles state"]
    #: None where each particle is a point.
    covariances: Float[Tensor, "particles state state"] | None = None


class ParticleFilter(ABC):
    def __init__(self, dynamics: Dynamics, random: Random) -> None:
        self.dynamics, self.random = dynamics, random
        #: How many rows it has filtered, and their log-likelihood.
        self.rows, self.log_likelihood = 0, 0.0

    @abstractmethod
    def step(self, z: Tensor) -> None:
        """Condition on the next row."""

    @abstractmethod
    def _particles(self) -> Particles: ...

    def estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The class probabilities, and the position's mean and variance."""
        weights, classes, states, P = self._particles()
        probs = weights.new_zeros(self.dynamics.classes).index_add_(0, classes, weights)
        x = states[:, : self.dynamics.dim]
        within = 0 if P is None else P.diagonal(dim1=1, dim2=2)[:, : self.dynamics.dim]
        return probs, weights @ x, weights @ (within + (x - weights @ x).square())

    def draws(self, count: int) -> tuple[Tensor, Tensor]:
        """Classes and states, drawn from the filtering distribution."""
        weights, classes, states, P = self._particles()
        chosen = self.random.resample(weights, count)
        states = states[chosen]
        if P is not None:
            states = states + times(square_root(P[chosen]), self.random.normal(*states.shape))
        return classes[chosen], states


class Condensation(ParticleFilter):
    """The paper's bootstrap filter: it proposes from the dynamics, so it takes any density."""

    def __init__(
        self, dynamics: Dynamics, density: Density, states: Tensor, random: Random
    ) -> None:
        super().__init__(dynamics, random)
        self._density = density
        count = len(states)
        self._even = states.new_full((count,), -math.log(count))
        self.cloud = Cloud(random.resample(dynamics.first, count), states, self._even)

    def step(self, z: Tensor, allowed: Tensor | None = None) -> None:
        """Resample if under half the particles are effective, move them, and weight by p(z | x).

        `allowed` is zero for the classes that this row's label permits, and else very low.
        """
        classes, states, log_weights, _ = self.cloud
        weights, parents = log_weights.exp(), None
        if float(weights @ weights) * len(weights) > 2:
            parents = self.random.resample(weights, len(weights))
            classes = classes.take(parents)
            states = states.T.gather(1, parents.expand(states.shape[1], -1)).T
            log_weights = self._even
        classes, states = self.dynamics.moved(classes, states, self.random, not self.rows)
        if not z.isnan().all():
            log_weights = log_weights + self._density(z, states[:, : self.dynamics.dim])
        if allowed is not None:
            log_weights = log_weights + allowed[classes]
        total = float(log_weights.logsumexp(0))
        if not math.isfinite(total):
            raise TorchemError(
                "The observation log-density is NaN, or −inf for every particle. Give it a floor, "
                "such as a term for clutter."
            )
        self.log_likelihood, self.rows = self.log_likelihood + total, self.rows + 1
        self.cloud = Cloud(classes, states, log_weights - total, parents)

    def clouds(self, z: Tensor, allowed: Tensor | None) -> list[Cloud]:
        """Filter all of z. Returns the cloud before it, and that after each row."""
        clouds = [self.cloud]
        for t, row in enumerate(z):
            self.step(row, None if allowed is None else allowed[t])
            clouds.append(self.cloud)
        return clouds

    def _particles(self) -> Particles:
        return Particles(self.cloud.log_weights.exp(), self.cloud.classes, self.cloud.states)


def ancestries(clouds: Sequence[Cloud], count: int, random: Random) -> Draws:
    """The last particles' own histories. On a long sequence their early parts all coincide."""
    chosen, steps = random.resample(clouds[-1].log_weights.exp(), count), []
    for cloud in reversed(clouds):
        steps.append((cloud.classes[chosen], cloud.states[chosen]))
        chosen = chosen if cloud.parents is None else cloud.parents[chosen]
    classes, states = map(torch.stack, zip(*steps[::-1], strict=True))
    return Draws(classes[1:], states)


def backward_samples(
    dynamics: Dynamics, clouds: Sequence[Cloud], count: int, random: Random
) -> Draws:
    """Backward simulation: each row's particle is drawn again, so the histories stay apart.

        probability ∝ filter weight · M[its class, the next] · p(later positions | its state)

    With an order above one, a particle bears on several later steps, and is weighted by them all.
    """
    dim, size, log_M = dynamics.dim, dynamics.size, dynamics.M.clamp(min=1e-300).log()
    whiten = torch.linalg.inv(dynamics.root)
    slopes, offsets = whiten @ dynamics.A, (whiten @ dynamics.d[..., None])
    # The whitened errors of the next few steps are target − slope @ state.
    target, slope = dynamics.A.new_zeros(count, 0, 1), dynamics.A.new_zeros(count, 0, size)
    classes: list[Tensor] = []
    positions: list[Tensor] = []
    for cloud in reversed(clouds):
        errors = target - slope @ cloud.states.T
        log_weights = errors.square_().sum(1).mul_(-0.5).add_(cloud.log_weights)
        if classes:
            log_weights += log_M.T[classes[-1]].index_select(1, cloud.classes)
        chosen = random.categorical(log_weights)
        drawn, x = cloud.classes[chosen], cloud.states[chosen, :dim, None]
        classes.append(drawn)
        positions.append(x[..., 0])
        error = whiten[drawn] @ x - offsets[drawn]
        target = torch.cat([error, target - slope[..., :dim] @ x], 1)[:, :size]
        slope = torch.cat([slopes[drawn], pad(slope[..., dim:], (0, dim))], 1)[:, :size]
    older = clouds[0].states[chosen].split(dim, 1)[1:]
    track = torch.stack([*positions, *older]).flip(0)
    states = track.unfold(0, size // dim, 1).flip(3).mT.flatten(2)
    return Draws(torch.stack(classes[::-1])[1:], states)
