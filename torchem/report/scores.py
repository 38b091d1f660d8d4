"""Predictions against targets, for any model family. docs/runs.md defines each figure."""

import math
from typing import Any, Protocol

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchem.core.contract import Record
from torchem.core.plain import Plain
from torchem.core.prediction import OnlineFit, Prediction
from torchem.data.dataset import Dataset
from torchem.data.labels import Labels
from torchem.data.lags import lagged
from torchem.data.rows import Rows

LEVEL = 0.95
CLASS_THRESHOLD = 0.5

Entries = Float[Tensor, "rows outputs"]
PerOutput = Float[Tensor, " outputs"]


class Predictor(Protocol):
    """What a report asks of a model."""

    history: list[Record]
    converged: bool

    def predict(self, x: Any) -> Prediction: ...


class Evaluation:
    """A fitted model's scores, and the predictions they were computed from."""

    def __init__(
        self,
        model: Predictor,
        dataset: Dataset,
        train: Prediction,
        test: Prediction | None,
        rivals: dict[str, Entries] | None = None,
        **further_metrics: Any,
    ) -> None:
        self.model = model
        #: Without any targets that were given to the model, and so are not scored.
        self.dataset = dataset
        self.train = train
        self.test = test
        #: The baselines' predictions of the test rows, by the suffix of their keys in `metrics`.
        self.rivals = rivals or {}
        #: Each test row's standardised residual; NaN where it has no target.
        self.surprise = _surprise(test, dataset.test.y) if test and dataset.test else torch.empty(0)
        metrics = _metrics(dataset, train, test, self.rivals) | further_metrics
        metrics |= {"iterations": len(model.history), "converged": bool(model.converged)}
        self.metrics: Plain = tree_map_only(float, _finite, metrics)


def rows_by_part(dataset: Dataset) -> dict[str, Rows]:
    """The training rows, and then any test rows."""
    return {"training": dataset.train} | ({"test": dataset.test} if dataset.test else {})


def _observed_mean(values: Tensor, y: Entries) -> PerOutput:
    """NaN for an output with no observed value. Not nanmean, which would hide a NaN prediction."""
    return torch.where(y.isnan(), 0.0, values.double()).sum(0) / (~y.isnan()).sum(0)


def mse(predicted: Entries, y: Entries) -> PerOutput:
    """Mean (y − ŷ)² of each output; for probabilities, the Brier (1950) score."""
    return _observed_mean((y - predicted).square(), y)


def coverage(prediction: Prediction, y: Entries, level: float = LEVEL) -> PerOutput:
    """Mean 1[lower ≤ y ≤ upper] of each output, for the central interval of this level."""
    lower, upper = prediction.interval(level)
    return _observed_mean((lower <= y) & (y <= upper), y)


def error_rate(predicted: Entries, y: Entries, classes: Labels | None) -> Float[Tensor, ""]:
    """Mean 1[ŷ ≠ y], the zero-one loss, where ŷ is the most probable class."""
    if classes is not None and classes.exclusive:
        wrong = (predicted.argmax(1) != y.argmax(1))[:, None].expand_as(y)
    else:
        wrong = (predicted > CLASS_THRESHOLD) != (y > CLASS_THRESHOLD)
    return wrong[~y.isnan()].double().mean()


def _surprise(prediction: Prediction, y: Entries) -> Float[Tensor, " rows"]:
    """The standardised residual (y − mean) / std, as a root mean square over the outputs."""
    if isinstance(prediction, OnlineFit):
        return prediction.surprise.where(~y.isnan().all(1), math.nan)
    return ((y - prediction.mean) / prediction.std).square().nanmean(1).sqrt()


def last_value(train: Rows, test: Rows) -> Entries:
    """The naive forecast: the latest target before each test row, or else the training mean."""
    y = torch.cat([train.y, test.y])
    order = torch.arange(len(y))
    if train.times is not None and test.times is not None:
        order = torch.cat([train.times, test.times]).argsort(stable=True)
    last = torch.tensor(lagged(y[order].numpy(), 1))[order.argsort()][len(train.y) :]
    return last.where(~last.isnan(), train.y.nanmean(0))


def _metrics(
    dataset: Dataset, train: Prediction, test: Prediction | None, rivals: dict[str, Entries]
) -> Plain:
    """The entries of metrics.json that every family has. NaN without test rows."""
    names = ["mse", "rmse", "log_likelihood", "coverage_95"]
    names += ["error_rate"] * dataset.has_error_rate + ["log_loss"] * (dataset.classes is not None)
    metrics = _errors(dataset, train.mean, dataset.train.y, "train_{}")
    del metrics["train_rmse"]
    metrics |= {f"test_{name}": math.nan for name in names}
    if dataset.test is None or test is None:
        return metrics
    y, classes = dataset.test.y, dataset.classes
    metrics |= _errors(dataset, test.mean, y, "test_{}")
    for name, predicted in rivals.items():
        metrics |= _errors(dataset, predicted, y, "test_{}_" + name)
        del metrics[f"test_mse_{name}"]
    # The log score, mean log p(y | x) (Gneiting and Raftery, 2007).
    log_density = test.log_prob(y if classes is None else classes.for_model(y))
    if classes is not None and classes.exclusive:
        log_density = log_density[:, None] * y
    metrics["test_log_likelihood"] = _summed(_observed_mean(log_density, y), y)
    if classes is None:
        counts = (~y.isnan()).sum(0)
        metrics["test_coverage_95"] = _summed(coverage(test, y) * counts / counts.sum(), y)
    else:
        metrics["test_log_loss"] = -metrics["test_log_likelihood"]
    return metrics


def _errors(dataset: Dataset, predicted: Entries, y: Entries, key: str) -> dict[str, float]:
    """`key` is a template for the name of each score."""
    error = _summed(mse(predicted, y), y)
    scores = {"mse": error, "rmse": math.sqrt(error)}
    if dataset.has_error_rate:
        scores["error_rate"] = float(error_rate(predicted, y, dataset.classes))
    return {key.format(name): score for name, score in scores.items()}


def _summed(values: PerOutput, y: Entries) -> float:
    """Over the outputs that were observed at all."""
    seen = ~y.isnan().all(0)
    return float(values[seen].sum()) if seen.any() else math.nan


def _finite(value: float) -> float | None:
    """A figure that does not exist is None, so the metrics are strict JSON."""
    return value if math.isfinite(value) else None
