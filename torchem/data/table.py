"""`dataset=table`: read a file, choose its columns, check for leaks, and split its rows."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchem.data import dates, parsing
from torchem.data.categories import class_labels
from torchem.data.columns import as_list, default_inputs, find, find_one, time_like
from torchem.data.dataset import Source
from torchem.data.files import name_of, read_file
from torchem.data.frames import where
from torchem.data.options import AUTOMATIC, NAMES
from torchem.data.parts import Table
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed, warn


@dataclass(frozen=True)
class Request:
    """The keys of `dataset=table`, which docs/data.md describes."""

    path: str
    target: Any
    inputs: Any = None
    time: str | None = None
    sequence: str | None = None
    lags: int = 0
    weight: str | None = None
    missing: Any = None
    split: str | None = "auto"
    test_fraction: float = 0.2
    seed: int = 0
    header: Any = None
    sheet: Any = None
    encoding: Any = None
    decimal: Any = None
    dayfirst: Any = None
    first_year: Any = None

    def read(self, gaps: bool = False) -> tuple[pd.DataFrame, str | None, Schema, list[str]]:
        """The table, its split column, the roles of the others, and notes for the user."""
        chosen = AUTOMATIC.changed({name: getattr(self, name) for name in NAMES})
        (frame, options), missing = read_file(self.path, chosen), as_list(self.missing)
        if self.split == "auto":
            split = next((name for name in frame if name.lower() == "split"), None)
        else:
            split = self.split and find_one(frame, self.split, "dataset.split")
        sequence = self.sequence and find_one(frame, self.sequence, "dataset.sequence")
        weight = self.weight and find_one(frame, self.weight, "dataset.weight")
        targets, notes = find(frame, self.target, "dataset.target"), []
        if not targets:
            raise TorchemError("dataset.target is empty. Name the column to predict.")
        clock = None if self.time in (None, "row") else _time_column(frame, self.time)
        same = [name for name in frame if clock and frame[name].equals(frame[clock])]
        taken = [*targets, clock, split, sequence, weight]
        if clock is not None:
            dayfirst = dates.day_comes_first(frame[clock], options.dayfirst)
            options = replace(options, dayfirst=dayfirst)
        if len(same) > 1 and parsing.has_dates(frame[clock]):
            notes.append(f"The time is read from {listed(same)} together.")
            taken += same
        if self.inputs is None:
            names, unusable = default_inputs(frame, taken, missing, gaps)
            if unusable:
                notes.append(
                    f"Left out, as free text, dates or mostly missing: {listed(unusable)}."
                )
        else:
            names = find(frame, self.inputs, "dataset.inputs")
        if both := [name for name in targets if name in (*names, clock)]:
            raise TorchemError(f"{listed(both)} cannot be both a target and an input or the time.")
        if not names and self.time is None:
            raise TorchemError(
                "No column is left as an input. Name some in dataset.inputs, or set "
                "dataset.time to follow the target's level through time."
            )
        roles = {"targets": targets, "time": clock, "sequence": sequence, "missing": missing}
        schema = Schema.of(frame, names, options=options, weight=weight, gaps=gaps, **roles)
        return frame, split, schema, notes


def table(
    path: str,
    target: Any,
    likelihood: str = "auto",
    classes: Any = None,
    gaps: bool = False,
    **keys: Any,
) -> Source:
    """The arguments are the keys of `dataset=table`, and what the model takes."""
    request = Request(path, target, **keys)
    time, lags = request.time, request.lags
    if request.sequence is not None:
        raise TorchemError(
            "This model takes one series. dataset.sequence is for model=forecast, model=latent "
            "or switching."
        )
    _check_lags(lags, time)
    frame, split, schema, notes = request.read(gaps)
    labels = class_labels(frame[schema.targets], likelihood, as_list(classes), schema.missing)
    if labels is not None:
        notes.append(f"Classes: {listed(labels.classes)}.")
    if lags > len(frame) - 2 and lags:
        raise TorchemError(f"dataset.lags={lags} is too many for {len(frame):,} rows.")
    schema = replace(schema, lags=lags, classes=labels)
    notes.insert(0, f"Inputs: {listed(schema.features) or 'none, so a level is followed in time'}.")
    if not schema.features:
        notes.append("For a trend, seasons and forecasts of several steps, use model=forecast.")
    rows = Table(schema if time is None else schema.as_series(), frame, schema.read_targets(frame))
    schema = rows.schema
    kept, usable, _ = rows.for_training()
    x, y = usable.x.numpy(), usable.y.numpy()
    times = None if usable.times is None else usable.times.numpy()
    notes += [_independence_note(frame, schema)] if times is None else _series_notes(rows, kept, x)
    if split is not None:
        is_test = split_by_column(frame[split].iloc[kept])
    elif times is None:
        is_test = split_at_random(len(kept), request.test_fraction, request.seed)
    else:
        is_test = split_at_end(times, ~np.isnan(y).all(1), request.test_fraction)
    check_training_targets(schema, y[~is_test])
    _warn_of_suspect_inputs(schema, x, y, times is not None)
    if times is not None and is_test.any() and times[is_test].min() < times[~is_test].max():
        notes.append(
            f"Column {split!r} puts test rows before the end of training. They are predicted from "
            "later weights and not learned, so their error is not that of a forecast."
        )
    if unknown := int(np.isnan(y[:, : len(schema.targets)]).sum()):
        notes.append(f"Missing target values: {unknown:,}. Their rows are kept.")
    if holes := int(np.isnan(x).any(1).sum()):
        notes.append(f"{holes:,} of {len(x):,} rows have a missing input. They are kept.")
    identifiers = frame[schema.identifiers].iloc[kept].reset_index(allow_duplicates=True)
    return Source(
        name_of(path),
        schema,
        x,
        y,
        is_test,
        times,
        identifiers,
        notes,
        readings=rows.in_order,
        weights=usable.weights,
    )


def _series_notes(rows: Table, kept: np.ndarray, x: np.ndarray) -> list[str]:
    schema, inputs, times = rows.schema, rows.lines.x, rows.lines.times
    notes = [f"The rows were sorted by {schema.time!r}."] * bool((np.diff(kept) < 0).any())
    if (early := int((np.isfinite(inputs).all(1) & np.isfinite(times)).sum()) - len(kept)) > 0:
        notes.append(f"Rows at the start that serve only as lags: {early:,}.")
    return notes + [
        f"The input {name!r} only ever rises, like a row number. The network can use it as a "
        "clock, which hides any drift. Unless you mean that, leave it out with dataset.inputs."
        for name, column in zip(schema.features, x.T)
        if len(x) >= 20 and (np.diff(column) > 0).all()
    ]


def _check_lags(lags: Any, time: str | None) -> None:
    if type(lags) is not int or lags < 0:
        raise TorchemError(f"dataset.lags must be a whole number from 0; got {lags!r}.")
    if lags and time is None:
        raise TorchemError(
            "dataset.lags needs a series. Set dataset.time to a column, or to row for the "
            "file's order."
        )


def _time_column(frame: pd.DataFrame, time: Any) -> str:
    names = find(frame, time, "dataset.time")
    if not names or not all(frame[name].equals(frame[names[0]]) for name in names):
        raise TorchemError(
            "dataset.time takes one column, or a column of dates and a column named Time that "
            f"holds times of day such as 18:30; got {time!r}."
        )
    return names[0]


def check_training_targets(schema: Schema, y: np.ndarray) -> None:
    for name, count in zip(schema.targets, np.isfinite(y).sum(0)):
        if count < 2:
            raise TorchemError(f"Training needs at least 2 values of {name!r}, but has {count}.")


def _independence_note(frame: pd.DataFrame, schema: Schema) -> str:
    note = "No dataset.time is given, so the rows are treated as independent."
    if candidates := time_like(frame, schema.targets):
        note += f" For a series, set it to a column that looks like a time: {listed(candidates)}."
    return note


def split_by_column(column: pd.Series) -> np.ndarray:
    """A mask of the rows marked `test`."""
    labels = column.str.lower()
    unknown = column[~labels.isin(["train", "test"])]
    if len(unknown):
        raise TorchemError(
            f"{where(unknown)}: {unknown.iloc[0]!r} is neither "
            "train nor test. Correct it, or pass dataset.split=null to split without this column."
        )
    return (labels == "test").to_numpy(bool)


def split_at_random(rows: int, fraction: float, seed: int) -> np.ndarray:
    """A mask of the test rows."""
    return np.random.default_rng(seed).permutation(rows) < _test_rows(rows, fraction)


def split_at_end(times: np.ndarray, observed: np.ndarray, fraction: float) -> np.ndarray:
    """A mask of the end of a sorted series, holding `fraction` of the rows that have a target.

    The cut moves to the nearest change of time, so that equal times stay together.
    """
    known = times[observed]
    wanted = _test_rows(len(known), fraction)
    cuts = np.flatnonzero(np.diff(known) > 0) + 1
    if not wanted or not len(cuts):
        return np.zeros(len(times), dtype=bool)
    return times >= known[cuts[np.abs(len(known) - cuts - wanted).argmin()]]


def _test_rows(rows: int, fraction: float) -> int:
    if type(fraction) not in (int, float) or not 0 <= fraction < 1:
        raise TorchemError(f"dataset.test_fraction must be from 0 to under 1; got {fraction!r}.")
    return min(round(rows * fraction), rows - 1)


_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|no|nr|number|code|index|serial)$|^id[\W_])|[a-z]I[Dd]$"
)
_FEWEST_ROWS, _MOST_ROWS, _MOST_COLUMNS = 20, 5000, 500
#: The residual of a sum of rounded values, in standard deviations of the target.
_EXACT = 1e-3


def _warn_of_suspect_inputs(schema: Schema, x: np.ndarray, y: np.ndarray, is_series: bool) -> None:
    """Warn of inputs that look like identifiers, or that leak the target."""
    if len(x) < _FEWEST_ROWS or not schema.inputs:
        return
    names = [called for _, called in schema.encoded]
    for name, column in zip(names, x.T):
        if is_series and (np.diff(column) > 0).all():
            continue  # The run says so in its notes.
        if _is_identifier(name, column):
            warn(
                f"The input {name!r} has another whole number in every row, like an identifier "
                "or a row number. Unless it measures something, leave it out with dataset.inputs."
            )
    rows = slice(None, None, len(x) // _MOST_ROWS + 1)
    for target, values in zip(schema.outputs, y[rows].T.astype(float)):
        if leaks := _leaks(x[rows, : len(names)].astype(float), values, is_series):
            warn(
                f"{target!r} follows exactly from {listed(names[at] for at in leaks)}, which looks "
                "like a leak. If they are not known before the target, leave them out with "
                "dataset.inputs."
            )
            return


def _is_identifier(name: str, column: np.ndarray) -> bool:
    """A different whole number in every row, nearly consecutive or under a name such as `id`."""
    if (column % 1 != 0).any() or len(np.unique(column)) < len(column):
        return False
    return bool(_ID_NAME.search(name)) or np.ptp(column) < 1.2 * len(column)


def _leaks(x: np.ndarray, y: np.ndarray, is_series: bool) -> list[int]:
    """The columns of which the target is a weighted sum, or else one that ranks the rows alike."""
    usable = np.flatnonzero(np.isfinite(x).mean(0) > 0.8)[:_MOST_COLUMNS]
    known = np.isfinite(y) & np.isfinite(x[:, usable]).all(1)
    x, y = x[known][:, usable], y[known]
    if len(y) < _FEWEST_ROWS or not y.std() or not len(usable):
        return []
    z = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)
    wanted = (y - y.mean()) / y.std()
    slopes = np.linalg.lstsq(z, wanted, rcond=None)[0]
    if len(y) >= len(usable) + _FEWEST_ROWS / 2 and (z @ slopes - wanted).std() < _EXACT:
        return usable[np.abs(slopes) > 10 * _EXACT].tolist()
    # Over time, any two rising columns rank the rows alike.
    ranks = pd.DataFrame(np.c_[y, x]).rank().to_numpy().T
    alike = (ranks[1:] == ranks[0]).all(1) | (ranks[1:] + ranks[0] == len(y) + 1).all(1)
    return [] if is_series else usable[alike].tolist()
