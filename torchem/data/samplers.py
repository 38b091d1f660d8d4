"""Which rows a `DataLoader` draws, and copies of it that draw others."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
)

from torchem.errors import TorchemError


def changed(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A loader refuses a new sampler, and its workers must not be shared."""
    loader = copy.copy(loader)
    vars(loader).update(attributes, _iterator=None)
    return loader


def with_every_row(loader: Any) -> Any:
    """Each row once. Dropped, redrawn and padding rows serve only an optimiser's steps."""
    if not isinstance(loader, DataLoader):
        return loader
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    if not isinstance(batches := getattr(loader, name), BatchSampler):
        return loader
    rows: Any = getattr(batches, "sampler", None)
    whole = copy.copy(batches)
    whole.drop_last = False
    if type(rows) is RandomSampler and (rows.replacement or len(rows) != len(rows.data_source)):
        whole.sampler = RandomSampler(rows.data_source)
    elif type(rows) is DistributedSampler and rows.num_replicas > 1:
        whole.sampler = range(rows.rank, len(rows.dataset), rows.num_replicas)  # type: ignore[arg-type]
    elif not getattr(batches, "drop_last", False):
        return loader
    return changed(loader, **{name: whole}, drop_last=False)


def has_sampler(loader: Any) -> bool:
    """Whether its rows are fetched by their indices."""
    is_plain = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    return is_plain and loader.batch_sampler is not None


def sampler_of(loader: Any) -> Iterable[Any]:
    """That of its single rows. Empty if it has none."""
    return getattr(loader.batch_sampler, "sampler", ()) if has_sampler(loader) else ()


def shuffles(loader: Any) -> bool:
    with torch.random.fork_rng(devices=[]):
        places = [*islice(sampler_of(loader), 1000)]
    return all(isinstance(place, Integral) for place in places) and places != sorted(places)


def check_one_pass_is_all(loader: Any) -> None:
    """For a model that keeps the rows of one pass."""

    def drawn() -> set[str]:
        return {str(row) for rows in loader.batch_sampler for row in rows}

    with torch.random.fork_rng(devices=[]):
        if has_sampler(loader) and drawn() != drawn():
            raise TorchemError(
                "The loader's sampler draws other rows in every pass, but this model keeps the "
                "rows of one. Give each row once, with any weights as (x, y, times, weights) or "
                "sample_weight, or use covariance='kronecker'."
            )


class MaskedSampler:
    """A batch sampler's rows that a mask keeps. Plain batches are shuffled and filled up again."""

    def __init__(self, batches: Any, mask: np.ndarray, limit: int | None) -> None:
        self._batches, self._mask, self._limit = batches, mask, limit
        self._is_plain = type(batches) is BatchSampler
        self._count = _batch_count(batches, mask) if self._is_plain else sum(1 for _ in batches)

    def __len__(self) -> int:
        return min(self._count, self._limit or self._count)

    def __iter__(self) -> Iterator[Sequence[int]]:
        if self._is_plain:
            rows = np.fromiter(self._batches.sampler, int)
            rows = rows[self._mask[rows]]
            rows = rows[torch.randperm(len(rows), device="cpu").numpy()]
            batches: Iterable[list[int]] = (
                part.tolist() for part in np.array_split(rows, max(1, self._count))
            )
        else:
            # These batches were put together for a reason, such as equal lengths.
            batches = ([row for row in rows if self._mask[row]] for rows in self._batches)
        return islice(filter(None, batches), self._limit)


def _batch_count(batches: Any, mask: np.ndarray) -> int:
    """The same in every process, since all must take equally many steps."""
    rows, size = batches.sampler, batches.batch_size
    if not isinstance(rows, range):
        return math.ceil(len(rows) * mask.mean() / size)
    shares = [int(mask[rank :: rows.step].sum()) for rank in range(rows.step)]
    return min(math.ceil(max(shares) / size), *shares)
