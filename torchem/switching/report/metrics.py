"""Evaluates `SwitchingAR`: every row is predicted from those before it, and then segmented."""

from dataclasses import dataclass, replace

import torch

from torchem.core.laws import Normal
from torchem.core.prediction import Layout, Prediction
from torchem.report import scores
from torchem.switching.model import SwitchingAR
from torchem.switching.tracker import Regimes
from torchem.tables.dataset import Rows, SeriesDataset


@dataclass(frozen=True)
class SwitchingEvaluation(scores.Evaluation):
    #: The dataset without each sequence's first rows, which only start the autoregression.
    scored: SeriesDataset
    #: Of each training sequence, and then of each test sequence.
    smoothed: list[Regimes]


def evaluate(model: SwitchingAR, dataset: SeriesDataset) -> SwitchingEvaluation:
    train, rows, smoothed = _part(model, dataset.train, dataset.train_lengths)
    shares = torch.cat([one.probs for one in smoothed]).mean(0)
    scored, test, surprise = replace(dataset, train=rows), None, None
    if dataset.test is not None:
        test, rows, more = _part(model, dataset.test, dataset.test_lengths)
        scored, smoothed = replace(scored, test=rows), smoothed + more
        surprise = scores.surprise(test, rows.y)
    metrics = {
        **scores.totals(scored, train, test, {}),
        "R": model.R.diagonal().tolist(),
        "trace_Q": float(shares @ model.Q.diagonal(dim1=1, dim2=2).sum(1)),
        "class_shares": shares.tolist(),
        "d": model.d.tolist(),
        "M": model.M.tolist(),
        "iterations": len(model.history),
        "converged": bool(model.converged),
    }
    return SwitchingEvaluation(metrics, train, test, surprise, {}, scored, smoothed)


def _part(
    model: SwitchingAR, rows: Rows, lengths: list[int]
) -> tuple[Prediction, Rows, list[Regimes]]:
    sequences, y = list(rows.y.split(lengths)), rows.y.clone()
    for sequence in y.split(lengths):
        sequence[: model.A.shape[1]] = torch.nan
    mean, variance = map(torch.cat, zip(*map(model._one_step, sequences), strict=True))
    prediction = Prediction(Normal(mean, variance), Layout(tuple(y.shape[1:]), y.dtype))
    return prediction, rows._replace(y=y), model.smooth(sequences)
