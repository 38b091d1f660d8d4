"""Regressions on the past rows: a first estimate of the states, and of the dead times."""

from dataclasses import replace

import torch
from torch import Tensor

from torchem.data.sequences import Sequences, interpolated
from torchem.numerics.statistics import Scaling

#: The most rows of the past and of the future, and the rows for each coefficient.
WINDOW, ROWS_EACH, MOST_SUBSPACE_ROWS, RIDGE = 20, 3, 20_000, 1e-9


def subspace_states(rows: Sequences, count: int) -> tuple[Tensor, list[slice]]:
    """Subspace identification: the leading directions in which the past predicts future outputs.

    The future inputs are regressed out. The rows must have no gaps. Also returns the stretches
    whose whole past is known.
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
    used = used[:: -(-len(used) // MOST_SUBSPACE_ROWS)]

    both = torch.cat([y, u], 1)
    parts = both[before[used]], u[after[used]], y[after[used]]
    past, inputs, future = ((part - part.mean(0)).flatten(1) for part in parts)
    slopes = regression(torch.cat([past, inputs], 1), future)[: past.shape[1]]
    projection = (past - inputs @ regression(inputs, past)) @ slopes
    slopes = slopes @ torch.linalg.eigh(projection.T @ projection).eigenvectors.flip(1)[:, :count]
    x = torch.cat([both[some].flatten(1) @ slopes for some in before.split(MOST_SUBSPACE_ROWS)])
    # A state for which the data have no use becomes white noise, and not a copy of another.
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    x = x + 1e-7 * noise.to(x)
    cut = window * bool(is_long)
    spans = [
        slice(span.start + cut, span.stop) for span in rows.spans if span.stop > span.start + cut
    ]
    return Scaling.of(x[used]).apply(x), spans


def regression(x: Tensor, y: Tensor) -> Tensor:
    """(x'x + ridge)⁻¹ x'y, for centred columns in standard units."""
    ridge = RIDGE * len(x) * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return torch.linalg.solve(x.T @ x + ridge, x.T @ y)


#: The longest dead time, the rows needed for each row of it, and the lags of each input.
LONGEST_DELAY, DELAY_ROWS_EACH, LAGS = 100, 8, 3
#: What a delay must gain, in log variance and in nats. A smooth input shows none.
LEAST_GAIN, LEAST_NATS = 0.05, 10


def delayed(rows: Sequences, delays: list[int]) -> Sequences:
    """Each input moved down by its delay. What came before a sequence is missing."""
    if not any(delays):
        return rows
    pairs = zip(rows.u.T, delays, strict=True)
    columns = [u.roll(delay).masked_fill(rows.positions < delay, torch.nan) for u, delay in pairs]
    return replace(rows, u=torch.stack(columns, 1))


def estimate_delays(rows: Sequences) -> list[int]:
    """For each input in turn, the dead time that leaves a short ARX model the least error."""
    y, u = (Scaling.of(part).apply(interpolated(part, rows.lengths)) for part in (rows.y, rows.u))
    longest, delays = min(LONGEST_DELAY, max(rows.lengths) // DELAY_ROWS_EACH), [0] * u.shape[1]
    used = (rows.positions > longest + 2 * LAGS).nonzero()
    if len(used) < DELAY_ROWS_EACH * LAGS * (y.shape[1] + u.shape[1]):
        return delays
    # A noisy output needs more lags to be averaged over.
    past = y[used - used.new_tensor(range(1, 2 * LAGS + 1))].flatten(1)
    earlier, target = used - used.new_tensor(range(1, LAGS + 1)), y[used[:, 0]]

    def log_variance(column: int, delay: int) -> float:
        tried = enumerate([*delays[:column], delay, *delays[column + 1 :]])
        x = torch.cat([past, *(u[earlier - lag, at] for at, lag in tried)], 1)
        x = x - x.mean(0)
        return float((target - x @ regression(x, target)).var(0).add(1e-12).log().sum())

    for column in range(len(delays)):
        log_variances = [log_variance(column, delay) for delay in range(longest + 1)]
        if log_variances[0] - min(log_variances) > max(LEAST_GAIN, 2 * LEAST_NATS / len(used)):
            delays[column] = log_variances.index(min(log_variances))
    return delays
