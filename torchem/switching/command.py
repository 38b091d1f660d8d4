"""What `torchem train` does for `SwitchingAR`."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchem.core.rows import Rows
from torchem.errors import TorchemError
from torchem.family.command import SeriesCommand
from torchem.family.modules import Config
from torchem.switching.model import SwitchingAR
from torchem.switching.report import SwitchingReport
from torchem.tables.categories import check_labels
from torchem.tables.columns import as_list, find_one
from torchem.tables.dataset import SeriesDataset, Source
from torchem.tables.parsing import labelled
from torchem.tables.table import Request


@dataclass(frozen=True)
class LabelledDataset(SeriesDataset):
    #: For each training row, with None where it has no label.
    labels: np.ndarray = field(default_factory=lambda: np.empty(0))

    def batch(self, rows: Rows) -> tuple[Any, ...]:
        labels = np.split(self.labels, np.cumsum(self.train_lengths)[:-1])
        return (*super().batch(rows), *[labels] * (rows is self.train))


class SwitchingCommand(SeriesCommand):
    _labels: np.ndarray | None = None

    def read_table(self, **keys: Any) -> Source:
        if as_list(keys["inputs"]):
            raise TorchemError(
                "model=switching has no inputs. List all its columns in dataset.target."
            )
        keys["inputs"] = []
        source = super().read_table(**keys)
        if name := self.config["model"]["labels"]:
            assert source.labels is not None
            asked = Request(**keys)
            frame = replace(asked, time=asked.time or "row").read()[0]
            cells = labelled(frame[find_one(frame, name, "model.labels")], source.schema.missing)
            check_labels(cells)
            cells = cells.reindex(source.labels.iloc[:, 0])
            self._labels = np.where(cells.notna(), cells.to_numpy(object), np.array(None))
        return source

    def prepare(self, window: int | None = None) -> None:
        super().prepare(window)
        if self._labels is not None:
            labels = self._labels[~self.source.is_test]
            self.dataset = LabelledDataset(**vars(self.dataset), labels=labels)
        elif self.config["model"]["labels"]:
            raise TorchemError("model.labels names a column, so it needs dataset=table.")

    def build(self, settings: Config) -> SwitchingAR:
        if self.dataset.input_names:
            raise TorchemError(
                f"model=switching has no inputs, but dataset={self.dataset.name} does."
            )
        if settings.pop("labels"):
            settings["classes"] = "auto"
        return SwitchingAR(**settings)

    @cached_property
    def report(self) -> SwitchingReport:
        return SwitchingReport(self.model, self.dataset)
