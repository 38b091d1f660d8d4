"""The part of the commands that is particular to `LatentDynamics`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchem.cli.arguments import Config
from torchem.cli.saved import Saved
from torchem.core.arguments import count
from torchem.errors import TorchemError
from torchem.family import modules
from torchem.family.series import SeriesRun, series_sheet
from torchem.latent.model import LatentDynamics
from torchem.latent.training import MOST_STATES
from torchem.report import sheets

if TYPE_CHECKING:
    from torchem.latent.report.metrics import LatentEvaluation


class LatentRun(SeriesRun):
    def _build(self, settings: Config) -> LatentDynamics:
        states = count("model.state_dim", settings["state_dim"], MOST_STATES)
        inputs, outputs = states + self.dataset.train.x.shape[1], self.dataset.train.y.shape[1]
        arguments = {key: value for key, value in settings.items() if key != "family"}
        for which, size in (("dynamics", states), ("observation", outputs)):
            key = f"model.{which}"
            if isinstance(settings[which], dict):
                if "_target_" not in settings[which]:
                    raise TorchemError(f"A module of your own needs {key}._target_=MODULE.CLASS.")
                settings[which] = modules.with_sizes(settings[which], inputs, size, key)
                arguments[which] = modules.build(settings[which], key)
        return LatentDynamics(**arguments)

    def _evaluate(self) -> "LatentEvaluation":
        from torchem.latent.report.metrics import evaluate

        return evaluate(self.model, self.dataset)

    def _report(self, folder: Path, evaluation: Any) -> None:
        from torchem.latent.report.sections import write_report

        write_report(folder, self.model, self.dataset, evaluation, self._source.notes)


def sheet(saved: Saved, frame: pd.DataFrame) -> str:
    return series_sheet(saved, frame, _predicted)


def _predicted(saved: Saved, y: Tensor, inputs: Tensor, places: np.ndarray) -> list[pd.DataFrame]:
    """Smoothed up to the last target, and running free from there."""
    model, u = saved.model, inputs if inputs.shape[1] else None
    observed = (~y.isnan().all(1)).nonzero()
    if not len(observed):
        return [sheets.statistics(model.simulate(u, steps=len(y)), saved.columns, places)]
    known = int(observed[-1]) + 1
    parts = [(model.smooth(y[:known], None if u is None else u[:known]), places[:known])]
    if known < len(y):
        parts.append((model.forecast(y[:known], len(y) - known, u), places[known:]))
    return [sheets.statistics(part, saved.columns, rows) for part, rows in parts]
