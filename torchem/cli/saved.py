"""`torchem predict`, `update` and `forecast`: a saved model's calls, on the rows of a file."""

from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import pandas as pd

from torchem.cli import messages, run_folder
from torchem.cli.arguments import as_path, check_trusted, pairs, split_trusted
from torchem.cli.run_folder import locked
from torchem.core import registry, storage
from torchem.errors import TorchemError, listed, warn
from torchem.family import modules
from torchem.family.model import load
from torchem.report import sheets
from torchem.tables import options
from torchem.tables.columns import as_list, unquote
from torchem.tables.files import read_file
from torchem.tables.frames import nearest
from torchem.tables.schema import required

_READING_KEYS = [f"dataset.{name}" for name in (*options.NAMES, "missing")]


def predict(arguments: list[str]) -> None:
    file, given, trusted = _parse_arguments(arguments, "predict")
    model = _load(file, trusted)
    table = _read_data(model, given)
    messages.write_sheet(sheets.of_table(model.schema, table, model.predict(table)))


def update(arguments: list[str]) -> None:
    file, given, trusted = _parse_arguments(arguments, "update")
    with locked(file, wait=True):
        model = _load(file, trusted)
        if not hasattr(model, "update"):
            raise TorchemError(
                f"A {type(model).__name__} model cannot learn row by row. Add the rows to "
                "its table and train again, or run torchem predict on them."
            )
        trained = model.schema
        table = _read_data(model, given)
        try:
            followed = model.update(table)
            # Print first: once the rows are learned, these predictions cannot be made again.
            messages.write_sheet(sheets.of_table(model.schema, table, followed))
        except (TorchemError, OSError, KeyboardInterrupt):
            messages.tell("Nothing was learned: the model is as it was.")
            raise
        model.schema = replace(model.schema, options=trained.options, missing=trained.missing)
        previous = file.with_name(f"{file.stem}.previous{file.suffix}")
        # A call that teaches nothing must not use up the one step back.
        if followed.learned.any():
            storage.write(previous, file.read_bytes())
        model.save(file)
    if len(lines := table.index[followed.doubted.numpy()]):
        warn(
            f"These rows were taken for outliers, and given almost no weight: those on "
            f"lines {listed(lines)}. To undo this call, copy {previous} to {file.name}."
        )
    messages.tell(f"Learned {followed.learned.sum():,} of {len(table):,} rows, and saved {file}.")


def _parse_arguments(
    arguments: list[str], command: str, needed: str = "data"
) -> tuple[Path, dict[str, str], list[str]]:
    """The model's file, the other arguments, and the code that the user trusts."""
    arguments, trusted = split_trusted(arguments)
    given = {key: unquote(value) for key, value in pairs(arguments, command).items()}
    known = [*dict.fromkeys(["model", needed, "data"]), *_READING_KEYS]
    for key in given:
        if key not in known:
            hint = nearest(key, known) or nearest(f"dataset.{key}", known)
            raise TorchemError(f"{command} has no option {key}; it takes {', '.join(known)}.{hint}")
    if not {"model", needed} <= set(given):
        example = "data=FILE" if needed == "data" else "steps=N"
        raise TorchemError(f"{command} needs exactly one model=RUN_FOLDER and one {example}.")
    file = model_file(given.pop("model"))
    return file, {key.removeprefix("dataset."): value for key, value in given.items()}, trusted


def model_file(given: str) -> Path:
    path = as_path(given)
    file = path / run_folder.MODEL if path.is_dir() else path
    if not file.is_file():
        raise TorchemError(f"There is no model at {file}. Name the folder of a finished run.")
    return file


def opened(file: Path, trusted: list[str]) -> Any:
    """With the user's own modules that its run folder names."""
    own = likelihood = None
    if (file.parent / run_folder.CONFIG).is_file() and file.name == run_folder.MODEL:
        config = run_folder.read_config(file.parent)
        check_trusted(config, file.parent, trusted)
        own, likelihood = modules.own_modules(config), modules.own_likelihood(config)
    return load(file, network=own, likelihood=likelihood)


def _load(file: Path, trusted: list[str]) -> Any:
    model = opened(file, trusted)
    if model.schema is None:
        raise TorchemError(
            f"The model in {file} was fitted on bare arrays or a Dataset, so its columns are "
            "unknown. Fit it on a data frame, or use torchem.load in Python."
        )
    return model


def _read_data(model: Any, given: dict[str, str], timed: bool = True) -> pd.DataFrame:
    """The file, which the model's schema is set to read as in training but for these options."""
    schema, data = model.schema, as_path(given.pop("data"))
    missing, trained = [*schema.missing, *as_list(given.pop("missing", None))], schema.options
    # A file that shows its own decimal mark is believed before the training run. The run's code
    # page would read any file without an error, and garble one in UTF-8.
    reused = replace(trained, decimal=None, encoding=None)
    table, chosen = read_file(data, reused.changed(given), trained.decimal)
    model.schema, table = replace(schema, options=chosen, missing=missing), schema.renamed(table)
    required(table, [schema.time] if schema.time and timed else [])
    return table


def forecast(arguments: list[str]) -> None:
    file, given, trusted = _parse_arguments(arguments, "forecast", "steps")
    if not (steps := given.pop("steps")).isdecimal():
        raise TorchemError(f"steps must be a whole number; got {steps!r}.")
    model, rows = _load(file, trusted), file.with_name(run_folder.PREDICTIONS)
    future = _read_data(model, given, timed=False) if "data" in given else None
    history = None
    if file.name == run_folder.MODEL and rows.is_file():
        history = model.schema.renamed(read_file(rows, options.Options(1, decimal="point"))[0])
    command = resolve_name(str(registry.family("forecast").command))
    labels, found = command.forecast_of(model, int(steps), future, history)
    messages.write_sheet(sheets.of_table(model.schema, labels, found))
