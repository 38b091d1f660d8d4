"""What torchem raises and warns with when the cause lies in the user's input."""

import sys
import warnings
from collections.abc import Iterable

_LIBRARIES = ("torchem", "torch", "pytorch_lightning", "lightning_fabric")


class TorchemError(ValueError):
    """Bad data, a bad setting or a bad file. The message names the cause and the cure."""


class TorchemWarning(UserWarning):
    """The work goes on, but the result may not be what the user meant."""


def warn(message: str) -> None:
    """Warn from the nearest line outside these libraries, which the user can change."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TorchemWarning, stacklevel=level)


def listed(among: Iterable[object]) -> str:
    names = list(among)
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(map(repr, names[:20])) + more
