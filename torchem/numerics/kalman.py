"""The Kalman filter and smoother for a small state, as parallel scans.

The elements and their combination are those of Särkkä and García-Fernández (2021). A sequence
starts wherever the transition is zero, so several can follow one another.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import identity_like, inverse_factor, symmetric
from torchem.numerics.scan import Elements, scan


class Affine(NamedTuple):
    """For every row, result = slope·x + offset + N(0, noise)."""

    slope: Float[Tensor, "rows results state"]
    offset: Float[Tensor, "rows results"]
    noise: Float[Tensor, "rows results results"]

    def of(self, states: "Gaussians") -> "Gaussians":
        spread = self.slope @ states.covariance @ self.slope.mT + self.noise
        return Gaussians(times(self.slope, states.mean) + self.offset, spread)


class Gaussians(NamedTuple):
    mean: Float[Tensor, "rows size"]
    covariance: Float[Tensor, "rows size size"]

    def take(self, rows: slice | Tensor) -> "Gaussians":
        return Gaussians(self.mean[rows], self.covariance[rows])

    @property
    def variance(self) -> Float[Tensor, "rows size"]:
        return self.covariance.diagonal(dim1=-2, dim2=-1).clamp(min=0)


class Filtered(NamedTuple):
    #: Each row's state given the rows before it, and given that row too.
    predicted: Gaussians
    updated: Gaussians


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[..., None])[..., 0]


def masked(covariance: Tensor, observed: Tensor) -> Tensor:
    """The covariance of the observed entries, with unit noise in place of the others."""
    return covariance * (observed[:, :, None] & observed[:, None, :]) + (~observed).diag_embed()


def filter_states(into: Affine, seen: Affine, y: Float[Tensor, "rows outputs"]) -> Filtered:
    """`into` leads from each row's predecessor to it, and `seen` from its state to y."""
    observed, (F, c, Q) = ~y.isnan(), into
    H = seen.slope * observed[..., None]
    HQ = H @ Q
    whiten = inverse_factor(HQ @ H.mT + masked(seen.noise, observed))
    W, B = whiten @ HQ, whiten @ H @ F
    e = whiten @ (y - seen.offset - times(H, c)).nan_to_num()[..., None]
    elements = c[..., None] + W.mT @ e, Q - W.mT @ W, F - W.mT @ B, B.mT @ e, B.mT @ B
    mean, covariance = scan(elements, _combine, _extend, kept=2)
    updated = Gaussians(mean[..., 0], symmetric(covariance))
    return Filtered(into.of(Gaussians(*(part.roll(1, 0) for part in updated))), updated)


def _through(earlier: Elements, later: Elements) -> tuple[Elements, Tensor]:
    b, C = earlier[:2]
    b_later, C_later, A_later, eta, J = later
    M = torch.linalg.inv(torch.baddbmm(identity_like(C), C, J))
    AM = A_later @ M
    mean = torch.baddbmm(b_later, AM, torch.baddbmm(b, C, eta))
    return (mean, torch.baddbmm(C_later, AM @ C, A_later.mT)), M


def _extend(earlier: Elements, later: Elements) -> Elements:
    return _through(earlier, later)[0]


def _combine(earlier: Elements, later: Elements) -> Elements:
    b, _, A, eta, J = earlier
    _, _, A_later, eta_later, J_later = later
    moments, M = _through(earlier, later)
    MA = M @ A
    eta = torch.baddbmm(eta, MA.mT, torch.baddbmm(eta_later, J_later, b, alpha=-1))
    return *moments, A_later @ MA, eta, torch.baddbmm(J, MA.mT @ J_later, A)


def smooth_states(into: Affine, filtered: Filtered) -> tuple[Gaussians, Tensor]:
    """The states given all rows, and the covariance of each with the next."""
    (m, P), (m_next, P_next) = filtered.updated, (part.roll(-1, 0) for part in filtered.predicted)
    FP = into.slope.roll(-1, 0) @ P
    solved, failed = torch.linalg.solve_ex(P_next, FP)
    if failed.any():  # A state without noise can be known exactly.
        solved = torch.linalg.pinv(P_next, hermitian=True) @ FP
    gain = solved.mT
    elements = (m - times(gain, m_next))[..., None], P - gain @ FP, gain
    backwards = tuple(part.flip(0) for part in elements)
    mean, covariance = scan(backwards, _combine_back, _extend_back, kept=2)
    covariance = symmetric(covariance.flip(0))
    return Gaussians(mean.flip(0)[..., 0], covariance), gain @ covariance.roll(-1, 0)


def _extend_back(later: Elements, earlier: Elements) -> Elements:
    g, L, E = earlier
    return torch.baddbmm(g, E, later[0]), torch.baddbmm(L, E @ later[1], E.mT)


def _combine_back(later: Elements, earlier: Elements) -> Elements:
    return *_extend_back(later, earlier), earlier[2] @ later[2]


def log_densities(expected: Gaussians, y: Float[Tensor, "rows outputs"]) -> Float[Tensor, " rows"]:
    """Of each row's observed entries."""
    observed = ~y.isnan()
    factor = torch.linalg.cholesky(masked(expected.covariance, observed))
    errors = (y - expected.mean).nan_to_num()[..., None]
    squares = torch.linalg.solve_triangular(factor, errors, upper=False).square().sum((1, 2))
    log_det = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
    return -(squares + log_det + observed.sum(1).double() * math.log(2 * math.pi)) / 2
