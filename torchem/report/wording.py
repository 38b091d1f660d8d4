"""Numbers, times and tables as the report writes them."""

import math
from typing import SupportsFloat

import pandas as pd
import torch

from torchem.report.scores import PerOutput
from torchem.tables.dataset import Dataset


def number(value: float) -> str:
    if not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def moment(dataset: Dataset, when: SupportsFloat) -> str:
    time = float(when)
    if dataset.dates:
        return str(pd.Timestamp(round(time * 86_400), unit="s")).removesuffix(" 00:00:00")
    return f"row {time:,.0f}" if dataset.train.times is None else f"time {time:.12g}"


def per_target(dataset: Dataset, values: PerOutput, form: str = "") -> str:
    show = form.format if form else number
    pairs = zip(values.tolist(), dataset.target_names, strict=True)
    named = [(value, name) for value, name in pairs if not math.isnan(value)]
    if len(named) > 3:
        return f"between {show(min(named)[0])} and {show(max(named)[0])}, by target"
    return " and ".join(f"{show(value)} for {name}" for value, name in named) or "n/a"


def target_table(dataset: Dataset, columns: dict[str, PerOutput]) -> list[list[str]]:
    values = torch.stack([column.double() for column in columns.values()], dim=1).tolist()
    rows = zip(dataset.target_names, values, strict=True)
    return [["Target", *columns], *([name, *map(number, row)] for name, row in rows)]
