"""Splitting a module into a frozen front, which is run once for each row, and a trainable tail.

The tail is the part of a forward pass that depends on the trainable weights. It is recorded once
and then replayed. The one tensor that it takes from the front is called the features.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_unflatten

from torchem.errors import TorchemError
from torchem.numerics.jacobians.copying import private_copy
from torchem.numerics.jacobians.tracing import Call, Watch, agree, probe_like

# A front's intermediate results can be far larger than its inputs.
_CHUNK_ROWS, _CHUNK_INPUTS = 256, 2**20


class Split:
    """`encode` maps inputs to features, and `tail` maps those to outputs."""

    def __init__(self, module: nn.Module, example: Tensor) -> None:
        self._module = private_copy(module, share_frozen=True).to(example.device)
        self._device = example.device
        frozen_first = sorted(module.parameters(), key=lambda weight: weight.requires_grad)
        self._dtype = next(weight.dtype for weight in frozen_first if weight.is_floating_point())
        rows = example[torch.arange(3, device=example.device) % len(example)]
        several = record(self._module, self._given(rows))
        self.tail = Tail(record(self._module, self._given(rows[:1])), several)
        held = set(map(id, several.held))
        if all(id(weight) in held for weight in self._module.parameters()):
            raise NoSplit
        self._verify(rows, several.features)
        self._empty = _widened(several.features[:0])
        self.example = _widened(several.features[: len(example)])
        if len(example) > len(rows):
            self.example = self.encode(example)

    @classmethod
    def of(cls, module: nn.Module, example: Tensor) -> "Split | None":
        """None if nothing is frozen, or if the forward pass cannot be split."""
        if all(weight.requires_grad for weight in module.parameters()):
            return None
        try:
            return cls(module, example)
        except (NoSplit, RuntimeError, TypeError, ValueError, IndexError):
            # If the module itself is at fault, it fails again when it is run whole.
            return None

    def encode(self, x: Tensor) -> Tensor:
        features = self._empty.new_empty(len(x), *self._empty.shape[1:], device=x.device)
        size = max(1, min(_CHUNK_ROWS, _CHUNK_INPUTS // max(1, x.shape[1:].numel())))
        for start in range(0, len(x), size):
            features[start : start + size] = self._features(x[start : start + size])
        return features

    def _features(self, x: Tensor) -> Tensor:
        try:
            recording = record(self._module, self._given(x))
            if (
                self.tail.repeats(recording)
                and recording.features.shape[1:] == self._empty.shape[1:]
            ):
                return recording.features
        except NoSplit:
            pass
        raise TorchemError(
            "The network's trainable layers take different steps for different inputs, so its "
            "frozen layers cannot be run ahead of them. In forward(), choose between the steps "
            "with torch.where instead of an if."
        )

    def _given(self, x: Tensor) -> Tensor:
        return x.to(self._device, self._dtype if x.is_floating_point() else x.dtype, copy=True)

    def _verify(self, rows: Tensor, features: Tensor) -> None:
        """Compare the tail with the whole module, at other weights and with the rows apart."""
        trained = [weight for weight in self.tail.parameters() if weight.requires_grad]
        with torch.no_grad():
            for weight in trained:
                weight.add_(0.1 * probe_like(weight))

        def with_gradient(outputs: list[Tensor]) -> tuple[Tensor, Tensor]:
            output = torch.cat([part.flatten() for part in outputs])
            mix = probe_like(output)
            gradients = torch.autograd.grad(output, trained, mix, materialize_grads=True)
            return output.detach(), torch.cat([gradient.flatten() for gradient in gradients])

        with torch.enable_grad():
            wanted = with_gradient([self._module(self._given(row)) for row in rows.split(1)])
            replayed = with_gradient([self.tail(features)])
        if not all(map(agree, replayed, wanted)):
            raise NoSplit


def _widened(features: Tensor) -> Tensor:
    return features.double() if features.is_floating_point() else features


class NoSplit(Exception):
    """The forward pass is not a frozen front followed by a tail that can be replayed."""


@dataclass(frozen=True)
class Slot:
    """Stands for an argument that is known only when the tail runs."""

    #: "value" (the features, then each result), "held" (a weight or buffer) or "rows" (a multiple).
    kind: str
    number: int


@dataclass(frozen=True)
class Step:
    function: Callable[..., Any]
    layout: TreeSpec
    arguments: list[Any]

    def __deepcopy__(self, memo: Any) -> "Step":
        return self


class Recording(NamedTuple):
    steps: list[Step]
    held: list[Tensor]
    features: Tensor
    output: int


def record(module: nn.Module, x: Tensor) -> Recording:
    """Run the module on x, and keep the calls that depend on its trainable weights."""
    recorder = _Recorder(module)
    with ExitStack() as hooks, torch.no_grad(), Watch(recorder.see):
        for part in module.modules():
            if {weight.requires_grad for weight in part.parameters()} == {True}:
                hooks.enter_context(part.register_forward_pre_hook(recorder.enter))
        output = module(x)
    slot, features = recorder.slots.get(id(output)), recorder.features
    if (
        slot is None
        or slot.kind != "value"
        or features is None
        or features.shape[:1] != x.shape[:1]
    ):
        raise NoSplit
    return Recording(recorder.steps, recorder.held, features, slot.number)


class _Recorder:
    def __init__(self, module: nn.Module) -> None:
        self.held: list[Tensor] = [weight for weight in module.parameters() if weight.requires_grad]
        self.slots = {id(weight): Slot("held", index) for index, weight in enumerate(self.held)}
        self.steps: list[Step] = []
        self.features: Tensor | None = None
        self._constants = {id(tensor) for tensor in chain(module.parameters(), module.buffers())}
        self._in_tail = set(self.slots)
        # Results are kept alive so that their ids stay their own.
        self._values: list[Tensor | None] = [None]

    def enter(self, layer: nn.Module, inputs: tuple[Any, ...]) -> None:
        """Cut at a trainable layer's input, since the layer may use it in more than one form."""
        if self.features is None and inputs and isinstance(inputs[0], Tensor):
            self._slot(inputs[0])

    def see(self, call: Call) -> None:
        arguments, layout = tree_flatten((call.args, call.kwargs))
        results = _tensors(call.result)
        if not any(id(argument) in self._in_tail for argument in arguments):
            # A number read from the front's tensors now may steer the rest of the tail.
            if self.features is not None and not results and _tensors(arguments):
                raise NoSplit
            return
        if not results:
            raise NoSplit
        arguments = [self._slot(item) if isinstance(item, Tensor) else item for item in arguments]
        self.steps.append(Step(call.function, layout, arguments))
        for result in results:
            self._add(result, len(self._values))
            self._values.append(result)

    def _slot(self, tensor: Tensor) -> Slot:
        if id(tensor) not in self.slots:
            if id(tensor) in self._constants:
                self.slots[id(tensor)] = Slot("held", len(self.held))
                self.held.append(tensor)
            elif self.features is None:
                self.features, self._values[0] = tensor.clone(), tensor
                self._add(tensor, 0)
            else:
                raise NoSplit
        return self.slots[id(tensor)]

    def _add(self, tensor: Tensor, number: int) -> None:
        self.slots[id(tensor)] = Slot("value", number)
        self._in_tail.add(id(tensor))


class Tail(nn.Module):
    """Features to outputs, for any number of rows. Its trainable weights keep their order."""

    def __init__(self, one_row: Recording, several: Recording) -> None:
        super().__init__()
        self.held = nn.ParameterList(
            tensor if isinstance(tensor, nn.Parameter) else nn.Parameter(tensor, False)
            for tensor in one_row.held
        )
        self._output = one_row.output
        self._steps = [
            Step(step.function, step.layout, list(map(_per_row, step.arguments, other.arguments)))
            for step, other in zip(one_row.steps, several.steps)
        ]
        if not (self.repeats(one_row) and self.repeats(several)):
            raise NoSplit

    def repeats(self, recording: Recording) -> bool:
        """Whether the recorded pass took the very steps that this tail takes."""
        rows = len(recording.features)
        steps = [
            Step(step.function, step.layout, [_for_rows(item, rows) for item in step.arguments])
            for step in self._steps
        ]
        held = [[tensor.data_ptr() for tensor in group] for group in (self.held, recording.held)]
        return (steps, self._output, held[0]) == (recording.steps, recording.output, held[1])

    def forward(self, features: Tensor) -> Tensor:
        values = [features.clone()]  # A step may work in place.

        def filled(item: Any) -> Any:
            if isinstance(item, Slot) and item.kind != "rows":
                return (values if item.kind == "value" else self.held)[item.number]
            if isinstance(item, torch.dtype) and item.is_floating_point:
                return self.held[0].dtype
            if isinstance(item, torch.device):
                return features.device
            return _for_rows(item, len(features))

        for step in self._steps:
            args, kwargs = tree_unflatten(map(filled, step.arguments), step.layout)
            values += _tensors(step.function(*args, **kwargs))
        return values[self._output]


def _tensors(nested: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


def _per_row(item: Any, other: Any) -> Any:
    return Slot("rows", item) if type(item) is int and item != other else item


def _for_rows(item: Any, rows: int) -> Any:
    return item.number * rows if isinstance(item, Slot) and item.kind == "rows" else item
