"""Finding a module's standard coordinates, and the weights to start from.

A layer that sees the data is scaled to its own inputs, and a layer that gives the outputs to the
targets. Whatever is found, the module's function stays as it is: see `coordinates.py`.
"""

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchem.data.trees import Inputs, mapped, rows_of, takes_gaps, tensors_of
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple
from torchem.numerics.statistics import Scaling
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.scaling import constants
from torchem.weights.scaling.coordinates import Coordinates, LayerUnits
from torchem.weights.scaling.reach import gives_rates, link_of
from torchem.weights.scaling.trial import Affine, Trial

#: The module is tried on this many numbers of the inputs, and on no fewer and no more rows.
TRIED_NUMBERS, FEWEST_ROWS, MOST_ROWS = 2**18, 32, 4096
#: A later layer is scaled too if its inputs are this large, as when raw columns join an embedding.
WILD = 30.0
#: It takes this many rows to show that a module already works.
TELLING_ROWS = 8
#: Zeros that pad an input lie at most this many units from its mean.
FARTHEST_PADDING = 10.0
#: From this many inputs of a like spread, the Kronecker form takes them as one kind, like pixels.
MANY_INPUTS = 64


class Wanted(NamedTuple):
    """What is asked of the coordinates."""

    likelihood: ObservationModel
    #: The standard units of the outputs, as the likelihood takes them.
    outputs: Scaling
    scales_layers: bool
    scales_constants: bool
    #: Whether the weights may start elsewhere than they are.
    moves: bool
    #: Whether the module itself is trained, in batches, as under the Kronecker form.
    in_batches: bool = False
    scales_inputs: bool = True


class Standardised(NamedTuple):
    coordinates: Coordinates
    #: θ at the start.
    weights: Tensor
    #: Where the coordinates fold, the standard units of the flat inputs, if they have any.
    inputs: Scaling | None
    #: Whether the module already explains most of the targets' variance.
    works: bool


@torch.inference_mode(False)
def standardised(
    module: nn.Module, weights: Tensor, x: Inputs, y: Tensor, wanted: Wanted
) -> Standardised:
    """For the module with these weights, and rows in the user's units. y has a column an output."""
    numbers = sum(part[0].numel() for part in tensors_of(x))
    # A frozen first layer was trained on inputs as the user has them, and may be dear to run.
    scales_inputs = next(module.parameters()).requires_grad and not takes_gaps(module)
    wanted = wanted._replace(scales_inputs=scales_inputs)
    most = min(TRIED_NUMBERS // numbers, MOST_ROWS * wanted.scales_inputs)
    stride = math.ceil(rows_of(x) / max(FEWEST_ROWS, most))
    some, y = mapped(lambda part: part[::stride].to(y.device, copy=True), x), y[::stride].clone()
    trial = Trial(module, some, wanted.in_batches and wanted.scales_layers and len(y) > 1)
    shapes = [tuple(weight.shape) for weight in trial.weights]
    places = constants.constants_of(module)
    coordinates = Coordinates(shapes, [], wanted.outputs, None, places * wanted.scales_constants)
    tensors, likelihood = coordinates.split(weights), wanted.likelihood
    is_formula = len(places) == len(shapes)
    if not (places and likelihood.is_additive):  # Random constants say little of a formula's reach.
        few = mapped(itemgetter(slice(4)), some)
        trial.x, targets = few, y if len(y) >= TELLING_ROWS else None
        coordinates, trial.x = (
            coordinates._replace(link=link_of(trial, tensors, likelihood, targets)),
            some,
        )
    if is_formula and likelihood.has_log_link and gives_rates(trial(tensors), y):
        coordinates = coordinates._replace(link="log")
    layers: dict[int, LayerUnits] = {}
    if coordinates.constants:
        gives_rate = likelihood.has_log_link and coordinates.link is not None
        fits = is_formula and wanted.moves and (likelihood.is_additive or gives_rate)
        spread = Scaling.of(y).scale if gives_rate else wanted.outputs.scale
        tensors, sizes = constants.sized(trial, tensors, places, y if fits else None, spread)
        for place, size in zip(places, sizes, strict=True):
            layers[place] = LayerUnits(place, None, _one(size), Scaling(0 * size, size), [])
    inputs, folds = None, not (layers or coordinates.link or wanted.in_batches)
    outputs = wanted.outputs if coordinates.constants else Scaling.none(y)
    works = wanted.scales_layers and _works(trial, coordinates, tensors, y, likelihood)
    if wanted.scales_layers and not is_formula:
        search = _Search(trial, coordinates, tensors, works, wanted)
        inputs, folds = search.run(x, y, folds)
        tensors, layers = search.tensors, layers | search.layers
        outputs = search.outputs or outputs
        if likelihood.is_additive and not (search.outputs or coordinates.constants):
            _check_within_reach(trial(tensors), y)
    changed = [one for one in layers.values() if not one.is_identity]
    coordinates = coordinates._replace(layers=changed, outputs=outputs, folds=folds)
    return Standardised(
        coordinates, coordinates.standard(coordinates.joined(tensors)), inputs, works
    )


def _check_within_reach(outputs: Tensor, y: Tensor) -> None:
    if (gap := float((y - outputs).square().nanmean().sqrt())) > 10 * WILD:
        raise TorchemError(
            f"The targets lie about {gap:.3g} from the network's outputs, and it ends in no linear "
            "or convolutional layer that could be scaled to them. Add one, or scale the output "
            "in forward()."
        )


def _works(
    trial: Trial,
    coordinates: Coordinates,
    tensors: list[Tensor],
    y: Tensor,
    likelihood: ObservationModel,
) -> bool:
    """Whether the module, as it is, explains most of the targets' variance."""
    if len(y) < TELLING_ROWS or likelihood.module is not None:
        return False
    means = likelihood.mean(coordinates._replace(outputs=Scaling.none(y)).linked(trial(tensors)))
    error, spread = ((y - one).square().nanmean(0) for one in (means, y.nanmean(0)))
    return bool((error / spread).nanmean() < 0.5)


class _Search:
    """Scales one layer after another, and moves a fresh layer's weights along with its units."""

    def __init__(
        self,
        trial: Trial,
        coordinates: Coordinates,
        tensors: list[Tensor],
        works: bool,
        wanted: Wanted,
    ) -> None:
        self._trial, self._coordinates, self._works, self._wanted = (
            trial,
            coordinates,
            works,
            wanted,
        )
        self._given, self.tensors = tensors, [*tensors]
        self.layers: dict[int, LayerUnits] = {}
        #: The standard units of the outputs, once a layer has been scaled to them.
        self.outputs: Scaling | None = None

    def run(self, x: Inputs, y: Tensor, folds: bool) -> tuple[Scaling | None, bool]:
        """The units of the inputs if the coordinates fold, and whether they do."""
        seen, inputs = self._trial.layers(self.tensors)[0], None
        while self._wanted.scales_inputs and (layer := next(filter(self._is_due, seen), None)):
            assert layer.inputs is not None
            values = off_apple(layer.inputs.detach()).to(y)
            is_whole = (
                layer.takes_x
                and not layer.is_normed
                and values.numel() == len(y) * values.shape[-1]
            )
            values = x.to(y).reshape(-1, values.shape[-1]) if is_whole else values
            scaling = self._of_inputs(layer, values)
            self._scale(layer, inputs=scaling)
            inputs, folds = scaling, folds and is_whole
            seen = self._trial.layers(self.tensors)[0]
        last, wanted = [layer for layer in seen if layer.is_last], self._wanted.outputs
        if last and (wanted.offset.any() or (wanted.scale != 1).any()):
            folds = self._scale_outputs(last, y) and folds
        return inputs if folds else None, folds

    def _is_due(self, layer: Affine) -> bool:
        if layer.weight in self.layers or layer.weight in self._coordinates.constants:
            return False
        values, weight = layer.inputs, self.tensors[layer.weight]
        width = weight.shape[_input_axis(layer, weight)]
        if values is None or not (layer.is_normed or values.shape[layer.features] == width):
            return False
        # A recurrent state that starts at zero is no data.
        is_data = layer.takes_x or (not values.requires_grad and values.any())
        return bool(is_data or values.square().mean().sqrt() > WILD)

    def _of_inputs(self, layer: Affine, values: Tensor) -> Scaling:
        if layer.is_normed:
            return _uncentred(*Scaling.of(values.reshape(-1, 1)))
        columns = values.movedim(layer.features, -1).reshape(-1, values.shape[layer.features])
        offset, scale = Scaling.of(columns)
        spreads = values.flatten(1).std(0, correction=0) if values.ndim > 1 else scale
        if (
            self._wanted.in_batches
            and len(spreads) >= MANY_INPUTS
            and spreads.median() > spreads.max() / 10
        ):
            if 0.1 < values.square().mean().sqrt() < 3:
                return Scaling.none(columns)
            if values.ndim == 2:  # Scaled one by one, the pixels that hardly vary would count too.
                offset, scale = (one.expand_as(scale) for one in Scaling.of(values.reshape(-1, 1)))
        if layer.is_padded:
            scale = scale.maximum(offset.abs() / FARTHEST_PADDING)
        scaling = Scaling(offset, scale) if layer.bias is not None else _uncentred(offset, scale)
        if layer.inputs is not None and layer.inputs.requires_grad:
            is_wild = columns.square().mean(0).sqrt() > WILD
            scaling = Scaling(scaling.offset * is_wild, scaling.scale.where(is_wild, 1))
        return scaling

    def _scale_outputs(self, last: list[Affine], y: Tensor) -> bool:
        """Returns whether the coordinates may still fold."""
        layer, wanted = last[0], self._wanted.outputs
        if layer.gives_output and self.tensors[layer.weight].shape[layer.axis] == y.shape[1]:
            self.outputs = _uncentred(*wanted) if layer.bias is None else wanted
            self._scale(layer, outputs=self.outputs)
            return True
        for one, outputs in self._through(last, y):
            self._scale(one, outputs=outputs)
            self.outputs = wanted
        return self.outputs is None

    def _through(self, last: list[Affine], y: Tensor) -> list[tuple[Affine, Scaling]]:
        """Their units, whatever follows them: a Softplus, a skip connection, or another head.

        With their weights at zero, Newton's method finds the biases that meet the targets' mean.
        A unit is then the change of a layer's result that moves its outputs by the errors' spread.
        """
        tensors, wanted = [*self.tensors], self._wanted.outputs
        is_known = self._wanted.likelihood.is_additive
        y = y if is_known else wanted.offset.expand_as(y)
        biases = [one.bias for one in last if one.bias is not None]
        for place in (*biases, *(one.weight for one in last)):
            tensors[place] = torch.zeros_like(tensors[place])
        link = self._coordinates._replace(outputs=Scaling.none(y)).linked
        # The outputs that each unit of a layer moves, such as the pixels of a channel.
        width = sum(tensors[one.weight].shape[one.axis] for one in last)
        moved = max(1, y.shape[1] // width)

        def loss(weights: list[Tensor]) -> float:
            return float(((link(self._trial(weights)) - y) / wanted.scale).square().nanmean())

        def linearised() -> tuple[list[Affine], Tensor, Tensor, list[Tensor]]:
            seen, outputs = self._trial.layers(tensors)
            last = [one for one in seen if one.is_last]
            with torch.enable_grad():
                outputs = link(outputs)
            errors = (y - outputs.detach()).nan_to_num()
            return last, outputs, errors, _pulled(outputs, last, torch.ones_like(errors))

        # At zero a ReLU has no slope to follow.
        level = wanted.offset.mean() / max(1, len(biases))
        lifted = [one + level * (place in biases) for place, one in enumerate(tensors)]
        tensors = lifted if loss(lifted) < loss(tensors) else tensors
        for _ in range(100):
            last, outputs, errors, slopes = linearised()
            steps = {
                one.bias: (error * moved / slope.square()).nan_to_num(0, 0, 0) / len(biases) ** 0.5
                for one, slope, error in zip(last, slopes, _pulled(outputs, last, errors))
                if one.bias is not None
            }
            least = loss(tensors) * (1 - 1e-4)
            tries = (
                [one + 0.5**halved * steps.get(place, 0) for place, one in enumerate(tensors)]
                for halved in range(40 * bool(steps))
            )
            better = next((one for one in tries if loss(one) < least), None)
            if better is None or least < 1e-3:
                break
            tensors = better
        last, outputs, errors, slopes = linearised()
        spread = errors.square().mean(0).sqrt() * is_known
        spread = spread.where(spread > 1e-3 * wanted.scale, wanted.scale).expand_as(errors)
        units = []
        for one, slope, change in zip(last, slopes, _pulled(outputs, last, spread)):
            if (scale := change.abs() * moved / slope.square()).isfinite().all() and scale.all():
                units.append(
                    (one, Scaling(0 * scale if one.bias is None else tensors[one.bias], scale))
                )
        return units

    def _scale(
        self, layer: Affine, inputs: Scaling | None = None, outputs: Scaling | None = None
    ) -> None:
        weight = self._given[layer.weight]

        def along(axis: int, units: Scaling | None) -> Scaling:
            shape = [-1 if one == axis else 1 for one in range(weight.ndim)]
            units = units or _one(weight.new_empty(weight.shape[axis]))
            return Scaling(*(part.reshape(shape) for part in units))

        axes = [axis - weight.ndim for axis in range(weight.ndim) if axis != layer.axis]
        if earlier := self.layers.get(layer.weight):
            inputs = earlier.inputs
        units = along(_input_axis(layer, weight), inputs), along(layer.axis, outputs)
        scaled = self.layers[layer.weight] = LayerUnits(layer.weight, layer.bias, *units, axes)
        alone = self._coordinates._replace(layers=[scaled])
        places = [place for place in (layer.weight, layer.bias) if place is not None]
        readings = self._given, alone.standard_parts(self._given)
        fan_in = weight.numel() / weight.shape[layer.axis]
        fresh, trained = (_oddness([one[place] for place in places], fan_in) for one in readings)
        # An earlier fit, even to other rows, has left weights that suit the user's units.
        is_fresh = not self._works and fresh < trained + math.log(10)
        start = alone.own_parts(self._given) if is_fresh else self._given
        for place in places:
            self.tensors[place] = start[place]


def _pulled(outputs: Tensor, layers: Sequence[Affine], direction: Tensor) -> list[Tensor]:
    """For each unit of these layers, the rows' mean gradient of direction'outputs in its result."""
    results = [result for one in layers for result in one.results]
    each = iter(torch.autograd.grad(outputs, results, direction, True, materialize_grads=True))
    means = []
    for one in layers:
        gradients = (next(each).movedim(one.features, -1) for _ in one.results)
        by_unit = torch.cat([part.reshape(-1, part.shape[-1]) for part in gradients])
        means.append(by_unit.sum(0).to(direction) / len(direction))
    return means


def _input_axis(layer: Affine, weight: Tensor) -> int:
    return (1 - layer.axis) % weight.ndim


def _oddness(tensors: Sequence[Tensor], fan_in: float) -> float:
    """How far these are in size from the weights that torch draws for a layer, in logs."""
    size = torch.cat([one.flatten() for one in tensors]).square().mean().clamp(min=1e-300)
    return abs(math.log(3 * fan_in * size)) / 2


def _uncentred(offset: Tensor, scale: Tensor) -> Scaling:
    return Scaling(0 * offset, offset.hypot(scale))


def _one(like: Tensor) -> Scaling:
    return Scaling(torch.zeros_like(like), torch.ones_like(like))
