"""Tables for the models of a whole series: every row is a step, so rows with gaps are kept."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchem.errors import TorchemError
from torchem.tables import parsing, splitting, table
from torchem.tables.files.reading import name_of, read_with
from torchem.tables.names import listed
from torchem.tables.options import AUTOMATIC
from torchem.tables.schema import Columns, as_list, find_one, time_like
from torchem.tables.source import Source

#: Wide enough for calendar months to count as even steps.
_STEP_SLACK = 0.15


class Steps(NamedTuple):
    """A table's rows, sequence after sequence, each in time order."""

    #: Where each row stands in the table.
    places: np.ndarray
    #: The number of its sequence, by first appearance.
    sequences: np.ndarray
    times: np.ndarray
    dates: bool
    notes: list[str]


def series_table(
    path: str,
    target: Any,
    inputs: Any = None,
    time: str | None = None,
    sequence: str | None = None,
    missing: Any = None,
    split: str | None = "auto",
    test_fraction: float = 0.2,
    seed: int = 0,
    lags: int = 0,
    **reading: Any,
) -> Source:
    """The arguments are the keys of `dataset=table`. Nothing here is random."""
    if lags:
        raise TorchemError("This model keeps its own memory of the past. Leave dataset.lags at 0.")
    frame, options = read_with(path, AUTOMATIC.changed(reading))
    split = table.split_column(frame, split)
    sequence = sequence and find_one(frame, sequence, "dataset.sequence")
    columns, notes = table.choose(
        frame, target, inputs, time or "row", as_list(missing), [split, sequence], options
    )
    if sequence in (*columns.targets, *columns.inputs):
        raise TorchemError(f"{sequence!r} cannot both name the sequences and be a target or input.")
    notes.insert(0, f"Inputs: {listed(columns.features) or 'none'}.")
    if time is None:
        notes.append("No dataset.time is given, so the rows are a series in the file's order.")
        if clocks := [name for name in time_like(frame, columns.targets) if name != sequence]:
            notes[-1] += f" These look like times: {listed(clocks)}."
    columns = replace(columns, sequence=sequence)
    frame = frame if split else with_blank_rows(frame, columns)
    steps = in_steps(frame, columns)
    frame = frame.iloc[steps.places]
    x, y = read_inputs(frame, columns), columns.read_targets(frame)

    if split is None:
        is_test = splitting.at_end(np.arange(len(y)), ~np.isnan(y).all(1), test_fraction)
    else:
        is_test = splitting.from_column(frame[split])
    table.check_training_targets(columns, y[~is_test])
    for what, values in (("input", x), ("target", y)):
        if gaps := int(np.isnan(values).sum()):
            notes.append(f"Missing {what} values: {gaps:,}. Their rows are kept.")
    labels = frame[columns.identifiers].reset_index(drop=True)
    labels.insert(0, "line", frame.index, allow_duplicates=True)
    return Source(
        name_of(path),
        replace(columns, dates=steps.dates),
        *(x, y, is_test, steps.times),
        labels=labels,
        notes=notes + steps.notes,
        sequences=steps.sequences,
    )


def read_inputs(frame: pd.DataFrame, columns: Columns) -> np.ndarray:
    return columns.read_inputs(frame)[:, : len(columns.encoded)]


def with_blank_rows(frame: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Where only its line places a row, a blank one is a step at which nothing was recorded."""
    if columns.identifiers or any(frame[name].str.contains("\n").any() for name in frame):
        return frame
    return frame.reindex(range(frame.index[0], frame.index[-1] + 1), fill_value="")


def in_steps(frame: pd.DataFrame, columns: Columns) -> Steps:
    """Leaves out the rows that have no time or no sequence."""
    times, dates = np.arange(len(frame), dtype=float), False
    sequences, notes = np.zeros(len(frame), dtype=int), []
    if columns.time is not None:
        times, dates = columns.read_times(frame)
    if columns.sequence is not None:
        sequences = pd.factorize(frame[columns.sequence].where(frame[columns.sequence] != ""))[0]
    places = np.flatnonzero(np.isfinite(times) & (sequences >= 0))
    if skipped := len(frame) - len(places):
        lacking = " or ".join(map(repr, columns.identifiers))
        notes.append(f"Skipped {skipped:,} of {len(frame):,} rows that have no {lacking}.")
        if not len(places):
            raise TorchemError(notes[0])
    places = places[parsing.time_order(times[places])]
    places = places[np.argsort(sequences[places], kind="stable")]
    times, sequences = times[places], sequences[places]
    within = np.diff(sequences) == 0
    if columns.sequence is not None:
        notes.append(f"Sequences, by {columns.sequence!r}: {(~within).sum() + 1:,}.")
    if (np.diff(places)[within] < 0).any():
        notes.append(f"The rows were sorted by {columns.time!r}.")
    if columns.time is not None and within.any():
        notes += _unevenness(np.diff(times)[within], frame.index[places[1:][within]], columns.time)
    return Steps(places, sequences, times, dates, notes)


def _unevenness(steps: np.ndarray, lines: pd.Index, name: str) -> list[str]:
    usual = np.median(steps)
    odd = (np.abs(steps - usual) > _STEP_SLACK * usual) | (steps == 0)
    if not odd.any():
        return []
    cure = "Add rows with empty values for the missing times."
    if (steps == 0).any():
        cure = "Times repeat: if the file holds several sequences, set dataset.sequence."
    return [
        f"{name!r} is not evenly spaced at {odd.sum():,} of {len(steps):,} steps, first on line "
        f"{lines[odd.argmax()]}, but the model takes every row as one step. {cure}"
    ]
