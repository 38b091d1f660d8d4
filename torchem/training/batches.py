"""A trainer's data loader as EM sees it: every iteration uses all the rows."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

from lightning_fabric.utilities.data import sized_len
from torch.utils.data import DistributedSampler

from torchem.core.contract import Trainable
from torchem.data.batches import Data, Loader
from torchem.data.rows import Batch
from torchem.data.samplers import check_one_pass_is_all, has_sampler, shuffles, with_every_row
from torchem.data.trees import kept
from torchem.errors import TorchemError

_SHUFFLED = (
    "The data loader shuffles the rows, but the model reads their order as time. Use shuffle=False "
    "for a series, or drift=False if the rows are independent."
)


class Whole:
    """A loader of one batch. Unlike a DataLoader it copies nothing and draws no seed."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch

    def __iter__(self) -> Iterator[Any]:
        yield self._batch

    def __len__(self) -> int:
        return 1


def hooked(trainer: Any, batch: Any) -> Any:
    """As the trainer would bring it: a data module's hooks may change a batch."""
    module = trainer.lightning_module
    return module._apply_batch_transfer_handler(module._on_before_batch_transfer(batch))


def all_batches(trainer: Any, batches: list[Any], model: Trainable) -> list[Any]:
    """An epoch's batches, with any rows that it left out. Refuses what the model would misread."""
    loader = trainer.train_dataloader
    _refuse_a_limit(trainer)
    check_one_pass_is_all(whole := with_every_row(loader))
    if whole is not loader and not trainer.fast_dev_run:
        batches = [hooked(trainer, kept(batch)) for batch in whole]
    if shuffles(loader) and model._reads_order(batches[0]):
        raise TorchemError(_SHUFFLED)
    if model._batches_are_sequences and len(batches) > 1 and has_sampler(loader):
        raise TorchemError(
            f"The loader cuts its rows into {len(batches):,} batches, each of which would count as "
            f"a sequence of its own. For one series, use batch_size={len(loader.dataset)}; for "
            "whole sequences, batch_size=None."
        )
    return batches


def check_order(data: Data, model: Trainable) -> None:
    if data.shuffles and model._reads_order(data.first) and not model._streamed(data):
        raise TorchemError(_SHUFFLED)


def stream_of(trainer: Any, first: Any, model: Trainable) -> Data | None:
    """The trainer's loader, if the model will read it itself. `first` is its first batch."""
    loader, count = trainer.train_dataloader, trainer.num_training_batches
    if isinstance(first, Data) or isinstance(loader, Whole | Iterator):
        return first if isinstance(first, Data) else None
    # Where the rows are shuffled, a limit only shortens the passes of training.
    is_shortened = count < (sized_len(loader) or math.inf) and shuffles(loader)
    data = Loader(loader, int(count) if is_shortened else None, partial(hooked, trainer))
    try:
        data.first = Batch.of(first)
    except TorchemError:  # Such as a data frame, or a family's own kind of batch.
        return None
    data.is_in_order, data.is_shared = not data.shuffles, trainer.world_size > 1
    if not model._streamed(data):
        return None
    if data.is_shared and not has_sampler(loader):
        raise TorchemError(
            "Lightning shares the rows among its processes by their indices, and this loader has "
            "none, so each row would count in every process. Give a Dataset with __getitem__ and "
            "__len__, or use Trainer(devices=1)."
        )
    if not is_shortened:
        _refuse_a_limit(trainer)
    return Loader([first]) if trainer.fast_dev_run and not data.is_shared else data


def without_padding(batches: list[Any], loader: Any) -> list[Any]:
    """A `DistributedSampler` repeats a row in some processes, so that all have equally many."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return batches
    each = [*map(Batch.of, batches)]
    own = range(sampler.rank, len(loader.dataset), sampler.num_replicas)
    if sum(batch.rows for batch in each) <= len(own):
        return batches
    return [*batches[:-1], *[each[-1].indexable().take(slice(-1))] * (each[-1].rows > 1)]


def _refuse_a_limit(trainer: Any) -> None:
    loader, count = trainer.train_dataloader, trainer.num_training_batches
    if trainer.fast_dev_run or count >= (sized_len(loader) or math.inf):
        return
    if not isinstance(loader, Iterator) and next(islice(loader, count, None), None) is None:
        return
    size = getattr(loader, "batch_size", None) if has_sampler(loader) else None
    some = f"{count * size:,} of {len(loader.sampler):,} rows" if size else f"{count:,} batches"
    raise TorchemError(
        f"Under limit_train_batches only {some} would be learned. Leave it out, and give just the "
        f"rows that you mean, as a Subset or as list(itertools.islice(loader, {count}))."
    )
