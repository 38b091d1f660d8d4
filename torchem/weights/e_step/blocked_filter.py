"""The Kalman filter for random-walk weights, taking a block of rows at a time.

Within a block the walk only adds (G Q G') ∘ min(τ_i, τ_j) to the targets' covariance, where τ is
the time since the block began. So one Cholesky factor absorbs the block, and the rest is matrix
products.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.gaussian import identity_like, product
from torchem.numerics.jacobians.flat import CHUNK_NUMBERS
from torchem.weights.e_step.smoothing import Drift, Observations
from torchem.weights.e_step.uncertainty import Uncertainty


class Block(NamedTuple):
    """One absorbed block, its rows' outputs stacked. With S = L L', the gain is K = W' L⁻¹."""

    rows: slice
    G: Float[Tensor, "stacked weights"]
    targets: Float[Tensor, " stacked"]
    elapsed: Float[Tensor, " stacked"]
    #: L⁻¹.
    whiten: Float[Tensor, "stacked stacked"]
    W: Float[Tensor, "stacked weights"]

    def advance(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The filter's mean after the block, and the block's standardised innovations."""
        surprise = self.whiten @ torch.addmv(self.targets, self.G, mean, alpha=-1)
        return torch.addmv(mean, self.W.T, surprise), surprise


def default_block_rows(outputs: int, weights: int) -> int:
    stacked = 64 if weights < 64 else 100 if weights < 1000 else 200
    return max(1, stacked // outputs)


def read_blocks(
    observations: Observations, rows: range, block_rows: int, weights: int
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Each block's rows, with their stacked Jacobians and targets."""
    block_numbers = block_rows * observations.outputs * weights
    chunk_rows = block_rows * max(1, CHUNK_NUMBERS // block_numbers)
    for chunk_start in rows[::chunk_rows]:
        chunk = slice(chunk_start, min(chunk_start + chunk_rows, rows.stop))
        jacobians, targets = observations.read(chunk)
        for offset in range(0, len(targets), block_rows):
            within = slice(offset, min(offset + block_rows, len(targets)))
            block = slice(chunk_start + within.start, chunk_start + within.stop)
            yield block, jacobians[within].flatten(0, 1), targets[within].flatten()


def absorb(
    P: Uncertainty, observations: Observations, drift: Drift, rows: range, block_rows: int
) -> Iterator[tuple[Block, Tensor]]:
    """Filter a run of rows, updating P in place. Yields each block with its factor L."""
    Q = drift.covariance
    for block, G, targets in read_blocks(observations, rows, block_rows, len(Q)):
        elapsed = drift.steps[block].cumsum(0).repeat_interleave(observations.outputs)
        GP, GQ = P.times(G), product(G, Q)
        S = (GQ @ G.T).mul_(torch.minimum(elapsed[:, None], elapsed)).addmm_(GP, G.T)
        S.diagonal().add_(1)
        L = torch.linalg.cholesky(S)
        whiten = torch.linalg.solve_triangular(L, identity_like(L), upper=False)
        W = whiten @ GP.addcmul_(elapsed[:, None], GQ)
        P.widen_(Q, float(elapsed[-1]))
        P.narrow_(W)
        yield Block(block, G, targets, elapsed, whiten, W), L


def run_filter(observations: Observations, mean: Tensor, P: Uncertainty, drift: Drift) -> float:
    """Take P through all the rows, storing nothing. Returns `smoothing.log_likelihood`."""
    total, block_rows = 0.0, default_block_rows(observations.outputs, len(mean))
    for block, L in absorb(P, observations, drift, range(observations.rows), block_rows):
        mean, surprise = block.advance(mean)
        total -= float(L.diagonal().log().sum() + surprise @ surprise / 2)
    return total
