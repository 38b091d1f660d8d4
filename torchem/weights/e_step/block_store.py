"""The filtered blocks of one pass, kept within a budget of memory and remade where they are not.

Jacobians are given up first, since the network makes them again cheaply. If the gains still do not
fit, later segments keep only the covariance at their start, and are filtered again when needed.
"""

import math
from collections.abc import Iterator

from torch import Tensor

from torchem.weights.e_step.blocked_filter import Block, absorb, read_blocks
from torchem.weights.e_step.smoothing import Drift, Observations
from torchem.weights.e_step.uncertainty import Uncertainty

DEFAULT_MEMORY = 2**29


class BlockStore:
    def __init__(
        self, observations: Observations, drift: Drift, block_rows: int, memory: int
    ) -> None:
        self._observations, self._drift, self._block_rows = observations, drift, block_rows
        self._memory = memory
        self._segments: list[tuple[range, list[Block] | Uncertainty]] = []
        outputs, size = observations.outputs, len(drift.covariance)
        self._gain_bytes = 8 * outputs * (size + block_rows * outputs)
        self._whole = observations.rows * (self._gain_bytes + 8 * outputs * size) <= memory

    def fill(self, P: Uncertainty) -> Iterator[tuple[Block, Tensor]]:
        """Filter all rows, as `absorb` does."""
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
            kept: list[Block] | Uncertainty = [] if segment.stop <= stored_rows else P.copy()
            self._segments.append((segment, kept))
            for block, L in absorb(P, self._observations, self._drift, segment, block_rows):
                if isinstance(kept, list):
                    kept.append(block if self._whole else block._replace(G=L.new_empty(0)))
                yield block, L

    def blocks(self, backwards: bool = False) -> Iterator[Block]:
        direction = -1 if backwards else 1
        for segment, kept in self._segments[::direction]:
            yield from self._restored(segment, kept)[::direction]

    def _restored(self, segment: range, kept: list[Block] | Uncertainty) -> list[Block]:
        observations, drift, block_rows = self._observations, self._drift, self._block_rows
        if not isinstance(kept, list):
            again = absorb(kept.copy(), observations, drift, segment, block_rows)
            return [block for block, _ in again]
        if self._whole:
            return kept
        read = read_blocks(observations, segment, block_rows, len(drift.covariance))
        return [block._replace(G=G) for block, (_, G, _) in zip(kept, read, strict=True)]
