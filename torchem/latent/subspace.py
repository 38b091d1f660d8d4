"""First guesses of the states, and of the inputs' dead time, by regression alone."""

import torch
from torch import Tensor

from torchem.core.sequences import Sequences
from torchem.numerics.scaling import Scaling

#: The most rows of the past and of the future, and the rows for each coefficient.
WINDOW, ROWS_EACH, MOST_ROWS, RIDGE = 20, 3, 20_000, 1e-9


def states_of(rows: Sequences, count: int) -> tuple[Tensor, list[slice]]:
    """What the past says of the future outputs, beyond the future inputs, in a few directions.

    The rows have no gaps. Also gives the stretches whose whole past is known.
    """
    y, u = (Scaling.of(part).apply(part) for part in (rows.y, rows.u))
    room = min(len(y) // (ROWS_EACH * (y.shape[1] + 2 * u.shape[1] + 1)), max(rows.lengths) // 4)
    window = max(min(WINDOW, room), -(-count // y.shape[1]))
    places = torch.arange(len(y), device=y.device)[:, None]
    first = places - rows.positions[:, None]
    last = first + places.new_tensor(rows.lengths)[rows.firsts.cumsum(0) - 1, None] - 1
    lags = places.new_tensor(range(window))
    before, after = (places - 1 - lags).maximum(first), (places + lags).minimum(last)
    whole = ((places >= first + window) & (places <= last + 1 - window))[:, 0]
    is_long = whole.sum() > 2 * count + u.shape[1] + 2
    used = places[whole | ~is_long, 0]
    used = used[:: -(-len(used) // MOST_ROWS)]

    both = torch.cat([y, u], 1)
    parts = both[before[used]], u[after[used]], y[after[used]]
    past, inputs, future = ((part - part.mean(0)).flatten(1) for part in parts)
    slopes = regression(torch.cat([past, inputs], 1), future)[: past.shape[1]]
    told = (past - inputs @ regression(inputs, past)) @ slopes
    slopes = slopes @ torch.linalg.eigh(told.T @ told).eigenvectors.flip(1)[:, :count]
    x = torch.cat([both[some].flatten(1) @ slopes for some in before.split(MOST_ROWS)])
    # A state for which the data have no use becomes white noise, and not a copy of another.
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    x = x + 1e-7 * noise.to(x)
    cut = window * bool(is_long)
    spans = [slice(one.start + cut, one.stop) for one in rows.spans if one.stop > one.start + cut]
    return Scaling.of(x[used]).apply(x), spans


def regression(x: Tensor, y: Tensor) -> Tensor:
    """For centred columns in standard units."""
    ridge = RIDGE * len(x) * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return torch.linalg.solve(x.T @ x + ridge, x.T @ y)
