"""The part of a forward pass that depends on the trainable weights, recorded and replayed.

The one tensor that this tail takes from the rest of the pass is called the features.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_leaves, tree_unflatten

from torchem.numerics.jacobians.tracing import Call, Watch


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
