"""The smoother for random-walk weights in O(N·c·m²): a disturbance smoother over filtered blocks.

It stores two (rows·outputs, weights) arrays and no covariance per row. Where even those exceed
`memory`, it keeps the covariance at the start of each segment and filters the segment again.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchem.inference.blocked_filter import Block, absorb, default_block_rows
from torchem.inference.drifting import DriftingPass
from torchem.inference.gaussian import Belief, dense, diagonal_blocks, product, symmetric
from torchem.inference.smoothing import Drift, Observations, Path

DEFAULT_MEMORY = 2**30


class BlockedPass(DriftingPass):
    """Filter and smooth. `memory` is the bytes that stored blocks may take."""

    def __init__(
        self,
        observations: Observations,
        prior: Belief,
        drift: Drift,
        block_rows: int | None = None,
        memory: int = DEFAULT_MEMORY,
    ) -> None:
        self._observations, self._prior, self._drift = observations, prior, drift
        rows, outputs, size = observations.rows, observations.outputs, len(prior.mean)
        self._block_rows = block_rows or default_block_rows(outputs, size)
        self._plan_segments(memory)

        self.innovations = prior.mean.new_empty(rows, outputs)
        self.innovation_covariances = prior.mean.new_empty(rows, outputs, outputs)
        self.residual_information = prior.mean.new_empty(rows, outputs, outputs)
        self.sensitivity = prior.mean.new_zeros(size)
        self.drift_score = torch.zeros_like(drift.covariance)
        self.drift_information = torch.zeros_like(drift.covariance)
        self._start_information = prior.mean.new_zeros(size, size)
        self.log_det = self.misfit = 0.0

        mean, surprises = prior.mean, []
        for block in self._filter():
            mean, surprise = block.advance(mean)
            surprises.append(surprise)
            self._record_innovations(block, surprise)
        self.path = self._smooth(mean, surprises, gather=True)

    def _plan_segments(self, memory: int) -> None:
        rows, outputs = self._observations.rows, self._observations.outputs
        size, block_rows = len(self._prior.mean), self._block_rows
        row_bytes = 16 * outputs * (size + block_rows * outputs)
        length = rows
        if rows * row_bytes > memory:
            # This length minimises one segment's blocks plus a covariance for every segment.
            length = int(math.sqrt(rows * 8 * size**2 / row_bytes))
            length = max(1, length // block_rows) * block_rows
        self._segments = [range(at, min(at + length, rows)) for at in range(0, rows, length)]
        self._stored_rows = rows if length == rows else memory // 2 // row_bytes

    def _absorb(self, P: Tensor, segment: range) -> Iterator[Block]:
        return absorb(P, self._observations, self._drift, segment, self._block_rows)

    def _filter(self) -> Iterator[Block]:
        """The first way forward. Each segment leaves its blocks, or what remakes them."""
        P = dense(self._prior.covariance)
        self._kept: list[list[Block] | Tensor] = []
        for segment in self._segments:
            store = segment.stop <= self._stored_rows
            start = None if store else P.clone()
            blocks = list(self._absorb(P, segment))
            self._kept.append(blocks if start is None else start)
            yield from blocks
        self.final_covariance = symmetric(P)

    def _blocks(self, backwards: bool) -> Iterator[Block]:
        direction = -1 if backwards else 1
        for segment, kept in list(zip(self._segments, self._kept, strict=True))[::direction]:
            blocks = kept if isinstance(kept, list) else list(self._absorb(kept.clone(), segment))
            yield from blocks[::direction]

    def _record_innovations(self, block: Block, surprise: Tensor) -> None:
        own = diagonal_blocks(block.L, self._observations.outputs)
        self.innovations[block.rows] = (own * surprise.view(len(own), 1, -1)).sum(-1)
        self.innovation_covariances[block.rows] = own @ own.mT
        self.log_det += 2 * float(block.L.diagonal().log().sum())
        self.misfit += float(surprise @ surprise)
        self.sensitivity += block.G.square().sum(0)

    def _path_from(self, prior_mean: Tensor) -> Path:
        mean, surprises = prior_mean, []
        for block in self._blocks(backwards=False):
            mean, surprise = block.advance(mean)
            surprises.append(surprise)
        return self._smooth(mean, surprises, gather=False)

    def _smooth(self, final_mean: Tensor, surprises: list[Tensor], gather: bool) -> Path:
        """Walk back from θ_{N|N}, undoing each smoothed step Δt·Q r_t."""
        Q, outputs = self._drift.covariance, self._observations.outputs
        path = final_mean.new_empty(self._observations.rows + 1, len(final_mean))
        path[-1] = final_mean
        r = torch.zeros_like(final_mean)
        # Sums over the rows from t on; a product is far quicker than cumsum down the columns.
        onwards = r.new_ones(self._block_rows, self._block_rows).triu_()
        for block, surprise in zip(self._blocks(backwards=True), surprises[::-1], strict=True):
            steps = self._drift.steps[block.rows, None]
            count = len(steps)
            w = block.whiten.T @ torch.addmv(surprise, block.W, r, alpha=-1)
            later = onwards[:count, :count]
            r_rows = torch.addmm(r, later.repeat_interleave(outputs, dim=1) * w, block.G)
            weighted = r_rows * steps
            path[block.rows] = torch.addmm(
                path[block.rows.stop], later, product(weighted, Q), alpha=-1
            )
            r = r_rows[0]
            if gather:
                self.drift_score += _cross(weighted, r_rows, Q.ndim)
                self._gather_information(block)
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
            self.drift_information += elapsed[-1] * N + symmetric(G.T @ inner)
        _step_back_(N, G, KN, D)

    def fit_variances(self, jacobians: Callable[[slice], Tensor]) -> Tensor:
        Q, P = self._drift.covariance, dense(self._prior.covariance)
        variances, couplings = [], []
        for block in self._blocks(backwards=False):
            g, elapsed = jacobians(block.rows).flatten(0, 1), block.elapsed
            gP, gQ = g @ P, product(g, Q)
            shared_time = torch.minimum(elapsed[:, None], elapsed)
            explained = (gP @ block.G.T + (gQ @ block.G.T) * shared_time) @ block.whiten.T
            reach = gP + elapsed[:, None] * gQ
            variances.append((reach * g).sum(1) - explained.square().sum(1))
            couplings.append(reach - explained @ block.W)
            P = P + elapsed[-1] * dense(Q) - block.W.T @ block.W
        N = torch.zeros_like(P)
        for block, variance in zip(self._blocks(backwards=True), variances[::-1], strict=True):
            coupling = couplings.pop()
            variance -= ((coupling @ N) * coupling).sum(1)
            _step_back_(N, block.G, *_pull_back(block, N))
        return torch.cat(variances).view(self._observations.rows, -1)


def _pull_back(block: Block, N: Tensor) -> tuple[Tensor, Tensor]:
    """K'N and D = S⁻¹ + K'NK."""
    WN = block.W @ N
    core = WN @ block.W.T
    core.diagonal().add_(1)
    return block.whiten.T @ WN, block.whiten.T @ core @ block.whiten


def _step_back_(N: Tensor, G: Tensor, KN: Tensor, D: Tensor) -> None:
    """N ← N + G'DG − NKG − (NKG)'."""
    half = torch.addmm(KN, D, G, beta=-1, alpha=0.5)
    N.addmm_(G.T, half).addmm_(half.T, G)


def _cross(left: Tensor, right: Tensor, ndim: int) -> Tensor:
    """left' right, or its diagonal."""
    return (left * right).sum(0) if ndim == 1 else left.T @ right
