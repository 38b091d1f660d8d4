"""Keeps a checkpoint fresh enough to resume from, at a small share of the run's time."""

import math
import time
from pathlib import Path
from typing import cast

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint

from torchem.models.base import EMModel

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
            # A run that is killed while writing keeps the checkpoint before.
            partial = self._path.with_suffix(".partial")
            trainer.save_checkpoint(partial, weights_only=False)
            partial.replace(self._path)
            end = time.monotonic()
            self._due = end + max(_LEAST_SECONDS, _WORK_PER_WRITE * (end - start))
