"""A quick test of whether the order of the rows matters, in O(N·c·m).

Each row pulls the weights one way. If they drift, neighbouring rows pull alike. The test needs no
noise level and no good fit: for shuffled rows it holds whatever the residuals are.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.weights.e_step.blocked_filter import read_blocks
from torchem.weights.e_step.smoothing import Observations

_MOST_PAIRS, _MOST_ROWS = 8192, 2**16


def row_pulls(
    observations: Observations, residuals: Float[Tensor, "rows outputs"], scales: Tensor
) -> Float[Tensor, "rows weights"]:
    """Each row's gradient of the log-likelihood, with every weight multiplied by its scale.

    In a long series, a few neighbours count as one row.
    """
    together = 1 << (observations.rows // _MOST_ROWS).bit_length()
    pulls = scales.new_zeros(-(-observations.rows // together), len(scales), dtype=torch.float32)
    for rows, G, _ in read_blocks(observations, range(observations.rows), 1024, len(scales)):
        pull = residuals[rows, None] @ G.view(*residuals[rows].shape, -1)
        places = torch.arange(rows.start, rows.stop, device=G.device) // together
        pulls.index_add_(0, places, (pull[:, 0] * scales).float())
    return pulls


def agreement(pulls: Float[Tensor, "rows weights"]) -> float:
    """How far neighbours agree, in standard deviations, at the length of run where that is most."""
    if not (pulling := pulls.any(1)).all():
        pulls = pulls[pulling]
    count = len(pulls)
    if count < 8:
        return 0.0
    pulls -= pulls.mean(0)
    # The mean square of the product of two unrelated rows' pulls, from a sample of pairs.
    partners = torch.arange(count, device=pulls.device).mul(0.618034).frac().argsort()[:_MOST_PAIRS]
    chance = float((pulls[partners] * pulls[partners.roll(1)]).sum(1).square().mean())
    best, length, own = -math.inf, 1, _squares(pulls)
    while len(pulls) > 2 and chance > 0:
        halved = pulls[0::2].clone()
        halved[: len(pulls) // 2] += pulls[1::2]
        pulls, length = halved, 2 * length
        pairs = count * (length - 1)
        excess = _squares(pulls) - own * (1 - (length - 1) / (count - 1))
        best = max(best, excess / math.sqrt(2 * pairs * chance))
    return best


def _squares(pulls: Tensor) -> float:
    """Their sum, without a copy of what may be a very large array."""
    return float(torch.linalg.vector_norm(pulls, dim=1).double().square().sum())
