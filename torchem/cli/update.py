"""`torchem update`: predict each row of a file, learn from it, and save the model."""

import sys

import numpy as np
import pandas as pd

from torchem.cli import families, messages, trust
from torchem.cli.locks import locked
from torchem.cli.saved import Saved, model_and_data
from torchem.errors import TorchemError
from torchem.report import sheets
from torchem.tables import gaps
from torchem.tables.new_rows import NewRows, Part, predicted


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
    old, parts = rows.old, [(rows.fresh, rows.fresh.times)]
    open_gaps = saved.model.metadata.get("gaps", [])
    timed = saved.bookmark is not None and saved.columns.time is not None
    now = saved.bookmark.learned.time if saved.bookmark else -np.inf
    late = 0
    if timed and old.times is not None:
        # Of two updates at once, the one with the later rows may go first.
        is_late = gaps.within(open_gaps, old.times) & ~np.isnan(old.y).all(1)
        late, old = int(is_late.sum()), _take(old, ~is_late)
        parts.insert(0, (_take(rows.old, is_late), np.full(late, now)))
    if late:
        messages.tell(f"{late:,} rows came after later ones, and count as of the latest time.")
    if skipped := rows.passed - late:
        messages.tell(
            f"{skipped:,} of {len(rows.frame):,} rows were skipped in learning: the model has "
            "already learned them, or a later row."
        )
    results, count, open_gaps = predicted(saved, old), 0, [*open_gaps, (now, np.inf)]
    learned_times = [np.empty(0)]
    for part, times in parts:
        if len(part.places):
            result, learned = _follow(saved, part, times)
            results.append(result)
            count += int(learned.sum())
            if part.times is not None:
                learned_times.append(part.times[learned])
    if timed:
        saved.model.metadata["gaps"] = gaps.without(open_gaps, np.concatenate(learned_times))
    return rows.sheet(results, "surprise"), count


def _follow(saved: Saved, part: Part, times: np.ndarray | None) -> tuple[pd.DataFrame, np.ndarray]:
    """Predicts and learns the rows. Returns their lines, and a mask of those learned."""
    classes, y = saved.columns.classes, part.y
    fit = saved.model.update(part.x, y if classes is None else classes.for_model(y), times)
    result = sheets.statistics(fit, saved.columns, part.places)
    result["surprise"] = np.where(np.isnan(y).all(1), np.nan, fit.surprise.cpu().numpy())
    return result, fit.learned.cpu().numpy()


def _take(part: Part, mask: np.ndarray) -> Part:
    times = None if part.times is None else part.times[mask]
    return Part(part.places[mask], part.x[np.flatnonzero(mask)], part.y[mask], times)
