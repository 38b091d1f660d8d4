"""`EMLoop` under a trainer that leaves no trace but what its callbacks write."""

import os
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint

from torchem.core.arguments import count
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Trainable
from torchem.training.batches import Whole
from torchem.training.loop import EMLoop
from torchem.training.progress import IterationBar
from torchem.training.quiet import quiet_lightning


def fit(
    model: Trainable,
    batch: Any,
    max_iter: int = DEFAULT_MAX_ITER,
    tol: float = DEFAULT_TOL,
    progress: bool = True,
    device: torch.device | None = None,
    callbacks: Sequence[Callback] = (),
    plugins: Sequence[Any] = (),
    checkpoint: Path | None = None,
) -> None:
    """Train on one batch that holds all the data. Ctrl-C leaves the best state so far."""
    max_iter, loop = count("max_iter", max_iter), EMLoop(model, tol)
    device, on_interrupt = device or _device(model), signal.getsignal(signal.SIGINT)
    # Lightning turns gradients on for good; the block puts the caller's mode back.
    with quiet_lightning(), torch.inference_mode(False), torch.enable_grad():
        trainer = Trainer(
            accelerator="cuda" if device.type == "cuda" else "cpu",
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_epochs=max_iter,
            callbacks=[*callbacks, *[IterationBar()] * bool(progress)],
            # Inside a cluster job Lightning would otherwise join the job's other processes.
            plugins=[LightningEnvironment(), *plugins],
            # In a SLURM job it would look for another run's checkpoint in this folder.
            default_root_dir=os.devnull,
            logger=False,
            enable_checkpointing=any(isinstance(one, Checkpoint) for one in callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(loop, Whole(batch), ckpt_path=checkpoint, weights_only=True)
        except SystemExit as stop:
            # Lightning answers Ctrl-C by exiting, which would take a notebook down with it.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            # It also turns SIGTERM into an exit that reports success.
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise
        finally:
            if signal.getsignal(signal.SIGINT) != on_interrupt and on_interrupt is not None:
                signal.signal(signal.SIGINT, on_interrupt)


def _device(model: Trainable) -> torch.device:
    network = getattr(model, "network", None)
    weight = None if network is None else next(network.parameters(), None)
    return torch.device("cpu") if weight is None else weight.device
