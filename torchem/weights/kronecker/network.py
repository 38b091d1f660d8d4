"""The user's module as the filter sees it: one matrix for each layer, in its own dtype and place.

A weight tensor is a matrix with a row for each output, and its bias is one more column. A vector
of weights is a single column, so its covariance is diagonal.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn.functional import pad, unfold
from torch.nn.modules.batchnorm import _BatchNorm

from torchem.data.labels import channels_last
from torchem.data.trees import Inputs, rows_of
from torchem.errors import TorchemError
from torchem.numerics.devices import off_apple
from torchem.numerics.jacobians.flat import read_weights, trainable
from torchem.numerics.jacobians.tracing import graph_of
from torchem.numerics.precision import asked_dtype
from torchem.weights.kronecker.covariance import Factors, Matrix, gram
from torchem.weights.scaling.coordinates import Coordinates, LayerUnits
from torchem.weights.scaling.trial import ONE_CALL, called


class Call(NamedTuple):
    """Of a layer, by its place among the layers."""

    at: int
    inputs: Tensor
    #: Where the gradient of its result flows, whatever later steps do to that in place.
    result: GradientEdge
    shape: torch.Size


class Layer(NamedTuple):
    weight: nn.Parameter
    bias: nn.Parameter | None
    #: The module that owns the weight.
    module: nn.Module
    #: Whether no other module has the weight too.
    is_own: bool
    #: Where its standard coordinates are not its own.
    units: LayerUnits | None = None

    @property
    def parameters(self) -> list[nn.Parameter]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    @property
    def is_linear(self) -> bool:
        return (
            self.is_own
            and type(self.module).forward is nn.Linear.forward
            and self.weight is self.module.weight
        )

    @property
    def is_convolution(self) -> bool:
        module: Any = self.module
        is_plain = type(module) in (nn.Conv1d, nn.Conv2d) and self.weight is module.weight
        return (
            self.is_own and is_plain and module.groups == 1 and not isinstance(module.padding, str)
        )

    @property
    def is_table(self) -> bool:
        return self.is_own and type(self.module).forward is nn.Embedding.forward

    def matrix(self, parts: Sequence[Tensor]) -> Matrix:
        """From tensors shaped like its parameters."""
        rows = len(self.weight) if self.weight.ndim > 1 else self.weight.numel()
        columns = [part.to_dense().reshape(rows, -1) for part in parts]
        joined = torch.cat(columns, 1) if len(columns) > 1 else columns[0]
        return _widened(joined)

    def parts(self, matrix: Matrix) -> list[Tensor]:
        if self.bias is None:
            return [matrix.reshape(self.weight.shape)]
        return [matrix[:, :-1].reshape(self.weight.shape), matrix[:, -1]]

    @property
    def width(self) -> int:
        """Of its result at one place."""
        return self.weight.shape[self.is_table]

    def of_places(self, results: Tensor) -> Float[Tensor, "places width"]:
        return (results.movedim(1, -1) if self.is_convolution else results).reshape(-1, self.width)

    # The weights' gradient is Σ g a' over the places of its calls.

    def inputs_by_place(self, inputs: Tensor) -> Float[Tensor, "places inputs"]:
        """a."""
        if self.is_convolution:
            module, is_line = self.module, inputs.ndim == 3
            names = ("kernel_size", 1), ("dilation", 1), ("padding", 0), ("stride", 1)
            options = [(first,) * is_line + getattr(module, name) for name, first in names]
            inputs = unfold(inputs[:, :, None] if is_line else inputs, *options).mT
        a = _widened(inputs.reshape(-1, inputs.shape[-1]))
        if self.units is not None:
            shape = self.weight.shape[1:]
            offset, scale = (part[0].expand(shape).flatten() for part in self.units.inputs)
            a = (a - offset) / scale
        return a if self.bias is None else pad(a, (0, 1), value=1.0)

    def gradients_by_place(self, gradients: Tensor) -> Float[Tensor, "places width"]:
        """g."""
        g = _widened(self.of_places(gradients))
        return g if self.units is None else g * self.units.of_bias.scale


class LayeredNetwork:
    """Its matrices, gradients and outputs are in standard coordinates, if it is given any."""

    def __init__(self, module: nn.Module, coordinates: Coordinates | None = None) -> None:
        self.module, self.coordinates = module, coordinates
        self.parameters = list(trainable(module).values())
        self.device, self.dtype = self.parameters[0].device, self.parameters[0].dtype
        # A copy in the weights' own type and place, so that no step has to convert it.
        like = _widened(self.parameters[0].new_empty(0))
        scaled = [one.to(like) for one in coordinates.layers] if coordinates else []
        self._near = coordinates and coordinates._replace(layers=scaled)
        units = {id(self.parameters[one.weight]): one for one in scaled}
        self.layers = [one._replace(units=units.get(id(one.weight))) for one in _layers(module)]
        sizes = (0, *accumulate(weight.numel() for weight in self.parameters))
        starts = dict(zip(map(id, self.parameters), sizes))
        self.starts = [[starts[id(one)] for one in layer.parameters] for layer in self.layers]
        #: How the layers' places lie among the rows, by their calls' shapes: see `jacobians.py`.
        self.strides: dict[Hashable, list[int]] = {}

    def __call__(self, x: Inputs) -> Tensor:
        """Shaped (rows, outputs), where each position with a target of its own is a row."""
        return self.shaped(x).flatten(0, -2)

    def shaped(self, x: Inputs) -> Float[Tensor, "rows *positions outputs"]:
        outputs = called(self.module, x, self.device, self.dtype)
        if (rows := rows_of(x)) > 1 and outputs.shape[:1] != (rows,):
            raise TorchemError(
                f"For {rows} rows the network's output has shape {tuple(outputs.shape)}."
            )
        axis = self.coordinates.channel_axis if self.coordinates else None
        outputs = outputs.reshape(rows, -1) if axis is None else channels_last(outputs, axis)
        return outputs if self.coordinates is None else self.coordinates.linked(outputs)

    @torch.no_grad()
    def rows_in(self, x: Inputs) -> int:
        with self.mode():
            return len(called(self.module, x, self.device, self.dtype))

    @contextmanager
    def mode(self, dropout: bool = False, statistics: bool = False) -> Iterator[None]:
        """Evaluation mode, but for what is asked. `statistics` are those that BatchNorm learns."""
        before = [(part, part.training) for part in self.module.modules()]
        rates = [
            (part, part.dropout)
            for part, _ in before
            if isinstance(part, nn.RNNBase) and not dropout
        ]
        try:
            for part, _ in before:
                part.training = statistics if isinstance(part, _BatchNorm) else dropout
            # cuDNN's recurrent layers have no backward pass in evaluation mode. Training mode
            # without dropout computes the same.
            for part, _ in rates:
                part.training, part.dropout = True, 0.0
            yield
        finally:
            for part, training in before:
                part.training = training
            for part, rate in rates:
                part.dropout = rate

    # The weights as matrices, and as one vector in the order of `parameters()`.

    def matrices(self, vector: Tensor) -> list[Matrix]:
        matrices = []
        for layer, starts in zip(self.layers, self.starts, strict=True):
            parts = [
                vector[at : at + one.numel()].to(
                    one.device, torch.promote_types(one.dtype, torch.float32), copy=True
                )
                for at, one in zip(starts, layer.parameters)
            ]
            matrices.append(layer.matrix(parts))
        return matrices

    def vector(self, matrices: Sequence[Matrix]) -> Tensor:
        return off_apple(torch.cat([part.flatten() for part in self._parts(matrices)]))

    def read(self) -> list[Matrix]:
        parts = [_widened(one.detach()) for one in self.parameters]
        parts = self.coordinates.standard_parts(parts) if self.coordinates else parts
        return [matrix.clone() for matrix in self._matrices(parts)]

    def mean(self) -> Tensor:
        """As one vector, precise enough to give the module's weights back to the last bit."""
        weights = read_weights(self.module)
        return self.coordinates.standard(weights) if self.coordinates else weights

    @torch.no_grad()
    def write(self, matrices: Sequence[Matrix]) -> None:
        parts = self._parts(matrices)
        torch._foreach_copy_(
            [*self.parameters], self._near.own_parts(parts) if self._near else parts
        )

    def saved(self) -> Callable[[], None]:
        """Gives a call that puts the module's weights and buffers back as they are now."""
        tensors = [one.detach() for one in (*self.parameters, *self.module.buffers())]
        return partial(torch._foreach_copy_, tensors, [one.clone() for one in tensors])

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """After Ctrl-C or a loader's error, the module is as it was."""
        put_back = self.saved()
        try:
            yield
        except BaseException:
            put_back()
            raise

    def _parts(self, matrices: Sequence[Matrix]) -> list[Tensor]:
        """One for each parameter."""
        pairs = zip(self.layers, matrices, strict=True)
        parts = {
            id(one): part
            for layer, matrix in pairs
            for one, part in zip(layer.parameters, layer.parts(matrix))
        }
        return [parts[id(one)] for one in self.parameters]

    def _matrices(self, parts: Sequence[Tensor]) -> list[Matrix]:
        by_id = dict(zip(map(id, self.parameters), parts, strict=True))
        return [layer.matrix([by_id[id(one)] for one in layer.parameters]) for layer in self.layers]

    def _pulled(self, gradients: dict[int, Tensor]) -> dict[int, Tensor]:
        """Those of some parameters, by id, in the standard coordinates."""
        if self._near is None:
            return gradients
        parts: list[Any] = [gradients.get(id(one)) for one in self.parameters]
        layers = [one for one in self._near.layers if parts[one.weight] is not None]
        for at in (at for one in layers for at in (one.weight, one.bias) if at is not None):
            parts[at] = _widened(parts[at].to_dense())
        pulled = self._near._replace(layers=layers).pulled_parts(parts)
        return dict(zip(map(id, self.parameters), pulled, strict=True))

    # Gradients.

    @contextmanager
    def watching(self, is_watched: Callable[[Layer], bool]) -> Iterator[list[Call]]:
        """Records the calls of these layers, in their order."""
        calls: list[Call] = []

        def record(at: int, _: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
            if inputs and output.requires_grad:
                calls.append(Call(at, inputs[0], get_gradient_edge(output), output.shape))

        with ONE_CALL, ExitStack() as hooks:
            if "torch._dynamo" in sys.modules:  # Compiled code would pass the hooks by.
                hooks.enter_context(torch.compiler.set_stance("force_eager"))
            for at, layer in enumerate(self.layers):
                if is_watched(layer):
                    hook = layer.module.register_forward_hook(partial(record, at), prepend=True)
                    hooks.callback(hook.remove)
            yield calls

    def gradients(self, outputs: Tensor, direction: Tensor, again: bool = False) -> list[Matrix]:
        """Of Σ direction·outputs. With `again`, the graph is kept."""
        by_weight = _grad(outputs, self.parameters, direction, again)
        return self._matrices(
            [*self._pulled(dict(zip(map(id, self.parameters), by_weight))).values()]
        )

    def factors(self, outputs: Tensor, direction: Tensor, calls: list[Call]) -> list[Factors]:
        """Of a batch's Fisher information, from a random `direction` with the outputs' covariance.

        The rows' gradients are then independent with a mean of zero, so the batch's own gradient D
        has E[D D'] and E[D' D] for the two partial traces, whatever the layer does. For a linear
        layer, the sums over its inputs and its outputs' gradients give them with far less noise.
        """
        calls = reaching(outputs, calls)
        shapes = [
            [call.shape[:-1] for call in calls if call.at == at] for at in range(len(self.layers))
        ]
        # These are called once, on one vector for each row.
        are_plain = [each == [(len(outputs),)] for each in shapes]
        pairs = zip(self.layers, are_plain, strict=True)
        weights = [one for layer, is_plain in pairs if not is_plain for one in layer.parameters]
        gradients = _grad(outputs, [*weights, *(call.result for call in calls)], direction, True)
        of_weights = self._pulled(dict(zip(map(id, weights), gradients)))
        by_layer = defaultdict(list)
        for call, gradient in zip(calls, gradients[len(weights) :], strict=True):
            layer = self.layers[call.at]
            a, g = layer.inputs_by_place(call.inputs.detach()), layer.gradients_by_place(gradient)
            by_layer[call.at].append((a, g))
        factors = []
        for at, (layer, is_plain) in enumerate(zip(self.layers, are_plain, strict=True)):
            if not is_plain:
                D = layer.matrix([of_weights[id(one)] for one in layer.parameters])
            if at not in by_layer:
                is_diagonal = isinstance(layer.module, nn.Embedding | nn.EmbeddingBag)
                is_diagonal |= D.shape[1] == 1 and layer.weight.ndim < 2
                factors.append(Factors(gram(D.T, D.numel(), is_diagonal), gram(D, D.numel())))
                continue
            a, g = (torch.cat(parts) if parts[1:] else parts[0] for parts in zip(*by_layer[at]))
            trace = a.square().sum(1) @ g.square().sum(1) if is_plain else D.square().sum()
            grams = (gram(part, layer.weight.numel()) for part in (g, a))
            factors.append(Factors(*grams).with_trace(trace))
        return factors


def reaching(outputs: Tensor, calls: list[Call]) -> list[Call]:
    """Those on whose results the outputs depend."""
    nodes = {*graph_of([outputs])} if calls else set()
    return [call for call in calls if call.result.node in nodes]


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _grad(
    outputs: Tensor, inputs: Sequence[Any], direction: Tensor, again: bool
) -> Sequence[Tensor]:
    """Zeros for a weight that is not used."""
    if not outputs.requires_grad:
        raise TorchemError("The network's output has no gradient in its trainable weights.")
    # float16 has a narrow range, which a direction of unit length keeps to.
    length = direction.norm().clamp(min=1e-30) if asked_dtype() == torch.float16 else None
    direction = direction if length is None else direction / length
    each = torch.autograd.grad(outputs, inputs, direction.to(outputs), again, allow_unused=True)
    if length is not None:
        each = tuple(one if one is None else _widened(one) * length.to(one.device) for one in each)
    return [
        torch.zeros_like(one) if gradient is None else gradient
        for one, gradient in zip(inputs, each)
    ]


def _layers(module: nn.Module) -> list[Layer]:
    owners: dict[int, list[nn.Module]] = {}
    for part in module.modules():
        for weight in part.parameters(recurse=False):
            owners.setdefault(id(weight), []).append(part)
    layers, taken = [], set()
    for weight in trainable(module).values():
        owner, *others = owners[id(weight)]
        bias = getattr(owner, "bias", None) if weight is getattr(owner, "weight", None) else None
        joins = (
            isinstance(bias, nn.Parameter)
            and bias.requires_grad
            and weight.ndim > 1
            and bias.shape == weight.shape[:1]
        )
        joins = joins and len(owners[id(bias)]) == 1 and id(bias) not in taken
        if id(weight) not in taken:
            layers.append(Layer(weight, bias if joins else None, owner, not others))
            taken |= set(map(id, layers[-1].parameters))
    return layers
