"""Keeping Lightning's tips and notices off the terminal."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# Importing Lightning sets its loggers' levels, so that must not happen inside the block.
import pytorch_lightning  # noqa: F401

_PACKAGES = ("pytorch_lightning", "lightning_fabric", "lightning_utilities")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's own messages and warnings inside the block. All others still show."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _PACKAGES)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="|".join(_PACKAGES))
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
