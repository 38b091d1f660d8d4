"""The part of `torchem train` that is particular to models of a network's weights."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchem.cli import run_folder
from torchem.cli.arguments import Config
from torchem.cli.saved import Saved
from torchem.core.prediction import Prediction
from torchem.errors import TorchemError
from torchem.family import modules
from torchem.report import sheets
from torchem.tables.classes import Classes
from torchem.tables.schema import as_list
from torchem.tables.source import Source
from torchem.weights.committee import weight_model


class WeightRun:
    """Builds the dataset and the model, writing into `config` what was left to the data."""

    def __init__(self, config: Config, source: Source) -> None:
        settings = config["model"]
        self._source = source = _with_likelihood(settings, source)
        self._window = modules.window_of(config["network"], source.times is not None)
        self.dataset = source.dataset(self._window)
        if "window" in config["network"]:
            config["network"]["window"] = self._window
        sizes = source.x.shape[1], source.y.shape[1]
        config["network"] = modules.with_sizes(config["network"], *sizes)
        if settings["drift"] == "auto":
            settings["drift"] = self.dataset.is_series
        torch.manual_seed(config["seed"])
        self.model = weight_model(modules.build(config["network"]), **settings)
        self._followed: Prediction | None = None

    def start_cold(self) -> None:
        """In place of EM, take the training rows one at a time."""
        self._followed = self.model.update(*self.dataset.batch(self.dataset.train))

    def write_results(self, folder: Path) -> dict[str, Any]:
        """Returns the metrics."""
        from lightning_fabric.utilities import move_data_to_device

        from torchem.weights.report.metrics import evaluate
        from torchem.weights.report.sections import write_report

        model, source = self.model, self._source
        # The reports work on the CPU, wherever the training did.
        model.load_state_dict(move_data_to_device(model.state_dict(), torch.device("cpu")))
        found = evaluate(model, self.dataset, self._followed)
        saved = Saved(found.latest, source.columns, source.bookmark(self._window))
        saved.save(folder / run_folder.MODEL)
        predictions = sheets.run_predictions(source, found.train, found.test, found.surprise)
        run_folder.write_scores(folder, found.metrics, sheets.as_csv(predictions))
        write_report(folder, model, self.dataset, found)
        return found.metrics


def _with_likelihood(settings: Config, source: Source) -> Source:
    """Settle the likelihood and the classes, and give the source with targets to match."""
    likelihood, classes = settings["likelihood"], source.columns.classes
    if likelihood not in ("auto", "bernoulli", "categorical"):
        return source
    if classes is None and source.is_binary:
        classes = Classes([0, 1], likelihood == "categorical")
        if as_list(settings["classes"]) not in ([], ["0", "1"]):
            raise TorchemError(f"The classes of dataset={source.name} are 0 and 1.")
        columns = replace(source.columns, classes=classes)
        source = replace(source, columns=columns, y=classes.columns(source.y))
    if classes is not None:
        settings["likelihood"] = "categorical" if classes.exclusive else "bernoulli"
        settings["classes"] = list(classes.labels)
    elif likelihood == "auto":
        settings["likelihood"] = "gaussian"
    else:
        raise TorchemError(
            f"model.likelihood={likelihood} is for classes, but dataset={source.name} has none."
        )
    return source
