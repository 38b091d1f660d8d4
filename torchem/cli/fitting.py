"""Runs Lightning for `torchem train`, from the folder's checkpoint if it has one."""

from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer

from torchem.cli import run_folder
from torchem.cli.checkpoint import LastCheckpoint
from torchem.data.dataset import Dataset
from torchem.models.base import EMModel
from torchem.reporting.dashboard import Dashboard
from torchem.training.batches import whole
from torchem.training.loop import EMLoop
from torchem.training.progress import IterationBar
from torchem.training.quiet import quiet_lightning


def fit(model: EMModel, dataset: Dataset, settings: dict[str, Any], folder: Path) -> None:
    checkpoint = (folder / run_folder.CHECKPOINT).absolute()
    callbacks: list[Callback] = [
        Dashboard(folder / run_folder.EVENTS, dataset),
        LastCheckpoint(checkpoint),
    ]
    if settings["progress"]:
        callbacks.append(IterationBar())
    batch = tuple(part for part in dataset.train if part is not None)
    with quiet_lightning():
        trainer = Trainer(
            accelerator="cpu",
            max_epochs=settings["max_iter"],
            callbacks=callbacks,
            logger=False,
            enable_progress_bar=settings["progress"],
            enable_model_summary=False,
        )
        trainer.fit(
            EMLoop(model, tol=settings["tol"]),
            whole(batch),
            ckpt_path=checkpoint if checkpoint.exists() else None,
            weights_only=True,
        )
