"""What a model returns: a distribution for every entry of every row, in the user's units."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from torch import Tensor

from torchem.errors import TorchemError
from torchem.models.arrays import as_targets


@dataclass(frozen=True, eq=False)
class Prediction:
    """`std` includes the noise, so intervals are for new observations."""

    mean: Tensor
    std: Tensor

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval with this probability."""
        if not 0 < level < 1:
            raise TorchemError(f"The level must lie between 0 and 1, such as 0.95; got {level}.")
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def log_prob(self, y: Any) -> Tensor:
        """The log-density of each entry of y, NaN where it is missing."""
        targets = as_targets(y, len(self.mean)).to(self.mean)
        if targets.squeeze().shape != self.mean.squeeze().shape:
            raise TorchemError(
                f"y has shape {tuple(targets.shape)}, but the prediction {tuple(self.mean.shape)}."
            )
        return self._log_density(targets.reshape(self.mean.shape))

    def _quantile(self, probability: float) -> Tensor:
        return self.mean + NormalDist().inv_cdf(probability) * self.std

    def _log_density(self, y: Tensor) -> Tensor:
        z = (y - self.mean) / self.std
        return -(z.square() + math.log(2 * math.pi)) / 2 - self.std.log()


@dataclass(frozen=True, eq=False)
class SmoothedFit(Prediction):
    """The fit along the smoothed path of the weights."""

    #: One row of trainable weights per data row, in the order of `network.parameters()`.
    weights: Tensor
    #: Each row's error given only the rows before it, and that error's variance.
    innovations: Tensor
    innovation_variance: Tensor
