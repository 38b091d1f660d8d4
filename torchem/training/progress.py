"""One progress bar for a whole run, where Lightning's own would restart at every iteration."""

from typing import cast

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from torchem.core.contract import EMModel


class IterationBar(Callback):
    """Counts EM iterations on standard error. Use with `Trainer(enable_progress_bar=False)`."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast(EMModel, pl_module.model)
        history = model.history
        if self._bar is not None and history:
            figure = f"log-likelihood {history[-1]['log_likelihood']:.6g}"
            self._bar.set_postfix_str(
                ", ".join(filter(None, [figure, model._label()])), refresh=False
            )
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        limit = trainer.max_epochs
        self._bar = tqdm(
            desc="EM",
            initial=trainer.global_step,
            total=limit if limit and limit > 0 else None,
            dynamic_ncols=True,
        )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is not None and cast(EMModel, pl_module.model).converged:
            self._bar.total = self._bar.n
            self._bar.set_description_str("EM converged", refresh=False)
        self._close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
