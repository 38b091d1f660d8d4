"""Ways to divide the rows among classes, and to join classes again."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, one_hot

from torchem.numerics.clusters import distances, k_means
from torchem.numerics.gaussian import square_root
from torchem.numerics.least_squares import inverse
from torchem.numerics.scaling import Scaling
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
        signs = _local_fits(errors, stacked[:, dim:], (21, 11, 41)[turn % 3], classes)
    else:
        sizes = Scaling.of(errors).apply(errors).square().add(1e-2).log()
        motion = torch.cat([values.diff(dim=0, prepend=values[:1]), values], 1)
        signs = {0: values, 2: errors, 3: sizes, 4: motion}[view]
        signs = _smoothed(signs, (1, 5, 11, 21)[(turn + view + 2 * (view > 0)) % 3 + (view == 3)])
        signs = Scaling.of(signs).apply(signs)
    return one_hot(distances(signs, k_means(signs, classes, seed)).argmin(1), classes).double()


def _smoothed(signs: Tensor, width: int) -> Tensor:
    return avg_pool1d(signs.T, width, 1, width // 2, count_include_pad=False).T


def _local_fits(errors: Tensor, features: Tensor, width: int, count: int) -> Tensor:
    """How each window pulls the pooled autoregression, in the few directions that vary most."""

    def white(values: Tensor) -> Tensor:
        return values @ square_root(inverse(values.T @ values / len(values)))

    features = white(
        features[:, [-1, *range(features.shape[1] - 1)]][:, : _MOST_SLOPES // errors.shape[1] + 1]
    )
    pulls = _smoothed((white(errors)[:, :, None] * features[:, None]).flatten(1), width)
    pulls = pulls @ torch.linalg.eigh(pulls.T @ pulls).eigenvectors[:, -count:]
    # A window's direction tells its class, and its length mostly how lively the track was.
    return pulls / (pulls.norm(dim=1, keepdim=True) + 1e-3 * pulls.std() + 1e-300)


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
    one, other = torch.triu_indices(len(steps), len(steps), 1, device=steps.device)

    def misfit(sums: Tensor) -> Tensor:
        # In reverse, the last pivots are the variances of a position given the rest.
        factor = torch.linalg.cholesky_ex((sums + ridge).flip(1, 2)).L
        rows = sums[:, -1, -1]
        logs = factor.diagonal(dim1=1, dim2=2)[:, -dim:].log().sum(1)
        return rows * (logs - dim * (rows + ridge[-1, -1]).log() / 2)

    own, both = misfit(products), steps[:, one] + steps[:, other]
    # Classes that flicker between themselves save the cost of those switches.
    saved = both.xlogy(both).sum(0) - (each := steps.xlogy(steps).sum(0))[one] - each[other]
    costs = misfit(products[one] + products[other]) - own[one] - own[other] - saved
    pair = costs.nan_to_num(torch.inf).argmin()
    merged = probs.index_add(1, one[pair, None], probs[:, other[pair, None]])
    return merged[:, torch.arange(len(steps), device=steps.device) != other[pair]]
