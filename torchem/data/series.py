"""Tables for the models of a whole series: every row is a step, so rows with gaps are kept."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchem.data import gaps, table
from torchem.data.columns import time_like
from torchem.data.dataset import Source
from torchem.data.files import name_of
from torchem.data.frames import LINE
from torchem.data.panel import SeriesRows, read_frame
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed


def read_series(request: table.Request, tests_each: bool) -> tuple[Source, list[SeriesRows]]:
    """The rows, sequence after sequence and each in time order. Nothing here is random.

    The test part is the end of all those rows, or with `tests_each` the end of every sequence.
    """
    if request.lags:
        raise TorchemError("This model keeps its own memory of the past. Leave dataset.lags at 0.")
    if request.weight:
        raise TorchemError("This model weighs every row alike. Leave dataset.weight out.")
    cells, split, schema, notes = replace(request, time=request.time or "row").read()
    sequence = schema.sequence
    if sequence in (*schema.targets, *schema.inputs):
        raise TorchemError(f"{sequence!r} cannot both name the sequences and be a target or input.")
    notes.insert(0, f"Inputs: {listed(schema.features) or 'none'}.")
    if request.time is None:
        notes.append("No dataset.time is given, so the rows are a series in the file's order.")
        if clocks := [name for name in time_like(cells, schema.targets) if name != sequence]:
            notes[-1] += f" These look like times: {listed(clocks)}."

    frame = cells if split else with_blank_rows(cells, schema)
    series = [rows.in_time_order() for rows in read_frame(frame, schema, ids_of(schema))]
    frame = frame.iloc[np.concatenate([rows.places for rows in series])]
    x, y = np.vstack([rows.x for rows in series]), np.vstack([rows.y for rows in series])
    times = np.concatenate([rows.clock.days if rows.clock else rows.places for rows in series])
    sequences = np.repeat(np.arange(len(series)), [len(rows.y) for rows in series])
    starts = np.flatnonzero(np.diff(sequences)) + 1
    if split is None:
        parts = np.split(~np.isnan(y).all(1), starts if tests_each else [])
        share = request.test_fraction
        is_test = np.hstack(
            [table.split_at_end(np.arange(len(seen)), seen, share) for seen in parts]
        )
    else:
        is_test = table.split_by_column(frame[split])
    table.check_training_targets(schema, y[~is_test])

    source = Source(
        name_of(request.path),
        replace(schema, dates=any(rows.clock and rows.clock.has_dates for rows in series)),
        x,
        y,
        is_test,
        times.astype(float),
        frame[schema.identifiers].reset_index(allow_duplicates=True),
        notes + _notes(series, schema, x, y),
        sequences=sequences,
        cells=cells,
    )
    numbered = zip(series, np.split(np.arange(len(y)), starts), strict=True)
    return source, [rows._replace(places=places) for rows, places in numbered]


def _notes(series: list[SeriesRows], schema: Schema, x: np.ndarray, y: np.ndarray) -> list[str]:
    holes = {"input": np.isnan(x).sum(), "target": np.isnan(y).sum()}
    notes = [
        f"Missing {what} values: {n:,}. Their rows are kept." for what, n in holes.items() if n
    ]
    if schema.sequence is not None:
        notes.append(f"Sequences, by {schema.sequence!r}: {len(series):,}.")
    if any((np.diff(rows.places) < 0).any() for rows in series):
        notes.append(f"The rows were sorted by {schema.time!r}.")
    return notes


def series_table(path: str, target: Any, **keys: Any) -> Source:
    """From the keys of `dataset=table`, with one row for each step.

    A step that the file lacks has no values and no labels.
    """
    source, series = read_series(table.Request(path, target, **keys), tests_each=False)
    if not (clocks := [rows.clock for rows in series if rows.clock]):
        return source
    assert source.labels is not None and source.times is not None and source.sequences is not None
    grid = gaps.grid_of(clocks)
    each = [gaps.steps_at(rows.clock, len(rows.y), grid) for rows in series]
    starts = np.cumsum([0, *(steps[-1] + 1 for steps in each)])
    steps = np.concatenate([steps + start for steps, start in zip(each, starts)])
    present, firsts = np.unique(steps, return_index=True)
    every = np.arange(starts[-1])
    latest = firsts[np.searchsorted(present, every, "right") - 1]
    note = f"Steps that the file lacks, which count as gaps: {len(every) - len(present):,}."
    return replace(
        source,
        schema=replace(source.schema, grid=grid),
        x=gaps.spread(source.x, steps),
        y=gaps.spread(source.y, steps),
        is_test=source.is_test[latest],
        times=np.interp(every, present, source.times[firsts]),
        labels=source.labels.astype(object).iloc[firsts].set_axis(present).reindex(every),
        notes=source.notes + [note] * (len(every) > len(present)),
        sequences=source.sequences[latest],
    )


def ids_of(schema: Schema) -> list[str]:
    return [schema.sequence] if schema.sequence else []


def with_blank_rows(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Where only its line places a row, a blank one is a step at which nothing was recorded."""
    if (
        schema.identifiers
        or frame.index.name != LINE
        or any(frame[name].str.contains("\n").any() for name in frame)
    ):
        return frame
    lines = pd.RangeIndex(frame.index[0], frame.index[-1] + 1, name=LINE)
    return frame.reindex(lines, fill_value="")
