"""Least squares on expected moments, with weights that are fixed or shared between groups."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchem.numerics.gaussian import identity_like


def inverse(matrix: Float[Tensor, "*batch size size"]) -> Tensor:
    """Of a covariance in any units, leaving out directions that have no variance."""
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(variances > 0, variances.rsqrt(), 0)
    scales = scale[..., None] * scale[..., None, :]
    return torch.linalg.pinv(matrix * scales, rtol=1e-12, hermitian=True) * scales


def numbered(free: Tensor) -> Tensor:
    """An unknown of its own for each free entry, and −1 for the others."""
    return torch.where(free, free.flatten().cumsum(0).view_as(free) - 1, -1)


def best_step(
    normal: Float[Tensor, "groups features features"],
    pull: Float[Tensor, "groups results features"],
    unknowns: Int[Tensor, "groups results features"],
    noise: Float[Tensor, "groups results results"],
) -> Float[Tensor, "groups results features"]:
    """The change of the weights that most lowers the errors. `pull` is Σ error·features'."""
    free = unknowns >= 0
    if (free == free[:, :1]).all() and len(unknowns[free].unique()) == free.sum():
        return pull @ inverse(normal * free[:, :1] * free[:, :1].mT)
    # Where results have different free weights, or share them, the noise no longer cancels.
    precision = inverse(noise)
    precision = precision + (precision == 0) * identity_like(precision)
    count = int(unknowns.max()) + 1
    joint, total = normal.new_zeros(count, count), normal.new_zeros(count)
    for own, places, moments, weight, right in zip(
        free, unknowns, normal, precision, pull, strict=True
    ):
        (results, features), places = own.nonzero().T, places[own]
        block = weight[results][:, results] * moments[features][:, features]
        joint.index_put_((places[:, None], places), block, accumulate=True)
        total.index_add_(0, places, (weight @ right)[own])
    return torch.where(free, (inverse(joint) @ total)[unknowns], 0)
