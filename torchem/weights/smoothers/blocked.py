"""The filter and smoother for random-walk weights (A = I), in O(N·c·m²), a block of rows at a time.

Within a block the walk only adds (G Q G') ∘ min(τ_i, τ_j) to the targets' covariance, where τ is
the time since the block began. So one Cholesky factor absorbs the block, and the rest is matrix
products. A disturbance smoother then runs back over the blocks:

    w = S⁻¹ e − K' r        r ← r + G' w        D = S⁻¹ + K' N K        N ← N + G'DG − NKG − (NKG)'

It stores no covariance per row. With a block or diagonal form it is the decoupled smoother: P and
N keep only those entries, and the cost is linear in m.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.devices import large_empty
from torchem.numerics.gaussian import Belief, diagonal_blocks, identity_like, product, symmetric
from torchem.numerics.jacobians.flat import CHUNK_NUMBERS
from torchem.weights.covariances import Entries, Full, WeightCovariance
from torchem.weights.smoothers.interface import DisturbanceSmoother, Drift, Observations, Path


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
        innovation = self.whiten @ torch.addmv(self.targets, self.G, mean, alpha=-1)
        return torch.addmv(mean, self.W.T, innovation), innovation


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


def filter_blocks(
    P: WeightCovariance, observations: Observations, drift: Drift, rows: range, block_rows: int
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
        P.add_drift_(Q, float(elapsed[-1]))
        P.downdate_(W)
        yield Block(block, G, targets, elapsed, whiten, W), L


def run_filter(
    observations: Observations, mean: Tensor, P: WeightCovariance, drift: Drift
) -> float:
    """Take P through all the rows, storing nothing. Returns `interface.log_likelihood`."""
    total, block_rows = 0.0, default_block_rows(observations.outputs, len(mean))
    for block, L in filter_blocks(P, observations, drift, range(observations.rows), block_rows):
        mean, innovation = block.advance(mean)
        total -= float(L.diagonal().log().sum() + innovation @ innovation / 2)
    return total


#: The most bytes of stored blocks. Others are filtered again, which about doubles their arithmetic.
DEFAULT_MEMORY = 2**29


class BlockStore:
    """The filtered blocks of one pass, kept within a budget of memory or else remade.

    Jacobians are given up first, since the network makes them again cheaply. If the gains still do
    not fit, later segments keep only the covariance at their start, and are filtered again.
    """

    def __init__(
        self, observations: Observations, drift: Drift, block_rows: int, memory: int
    ) -> None:
        self._observations, self._drift, self._block_rows = observations, drift, block_rows
        self._memory = memory
        self._segments: list[tuple[range, list[Block] | WeightCovariance]] = []
        outputs, size = observations.outputs, len(drift.covariance)
        self._gain_bytes = 8 * outputs * (size + block_rows * outputs)
        self._whole = observations.rows * (self._gain_bytes + 8 * outputs * size) <= memory

    def fill(self, P: WeightCovariance) -> Iterator[tuple[Block, Tensor]]:
        """Filter all rows, as `filter_blocks` does."""
        rows, block_rows = self._observations.rows, self._block_rows
        length = stored_rows = rows
        if not self._whole:
            # This length minimises one segment's blocks plus a covariance for every segment.
            length = int(math.sqrt(rows * 4 * P.values.numel() / self._gain_bytes))
            length = max(1, length // block_rows) * block_rows
            if rows * self._gain_bytes > self._memory:
                # The paths of so long a series need the room more.
                stored_rows = self._memory // 8 // self._gain_bytes
        for start in range(0, rows, length):
            segment = range(start, min(start + length, rows))
            kept: list[Block] | WeightCovariance = [] if segment.stop <= stored_rows else P.copy()
            self._segments.append((segment, kept))
            for block, L in filter_blocks(P, self._observations, self._drift, segment, block_rows):
                if isinstance(kept, list):
                    kept.append(block if self._whole else block._replace(G=L.new_empty(0)))
                yield block, L

    def blocks(self, backwards: bool = False) -> Iterator[Block]:
        direction = -1 if backwards else 1
        for segment, kept in self._segments[::direction]:
            yield from self._restored(segment, kept)[::direction]

    def _restored(self, segment: range, kept: list[Block] | WeightCovariance) -> list[Block]:
        observations, drift, block_rows = self._observations, self._drift, self._block_rows
        if not isinstance(kept, list):
            again = filter_blocks(kept.copy(), observations, drift, segment, block_rows)
            return [block for block, _ in again]
        if self._whole:
            return kept
        read = read_blocks(observations, segment, block_rows, len(drift.covariance))
        return [block._replace(G=G) for block, (_, G, _) in zip(kept, read, strict=True)]


class BlockedSmoother(DisturbanceSmoother):
    """Filter and smooth. `memory` is the bytes that stored blocks may take."""

    def __init__(
        self,
        observations: Observations,
        prior: Belief,
        drift: Drift,
        matrix: type[Entries] = Full,
        block_rows: int | None = None,
        memory: int = DEFAULT_MEMORY,
    ) -> None:
        self._observations, self._prior, self._drift, self._matrix = (
            observations,
            prior,
            drift,
            matrix,
        )
        rows, outputs, size = observations.rows, observations.outputs, len(prior.mean)
        block_rows = block_rows or default_block_rows(outputs, size)
        self._store = BlockStore(observations, drift, block_rows, memory)
        # Sums over the rows from t on; a product is far quicker than cumsum down the columns.
        self._onwards = prior.mean.new_ones(block_rows, block_rows).triu_()

        self.innovations = prior.mean.new_empty(rows, outputs)
        self.innovation_covariances = prior.mean.new_empty(rows, outputs, outputs)
        self.residual_information = prior.mean.new_empty(rows, outputs, outputs)
        self.sensitivity = prior.mean.new_zeros(size)
        self.drift_score = torch.zeros_like(drift.covariance)
        self.drift_information = torch.zeros_like(drift.covariance)
        self._start_information = matrix.of(torch.zeros_like(prior.mean))
        self.log_det = self.mahalanobis = 0.0

        self.final_covariance, mean, self._standardised = (
            matrix.of(prior.covariance),
            prior.mean,
            [],
        )
        for block, L in self._store.fill(self.final_covariance):
            mean, innovation = block.advance(mean)
            self._standardised.append(innovation)
            self._record_innovations(block, L, innovation)
        self._final_mean = mean
        for block, r_rows in self._scores(self._standardised):
            steps = drift.steps[block.rows, None]
            self.drift_score += _cross(r_rows * steps, r_rows, drift.covariance.ndim)
            self._gather_information(block)
        self._start = prior.mean + product(r_rows[0], prior.covariance)

    @cached_property
    def path(self) -> Path:
        return self._smooth(self._final_mean, self._standardised)

    def _record_innovations(self, block: Block, L: Tensor, innovation: Tensor) -> None:
        blocks = diagonal_blocks(L, self._observations.outputs)
        self.innovations[block.rows] = (blocks * innovation.view(len(blocks), 1, -1)).sum(-1)
        self.innovation_covariances[block.rows] = blocks @ blocks.mT
        self.log_det += 2 * float(L.diagonal().log().sum())
        self.mahalanobis += float(innovation @ innovation)
        self.sensitivity += block.G.square().sum(0)

    def _path_from(self, prior_mean: Tensor) -> Path:
        mean, innovations = prior_mean, []
        for block in self._store.blocks():
            mean, innovation = block.advance(mean)
            innovations.append(innovation)
        return self._smooth(mean, innovations)

    def _scores(self, innovations: list[Tensor]) -> Iterator[tuple[Block, Tensor]]:
        """The blocks from last to first, each with r_t for its rows."""
        r, outputs = torch.zeros_like(self._prior.mean), self._observations.outputs
        blocks = self._store.blocks(backwards=True)
        for block, innovation in zip(blocks, innovations[::-1], strict=True):
            count = len(innovation) // outputs
            w = block.whiten.T @ torch.addmv(innovation, block.W, r, alpha=-1)
            later = self._onwards[:count, :count].repeat_interleave(outputs, dim=1)
            r_rows = torch.addmm(r, later * w, block.G)
            r = r_rows[0]
            yield block, r_rows

    def _smooth(self, final_mean: Tensor, innovations: list[Tensor]) -> Path:
        """Walk back from θ_{N|N}, undoing each smoothed step Δt·Q r_t."""
        path = large_empty(self._observations.rows + 1, len(final_mean), device=final_mean.device)
        path[-1] = final_mean
        for block, r_rows in self._scores(innovations):
            count, moves = len(r_rows), product(r_rows, self._drift.covariance)
            later = self._onwards[:count, :count] * self._drift.steps[block.rows]
            torch.addmm(path[block.rows.stop], later, moves, alpha=-1, out=path[block.rows])
        return path

    def _gather_information(self, block: Block) -> None:
        """Take N back across a block, collecting D_t and Σ Δt·N_t on the way."""
        N, G, elapsed = self._start_information, block.G, block.elapsed
        KN, D = _pull_back(block, N)
        self.residual_information[block.rows] = diagonal_blocks(D, self._observations.outputs)
        shared_time = torch.minimum(elapsed[:, None], elapsed)
        inner = ((D * shared_time) @ G).addcmul_(elapsed[:, None], KN, value=-2)
        if self.drift_information.ndim == 1:
            self.drift_information += elapsed[-1] * N.diagonal() + _cross(G, inner, 1)
        else:
            self.drift_information += elapsed[-1] * N.values + symmetric(G.T @ inner)
        _step_back_(N, G, KN, D)

    def fit_variances(self, jacobians: Callable[[slice], Tensor]) -> Tensor:
        Q, P = self._drift.covariance, self._matrix.of(self._prior.covariance)
        variances, couplings = [], []
        for block in self._store.blocks():
            g, elapsed = jacobians(block.rows).flatten(0, 1), block.elapsed
            gP, gQ = P.times(g), product(g, Q)
            shared_time = torch.minimum(elapsed[:, None], elapsed)
            explained = (gP @ block.G.T + (gQ @ block.G.T) * shared_time) @ block.whiten.T
            reach = gP + elapsed[:, None] * gQ
            variances.append((reach * g).sum(1) - explained.square().sum(1))
            couplings.append(reach - explained @ block.W)
            P.add_drift_(Q, float(elapsed[-1]))
            P.downdate_(block.W)
        N = self._matrix.of(torch.zeros_like(self._prior.mean))
        blocks = self._store.blocks(backwards=True)
        for block, variance in zip(blocks, variances[::-1], strict=True):
            variance -= N.variances(couplings.pop())
            _step_back_(N, block.G, *_pull_back(block, N))
        return torch.cat(variances).view(self._observations.rows, -1)


def _pull_back(block: Block, N: Entries) -> tuple[Tensor, Tensor]:
    """K'N and D = S⁻¹ + K'NK."""
    WN = N.times(block.W)
    core = WN @ block.W.T
    core.diagonal().add_(1)
    return block.whiten.T @ WN, block.whiten.T @ core @ block.whiten


def _step_back_(N: Entries, G: Tensor, KN: Tensor, D: Tensor) -> None:
    """N ← N + G'DG − NKG − (NKG)'."""
    half = torch.addmm(KN, D, G, beta=-1, alpha=0.5)
    N.add_product_(torch.cat([G, half]), torch.cat([half, G]))


def _cross(left: Tensor, right: Tensor, ndim: int) -> Tensor:
    """left' right, or its diagonal."""
    return (left * right).sum(0) if ndim == 1 else left.T @ right
