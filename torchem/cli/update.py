"""`torchem update`: predict each row of a file, learn from it, and save the model."""

import sys

import numpy as np

from torchem.cli import families, messages, sheets, trust
from torchem.cli.locks import locked
from torchem.cli.new_rows import NewRows, predicted
from torchem.cli.saved import Saved, model_and_data
from torchem.errors import TorchemError


def update(arguments: list[str]) -> None:
    arguments, trusted = trust.split(arguments)
    file, data = model_and_data(arguments, "update")
    with locked(file, wait=True):
        saved = Saved.load(file, trusted)
        if families.of_model(saved.model) is not families.WEIGHTS:
            raise TorchemError(
                f"A {type(saved.model).__name__} model cannot learn row by row. Add the rows to "
                "its table and train again, or run torchem predict on them."
            )
        frame, columns = saved.read(data, arguments)
        rows = NewRows.read(frame, columns, saved.bookmark, targets=True)
        try:
            sheet, learned = _learn(saved, rows)
            # Print first: once the rows are learned, these predictions cannot be made again.
            sys.stdout.write(sheet)
            sys.stdout.flush()
        except (TorchemError, OSError, KeyboardInterrupt):
            messages.tell("Nothing was learned: the model is as it was.")
            raise
        saved.bookmark, saved.added_rows = rows.bookmark, saved.added_rows + learned
        saved.save(file)
    messages.tell(f"Learned {learned:,} of {len(frame):,} rows, and saved {file}.")


def _learn(saved: Saved, rows: NewRows) -> tuple[str, int]:
    """The CSV, and how many rows the model in memory has learned."""
    results, learned = predicted(saved, rows.old), 0
    if rows.passed:
        messages.tell(
            f"{rows.passed:,} of {len(rows.frame):,} rows were skipped in learning: the model has "
            "already learned them, or a later row."
        )
    places, x, y, times = rows.fresh
    if len(places):
        classes = saved.columns.classes
        fit = saved.model.update(x, y if classes is None else classes.for_model(y), times)
        results.append(sheets.statistics(fit, saved.columns, places))
        results[-1]["surprise"] = np.where(np.isnan(y).all(1), np.nan, fit.surprise.cpu().numpy())
        learned = int(fit.learned.sum())
    return rows.sheet(results, "surprise"), learned
