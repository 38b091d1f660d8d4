"""The report's answers, in plain words. docs/runs.md gives the rule behind each."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.data.dataset import Dataset
from torchem.models.base import Record
from torchem.models.prediction import Prediction
from torchem.models.state_space import StateSpaceModel
from torchem.reporting.figures.canvas import spread_rows
from torchem.reporting.metrics import LEVEL, Evaluation, score
from torchem.reporting.page import Section

#: In noise standard deviations. Below this, ignoring the drift adds under a quarter to the MSE.
_NOTABLE_DRIFT = 0.5
_LEAST_TEST_VALUES = 20
_COVERAGE_SLACK = 0.03


def overview(model: StateSpaceModel, dataset: Dataset) -> str:
    """One line on the data and the network."""
    weights = sum(p.numel() for p in model.network.parameters() if p.requires_grad)
    test_rows = 0 if dataset.test is None else len(dataset.test.y)
    return (
        f"{type(model.network).__name__} with {weights:,} weights, trained by EM on "
        f"{len(dataset.train.y):,} {'rows of a series' if dataset.is_series else 'rows'} "
        f"and tested on {test_rows:,}."
    )


def convergence(history: Sequence[Record], converged: bool) -> Section:
    """Whether the run stopped by itself."""
    question = "Did training converge?"
    values = [record["log_likelihood"] for record in history]
    count = f"{len(values)} iteration{'' if len(values) == 1 else 's'}"
    course = [
        f"The log-likelihood began at {value:,.1f} and was {max(values):,.1f} at its best."
        for value in values[:1]
    ]
    if converged:
        reason = "It stopped once further iterations no longer improved on the best one."
        return Section(question, f"Yes, after {count}.", [*course, reason])
    advice = "It was stopped before the log-likelihood had settled. Resume it with more iterations."
    return Section(question, f"Not within {count}.", [*course, advice], needs_attention=True)


def accuracy(dataset: Dataset, evaluation: Evaluation) -> Section:
    """The errors, beside those of always predicting the training mean."""
    question = "How well does it predict?"
    columns = {"Training RMSE": score(evaluation.train, dataset.train.y).mse.sqrt()}
    if dataset.test is None or evaluation.test is None or dataset.test.y.isnan().all():
        answer = "Unknown: no targets were held out, and training errors flatter a model."
        return Section(question, answer, table=_table(dataset, columns))

    error = score(evaluation.test, dataset.test.y).mse
    baseline = (dataset.test.y - dataset.train.y.nanmean(0)).square().nanmean(0)
    columns |= {"Test RMSE": error.sqrt(), "Test RMSE of the training mean": baseline.sqrt()}
    if dataset.classes:
        answer = f"It misclassifies {evaluation.metrics['test_error_rate']:.1%} of the test rows."
    else:
        answer = f"The typical test error (RMSE) is {_per_target(dataset, error.sqrt())}."
    useless = bool((error > baseline).any())
    if useless:
        answer += " Always predicting the training mean does better on at least one target."
    notes = []
    if dataset.is_series:
        notes.append(
            "Training rows are scored along the smoothed path of the weights. Test rows are "
            "predicted from the last weights, which learn nothing from them."
        )
    return Section(question, answer, notes, _table(dataset, columns), needs_attention=useless)


def noise(model: StateSpaceModel, dataset: Dataset) -> Section:
    """R, beside the spread of the targets."""
    variance, y = model.R.diagonal(), dataset.train.y
    spread = (y - y.nanmean(0)).square().nanmean(0)
    columns = {
        "Noise variance R": variance,
        "Noise standard deviation": variance.sqrt(),
        "Target's standard deviation": spread.sqrt(),
    }
    return Section(
        "How noisy is the data?",
        f"The noise has a standard deviation of {_per_target(dataset, variance.sqrt())}.",
        ["Noise is whatever this network cannot explain from these inputs, in the target's units."],
        _table(dataset, columns),
    )


def drift(model: StateSpaceModel, dataset: Dataset, smoothed: Prediction) -> Section:
    """How far the fit along the weights' path lies from the fit of the last weights."""
    question = "Does it drift?"
    if not model.drift:
        return Section(question, "Not examined: the rows were taken as independent, so Q is zero.")
    if model.trace_Q == 0:
        return Section(question, "No: drift was allowed, and Q ended at zero.")

    rows = spread_rows(len(dataset.train.y))
    change = smoothed.mean[rows] - model.predict(dataset.train.x[rows]).mean
    size = float((change.square().mean(0) / model.R.diagonal()).max().sqrt())
    evidence = (
        f"On the training rows, the last weights differ from the weights of each row's own time "
        f"by {size:.2f} noise standard deviations (root mean square, on the target that moves "
        f"most). trace(Q) is {_number(model.trace_Q)}."
    )
    if size < _NOTABLE_DRIFT:
        return Section(
            question, "No: any change over the rows is small beside the noise.", [evidence]
        )
    if dataset.is_series:
        advice = "Predictions will age. Give times when predicting, and refit as new rows arrive."
    else:
        advice = (
            "These rows are not a series, and sorted rows look like drift. "
            "Shuffle them, or set model.drift=false."
        )
    answer = "Yes: the relation between inputs and targets changes over the rows."
    return Section(question, answer, [evidence, advice], needs_attention=True)


def intervals(dataset: Dataset, evaluation: Evaluation) -> Section:
    """Whether the 95% intervals hold 95% of the test values, target by target."""
    question = "Can the intervals be trusted?"
    if dataset.test is None or evaluation.test is None:
        return Section(question, "Unknown: no rows were held out to check them on.")
    scores = score(evaluation.test, dataset.test.y)
    judged = scores.count >= _LEAST_TEST_VALUES
    if not judged.any():
        return Section(question, "Unknown: there are too few test values to tell.")

    # Among many targets, some would stray by two standard errors through chance alone.
    standard_errors = NormalDist().inv_cdf(1 - 0.025 / int(judged.sum()))
    chance = standard_errors * (LEVEL * (1 - LEVEL) / scores.count).sqrt()
    excess = ((scores.coverage - LEVEL) / chance.clamp(min=_COVERAGE_SLACK))[judged]
    narrow, wide = bool((excess < -1).any()), bool((excess > 1).any())
    verdict = "No, too narrow" if narrow else "Yes, but wider than needed" if wide else "Yes"
    held = _per_target(dataset, scores.coverage, "{:.1%}")
    notes = ["The intervals include both the noise and the uncertainty about the weights."]
    if dataset.is_series:
        notes.append("Errors in a series come in runs, so one test stretch is only a rough check.")
    if dataset.classes:
        notes.append("The output is linear: neither it nor its interval is a class probability.")
    return Section(
        question,
        f"{verdict}: the share of test values inside the 95% interval is {held}.",
        notes,
        needs_attention=narrow,
    )


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "n/a"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"


def _per_target(dataset: Dataset, values: Float[Tensor, " outputs"], form: str = "") -> str:
    show = form.format if form else _number
    named = [
        (value, name)
        for value, name in zip(values.tolist(), dataset.target_names, strict=True)
        if not math.isnan(value)
    ]
    if len(named) > 3:
        return f"between {show(min(named)[0])} and {show(max(named)[0])}, by target"
    return " and ".join(f"{show(value)} for {name}" for value, name in named) or "n/a"


def _table(dataset: Dataset, columns: dict[str, Float[Tensor, " outputs"]]) -> list[list[str]]:
    values = torch.stack([column.double() for column in columns.values()], dim=1).tolist()
    rows = zip(dataset.target_names, values, strict=True)
    return [["Target", *columns], *([name, *map(_number, row)] for name, row in rows)]
