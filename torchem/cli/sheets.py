"""Predictions as CSV that is safe to open in a spreadsheet."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchem.data.source import Source
from torchem.models.prediction import Prediction

_STATISTICS = ("mean", "std", "lower", "upper")


def statistics(prediction: Prediction, targets: Sequence[str], rows: np.ndarray) -> pd.DataFrame:
    """Each target's mean, std and 95% interval, indexed by `rows`."""
    parts = (prediction.mean, prediction.std, *prediction.interval(0.95))
    values = torch.stack(parts, dim=-1).reshape(len(rows), -1).cpu().numpy()
    return pd.DataFrame(values, rows, [f"{name}_{s}" for name in targets for s in _STATISTICS])


def run_predictions(source: Source, train: Prediction, test: Prediction | None) -> pd.DataFrame:
    """Every row of a run: where it came from, what was observed and what was predicted."""
    columns = source.columns
    predicted = [statistics(train, columns.targets, np.flatnonzero(~source.is_test))]
    if test is not None:
        predicted.append(statistics(test, columns.targets, np.flatnonzero(source.is_test)))
    parts = [
        source.labels,
        pd.DataFrame({"split": np.where(source.is_test, "test", "train")}),
        pd.DataFrame(source.x, columns=columns.inputs) if columns.inputs else None,
        pd.DataFrame(source.y, columns=columns.targets),
        pd.concat(predicted).sort_index(),
    ]
    return pd.concat(parts, axis=1)


def as_csv(frame: pd.DataFrame) -> str:
    """Only the header needs guarding: every cell is a number, a checked time, or a word of ours."""
    header = [f"'{name}" if name.startswith(tuple("=+-@")) else name for name in frame.columns]
    return frame.to_csv(index=False, header=header, lineterminator="\n")
