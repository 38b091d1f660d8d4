"""Mixed precision serves the network's passes in training, and none of the filter's own algebra."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch

_ASKED: ContextVar[torch.dtype | None] = ContextVar("autocast", default=None)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turns the caller's autocast off, and remembers it."""
    is_on = torch.is_autocast_enabled(device.type)
    token = _ASKED.set(torch.get_autocast_dtype(device.type) if is_on else _ASKED.get())
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        _ASKED.reset(token)


def asked_dtype() -> torch.dtype | None:
    return _ASKED.get()


def asked_precision(device: torch.device) -> AbstractContextManager[Any]:
    """The caller's autocast again. Its cache would miss the weights' changes."""
    dtype = _ASKED.get()
    return nullcontext() if dtype is None else torch.autocast(device.type, dtype, True, False)
