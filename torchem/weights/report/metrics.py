"""Evaluates a model of a network's weights, for `metrics.json` and the report."""

import copy
from dataclasses import dataclass

from torchem.core.prediction import Prediction
from torchem.core.rows import Rows, joined
from torchem.report import scores
from torchem.report.scores import Evaluation
from torchem.tables.dataset import Dataset
from torchem.weights.committee import AnyWeights
from torchem.weights.drift_report import DriftReport
from torchem.weights.report import linear


@dataclass(frozen=True)
class WeightEvaluation(Evaluation):
    #: For a series, a copy of the model that has also learned the test rows; else the model.
    latest: AnyWeights
    #: None where the rows are independent.
    drift: DriftReport | None


def evaluate(
    model: AnyWeights, dataset: Dataset, train: Prediction | None = None
) -> WeightEvaluation:
    """The model does not change. `train` is what a cold model predicted as it learned its rows."""
    rows, test_rows = dataset.train, dataset.test
    if train is None:
        # The last weights of a drifting network describe only the end of a series.
        train = model.smooth(*dataset.batch(rows)) if dataset.is_series else model.predict(rows.x)
    latest, test, rivals = model, None, {}
    if test_rows is not None:
        test = model.predict(test_rows.x, test_rows.times)
        rivals = linear.rival(model, dataset, test_rows)
        if dataset.is_series:
            rivals |= {"frozen": test.mean, "last_value": scores.last_value(rows, test_rows)}
            latest = copy.deepcopy(model)
            test = latest.update(*dataset.batch(test_rows))

    if not model.history:
        model = latest  # A cold model's training rows are only its start.
    drift = _drift(model, dataset)
    shares, parts = (drift.layer_shares, drift.shares) if drift and drift.drifts else ({}, {})
    own = {
        "R": model.R.diagonal().tolist(),
        "trace_Q": model.trace_Q,
        "drifts": drift and bool(drift.drifts),
        "drift_evidence": drift and drift.evidence,
        "drift_peak_time": drift and drift.peak_time,
        "drift_layer": max(shares, key=lambda layer: shares[layer], default=None),
        "drift_in": max(parts, key=lambda part: parts[part], default=None),
        "covariance": model.chosen_covariance,
    }
    found = Evaluation.of(model, dataset, train, test, rivals, **own)
    return WeightEvaluation(**vars(found), latest=latest, drift=drift)


def _drift(model: AnyWeights, dataset: Dataset) -> DriftReport | None:
    rows = dataset.train
    if dataset.is_series and dataset.test is not None:
        rows = Rows(*joined([rows, dataset.test]))
    return model.drift_report(*dataset.batch(rows)) if dataset.is_series or model.drift else None
