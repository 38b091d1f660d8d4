"""The forward-backward algorithm for a Markov chain of classes, as parallel scans."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchem.inference.gaussian import identity_like
from torchem.inference.scan import Elements, scan

# No step is quite impossible, or the product along a sequence could be zero for every path.
_LEAST_CHANCE, _LEAST_LOG_DENSITY = 1e-100, -200.0


class Classes(NamedTuple):
    filtered: Float[Tensor, "rows classes"]
    smoothed: Float[Tensor, "rows classes"]
    #: The expected number of steps from each class to each.
    transitions: Float[Tensor, "classes classes"]
    log_likelihood: float


def stationary(M: Float[Tensor, "classes classes"]) -> Float[Tensor, " classes"]:
    """If the chain has several stationary distributions, the most even one."""
    return _normalised(torch.linalg.pinv(identity_like(M) - M.T + 1).sum(1).clamp(min=0))


def forward_backward(
    log_densities: Float[Tensor, "rows classes"], M: Tensor, firsts: Bool[Tensor, " rows"]
) -> Classes:
    """Each sequence starts from the stationary distribution."""
    steps = torch.where(firsts[:, None, None], stationary(M), M).clamp(min=_LEAST_CHANCE)
    relative = (log_densities - log_densities.amax(1, keepdim=True)).clamp(min=_LEAST_LOG_DENSITY)
    forward = steps * relative.exp()[:, None]
    # Both directions in one scan: every row of the last matrix is one, as for a first row.
    backward = torch.cat([torch.ones_like(forward[:1]), forward[1:].flip(0).mT])
    both = torch.stack([forward, backward], 1)
    ends = scan((both[:, :, :1], both), _combine, _extend, kept=1)[0][:, :, 0]
    filtered, later = _normalised(ends[:, 0]), ends[:, 1].flip(0)

    before = filtered.roll(1, 0)[..., None]
    pairs = before * forward * later[:, None]
    pairs /= pairs.sum((1, 2), keepdim=True)
    total = ((before * steps).sum(1).log() + log_densities).logsumexp(1).sum()
    return Classes(filtered, pairs.sum(1), pairs[~firsts].sum(0), float(total))


def _product(earlier: Tensor, later: Tensor) -> Tensor:
    product = earlier @ later
    return product / product.sum((-2, -1), keepdim=True)


def _combine(earlier: Elements, later: Elements) -> Elements:
    product = _product(earlier[1], later[1])
    return product[:, :, :1], product


def _extend(earlier: Elements, later: Elements) -> Elements:
    return (_product(earlier[0], later[1]),)


def _normalised(values: Tensor) -> Tensor:
    return values / values.sum(-1, keepdim=True)
