"""Data loaders as EM sees them: every iteration uses all the rows."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler


class _Whole:
    # Lightning would take a plain list for a list of loaders.
    def __init__(self, batch: Any) -> None:
        self._batch = batch

    def __iter__(self) -> Iterator[Any]:
        yield self._batch

    def __len__(self) -> int:
        return 1


def whole(batch: Any) -> Iterable[Any]:
    """A loader of this one batch. Unlike a DataLoader it copies nothing and draws no seed."""
    return _Whole(batch)


def shuffles(loader: Any) -> bool:
    batch_sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(batch_sampler, "sampler", getattr(loader, "sampler", None))
    return isinstance(sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler)
