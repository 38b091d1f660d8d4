"""Inputs, targets, times and weights that belong together, in the user's units."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.data.arrays import as_inputs, as_targets, as_times, as_weights
from torchem.data.labels import Labels
from torchem.data.trees import TARGETS, Inputs, as_tree, check_lengths, mapped, rows_of, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple

_NO_BATCH = "Each batch must be (x, y), (x, y, times) or (x, y, times, weights)."


class Batch(NamedTuple):
    """Rows as they were given. y may hold labels, and the times dates."""

    x: Inputs
    y: Any = None
    times: Any = None
    weights: Any = None

    @classmethod
    def of(cls, yielded: Any) -> "Batch":
        """From what a loader yields."""
        if isinstance(yielded, Mapping):
            return cls(as_tree(yielded, yielded.get(TARGETS)), yielded.get(TARGETS))
        if not isinstance(yielded, tuple | list):
            return cls(as_tree(yielded))
        if not 1 <= len(yielded) <= 4:
            raise TorchemError(_NO_BATCH)
        return cls(as_tree(*yielded[:2]), *yielded[1:])

    @classmethod
    def joined(cls, batches: Sequence[Any]) -> "Batch":
        """An epoch's batches as one."""
        if not batches or not all(
            isinstance(batch, tuple | list) and 2 <= len(batch) <= 4 for batch in batches
        ):
            raise TorchemError(_NO_BATCH)
        return cls(*(batches[0] if len(batches) == 1 else map(_joined, zip(*batches, strict=True))))

    @property
    def rows(self) -> int:
        return rows_of(self.x)

    @property
    def targets(self) -> Any:
        if self.y is None:
            raise TorchemError("A batch has no targets. Give (x, y), or a mapping with 'labels'.")
        return self.y

    @property
    def parts(self) -> list[Any]:
        """What makes a row the row that it is. The targets come last."""
        return [*tensors_of(self.x), _indexable(self.y, "y", self.rows)]

    def checked(self, labels: Labels | None = None, gaps: bool = False) -> "Rows":
        """With `gaps`, NaN marks a missing input too. Without targets, y has no columns."""
        x = mapped(partial(as_inputs, gaps=gaps), self.x)
        check_lengths(x)
        size = rows_of(x)
        if self.y is None:
            y = torch.empty(size, 0, device="cpu")
        else:
            y = as_targets(labels.encode(self.y) if labels else self.y, size)
        return Rows(x, y, as_times(self.times, size), as_weights(self.weights, size))

    def indexable(self) -> "Batch":
        """With tensors or NumPy arrays, as `take` needs."""
        y, times = _indexable(self.y, "y", self.rows), _indexable(self.times, "times", self.rows)
        weights = self.weights if np.ndim(self.weights) else as_weights(self.weights, self.rows)
        return Batch(self.x, y, times, _indexable(weights, "sample_weight", self.rows))

    def take(self, rows: slice | np.ndarray) -> "Batch":
        return Batch(*each_part(itemgetter(rows), self))


class Rows(NamedTuple):
    """Checked rows. NaN in `y` is a missing target; dates are days since 1970."""

    #: Under the Kronecker form, any `Inputs`.
    x: Tensor
    y: Tensor
    times: Tensor | None = None
    weights: Tensor | None = None

    @property
    def has_target(self) -> Tensor:
        return ~self.y.isnan()[..., None].flatten(1).all(1)

    @property
    def counts(self) -> Tensor:
        """How many observations each row stands for."""
        return self.has_target.double() if self.weights is None else self.has_target * self.weights

    def to(self, device: torch.device) -> "Rows":
        return Rows(*each_part(lambda part: part.to(device), self))

    @property
    def is_in_order(self) -> bool:
        return self.times is None or self.times.shape[0] == 1 or bool(self.times.diff().min() >= 0)

    def in_time_order(self) -> tuple["Rows", Tensor]:
        """The sorted rows, and the index that puts them back."""
        if self.times is None:
            return self, torch.arange(len(self.y), device=self.y.device)
        order = self.times.argsort(stable=True)
        return self.take(order), order.argsort()

    def fingerprint(self) -> list[float]:
        """Tells these rows, in this order, from others. Its last number heeds no order."""
        place = torch.arange(len(self.x), device=self.x.device).double().add(1).sqrt()
        parts = self.x, self.y, self.clock()
        sums = (part.reshape(len(place), -1).double().abs().nansum(1) @ place for part in parts)
        each = signatures(self.x, self.y, *([] if self.weights is None else [self.weights]))
        return [len(place), *map(float, sums), float(each @ place), float(each.sum())]

    def matches(self, fingerprint: list[float], in_order: bool = True) -> bool:
        present = self.fingerprint()
        return all(map(math.isclose, present, fingerprint)) or (
            not in_order and math.isclose(present[-1], fingerprint[-1])
        )

    def take(self, rows: slice | Tensor | np.ndarray) -> "Rows":
        return Rows(*each_part(itemgetter(rows), self))

    def clock(self, start: float = 0.0, step: float = 1.0) -> Tensor:
        """The times, or even steps for rows that have none."""
        if self.times is not None:
            return self.times
        return start + step * torch.arange(len(self.y), dtype=torch.float64, device=self.y.device)


def each_part(change: Callable[[Any], Any], rows: Batch | Rows) -> Iterator[Any]:
    return (None if part is None else mapped(change, part) for part in rows)


def signatures(*parts: Tensor) -> Tensor:
    """A positive number for each row, which any change of its entries moves, but rounding not."""
    total, done = torch.zeros(len(parts[0]), dtype=torch.float64, device=parts[0].device), 1
    for part in parts:
        values = part.reshape(len(part), part[0].numel()).double().nan_to_num(math.pi).asinh_()
        places = torch.arange(done, done + values.shape[1], device=part.device)
        total += values @ (2 + places.double().square().sin())
        done += values.shape[1]
    return 2 + total.sin()


def _joined(parts: Sequence[Any]) -> Any:
    if parts[0] is None:
        return None
    # A data loader leaves text labels as a tuple.
    return torch.cat([*parts]) if isinstance(parts[0], Tensor) else [*chain(*parts)]


def _indexable(part: Any, name: str, rows: int) -> Any:
    """A tensor or a NumPy array, with None for a missing label."""
    if part is None:
        return None
    if hasattr(part, "isna") and np.asarray(part).dtype == object:
        part = np.where(part.isna(), None, part)
    elif isinstance(part, list | tuple) and any(isinstance(cell, str | None) for cell in part):
        part = np.array(part, dtype=object)
    part = off_apple(part) if isinstance(part, Tensor) else np.asanyarray(part)
    part = part if part.ndim else part[None]  # A lone value is one row.
    if len(part) != rows:
        raise TorchemError(f"{name} has {len(part)} rows, but the inputs have {rows}.")
    return part
