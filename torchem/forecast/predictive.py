"""`Shaped`: the distribution of each forecast value, of the kind that its series has shown."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchem.core.distributions import Entries, Predictive, bisected
from torchem.core.prediction import Layout
from torchem.forecast.johnson import JohnsonSU

LAYOUT = Layout((), torch.float64)
PARAMETERS = 6
#: The columns of a forecast's parameters. The last two are 0 or 1.
MEDIAN, SCALE, DELTA, TAU, IS_NONNEGATIVE, IS_WHOLE = range(PARAMETERS)
#: Whole values with a larger scale have the moments of the continuous ones.
_COARSE = 3.0
_NEARBY, _CHUNK, _HALVINGS = 50, 8192, 12
#: The tails of a series that is often zero.
_SPARSE_DELTA = 0.35


class Shaped(Predictive):
    """Johnson's SU. It is cut off at zero if its series was never negative, and counts are rounded.

    So a value that is mostly zero has a median below zero, as in the Tobit model (Tobin 1958).
    """

    def __init__(self, parameters: np.ndarray) -> None:
        columns = torch.from_numpy(parameters)[:, :, None].unbind(1)
        self._latent, self._is_whole = JohnsonSU(*columns[:4]), columns[IS_WHOLE] > 0
        self._floor = torch.where(columns[IS_NONNEGATIVE] > 0, 0, -math.inf).to(columns[0])
        self.mean, self.variance = self._latent.moments_above(self._floor)
        coarse = (self._is_whole & (self._latent.scale < _COARSE))[:, 0].nonzero()[:, 0]
        for rows in coarse.split(_CHUNK) if len(coarse) else ():
            latent = JohnsonSU(*(column[rows] for column in columns[:4]))
            self.mean[rows], self.variance[rows] = _moments_of_counts(latent)
        self.variance = self.variance.maximum(1e-6 * self._latent.scale.square()).clamp(min=1e-300)

    def _rounded(self, values: Tensor) -> Tensor:
        return values.round().where(self._is_whole, values).maximum(self._floor) + 0.0

    def icdf(self, probabilities: Tensor) -> Tensor:
        return self._rounded(self._latent.at(ndtri(probabilities)))

    def cdf(self, values: Entries) -> Entries:
        edges = (values.floor() + 0.5).where(self._is_whole, values)
        return ndtr(self._latent.score(edges)).masked_fill(values < self._floor, 0)

    def log_prob(self, y: Entries) -> Entries:
        """A probability for a count and for a zero, and else a density."""
        half = 0.5 * self._is_whole
        low, high = self._latent.score(y - half), self._latent.score(y + half)
        low = low.masked_fill(y - half <= self._floor, -math.inf)
        # The upper tail is mirrored, so that its digits are not lost beside 1.
        low, high = (-high).where(low > 0, low), (-low).where(low > 0, high)
        low, high = torch.special.log_ndtr(low), torch.special.log_ndtr(high)
        mass = high + (-(low - high).expm1()).log()
        is_mass = (self._is_whole & (self._latent.scale < 1e6)) | (y == self._floor)
        densities = mass.where(is_mass, self._latent.log_prob(y))
        return densities.masked_fill(y < self._floor, -math.inf)


def _moments_of_counts(latent: JohnsonSU) -> tuple[Tensor, Tensor]:
    first = (latent.median.round() - _NEARBY).clamp(min=0)
    steps = torch.arange(1, 2 * _NEARBY + 1).to(first)
    # E[k] = Σ_j P(k ≥ j) and E[k²] = Σ_j (2j − 1) P(k ≥ j).
    tails = ndtr(-latent.score(first + steps - 0.5))
    mean = tails.sum(1, keepdim=True)
    return first + mean, (tails * (2 * steps - 1)).sum(1, keepdim=True) - mean.square()


def with_moments(mean: np.ndarray, std: np.ndarray, is_whole: np.ndarray) -> np.ndarray:
    """The first four parameters with which a value that is cut off at zero has these moments."""
    ratios, variations, means = _cut_off()
    ratio = np.interp(-np.log(std / mean), -np.log(variations), ratios)
    scale = mean / np.interp(ratio, ratios, means)
    parameters = np.stack([ratio * scale, scale, _SPARSE_DELTA + 0 * mean, 0 * mean], 1)
    if len(rows := np.flatnonzero(is_whole & (scale < _COARSE))):
        # Rounding moves the mean, so the median is found again by bisection.
        parameters[rows, SCALE] = scale[rows].clip(min=0.2)
        median, *rest = torch.from_numpy(parameters[rows, :, None]).unbind(1)
        reach = 4 * rest[0]
        upper = bisected(
            lambda median: _moments_of_counts(JohnsonSU(median, *rest))[0],
            torch.from_numpy(mean[rows, None]),
            median - reach,
            median + reach,
            _HALVINGS,
        )
        parameters[rows, MEDIAN] = (upper - reach / 2**_HALVINGS)[:, 0].numpy()
    return parameters


@cache
def _cut_off() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Medians at a scale of 1, with the coefficient of variation and the mean that each gives."""
    ratios = torch.from_numpy(np.r_[np.linspace(-6, 10, 1601), np.geomspace(10.1, 1e12, 400)])
    ones = torch.ones_like(ratios)
    latent = JohnsonSU(ratios, ones, _SPARSE_DELTA * ones, 0 * ones)
    mean, variance = latent.moments_above(0 * ones)
    return ratios.numpy(), (variance.sqrt() / mean).numpy(), mean.numpy()
