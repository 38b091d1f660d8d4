"""What torchem raises and warns with when the cause lies in the user's input."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("torchem", "torch", "pytorch_lightning", "lightning_fabric", "lightning")
_is_silenced = ContextVar("is_silenced", default=False)


class TorchemError(ValueError):
    """Bad data, a bad setting or a bad file. The message names the cause and the cure."""


class TorchemWarning(UserWarning):
    """The work goes on, but the result may not be what the user meant."""


def warn(message: str) -> None:
    """Warn from the nearest line outside these libraries, which the user can change."""
    if _is_silenced.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TorchemWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Without our warnings. Unlike a warnings filter, it leaves other threads alone."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def listed(among: Iterable[object]) -> str:
    names = list(among)
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(map(repr, names[:20])) + more
