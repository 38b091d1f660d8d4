"""Inputs, targets and times that belong together, in the user's units."""

import hashlib
import math
import struct
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.data.arrays import as_inputs, as_targets, as_times, as_weights
from torchem.errors import TorchemError


class Rows(NamedTuple):
    """NaN in `y` is a missing target; dates are days since 1970."""

    x: Tensor
    y: Tensor
    times: Tensor | None = None
    weights: Tensor | None = None

    @classmethod
    def checked(
        cls, x: Any, y: Any, times: Any = None, weights: Any = None, gaps: bool = False
    ) -> "Rows":
        """With `gaps`, NaN marks a missing input too."""
        rows = len(inputs := as_inputs(x, gaps=gaps))
        return cls(inputs, as_targets(y, rows), as_times(times, rows), as_weights(weights, rows))

    @property
    def has_target(self) -> Tensor:
        return ~self.y.isnan()[..., None].flatten(1).all(1)

    def to(self, device: torch.device) -> "Rows":
        if all(part is None or part.device == device for part in self):
            return self
        return self._mapped(lambda part: part.to(device))

    @property
    def is_in_order(self) -> bool:
        return self.times is None or self.times.shape[0] == 1 or bool(self.times.diff().min() >= 0)

    def in_time_order(self) -> tuple["Rows", Tensor]:
        """The sorted rows, and the index that puts them back."""
        if self.times is None:
            return self, torch.arange(len(self.x), device=self.x.device)
        order = self.times.argsort(stable=True)
        return self.take(order), order.argsort()

    def fingerprint(self) -> list[float]:
        """Tells these rows, in this order, from others. Its last number heeds no order."""
        place = torch.arange(len(self.x), device=self.x.device).double().add(1).sqrt()
        parts = self.x, self.y, self.clock()
        sums = (part.reshape(len(place), -1).double().abs().nansum(1) @ place for part in parts)
        own = signatures(self.x, self.y, *([] if self.weights is None else [self.weights]))
        return [len(place), *map(float, sums), float(own @ place), float(own.sum())]

    def matches(self, fingerprint: list[float], in_order: bool = True) -> bool:
        """A fingerprint of format version 1 lacks the last two numbers."""
        own = self.fingerprint()
        if not in_order and len(own) == len(fingerprint):
            return math.isclose(own[-1], fingerprint[-1])
        return all(map(math.isclose, own, fingerprint))

    def take(self, rows: slice | Tensor) -> "Rows":
        return self._mapped(lambda part: part[rows])

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Rows":
        others = (None if part is None else change(part) for part in (self.times, self.weights))
        return Rows(change(self.x), change(self.y), *others)

    def clock(self, start: float = 0.0, step: float = 1.0) -> Tensor:
        """The times, or even steps for rows that have none."""
        if self.times is not None:
            return self.times
        return start + step * torch.arange(len(self.x), dtype=torch.float64, device=self.x.device)


def digest_of(values: np.ndarray, time: float | None = None) -> int:
    """A one-way hash of a row's numbers, in 64 bits."""
    plain = np.fmin(values + 0.0, math.inf, dtype=float)  # With one zero, and one NaN.
    return stamped(hashlib.blake2b(plain.tobytes(), digest_size=8).digest(), time)


def stamped(digest: bytes, time: float | None) -> int:
    if time is not None:
        digest = hashlib.blake2b(digest + struct.pack("<d", time + 0.0), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def signatures(*parts: Tensor) -> Tensor:
    """A positive number for each row, which any change of its entries moves, but rounding not."""
    total, done = torch.zeros(len(parts[0]), dtype=torch.float64, device=parts[0].device), 1
    for part in parts:
        values = part.reshape(len(part), part[0].numel()).double().nan_to_num(math.pi).asinh_()
        places = torch.arange(done, done := done + values.shape[1], device=part.device)
        total += values @ (2 + places.double().square().sin())
    return 2 + total.sin()


def joined(batches: Sequence[Any]) -> tuple[Any, ...]:
    """An epoch's batches as one: x, y, times and weights, of which the last two may be None."""
    if not batches or not all(
        isinstance(one, tuple | list) and 2 <= len(one) <= 4 for one in batches
    ):
        raise TorchemError("Each batch must be (x, y), (x, y, times) or (x, y, times, weights).")
    whole = batches[0] if len(batches) == 1 else map(_joined, zip(*batches, strict=True))
    return (*whole, None, None)[:4]


def _joined(parts: Sequence[Any]) -> Any:
    if parts[0] is None:
        return None
    # A data loader leaves text labels as a tuple.
    return torch.cat([*parts]) if isinstance(parts[0], Tensor) else [*chain(*parts)]
