"""The figures of `metrics.json`. Each is defined in docs/runs.md."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.data.dataset import Dataset
from torchem.models.prediction import Prediction
from torchem.models.state_space import StateSpaceModel

LEVEL = 0.95
CLASS_THRESHOLD = 0.5


@dataclass(frozen=True)
class Evaluation:
    """A fitted model's scores, and the predictions they were computed from."""

    metrics: dict[str, Any]
    train: Prediction
    test: Prediction | None


@dataclass(frozen=True)
class Scores:
    """Means over the observed entries of each output; NaN for an output that has none."""

    count: Float[Tensor, " outputs"]
    mse: Float[Tensor, " outputs"]
    log_likelihood: Float[Tensor, " outputs"]
    coverage: Float[Tensor, " outputs"]
    error_rate: Float[Tensor, " outputs"]


def score(prediction: Prediction, y: Float[Tensor, "rows outputs"]) -> Scores:
    """Compare a prediction with the targets that were observed."""
    observed = ~y.isnan()
    count = observed.sum(0).double()

    # Not nanmean, which would also hide a prediction that is NaN.
    def mean(values: Tensor) -> Tensor:
        return torch.where(observed, values.double(), 0.0).sum(0) / count

    lower, upper = prediction.interval(LEVEL)
    return Scores(
        count=count,
        mse=mean((y - prediction.mean).square()),
        log_likelihood=mean(prediction.log_prob(y)),
        coverage=mean((lower <= y) & (y <= upper)),
        error_rate=mean((prediction.mean > CLASS_THRESHOLD) != (y > CLASS_THRESHOLD)),
    )


def evaluate(model: StateSpaceModel, dataset: Dataset) -> Evaluation:
    """Score the model. A figure that does not exist is None, so the result is strict JSON."""
    rows, test_rows = dataset.train, dataset.test
    # The last weights of a drifting network describe only the end of a series.
    train = model.smooth(rows.x, rows.y, rows.times) if dataset.is_series else model.predict(rows.x)
    test = test_scores = None
    if test_rows is not None:
        times = test_rows.times
        if times is None and dataset.is_series:
            # The model counts rows from 0, and its intervals widen with the distance ahead.
            times = len(rows.y) + torch.arange(len(test_rows.y), dtype=torch.float64)
        test = model.predict(test_rows.x, times)
        test_scores = score(test, test_rows.y)

    metrics = {
        **_totals("train", score(train, rows.y), dataset.classes),
        **_totals("test", test_scores, dataset.classes),
        "R": [_finite(variance) for variance in model.R.diagonal().tolist()],
        "trace_Q": _finite(model.trace_Q),
        "covariance": model.chosen_covariance,
        "iterations": len(model.history),
        "converged": bool(model.converged),
    }
    return Evaluation(metrics, train, test)


def _totals(part: str, scores: Scores | None, classes: bool) -> dict[str, float | None]:
    names = ["mse"] if part == "train" else ["mse", "rmse", "log_likelihood", "coverage_95"]
    if classes:
        names.append("error_rate")
    if scores is None or not scores.count.any():
        return {f"{part}_{name}": None for name in names}

    seen = scores.count > 0
    share = scores.count[seen] / scores.count.sum()
    totals = {
        "mse": scores.mse[seen].sum(),
        "rmse": scores.mse[seen].sum().sqrt(),
        "log_likelihood": scores.log_likelihood[seen].sum(),
        "coverage_95": scores.coverage[seen] @ share,
        "error_rate": scores.error_rate[seen] @ share,
    }
    return {f"{part}_{name}": _finite(float(totals[name])) for name in names}


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
