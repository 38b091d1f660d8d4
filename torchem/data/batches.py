"""`Data`: training rows as batches. Whoever reads them does not ask where they come from."""

import copy
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import contextmanager
from functools import cache, cached_property, partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.data import BatchSampler, DataLoader, Dataset, RandomSampler

from torchem.data import identity, samplers
from torchem.data.arrays import as_array
from torchem.data.rows import Batch, each_part
from torchem.data.schema import Schema
from torchem.data.trees import TARGETS, Inputs, is_array, kept, tensors_of
from torchem.errors import TorchemError

DEFAULT_BATCH = 128
#: Targets tell rows apart if two rows have less chance than this of sharing one.
TELLING = 0.02

Value = TypeVar("Value")


def is_loader(x: Any) -> bool:
    """Whether x holds the batches or rows of a whole data set, targets included."""
    if isinstance(x, list):
        return bool(x) and _is_batch(x[0])
    # Hugging Face's data sets are no subclass of torch's.
    return isinstance(x, (DataLoader, Dataset, Data, Iterator)) or hasattr(type(x), "with_format")


def _is_batch(first: Any) -> bool:
    if isinstance(first, Mapping):
        return is_array(first.get(TARGETS))
    is_pair = isinstance(first, tuple | list) and len(first) > 1
    return is_pair and isinstance(first[0], Tensor) and first[0].ndim > 1


class Data(ABC):
    """Batches that can be read again and again. Shuffling draws on torch's random generator."""

    #: The rows and the batches, where they are known without reading.
    rows: int | None = None
    length: int | None = None
    #: The rows, if they are arrays in memory.
    whole: Batch | None = None
    #: If some columns had names, how they were read. Its bookmark stands after these rows.
    schema: Schema | None = None
    #: For a table, the place here of each of its rows, or −1 for one that was not usable.
    places: Tensor | None = None
    #: Whether the order of the rows may stand for time, and whether a sampler is known to mix them.
    is_in_order = False
    shuffles = False
    #: Whether each of Lightning's processes has a share of the rows.
    is_shared = False
    #: Whether the user says that a trained network has never seen these rows.
    is_held_out = False
    #: Told how many batches of a pass have been read, and of how many if that is known.
    on_batch: Callable[[int, int | None], None] | None = None

    @staticmethod
    def of(
        x: Any, y: Any = None, times: Any = None, weights: Any = None, batch_size: int | None = None
    ) -> "Data":
        """From a loader, a data set, or the rows themselves."""
        if not is_loader(x):
            batch = Batch.of(x if y is None and isinstance(x, Mapping) else (x, y))
            return Arrays(batch._replace(times=times, weights=weights), batch_size)
        if any(part is not None for part in (y, times, weights)):
            raise TorchemError(
                "A loader's batches hold y, the times and the weights. Leave those out."
            )
        if isinstance(x, Iterator):
            raise TorchemError(
                "An iterator can be read only once, and EM makes several passes. Give a "
                "DataLoader, a Dataset or a list of batches."
            )
        if isinstance(x, Dataset) or hasattr(x, "with_format"):
            rows = x if isinstance(x, Dataset) else x.with_format("torch")
            return Loader(DataLoader(rows, batch_size or DEFAULT_BATCH))
        if batch_size is not None:
            raise TorchemError("A loader has its own batch size. Leave batch_size out.")
        return x if isinstance(x, Data) else Loader(x)

    @abstractmethod
    def _batches(self) -> Iterator[Batch]: ...

    @abstractmethod
    def split(self, seed: int) -> tuple["Data", "Data", "Data"]:
        """The rows to fit, those held out from them, and both together, all in a random order."""

    def shuffled(self) -> "Data":
        """In a random order, as far as the rows can be reached in one."""
        return self

    def _in_order(self) -> "Data":
        """In the order by which the user can find a row."""
        return self

    def __iter__(self) -> Iterator[Batch]:
        for done, batch in enumerate(self._batches(), 1):
            yield batch
            if self.on_batch is not None:
                self.on_batch(done, self.length)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"on_batch": None}

    @cached_property
    def first(self) -> Batch:
        with torch.random.fork_rng(devices=[]):
            if (batch := next(self._batches(), None)) is None:
                raise TorchemError("The loader gives no batch.")
        return batch

    @cached_property
    def is_ragged(self) -> bool:
        """Whether the first batches differ in shape, as padded sequences do."""
        with torch.random.fork_rng(devices=[]):
            each = (tensors_of(batch.x)[0].shape[1:] for batch in islice(self.pieces(), 16))
            return len({*each}) > 1

    def pieces(self) -> Iterator[Batch]:
        """One pass, in batches as large as are at hand."""
        return self._batches() if self.whole is None else iter([self.whole])

    def joined(self) -> Batch:
        """All of it in memory."""
        batches = [*map(kept, self.pieces())]
        if len({batch.x.shape[1:] for batch in batches}) > 1:
            raise TorchemError("The batches differ in shape, which needs covariance='kronecker'.")
        return Batch.joined(batches)

    def with_inputs(self, x: Inputs) -> "Data":
        """The same rows in memory, with x in place of their inputs."""
        assert self.whole is not None
        changed = copy.copy(self)
        changed.whole, changed.on_batch = self.whole._replace(x=x), self.on_batch
        vars(changed).pop("first", None)
        return changed

    def noting(self, checksums: list[np.ndarray]) -> Iterator[Batch]:
        """One pass, which appends each batch's checksums."""
        for batch in self:
            checksums.append(identity.checksums(batch.parts))
            yield batch

    def gathered(self, value: Value) -> list[Value]:
        """What each process has made of its share of the rows."""
        return from_all_processes(value) if self.is_shared else [value]

    @contextmanager
    def naming_bad_rows(self) -> Iterator[None]:
        """An error counts rows within its batch. This one also says where that batch is."""
        try:
            yield
        except TorchemError:
            start = 0
            for batch in self._in_order().pieces():
                try:
                    batch._replace(y=batch.y if isinstance(batch.y, Tensor) else None).checked()
                except TorchemError as error:
                    where = f"In the batch that begins at row {start} of the data, "
                    raise TorchemError(f"{where * (self.whole is None)}{error}") from None
                start += batch.rows
            raise

    def _census(self) -> tuple[np.ndarray, bool]:
        """The checksums of one pass, and whether equal rows among them are copies."""
        each, probe, rows = [], [], 0
        for batch in self._batches():
            each.append(identity.checksums(batch.parts))
            if rows < identity.PROBED_ROWS:
                probe.append([*map(identity.probed, batch.parts)])
            rows += batch.rows
        sums = np.vstack(each)
        return sums, identity.are_copies(identity.keys_of(sums), probe)

    def _originals(self) -> np.ndarray:
        """For each row of one pass, the place of the first copy of it."""
        sums, are_copies = self._census()
        return identity.firsts(identity.keys_of(sums)) if are_copies else np.arange(len(sums))

    def _reporting(self, fitted: "Data", held: "Data") -> tuple["Data", "Data", "Data"]:
        """The result of `split`. The passes of training tell their progress."""
        both = copy.copy(self.shuffled())
        fitted.on_batch = both.on_batch = self.on_batch
        return fitted, held, both


def from_all_processes(value: Value) -> list[Value]:
    each: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(each, value)
    return each


class Arrays(Data):
    rows: int
    length: int
    whole: Batch

    def __init__(
        self, batch: Batch, batch_size: int | None = None, chosen: Tensor | None = None
    ) -> None:
        """With `chosen`, it has those rows only, and shuffles them."""
        self.whole, self._size, self._chosen = batch, batch_size or DEFAULT_BATCH, chosen
        self.rows = batch.rows if chosen is None else len(chosen)
        self.length, self.is_in_order = math.ceil(self.rows / self._size), batch_size is None

    @cached_property
    def first(self) -> Batch:
        return self.whole._replace(x=Batch(self.whole.x).take(slice(self._size)).x)

    def _batches(self) -> Iterator[Batch]:
        whole, order = self.whole.indexable(), torch.arange(self.rows, device="cpu")
        if self._chosen is not None:
            order = self._chosen[torch.randperm(self.rows, device="cpu")]

        @cache
        def indices(device: torch.device) -> tuple[Tensor, ...]:
            """Sent once in a pass. To send each batch's would wait for the device every time."""
            return order.to(device).tensor_split(self.length)

        def taken(number: int, part: Tensor | np.ndarray) -> Tensor | np.ndarray:
            if isinstance(part, Tensor):
                return part[indices(part.device)[number]]
            return part[indices(order.device)[number].numpy()]

        return (Batch(*each_part(partial(taken, number), whole)) for number in range(self.length))

    def split(self, seed: int) -> tuple[Data, Data, Data]:
        held = identity.held_out(self._originals(), seed)
        return self._reporting(self._with_rows(~held), self._with_rows(held))

    def shuffled(self) -> Data:
        return self._with_rows(np.ones(self.rows, bool))

    def _with_rows(self, mask: np.ndarray) -> Data:
        return Arrays(self.whole, self._size, torch.from_numpy(mask.nonzero()[0]))

    def joined(self) -> Batch:
        return self.whole


def _as_it_is(yielded: Any) -> Any:
    return yielded


class Loader(Data):
    """Anything that yields batches."""

    def __init__(
        self, loader: Any, limit: int | None = None, hook: Callable[[Any], Any] = _as_it_is
    ) -> None:
        """With a sampler, a pass of training may have a `limit`. `hook` changes each batch."""
        self._given, self._loader = loader, samplers.with_every_row(loader)
        self._limit, self._hook = limit, hook
        if samplers.has_sampler(loader):
            self.rows = len(loader.dataset)
            self.length = len(self._loader) if isinstance(loader.batch_sampler, Sized) else None

    @property
    def shuffles(self) -> bool:  # type: ignore[override]
        return samplers.shuffles(self._given)

    def _batches(self) -> Iterator[Batch]:
        return map(Batch.of, map(self._hook, self._loader))

    def joined(self) -> Batch:
        samplers.check_one_pass_is_all(self._loader)
        is_random = type(samplers.sampler_of(self._loader)) is RandomSampler
        return Data.joined(self._in_order() if is_random else self)

    def _drawing(self, batches: Any) -> "Loader":
        return Loader(samplers.changed(self._loader, batch_sampler=batches), hook=self._hook)

    def _in_order(self) -> "Loader":
        if self.rows is None or type(batches := self._loader.batch_sampler) is not BatchSampler:
            return self
        return self._drawing(BatchSampler(range(self.rows), batches.batch_size, False))

    def _with_rows(self, mask: np.ndarray, limit: int | None = None) -> "Loader":
        some = self._drawing(samplers.MaskedSampler(self._loader.batch_sampler, mask, limit))
        some.rows = int(mask.sum())
        return some

    def shuffled(self) -> Data:
        return self if self.rows is None else self._with_rows(np.ones(self.rows, bool), self._limit)

    def split(self, seed: int) -> tuple[Data, Data, Data]:
        """By the rows' indices where there is a sampler, and otherwise by what they hold."""
        if self.rows is None:
            keys, originals, parts = self._recognised
            counts = Counter(keys[identity.held_out(originals, seed)].tolist())
            return self._reporting(*(_Sifted(self, parts, counts, side) for side in (False, True)))
        held = identity.held_out(self._original_indices, seed)
        return self._reporting(self._with_rows(~held, self._limit), self._with_rows(held))

    @cached_property
    def _original_indices(self) -> np.ndarray:
        batches = [[*rows] for rows in self._in_order()._loader.batch_sampler]
        indices, originals = np.concatenate(batches).astype(int), np.arange(self.rows or 0)
        originals[indices] = indices[self._drawing(batches)._originals()]
        return originals

    @cached_property
    def _recognised(self) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The rows' keys, their originals, and the parts that give the keys, or none for places."""
        (first, are_copies), (second, _) = self._census(), self._census()
        if len(first) == len(second):
            steady = (np.sort(first, 0) == np.sort(second, 0)).all(0)
            parts = steady.nonzero()[0].tolist()
            keys, places = np.sort(identity.keys_of(first[:, parts])), np.arange(len(first))
            if steady.all():
                return keys, keys if are_copies else places, parts
            # The inputs are augmented. A measured target still tells its row, and a label does not.
            is_measured = steady[-1] and as_array(self.first.y).dtype.kind == "f"
            if is_measured and identity.collision(keys) < TELLING:
                return keys, keys, parts
            is_unmoved = parts and (first[:, parts] == second[:, parts]).all()
            # Labels that are sorted would not show a shuffle.
            if is_unmoved and (np.diff(first[:, parts], axis=0) != 0).any(1).mean() > TELLING:
                return places, places, []
        raise TorchemError(
            "The loader's rows cannot be told apart from pass to pass, so none can be held out to "
            "judge the fit by. Give a Dataset with __getitem__ and __len__, which may augment its "
            "rows, or a stream with the same rows in every pass, such as list(loader)."
        )


class _Sifted(Loader):
    """The rows of a stream that are held out, or the others."""

    def __init__(self, stream: Loader, parts: list[int], held: Counter, is_held: bool) -> None:
        """`held` says how many rows of each key are held out. Which of them makes no difference."""
        super().__init__(stream._loader, hook=stream._hook)
        self._parts, self._held, self._is_held = parts, held, is_held

    def _batches(self) -> Iterator[Batch]:
        left, start = self._held.copy(), 0
        for batch in super()._batches():
            keys = start + np.arange(batch.rows)
            start += batch.rows
            if self._parts:
                keys = identity.keys_of(identity.checksums([batch.parts[at] for at in self._parts]))
            held = np.zeros(batch.rows, bool)
            for row, key in enumerate(keys.tolist()):
                held[row] = left[key] > 0
                left[key] -= int(held[row])
            if len(rows := (held == self._is_held).nonzero()[0]):
                yield batch.indexable().take(rows)
