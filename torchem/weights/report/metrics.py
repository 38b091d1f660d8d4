"""Evaluates a model of a network's weights, for `json` and the report."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchem.core.prediction import Prediction
from torchem.core.rows import Rows, joined
from torchem.errors import TorchemError, silenced
from torchem.report import scores
from torchem.report.scores import Evaluation
from torchem.tables.dataset import Dataset
from torchem.weights.diagnostics import DriftReport
from torchem.weights.ensembles.committee import AnyWeights
from torchem.weights.model import StateSpaceModel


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
        rivals = _linear_baseline(model, dataset, test_rows)
        if dataset.is_series:
            rivals |= {"frozen": test.mean, "last_value": scores.last_value(rows, test_rows)}
            latest = model._settled()
            test = latest.update(*dataset.batch(test_rows))

    if not model.history:
        model = latest  # A cold model's training rows are only its start.
    return of_predictions(model, dataset, train, test, rivals, latest, _drift(model, dataset))


def of_predictions(
    model: AnyWeights,
    dataset: Dataset,
    train: Prediction,
    test: Prediction | None = None,
    rivals: dict[str, Tensor] | None = None,
    latest: AnyWeights | None = None,
    drift: DriftReport | None = None,
) -> WeightEvaluation:
    """The part of `evaluate` that needs no inputs."""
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
    return WeightEvaluation(**vars(found), latest=latest or model, drift=drift)


def _drift(model: AnyWeights, dataset: Dataset) -> DriftReport | None:
    rows = dataset.train
    if dataset.is_series and dataset.test is not None:
        rows = Rows(*joined([rows, dataset.test]))
    return (
        model.drift_report(*dataset.batch(rows))
        if dataset.is_series or model.drift is True
        else None
    )


_ITERATIONS, _MOST_WEIGHTS = 12, 2000


def _linear_baseline(model: AnyWeights, dataset: Dataset, test: Rows) -> dict[str, Tensor]:
    """A linear model's predictions of the test rows, with gaps filled by means."""
    train = dataset.train
    sizes = train.x[0].numel(), train.y.shape[1]
    if sizes[0] * sizes[1] > _MOST_WEIGHTS:
        return {}
    fills = train.x.flatten(1).double().nanmean(0).nan_to_num()
    x, x_test = (
        rows.x.flatten(1).where(~rows.x.flatten(1).isnan(), fills) for rows in (train, test)
    )
    network = nn.utils.skip_init(nn.Linear, *sizes, dtype=torch.float64)
    for weight in network.parameters():
        nn.init.zeros_(weight)
    classes = dataset.classes and dataset.classes.classes
    linear = StateSpaceModel(
        network, likelihood=copy.deepcopy(model.likelihood), drift=False, classes=classes
    )
    with silenced():
        try:
            linear.begin([dataset.batch(train._replace(x=x))])
            for _ in range(_ITERATIONS * (1 + 2 * (not model._observation_model.is_gaussian))):
                linear.iterate()
            linear.end()
            return {"linear": linear.predict(x_test).mean}
        except TorchemError:
            return {}
