"""Which rows a model has learned, so that none counts twice. It keeps digests, and no row.

A row with a time is a copy if an earlier call held the same inputs, targets and time. Rows without
times may agree by chance, so they are copies only where more agree than chance allows.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchem.core.arrays import as_targets, as_times, as_weights
from torchem.core.data import Batch, rows_of, tensors_of
from torchem.core.labels import Labels
from torchem.core.rows import Rows, digest_of
from torchem.numerics.compiling import Array, array
from torchem.tables.schema import Schema

#: The digests in each of two generations, and how many wait in a list before they join the newer.
GENERATION, WAITING = 2**19, 256
#: Rows without times are copies if chance would give as many matches less often than this.
CHANCE = 1e-6


class Entries(NamedTuple):
    """Of some rows."""

    digests: Array
    times: Array | None
    #: Marks those with a target and a weight above zero.
    counted: Array

    @classmethod
    def of(cls, rows: Rows, schema: Schema | None) -> "Entries":
        """A row is what its own line of the table says, whatever lags or window it has gained."""
        x, y, times, weights = rows
        if schema is not None and schema.bookmark is not None:
            x = x if schema.bookmark.latest.window is None else x[:, -1]
            x = x[:, : len(schema.encoded)] if schema.lags else x
            times = times if schema.time else None
        parts = [
            array(part.double()).reshape(len(y), part[:1].numel()) for part in (*tensors_of(x), y)
        ]
        stamps = [None] * len(y) if times is None else times.tolist()
        digests = np.fromiter(map(digest_of, np.hstack(parts), stamps), np.int64, len(y))
        counted = (
            rows.has_target if weights is None else rows.has_target & (weights.to(y.device) > 0)
        )
        return cls(digests, None if times is None else array(times), array(counted))

    @classmethod
    def of_batches(
        cls, batches: Iterable[Batch], labels: Labels | None, schema: Schema | None
    ) -> "Entries":
        each = []
        with torch.random.fork_rng(devices=[]):
            for x, y, times, weights in batches:
                y = as_targets(labels.encode(y) if labels else y, size := rows_of(x))
                rows = Rows(x, y, as_times(times, size), as_weights(weights, size))
                each.append(cls.of(rows, schema))
        digests, times, counted = zip(*each, strict=True)
        joined = None if times[0] is None else np.concatenate(times)
        return cls(np.concatenate(digests), joined, np.concatenate(counted))


class Ledger(NamedTuple):
    #: Both sorted.
    older: np.ndarray = np.empty(0, np.int64)
    newer: np.ndarray = np.empty(0, np.int64)
    waiting: tuple[int, ...] = ()
    #: The earliest time in the newer generation, and the latest of all.
    since: float = math.inf
    latest: float = -math.inf
    #: The open spans of time whose rows were learned, but whose digests are gone.
    forgotten: tuple[tuple[float, float], ...] = ()

    def copies(self, entries: Entries) -> Array:
        """A mask."""
        rows, times, counted = entries
        found = np.isin(rows, self.waiting) if self.waiting else np.zeros(len(rows), bool)
        for known in (self.older, self.newer):
            if len(known):
                found |= known[known.searchsorted(rows) % len(known)] == rows
        if times is None:
            found &= counted
            return found & (
                found.sum() > 1 and self._chance(rows[counted], found[counted]) < CHANCE
            )
        for start, end in self.forgotten:
            found |= (start < times) & (times < end)
        return found & counted

    def _chance(self, rows: Array, found: Array) -> float:
        """A new row repeats an earlier one about as often as those did (Good 1953)."""
        from scipy.special import bdtrc  # Slow to import.

        known = np.concatenate([self.older, self.newer, np.array(self.waiting, np.int64)])
        singles = (np.unique(known, return_counts=True)[1] == 1).sum()
        matches, distinct = len(np.unique(rows[found])), len(np.unique(rows))
        return bdtrc(matches - 1, distinct, 1 - singles / (len(known) + 1))

    def with_entries(self, entries: Entries, learned: Array | None = None) -> "Ledger":
        chosen = entries.counted if learned is None else entries.counted & learned
        times = [] if entries.times is None else entries.times[chosen].tolist()
        return self.after(entries.digests[chosen].tolist(), times and [min(times), max(times)])

    def after(self, rows: Sequence[int], times: Sequence[float]) -> "Ledger":
        """With the digests of more rows, and their times if they have any."""
        waiting, span = (*self.waiting, *rows), (self.since, self.latest)
        since, latest = (min(span[0], *times), max(span[1], *times)) if times else span
        if len(waiting) < WAITING:
            return Ledger(self.older, self.newer, waiting, since, latest, self.forgotten)
        new = np.sort(waiting)
        newer = np.insert(self.newer, self.newer.searchsorted(new), new)
        if len(newer) < GENERATION:
            return Ledger(self.older, newer, (), since, latest, self.forgotten)
        is_lost = len(self.older) and math.isfinite(since)
        forgotten = ((-math.inf, since),) if is_lost else self.forgotten
        return Ledger(newer, latest=latest, forgotten=forgotten)
