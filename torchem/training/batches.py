"""Data loaders as EM sees them: every iteration uses all the rows."""

from collections.abc import Iterator
from typing import Any

from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler


class Whole:
    """A loader of one batch. Unlike a DataLoader it copies nothing and draws no seed."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch

    def __iter__(self) -> Iterator[Any]:
        yield self._batch

    def __len__(self) -> int:
        return 1


def shuffles(loader: Any) -> bool:
    batch_sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(batch_sampler, "sampler", getattr(loader, "sampler", None))
    return isinstance(sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler)
