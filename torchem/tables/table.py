"""The user's own table: read it, choose its columns, order its rows and split them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchem.errors import TorchemError
from torchem.tables import categories, dates, parsing, splitting
from torchem.tables.classes import classes_of
from torchem.tables.files.reading import name_of, read_with
from torchem.tables.lags import Readings, lagged
from torchem.tables.names import listed
from torchem.tables.options import AUTOMATIC, Options
from torchem.tables.schema import Columns, as_list, default_inputs, find, find_one, time_like
from torchem.tables.source import Source


def table(
    path: str,
    target: Any,
    inputs: Any = None,
    time: str | None = None,
    missing: Any = None,
    split: str | None = "auto",
    test_fraction: float = 0.2,
    seed: int = 0,
    lags: int = 0,
    likelihood: str = "auto",
    classes: Any = None,
    sequence: str | None = None,
    **reading: Any,
) -> Source:
    """The arguments are the keys of `dataset=table` (see docs/data.md), and two of the model's."""
    if sequence is not None:
        raise TorchemError(
            "This model takes one series. dataset.sequence is for model=latent or switching."
        )
    _check_lags(lags, time)
    frame, options = read_with(path, AUTOMATIC.changed(reading))
    split = split_column(frame, split)
    columns, notes = choose(frame, target, inputs, time, as_list(missing), [split], options)
    found = classes_of(frame[columns.targets], likelihood, as_list(classes), columns.missing)
    if found is not None:
        notes.append(f"Classes: {found}.")
    if lags > len(frame) - 2 and lags:
        raise TorchemError(f"dataset.lags={lags} is too many for {len(frame):,} rows.")
    columns = replace(columns, lags=lags, classes=found)
    notes.insert(
        0, f"Inputs: {listed(columns.features) or 'none, so a level is followed in time'}."
    )
    x, y = columns.read_inputs(frame), columns.read_targets(frame)
    labels = pd.DataFrame({"line": frame.index})

    times = None if time is None else np.arange(len(frame), dtype=float)
    if columns.time is not None:
        times, dated = columns.read_times(frame)
        columns = replace(columns, dates=dated)
        labels.insert(1, columns.time, frame[columns.time].to_numpy(), allow_duplicates=True)

    kept = _usable_rows(columns, x, times, notes)
    if times is None:
        notes.append(_independence_note(frame, columns))
        readings, x = None, x[kept]
    else:
        readings, kept, x = _as_series(columns, Readings(x, y, times), kept, notes)
        times = times[kept]
        notes += _clock_notes(columns, x)
    y = y[kept]

    if split is not None:
        is_test = splitting.from_column(frame[split].iloc[kept])
    elif times is None:
        is_test = splitting.at_random(len(kept), test_fraction, seed)
    else:
        is_test = splitting.at_end(times, ~np.isnan(y).all(1), test_fraction)
    check_training_targets(columns, y[~is_test])
    if times is not None and is_test.any() and times[is_test].min() < times[~is_test].max():
        notes.append(
            f"Column {split!r} puts test rows before the end of training. They are predicted from "
            "later weights and not learned, so their error is not that of a forecast."
        )
    if gaps := int(np.isnan(y[:, : len(columns.targets)]).sum()):
        notes.append(f"Missing target values: {gaps:,}. Their rows are kept.")
    labels = labels.iloc[kept].reset_index(drop=True)
    name = name_of(path)
    return Source(
        name, columns, x, y, is_test, times, labels=labels, notes=notes, readings=readings
    )


def _clock_notes(columns: Columns, x: np.ndarray) -> list[str]:
    rising = [len(x) >= 20 and (np.diff(column) > 0).all() for column in x.T]
    return [
        f"The input {name!r} only ever rises, like a row number. The network can use it as a "
        "clock, which hides any drift. Unless you mean that, leave it out with dataset.inputs."
        for name, clock in zip(columns.features, rising, strict=False)
        if clock
    ]


def _check_lags(lags: Any, time: str | None) -> None:
    if type(lags) is not int or lags < 0:
        raise TorchemError(f"dataset.lags must be a whole number from 0; got {lags!r}.")
    if lags and time is None:
        raise TorchemError(
            "dataset.lags needs a series. Set dataset.time to a column, or to row for the "
            "file's order."
        )


def _as_series(
    columns: Columns, rows: Readings, kept: np.ndarray, notes: list[str]
) -> tuple[Readings, np.ndarray, np.ndarray]:
    """The timed rows in order, the places of the usable ones, and their inputs with the lags."""
    order = parsing.time_order(rows.times)
    if (np.diff(order) < 0).any():
        notes.append(f"The rows were sorted by {columns.time!r}.")
    # A row whose inputs are unusable still lends its target to the rows after it.
    rows = rows.take(order)
    x = np.hstack([rows.x, lagged(rows.y, columns.lags)])
    usable = np.isfinite(x).all(1)
    if not usable.any():
        raise TorchemError(f"No row has {columns.lags} earlier targets. Lower dataset.lags.")
    if early := len(kept) - int(usable.sum()):
        notes.append(f"Rows at the start that serve only as lags: {early:,}.")
    return rows, order[usable], x[usable]


def split_column(frame: pd.DataFrame, split: str | None) -> str | None:
    if split == "auto":
        return next((name for name in frame.columns if name.lower() == "split"), None)
    return None if split is None else find_one(frame, split, "dataset.split")


def choose(
    frame: pd.DataFrame,
    target: Any,
    inputs: Any,
    time: str | None,
    missing: list[str],
    taken: list[str | None],
    options: Options,
) -> tuple[Columns, list[str]]:
    targets = find(frame, target, "dataset.target")
    if not targets:
        raise TorchemError("dataset.target is empty. Name the column to predict.")
    clock = None if time in (None, "row") else _time_column(frame, time)
    notes = []
    if clock is not None:
        options = replace(options, dayfirst=dates.day_comes_first(frame[clock], options.dayfirst))
        same = [name for name in frame if frame[name].equals(frame[clock])]
        if len(same) > 1 and parsing.has_dates(frame[clock]):
            notes.append(f"The time is read from {listed(same)} together.")
            taken = [*taken, *same]
    if inputs is None:
        names, unusable = default_inputs(frame, [*targets, clock, *taken], missing)
        if unusable:
            notes.append(f"Left out, as free text, dates or mostly missing: {listed(unusable)}.")
    else:
        names = find(frame, inputs, "dataset.inputs")
    if both := [name for name in targets if name in (*names, clock)]:
        raise TorchemError(f"{listed(both)} cannot be both a target and an input or the time.")
    if not names and time is None:
        raise TorchemError(
            "No column is left as an input. Name some in dataset.inputs, or set "
            "dataset.time to follow the target's level through time."
        )
    worded = [name for name in names if parsing.is_text(frame[name], missing)]
    words = {name: categories.of(frame[name], missing) for name in worded}
    return Columns(names, targets, clock, missing=missing, categories=words, options=options), notes


def _time_column(frame: pd.DataFrame, time: Any) -> str:
    names = find(frame, time, "dataset.time")
    if not names or not all(frame[name].equals(frame[names[0]]) for name in names):
        raise TorchemError(
            "dataset.time takes one column, or a column of dates and a column named Time that "
            f"holds times of day such as 18:30; got {time!r}."
        )
    return names[0]


def _usable_rows(
    columns: Columns, x: np.ndarray, times: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    gaps = {name: gap for (name, _), gap in zip(columns.encoded, np.isnan(x).T)}
    if columns.time is not None and times is not None:
        gaps[columns.time] = np.isnan(times)
    skipped = np.any([np.zeros(len(x), dtype=bool), *gaps.values()], axis=0)
    if skipped.any():
        worst = max(gaps, key=lambda name: gaps[name].sum())
        note = (
            f"Skipped {skipped.sum():,} of {len(x):,} rows for a missing or infinite input or "
            f"time, most often {worst!r} ({gaps[worst].sum():,}). dataset.inputs sets the inputs."
        )
        if skipped.all():
            raise TorchemError(note)
        notes.append(note)
    return np.flatnonzero(~skipped)


def check_training_targets(columns: Columns, y: np.ndarray) -> None:
    for name, count in zip(columns.targets, np.isfinite(y).sum(0)):
        if count < 2:
            raise TorchemError(f"Training needs at least 2 values of {name!r}, but has {count}.")


def _independence_note(frame: pd.DataFrame, columns: Columns) -> str:
    note = "No dataset.time is given, so the rows are treated as independent."
    if candidates := time_like(frame, columns.targets):
        note += f" For a series, set it to a column that looks like a time: {listed(candidates)}."
    return note
