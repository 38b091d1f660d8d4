"""The standard coordinates θ in which EM sees a module's own weights w.

The module always takes and gives the user's units. Standardising only changes the coordinates of
its weights, and so the prior and the start. For an affine layer whose inputs have the mean a and
the spread b, and whose outputs should have the mean c and the spread d,

    W = d Θ / b        bias = c + d β − W a.

`standardising.py` finds those layers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.jacobians.flat import NetworkFunction
from torchem.numerics.statistics import Scaling


class LayerUnits(NamedTuple):
    """Of one weight tensor and its bias, each by its place among the trainable tensors."""

    weight: int
    bias: int | None
    #: These two broadcast against the weight. Without a bias, their offsets are zero.
    inputs: Scaling
    outputs: Scaling
    #: The weight's axes that run over the inputs, counted from the last.
    axes: list[int]

    def to(self, like: Tensor) -> "LayerUnits":
        if (self.inputs.scale.dtype, self.inputs.scale.device) == (like.dtype, like.device):
            return self
        inputs, outputs = (Scaling(*(part.to(like) for part in one)) for one in self[2:4])
        return self._replace(inputs=inputs, outputs=outputs)

    @property
    def gain(self) -> Tensor:
        return self.outputs.scale / self.inputs.scale

    @property
    def is_identity(self) -> bool:
        return all(not offset.any() and bool((scale == 1).all()) for offset, scale in self[2:4])

    def centre(self, weight: Tensor) -> Tensor:
        """W a."""
        terms = weight * self.inputs.offset
        return terms.sum(self.axes) if self.axes else terms

    @property
    def of_bias(self) -> Scaling:
        return Scaling(*(part.flatten() for part in self.outputs))


class Coordinates(NamedTuple):
    #: Of each trainable tensor.
    shapes: list[tuple[int, ...]]
    layers: list[LayerUnits]
    #: From the module's outputs, after the link, to those that the likelihood takes.
    outputs: Scaling
    #: "logit" or "log", for a module that gives probabilities or rates.
    link: str | None
    #: The places of the tensors that are constants of a formula: see `constants.py`.
    constants: list[int]
    #: Whether the module with θ for its weights maps standard inputs to standard outputs.
    folds: bool = False
    #: The outputs' axis of classes or channels, where each position has a target. 0 for none.
    channel_axis: int | None = None

    def split(self, weights: Float[Tensor, "*batch weights"]) -> list[Tensor]:
        parts = weights.split([*map(math.prod, self.shapes)], -1)
        return [part.reshape(part.shape[:-1] + shape) for part, shape in zip(parts, self.shapes)]

    def joined(self, parts: Sequence[Tensor]) -> Float[Tensor, "*batch weights"]:
        batch = parts[0].shape[: parts[0].ndim - len(self.shapes[0])]
        sizes = map(math.prod, self.shapes)
        return torch.cat([part.reshape(*batch, size) for part, size in zip(parts, sizes)], -1)

    def own_parts(self, standard: Sequence[Tensor]) -> list[Tensor]:
        """From θ to w."""
        parts = [*standard]
        for layer in (one.to(parts[one.weight]) for one in self.layers):
            W = parts[layer.weight] = parts[layer.weight] * layer.gain
            if layer.bias is not None:
                parts[layer.bias] = layer.of_bias.undo(parts[layer.bias]) - layer.centre(W)
        return parts

    def standard_parts(self, weights: Sequence[Tensor]) -> list[Tensor]:
        """From w to θ."""
        parts = [*weights]
        for layer in (one.to(parts[one.weight]) for one in self.layers):
            if layer.bias is not None:
                centre = layer.centre(parts[layer.weight])
                parts[layer.bias] = layer.of_bias.apply(parts[layer.bias] + centre)
            parts[layer.weight] = parts[layer.weight] / layer.gain
        return parts

    def pulled_parts(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """From ∂/∂w to ∂/∂θ."""
        parts = [*gradients]
        for layer in (one.to(parts[one.weight]) for one in self.layers):
            of_weight = parts[layer.weight]
            if layer.bias is not None:
                of_bias = parts[layer.bias]
                spread = of_bias.reshape(of_bias.shape[:-1] + layer.outputs.scale.shape)
                of_weight = of_weight - spread * layer.inputs.offset
                parts[layer.bias] = of_bias * layer.of_bias.scale
            parts[layer.weight] = of_weight * layer.gain
        return parts

    def own(self, standard: Tensor) -> Tensor:
        return self.joined(self.own_parts(self.split(standard))) if self.layers else standard

    def standard(self, weights: Tensor) -> Tensor:
        return self.joined(self.standard_parts(self.split(weights))) if self.layers else weights

    def pulled(self, gradients: Tensor) -> Tensor:
        return self.joined(self.pulled_parts(self.split(gradients))) if self.layers else gradients

    def marks(self, places: Sequence[int | None]) -> Tensor:
        """A mask of the weights in these tensors."""
        sizes = torch.tensor([*map(math.prod, self.shapes)], device=self.outputs.scale.device)
        chosen = [place in places for place in range(len(sizes))]
        return sizes.new_tensor(chosen, dtype=torch.bool).repeat_interleave(sizes)

    def matrix(self) -> tuple[Tensor, Tensor, Tensor]:
        """T = ∂w/∂θ as its diagonal, and the places and the rows that have more: the biases'."""
        is_bias = self.marks([layer.bias for layer in self.layers])
        places = is_bias.nonzero()[:, 0]
        picks = places[:, None] == torch.arange(len(is_bias), device=places.device)
        return self.pulled((~is_bias).double()), places, self.pulled(picks.double())

    def linked(self, outputs: Tensor) -> Tensor:
        """From the module's outputs to the likelihood's."""
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        if self.link is not None:
            limits = torch.finfo(outputs.dtype)
            outputs = outputs.clamp(min=limits.tiny**0.5)
            rest = (1 - outputs).clamp(min=limits.eps / 4) if self.link == "logit" else 1
            outputs = (outputs / rest).log()
        if len(self.outputs.scale) < outputs.shape[-1] and self.channel_axis is not None:
            return outputs  # Logits that share a unit, of which each copy is large.
        return (outputs - self.outputs.offset.to(outputs)) / self.outputs.scale.to(outputs)


def in_standard_coordinates(
    flat: NetworkFunction, coordinates: Coordinates | None
) -> NetworkFunction:
    return flat if coordinates is None or coordinates.folds else Reparametrised(flat, coordinates)


class Reparametrised(NetworkFunction):
    """A module's function, in standard coordinates and with standard outputs."""

    def __init__(self, flat: NetworkFunction, coordinates: Coordinates) -> None:
        self._flat, self._coordinates = flat, coordinates
        self.group_sizes, self.outputs = flat.group_sizes, flat.outputs
        self.is_split = flat.is_split

    def encode(self, x: Tensor) -> Tensor:
        return self._flat.encode(x)

    def differentiable(self, weights: Tensor, x: Tensor) -> Tensor:
        of_module = self._coordinates.own(weights.double())
        return self._coordinates.linked(self._flat.differentiable(of_module, x))

    @torch.no_grad()
    def __call__(self, weights: Tensor, x: Tensor) -> Tensor:
        return self._coordinates.linked(self._flat(self._coordinates.own(weights.double()), x))

    @torch.no_grad()
    def jacobian(self, weights: Tensor, x: Tensor) -> Tensor:
        of_module = self._coordinates.own(weights.double())
        outputs = self._flat(of_module, x) if self._coordinates.link else None
        return self._pulled(self._flat.jacobian(of_module, x), outputs)

    @torch.no_grad()
    def linearise_row(self, weights: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        outputs, G = self._flat.linearise_row(self._coordinates.own(weights.double()), row)
        return self._coordinates.linked(outputs), self._pulled(G, outputs)

    def _pulled(self, G: Tensor, outputs: Tensor | None) -> Tensor:
        coordinates = self._coordinates
        scale = coordinates.outputs.scale
        if coordinates.link and outputs is not None:
            rest = 1 - outputs if coordinates.link == "logit" else 1
            scale = scale * (outputs * rest).clamp(min=1e-150)
        if coordinates.constants:  # Autograd gives NaN for a limit such as that of x log x at 0.
            G = G.nan_to_num(0, math.inf, -math.inf)
        return coordinates.pulled(G).div_(scale[..., None])

    def input_columns(self, x: Tensor) -> Tensor | None:
        return self._flat.input_columns(x)

    def splits_priors(self, columns: Tensor) -> bool:
        return self._flat.splits_priors(columns)
