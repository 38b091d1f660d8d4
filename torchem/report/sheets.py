"""Predictions as CSV that is safe to open in a spreadsheet."""

import numpy as np
import pandas as pd
import torch

from torchem.core.prediction import OnlineFit, Prediction, RegimePrediction
from torchem.data.dataset import Source
from torchem.data.schema import Schema
from torchem.report.scores import LEVEL, Evaluation

_FORMULA_STARTS = tuple("=+-@\t\r＝＋－＠")


def of_table(schema: Schema, table: pd.DataFrame, prediction: Prediction) -> str:
    """One line for each row of a file, in its order; empty for a row that was not usable."""
    sheet = _statistics(prediction, schema)
    if isinstance(prediction, OnlineFit):
        sheet["surprise"] = prediction.surprise.where(prediction.learned, torch.nan).cpu().numpy()
    labels = table[[name for name in schema.identifiers if name in table]].reset_index(drop=True)
    return as_csv(pd.concat([labels, sheet], axis=1), schema.time)


def of_run(source: Source, scores: Evaluation) -> str:
    """Every row of a run: where it came from, what was observed and what was predicted."""
    schema, tested = source.schema, np.flatnonzero(source.is_test)
    both = [(scores.train, np.flatnonzero(~source.is_test)), (scores.test, tested)]
    y = source.y if schema.classes is None else np.asarray(schema.classes.written(source.y), object)
    parts = [
        source.labels,
        pd.DataFrame({"split": np.where(source.is_test, "test", "train")}),
        pd.DataFrame(source.x, columns=schema.features) if schema.features else None,
        pd.DataFrame(y, columns=schema.targets),
        pd.concat([_statistics(one, schema).set_axis(at) for one, at in both if one]).sort_index(),
        pd.DataFrame({"surprise": scores.surprise}, tested),
    ]
    rows = pd.concat(parts, axis=1)
    if source.labels is not None:  # A step that the file lacks has no line.
        rows = rows[source.labels.iloc[:, 0].notna()]
    return as_csv(rows, schema.time)


def _statistics(prediction: Prediction, schema: Schema) -> pd.DataFrame:
    """Each target's mean, std and 95% interval, or its label and probabilities."""
    if schema.classes is None:
        names = ["mean", "std", "lower", "upper"]
        parts = (prediction.mean, prediction.std, *prediction.interval(LEVEL))
        values = torch.stack(parts, dim=-1).cpu().numpy()
    else:
        names = ["label", *(f"prob_{label}" for label in schema.classes.classes)]
        shape = (len(prediction.mean), len(schema.targets), -1)
        labels = np.asarray(prediction.labels, object).reshape(shape)
        values = np.concatenate([labels, prediction.probs.cpu().numpy().reshape(shape)], axis=-1)
    headings = [f"{target}_{name}" for target in schema.targets for name in names]
    sheet = pd.DataFrame(values.reshape(len(values), -1), columns=headings)
    if not isinstance(prediction, RegimePrediction):
        return sheet
    probs = pd.DataFrame(prediction.probs.cpu().numpy())
    regimes = probs.dropna().idxmax(axis=1).astype("Int64").rename("class")
    called = dict(enumerate(prediction.class_names or []))
    named = regimes.map(called).rename("class_label") if called else None
    return pd.concat([sheet, regimes, named, probs.add_prefix("class_prob_")], axis=1)


def as_csv(frame: pd.DataFrame, time: str | None = None) -> str:
    """With every heading and cell guarded, but for the numbers in the column `time`."""
    columns = []
    for name, cells in frame.items():
        if cells.dtype.kind == "O":
            safe = pd.Series(
                np.frompyfunc(guarded, 1, 1)(cells.to_numpy(object)), cells.index, object
            )
            if name == time:
                safe = safe.mask(np.isfinite(pd.to_numeric(cells, errors="coerce")), cells)
            cells = safe
        columns.append(cells)
    header = [guarded(name) for name in frame.columns]
    return pd.concat(columns, axis=1).to_csv(index=False, header=header, lineterminator="\n")


def guarded(cell: object) -> object:
    """With a quote before it, if a spreadsheet would run it as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
