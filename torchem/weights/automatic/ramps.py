"""Ramps along single inputs, through which a small network can make steps and sharp bends."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.weights.automatic.inputs import Matrix, is_two_valued

#: The boosted trees that place the cuts: their number, depth, step and ridge, and an input's bins.
TREES, DEPTH, STEP, RIDGE, BINS = 20, 3, 0.4, 5, 32
MOST_CUTS, ROWS_PER_CUT, NARROWEST = 20, 10, 0.04


class Ramps(NamedTuple):
    """Each rises by its height, from its start and over its width, along its column."""

    columns: Tensor
    starts: Tensor
    widths: Tensor
    heights: Tensor
    means: Tensor

    def __call__(self, z: Matrix) -> Matrix:
        along = ((z[:, self.columns] - self.starts) / self.widths).clamp_(0, 1)
        return along * self.heights - self.means

    def centred(self, z: Matrix) -> "Ramps":
        return self._replace(means=self.means + self(z).mean(0))


def between_quantiles(z: Matrix, count: int) -> Ramps:
    """The piecewise-linear encoding of Gorishniy, Rubachev and Babenko (2022)."""
    ranks = torch.linspace(0, len(z) - 1, count + 1, device=z.device).round().long()
    knots = z.sort(0).values[ranks].T
    rises = (widths := knots.diff()) > 0
    columns = rises.nonzero()[:, 0]
    heights = 2 / rises.sum(1)[columns].double().sqrt()
    return Ramps(columns, knots[:, :-1][rises], widths[rises], heights, 0 * heights).centred(z)


def at_cuts(z: Matrix, y: Matrix) -> Ramps:
    """Steep ramps where small boosted trees gain most by splitting."""
    edges = z.sort(0).values[torch.arange(1, BINS + 1, device=z.device) * (len(z) - 1) // BINS].T
    bins = torch.searchsorted(edges.contiguous(), z.T.contiguous()).T
    errors = (y - y.nanmean(0)).nan_to_num()
    gains = z.new_tensor(_gains(bins.cpu().numpy(), errors.cpu().numpy()))
    gains *= ~is_two_valued(z).repeat_interleave(BINS)
    count = min(MOST_CUTS, len(z) // ROWS_PER_CUT, int(gains.count_nonzero()))
    best = gains.argsort(descending=True, stable=True)[:count]
    columns, low = best // BINS, edges.flatten()[best]
    high = z[:, columns].where(z[:, columns] > low, torch.inf).amin(0)
    widths = (high - low).clamp(min=NARROWEST)
    return Ramps(columns, (low + high - widths) / 2, widths, 0 * low + 2, 0 * low).centred(z)


def _gains(bins: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """What each column's each split gains over all the trees."""
    columns = bins.shape[1]
    bins, gains = bins + BINS * np.arange(columns), np.zeros(BINS * columns)

    def grow(rows: np.ndarray, depth: int) -> None:
        def below(values: np.ndarray) -> np.ndarray:
            sums = np.bincount(bins[rows].ravel(), values.repeat(columns), len(gains))
            return sums.reshape(columns, BINS).cumsum(1).ravel()

        if depth and len(rows) >= ROWS_PER_CUT:
            left, own = below(np.ones(len(rows))), errors[rows] - errors[rows].mean(0)
            gain = sum(below(one) ** 2 for one in own.T)
            gain *= 1 / (left + RIDGE) + 1 / (len(rows) - left + RIDGE)
            if gain[best := gain.argmax()] > 1e-9:
                gains[best] += gain[best]
                goes_left = bins[rows, best // BINS] <= best
                grow(rows[goes_left], depth - 1)
                return grow(rows[~goes_left], depth - 1)
        errors[rows] -= STEP * errors[rows].sum(0) / (len(rows) + RIDGE)

    for _ in range(TREES if columns else 0):
        grow(np.arange(len(bins)), DEPTH)
    return gains
