"""`torchem predict`: a saved model's predictions for the rows of a file."""

import sys

import pandas as pd

from torchem.cli import sheets
from torchem.cli.new_rows import NewRows, Part
from torchem.cli.saved import Saved, model_and_data
from torchem.data.reading import read_table
from torchem.errors import TorchemError


def predict(arguments: list[str]) -> None:
    file, data = model_and_data(arguments, "predict")
    saved, frame = Saved.load(file), read_table(data)
    columns = saved.columns
    as_lags = columns.lags > 0 and any(name in frame.columns for name in columns.targets)
    rows = NewRows.read(frame, columns, saved.bookmark, targets=as_lags)
    results = predicted(saved, rows.old) + predicted(saved, rows.fresh)
    if not results:
        lags = ", or too few earlier targets for its lags" if columns.lags else ""
        raise TorchemError(f"Every row has a missing or infinite input or time{lags}.")
    sys.stdout.write(rows.sheet(results))


def predicted(saved: Saved, part: Part) -> list[pd.DataFrame]:
    """The predictions for these rows, if there are any."""
    if not len(part.places):
        return []
    return [sheets.statistics(saved.model.predict(part.x, part.times), saved.columns, part.places)]
