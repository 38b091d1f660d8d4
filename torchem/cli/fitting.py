"""Training for `torchem train`: with a dashboard, and a checkpoint fresh enough to resume from."""

import io
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.plugins.io import TorchCheckpointIO

from torchem.cli import run_folder
from torchem.core import storage
from torchem.core.contract import Trainable
from torchem.errors import TorchemError
from torchem.family.command import Command
from torchem.family.modules import Config, instantiate
from torchem.report.dashboard import Dashboard
from torchem.training.fit import fit

_LEAST_SECONDS = 2.0
_WORK_PER_WRITE = 20


def fit_in(folder: Path, command: Command, resuming: bool, on_disk: Callable[[], None]) -> None:
    checkpoint = (folder / run_folder.CHECKPOINT).absolute()
    settings = command.config["trainer"]
    if resuming:
        _check_checkpoint(checkpoint, settings["max_iter"])
    with _loggers(command.config, folder.absolute()) as loggers:
        dashboard = Dashboard(folder / run_folder.EVENTS, command.dataset, loggers)
        fit(
            command.model,
            command.training(),
            settings["max_iter"],
            settings["tol"],
            settings["progress"],
            device=torch.device(settings["accelerator"]),
            callbacks=[dashboard, LastCheckpoint(checkpoint)],
            plugins=[WholeCheckpoints(on_disk)],
            checkpoint=checkpoint if resuming else None,
        )


@contextmanager
def _loggers(config: Config, folder: Path) -> Iterator[list[Logger]]:
    """Those of `trainer.logger`. The dashboard feeds them, as the trainer lacks the test error."""
    given = config["trainer"]["logger"] or []
    loggers, status = [], "failed"
    try:
        for one in given if isinstance(given, list) else [given]:
            loggers.append(_logger(one, folder))
            loggers[-1].log_hyperparams(config)
        yield loggers
        status = "success"
    finally:
        for logger in loggers:
            logger.finalize(status)


def _logger(config: Any, folder: Path) -> Logger:
    if config == "csv":
        return CSVLogger(folder, "csv")
    logger = instantiate(config, "trainer.logger", save_dir=str(folder))
    # The `lightning` package's loggers have another base class.
    if not hasattr(logger, "log_metrics"):
        raise TorchemError(
            "trainer.logger must be csv, or name a Lightning logger with "
            f"trainer.logger._target_=MODULE.CLASS; got {config!r}."
        )
    return logger


class LastCheckpoint(Checkpoint):
    """Writes after the first iteration, after the last, and every few seconds between."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._due = -math.inf

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast(Trainable, pl_module.model)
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
        with storage.writing(Path(path), buffer.getvalue()):
            self._on_disk()


def _check_checkpoint(path: Path, max_iter: int) -> None:
    contents = None
    with suppress(TorchemError):
        contents = storage.read(path)
    if not isinstance(contents, dict) or not {"global_step", "loops"} <= contents.keys():
        raise TorchemError(
            f"{path} is truncated, damaged or not a torchem checkpoint. Copy it again, or delete "
            "it to resume from the first iteration."
        )
    storage.check_format(contents.get(storage.CHECKPOINT_KEY), str(path))
    done = contents["global_step"]
    if max_iter < done:
        raise TorchemError(
            f"The run has done {done} iterations. trainer.max_iter counts those too, so raise it."
        )
