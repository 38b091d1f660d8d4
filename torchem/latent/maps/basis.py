"""A map that is linear in its weights: Gaussian kernels, a linear term and an offset.

Its M-step is the closed form of Ghahramani and Roweis (1999), with a ridge on the kernels because
they are nearly collinear with the linear term.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from torchem.latent.maps.base import Map, Pairs, Points, Prior
from torchem.latent.maps.kernels import kernel_moments
from torchem.latent.maps.packed import Packed, linearise
from torchem.numerics.compiling import array, tensors
from torchem.numerics.gaussian import symmetric
from torchem.numerics.kalman import Gaussians
from torchem.numerics.least_squares import best_step, inverse, numbered

_RIDGES = 1e-3, 1e6
#: The prior spreads, in steps of the result: of a height, of a linear weight beside heights, and
#: of one alone.
HEIGHT, LEEWAY, FREE_LEEWAY = 0.3, 0.2, 2.0


class _Moments(NamedTuple):
    """The features' means by row, and sums of their covariances with themselves and the result."""

    means: Float[Tensor, "rows features"]
    own: Float[Tensor, "features features"]
    cross: Float[Tensor, "features results"]


@dataclass(frozen=True, eq=False)
class Basis(Map):
    """weights @ [ρ(z @ metric), z − origin, 1]."""

    free: Bool[Tensor, "results features"]
    origin: Float[Tensor, " size"]
    metric: Float[Tensor, "size seen"]
    centres: Float[Tensor, "kernels seen"]
    #: The prior precision of a kernel's height, relative to the noise's.
    ridge: float = 0.01

    @classmethod
    def linear(cls, weights: Tensor, free: Tensor) -> Self:
        origin = torch.zeros_like(weights[0, :-1])
        return cls(weights, free, origin, origin.new_empty(len(origin), 0), origin.new_empty(0, 0))

    def centred(self, origin: Tensor) -> Self:
        """The same linear map, with slopes that turn about `origin` if the offset can follow."""
        if not self.free[:, -1].all():
            return self
        weights = torch.cat([self.weights[:, :-1], self(origin[None]).T], 1)
        return replace(self, weights=weights, origin=origin)

    def with_kernels(self, metric: Tensor, centres: Tensor) -> Self:
        """The same map, with kernels of zero height."""
        added = len(centres), 0
        weights, free = pad(self.weights, added), pad(self.free, added, value=True)
        return replace(self, weights=weights, free=free, metric=metric, centres=centres)

    @property
    def is_linear(self) -> bool:
        return not len(self.centres)

    @property
    def slope(self) -> Float[Tensor, "results size"]:
        return self.weights[:, len(self.centres) : -1]

    @property
    def offset(self) -> Float[Tensor, " results"]:
        return self.weights[:, -1] - self.slope @ self.origin

    def kernels(self, z: Points) -> tuple[Tensor, Tensor]:
        """Their values, and the way from z to each centre."""
        gaps = self.centres - (z @ self.metric)[:, None]
        return gaps.square().sum(-1).mul_(-0.5).exp_(), gaps

    def _features(self, z: Points) -> Tensor:
        plain = pad(z - self.origin, (0, 1), value=1)
        return plain if self.is_linear else torch.cat([self.kernels(z)[0], plain], 1)

    def __call__(self, z: Points) -> Tensor:
        return self._features(z) @ self.weights.T

    def slopes(self, z: Points) -> Tensor:
        if self.is_linear:
            return self.slope.expand(len(z), -1, -1)
        kernels, gaps = self.kernels(z)
        heights = self.weights[:, : len(self.centres)]
        return self.slope + (heights * kernels[:, None]) @ gaps @ self.metric.T

    @cached_property
    def packed(self) -> Packed:
        parts = self.weights, self.origin, self.metric, self.centres, self.weights[:0]
        weights, origin, metric, centres, line = map(array, parts)
        return Packed(weights, origin, metric, centres, line, 0.0, False)

    def jacobians(self, z: Points) -> tuple[Tensor, Tensor]:
        places, count = array(numbered(self.free)), len(self.free_weights)
        slopes, J = tensors(linearise(self.packed, array(z), places, count), z)
        return slopes, J

    @property
    def free_weights(self) -> Tensor:
        return self.weights[self.free]

    def prior(self, arguments: Tensor, results: Tensor) -> Prior:
        count = len(self.centres)
        straight = (FREE_LEEWAY if self.is_linear else LEEWAY) / pad(arguments, (0, 1), value=1)
        spread = results[:, None] * pad(straight, (count, 0), value=HEIGHT)
        is_height = (torch.arange(spread.shape[1], device=spread.device) < count).expand_as(spread)
        parts = self.weights * ~is_height, spread, is_height.double()
        return Prior(*(part[self.free] for part in parts))

    def with_free_weights(self, values: Tensor) -> Self:
        return self.with_weights(self.weights.masked_scatter(self.free, values))

    def _moments(self, pairs: Pairs) -> _Moments:
        (z, V), cross = pairs.argument, pairs.cross.sum(0)
        means, own = z - self.origin, V.sum(0)
        if not self.is_linear:
            seen = self.metric.T @ V
            kernels = kernel_moments(Gaussians(z @ self.metric, seen @ self.metric), self.centres)
            with_z = torch.einsum("tsk,tsz->kz", kernels.slopes, seen)
            with_result = torch.einsum("tsk,tsr->kr", kernels.slopes, self.metric.T @ pairs.cross)
            top, bottom = torch.cat([kernels.covariance, with_z], 1), torch.cat([with_z.T, own], 1)
            means, own = torch.cat([kernels.means, means], 1), torch.cat([top, bottom])
            cross = torch.cat([with_result, cross])
        means, own = pad(means, (0, 1), value=1), pad(own, (0, 1, 0, 1))
        return _Moments(means, own, pad(cross, (0, 0, 0, 1)))

    def _errors(self, pairs: Pairs, moments: _Moments) -> Tensor:
        W, (results, V) = self.weights, pairs.result
        gaps = results - moments.means @ W.T
        total = gaps.T @ gaps + V.sum(0) + W @ (moments.own @ W.T - 2 * moments.cross)
        return symmetric(total) / len(gaps)

    def errors(self, pairs: Pairs) -> Tensor:
        return self._errors(pairs, self._moments(pairs))

    def fitted(self, pairs: Pairs, noise: Tensor) -> tuple[Self, Tensor]:
        moments, count = self._moments(pairs), len(self.centres)
        # Centred features keep a large offset from swamping the normal equations.
        shift = pad(moments.means[:, :-1].mean(0), (0, 1)) * self.free[:, -1].all()
        centred = moments.means - shift
        ridges = pad(torch.full_like(shift[:count], self.ridge), (0, len(shift) - count))
        normal = centred.T @ centred + moments.own + ridges.diag()
        pull = (pairs.result.mean - moments.means @ self.weights.T).T @ centred
        pull += moments.cross.T - self.weights @ moments.own - self.weights * ridges
        precision = inverse(noise)
        step = best_step(normal[None], pull[None], numbered(self.free)[None], noise[None])[0]
        step[:, -1] -= step @ shift
        new = self.with_weights(torch.where(self.free, self.weights + step, self.weights))
        if count:
            # MacKay's update: the heights that the data pin down, over their squared size.
            heights = new.weights[:, :count]
            pinned = len(heights) * (count - self.ridge * inverse(normal).diagonal()[:count].sum())
            ridge = pinned / (precision @ heights * heights).sum()
            new = replace(new, ridge=float(ridge.nan_to_num(_RIDGES[1]).clamp(*_RIDGES)))
        return new, new._errors(pairs, moments)
