"""Ways to share the rows among classes: by clusters, and by splitting and joining classes."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot

from torchem.numerics.gaussian import square_root
from torchem.numerics.statistics import Scaling, distances, inverse, k_means
from torchem.switching.particles import Random
from torchem.switching.track import Moments, Parameters, Track

VIEWS = 6
_MOST_SLOPES = 1024


def clustered(track: Track, pooled: Parameters, classes: int, index: int, seed: int) -> Tensor:
    """By turns: clusters of values, local fits, errors, their sizes and motion; random runs."""
    dim, stacked, (turn, view) = track.dim, track.columns.T, divmod(index, VIEWS)
    errors, values = stacked @ pooled.to_errors(track.scaling.offset)[0].T, stacked[:, :dim]
    if view == VIEWS - 1:
        return one_hot(_runs(len(errors), classes, turn, seed, errors.device), classes).double()
    if view == 1:
        features = _local_fits(errors, stacked[:, dim:], (21, 11, 41)[turn % 3], classes)
    else:
        sizes = Scaling.of(errors).apply(errors).square().add(1e-2).log()
        motion = torch.cat([values.diff(dim=0, prepend=values[:1]), values], 1)
        features = {0: values, 2: errors, 3: sizes, 4: motion}[view]
        width = (1, 5, 11, 21)[(turn + view + 2 * (view > 0)) % 3 + (view == 3)]
        features = _smoothed(features, width)
        features = Scaling.of(features).apply(features)
    nearest = distances(features, k_means(features, classes, seed)).argmin(1)
    return one_hot(nearest, classes).double()


def _smoothed(features: Tensor, width: int) -> Tensor:
    return avg_pool1d(features.T, width, 1, width // 2, count_include_pad=False).T


def _local_fits(errors: Tensor, features: Tensor, width: int, count: int) -> Tensor:
    """The pooled autoregression's gradient in each window, in the directions that vary most."""

    def white(values: Tensor) -> Tensor:
        return values @ square_root(inverse(values.T @ values / len(values)))

    features = white(
        features[:, [-1, *range(features.shape[1] - 1)]][:, : _MOST_SLOPES // errors.shape[1] + 1]
    )
    gradients = _smoothed((white(errors)[:, :, None] * features[:, None]).flatten(1), width)
    gradients = gradients @ torch.linalg.eigh(gradients.T @ gradients).eigenvectors[:, -count:]
    # A window's direction tells its class, and its length mostly how much the track moved.
    return gradients / (gradients.norm(dim=1, keepdim=True) + 1e-3 * gradients.std() + 1e-300)


def _runs(rows: int, classes: int, turn: int, seed: int, device: torch.device) -> Tensor:
    length = max(1, min(5 * 2 ** (turn % 3 + 1), rows // (2 * classes)))
    drawn = Random(seed, device).uniform(rows // length + 1) * classes
    return drawn.long().repeat_interleave(length)[:rows]


def halved(probs: Tensor, seed: int) -> Tensor:
    """Each class as two, which share its rows in random runs."""
    side = _runs(len(probs), 2, seed, seed, probs.device)[:, None]
    return torch.cat([probs * side, probs * (1 - side)], 1)


def joined(probs: Tensor, moments: Moments, ridge: Tensor) -> Tensor:
    """With the two classes as one whose joining costs the least likelihood.

    `ridge` is added to each class's products, whose first rows are those of the position.
    """
    products, steps, dim = moments.products, moments.transitions, len(moments.counts)
    first, other = torch.triu_indices(len(steps), len(steps), 1, device=steps.device)

    def negative_log_likelihood(sums: Tensor) -> Tensor:
        # In reverse, the last pivots are the variances of a position given the rest.
        factor = torch.linalg.cholesky_ex((sums + ridge).flip(1, 2)).L
        rows = sums[:, -1, -1]
        logs = factor.diagonal(dim1=1, dim2=2)[:, -dim:].log().sum(1)
        return rows * (logs - dim * (rows + ridge[-1, -1]).log() / 2)

    alone, both = negative_log_likelihood(products), steps[:, first] + steps[:, other]
    # Classes that alternate with each other save the cost of those switches.
    saved = both.xlogy(both).sum(0) - (each := steps.xlogy(steps).sum(0))[first] - each[other]
    costs = (
        negative_log_likelihood(products[first] + products[other])
        - alone[first]
        - alone[other]
        - saved
    )
    pair = costs.nan_to_num(torch.inf).argmin()
    merged = probs.index_add(1, first[pair, None], probs[:, other[pair, None]])
    return merged[:, torch.arange(len(steps), device=steps.device) != other[pair]]
