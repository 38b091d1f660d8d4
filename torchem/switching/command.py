"""What `torchem train` does for `SwitchingAR`."""

from functools import cached_property
from typing import Any

from torchem.errors import TorchemError
from torchem.family.command import SeriesCommand
from torchem.family.modules import Config
from torchem.report.page import Section
from torchem.report.scores import Evaluation
from torchem.switching.model import SwitchingAR
from torchem.switching.report import sections
from torchem.switching.report.metrics import evaluate
from torchem.tables.columns import as_list
from torchem.tables.source import Source


class SwitchingCommand(SeriesCommand):
    def read_table(self, **keys: Any) -> Source:
        if as_list(keys["inputs"]):
            raise TorchemError(
                "model=switching has no inputs. List all its columns in dataset.target."
            )
        return super().read_table(**keys | {"inputs": []})

    def build(self, settings: Config) -> SwitchingAR:
        if self.dataset.input_names:
            raise TorchemError(
                f"model=switching has no inputs, but dataset={self.dataset.name} does."
            )
        return SwitchingAR(**settings)

    @cached_property
    def evaluation(self) -> Evaluation:
        return evaluate(self.model, self.dataset)

    def overview(self) -> str:
        return f"An autoregression with {self.model.classes} classes, trained by EM"

    def sections(self) -> list[Section | None]:
        return sections.of(self.model, self.dataset, self.evaluation)
