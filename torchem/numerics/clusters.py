"""Seeded k-means, for placing kernels and for starting classes."""

import torch
from torch import Tensor

_KMEANS_ROWS = 10_000
_KMEANS_STEPS = 25


def distances(these: Tensor, those: Tensor) -> Tensor:
    # The matrix-product shortcut loses everything when the data have a large offset.
    return torch.cdist(these, those, compute_mode="donot_use_mm_for_euclid_dist")


def k_means(rows: Tensor, clusters: int, seed: int = 0) -> Tensor:
    """Lloyd's algorithm from a k-means++ start; importing scikit-learn's outlasts a whole fit."""
    generator = torch.Generator().manual_seed(seed)
    points = rows.cpu()[torch.randperm(len(rows), generator=generator, device="cpu")[:_KMEANS_ROWS]]
    centres = points[:1]
    gaps = distances(points, centres)[:, 0]
    while len(centres) < clusters:
        odds = gaps.square() if gaps.any() else torch.ones_like(gaps)
        chosen = points[torch.multinomial(odds, 1, generator=generator)]
        centres = torch.cat([centres, chosen])
        gaps = gaps.minimum(distances(points, chosen)[:, 0])
    for _ in range(_KMEANS_STEPS):
        nearest = distances(points, centres).argmin(1)
        places = nearest[:, None].expand_as(points)
        moved = centres.scatter_reduce(0, places, points, "mean", include_self=False)
        if torch.equal(moved, centres):
            break
        centres = moved
    return centres.to(rows.device)
