"""What the dynamics f and the observation g have in common. Both act on z = (state, inputs)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.latent.maps.packed import Packed
from torchem.numerics.kalman import Gaussians

Points = Float[Tensor, "rows size"]


class Pairs(NamedTuple):
    """For each row, a Gaussian over a map's argument and its result."""

    argument: Gaussians
    result: Gaussians
    cross: Float[Tensor, "rows size results"]


class Prior(NamedTuple):
    """Over the free weights. Each group but the zeroth learns a factor on its spreads."""

    mean: Float[Tensor, " free"]
    spread: Float[Tensor, " free"]
    group: Float[Tensor, " free"]


@dataclass(frozen=True, eq=False)
class Map(ABC):
    weights: Tensor

    @abstractmethod
    def __call__(self, z: Points) -> Float[Tensor, "rows results"]: ...

    @abstractmethod
    def slopes(self, z: Points) -> Float[Tensor, "rows results size"]: ...

    @abstractmethod
    def jacobians(self, z: Points) -> tuple[Tensor, Float[Tensor, "rows results free"]]:
        """The `slopes`, and the Jacobian in the `free_weights`."""

    @property
    def packed(self) -> Packed | None:
        """For compiled loops, if they can run this map."""
        return None

    @property
    def free_weights(self) -> Float[Tensor, " free"]:
        return self.weights

    def prior(self, arguments: Tensor, results: Tensor) -> "Prior":
        """Given the usual sizes of its arguments and of its results' steps."""
        return Prior(self.weights, torch.ones_like(self.weights), torch.zeros_like(self.weights))

    def with_free_weights(self, values: Tensor) -> Self:
        return self.with_weights(values)

    @abstractmethod
    def fitted(self, pairs: Pairs, noise: Tensor) -> tuple[Self, Tensor]:
        """The M-step: a better map under this noise covariance, and its `errors`."""

    @abstractmethod
    def errors(self, pairs: Pairs) -> Tensor:
        """The mean of E[(result − map(argument))(…)']."""

    @property
    def is_linear(self) -> bool:
        return False

    def with_weights(self, weights: Tensor) -> Self:
        return replace(self, weights=weights)
