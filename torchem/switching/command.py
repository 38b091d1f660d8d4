"""The part of the commands that is particular to `SwitchingAR`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.cli.arguments import Config
from torchem.cli.saved import Saved
from torchem.core.laws import Normal
from torchem.core.prediction import Layout, Prediction
from torchem.errors import TorchemError
from torchem.family.series import SeriesRun, series_sheet
from torchem.report import sheets
from torchem.switching.model import SwitchingAR
from torchem.tables.schema import as_list
from torchem.tables.series import series_table
from torchem.tables.source import Source

if TYPE_CHECKING:
    from torchem.switching.report.metrics import SwitchingEvaluation


def table(inputs: Any = None, **keys: Any) -> Source:
    if as_list(inputs):
        raise TorchemError("model=switching has no inputs. List all its columns in dataset.target.")
    return series_table(inputs=[], **keys)


class SwitchingRun(SeriesRun):
    def _build(self, settings: Config) -> SwitchingAR:
        if self.dataset.input_names:
            raise TorchemError(
                f"model=switching has no inputs, but dataset={self.dataset.name} does."
            )
        return SwitchingAR(**{key: value for key, value in settings.items() if key != "family"})

    def _evaluate(self) -> "SwitchingEvaluation":
        from torchem.switching.report.metrics import evaluate

        return evaluate(self.model, self.dataset)

    def _more_columns(self, evaluation: Any) -> pd.DataFrame:
        is_test = self._source.is_test
        places = np.concatenate([np.flatnonzero(~is_test), np.flatnonzero(is_test)])
        return _classes(torch.cat([one.probs for one in evaluation.smoothed]), places)

    def _report(self, folder: Path, evaluation: Any) -> None:
        from torchem.switching.report.sections import write_report

        write_report(folder, self.model, self.dataset, evaluation, self._source.notes)


def sheet(saved: Saved, frame: pd.DataFrame) -> str:
    return series_sheet(saved, frame, _predicted)


def _predicted(saved: Saved, z: Tensor, _: Tensor, places: np.ndarray) -> list[pd.DataFrame]:
    """Smoothed up to the last observed row, and forecast from there."""
    observed, model = (~z.isnan().all(1)).nonzero(), saved.model
    if not len(observed):
        raise TorchemError("A sequence has no observed value, so there is nothing to segment.")
    known = min(len(z), max(int(observed[-1]) + 1, model.A.shape[1]))
    probs, mean, std = model.smooth(z[:known])
    track = Prediction(Normal(mean, std.square()), Layout(tuple(z.shape[1:]), z.dtype))
    parts = [(track, probs, places[:known])]
    if known < len(z):
        ahead = model.forecast(z[:known], len(z) - known)
        parts.append((ahead, ahead.probs, places[known:]))
    return [
        pd.concat([sheets.statistics(part, saved.columns, rows), _classes(chances, rows)], axis=1)
        for part, chances, rows in parts
    ]


def _classes(probs: Tensor, places: np.ndarray) -> pd.DataFrame:
    frame = pd.DataFrame(probs.numpy(), places).add_prefix("class_prob_")
    frame.insert(0, "class", probs.argmax(1).numpy())
    return frame
