"""What `torchem train` does for `SwitchingAR`."""

from functools import cached_property
from typing import Any

import numpy as np

from torchem.data.categories import check_labels
from torchem.data.columns import as_list, find_one
from torchem.data.dataset import Source
from torchem.data.parsing import labelled
from torchem.errors import TorchemError
from torchem.family.command import SeriesCommand
from torchem.family.modules import Config
from torchem.switching.model import SwitchingAR
from torchem.switching.report import SwitchingReport


class SwitchingCommand(SeriesCommand):
    #: For each row of the source, with None where it has no label.
    _labels: np.ndarray | None = None

    def read_table(self, **keys: Any) -> Source:
        if as_list(keys["inputs"]):
            raise TorchemError(
                "model=switching has no inputs. List all its columns in dataset.target."
            )
        keys["inputs"] = []
        source = super().read_table(**keys)
        if name := self.config["model"]["labels"]:
            assert source.labels is not None and source.cells is not None
            column = source.cells[find_one(source.cells, name, "model.labels")]
            cells = labelled(column, source.schema.missing)
            check_labels(cells)
            cells = cells.reindex(source.labels.iloc[:, 0])
            self._labels = np.where(cells.notna(), cells.to_numpy(object), np.array(None))
        return source

    def build(self, settings: Config) -> SwitchingAR:
        if self.dataset.input_names:
            raise TorchemError(
                f"model=switching has no inputs, but dataset={self.dataset.name} does."
            )
        if settings.pop("labels"):
            if self._labels is None:
                raise TorchemError("model.labels names a column, so it needs dataset=table.")
            settings["classes"] = "auto"
        return SwitchingAR(**settings)

    def training(self) -> tuple[Any, ...]:
        if self._labels is None:
            return self.dataset.training
        starts = np.cumsum(self.dataset.train_lengths)[:-1]
        return *self.dataset.training, np.split(self._labels[~self.source.is_test], starts)

    @cached_property
    def report(self) -> SwitchingReport:
        return SwitchingReport(self.model, self.dataset)
