"""Runs Lightning for `torchem train`, from the folder's checkpoint if it has one."""

import signal
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning import Callback, Trainer

from torchem.cli import run_folder
from torchem.cli.checkpoint import LastCheckpoint, WholeCheckpoints
from torchem.core import storage
from torchem.core.contract import EMModel
from torchem.errors import TorchemError
from torchem.report.dashboard import Dashboard
from torchem.tables.dataset import Dataset
from torchem.training.batches import whole
from torchem.training.loop import EMLoop
from torchem.training.progress import IterationBar
from torchem.training.quiet import quiet_lightning


def fit(
    model: EMModel,
    dataset: Dataset,
    settings: dict[str, Any],
    folder: Path,
    resuming: bool,
    on_checkpoint: Callable[[], None],
) -> None:
    checkpoint = (folder / run_folder.CHECKPOINT).absolute()
    if resuming:
        _check_checkpoint(checkpoint, settings["max_iter"])
    callbacks: list[Callback] = [
        Dashboard(folder / run_folder.EVENTS, dataset),
        LastCheckpoint(checkpoint),
    ]
    if settings["progress"]:
        callbacks.append(IterationBar())
    with quiet_lightning():
        trainer = Trainer(
            accelerator=settings["accelerator"],
            devices=1,
            # Inside a cluster job Lightning would otherwise join the job's other processes.
            plugins=[LightningEnvironment(), WholeCheckpoints(on_checkpoint)],
            max_epochs=settings["max_iter"],
            callbacks=callbacks,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(
                EMLoop(model, tol=settings["tol"]),
                whole(dataset.batch(dataset.train)),
                ckpt_path=checkpoint if resuming else None,
                weights_only=True,
            )
        except SystemExit as stop:
            # Lightning turns Ctrl-C into an exit, and SIGTERM into one that reports success.
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise stop.__context__ or stop from None


def _check_checkpoint(path: Path, max_iter: int) -> None:
    try:
        contents = storage.read(path)
    except TorchemError as error:
        raise TorchemError(_unusable(path)) from error
    if not isinstance(contents, dict) or not {"global_step", "loops"} <= contents.keys():
        raise TorchemError(_unusable(path))
    storage.check_format(contents.get(storage.CHECKPOINT_KEY), str(path))
    done = contents["global_step"]
    if max_iter < done:
        raise TorchemError(
            f"The run has done {done} iterations. trainer.max_iter counts those too, so raise it."
        )


def _unusable(path: Path) -> str:
    return (
        f"{path} is truncated, damaged or not a torchem checkpoint. Copy it again, or delete it "
        "to resume from the first iteration."
    )
