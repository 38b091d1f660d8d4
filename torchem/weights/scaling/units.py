"""The way between the user's data and the standard units that EM works in."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchem.core.prediction import Layout
from torchem.data.labels import Positions
from torchem.errors import TorchemError
from torchem.numerics.gaussian import diagonal
from torchem.numerics.statistics import Scaling
from torchem.weights.likelihoods.custom import repeated
from torchem.weights.scaling.coordinates import Coordinates


class Units(NamedTuple):
    #: None leaves the inputs as they are, integers included.
    inputs: Scaling | None
    #: With an entry for each output.
    targets: Scaling
    input_shape: tuple[int, ...]
    layout: Layout
    #: The typical time between rows, which is the unit of time inside.
    time_step: float
    #: The user's weight of a row that counts as one observation.
    weight: float = 1.0
    #: Whether the network predicts the targets' logs.
    log: bool = False
    #: Of the module's weights. None where it works in standard units itself, as the automatic
    #: committee's members do.
    coordinates: Coordinates | None = None
    #: Whether the inputs of a batch's rows are joined end to end.
    is_joined: bool = False

    @property
    def device(self) -> torch.device:
        return self.targets.scale.device

    @property
    def width(self) -> int:
        """The targets of a row. Only a `Likelihood` can have more outputs."""
        return math.prod(self.layout.shape)

    @property
    def positions(self) -> Positions | None:
        return self.layout.positions

    def weight_scales(self, like: Tensor) -> Tensor:
        """The factors on the weights in μ and Π as users see them: a constant is its own."""
        coordinates, ones = self.coordinates, torch.ones_like(diagonal(like))
        if coordinates is None or not coordinates.constants:
            return ones
        return coordinates.pulled(ones).where(coordinates.marks(coordinates.constants), 1)

    def drift_scale(self, Q: Tensor) -> Tensor:
        """Shaped like Q. It makes G Q G' a variance in the targets' units, per unit of time."""
        coordinates, scales = self.coordinates, self.weight_scales(Q).square()
        usual = self.targets.scale.square().mean()
        is_own = (
            coordinates.marks(coordinates.constants)
            if coordinates and coordinates.constants
            else scales < 0
        )
        scales = scales.where(is_own, usual) / self.time_step
        return scales if Q.ndim == 1 else scales.outer(scales).sqrt()

    def trace_of(self, Q: Tensor) -> float:
        return float(diagonal(Q) @ self.drift_scale(diagonal(Q)))

    @property
    def noise_scale(self) -> Tensor:
        return torch.outer(self.targets.scale, self.targets.scale)

    def own(self, weights: Tensor) -> Tensor:
        """From the weights as EM has them to the module's."""
        return weights if self.coordinates is None else self.coordinates.own(weights)

    def shaped(self, x: Tensor) -> Tensor:
        return _shaped(x, self.input_shape, "x")

    def x(self, x: Tensor) -> Tensor:
        x = self.shaped(x).to(self.device)
        return x.clone() if self.inputs is None else self.inputs.apply(x)

    def y(self, y: Tensor) -> Tensor:
        flat = _shaped(y, self.layout.shape, "y").reshape(len(y), -1)
        return self.targets.apply(repeated(in_logs(flat, self.log), len(self.targets.scale)))

    def steps(self, times: Tensor) -> Tensor:
        """Δt for rows in time order. The first row lies one typical step after θ_0."""
        steps = times.diff() / self.time_step
        return torch.cat([steps.new_ones(1), steps]).to(self.device)


def refuse_positions(units: Units, what: str) -> None:
    if units.positions:
        raise TorchemError(f"A target for each token or pixel does not work with {what}.")


def typical_step(times: Tensor) -> float:
    gaps = times.diff()
    return float(gaps[gaps > 0].median()) if gaps.any() else 1.0


def as_batch(network: nn.Module, x: Tensor) -> Tensor:
    """Numbers become float64, and a single column of them gets its axis. Indices do neither."""
    if takes_indices(network):
        return x
    return (x[:, None] if x.ndim == 1 else x).double()


def in_logs(y: Tensor, log: bool) -> Tensor:
    """A value that has no log counts as missing."""
    return y.double().where(y > 0, math.nan).log() if log else y


def takes_indices(network: nn.Module) -> bool:
    return any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in network.modules())


def same_layout(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return [size for size in one if size != 1] == [size for size in other if size != 1]


def _shaped(values: Tensor, shape: tuple[int, ...], what: str) -> Tensor:
    if not same_layout(tuple(values.shape[1:]), shape):
        raise TorchemError(
            f"{what} has shape {tuple(values.shape)}, but each training row had shape {shape} "
            f"({math.prod(shape)} values). The first axis counts the rows, even for one: "
            f"use {what}[None], or {what}.iloc[[i]] for a data frame."
        )
    return values.reshape(len(values), *shape)
