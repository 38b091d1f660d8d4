"""Skewed predictive distributions, each given by its mean and its variance.

Their constructors are plain arithmetic, so that the moments can be traced and differentiated.
"""

import math
from functools import cached_property

import torch
from torch import Tensor, distributions

from torchem.core.distributions import Counts, Entries, Predictive, bisected

#: The share of `Hurdle`'s wide component.
_WIDE = 0.15


class Hurdle(Predictive):
    """Zero, or with the probability `chance` a positive amount (Cragg 1971).

    The amount is a mixture of two gammas or two log-normals with one mean, of which the rarer has
    `tails` times the other's variance. `spread` is the part of the variance that comes from it.
    """

    def __init__(
        self,
        mean: Entries,
        spread: Entries,
        chance: Entries | None = None,
        tails: Tensor | float = 1.0,
        is_gamma: bool = True,
    ) -> None:
        self._chance = torch.ones_like(mean) if chance is None else chance
        self.mean, self.variance = mean, spread + mean.square() * (1 / self._chance - 1)
        self._spread, self._tails, self._is_gamma = spread, tails, is_gamma

    @cached_property
    def _components(self) -> list[distributions.Distribution]:
        """The narrow and the wide one, of the amount over its mean."""
        narrow = self._spread * self._chance / self.mean.square()
        narrow = (narrow / (1 - _WIDE + _WIDE * self._tails)).clamp(1e-10, 1e3)
        family = _unit_gamma if self._is_gamma else _unit_log_normal
        return [family(narrow), family(narrow * self._tails)]

    def log_prob(self, y: Entries) -> Entries:
        """Of a zero, the log of its probability."""
        ratio = y.where(y > 0, 1) * self._chance / self.mean
        narrow, wide = (component.log_prob(ratio) for component in self._components)
        amount = torch.logaddexp(narrow + math.log(1 - _WIDE), wide + math.log(_WIDE))
        positive = amount + ratio.log() - y.log() + self._chance.log()
        return torch.where(y == 0, (-self._chance).log1p(), positive).masked_fill(y < 0, -math.inf)

    def _below(self, ratio: Tensor) -> Tensor:
        """The amount's distribution function, at this multiple of its mean."""
        narrow, wide = (component.cdf(ratio) for component in self._components)
        return (1 - _WIDE) * narrow + _WIDE * wide

    def cdf(self, values: Entries) -> Entries:
        below = self._below(values.clamp(min=0) * self._chance / self.mean)
        return (1 - self._chance + self._chance * below) * (values >= 0)

    def icdf(self, probabilities: Tensor) -> Tensor:
        share = 1 - (1 - probabilities) / self._chance
        bound = torch.full_like(share, 32)
        logs = bisected(lambda logs: self._below(logs.exp()), share, -bound, bound, 37)
        return logs.exp() * self.mean / self._chance * (share > 0)


def _unit_gamma(variance: Tensor) -> distributions.Distribution:
    return distributions.Gamma(1 / variance, 1 / variance, validate_args=False)


def _unit_log_normal(variance: Tensor) -> distributions.Distribution:
    of_logs = variance.log1p()
    return distributions.LogNormal(-of_logs / 2, of_logs.sqrt(), validate_args=False)


class Overdispersed(Counts):
    """Of targets that have been whole so far. A variance below the mean is raised to it."""

    _takes_fractions = True

    def __init__(self, mean: Entries, variance: Entries) -> None:
        super().__init__(mean, (variance / mean - 1).clamp(min=1e-4) / mean)
