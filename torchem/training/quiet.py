"""Keeping Lightning's tips and notices off the terminal."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# Importing Lightning sets its loggers' levels, so that must not happen inside the block.
import pytorch_lightning  # noqa: F401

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
