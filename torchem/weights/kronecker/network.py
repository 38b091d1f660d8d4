"""The user's module as the filter sees it: one matrix for each layer, in its own dtype and place.

A weight tensor is a matrix with a row for each output, and its bias is one more column. A vector
of weights is a single column, so its covariance is diagonal.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, unfold
from torch.nn.modules.batchnorm import _BatchNorm

from torchem.data.batches import Inputs, rows_of
from torchem.errors import TorchemError
from torchem.numerics.jacobians.flat import read_weights, trainable
from torchem.weights.kronecker.covariance import Factors, Matrix, gram
from torchem.weights.scaling.coordinates import Coordinates, LayerUnits
from torchem.weights.scaling.trial import called

#: For each layer, the inputs and the output of each of its calls.
Calls = list[list[tuple[Tensor, Tensor]]]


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

    def matrix(self, parts: Sequence[Tensor]) -> Matrix:
        """From tensors shaped like its parameters."""
        rows = len(self.weight) if self.weight.ndim > 1 else self.weight.numel()
        columns = [part.to_dense().reshape(rows, -1) for part in parts]
        found = torch.cat(columns, 1) if len(columns) > 1 else columns[0]
        return _widened(found)

    def parts(self, matrix: Matrix) -> list[Tensor]:
        if self.bias is None:
            return [matrix.reshape(self.weight.shape)]
        return [matrix[:, :-1].reshape(self.weight.shape), matrix[:, -1]]

    def by_row(self, inputs: Tensor, gradients: Tensor, rows: int) -> tuple[Tensor, Tensor]:
        """A call's a and g, each shaped (rows, places, size). A row's gradient is Σ g a'."""
        if self.is_convolution:
            module, is_line = self.module, inputs.ndim == 3
            names = ("kernel_size", 1), ("dilation", 1), ("padding", 0), ("stride", 1)
            options = [(first,) * is_line + getattr(module, name) for name, first in names]
            inputs = unfold(inputs[:, :, None] if is_line else inputs, *options).mT
            gradients = gradients.flatten(2).mT
        elif len(inputs) != rows and inputs.ndim > 2 and inputs.shape[1] == rows:
            inputs, gradients = inputs.transpose(0, 1), gradients.transpose(0, 1)
        if inputs[..., 0].numel() % rows:  # The call did not see the rows, so it counts for each.
            inputs, gradients = (
                inputs.expand(rows, *inputs.shape),
                gradients.expand(rows, *gradients.shape) / rows,
            )
        a, g = (part.reshape(rows, -1, part.shape[-1]) for part in (inputs, gradients))
        a, g = a.to(dtype := torch.promote_types(a.dtype, torch.float32)), g.to(dtype)
        if self.units is not None:
            units = self.units.to(a)
            offset, scale = (
                part[0].expand(self.weight.shape[1:]).flatten() for part in units.inputs
            )
            a, g = (a - offset) / scale, g * units.of_bias.scale
        return a if self.bias is None else pad(a, (0, 1), value=1.0), g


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

    def __call__(self, x: Inputs) -> Tensor:
        """Shaped (rows, outputs)."""
        outputs = called(self.module, x, self.device, self.dtype)
        if (rows := rows_of(x)) > 1 and outputs.shape[:1] != (rows,):
            raise TorchemError(
                f"For {rows} rows the network's output has shape {tuple(outputs.shape)}."
            )
        outputs = outputs.reshape(rows, -1)
        return outputs if self.coordinates is None else self.coordinates.linked(outputs)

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
        found = []
        for layer, starts in zip(self.layers, self.starts, strict=True):
            parts = [
                vector[at : at + one.numel()].to(
                    one.device, torch.promote_types(one.dtype, torch.float32), copy=True
                )
                for at, one in zip(starts, layer.parameters)
            ]
            found.append(layer.matrix(parts))
        return found

    def vector(self, matrices: Sequence[Matrix]) -> Tensor:
        return torch.cat([part.flatten() for part in self._parts(matrices)])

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
        own = dict(zip(map(id, self.parameters), parts, strict=True))
        return [layer.matrix([own[id(one)] for one in layer.parameters]) for layer in self.layers]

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
    def watching(self, watched: Callable[[int], bool]) -> Iterator[Calls]:
        """Records the calls of these layers."""
        calls: Calls = [[] for _ in self.layers]
        with ExitStack() as hooks:
            if "torch._dynamo" in sys.modules:  # Compiled code would pass the hooks by.
                hooks.enter_context(torch.compiler.set_stance("force_eager"))
            for at, layer in enumerate(self.layers):

                def record(
                    _: nn.Module, inputs: tuple[Tensor, ...], output: Tensor, own: list = calls[at]
                ) -> Tensor | None:
                    if not (inputs and torch.is_grad_enabled()):
                        return None
                    if not output.requires_grad:  # In a frozen copy.
                        output = output + torch.zeros_like(output, requires_grad=True)
                    own.append((inputs[0], output))
                    return output.clone()  # The next layer may work in place.

                if watched(at):
                    hooks.callback(layer.module.register_forward_hook(record, prepend=True).remove)
            yield calls

    def gradients(self, outputs: Tensor, direction: Tensor, again: bool = False) -> list[Matrix]:
        """Of Σ direction·outputs. With `again`, the graph is kept."""
        own = _grad(outputs, self.parameters, direction, again)
        return self._matrices([*self._pulled(dict(zip(map(id, self.parameters), own))).values()])

    def factors(self, outputs: Tensor, direction: Tensor, calls: Calls) -> list[Factors]:
        """Of a batch's Fisher information, from a random `direction` with the outputs' covariance.

        The rows' gradients are then independent with a mean of zero, so the batch's own gradient D
        has E[D D'] and E[D' D] for the two partial traces, whatever the layer does. For a linear
        layer, the sums over its inputs and its outputs' gradients give them with far less noise.
        """
        rows, found = len(outputs), []
        is_plain = [len(own) == 1 and own[0][1].shape[:-1] == (rows,) for own in calls]
        results = [output for own in calls for _, output in own]
        pairs = zip(self.layers, is_plain, strict=True)
        weights = [one for layer, plain in pairs if not plain for one in layer.parameters]
        each = _grad(outputs, [*weights, *results], direction, again=True)
        whole, gradients = (
            self._pulled(dict(zip(map(id, weights), each))),
            iter(each[len(weights) :]),
        )
        for layer, own, plain in zip(self.layers, calls, is_plain, strict=True):
            by_call = [layer.by_row(inputs.detach(), next(gradients), rows) for inputs, _ in own]
            if not plain:
                D = layer.matrix([whole[id(one)] for one in layer.parameters])
            if not own:
                is_table = isinstance(layer.module, nn.Embedding | nn.EmbeddingBag)
                is_table |= D.shape[1] == 1 and layer.weight.ndim < 2
                found.append(Factors(gram(D.T, D.numel(), is_table), gram(D, D.numel())))
                continue
            a, g = (
                torch.cat(parts, 1).flatten(0, 1) if len(parts) > 1 else parts[0].flatten(0, 1)
                for parts in zip(*by_call)
            )
            trace = a.square().sum(1) @ g.square().sum(1) if plain else D.square().sum()
            found.append(
                Factors(*(gram(part, layer.weight.numel()) for part in (g, a))).with_trace(trace)
            )
        return found


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _grad(
    outputs: Tensor, inputs: Sequence[Tensor], direction: Tensor, again: bool
) -> Sequence[Tensor]:
    if not outputs.requires_grad:
        raise TorchemError("The network's output has no gradient in its trainable weights.")
    return (
        torch.autograd.grad(outputs, inputs, direction.to(outputs), again, materialize_grads=True)
        if inputs
        else ()
    )


def _layers(module: nn.Module) -> list[Layer]:
    owners: dict[int, list[nn.Module]] = {}
    for part in module.modules():
        for weight in part.parameters(recurse=False):
            owners.setdefault(id(weight), []).append(part)
    found, taken = [], set()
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
            found.append(Layer(weight, bias if joins else None, owner, not others))
            taken |= set(map(id, found[-1].parameters))
    return found
