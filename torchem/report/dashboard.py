"""The TensorBoard convergence dashboard, written while the model trains."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger
from torch.utils.tensorboard import SummaryWriter

from torchem.core.contract import Record, Trainable
from torchem.data.dataset import Dataset
from torchem.report.convergence import arrange


class Dashboard(Callback):
    """Writes each history record and the test error, with the iteration as the step.

    The test rows are only watched: nothing measured here reaches the model. `loggers` get the
    same figures as TensorBoard.
    """

    def __init__(
        self, log_dir: str | Path, dataset: Dataset, loggers: Sequence[Logger] = ()
    ) -> None:
        # TensorBoard would take a relative path such as "s3://..." for an address.
        self._log_dir = Path(log_dir).absolute()
        self._dataset = dataset
        self._loggers = loggers
        self._writer: SummaryWriter | None = None

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast(Trainable, pl_module.model)
        if not model.history:
            return
        record, step = dict(model.history[-1]), len(model.history)
        record |= {f"test_{key}": value for key, value in self._dataset.test_scores(model).items()}

        writer = self._writer or self._open(record, model.history[:-1])
        _write(writer, record, step)
        # The checkpoint comes next, and a resumed run must not find a hole before it.
        writer.flush()
        for logger in self._loggers:
            logger.log_metrics(dict(record), step=step)
            logger.save()

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    on_exception = teardown

    def _open(self, record: Record, earlier: list[Record]) -> SummaryWriter:
        has_events = any(self._log_dir.glob("*tfevents*"))
        # A killed run may have logged past its checkpoint; purge_step hides those points.
        self._writer = SummaryWriter(str(self._log_dir), purge_step=len(earlier) + 1)
        if not has_events:
            for step, past in enumerate(earlier, start=1):
                _write(self._writer, past, step)
        charts = {
            chart.title: ["Multiline", [f"^{re.escape(key)}$" for key in chart.keys]]
            for chart in arrange(record, self._dataset.target_names)
        }
        self._writer.add_custom_scalars({"Convergence": charts})
        return self._writer


def _write(writer: SummaryWriter, record: Record, step: int) -> None:
    for key, value in record.items():
        writer.add_scalar(key, value, step)
