"""`EMLoop` under a trainer that leaves no trace but what its callbacks write."""

import os
import signal
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from tqdm import tqdm

from torchem.core.arguments import count
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Trainable
from torchem.numerics.devices import device_of
from torchem.numerics.precision import full_precision
from torchem.training.batches import Whole
from torchem.training.compatibility import quiet_lightning
from torchem.training.loop import EMLoop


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
    """Train on one batch of all the rows, or on a `Data`. Ctrl-C leaves the best state so far."""
    max_iter, loop = count("max_iter", max_iter), EMLoop(model, tol)
    network = getattr(model, "network", None)
    device = device or (model._device if network is None else None) or device_of(network)
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning turns gradients on for good; the block puts the caller's mode back.
    with (
        quiet_lightning(),
        torch.inference_mode(False),
        torch.enable_grad(),
        full_precision(device),
    ):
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
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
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


class IterationBar(Callback):
    """Counts EM iterations on standard error. Use with `Trainer(enable_progress_bar=False)`."""

    def __init__(self) -> None:
        self._bar = tqdm(disable=True)

    @cached_property
    def batch_bar(self) -> tqdm:
        """Made only for a model that reports the batches within an iteration."""
        return tqdm(desc="Batches", leave=False, dynamic_ncols=True)

    def _close(self) -> None:
        for bar in (vars(self).pop("batch_bar", self._bar), self._bar):
            bar.close()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        done, limit = trainer.global_step, trainer.max_epochs
        self._bar = tqdm(desc="EM", initial=done, total=limit, dynamic_ncols=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (model := cast(Trainable, pl_module.model)).history:
            figures = f"log-likelihood {model.history[-1]['log_likelihood']:.6g}", model._label()
            self._bar.set_postfix_str(", ".join(filter(None, figures)), refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if cast(Trainable, pl_module.model).converged:
            self._bar.total = self._bar.n
            self._bar.set_description_str("EM converged", refresh=False)
        self._close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._close()
