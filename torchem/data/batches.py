"""Data as PyTorch users hold it: arrays, loaders and data sets, with any tree of tensors as x.

Whoever reads a `Data` sees batches, and does not ask where they come from.
"""

import copy
import inspect
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from numbers import Integral
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.data import BatchSampler, DataLoader, Dataset, IterableDataset, RandomSampler

from torchem.core.arguments import count
from torchem.data import identity
from torchem.data.arrays import as_array, as_inputs, as_targets, as_tensor, as_times, as_weights
from torchem.data.rows import joined
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple

DEFAULT_BATCH = 128
#: The key of the targets in a batch that is a mapping, as Hugging Face has it.
TARGETS = "labels"
#: Targets tell rows apart if two rows have less chance than this of sharing one.
TELLING = 0.02

#: A tensor, a tuple for `network(*x)`, or a dict for `network(**x)`.
Inputs = Any


class Batch(NamedTuple):
    """Only x has been checked."""

    x: Inputs
    y: Any = None
    times: Any = None
    weights: Any = None

    @classmethod
    def of(cls, given: Any) -> "Batch":
        """From what a loader yields."""
        if isinstance(given, Mapping):
            return cls(as_tree(given), given.get(TARGETS))
        if not isinstance(given, tuple | list):
            return cls(as_tree(given))
        if not 1 <= len(given) <= 4:
            raise TorchemError(
                "Each batch must be (x, y), (x, y, times) or (x, y, times, weights)."
            )
        return cls(as_tree(given[0]), *given[1:])

    @property
    def rows(self) -> int:
        return rows_of(self.x)

    @property
    def parts(self) -> list[Any]:
        """What makes a row the row that it is. The targets come last."""
        return [*tensors_of(self.x), _indexable(self.y, "y", self.rows)]

    def take(self, rows: np.ndarray) -> "Batch":
        others = map(_indexable, self[1:], ("y", "times", "sample_weight"), [self.rows] * 3)
        parts = (part if part is None or not part.ndim else part[rows] for part in others)
        return Batch(mapped(itemgetter(rows), self.x), *parts)

    def check(self) -> None:
        for part in tensors_of(self.x):
            as_inputs(part)
        if isinstance(self.y, Tensor):
            as_targets(self.y, self.rows)
        as_times(self.times, self.rows)
        as_weights(self.weights, self.rows)


def is_loader(x: Any) -> bool:
    """Whether x holds the batches or rows of a whole data set, targets included."""
    if isinstance(x, DataLoader | Dataset | Data | Iterator):
        return True
    # Hugging Face's data sets are no subclass of torch's.
    return hasattr(x, "with_format") or (isinstance(x, list) and bool(x) and _is_batch(x[0]))


def _is_batch(first: Any) -> bool:
    if isinstance(first, Mapping):
        return _is_array(first.get(TARGETS)) and any(map(_is_array, first.values()))
    return (
        isinstance(first, tuple | list)
        and len(first) > 1
        and isinstance(first[0], Tensor)
        and first[0].ndim > 1
    )


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def is_tree(x: Any, network: nn.Module | None) -> bool:
    """Whether x is several arrays. For a `forward` of one argument, a tuple is still its rows."""
    if isinstance(x, Mapping):
        return network is not None and any(map(_is_array, x.values()))
    is_arrays = isinstance(x, tuple) and bool(x) and all(map(_is_array, x))
    return is_arrays and network is not None and (len(x) == 1 or not takes_one_argument(network))


def takes_one_argument(network: nn.Module) -> bool:
    arguments = inspect.signature(
        getattr(network, "_orig_mod", network).forward
    ).parameters.values()
    return len(arguments) == 1 and all(
        one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD) for one in arguments
    )


def as_tree(x: Any) -> Inputs:
    """Plain containers of tensors with equally many rows."""
    if isinstance(x, Mapping):
        x = {key: part for key, part in x.items() if key != TARGETS}
    elif isinstance(x, tuple | list) and x and all(map(_is_array, x)):
        x = tuple(x)  # A loader makes a list of a tuple.
    else:
        return as_tensor(x, "x")
    x = tree_map_only((Tensor, np.ndarray), lambda part: as_tensor(part, "x"), x)
    if len(lengths := {len(part) for part in tensors_of(x)}) != 1:
        found = f"have {sorted(lengths)} rows" if lengths else "hold no tensor"
        raise TorchemError(f"The parts of x {found}. Each needs one entry for every row.")
    return x


def tensors_of(x: Inputs) -> list[Tensor]:
    return (
        [x] if isinstance(x, Tensor) else [one for one in tree_leaves(x) if isinstance(one, Tensor)]
    )


def rows_of(x: Inputs) -> int:
    return len(tensors_of(x)[0])


def mapped(change: Callable[[Tensor], Tensor], x: Inputs) -> Inputs:
    return change(x) if isinstance(x, Tensor) else tree_map_only(Tensor, change, x)


class Data(ABC):
    """Batches that can be read again and again. Shuffling draws on torch's random generator."""

    #: Told how many batches of a pass have been read, and of how many if that is known.
    on_batch: Callable[[int, int | None], None] | None = None
    #: Whether each of Lightning's processes has a share of the rows.
    is_shared = False
    #: Whether the user says that a trained network has never seen these rows.
    is_held_out = False

    @staticmethod
    def of(
        x: Any, y: Any = None, times: Any = None, weights: Any = None, batch_size: int | None = None
    ) -> "Data":
        """From the arguments of a call: a loader, a data set, or the rows themselves."""
        size = batch_size if batch_size is None else count("batch_size", batch_size)
        if not is_loader(x):
            if y is None and isinstance(x, Mapping):
                y = x.get(TARGETS)
            return Arrays(Batch(as_tree(x), y, times, weights), size)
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
            x = DataLoader(
                x if isinstance(x, Dataset) else x.with_format("torch"), size or DEFAULT_BATCH
            )
        elif size is not None:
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

    def with_inputs(self, x: Inputs) -> "Data":
        """The same rows in memory, with x in place of their inputs."""
        assert self.whole is not None
        changed = copy.copy(self)
        changed.whole = self.whole._replace(x=x)
        vars(changed).pop("first", None)
        return changed

    def noting(self, checksums: list[np.ndarray]) -> Iterator[Batch]:
        """One pass, which appends each batch's checksums."""
        for batch in self:
            checksums.append(identity.checksums(batch.parts))
            yield batch

    def _in_order(self) -> "Data":
        """In the order by which the user can find a row."""
        return self

    @contextmanager
    def naming_bad_rows(self) -> Iterator[None]:
        """An error counts rows within its batch. This one also says where that batch is."""
        try:
            yield
        except TorchemError:
            if self.whole is not None:
                self.whole.check()
                raise
            start = 0
            for batch in self._in_order()._batches():
                try:
                    batch.check()
                except TorchemError as error:
                    where = f"In the batch that begins at row {start} of the data"
                    raise TorchemError(f"{where}, {error}") from None
                start += batch.rows
            raise

    #: Where they are known without reading.
    rows: int | None = None
    length: int | None = None
    #: The rows, if they are arrays in memory.
    whole: Batch | None = None
    #: Whether the order of the rows may stand for time.
    is_in_order = False
    #: Whether a sampler is known to mix the rows.
    shuffles = False

    def __iter__(self) -> Iterator[Batch]:
        for done, batch in enumerate(self._batches(), 1):
            yield batch
            if self.on_batch is not None:
                self.on_batch(done, self.length)

    @cached_property
    def first(self) -> Batch:
        with torch.random.fork_rng(devices=[]):
            if (batch := next(self._batches(), None)) is None:
                raise TorchemError("The loader gives no batch.")
        return batch

    @property
    def is_ragged(self) -> bool:
        """Whether the first batches of tensors differ in shape, as padded sequences do."""
        if self.whole is not None:
            return False
        with torch.random.fork_rng(devices=[]):
            return len({batch.x.shape[1:] for batch in islice(self._batches(), 16)}) > 1

    def joined(self) -> tuple[Any, ...]:
        """All of it in memory, as x, y, times and weights."""
        batches = [Batch(*(kept(part) for part in batch)) for batch in self._batches()]
        if len({tuple(batch.x.shape[1:]) for batch in batches}) > 1:
            raise TorchemError("The batches differ in shape, which needs covariance='kronecker'.")
        return joined(batches)


def kept(batch: Any) -> Any:
    """A worker's batch holds open descriptors for as long as it lives, and a copy does not."""
    return tree_map_only(Tensor, lambda part: part.clone() if part.is_shared() else part, batch)


def _census(data: Data) -> tuple[np.ndarray, bool]:
    """The checksums of one pass, and whether equal rows among them are copies."""
    sums, probe, rows = [], [], 0
    for batch in data._batches():
        sums.append(identity.checksums(parts := batch.parts))
        if rows < identity.PROBED_ROWS:
            probe.append([*map(identity.probed, parts)])
        rows += batch.rows
    return (found := np.vstack(sums)), identity.are_copies(identity.keys_of(found), probe)


def _originals(data: Data) -> np.ndarray:
    """For each row of one pass, the place of the first copy of it."""
    sums, are_copies = _census(data)
    return identity.firsts(identity.keys_of(sums)) if are_copies else np.arange(len(sums))


class Arrays(Data):
    rows: int
    length: int
    whole: Batch

    def __init__(self, batch: Batch, batch_size: int | None, places: Tensor | None = None) -> None:
        """With `places`, it has those rows only, and shuffles them."""
        self.whole, self._size, self._places = batch, batch_size or DEFAULT_BATCH, places
        self.rows = batch.rows if places is None else len(places)
        self.length, self.is_in_order = math.ceil(self.rows / self._size), batch_size is None

    @cached_property
    def first(self) -> Batch:
        return self.whole._replace(x=mapped(lambda part: part[: self._size], self.whole.x))

    def _batches(self) -> Iterator[Batch]:
        whole = self.whole
        others = map(_indexable, whole[1:], ("y", "times", "sample_weight"), [whole.rows] * 3)
        whole, order = Batch(whole.x, *others), torch.arange(self.rows, device="cpu")
        if self._places is not None:
            order = self._places[torch.randperm(self.rows, device="cpu")]
        for rows in order.tensor_split(self.length) if self.rows else ():
            yield whole.take(rows.numpy())

    def split(self, seed: int) -> tuple[Data, Data, Data]:
        held = identity.held_out(_originals(self), seed)
        fitted, others, both = self._with_rows(~held), self._with_rows(held), self.shuffled()
        fitted.on_batch = both.on_batch = self.on_batch
        return fitted, others, both

    def shuffled(self) -> Data:
        return self._with_rows(np.ones(self.rows, bool))

    def _with_rows(self, mask: np.ndarray) -> Data:
        return Arrays(self.whole, self._size, torch.from_numpy(mask.nonzero()[0]))

    def joined(self) -> tuple[Any, ...]:
        return tuple(self.whole)


def _indexable(part: Any, name: str, rows: int) -> Any:
    """A tensor or a NumPy array, with None for a missing label."""
    if hasattr(part, "isna") and np.asarray(part).dtype == object:
        part = np.where(part.isna(), None, part)
    elif isinstance(part, list | tuple) and any(isinstance(one, str | None) for one in part):
        part = np.array(part, dtype=object)
    elif part is not None:
        part = off_apple(part) if isinstance(part, Tensor) else np.asanyarray(part)
    if part is not None and part.ndim and len(part) != rows:
        raise TorchemError(f"{name} has {len(part)} rows, but the inputs have {rows}.")
    return part


def _changed(loader: DataLoader, **attributes: Any) -> DataLoader:
    """A loader refuses a new sampler, and its workers must not be shared."""
    loader = copy.copy(loader)
    vars(loader).update(attributes, _iterator=None)
    return loader


def with_every_row(loader: Any) -> Any:
    """`drop_last` and draws with replacement serve an optimiser's steps, and would lose rows."""
    if not isinstance(loader, DataLoader):
        return loader
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    if not isinstance(batches := getattr(loader, name), BatchSampler):
        return loader
    rows: Any = getattr(batches, "sampler", None)
    draws = type(rows) is RandomSampler and (rows.replacement or len(rows) != len(rows.data_source))
    if not (draws or getattr(batches, "drop_last", False)):
        return loader
    batches = copy.copy(batches)
    batches.drop_last = False
    if draws:
        batches.sampler = RandomSampler(rows.data_source)
    return _changed(loader, **{name: batches}, drop_last=False)


def has_sampler(loader: Any) -> bool:
    """Whether its rows are fetched by their indices."""
    is_plain = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    return is_plain and loader.batch_sampler is not None


def _indices(loader: DataLoader) -> list[Any]:
    assert loader.batch_sampler is not None
    return [row for rows in loader.batch_sampler for row in rows]


def shuffles(loader: Any) -> bool:
    sampler = getattr(loader.batch_sampler, "sampler", ()) if has_sampler(loader) else ()
    with torch.random.fork_rng(devices=[]):
        places = [*islice(sampler, 1000)]
    return all(isinstance(place, Integral) for place in places) and places != sorted(places)


def check_one_pass_is_all(loader: Any) -> None:
    """For a model that keeps the rows of one pass."""
    with torch.random.fork_rng(devices=[]):
        if has_sampler(loader) and {*map(str, _indices(loader))} != {*map(str, _indices(loader))}:
            raise TorchemError(
                "The loader's sampler draws other rows in every pass, but this model keeps the "
                "rows of one. Give each row once, with any weights as (x, y, times, weights) or "
                "sample_weight, or use covariance='kronecker'."
            )


class Loader(Data):
    """Anything that yields batches."""

    def __init__(self, loader: Any, limit: int | None = None) -> None:
        """With a sampler, a pass of training may be limited to some batches."""
        self._loader, self._limit = with_every_row(loader), limit
        if has_sampler(loader):
            self.rows = len(loader.dataset)
            self.length = len(self._loader) if isinstance(loader.batch_sampler, Sized) else None

    @property
    def shuffles(self) -> bool:  # type: ignore[override]
        return shuffles(self._loader)

    def _batches(self) -> Iterator[Batch]:
        return map(Batch.of, self._loader)

    def joined(self) -> tuple[Any, ...]:
        check_one_pass_is_all(self._loader)
        sampler = getattr(getattr(self._loader, "batch_sampler", None), "sampler", None)
        return Data.joined(self._in_order() if type(sampler) is RandomSampler else self)

    def _in_order(self) -> "Loader":
        if self.rows is None or type(batches := self._loader.batch_sampler) is not BatchSampler:
            return self
        batches = BatchSampler(range(self.rows), batches.batch_size, False)
        return Loader(_changed(self._loader, batch_sampler=batches))

    def shuffled(self) -> Data:
        return self if self.rows is None else self._with_rows(np.ones(self.rows, bool), self._limit)

    def split(self, seed: int) -> tuple[Data, Data, Data]:
        """By the rows' indices where there is a sampler, and otherwise by what they hold."""
        fitted: Data
        if self.rows is not None:
            held = identity.held_out(self._original_indices, seed)
            fitted, others = self._with_rows(~held, self._limit), self._with_rows(held)
        else:
            keys, originals, parts = self._recognised
            counts = Counter(keys[identity.held_out(originals, seed)].tolist())
            fitted, others = (_Sifted(self, parts, counts, is_held) for is_held in (False, True))
        both = copy.copy(self.shuffled())
        fitted.on_batch = both.on_batch = self.on_batch
        return fitted, others, both

    @cached_property
    def _original_indices(self) -> np.ndarray:
        batches = [[*rows] for rows in self._in_order()._loader.batch_sampler]
        indices, found = np.concatenate(batches).astype(int), np.arange(self.rows or 0)
        found[indices] = indices[_originals(Loader(_changed(self._loader, batch_sampler=batches)))]
        return found

    @cached_property
    def _recognised(self) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """The rows' keys, their originals, and the parts that give the keys, or none for places."""
        (one, are_copies), (other, _) = _census(self), _census(self)
        if len(one) == len(other):
            steady = (np.sort(one, 0) == np.sort(other, 0)).all(0)
            parts = steady.nonzero()[0].tolist()
            keys, places = np.sort(identity.keys_of(one[:, parts])), np.arange(len(one))
            if steady.all():
                return keys, keys if are_copies else places, parts
            # The inputs are augmented. A measured target still tells its row, and a label does not.
            is_measured = steady[-1] and as_array(self.first.y).dtype.kind == "f"
            if is_measured and identity.collision(keys) < TELLING:
                return keys, keys, parts
            is_unmoved = parts and (one[:, parts] == other[:, parts]).all()
            # Labels that are sorted would not show a shuffle.
            if is_unmoved and (np.diff(one[:, parts], axis=0) != 0).any(1).mean() > TELLING:
                return places, places, []
        raise TorchemError(
            "The loader's rows cannot be told apart from pass to pass, so none can be held out to "
            "judge the fit by. Give a Dataset with __getitem__ and __len__, which may augment its "
            "rows, or a stream with the same rows in every pass, such as list(loader)."
        )

    def _with_rows(self, mask: np.ndarray, limit: int | None = None) -> "Loader":
        batches = _MaskedSampler(self._loader.batch_sampler, mask, limit)
        found = Loader(_changed(self._loader, batch_sampler=batches))
        found.rows = int(mask.sum())
        return found


class _Sifted(Loader):
    """The rows of a stream that are held out, or the others."""

    def __init__(self, stream: Loader, parts: list[int], held: Counter, is_held: bool) -> None:
        """`held` says how many rows of each key are held out. Which of them makes no difference."""
        super().__init__(stream._loader)
        self._parts, self._held, self._is_held = parts, held, is_held

    def _batches(self) -> Iterator[Batch]:
        left, start = self._held.copy(), 0
        for batch in super()._batches():
            keys = np.arange(start, start := start + batch.rows)
            if self._parts:
                keys = identity.keys_of(identity.checksums([batch.parts[at] for at in self._parts]))
            held = np.zeros(batch.rows, bool)
            for row, key in enumerate(keys.tolist()):
                if left[key]:
                    held[row], left[key] = True, left[key] - 1
            if len(rows := (held == self._is_held).nonzero()[0]):
                yield batch.take(rows)


class _MaskedSampler:
    """A batch sampler's rows that a mask keeps. Plain batches are shuffled and filled up again."""

    def __init__(self, batches: Any, mask: np.ndarray, limit: int | None) -> None:
        self._batches, self._mask, self._limit = batches, mask, limit
        self._is_plain = type(batches) is BatchSampler
        self._length = len(batches) if self._is_plain else sum(1 for _ in batches)

    def __len__(self) -> int:
        """The same in every process, which must all take equally many steps."""
        return min(self._count, self._limit or self._count)

    @property
    def _count(self) -> int:
        if not self._is_plain:
            return self._length
        return math.ceil(len(self._batches.sampler) * self._mask.mean() / self._batches.batch_size)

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
