"""What a forecaster's calls were given, as series of values, inputs and times."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.arrays import as_inputs, as_targets, as_times, kind_of_times
from torchem.errors import TorchemError
from torchem.tables.frames import as_table, is_named
from torchem.tables.schema import Schema


class Given(NamedTuple):
    y: Tensor
    x: Tensor
    times: np.ndarray | None
    dates: bool

    @classmethod
    def of(cls, y: Any, times: Any, x: Any, schema: Schema | None) -> "Given":
        values = as_targets(y).double().cpu()
        if values[0].numel() != 1:
            raise TorchemError("A forecaster takes one target. Give several series as a list.")
        times = dates_of(y) if times is None else times
        when = as_times(times, len(values))
        days = None if when is None else when.cpu().numpy()
        inputs = inputs_of(x, len(values), schema)
        return cls(values.flatten(), inputs, days, kind_of_times(times) == "dates")

    def in_order(self) -> "Given":
        if self.times is None:
            return self
        order = np.argsort(self.times, kind="stable")
        return Given(self.y[order], self.x[order], self.times[order], self.dates)


def dates_of(y: Any) -> Any:
    """A pandas index of dates, as the clock on the wall shows them if they are whole days."""
    index = getattr(y, "index", None)
    if isinstance(index, pd.DatetimeIndex) and (index == index.normalize()).all():
        return index.tz_localize(None)
    return index if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) else None


def inputs_of(x: Any, rows: int, schema: Schema | None) -> Tensor:
    if x is None:
        return torch.empty(rows, 0, dtype=torch.float64)
    if schema and schema.inputs and is_named(x):
        x = schema.read_inputs(schema.renamed(as_table(x)))
    inputs = as_inputs(x, gaps=True).double().cpu()
    if len(inputs) != rows:
        raise TorchemError(f"x has {len(inputs)} rows, where {rows} are needed.")
    return inputs.reshape(rows, -1)
