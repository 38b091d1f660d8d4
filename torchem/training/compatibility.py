"""Lightning ships twice, as `pytorch_lightning` and `lightning`, and each takes only its own."""

import logging
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import takewhile
from types import FunctionType
from typing import Any

# Importing Lightning sets its loggers' levels, so that must not happen inside the block.
import pytorch_lightning  # noqa: F401

_OTHER = "lightning.pytorch"


def for_both_packages(kind: type, base: str) -> Any:
    """The class, also derived from the `lightning` package's `base` if the user imported that."""
    other = getattr(sys.modules.get(_OTHER), base, None)
    return kind if other is None or issubclass(kind, other) else _derived(kind, other)[0]


@cache
def _derived(kind: type, other: type) -> tuple[type, type]:
    """A trainer takes the other package's hooks for overridden, so each gets its own class."""
    written = takewhile(lambda base: not _is_in(base, "pytorch_lightning"), kind.__mro__)
    overridden = {name for base in written for name in vars(base)}
    hooks = {
        name: hook
        for base in reversed(other.__mro__)
        for name, hook in vars(base).items()
        if _is_in(base, _OTHER) and isinstance(hook, FunctionType) and name not in overridden
    }

    def __setattr__(self: Any, name: str, value: Any) -> None:
        if name == "trainer" and value is not None:
            self.__class__ = theirs if isinstance(value, sys.modules[_OTHER].Trainer) else ours
        super(ours, self).__setattr__(name, value)

    def __reduce_ex__(self: Any, protocol: int) -> tuple[Any, ...]:
        """No name leads to these classes, so another process derives them again."""
        return _blank, (kind, other, type(self) is theirs), self.__getstate__()

    shared = {
        "__module__": kind.__module__,
        "__setattr__": __setattr__,
        "__reduce_ex__": __reduce_ex__,
    }
    ours: Any = type(kind.__name__, (kind, other), shared)
    theirs = type(kind.__name__, (ours,), shared | hooks)
    return ours, theirs


def _blank(kind: type, other: type, is_theirs: bool) -> object:
    return object.__new__(_derived(kind, other)[is_theirs])


def _is_in(kind: type, package: str) -> bool:
    return kind.__module__.startswith(package)


_PACKAGES = ("pytorch_lightning", "lightning_fabric", "lightning_utilities")
# Once imported, the `lightning` package logs for both.
_LOGGERS = (*_PACKAGES, "lightning.pytorch", "lightning.fabric")
_lock, _undo, _users = threading.Lock(), ExitStack(), list[None]()


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's own messages and warnings, until the last thread has left the block."""
    with _lock:
        if not _users:
            for logger in map(logging.getLogger, _LOGGERS):
                _undo.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.ERROR)
            _undo.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", module="|".join(_PACKAGES))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _undo.close()
