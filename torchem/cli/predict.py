"""`torchem predict`: a saved model's predictions for the rows of a file."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchem.cli import messages, network, run_folder, sheets
from torchem.cli.arguments import as_path, pairs
from torchem.data import encoding
from torchem.data.columns import Columns, find_one, unquote
from torchem.data.reading import read_table
from torchem.data.windows import windows
from torchem.errors import TorchemError
from torchem.models.state_space import StateSpaceModel
from torchem.models.storage import load


def predict(arguments: list[str]) -> None:
    given = pairs(arguments, "predict")
    if set(given) != {"model", "data"}:
        raise TorchemError("predict takes exactly model=RUN_FOLDER and data=FILE.csv.")
    model = _load(as_path(unquote(given["model"])))
    frame = read_table(as_path(unquote(given["data"])))
    sys.stdout.write(sheets.as_csv(_predictions(model, frame)))


def _load(path: Path) -> StateSpaceModel:
    file = path / run_folder.MODEL if path.is_dir() else path
    if not file.is_file():
        raise TorchemError(f"There is no model at {file}. Name the folder of a finished run.")
    own = None
    if (file.parent / run_folder.CONFIG).is_file() and file.name == run_folder.MODEL:
        config = run_folder.read_config(file.parent)["network"]
        if not str(config.get("_target_")).startswith("torchem.networks."):
            own = network.build(config)
    model = load(file, network=own)
    if not isinstance(model, StateSpaceModel) or "table" not in model.metadata:
        raise TorchemError(
            f"{file} was not saved by torchem train, so its columns are unknown. "
            "Use torchem.load in Python."
        )
    return model


def _predictions(model: StateSpaceModel, frame: pd.DataFrame) -> pd.DataFrame:
    """One row for each row of `frame`, in its order; empty where an input is missing."""
    saved = model.metadata["table"]
    columns = Columns(**saved["columns"])
    x, times = columns.read_inputs(frame), _times(frame, columns, saved["last_time"])
    usable = np.isfinite(x).all(1) & (True if times is None else np.isfinite(times))
    rows = np.flatnonzero(usable)
    if not len(rows):
        raise TorchemError("Every row has a missing or infinite input or time.")
    if not usable.all():
        messages.tell(
            f"Left {(~usable).sum():,} of {len(x):,} rows empty for a missing or infinite input or "
            f"time, first on line {frame.index[usable.argmin()]}."
        )
    if times is not None:
        rows = rows[np.argsort(times[rows], kind="stable")]
        times = times[rows]

    inputs = torch.tensor(x[rows])
    if saved["last_window"] is not None:
        before = torch.tensor(saved["last_window"], dtype=torch.float64)
        follows = times is not None and times[0] > saved["last_time"]
        inputs = windows(inputs, len(before), before if follows else None)
    result = sheets.statistics(model.predict(inputs, times), columns.targets, rows)
    result = result.reindex(range(len(frame)))
    if columns.time is not None:
        written = frame[columns.time].where(usable).to_numpy()
        result.insert(0, columns.time, written, allow_duplicates=True)
    return result


def _times(frame: pd.DataFrame, columns: Columns, last_time: float | None) -> np.ndarray | None:
    if last_time is None:
        return None
    if columns.time is None:
        return last_time + np.arange(1.0, len(frame) + 1)
    column = frame[find_one(frame, columns.time, "The model")]
    times, dates = encoding.times(column, columns.missing)
    if dates != columns.dates and np.isfinite(times).any():
        kind = "dates" if columns.dates else "numbers"
        raise TorchemError(f"Column {columns.time!r} must hold {kind}, as it did in training.")
    return times
