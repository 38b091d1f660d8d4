"""One or several sequences of rows, checked and joined end to end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchem.data.arrays import as_targets, refuse_markers
from torchem.data.gaps import spread
from torchem.data.labels import Layout
from torchem.data.panel import SeriesRows, each_of
from torchem.data.rows import signatures
from torchem.errors import TorchemError


@dataclass(frozen=True)
class Sequences:
    """NaN marks a missing entry of `y` or of the inputs `u`."""

    y: Float[Tensor, "rows outputs"]
    u: Float[Tensor, "rows inputs"]
    lengths: list[int]

    @classmethod
    def spread(cls, sequences: Sequence[SeriesRows], steps: Sequence[np.ndarray]) -> "Sequences":
        """Each one's rows at its steps, on the CPU."""
        y = [spread(rows.y, at) for rows, at in zip(sequences, steps, strict=True)]
        u = [spread(rows.x, at) for rows, at in zip(sequences, steps, strict=True)]
        return cls(torch.from_numpy(np.vstack(y)), torch.from_numpy(np.vstack(u)), [*map(len, y)])

    @cached_property
    def spans(self) -> list[slice]:
        stops = list(accumulate(self.lengths))
        return [slice(stop - length, stop) for stop, length in zip(stops, self.lengths)]

    @cached_property
    def positions(self) -> Tensor:
        """Each row's place in its sequence."""
        return torch.cat([torch.arange(length, device=self.y.device) for length in self.lengths])

    @cached_property
    def firsts(self) -> Bool[Tensor, " rows"]:
        return self.positions == 0

    def take(self, spans: Sequence[slice]) -> "Sequences":
        y, u = (torch.cat([part[span] for span in spans]) for part in (self.y, self.u))
        return Sequences(y, u, [span.stop - span.start for span in spans])

    def to(self, device: torch.device) -> "Sequences":
        return replace(self, y=self.y.to(device), u=self.u.to(device))

    def _signature(self, span: slice) -> list[float]:
        place = (self.positions[span] + 1.0).double().sqrt()
        return [len(place), *(float(part[span].nansum(1) @ place) for part in (self.y, self.u))]

    def in_standard_order(self) -> "Sequences":
        """So that the order in which they were given cannot change a fit."""
        return self.take(sorted(self.spans, key=self._signature))

    def fingerprint(self) -> list[float]:
        """Tells these rows from others."""
        digest = signatures(self.y, self.u) @ (self.positions + 1.0).double().sqrt()
        return [*self._signature(slice(None)), len(self.lengths), float(digest)]

    def check_same(self, fingerprint: list[float]) -> None:
        if not all(map(math.isclose, self.fingerprint(), fingerprint)):
            raise TorchemError("The run being resumed was trained on other data than these rows.")


@dataclass(frozen=True)
class Format:
    """How the user gave the training rows, which is how new rows are read and results shown."""

    name: str
    shape: tuple[int, ...]
    dtype: torch.dtype
    inputs: int

    @classmethod
    def of(cls, name: str, y: Tensor, u: Any) -> "Format":
        """From one sequence."""
        dtype = y.dtype if y.is_floating_point() else torch.float64
        inputs = 0 if u is None else as_targets(u, what="u")[0].numel()
        return cls(name, tuple(y.shape[1:]), dtype, inputs)

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    @property
    def layout(self) -> Layout:
        return Layout(self.shape, self.dtype)

    def read_y(self, y: Any, what: str | None = None) -> Tensor:
        return _columns(y, self.outputs, what or self.name)

    def read_u(self, u: Any, rows: int | None, what: str = "u") -> Tensor:
        if (u is None) != (self.inputs == 0):
            had = f"{self.inputs} inputs, so it needs" if u is None else "no inputs, so it takes no"
            raise TorchemError(f"The model was trained with {had} u.")
        if u is None:
            return torch.empty(rows or 0, 0, dtype=torch.float64)
        inputs = _columns(u, self.inputs, what)
        if rows is not None and len(inputs) != rows:
            raise TorchemError(f"{what} has {len(inputs)} rows, where {rows} are needed.")
        return inputs


def from_batches(batches: Sequence[Any]) -> tuple[Any, Any]:
    """An epoch's y and u. A batch is y or (y, u), and holds one sequence or a list of them."""
    pairs = [batch if isinstance(batch, list | tuple) else (batch,) for batch in batches]
    if not pairs or any(len(pair) not in (1, 2) for pair in pairs):
        raise TorchemError("Each batch must be one sequence: y, or (y, u).")
    if len(pairs) == 1:
        return pairs[0][0], pairs[0][1] if len(pairs[0]) == 2 else None
    y = [sequence for pair in pairs for sequence in each_of(pair[0])]
    u = [sequence for pair in pairs if len(pair) == 2 for sequence in each_of(pair[1])]
    return y, u or None


def _columns(values: Any, count: int, what: str) -> Tensor:
    tensor = as_targets(values, what=what)
    if tensor.ndim > 2:
        raise TorchemError(
            f"{what} has shape {tuple(tensor.shape)}. Give (rows, columns), or a list of such "
            "arrays for several sequences."
        )
    if tensor[0].numel() != count:
        raise TorchemError(f"{what} has {tensor[0].numel()} columns, but {count} are expected.")
    refuse_markers(tensor, what)
    return tensor.reshape(len(tensor), count).double()


def interpolated(values: Float[Tensor, "rows columns"], lengths: list[int]) -> Tensor:
    """Gaps filled linearly within each sequence; with the column's mean if it has no value."""
    if not values.isnan().any():
        return values
    filled = values.cpu().numpy().copy()
    means = values.nanmean(0).nan_to_num().tolist()
    for part in np.split(filled, list(accumulate(lengths))[:-1]):
        for column, mean in zip(part.T, means, strict=True):
            known = np.flatnonzero(~np.isnan(column))
            column[:] = np.interp(range(len(column)), known, column[known]) if len(known) else mean
    return torch.from_numpy(filled).to(values)
