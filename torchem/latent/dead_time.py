"""Inputs that act only some rows later."""

from dataclasses import replace

import torch

from torchem.core.sequences import Sequences, interpolated
from torchem.latent.subspace import regression
from torchem.numerics.scaling import Scaling

LONGEST, ROWS_EACH, LAGS = 100, 8, 3
#: What a delay must gain, in log variance and in nats. A smooth input shows none.
LEAST_GAIN, LEAST_NATS = 0.05, 10


def delayed(rows: Sequences, delays: list[int]) -> Sequences:
    """Each input moved down by its delay. What came before a sequence is missing."""
    if not any(delays):
        return rows
    pairs = zip(rows.u.T, delays, strict=True)
    columns = [u.roll(delay).masked_fill(rows.positions < delay, torch.nan) for u, delay in pairs]
    return replace(rows, u=torch.stack(columns, 1))


def guessed(rows: Sequences) -> list[int]:
    """For each input in turn, the delay that suits a short autoregression best."""
    y, u = (Scaling.of(one).apply(interpolated(one, rows.lengths)) for one in (rows.y, rows.u))
    longest, delays = min(LONGEST, max(rows.lengths) // ROWS_EACH), [0] * u.shape[1]
    used = (rows.positions > longest + 2 * LAGS).nonzero()
    if len(used) < ROWS_EACH * LAGS * (y.shape[1] + u.shape[1]):
        return delays
    # A noisy output needs more lags to be averaged over.
    past = y[used - used.new_tensor(range(1, 2 * LAGS + 1))].flatten(1)
    earlier, target = used - used.new_tensor(range(1, LAGS + 1)), y[used[:, 0]]

    def misfit(column: int, delay: int) -> float:
        tried = enumerate([*delays[:column], delay, *delays[column + 1 :]])
        x = torch.cat([past, *(u[earlier - own, at] for at, own in tried)], 1)
        x = x - x.mean(0)
        return float((target - x @ regression(x, target)).var(0).add(1e-12).log().sum())

    for column in range(len(delays)):
        misfits = [misfit(column, delay) for delay in range(longest + 1)]
        if misfits[0] - min(misfits) > max(LEAST_GAIN, 2 * LEAST_NATS / len(used)):
            delays[column] = misfits.index(min(misfits))
    return delays
