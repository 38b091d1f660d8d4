"""Inputs, targets and times that belong together, in the user's units."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchem.core.arrays import as_inputs, as_targets, as_times
from torchem.errors import TorchemError


class Rows(NamedTuple):
    """NaN in `y` is a missing target; dates are days since 1970."""

    x: Tensor
    y: Tensor
    times: Tensor | None = None

    @classmethod
    def checked(cls, x: Any, y: Any, times: Any = None) -> "Rows":
        inputs = as_inputs(x)
        return cls(inputs, as_targets(y, len(inputs)), as_times(times, len(inputs)))

    @property
    def has_target(self) -> Tensor:
        return ~self.y.isnan()[..., None].flatten(1).all(1)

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

    def take(self, rows: slice | Tensor) -> "Rows":
        return Rows(self.x[rows], self.y[rows], None if self.times is None else self.times[rows])

    def clock(self, start: float = 0.0, step: float = 1.0) -> Tensor:
        """The times, or even steps for rows that have none."""
        if self.times is not None:
            return self.times
        return start + step * torch.arange(len(self.x), dtype=torch.float64, device=self.x.device)


def joined(batches: Sequence[Any]) -> tuple[Any, ...]:
    """An epoch's batches as one."""
    if not batches or any(
        not isinstance(batch, tuple | list) or len(batch) not in (2, 3) for batch in batches
    ):
        raise TorchemError("Each batch must be (x, y) or (x, y, times).")
    if len(batches) == 1:
        return tuple(batches[0])
    return tuple(
        # A data loader leaves text labels as a tuple.
        torch.cat(parts) if isinstance(parts[0], Tensor) else [*chain(*parts)]
        for parts in zip(*batches, strict=True)
        if parts[0] is not None
    )
