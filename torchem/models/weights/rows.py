"""Inputs, targets and times that belong together, in the user's units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchem.errors import TorchemError
from torchem.models.arrays import as_inputs, as_targets, as_times


class Rows(NamedTuple):
    x: Tensor
    y: Tensor
    times: Tensor | None

    @classmethod
    def checked(cls, x: Any, y: Any, times: Any = None) -> "Rows":
        inputs = as_inputs(x)
        return cls(inputs, as_targets(y, len(inputs)), as_times(times, len(inputs)))

    @classmethod
    def joined(cls, batches: Sequence[Any]) -> "Rows":
        if not batches or any(
            not isinstance(batch, tuple | list) or len(batch) not in (2, 3) for batch in batches
        ):
            raise TorchemError("Each batch must be (x, y) or (x, y, times).")
        if len(batches) == 1:
            return cls.checked(*batches[0])
        columns = zip(*batches, strict=True)
        return cls.checked(*(torch.cat(parts) for parts in columns if parts[0] is not None))

    def batch(self) -> tuple[Tensor, ...]:
        return tuple(part for part in self if part is not None)

    def to(self, device: torch.device) -> "Rows":
        times = None if self.times is None else self.times.to(device)
        return Rows(self.x.to(device), self.y.to(device), times)

    def in_time_order(self) -> tuple["Rows", Tensor]:
        """The sorted rows, and the index that puts them back."""
        if self.times is None:
            return self, torch.arange(len(self.x), device=self.x.device)
        times, order = self.times.sort(stable=True)
        return Rows(self.x[order], self.y[order], times), order.argsort()

    def fingerprint(self) -> list[float]:
        """Tells these rows, in this order, from others."""
        place = torch.arange(len(self.x), device=self.x.device).double().add(1).sqrt()
        parts = (self.x, self.y, self.clock())
        sums = (part.reshape(len(place), -1).double().abs().nansum(1) @ place for part in parts)
        return [len(place), *map(float, sums)]

    def matches(self, fingerprint: list[float]) -> bool:
        return all(map(math.isclose, self.fingerprint(), fingerprint))

    def clock(self, start: float = 0.0, step: float = 1.0) -> Tensor:
        """The times, or even steps for rows that have none."""
        if self.times is not None:
            return self.times
        return start + step * torch.arange(len(self.x), dtype=torch.float64, device=self.x.device)
