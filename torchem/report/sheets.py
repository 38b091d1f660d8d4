"""Predictions as CSV that is safe to open in a spreadsheet."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.prediction import Prediction
from torchem.tables.schema import Columns
from torchem.tables.source import Source

_FORMULA_STARTS = tuple("=+-@\t\r＝＋－＠")


def headings(columns: Columns) -> list[str]:
    parts = ["mean", "std", "lower", "upper"]
    if columns.classes is not None:
        parts = ["label", *(f"prob_{label}" for label in columns.classes.labels)]
    return [f"{name}_{part}" for name in columns.targets for part in parts]


def statistics(prediction: Prediction, columns: Columns, rows: np.ndarray) -> pd.DataFrame:
    """Each target's mean, std and 95% interval, or its label and probabilities, by `rows`."""
    if columns.classes is None:
        parts = (prediction.mean, prediction.std, *prediction.interval(0.95))
        values = torch.stack(parts, dim=-1).cpu().numpy()
    else:
        shape = (len(rows), len(columns.targets), -1)
        labels = guarded(prediction.labels).reshape(shape)
        values = np.concatenate([labels, prediction.probs.cpu().numpy().reshape(shape)], axis=-1)
    return pd.DataFrame(values.reshape(len(rows), -1), rows, headings(columns))


def run_predictions(
    source: Source, train: Prediction, test: Prediction | None, surprise: Tensor | None
) -> pd.DataFrame:
    """Every row of a run: where it came from, what was observed and what was predicted."""
    columns, tested = source.columns, np.flatnonzero(source.is_test)
    predicted = [statistics(train, columns, np.flatnonzero(~source.is_test))]
    if test is not None:
        predicted.append(statistics(test, columns, tested))
    y = source.y if columns.classes is None else guarded(columns.classes.written(source.y))
    parts = [
        None if source.labels is None else guarded_labels(source.labels, columns),
        pd.DataFrame({"split": np.where(source.is_test, "test", "train")}),
        pd.DataFrame(source.x, columns=columns.features) if columns.features else None,
        pd.DataFrame(y, columns=columns.targets),
        pd.concat(predicted).sort_index(),
        pd.DataFrame({"surprise": np.nan if surprise is None else surprise.numpy()}, tested),
    ]
    return pd.concat(parts, axis=1)


def guarded_labels(labels: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """The names of sequences are the user's own text."""
    labels = labels.copy()
    if columns.sequence is not None:
        labels[columns.sequence] = guarded(labels[columns.sequence])
    return labels


def as_csv(frame: pd.DataFrame) -> str:
    """Labels are guarded already, and other cells are numbers, checked times or words of ours."""
    return frame.to_csv(index=False, header=list(guarded(frame.columns)), lineterminator="\n")


def guarded(cells: Any) -> np.ndarray:
    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    return np.frompyfunc(guard, 1, 1)(np.asarray(cells, dtype=object))
