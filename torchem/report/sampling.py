"""How much of the data a figure draws."""

import torch
from torch import Tensor

from torchem.report.canvas import Array

MAX_OUTPUTS, MAX_POINTS = 4, 2000


def array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()


def spread_rows(count: int, most: int = MAX_POINTS) -> Tensor:
    """Up to `most` row numbers in order; random, because a stride can alias a daily cycle."""
    generator = torch.Generator().manual_seed(0)
    return torch.randperm(count, generator=generator)[:most].sort().values


def thinning_note(count: int) -> str:
    return f" A sample of {MAX_POINTS:,} rows is drawn." if count > MAX_POINTS else ""
