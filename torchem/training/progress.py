"""One progress bar for a whole run, where Lightning's own would restart at every iteration."""

from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from torchem.core.contract import Trainable


class IterationBar(Callback):
    """Counts EM iterations on standard error. Use with `Trainer(enable_progress_bar=False)`."""

    def __init__(self) -> None:
        self._bar = tqdm(disable=True)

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
        self._bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._bar.close()
