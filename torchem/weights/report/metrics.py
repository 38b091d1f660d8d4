"""Evaluates a model of a network's weights, for `metrics.json` and the report."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchem.core.prediction import Prediction
from torchem.report import scores
from torchem.report.scores import Evaluation
from torchem.tables.dataset import Dataset, Rows
from torchem.weights.committee import WeightModel
from torchem.weights.drift_report import DriftReport


@dataclass(frozen=True)
class WeightEvaluation(Evaluation):
    #: For a series, a copy of the model that has also learned the test rows; else the model.
    latest: WeightModel
    #: None where the rows are independent.
    drift: DriftReport | None


def evaluate(
    model: WeightModel, dataset: Dataset, train: Prediction | None = None
) -> WeightEvaluation:
    """The model does not change. `train` is what a cold model predicted as it learned its rows."""
    if dataset.is_series and dataset.train.times is None:
        dataset = _numbered(dataset)
    rows, test_rows = dataset.train, dataset.test
    if train is None:
        # The last weights of a drifting network describe only the end of a series.
        train = model.smooth(*dataset.batch(rows)) if dataset.is_series else model.predict(rows.x)
    latest, test, surprise, rivals = model, None, None, {}
    if test_rows is not None:
        test = model.predict(test_rows.x, test_rows.times)
        if dataset.is_series:
            rivals = {"frozen": test.mean, "last_value": scores.last_value(rows, test_rows)}
            latest = copy.deepcopy(model)
            test = latest.update(*dataset.batch(test_rows))
        surprise = scores.surprise(test, test_rows.y)

    if not model.history:
        model = latest  # A cold model's training rows are only its start.
    drift = _drift(model, dataset)
    metrics = {
        **scores.totals(dataset, train, test, rivals),
        "R": [scores.finite(variance) for variance in model.R.diagonal().tolist()],
        "trace_Q": scores.finite(model.trace_Q),
        **_verdict(drift),
        "covariance": model.chosen_covariance,
        "iterations": len(model.history),
        "converged": bool(model.converged),
    }
    return WeightEvaluation(metrics, train, test, surprise, rivals, latest, drift)


def _numbered(dataset: Dataset) -> Dataset:
    """With the times that a model gives to rows without any."""

    def timed(rows: Rows, first: int) -> Rows:
        return rows._replace(times=first + torch.arange(len(rows.y), dtype=torch.float64))

    test = dataset.test and timed(dataset.test, len(dataset.train.y))
    return replace(dataset, train=timed(dataset.train, 0), test=test)


def _drift(model: WeightModel, dataset: Dataset) -> DriftReport | None:
    rows = dataset.train
    if dataset.is_series and dataset.test is not None:
        rows = Rows(*map(torch.cat, zip(rows, dataset.test, strict=True)))  # type: ignore[arg-type]
    return model.drift_report(*dataset.batch(rows)) if dataset.is_series or model.drift else None


def _verdict(drift: DriftReport | None) -> dict[str, Any]:
    shares = drift.layer_shares if drift and drift.drifts else {}
    return {
        "drifts": drift and bool(drift.drifts),
        "drift_evidence": drift and scores.finite(drift.evidence),
        "drift_peak_time": drift and drift.peak_time,
        "drift_layer": max(shares, key=lambda layer: shares[layer], default=None),
    }
