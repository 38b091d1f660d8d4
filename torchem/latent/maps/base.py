"""What the dynamics f and the observation g have in common. Both act on z = (state, inputs)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from jaxtyping import Float
from torch import Tensor

from torchem.numerics.kalman import Gaussians

Points = Float[Tensor, "rows size"]


class Pairs(NamedTuple):
    """For each row, a Gaussian over a map's argument and its result."""

    argument: Gaussians
    result: Gaussians
    cross: Float[Tensor, "rows size results"]


@dataclass(frozen=True, eq=False)
class Map(ABC):
    weights: Tensor

    @abstractmethod
    def __call__(self, z: Points) -> Float[Tensor, "rows results"]: ...

    @abstractmethod
    def slopes(self, z: Points) -> Float[Tensor, "rows results size"]: ...

    @abstractmethod
    def sensitivities(self, z: Points) -> Float[Tensor, "rows results free"]:
        """The Jacobian in the `free_weights`."""

    @property
    def free_weights(self) -> Float[Tensor, " free"]:
        return self.weights

    @property
    def bends(self) -> Float[Tensor, " free"]:
        """For each free weight, the result's index if it is a kernel's height, or else −1."""
        return self.weights.new_full(self.weights.shape, -1).long()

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
