"""Particles for Gaussian observations: each draws only classes, and carries a Kalman filter.

The smoother is the Rao-Blackwellised backward simulation of Lindsten et al. (2016).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.numerics.gaussian import identity_like, square_root
from torchem.numerics.kalman import Gaussians, times
from torchem.switching.markov import stationary
from torchem.switching.particles import Dynamics, Random


class Filters(NamedTuple):
    """The particles lie along the last axis, where small matrices work quickest."""

    classes: Int[Tensor, " particles"]
    means: Float[Tensor, "state particles"]
    covariances: Float[Tensor, "state state particles"]

    def take(self, chosen: Tensor) -> "Filters":
        return Filters(*(part.gather(-1, chosen.expand(*part.shape[:-1], -1)) for part in self))


class MarginalFilter:
    def __init__(
        self,
        dynamics: Dynamics,
        R: Float[Tensor, " dim"],
        first: Gaussians,
        count: int,
        random: Random,
    ) -> None:
        self._dynamics, self._R, self._random, self._count = dynamics, R.tolist(), random, count
        self.log_likelihood, self._log_M = 0.0, dynamics.M.clamp(min=1e-300).log()
        F, c, Q = dynamics.on_state
        # F P F' for every class as one product, with the classes next to the particles.
        self._slopes = F.transpose(0, 1).flatten(0, 1)
        self._spreads = torch.einsum("cik,cjl->ijckl", F, F).flatten(0, 2).flatten(1)
        self._offsets, self._noises = c.T.reshape(-1, 1), Q.movedim(0, 2).reshape(-1, 1)
        self._classes = torch.arange(dynamics.classes, device=R.device)
        # Particles with one history are kept once, with the number of their copies in the weight.
        self._weights = stationary(dynamics.M)
        each = (part[..., None].expand(*part.shape, dynamics.classes) for part in first)
        self._all = Filters(self._classes, *each)

    def step(self, z: Tensor | None, allowed: Tensor | None = None) -> None:
        """Every particle tries every class, and the likeliest children survive."""
        size, shape = self._dynamics.size, (self._dynamics.classes, -1)
        drawn = self._random.evenly(self._weights, self._count)
        chosen, copies = drawn.unique_consecutive(return_counts=True)
        classes, m, P = self._all.take(chosen)
        log_weights = self._log_M.T.gather(1, classes.expand(shape))
        log_weights += (copies.double() / self._count).log()
        m = torch.addmm(self._offsets, self._slopes, m).view(size, -1)
        P = torch.addmm(self._noises, self._spreads, P.flatten(0, 1)).view(size, size, -1)
        log_weights = log_weights.flatten()
        for index, value in enumerate([] if z is None else z.tolist()):
            if not math.isnan(value):
                scale = (P[index, index] + self._R[index]).rsqrt_()
                W, surprise = P[index] * scale, (value - m[index]).mul_(scale)
                log_weights.add_(scale.log()).addcmul_(surprise, surprise, value=-0.5)
                self.log_likelihood -= math.log(2 * math.pi) / 2
                m.addcmul_(W, surprise)
                P.addcmul_(W, W[:, None], value=-1)
        classes = self._classes[:, None].expand(-1, len(chosen)).flatten()
        if allowed is not None:
            log_weights += allowed[classes]
        total = float(log_weights.logsumexp(0))
        self.log_likelihood += total
        self._all, self._weights = Filters(classes, m, P), (log_weights - total).exp_()

    def subsample(self, count: int) -> Filters:
        return self._all.take(self._random.evenly(self._weights, count))

    def estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The class probabilities, and the position's mean and variance."""
        weights, dim = self._weights, self._dynamics.dim
        probs = weights.new_zeros(self._dynamics.classes).index_add_(0, self._all.classes, weights)
        x, own = self._all.means[:dim], self._all.covariances.diagonal().T[:dim].clamp(min=0)
        return probs, x @ weights, (own + (x - (x @ weights)[:, None]).square()) @ weights

    def draws(self, count: int) -> tuple[Tensor, Tensor]:
        classes, m, P = self.subsample(count)
        return classes, m.T + times(square_root(P.movedim(2, 0)), self._random.normal(*m.T.shape))


def backward_classes(
    dynamics: Dynamics, R: Tensor, z: Tensor, kept: Sequence[Filters], count: int, random: Random
) -> Int[Tensor, "rows draws"]:
    """Draws of the classes given all of z. `kept` has a subsample of the filter at each row."""
    (F, c, Q), dim, log_M = dynamics.on_state, dynamics.dim, dynamics.M.clamp(min=1e-300).log()
    precisions, identity = ~z.isnan() / R, identity_like(F)
    pulls = z.nan_to_num() * precisions
    # For each draw, the likelihood of the later rows is exp(pull's − s'·information·s/2).
    information, pull = F.new_zeros(count, *F.shape[1:]), F.new_zeros(count, F.shape[1])
    drawn: list[Tensor] = []
    for t in reversed(range(len(kept))):
        classes, m, P = kept[t]
        Om = information @ m
        gap = (pull[..., None] - Om).mT
        joint = torch.einsum("ijp,djk->dpik", P, information) + identity
        factor, pivots, _ = torch.linalg.lu_factor_ex(joint)
        moved = torch.einsum("ijp,dpj->dpi", P, gap)
        solved = torch.linalg.lu_solve(factor, pivots, moved[..., None])
        log_weights = (gap * solved[..., 0]).sum(2) + ((2 * pull[..., None] - Om) * m).sum(1)
        log_weights = (log_weights - factor.diagonal(dim1=2, dim2=3).abs().log().sum(2)) / 2
        if drawn:
            log_weights += log_M.T[drawn[-1]].index_select(1, classes)
        drawn.append(own := classes[random.one_each(log_weights)])

        information.diagonal(dim1=1, dim2=2)[:, :dim] += precisions[t]
        pull[:, :dim] += pulls[t]
        right = torch.cat([information @ F[own], (pull - times(information, c[own]))[..., None]], 2)
        both = F[own].mT @ torch.linalg.solve(identity + information @ Q[own], right)
        information, pull = both[..., :-1], both[..., -1]
    return torch.stack(drawn[::-1])
