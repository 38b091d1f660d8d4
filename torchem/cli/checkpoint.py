"""Keeps a checkpoint fresh enough to resume from, at a small share of the run's time."""

import io
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torchem.core import files
from torchem.core.contract import EMModel

_LEAST_SECONDS = 2.0
_WORK_PER_WRITE = 20


class LastCheckpoint(Checkpoint):
    """Writes after the first iteration, after the last, and every few seconds between."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._due = -math.inf

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast(EMModel, pl_module.model)
        last = model.converged or trainer.current_epoch + 1 == trainer.max_epochs
        start = time.monotonic()
        if last or start >= self._due:
            trainer.save_checkpoint(self._path, weights_only=False)
            end = time.monotonic()
            self._due = end + max(_LEAST_SECONDS, _WORK_PER_WRITE * (end - start))


class WholeCheckpoints(TorchCheckpointIO):
    """Writes atomically. `on_disk` is called just before a checkpoint replaces the last."""

    def __init__(self, on_disk: Callable[[], None]) -> None:
        self._on_disk = on_disk

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with files.writing(Path(path), buffer.getvalue()):
            self._on_disk()
