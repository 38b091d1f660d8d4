"""`torchem predict`, `update` and `forecast`: a saved model's calls, on the rows of a file."""

from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import pandas as pd

from torchem.cli import messages, run_folder
from torchem.cli.arguments import as_path, check_trusted, options_of, split_trusted
from torchem.core import storage
from torchem.data import options
from torchem.data.columns import as_list
from torchem.data.files import read_file
from torchem.data.schema import Schema, required
from torchem.errors import TorchemError, listed, warn
from torchem.family import modules
from torchem.family.model import load
from torchem.report import sheets

_READING_KEYS = [f"dataset.{name}" for name in (*options.NAMES, "missing")]
#: Imported only by the command that needs it.
_FORECAST_OF = "torchem.forecast.runs:forecast_of"


class SavedRun:
    """The model that a command names in `model=`, and the command's other arguments."""

    def __init__(
        self, arguments: list[str], command: str, needed: list[str], optional: list[str]
    ) -> None:
        arguments, self._trusted = split_trusted(arguments)
        self.given = options_of(arguments, command, ["model=RUN_FOLDER", *needed], optional)
        path = as_path(self.given["model"])
        self.file = path / run_folder.MODEL if path.is_dir() else path
        if not self.file.is_file():
            raise TorchemError(
                f"There is no model at {self.file}. Name the folder of a finished run."
            )

    def beside(self, name: str) -> Path | None:
        """That file of the model's run, if it has one."""
        path = self.file.with_name(name)
        return path if self.file.name == run_folder.MODEL and path.is_file() else None

    def model(self) -> Any:
        """With the user's own modules that its run folder names."""
        if not self.beside(run_folder.CONFIG):
            return load(self.file)
        config = run_folder.read_config(self.file.parent)
        check_trusted(config, self.file.parent, self._trusted)
        return load(
            self.file, modules.own_modules(config), likelihood=modules.own_likelihood(config)
        )

    def model_of_tables(self) -> Any:
        model = self.model()
        if model.schema is None:
            raise TorchemError(
                f"The model in {self.file} was fitted on bare arrays or a Dataset, so its columns "
                "are unknown. Fit it on a data frame, or use torchem.load in Python."
            )
        return model

    def table(self, schema: Schema, timed: bool = True) -> tuple[Schema, pd.DataFrame]:
        """The file in `data=`, and a schema that reads it as in training but for these options."""
        given = {
            key.removeprefix("dataset."): self.given[key]
            for key in _READING_KEYS
            if key in self.given
        }
        missing = [*schema.missing, *as_list(given.pop("missing", None))]
        # A file that shows its own decimal mark is believed before the training run. The run's
        # code page would read any file without an error, and garble one in UTF-8.
        reused = replace(schema.options, decimal=None, encoding=None).changed(given)
        table, chosen = read_file(as_path(self.given["data"]), reused, schema.options.decimal)
        table = schema.renamed(table)
        required(table, [schema.time] if schema.time and timed else [])
        return replace(schema, options=chosen, missing=missing), table


def predict(arguments: list[str]) -> None:
    run = SavedRun(arguments, "predict", ["data=FILE"], _READING_KEYS)
    model = run.model_of_tables()
    model.schema, table = run.table(model.schema)
    messages.write_sheet(sheets.of_table(model.schema, table, model.predict(table)))


def update(arguments: list[str]) -> None:
    run = SavedRun(arguments, "update", ["data=FILE"], _READING_KEYS)
    file, previous = run.file, run.file.with_stem(f"{run.file.stem}.previous")
    with run_folder.locked(file, wait=True):
        model = run.model_of_tables()
        if not hasattr(model, "update"):
            raise TorchemError(
                f"A {type(model).__name__} model cannot learn row by row. Add the rows to "
                "its table and train again, or run torchem predict on them."
            )
        trained = model.schema
        model.schema, table = run.table(trained)
        try:
            followed = model.update(table)
            # Print first: once the rows are learned, these predictions cannot be made again.
            messages.write_sheet(sheets.of_table(model.schema, table, followed))
        except (TorchemError, OSError, KeyboardInterrupt):
            messages.tell("Nothing was learned: the model is as it was.")
            raise
        model.schema = replace(model.schema, options=trained.options, missing=trained.missing)
        # A call that teaches nothing must not use up the one step back.
        if followed.learned.any():
            storage.write(previous, file.read_bytes())
        model.save(file)
    if followed.doubted.any():
        warn(
            "These rows were taken for outliers, and given almost no weight: those on lines "
            f"{listed(table.index[followed.doubted.numpy()])}. To undo this call, copy {previous} "
            f"to {file.name}."
        )
    messages.tell(f"Learned {followed.learned.sum():,} of {len(table):,} rows, and saved {file}.")


def forecast(arguments: list[str]) -> None:
    run = SavedRun(arguments, "forecast", ["steps=N"], ["data", *_READING_KEYS])
    steps = run.given["steps"]
    if not steps.isdecimal():
        raise TorchemError(f"steps must be a whole number; got {steps!r}.")
    model, future = run.model_of_tables(), None
    if "data" in run.given:
        model.schema, future = run.table(model.schema, timed=False)
    forecast_of = resolve_name(_FORECAST_OF)
    labels, prediction = forecast_of(model, int(steps), future, run.beside(run_folder.PREDICTIONS))
    messages.write_sheet(sheets.of_table(model.schema, labels, prediction))
