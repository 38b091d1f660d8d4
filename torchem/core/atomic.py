"""Calls that change a model wholly or not at all, while other threads wait their turn.

Before an update, a `Snapshot` notes every field of the model's mutable records, and copies the
tensors of its modules that training can change. Any exception, Ctrl-C included, puts them back.
That is cheap, because an update gives a field a new tensor, and never changes the one that it held.
A step that works on `forked` records, and has them swapped in at its end, leaves less to put back.

That snapshot would still be a seventh of one plain row's time. So the `update` of a class with
`_NOTES_ITS_CHANGES` starts from an empty one, and notes in it what it is about to change.
"""

import contextvars
import threading
import time
from collections.abc import Callable, Iterable
from functools import cache, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

#: The seconds for which a thread stands back. A lock alone would let a busy loop starve the others.
_PAUSE = 2e-4
Record = TypeVar("Record")


class Snapshot:
    """What is noted twice goes back to how it was first."""

    def __init__(self, model: "Guarded | None" = None) -> None:
        self._records: list[tuple[Any, dict[str, Any]]] = []
        self._modules: list[tuple[nn.Module, bool, dict[int, Any]]] = []
        self._tensors: list[tuple[Tensor, Tensor]] = []
        if model is not None:
            self.note(model)

    def note(self, record: Any) -> None:
        """With the records in its fields, and a model with all that an update changes."""
        self.note_fields(record)
        for value in record.__dict__.values():
            if _is_record(value.__class__):
                self.note(value)
        if isinstance(record, Guarded):
            for part in record._changed_by_update():
                self.note_module(part) if isinstance(part, nn.Module) else self.note(part)

    def note_fields(self, record: Any) -> None:
        self._records.append((record, record.__dict__.copy()))

    def note_copies(self, tensors: Iterable[Tensor], copies: Iterable[Tensor]) -> None:
        """The caller has made the copies, in a type that loses nothing."""
        self._tensors += zip(tensors, copies, strict=True)

    def note_module(self, module: Any) -> None:
        # `parameters()` and `buffers()` take several times as long.
        self._modules.append((module, module.training, module._forward_hooks.copy()))
        for one in module._parameters.values():
            if one is not None and one.requires_grad:
                self._note_tensor(one)
        for one in module._buffers.values():
            if one is not None:
                self._note_tensor(one)
        for child in module._modules.values():
            if child is not None:
                self.note_module(child)

    def _note_tensor(self, tensor: Tensor) -> None:
        if not is_lazy(tensor):
            self._tensors.append((tensor, tensor.data.clone()))

    def restore(self) -> None:
        """It may be cut short, and run again."""
        for record, fields in reversed(self._records):
            record.__dict__ = fields.copy()
        for module, training, hooks in reversed(self._modules):
            module.training = training
            for key in module._forward_hooks.keys() - hooks.keys():
                del module._forward_hooks[key]
        with torch.inference_mode():  # Only here may tensors of either kind be written.
            for tensor, values in reversed(self._tensors):
                if tensor.is_sparse or not tensor.equal(values.to(tensor)):
                    tensor.data.copy_(values)


_IN_PROGRESS: contextvars.ContextVar[Snapshot] = contextvars.ContextVar("snapshot")


def in_progress() -> Snapshot:
    """That of the update which this is part of. Outside one, nothing will restore it."""
    return _IN_PROGRESS.get(None) or Snapshot()


class Drafted:
    """A record that is only ever changed as a `forked` draft, so that there is nothing to undo."""


def forked(record: Record) -> Record:
    """A draft of a record. It shares the values of the fields until those are replaced."""
    draft = object.__new__(type(record))
    draft.__dict__ = record.__dict__.copy()
    return draft


def swap_in(record: Record, draft: Record) -> None:
    """In one step, which Ctrl-C cannot split."""
    record.__dict__ = draft.__dict__


@cache
def _is_record(kind: type) -> bool:
    """Whether it is a dataclass whose fields an update may set."""
    options = getattr(kind, "__dataclass_params__", None)
    is_mutable = options and not options.frozen and kind.__dictoffset__
    return bool(is_mutable) and not issubclass(kind, Drafted)


class Turns:
    """A model's lock. A copy of the model gets a new one."""

    def __init__(self) -> None:
        self.lock: Any = threading.RLock()
        self.is_wanted = False
        #: Set from the start of an update until it is complete, or wholly undone.
        self.unfinished: Snapshot | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Turns, ()

    def undo(self) -> None:
        if self.unfinished is not None:
            self.unfinished.restore()
            self.unfinished = None


class Guarded:
    """In every subclass, `update` is all or nothing, and the `_READERS` see a whole state."""

    _READERS = (
        *("predict", "forecast", "smooth", "sample", "drift_report", "backtest", "components"),
        *("weight_table", "to", "save", "state_dict", "load_state_dict"),
    )

    def __init__(self) -> None:
        super().__init__()
        self._turns = Turns()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        notes_later = vars(cls).get("_NOTES_ITS_CHANGES", False)
        for name in {"update", *cls._READERS} & vars(cls).keys():
            if callable(method := vars(cls)[name]) and not isinstance(method, staticmethod):
                setattr(cls, name, _in_turn(method, name == "update", notes_later))

    def _changed_by_update(self) -> Iterable[Any]:
        """The modules and the other models. The records in its own fields are noted anyway."""
        return ()


def _in_turn(method: Callable[..., Any], changes: bool, notes_later: bool) -> Callable[..., Any]:
    @wraps(method)
    def call(self: Guarded, /, *arguments: Any, **keywords: Any) -> Any:
        turns = self._turns
        if turns.lock._is_owned():  # Part of a call that already has its turn.
            return method(self, *arguments, **keywords)
        if turns.is_wanted:
            time.sleep(_PAUSE)
        turns.is_wanted = True
        with turns.lock:
            turns.is_wanted = False
            turns.undo()  # A second Ctrl-C may have stopped the last one.
            if not changes:
                return method(self, *arguments, **keywords)
            turns.unfinished = Snapshot(None if notes_later else self)
            try:
                # In a context of its own, Ctrl-C cannot leave our warnings silenced.
                context = contextvars.copy_context()
                context.run(_IN_PROGRESS.set, turns.unfinished)
                result = context.run(method, self, *arguments, **keywords)
                turns.unfinished = None
            finally:
                turns.undo()
            return result

    return call
