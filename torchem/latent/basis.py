"""The built-in maps: a linear map, alone or beside Gaussian kernels or tanh units."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from torchem.latent.loops import Packed, linearise
from torchem.latent.maps import Map, Pairs, Points, Prior
from torchem.numerics.compiling import array, tensors
from torchem.numerics.gaussian import identity_like, inverse_factor, symmetric
from torchem.numerics.kalman import Gaussians
from torchem.numerics.statistics import Scaling, inverse, least_squares_step, numbered

_RIDGES = 1e-3, 1e6
#: Prior standard deviations, in steps of the result: of a kernel's height, of a linear weight
#: beside kernels, and of one in a linear map.
HEIGHT_STD, SLOPE_STD, LINEAR_SLOPE_STD = 0.3, 0.2, 2.0


class _Moments(NamedTuple):
    """The features' means by row, and sums of their covariances with themselves and the result."""

    means: Float[Tensor, "rows features"]
    own: Float[Tensor, "features features"]
    cross: Float[Tensor, "features results"]


@dataclass(frozen=True, eq=False)
class Basis(Map):
    """W Φ(z), with the features Φ = [ρ(z @ metric), z − origin, 1] and W the `weights`.

    The kernels are ρ_i(w) = exp(−|w − c_i|²/2). With none, the map is linear.
    """

    form = "basis"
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
        """The same linear map, with slopes that turn about `origin` if the offset is free."""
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
    def integrates(self) -> bool:
        """Whether, as dynamics, it is held to add to the first state, and otherwise ignore it."""
        free, first = self.free[:, len(self.centres) :], self.slope[:, 0]
        is_held = free[:, 1:].all() and not free[:, 0].any()
        return bool(is_held and first[0] == 1 and not first[1:].any())

    @property
    def offset(self) -> Float[Tensor, " results"]:
        return self.weights[:, -1] - self.slope @ self.origin

    def kernels(self, z: Points) -> tuple[Tensor, Tensor]:
        """Their values, and the way from z to each centre."""
        gaps = self.centres - (z @ self.metric)[:, None]
        return gaps.square().sum(-1).mul_(-0.5).exp_(), gaps

    def _units(self, z: Points) -> Tensor:
        return self.kernels(z)[0]

    def _features(self, z: Points) -> Tensor:
        plain = pad(z - self.origin, (0, 1), value=1)
        return plain if self.is_linear else torch.cat([self._units(z), plain], 1)

    def __call__(self, z: Points) -> Tensor:
        return self._features(z) @ self.weights.T

    def slopes(self, z: Points) -> Tensor:
        # With every outer weight held, the loop fills only a network's inner Jacobian.
        inner = len(self.free_weights) - int(self.free.sum())
        slopes, _ = linearise(self.packed, array(z), np.full(self.weights.shape, -1), inner)
        return torch.from_numpy(slopes).to(z.device)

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
        straight = (LINEAR_SLOPE_STD if self.is_linear else SLOPE_STD) / pad(
            arguments, (0, 1), value=1
        )
        spread = results[:, None] * pad(straight, (count, 0), value=HEIGHT_STD)
        is_height = (torch.arange(spread.shape[1], device=spread.device) < count).expand_as(spread)
        parts = self.weights * ~is_height, spread, is_height.double()
        return Prior(*(part[self.free] for part in parts))

    def with_free_weights(self, values: Tensor) -> Self:
        return self.with_weights(self.weights.masked_scatter(self.free, values))

    def _moments(self, pairs: Pairs) -> _Moments:
        z, V, cross = pairs.argument.mean, pairs.argument.covariance, pairs.cross.sum(0)
        means, covariance = z - self.origin, V.sum(0)
        if not self.is_linear:
            seen = self.metric.T @ V
            kernels = kernel_moments(Gaussians(z @ self.metric, seen @ self.metric), self.centres)
            with_z = torch.einsum("tsk,tsz->kz", kernels.slopes, seen)
            with_result = torch.einsum("tsk,tsr->kr", kernels.slopes, self.metric.T @ pairs.cross)
            top, bottom = (
                torch.cat([kernels.covariance, with_z], 1),
                torch.cat([with_z.T, covariance], 1),
            )
            means, covariance = torch.cat([kernels.means, means], 1), torch.cat([top, bottom])
            cross = torch.cat([with_result, cross])
        means, covariance = pad(means, (0, 1), value=1), pad(covariance, (0, 1, 0, 1))
        return _Moments(means, covariance, pad(cross, (0, 0, 0, 1)))

    def _errors(self, pairs: Pairs, moments: _Moments) -> Tensor:
        """mean ⟨(r − W Φ)(r − W Φ)'⟩, for the result r."""
        W, V = self.weights, pairs.result.covariance
        gaps = pairs.result.mean - moments.means @ W.T
        total = gaps.T @ gaps + V.sum(0) + W @ (moments.own @ W.T - 2 * moments.cross)
        return symmetric(total) / len(gaps)

    def errors(self, pairs: Pairs) -> Tensor:
        return self._errors(pairs, self._moments(pairs))

    def fitted(self, pairs: Pairs, noise: Tensor) -> tuple[Self, Tensor]:
        """The closed form of Ghahramani and Roweis (1999), for the result r:

            W = (Σ ⟨r Φ'⟩) (Σ ⟨Φ Φ'⟩ + Λ)⁻¹

        Λ is our ridge on the kernels, which are nearly collinear with the linear term. W is found
        as a step from the old weights, so that some of them can stay fixed.
        """
        moments, count = self._moments(pairs), len(self.centres)
        # Centred features keep a large offset from swamping the normal equations.
        shift = pad(moments.means[:, :-1].mean(0), (0, 1)) * self.free[:, -1].all()
        centred = moments.means - shift
        ridges = pad(torch.full_like(shift[:count], self.ridge), (0, len(shift) - count))
        normal = centred.T @ centred + moments.own + ridges.diag()
        gradient = (pairs.result.mean - moments.means @ self.weights.T).T @ centred
        gradient += moments.cross.T - self.weights @ moments.own - self.weights * ridges
        precision = inverse(noise)
        step = least_squares_step(
            normal[None], gradient[None], numbered(self.free)[None], noise[None]
        )[0]
        step[:, -1] -= step @ shift
        new = self.with_weights(torch.where(self.free, self.weights + step, self.weights))
        if count:
            # MacKay (1992): the effective number of heights, over their squared size.
            heights = new.weights[:, :count]
            effective = len(heights) * (
                count - self.ridge * inverse(normal).diagonal()[:count].sum()
            )
            ridge = effective / (precision @ heights * heights).sum()
            new = replace(new, ridge=float(ridge.nan_to_num(_RIDGES[1]).clamp(*_RIDGES)))
        return new, new._errors(pairs, moments)


_CHUNK_NUMBERS = 2**20


class KernelMoments(NamedTuple):
    means: Float[Tensor, "rows kernels"]
    #: For any a that is jointly Gaussian with w, Cov(a, ρ) = Cov(a, w) @ slopes.
    slopes: Float[Tensor, "rows size kernels"]
    #: Cov(ρ, ρ), summed over the rows.
    covariance: Float[Tensor, "kernels kernels"]


def kernel_moments(w: Gaussians, centres: Float[Tensor, "kernels size"]) -> KernelMoments:
    """The kernels' moments under w ~ N(m, V), as in Ghahramani and Roweis (1999).

    With q(c, S) = (c − m)' S⁻¹ (c − m):

        ⟨ρ_i⟩ = |I + V|^−½ exp(−q(c_i, I + V)/2)
        Cov(w, ρ_i) = V (I + V)⁻¹ (c_i − m) ⟨ρ_i⟩
        ⟨ρ_i ρ_l⟩ = |I + 2V|^−½ exp(−|c_i − c_l|²/4 − q((c_i + c_l)/2, I + 2V))
    """
    gaps, identity = (centres - w.mean[:, None]).mT, identity_like(w.covariance)
    whiten = inverse_factor(identity + w.covariance)
    near = whiten @ gaps
    means = _determinant(whiten)[:, None] * (-near.square().sum(1) / 2).exp()

    # The product of two kernels is a narrower kernel halfway between them.
    narrow = inverse_factor(identity + 2 * w.covariance)
    halves, heights = narrow @ gaps / 2, _determinant(narrow)
    products = centres.new_zeros(len(centres), len(centres))
    length = _CHUNK_NUMBERS // len(centres) ** 2 + 1
    for half, height in zip(halves.split(length), heights.split(length), strict=True):
        squares = half.square().sum(1)
        exponent = torch.baddbmm(
            squares[:, None] + squares[..., None], half.mT, half, beta=-1, alpha=-2
        )
        products += torch.tensordot(height, exponent.exp_(), 1)
    products *= (-(centres[:, None] - centres).square().sum(-1) / 4).exp()
    return KernelMoments(means, whiten.mT @ near * means[:, None], products - means.T @ means)


def _determinant(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=1, dim2=2).prod(1)


#: The largest spectral radius of the linear map that takes over.
MOST_RADIUS = 0.995


@dataclass(frozen=True, eq=False, kw_only=True)
class Guarded(Basis):
    """An RBF map that fades into a linear one where it has seen no data.

    Wide kernels fit by cancelling one another, and away from the data the rest can be unstable.
    """

    form = "guarded"
    #: The best linear map over the training rows, offset last.
    line: Tensor
    #: The furthest that a training row lies from its nearest centre.
    reach: float
    #: Where the fade to the line starts and ends, in units of `reach`.
    fade_from: float = 1.0
    fade_to: float = 2.0

    @classmethod
    def of(cls, basis: Basis, z: Points, feeds_back: bool) -> Self:
        scaling, results = Scaling.of(z), basis(z)
        slope = (torch.linalg.pinv(scaling.apply(z), rtol=1e-8) @ (results - results.mean(0))).T
        slope = slope / scaling.scale
        if feeds_back:
            on_state = slope[:, : len(slope)]
            on_state *= (MOST_RADIUS / torch.linalg.eigvals(on_state).abs().max()).clamp(max=1)
        line = torch.cat([slope, (results.mean(0) - slope @ scaling.offset)[:, None]], 1)
        reach = float(basis.kernels(z)[1].norm(dim=2).amin(1).max())
        shared = {field.name: getattr(basis, field.name) for field in fields(Basis)}
        return cls(**shared, line=line, reach=max(reach, 0.1))

    @cached_property
    def packed(self) -> Packed:
        return super().packed._replace(
            line=array(self.line), reach=self.reach, fade_from=self.fade_from, fade_to=self.fade_to
        )

    def _fade(self, z: Points) -> Tensor:
        distance = self.kernels(z)[1].norm(dim=2).amin(1, keepdim=True) / self.reach
        return ((distance - self.fade_from) / (self.fade_to - self.fade_from)).clamp(0, 1)

    def __call__(self, z: Points) -> Tensor:
        straight = torch.addmm(self.line[:, -1], z, self.line[:, :-1].T)
        return super().__call__(z).lerp(straight, self._fade(z))


#: The prior standard deviation of an inner weight, on an argument in standard units.
INNER_STD = 1.0
#: The factor on it that holds the weights of an ignored argument at zero.
IGNORED = 1e-12


@dataclass(frozen=True, eq=False)
class Network(Basis):
    """weights @ [tanh((z − origin) @ metric + centres'), z − origin, 1].

    Only free runs fit it: EM leaves it as it is, and finds the noise around it.
    """

    form = "network"

    @classmethod
    def around(
        cls,
        line: Basis,
        z: Points,
        units: int,
        generator: torch.Generator,
        ignored: Sequence[int] = (),
    ) -> Self:
        """The same linear map, plus units of zero weight, each centred on one of these points.

        The units never see the `ignored` arguments.
        """
        line, scale = line.centred(z.mean(0)), Scaling.of(z).scale
        inner = torch.randn(len(scale), units, generator=generator, dtype=z.dtype, device="cpu")
        metric = inner.to(z) / len(scale) ** 0.5 / scale[:, None]
        metric[[*ignored]] = 0
        at = z[torch.randint(len(z), (units,), generator=generator, device="cpu")]
        biases = -((at - line.origin) * metric.T).sum(1, keepdim=True)
        return cls(**vars(replace(line.with_kernels(metric, biases))))

    def _units(self, z: Points) -> Tensor:
        return torch.addmm(self.centres.T, z - self.origin, self.metric).tanh()

    @cached_property
    def packed(self) -> Packed:
        return super().packed._replace(is_network=True)

    @property
    def free_weights(self) -> Tensor:
        return torch.cat([self.weights[self.free], self.metric.flatten(), self.centres[:, 0]])

    def with_free_weights(self, values: Tensor) -> Self:
        inner = values[-self.metric.numel() - len(self.centres) :].view(-1, len(self.centres))
        weights = self.weights.masked_scatter(self.free, values)
        return replace(self, weights=weights, metric=inner[:-1], centres=inner[-1, :, None])

    def prior(self, arguments: Tensor, results: Tensor) -> Prior:
        """One group for each argument, so that the units can come to ignore it (ARD)."""
        spread = INNER_STD / pad(arguments, (0, 1), value=0.5)
        group = pad(torch.arange(len(arguments)).to(spread) + 2, (0, 1))
        is_seen = pad(self.metric.any(1), (0, 1), value=True)
        spread, group = spread.where(is_seen, IGNORED * spread), group * is_seen
        inner = (part.repeat_interleave(len(self.centres)) for part in (0 * spread, spread, group))
        return Prior(*map(torch.cat, zip(super().prior(arguments, results), inner, strict=True)))

    def fitted(self, pairs: Pairs, noise: Tensor) -> tuple[Self, Tensor]:
        return self, self.errors(pairs)

    def errors(self, pairs: Pairs) -> Tensor:
        """mean ⟨e e'⟩, with the map linearised at each argument's mean."""
        z, V = pairs.argument.mean, pairs.argument.covariance
        F, gaps = self.slopes(z), pairs.result.mean - self(z)
        spread = torch.einsum("trs,tsq->rq", F, V @ F.mT - 2 * pairs.cross)
        return symmetric(gaps.T @ gaps + pairs.result.covariance.sum(0) + spread) / len(gaps)
