"""The ledger's entries for a model of weights."""

from collections.abc import Iterable

import torch

from torchem.data import ledger
from torchem.data.arrays import as_targets, as_times, as_weights
from torchem.data.batches import Batch, rows_of, tensors_of
from torchem.data.labels import Labels
from torchem.data.ledger import Ledger
from torchem.data.rows import Rows
from torchem.data.schema import Schema
from torchem.numerics.compiling import array

__all__ = ["Entries", "Ledger"]


class Entries(ledger.Entries):
    @classmethod
    def of(cls, rows: Rows, schema: Schema | None) -> ledger.Entries:  # type: ignore[override]
        """A row is what its own line of the table says, whatever lags or window it has gained."""
        x, y, times, weights = rows
        if schema is not None and schema.bookmark is not None:
            x = x if schema.bookmark.latest.window is None else x[:, -1]
            x = x[:, : len(schema.encoded)] if schema.lags else x
            times = times if schema.time else None
        others = (None if part is None else array(part) for part in (times, weights))
        return ledger.Entries.of([*map(array, tensors_of(x))], array(y.double()), *others)

    @classmethod
    def of_batches(
        cls, batches: Iterable[Batch], labels: Labels | None, schema: Schema | None
    ) -> ledger.Entries:
        each = []
        with torch.random.fork_rng(devices=[]):
            for x, y, times, weights in batches:
                y = as_targets(labels.encode(y) if labels else y, size := rows_of(x))
                rows = Rows(x, y, as_times(times, size), as_weights(weights, size))
                each.append(cls.of(rows, schema))
        return ledger.Entries.joined(each)
