"""Which rows a model has learned, so that none counts twice. It keeps digests, and no row.

A row with a time is a copy if an earlier call held the same inputs, targets and time. Rows without
times, or of a few coarse values, may agree by chance. They are copies only where more agree than
chance allows.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchem.data.identity import digests_of
from torchem.numerics.compiling import Array

#: The digests in each of two generations, and how many wait in a list before they join the newer.
#: So a model keeps 8 bytes for each of its latest 500,000 to 1,000,000 rows.
GENERATION, WAITING = 2**19, 256
#: Rows without times are copies if chance would give as many matches less often than this.
CHANCE = 1e-6
#: So are rows with times, where over this share of the rows have an equal anyway.
RARELY = 0.1


class Entries(NamedTuple):
    """Some rows as a ledger sees them."""

    digests: Array
    times: Array | None
    #: Marks those with a target and a weight above zero.
    counted: Array

    @classmethod
    def of(
        cls, inputs: Sequence[Array], y: Array, times: Array | None, weights: Array | None = None
    ) -> "Entries":
        """Each array has the rows first. `inputs` holds all else that tells a row from others."""
        columns = [part.reshape(len(y), part[:1].size) for part in (*inputs, y)]
        counted = ~np.isnan(columns[-1]).all(1)
        counted = counted if weights is None else counted & (weights > 0)
        return cls(digests_of(np.hstack(columns), times), times, counted)

    @classmethod
    def joined(cls, each: Sequence["Entries"]) -> "Entries":
        digests, times, counted = zip(*each, strict=True)
        all_times = None if times[0] is None else np.concatenate(times)
        return cls(np.concatenate(digests), all_times, np.concatenate(counted))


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
        """Marks the rows that have been learned."""
        rows, times, counted = entries
        is_copy = np.isin(rows, self.waiting) if self.waiting else np.zeros(len(rows), bool)
        for known in (self.older, self.newer):
            if len(known):
                is_copy |= known[known.searchsorted(rows) % len(known)] == rows
        is_copy &= counted
        if is_copy.any():
            is_copy &= self._are_no_chance(rows[counted], is_copy[counted], times is not None)
        if times is not None:
            for start, end in self.forgotten:
                is_copy |= (start < times) & (times < end) & counted
        return is_copy

    def _are_no_chance(self, rows: Array, is_copy: Array, are_timed: bool) -> bool:
        """A new row repeats an earlier one about as often as rows have so far (Good 1953)."""
        from scipy.special import bdtrc  # Slow to import.

        known = np.concatenate([self.older, self.newer, np.array(self.waiting, np.int64)])
        repeated = max(_repeated(known), _repeated(rows))
        if are_timed and repeated < RARELY:
            return True
        matches, distinct = len(np.unique(rows[is_copy])), len(np.unique(rows))
        return bdtrc(matches - 1, distinct, max(repeated, 1 / (len(known) + 1))) < CHANCE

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


def _repeated(digests: Array) -> float:
    """The share of the rows that have an equal."""
    return float(1 - (np.unique(digests, return_counts=True)[1] == 1).sum() / len(digests))
