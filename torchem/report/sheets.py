"""Predictions as CSV that is safe to open in a spreadsheet."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchem.core.prediction import OnlineFit, Prediction, RegimePrediction
from torchem.report.scores import LEVEL, Evaluation
from torchem.tables.dataset import Source
from torchem.tables.schema import Schema

_FORMULA_STARTS = tuple("=+-@\t\r＝＋－＠")


def of_table(schema: Schema, table: pd.DataFrame, prediction: Prediction) -> str:
    """One line for each row of a file, in its order; empty for a row that was not usable."""
    found = _statistics(prediction, schema)
    if isinstance(prediction, OnlineFit):
        found["surprise"] = prediction.surprise.where(prediction.learned, torch.nan).cpu().numpy()
    labels = table[[name for name in schema.identifiers if name in table]].reset_index(drop=True)
    # Only the time of a usable row is known to be a number or a date.
    safe = _guarded_labels(labels, schema)
    unusable = found.iloc[: len(labels), 0].isna().to_numpy()
    safe.loc[unusable] = guarded(labels.loc[unusable])
    return as_csv(pd.concat([safe, found], axis=1))


def of_run(source: Source, found: Evaluation) -> str:
    """Every row of a run: where it came from, what was observed and what was predicted."""
    schema, tested = source.schema, np.flatnonzero(source.is_test)
    both = [(found.train, np.flatnonzero(~source.is_test)), (found.test, tested)]
    y = source.y if schema.classes is None else guarded(schema.classes.written(source.y))
    parts = [
        None if source.labels is None else _guarded_labels(source.labels, schema),
        pd.DataFrame({"split": np.where(source.is_test, "test", "train")}),
        pd.DataFrame(source.x, columns=schema.features) if schema.features else None,
        pd.DataFrame(y, columns=schema.targets),
        pd.concat([_statistics(one, schema).set_axis(at) for one, at in both if one]).sort_index(),
        pd.DataFrame({"surprise": np.nan if found.surprise is None else found.surprise}, tested),
    ]
    rows = pd.concat(parts, axis=1)
    # A step that the file lacks has no line.
    return as_csv(rows if source.labels is None else rows[source.labels.iloc[:, 0].notna()])


def _statistics(prediction: Prediction, schema: Schema) -> pd.DataFrame:
    """Each target's mean, std and 95% interval, or its label and probabilities."""
    shape = (len(prediction.mean), len(schema.targets), -1)
    names = ["mean", "std", "lower", "upper"]
    if schema.classes is None:
        parts = (prediction.mean, prediction.std, *prediction.interval(LEVEL))
        values = torch.stack(parts, dim=-1).cpu().numpy()
    else:
        names = ["label", *(f"prob_{label}" for label in schema.classes.classes)]
        labels = guarded(prediction.labels).reshape(shape)
        values = np.concatenate([labels, prediction.probs.cpu().numpy().reshape(shape)], axis=-1)
    headings = [f"{target}_{name}" for target in schema.targets for name in names]
    found = pd.DataFrame(values.reshape(len(values), -1), columns=headings)
    if not isinstance(prediction, RegimePrediction):
        return found
    probs = pd.DataFrame(prediction.probs.cpu().numpy())
    regimes = probs.dropna().idxmax(axis=1).astype("Int64").rename("class")
    called = dict(enumerate(guarded(prediction.class_names or [])))
    named = regimes.map(called).rename("class_label") if called else None
    return pd.concat([found, regimes, named, probs.add_prefix("class_prob_")], axis=1)


def _guarded_labels(labels: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The names of sequences are the user's own text."""
    labels = labels.copy()
    if schema.sequence in labels:
        labels[schema.sequence] = guarded(labels[schema.sequence])
    return labels


def as_csv(frame: pd.DataFrame) -> str:
    """Labels are guarded already, and other cells are numbers, checked times or words of ours."""
    return frame.to_csv(index=False, header=list(guarded(frame.columns)), lineterminator="\n")


def guarded(cells: Any) -> np.ndarray:
    """The cells, with a quote before any that a spreadsheet would run as a formula."""

    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    return np.frompyfunc(guard, 1, 1)(np.asarray(cells, dtype=object))
