"""Gaussian kernels ρ_i(w) = exp(−|w − c_i|²/2), and their moments when w is Gaussian."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import identity_like, inverse_factor
from torchem.numerics.kalman import Gaussians

_CHUNK_NUMBERS = 2**20


class KernelMoments(NamedTuple):
    means: Float[Tensor, "rows kernels"]
    #: For any a that is jointly Gaussian with w, Cov(a, ρ) = Cov(a, w) @ slopes.
    slopes: Float[Tensor, "rows size kernels"]
    #: Cov(ρ, ρ), summed over the rows.
    covariance: Float[Tensor, "kernels kernels"]


def kernel_moments(w: Gaussians, centres: Float[Tensor, "kernels size"]) -> KernelMoments:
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
        own = half.square().sum(1)
        exponent = torch.baddbmm(own[:, None] + own[..., None], half.mT, half, beta=-1, alpha=-2)
        products += torch.tensordot(height, exponent.exp_(), 1)
    products *= (-(centres[:, None] - centres).square().sum(-1) / 4).exp()
    return KernelMoments(means, whiten.mT @ near * means[:, None], products - means.T @ means)


def _determinant(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=1, dim2=2).prod(1)
