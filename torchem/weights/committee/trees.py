"""Steep ramps where small boosted trees (Friedman 2001) gain most by splitting."""

import numpy as np
import torch

from torchem.weights.committee.features import GRID, Matrix, Ramps, is_two_valued, reach_of
from torchem.weights.likelihoods.base import ObservationModel

#: The trees' number, depth, step and ridge, and an input's bins.
TREES, DEPTH, STEP, RIDGE, BINS = 20, 3, 0.4, 5, 32
MOST_CUTS, ROWS_PER_CUT, NARROWEST = 20, 10, 0.04
#: Each tree sees this share of the rows.
ROW_SHARE = 0.7


def at_cuts(z: Matrix, y: Matrix, likelihood: ObservationModel) -> Ramps:
    """Classes are fitted through their link, and anything else by least squares."""
    edges = z.sort(0).values[torch.arange(1, BINS + 1, device=z.device) * (len(z) - 1) // BINS].T
    middle, reach = reach_of(y)
    if (is_far := ((y - middle).abs() > reach).any(1)).any():
        # A few far targets fill no bin, so two edges move to either side of their rows.
        first, last = z[is_far].aminmax(dim=0)
        edges[:, BINS // 3] = z.where(z < first, z.amin(0)).amax(0)
        edges[:, -BINS // 3] = last
        edges = edges.sort(1).values
    bins = torch.searchsorted(edges.contiguous(), z.T.contiguous()).T
    gains = z.new_tensor(_gains(bins.cpu().numpy(), y.cpu(), likelihood))
    gains *= ~is_two_valued(z).repeat_interleave(BINS)
    count = min(MOST_CUTS, len(z) // ROWS_PER_CUT, int(gains.count_nonzero()))
    best = gains.argsort(descending=True, stable=True)[:count]
    columns, low = best // BINS, edges.flatten()[best]
    high = z[:, columns].where(z[:, columns] > low, torch.inf).amin(0)
    low, high = (low / GRID).ceil() * GRID, (high / GRID).floor() * GRID
    widths = (high - low).clamp(min=NARROWEST)
    return Ramps(columns, (low + high - widths) / 2, widths, 0 * low + 2, 0 * low).centred(z)


def _gains(bins: np.ndarray, y: Matrix, likelihood: ObservationModel) -> np.ndarray:
    """What each column's each split gains over all the trees."""
    random, gains = np.random.default_rng(0), np.zeros(BINS * bins.shape[1])
    labels = likelihood.has_labels
    f = torch.zeros_like(y) + (0 if labels else y.nanmean(0))
    for _ in range(TREES if len(gains) else 0):
        mean = likelihood.mean(f) if labels else f
        errors = (y - mean).nan_to_num().numpy()
        curvature = (mean * (1 - mean) + 0.02).numpy() if labels else np.ones_like(errors)
        rows = random.permutation(len(y))[: int(ROW_SHARE * len(y)) + 1]
        leaves = _grown(bins, errors, rows, gains)
        sums, weights = (_by_place(leaves, one, 2**DEPTH) for one in (errors, curvature))
        f += torch.from_numpy(STEP * (sums / (weights + (1 if labels else RIDGE)))[leaves])
    return gains


def _grown(bins: np.ndarray, errors: np.ndarray, rows: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Grows one tree on these rows, level by level, and adds to `gains`. Gives every row's leaf."""
    columns, nodes = bins.shape[1], np.zeros(len(bins), int)
    cells = bins[rows] + BINS * np.arange(columns)
    values = np.c_[np.ones(len(rows)), errors[rows]].repeat(columns, 0)
    for count in (2**level for level in range(DEPTH)):
        sums = _by_place(
            (cells + len(gains) * nodes[rows, None]).ravel(), values, count * len(gains)
        )
        below = sums.T.reshape(-1, count, columns, BINS).cumsum(3)
        left, total = below[0], below[0, ..., -1:]
        centred = below[1:] - left * (below[1:, ..., -1:] / np.maximum(total, 1))
        gain = (centred**2).sum(0) * (1 / (left + RIDGE) + 1 / (total - left + RIDGE))
        gain = (gain * (gain > 1e-9) * (total >= ROWS_PER_CUT)).reshape(count, -1)
        best, gained = gain.argmax(1), gain.max(1)
        np.add.at(gains, best, gained)
        above = bins[np.arange(len(bins)), best[nodes] // BINS] > best[nodes] % BINS
        nodes = 2 * nodes + (above & (gained > 0)[nodes])
    return nodes


def _by_place(places: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sums of the rows of `values` that share a place."""
    return np.stack([np.bincount(places, column, count) for column in values.T], 1)
