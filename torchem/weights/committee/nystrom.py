"""A wide, fixed layer whose linear read-out is a Gaussian process (Williams and Seeger 2001).

The kernel is Matérn 5/2, k = (1 + r + r²/3) exp(−r), with a length for each input.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.statistics import Scaling
from torchem.weights.committee.features import Matrix
from torchem.weights.wide.marginal import distances, log_marginal, matern

#: The most centres, and the most groups that get a length each.
CENTRES, MOST_LENGTHS = 400, 256
#: A centre is drawn from the mean and the covariance of this many neighbouring rows.
NEIGHBOURS = 10
#: The search for the lengths: its steps, the rows in each, and the largest step in their logs.
STEPS, ROWS, RATE = 30, 256, 0.3
#: The prior standard deviation of the logs of the lengths about their mean.
SPREAD = 1.2
_CHUNK_ROWS = 2048


class Kernel(NamedTuple):
    """φ(z) = k(z, centres) · projection, so that φ(z)'φ(z') ≈ k(z, z')."""

    #: One over each feature's length.
    rates: Tensor
    #: Times the rates.
    centres: Float[Tensor, "centres features"]
    projection: Float[Tensor, "centres size"]
    means: Float[Tensor, " size"]

    @classmethod
    def of(cls, z: Matrix, groups: Tensor, y: Matrix, most: int) -> "Kernel":
        """The features of a group share a length. It keeps the `most` leading components."""
        y, generator = Scaling.of(y).apply(y).nan_to_num(), torch.Generator().manual_seed(0)
        groups = groups.unique(return_inverse=True)[1]
        rates = _likeliest_rates(z, groups * (groups.max() < MOST_LENGTHS), y, generator)
        centres = _made_up(z * rates, generator)
        spectrum, axes = torch.linalg.eigh(gram := matern(distances(centres, centres)))
        kept = min(most, len(z), int((spectrum > 1e-8 * spectrum[-1]).sum()))
        projection = axes[:, -kept:] * spectrum[-kept:].rsqrt()
        return cls(rates, centres, projection, gram.mean(0) @ projection)

    @property
    def size(self) -> int:
        return self.projection.shape[1]

    def __call__(self, z: Matrix) -> Matrix:
        # While it is traced, the number of rows is a symbol.
        if type(z.shape[0]) is int and z.shape[0] > _CHUNK_ROWS:
            return torch.cat([self(part) for part in z.split(_CHUNK_ROWS)])
        return matern(distances(z * self.rates, self.centres)) @ self.projection - self.means

    @property
    def importance(self) -> Tensor:
        """Each feature's share of the squared distances."""
        spreads = self.centres.var(0, correction=0)
        return spreads / spreads.sum().clamp(min=1e-300)


def _made_up(z: Matrix, generator: torch.Generator) -> Matrix:
    """Points that lie as the rows do, but are nobody's, since files and exports hold them."""
    order = torch.randperm(len(z), generator=generator, device="cpu")
    # Points beside the rows span less of the kernel than the rows would, so few rows get two each.
    anchors, z = z[order.repeat(2)[:CENTRES]], z.unique(dim=0)
    nearest = distances(anchors, z).topk(min(NEIGHBOURS, len(z)), largest=False).indices
    normals = torch.randn(nearest.shape, generator=generator, device="cpu").to(z)
    weights = (normals - normals.mean(1, keepdim=True)) / nearest.shape[1] ** 0.5
    return torch.einsum("cn,cnf->cf", weights + 1 / nearest.shape[1], z[nearest])


def _likeliest_rates(z: Matrix, groups: Tensor, y: Matrix, generator: torch.Generator) -> Tensor:
    """Adam on the log marginal likelihood of random rows, under a prior that pools the lengths."""
    first = math.log(2 / max(float(z.var(0, correction=0).sum()), 1e-12)) / 2
    # The logs of the signal's variance, of the noise's, and of each group's rate.
    logs = z.new_tensor([0.0, -1.5, *[first] * len(groups.unique())])
    momentum, squares = torch.zeros_like(logs), torch.zeros_like(logs)
    for step in range(1, STEPS + 1):
        rows = torch.randperm(len(z), generator=generator, device="cpu")[:ROWS]
        gradient = _gradient(logs, z[rows], groups, y[rows])
        gradient[2:] -= (logs[2:] - logs[2:].mean()) / SPREAD**2 * len(rows) / len(z)
        momentum, squares = momentum.lerp(gradient, 0.3), squares.lerp(gradient.square(), 0.1)
        size = (squares / (1 - 0.9**step)).sqrt() + 0.05
        rate = RATE * min(1, 2 * (1 - (step - 1) / STEPS))
        logs += rate * momentum / (1 - 0.7**step) / size
    return logs[2:].exp()[groups]


def _gradient(logs: Tensor, z: Matrix, groups: Tensor, y: Matrix) -> Tensor:
    """Of the log marginal likelihood. Autograd would add a twelfth to a committee's fit."""
    signal, noise = logs[:2].exp()
    u = z * logs[2:].exp()[groups]
    r = distances(u, u)
    decay = signal * (-r).exp()
    slope = (1 + r) * decay
    K = slope + r.square() * decay / 3
    total = K + 1  # For an unknown level.
    total.diagonal().add_(noise)
    # Classes that exclude one another have one free column fewer.
    W = log_marginal(total, y)[1] * (2 * max(1, y.shape[1] - 1))
    pull = W * slope / 3
    by_feature = (pull @ u * u).sum(0) - pull.sum(1) @ u.square()
    variances = torch.stack([(W * K).sum() - logs[0] / 2, noise * W.trace()]) / 2
    return torch.cat([variances, torch.zeros_like(logs[2:]).index_add_(0, groups, by_feature)])
