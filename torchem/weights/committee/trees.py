"""Steep ramps where small boosted trees (Friedman 2001) gain most by splitting."""

import numpy as np
import torch
from jaxtyping import Float

from torchem.weights.committee.features import GRID, Matrix, Ramps, is_two_valued

#: The trees' number, depth, step and ridge, and an input's bins.
TREES, DEPTH, STEP, RIDGE, BINS = 20, 3, 0.4, 5, 32
MOST_CUTS, ROWS_PER_CUT, NARROWEST = 20, 10, 0.04
#: Each tree sees this share of the rows.
ROW_SHARE = 0.7


def at_cuts(z: Matrix, y: Matrix) -> Ramps:
    edges = z.sort(0).values[torch.arange(1, BINS + 1, device=z.device) * (len(z) - 1) // BINS].T
    bins = torch.searchsorted(edges.contiguous(), z.T.contiguous()).T
    gains = z.new_tensor(
        _gains(bins.cpu().numpy(), (y - y.nanmean(0)).nan_to_num().cpu().numpy())
    ).flatten()
    gains *= ~is_two_valued(z).repeat_interleave(BINS)
    count = min(MOST_CUTS, len(z) // ROWS_PER_CUT, int(gains.count_nonzero()))
    best = gains.argsort(descending=True, stable=True)[:count]
    columns, low = best // BINS, edges.flatten()[best]
    high = z[:, columns].where(z[:, columns] > low, torch.inf).amin(0)
    low, high = (low / GRID).ceil() * GRID, (high / GRID).floor() * GRID
    widths = (high - low).clamp(min=NARROWEST)
    return Ramps(columns, (low + high - widths) / 2, widths, 0 * low + 2, 0 * low).centred(z)


def _gains(bins: np.ndarray, errors: np.ndarray) -> Float[np.ndarray, "columns bins"]:
    """What each split takes off the squared errors, over all the trees."""
    from sklearn.tree import DecisionTreeRegressor  # Slow to import, and only a fit needs it.

    random, gains = np.random.default_rng(0), np.zeros((bins.shape[1], BINS))
    grower = DecisionTreeRegressor(max_depth=DEPTH, min_samples_leaf=RIDGE, random_state=0)
    for _ in range(TREES if gains.size else 0):
        rows = random.permutation(len(bins))[: int(ROW_SHARE * len(bins)) + 1]
        tree = grower.fit(bins[rows], errors[rows]).tree_
        means, counts, splits = tree.value[..., 0], tree.n_node_samples, tree.feature >= 0
        left, right = tree.children_left[splits], tree.children_right[splits]
        # A ridge on each side makes less of a split that parts off only a few rows.
        moved = counts[left, None] * (means[left] - means[splits])
        gain = (moved**2).sum(1) * (1 / (counts[left] + RIDGE) + 1 / (counts[right] + RIDGE))
        np.add.at(gains, (tree.feature[splits], tree.threshold[splits].astype(int)), gain)
        errors = errors - STEP * (means * (counts / (counts + RIDGE))[:, None])[grower.apply(bins)]
    return gains
