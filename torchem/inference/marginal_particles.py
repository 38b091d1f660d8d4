"""Particles for Gaussian observations: each draws only classes, and carries a Kalman filter.

The smoother is the Rao-Blackwellised backward simulation of Lindsten et al. (2016).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.inference.chains import stationary
from torchem.inference.gaussian import identity_like, square_root
from torchem.inference.kalman import Gaussians, times
from torchem.inference.particles import Dynamics, Random


class Filters(NamedTuple):
    """The particles lie along the last axis, where small matrices work quickest."""

    classes: Int[Tensor, " particles"]
    means: Float[Tensor, "state particles"]
    covariances: Float[Tensor, "state state particles"]

    def take(self, chosen: Tensor) -> "Filters":
        return Filters(*(part.index_select(-1, chosen) for part in self))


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
        # Particles with one history are kept once, with the number of their copies in the weight.
        self._weights = stationary(dynamics.M)
        self._all = Filters(
            torch.arange(dynamics.classes, device=R.device),
            *(part[..., None].expand(*part.shape, dynamics.classes) for part in first),
        )

    def step(self, z: Tensor | None, allowed: Tensor | None = None) -> None:
        """Every particle tries every class, and the likeliest children survive."""
        (F, c, Q), size = self._dynamics.on_state, self._dynamics.size
        chosen, copies = self._random.evenly(self._weights, self._count).unique_consecutive(
            return_counts=True
        )
        classes, m, P = self._all.take(chosen)
        log_weights = self._log_M[classes].T + (copies.double() / self._count).log()
        m = F @ m + c[..., None]
        P = F[:, None] @ (F @ P.flatten(1)).view(len(F), size, size, -1) + Q[..., None]
        for index, value in enumerate([] if z is None else z.tolist()):
            if not math.isnan(value):
                spread, error = P[:, index, index] + self._R[index], value - m[:, index]
                log_weights -= (error.square() / spread + (2 * math.pi * spread).log()) / 2
                W = P[:, index] * spread.rsqrt()[:, None]
                m.addcmul_(W, (error * spread.rsqrt())[:, None])
                P.addcmul_(W[:, None], W[:, :, None], value=-1)
        if allowed is not None:
            log_weights += allowed[:, None]
        self.log_likelihood += float(log_weights.flatten().logsumexp(0))
        self._weights = log_weights.flatten().softmax(0)
        classes = torch.arange(len(F), device=m.device).repeat_interleave(len(chosen))
        self._all = Filters(classes, m.movedim(0, -2).flatten(-2), P.movedim(0, -2).flatten(-2))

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
        solved = torch.linalg.lu_solve(
            factor, pivots, torch.einsum("ijp,dpj->dpi", P, gap)[..., None]
        )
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
