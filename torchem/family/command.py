"""What `torchem train` does for a family. This one serves any model of rows, plugins included."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch

from torchem.core import registry
from torchem.core.prediction import Prediction
from torchem.data import builtin
from torchem.data.dataset import Dataset, SeriesDataset, Source
from torchem.data.series import series_table
from torchem.data.table import table
from torchem.errors import TorchemError
from torchem.family.model import EMModel
from torchem.family.modules import Config, names_code
from torchem.report.findings import Report
from torchem.report.page import Section, publish


class Command:
    """Reads the data and builds the model, writing into `config` what was left to the data.

    A family overrides the steps that differ, from `read_table` to `final_model`.
    """

    has_cold_start: ClassVar = False
    dataset: Dataset
    #: What a model that started cold predicted as it learned the training rows.
    followed: Prediction | None = None

    def __init__(self, config: Config) -> None:
        if config["trainer"]["max_iter"] == 0 and not self.has_cold_start:
            raise TorchemError("This model has no cold start. Set trainer.max_iter to 1 or more.")
        self.config = config
        self.source = self._read(config["dataset"])
        self.prepare()
        torch.manual_seed(config["seed"])
        self.model: Any = self.build({k: v for k, v in config["model"].items() if k != "family"})
        self.model.schema = self.source.model_schema

    def _read(self, config: Config) -> Source:
        if names_code(config) or config["name"] == "shapes":
            return self.read_dataset(config)
        sources: dict[str, Any] = builtin.BY_NAME | {
            "tremor": builtin.tremor,
            "table": self.read_table,
        }
        keys = {key: value for key, value in config.items() if key != "suggested"}
        if (name := keys.pop("name")) not in sources:
            raise TorchemError(f"dataset.name must be one of {', '.join(sources)}, shapes.")
        return sources[name](**keys)

    def read_dataset(self, config: Config) -> Source:
        raise TorchemError("This model takes no torch Dataset. Use dataset=table.")

    def read_table(self, **keys: Any) -> Source:
        if keys["weight"]:
            raise TorchemError("This model weighs every row alike. Leave dataset.weight out.")
        return table(likelihood="gaussian", **keys)

    def prepare(self, window: int | None = None) -> None:
        """Cut the source into the dataset."""
        if self.source.times is not None:
            self.source = replace(self.source, schema=self.source.schema.as_series(window))
        self.dataset = self.source.dataset(window)

    def build(self, settings: Config) -> EMModel:
        kind = registry.model_class(self.config["model"]["family"])
        self.dataset = replace(self.dataset, gives_times=False)
        return kind(**settings)

    def training(self) -> Any:
        """What the EM loop is given."""
        return self.dataset.training

    @cached_property
    def report(self) -> Report:
        """Of the trained model."""
        train, test = self.dataset.train, self.dataset.test
        tested = test and self.model.predict(test.x)
        return Report(self.model, self.dataset, self.model.predict(train.x), tested)

    def final_model(self) -> EMModel:
        """The one that is saved."""
        return self.model

    def write_report(self, folder: Path, warned: Sequence[str]) -> None:
        """`warned` may still grow while the sections are made."""
        sections, notes = self.report.sections(), self.source.notes
        if warned:
            answer = f"Yes, {len(warned)}." if len(warned) > 1 else "Yes, one."
            sections.insert(
                0, Section("Were there warnings?", answer, warned, needs_attention=True)
            )
        if notes:
            question = f"How was the {'table' if self.source.model_schema else 'data set'} read?"
            sections.append(Section(question, notes[0], notes[1:]))
        rows = f"{len(self.dataset.train.y):,} rows{' of a series' * self.dataset.is_series}"
        subtitle = (
            f"{self.report.overview()} on {rows} and tested on {self.source.is_test.sum():,}."
        )
        publish(folder, self.dataset.name, subtitle, sections, len(self.model.history))


class SeriesCommand(Command):
    """For the families that model whole sequences."""

    dataset: SeriesDataset

    def read_table(self, **keys: Any) -> Source:
        return series_table(**keys)

    def prepare(self, window: int | None = None) -> None:
        if self.source.times is None:
            raise TorchemError(
                f"This model needs a series, but the rows of dataset={self.source.name} are "
                "independent. Use dataset=table, tanh or juggling."
            )
        self.dataset = self.source.in_sequences()
