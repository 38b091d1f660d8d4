"""Standardisation, least squares on expected moments, and k-means."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.numerics.gaussian import identity_like


class Scaling(NamedTuple):
    """value = offset + scale · standard value."""

    offset: Tensor
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor, over: tuple[int, ...] = (0,)) -> "Scaling":
        """Zero mean and unit variance over the given axes, ignoring NaN."""
        values = values.double()
        offset = values.nanmean(over, keepdim=True).nan_to_num()
        std = (values - offset).square().nanmean(over, keepdim=True).sqrt()
        # A constant column's std is rounding error, which must not be blown up.
        varies = std > 1e-13 * offset.abs()
        fallback = torch.where(offset == 0, 1.0, offset.abs())
        return cls(offset[0], torch.where(varies, std, fallback)[0])

    @classmethod
    def of_columns(cls, values: Tensor) -> "Scaling":
        """The same, but a column of two values gets a step of 2, however rare one of them is."""
        (offset, scale), (low, high) = cls.of(values), values.double().aminmax(dim=0)
        two = ((values == low) | (values == high)).all(0) & (high > low)
        return cls(offset, torch.where(two, (high - low) / 2, scale))

    @classmethod
    def none(cls, values: Tensor) -> "Scaling":
        """The identity."""
        zeros = torch.zeros_like(values[0], dtype=torch.float64)
        return cls(zeros, zeros + 1)

    def apply(self, values: Tensor) -> Tensor:
        return (values.to(self.offset) - self.offset) / self.scale

    def undo(self, values: Tensor) -> Tensor:
        return values * self.scale + self.offset


def ranges_of(x: Tensor) -> Float[Tensor, "2 columns"]:
    """The least and the greatest value of each column. Zero for one that is all gaps."""
    ends = torch.stack([x.nan_to_num(torch.inf).amin(0), x.nan_to_num(-torch.inf).amax(0)])
    return ends.nan_to_num(0, 0, 0)


def are_sorted(values: Tensor) -> Tensor:
    """For each column, whether it moves, and only ever one way."""
    steps = values.diff(dim=0)
    return (steps > 0).any(0) != (steps < 0).any(0)


def inverse(matrix: Float[Tensor, "*batch size size"]) -> Tensor:
    """A generalised inverse D (D M D)⁺ D of a covariance M, with D = diag(M)^(−1/2).

    Scaling to a correlation matrix makes the cut-off for rank independent of the units.
    """
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(variances > 0, variances.rsqrt(), 0)
    scales = scale[..., None] * scale[..., None, :]
    return torch.linalg.pinv(matrix * scales, rtol=1e-12, hermitian=True) * scales


def numbered(free: Tensor) -> Tensor:
    """The `unknowns` of untied weights: 0, 1, 2, … at the free entries, and −1 elsewhere."""
    return torch.where(free, free.flatten().cumsum(0).view_as(free) - 1, -1)


def least_squares_step(
    gram: Float[Tensor, "groups features features"],
    cross_moments: Float[Tensor, "groups results features"],
    unknowns: Int[Tensor, "groups results features"],
    noise: Float[Tensor, "groups results results"],
) -> Float[Tensor, "groups results features"]:
    """The change Δ of the weights W that minimises Σ E[(e − Δz)' Q⁻¹ (e − Δz)] over all groups.

    z are the features, e = y − Wz the residuals, and Q the `noise`. With `gram` A = Σ E[zz'] and
    `cross_moments` B = Σ E[ez'], the normal equations are

        (Q⁻¹ ⊗ A) vec Δ = vec(Q⁻¹ B),

    with vec taken by rows, kept to the free entries and summed over tied ones. If all results have
    the same free features and none is tied, Q cancels and Δ = B A⁻¹. This is generalised least
    squares for seemingly unrelated regressions (Zellner, 1962).

    `unknowns` numbers the free entries, with one number for those tied, and is −1 for fixed ones.
    """
    free = unknowns >= 0
    if (free == free[:, :1]).all() and len(unknowns[free].unique()) == free.sum():
        return cross_moments @ inverse(gram * free[:, :1] * free[:, :1].mT)
    # Where results have different free weights, or share them, the noise no longer cancels.
    precision = inverse(noise)
    precision = precision + (precision == 0) * identity_like(precision)
    count = int(unknowns.max()) + 1
    joint, total = gram.new_zeros(count, count), gram.new_zeros(count)
    for group, is_free in enumerate(free):
        results, features = is_free.nonzero().T
        places = unknowns[group][is_free]
        block = precision[group][results][:, results] * gram[group][features][:, features]
        joint.index_put_((places[:, None], places), block, accumulate=True)
        total.index_add_(0, places, (precision[group] @ cross_moments[group])[is_free])
    return torch.where(free, (inverse(joint) @ total)[unknowns], 0)


_KMEANS_ROWS = 10_000
_KMEANS_STEPS = 25


def distances(these: Tensor, those: Tensor) -> Tensor:
    """Euclidean, from each of `these` (n, size) to each of `those` (m, size), shaped (n, m)."""
    # The matrix-product shortcut loses everything when the data have a large offset.
    return torch.cdist(these, those, compute_mode="donot_use_mm_for_euclid_dist")


def k_means(rows: Tensor, clusters: int, seed: int = 0) -> Tensor:
    """Centres c, shaped (clusters, size), at a local minimum of Σᵢ minₖ |xᵢ − cₖ|².

    Lloyd's (1982) algorithm, from the k-means++ start of Arthur and Vassilvitskii (2007), which
    draws each new centre with probability proportional to its squared distance from the nearest
    so far. Importing scikit-learn's version would take longer than a whole fit.
    """
    generator = torch.Generator().manual_seed(seed)
    points = rows.cpu()[torch.randperm(len(rows), generator=generator, device="cpu")[:_KMEANS_ROWS]]
    centres = points[:1]
    to_nearest = distances(points, centres)[:, 0]
    while len(centres) < clusters:
        weights = to_nearest.square() if to_nearest.any() else torch.ones_like(to_nearest)
        chosen = points[torch.multinomial(weights, 1, generator=generator)]
        centres = torch.cat([centres, chosen])
        to_nearest = to_nearest.minimum(distances(points, chosen)[:, 0])
    for _ in range(_KMEANS_STEPS):
        nearest = distances(points, centres).argmin(1)
        places = nearest[:, None].expand_as(points)
        moved = centres.scatter_reduce(0, places, points, "mean", include_self=False)
        if torch.equal(moved, centres):
            break
        centres = moved
    return centres.to(rows.device)
