"""The forward-backward algorithm for a Markov chain of classes, as parallel scans."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchem.numerics.gaussian import identity_like
from torchem.numerics.scan import Elements, scan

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
    system = identity_like(M) - M.T + 1
    law, failed = torch.linalg.solve_ex(system, torch.ones_like(M[0]))
    law = (torch.linalg.pinv(system).sum(1) if failed or law.min() < -1e-9 else law).clamp(min=0)
    return law / law.sum()


def forward_backward(
    log_densities: Float[Tensor, "rows classes"], M: Tensor, firsts: Bool[Tensor, " rows"]
) -> Classes:
    """Each sequence starts from the stationary distribution."""
    # Rows come first in the shapes but last in memory, where elementwise work is quickest.
    law = stationary(M).clamp(min=_LEAST_CHANCE)
    M = M.clamp(min=_LEAST_CHANCE)
    densities = log_densities.T
    top = densities.amax(0)
    relative = (densities - top).clamp_(min=_LEAST_LOG_DENSITY).exp_()
    # Both directions in one scan. Every row of the backward one's first matrix is one.
    both = M.new_ones(2, *M.shape, len(firsts))
    forward = torch.mul(M[..., None], relative, out=both[0])
    forward[..., firsts] = law[:, None] * relative[:, firsts]
    both[1, ..., 1:] = forward[..., 1:].flip(2).transpose(0, 1)
    both = both.movedim(-1, 0)
    ends = scan((both[:, :, :1], both), _combine, _extend, kept=1)[0][:, :, 0].movedim(0, -1)
    filtered, later = ends[0] / ends[0].sum(0), ends[1].flip(1)

    before = filtered.roll(1, 1)
    predicted = torch.where(firsts, law[:, None], M.T @ before) * relative
    ahead = relative * later / (predicted * later).sum(0)
    total = (predicted.sum(0).log() + top).sum()
    transitions = M * (before @ (ahead * ~firsts).T)
    return Classes(filtered.T, (predicted / relative * ahead).T, transitions, float(total))


def _product(earlier: Tensor, later: Tensor) -> Tensor:
    product = earlier[..., :1] * later[..., :1, :]
    for index in range(1, later.shape[-1]):
        product.addcmul_(earlier[..., index, None], later[..., index, None, :])
    return product.div_(product.movedim(0, -1).sum((1, 2)).T[..., None, None])


def _combine(earlier: Elements, later: Elements) -> Elements:
    product = _product(earlier[1], later[1])
    return product[:, :, :1], product


def _extend(earlier: Elements, later: Elements) -> Elements:
    return (_product(earlier[0], later[1]),)
