"""Noise that follows the prediction. The filter works with its mean, and the intervals with it."""

import math

import torch

from torchem.weights.kronecker.scores import Scores
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction

#: The gain in log-likelihood, in nats for each output, that shows the noise to vary.
CLEARLY = 8.0
_ROUNDS = 12


def variance_function(scores: Scores) -> VarianceFunction | None:
    """In the prediction's rank alone, since x may be anything. None if the noise is even."""
    f, none, counts = scores.f, scores.f[:, :0], ~scores.y.isnan() * scores.counts[:, None]
    squares = (scores.y - f).nan_to_num().square()
    # A few gross errors are no trend.
    squares = counts * squares.minimum(
        squares.kthvalue(math.ceil(0.99 * len(f)) - (len(f) > 1), 0).values
    )
    function = VarianceFunction.flat(none, f)
    for _ in range(_ROUNDS):
        function = function.fitted(f, none, squares, counts)
    factors = function.factors(f, none)
    ratios = (squares / factors).sum(0) / squares.sum(0)
    gain = -(counts * (factors * ratios).log()).sum() / 2
    return function if gain > CLEARLY * f.shape[1] else None


def evened(scores: Scores, function: VarianceFunction | None) -> Scores:
    """Each row in the units in which its noise is the mean noise, as the filter took it to be."""
    if function is None:
        return scores
    factors = function.factors(scores.f, scores.f[:, :0]) / function.average
    f, y = (part * torch.rsqrt(factors) for part in (scores.f, scores.y))
    return scores._replace(f=f, y=y)
