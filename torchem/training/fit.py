"""What a model's `fit()` runs: `EMLoop` under a trainer that leaves no trace."""

import signal
from typing import Any

import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning import Trainer

from torchem.core.arguments import count
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, EMModel
from torchem.training.batches import whole
from torchem.training.loop import EMLoop
from torchem.training.progress import IterationBar
from torchem.training.quiet import quiet_lightning


def fit(
    model: EMModel,
    batch: Any,
    max_iter: int = DEFAULT_MAX_ITER,
    tol: float = DEFAULT_TOL,
    progress: bool = True,
) -> None:
    """Train on one batch that holds all the data. Ctrl-C leaves the best state so far."""
    max_iter = count("max_iter", max_iter)
    loop = EMLoop(model, tol)
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning turns gradients on for good; the block puts the caller's mode back.
    with quiet_lightning(), torch.inference_mode(False), torch.enable_grad():
        trainer = _trainer(_device(model), max_iter, progress)
        try:
            trainer.fit(loop, whole(batch))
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


def _device(model: EMModel) -> torch.device:
    network = getattr(model, "network", None)
    weight = None if network is None else next(network.parameters(), None)
    return torch.device("cpu") if weight is None else weight.device


def _trainer(device: torch.device, max_iter: int, progress: bool) -> Trainer:
    on_gpu = device.type == "cuda"
    return Trainer(
        accelerator="cuda" if on_gpu else "cpu",
        devices=[device.index] if on_gpu else 1,
        max_epochs=max_iter,
        callbacks=[IterationBar()] if progress else [],
        # Inside a cluster job Lightning would otherwise join the job's other processes.
        plugins=[LightningEnvironment()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
