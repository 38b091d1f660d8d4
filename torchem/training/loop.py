"""`EMLoop`: expectation-maximisation as a LightningModule. One epoch is one iteration."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from numbers import Real
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from torchem.core import storage
from torchem.core.arguments import suggesting
from torchem.core.contract import DEFAULT_TOL, Record, Trainable
from torchem.core.plain import Plain
from torchem.data.batches import Data, from_all_processes
from torchem.data.trees import kept
from torchem.errors import TorchemError
from torchem.numerics.devices import working_device
from torchem.numerics.precision import full_precision
from torchem.training.batches import all_batches, check_order, hooked, stream_of, without_padding
from torchem.training.compatibility import for_both_packages

_ONE_PROCESS = (
    "EM needs all the rows in one process, except under covariance='kronecker'. "
    "Use Trainer(devices=1)."
)


class EMLoop(LightningModule):
    """Trains `model` under any `Trainer`, and stops the trainer at convergence.

    Under the Kronecker form, the model reads the loader itself in every iteration, also in several
    processes. Otherwise the first epoch's batches, joined in order, are the training data.

    Args:
        model: The model to train, in place.
        tol: The gain in log-likelihood per observed value below which the run has converged.
            0 runs every epoch.
    """

    @suggesting
    def __init__(self, model: Trainable, tol: float = DEFAULT_TOL) -> None:
        self.__class__ = for_both_packages(type(self), "LightningModule")
        super().__init__()
        if not isinstance(model, Trainable):
            raise TorchemError(
                f"EMLoop takes a torchem model, not a {type(model).__name__}. "
                "Wrap a network first: EMLoop(StateSpaceModel(network))."
            )
        self.model = model
        self.tol = _checked_tol(tol)
        self.automatic_optimization = False
        self._batches: list[Any] = []
        #: The loader, if the model reads it itself.
        self._stream: Data | None = None
        #: The held-out batches of each loader.
        self._held: dict[int, list[Any]] = {}
        self._running = self._resumed = self._nothing_left = False
        # The run as it stood before `model.end()`, so that later checkpoints can resume it too.
        self._last_state: Plain | None = None

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return []

    def parameters(self, recurse: bool = True) -> Iterator[torch.nn.Parameter]:
        # For Lightning's summary. As a submodule, the network would be cast and moved.
        network = getattr(self.model, "network", None)
        return iter(()) if network is None else network.parameters()

    def state_dict(self, *arguments: Any, **options: Any) -> Plain:  # type: ignore[override]
        """A spawned process hands its result back in this. Checkpoints have their own key."""
        state = super().state_dict(*arguments, **options)
        if state.pop("_unused", None) is not None and self._last_state is not None:
            state[storage.CHECKPOINT_KEY] = self.model._contents()
        return state

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        state: Plain = dict(state_dict) | (
            {"_unused": self._unused} if hasattr(self, "_unused") else {}
        )
        if (contents := state.pop(storage.CHECKPOINT_KEY, None)) and not self._resumed:
            self.model._resume(contents, working_device(self.device))
        return super().load_state_dict(state, strict, assign)

    def configure_callbacks(self) -> Callback:
        return for_both_packages(_EndOnException, "Callback")()

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            if not self.model._may_stream:
                raise TorchemError(_ONE_PROCESS)
            # DistributedDataParallel refuses a module without weights. The model does its own sums.
            self._unused = torch.nn.Parameter(torch.zeros(1))
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise TorchemError(
                f"precision={self.trainer.precision!r} would round the data to three digits. EM "
                "works in float64 whatever the precision, so leave it at its default."
            )
        self._batches, self._held, self._stream = [], {}, None
        self._running = self._resumed = self._nothing_left = False
        # Every iteration is logged; Lightning would warn that short epochs are not.
        self.trainer.log_every_n_steps = 1  # type: ignore[attr-defined]

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # The model moves its data, once.

    def on_fit_start(self) -> None:
        if self._nothing_left:
            self.trainer.should_stop = True

    def on_train_start(self) -> None:
        trainer: Any = self.trainer
        if (trainer.val_check_batch or math.inf) < trainer.num_training_batches < math.inf:
            # Nothing changes within an epoch, and in the first there is nothing to score yet.
            trainer.val_check_batch = trainer.num_training_batches
        if self._resumed and self.model.history:
            # Lightning may replay the end of the saved epoch, where callbacks expect figures.
            self._publish(self.model.history[-1])

    def on_train_epoch_start(self) -> None:
        if self._stream is not None:
            self._shorten_epochs()

    def _shorten_epochs(self) -> None:
        """Lightning's own pass over the loader would be wasted, so it ends after one batch."""
        trainer: Any = self.trainer
        trainer.fit_loop.max_batches = trainer.val_check_batch = 1

    def _streamed(self, first: Any) -> Data | None:
        data = stream_of(self.trainer, first, self.model) if self.model._may_stream else None
        if data is not None:
            data.on_batch = self._show_progress
            return data
        if self.trainer.world_size > 1:
            raise TorchemError(_ONE_PROCESS)
        return None

    def _show_progress(self, done: int, length: int | None) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            # Ours, or Lightning's own tqdm bar.
            bar = getattr(callback, "batch_bar", getattr(callback, "_train_progress_bar", None))
            if bar is not None and not bar.disable:
                bar.total = length
                bar.update(done - bar.n)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        trainer = self.trainer
        if not (self._running or self._batches or batch_idx) and (stream := self._streamed(batch)):
            self._stream = stream
            self._shorten_epochs()
            self._begin([stream])
        if not self._running:
            self._batches.append(kept(batch))
        if not (trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches):
            return
        if not self._running:
            batches, self._batches = self._batches, []
            if len(batches) <= batch_idx:
                return  # Resumed in mid-epoch: the next epoch brings all the rows.
            self._begin(batches)
        with full_precision(self.device):
            record = self.model.iterate(self.tol)
        # Checkpoints are keyed by global_step, which only an optimiser would otherwise advance.
        steps = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        steps.increment_ready()
        steps.increment_completed()
        self._publish(record)
        self._write(record)
        if self.model.converged:
            trainer.should_stop = True

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._held.setdefault(dataloader_idx, []).append(kept(batch))

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._held.setdefault(dataloader_idx, []).append(kept(batch))

    def on_validation_epoch_end(self) -> None:
        self._score("val")

    def on_test_epoch_end(self) -> None:
        self._score("test")

    def on_validation_end(self) -> None:
        if self._running:
            metrics = self.trainer.callback_metrics.items()
            self._write({key: float(value) for key, value in metrics if key.startswith("val_")})

    def on_train_end(self) -> None:
        self._end()

    def on_fit_end(self) -> None:
        if self._resumed and self.model.history and self.trainer.train_dataloader is not None:
            # No iteration was left to run, but settling on the best state needs the data.
            count = self.trainer.num_training_batches
            limit = None if count == math.inf else int(count)
            batches = (
                hooked(self.trainer, batch)
                for batch in islice(self.trainer.train_dataloader, limit)
            )
            first = next(batches)
            stream = self._streamed(first)
            self._begin([stream] if stream else [*map(kept, (first, *batches))])
            self._end()

    def on_save_checkpoint(self, checkpoint: Plain) -> None:
        contents = self.model._contents() | {"tol": self.tol}
        if self._last_state is not None:
            contents["state"] = self._last_state
        checkpoint[storage.CHECKPOINT_KEY] = contents

    def on_load_checkpoint(self, checkpoint: Plain) -> None:
        contents: Any = checkpoint.get(storage.CHECKPOINT_KEY)
        storage.check_format(contents, "The checkpoint")
        self.model._resume(contents, working_device(self.device))
        self._resumed, self._last_state = True, None
        self._nothing_left = self.model.converged and self.tol >= contents["tol"]

    def _begin(self, batches: list[Any]) -> None:
        if isinstance(batches[0], Data):
            check_order(batches[0], self.model)
        else:
            batches = all_batches(self.trainer, batches, self.model)
        with full_precision(self.device):
            if not self._carried_on(batches):
                self.model.begin(batches, working_device(self.device))
        self._running, self._resumed, self._last_state = True, False, None

    def _end(self) -> None:
        self._batches = []
        if self._running:
            self._running, self._last_state = False, self.model.state_dict()
            self.model.end()

    def _carried_on(self, batches: list[Any]) -> bool:
        """A trainer that is given more epochs goes on with its run, if the rows are the same."""
        if self._last_state is None or not self.trainer.global_step:
            return False
        ended = self.model.state_dict()
        self.model.load_state_dict(self._last_state)
        try:
            self.model.begin(batches, working_device(self.device))
        except TorchemError:
            self.model.load_state_dict(ended)
            return False
        return True

    def _score(self, prefix: str) -> None:
        """All of a loader's rows at once, so that its batch size does not matter."""
        held, self._held = self._held, {}
        for index, batches in held.items():
            if self.trainer.state.fn == "fit" and not self.model.history:
                return
            if self.trainer.world_size > 1:
                loaders = getattr(self.trainer, f"{prefix}_dataloaders")
                loader = loaders[index] if isinstance(loaders, list | tuple) else loaders
                batches = [*chain(*from_all_processes(without_padding(batches, loader)))]
            with torch.inference_mode(False), torch.no_grad(), full_precision(self.device):
                scores = self.model._score_all(batches)
            if not scores and self.trainer.state.fn != "fit":
                raise TorchemError("There is nothing to score: the model has not been trained yet.")
            ending = f"/dataloader_idx_{index}" * (len(held) > 1)
            self.log_dict(
                {f"{prefix}_{key}{ending}": value for key, value in scores.items()},
                add_dataloader_idx=False,
                logger=self.trainer.state.fn != "fit",  # Else `_write` logs them, by iteration.
            )

    def _publish(self, record: Record) -> None:
        # self.log would take longer than a small iteration, and round to float32.
        values = torch.tensor(list(record.values()), dtype=torch.float64)
        self.trainer.callback_metrics.update(zip(record, values.unbind(), strict=True))
        if self.trainer.progress_bar_callback is not None:
            self.trainer.progress_bar_metrics["log_likelihood"] = record["log_likelihood"]

    def _write(self, record: Record) -> None:
        for logger in self.trainer.loggers if record else ():
            logger.log_metrics(dict(record), step=len(self.model.history))
            logger.save()


def _checked_tol(tol: Any) -> float:
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 <= float(tol) < math.inf:
        raise TorchemError(f"tol must be a finite number of at least 0, not {tol!r}.")
    return float(tol)


class _EndOnException(Callback):
    """Leaves the model in its best state after Ctrl-C. A LightningModule has no such hook."""

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        with suppress(Exception):  # A second failure must not hide the first.
            pl_module._end()
