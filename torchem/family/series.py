"""What the commands share among the families that model whole sequences."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.cli import messages, run_folder
from torchem.cli.arguments import Config
from torchem.cli.saved import Saved
from torchem.errors import TorchemError
from torchem.report import sheets
from torchem.tables import series
from torchem.tables.source import Source

if TYPE_CHECKING:
    from torchem.report.scores import Evaluation


class SeriesRun(ABC):
    """A family says how its model is built, scored and reported."""

    def __init__(self, config: Config, source: Source) -> None:
        if source.times is None:
            raise TorchemError(
                f"This model needs a series, but the rows of dataset={source.name} are "
                "independent. Use dataset=table, tanh or juggling."
            )
        if config["trainer"]["max_iter"] == 0:
            raise TorchemError("This model has no cold start. Set trainer.max_iter to 1 or more.")
        self._source, self.dataset = source, source.in_sequences()
        torch.manual_seed(config["seed"])
        self.model = self._build(config["model"])

    @abstractmethod
    def _build(self, settings: Config) -> Any:
        """The model. What was left to the data is written into `settings`."""

    @abstractmethod
    def _evaluate(self) -> "Evaluation": ...

    @abstractmethod
    def _report(self, folder: Path, evaluation: Any) -> None: ...

    def _more_columns(self, evaluation: Any) -> pd.DataFrame | None:
        """For predictions.csv, by the rows' places."""
        return None

    def write_results(self, folder: Path) -> dict[str, Any]:
        """Returns the metrics."""
        from lightning_fabric.utilities import move_data_to_device

        model, source = self.model, self._source
        # The reports work on the CPU, wherever the training did.
        model.load_state_dict(move_data_to_device(model.state_dict(), torch.device("cpu")))
        Saved(model, source.columns, None).save(folder / run_folder.MODEL)
        found = self._evaluate()
        predictions = sheets.run_predictions(source, found.train, found.test, found.surprise)
        predictions = pd.concat([predictions, self._more_columns(found)], axis=1)
        run_folder.write_scores(folder, found.metrics, sheets.as_csv(predictions))
        self._report(folder, found)
        return found.metrics


def series_sheet(
    saved: Saved,
    frame: pd.DataFrame,
    predict: Callable[[Saved, Tensor, Tensor, np.ndarray], list[pd.DataFrame]],
) -> str:
    """One line for each row of the file. `predict` takes one sequence's y, inputs and places."""
    columns = saved.columns
    if columns.sequence not in frame.columns:
        columns = replace(columns, sequence=None)
    frame = series.with_blank_rows(frame, columns)
    steps = series.in_steps(frame, columns)
    absent = [name for name in columns.targets if name not in frame.columns]
    y = torch.tensor(columns.read_targets(frame.assign(**dict.fromkeys(absent, ""))))
    u = torch.tensor(series.read_inputs(frame, columns))
    for note in steps.notes:
        messages.tell(note)
    if absent:
        messages.tell(f"The file has no {', '.join(map(repr, absent))}: taken as not observed.")
    sequences = np.split(steps.places, np.flatnonzero(np.diff(steps.sequences)) + 1)
    results = pd.concat([part for at in sequences for part in predict(saved, y[at], u[at], at)])
    labels = frame[columns.identifiers].reset_index(drop=True)
    if columns.time is not None:
        # The time of a skipped row may be any text.
        labels[columns.time] = labels[columns.time].iloc[steps.places]
    parts = [sheets.guarded_labels(labels, columns), results.reindex(labels.index)]
    return sheets.as_csv(pd.concat(parts, axis=1))
