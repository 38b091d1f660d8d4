"""`Report`: the sections that suit any model family."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor

from torchem.core.prediction import OnlineFit, SmoothedFit
from torchem.report import convergence, fit
from torchem.report.canvas import Picture, array, unit_square
from torchem.report.page import Section, Table, moment, number, per_target
from torchem.report.scores import (
    CLASS_THRESHOLD,
    LEVEL,
    Entries,
    Evaluation,
    PerOutput,
    coverage,
    error_rate,
    mse,
)

NOTABLE_SURPRISE = 3
_LISTED_ROWS, _LEAST_TEST_VALUES = 5, 20
#: A coverage or an accuracy within this of its nominal value counts as calibrated.
_CALIBRATION_SLACK = 0.03
#: A baseline does better if its error is below this share of the model's. On linear data a linear
#: model is as likely as not to be ahead by a hair, and so is the frozen model without drift.
_LEAD = {"a linear model": 0.8, "the frozen model": 0.0}
_BASELINES = {
    "frozen": "the frozen model",
    "last_value": "the last value",
    "linear": "a linear model",
    "seasonal_naive": "the last season",
}
_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_MOST_BINS, _ROWS_PER_BIN = 10, 20


class Report(Evaluation):
    """A family's subclass makes the predictions, and returns its own `sections`."""

    def overview(self) -> str:
        """What the page calls the model."""
        return f"A {type(self.model).__name__}, trained by EM"

    def sections(self) -> list[Section | None]:
        return [
            self.convergence(),
            self.accuracy(fit.draw(self.model, self.dataset, self.train, self.test)),
            self.intervals(),
            self.surprises(),
        ]

    def convergence(self) -> Section:
        """Whether the run stopped by itself."""
        question, history = "Did training converge?", self.model.history
        if not history:
            return Section(question, "It ran no EM: the model started cold and learned row by row.")
        values = [record["log_likelihood"] for record in history]
        count = f"{len(values)} iteration{'' if len(values) == 1 else 's'}"
        return Section(
            question,
            f"Yes, after {count}." if self.model.converged else f"Not within {count}.",
            [
                f"The log-likelihood began at {values[0]:,.1f} and was {max(values):,.1f} at its "
                "best.",
                "It stopped once further iterations no longer improved on the best one."
                if self.model.converged
                else "It was stopped before the log-likelihood had settled. Resume it with more "
                "iterations.",
            ],
            pictures=[convergence.draw(history, self.dataset.target_names)],
            needs_attention=not self.model.converged,
        )

    def accuracy(self, *pictures: Picture | None) -> Section:
        """The errors, beside those of the baselines."""
        question, dataset = "How well does it predict?", self.dataset
        errors = {"Training": self._errors(self.train.mean, dataset.train.y)}
        if dataset.test is None or self.test is None or dataset.test.y.isnan().all():
            answer = "Unknown: no targets were held out, and training errors are optimistic."
            return Section(question, answer, [], self._error_table(errors), pictures)

        rivals = {_BASELINES[key]: predicted for key, predicted in self.rivals.items()}
        constant = "the majority class" if dataset.has_error_rate else "the training mean"
        rivals[constant] = dataset.train.y.nanmean(0).expand_as(dataset.test.y)
        errors["Test"] = self._errors(self.test.mean, dataset.test.y)
        errors |= {f"Test, {name}": self._errors(rivals[name], dataset.test.y) for name in rivals}
        better = [
            name
            for name in rivals
            if (errors[f"Test, {name}"] < errors["Test"] * _LEAD.get(name, 1)).any()
        ]
        if dataset.has_error_rate:
            answer = f"It misclassifies {errors['Test']:.1%} of the test rows"
        else:
            answer = (
                f"The typical test error (RMSE) is {per_target(dataset, errors['Test'].sqrt())}"
            )
        if (loss := self.metrics.get("test_log_loss")) is not None:
            answer += f", with a log-loss of {number(loss)}"
        answer += ", one step ahead." if isinstance(self.test, OnlineFit) else "."
        if better:
            answer += f" Predicting {' or '.join(better)} does better on at least one target."
        notes = []
        if isinstance(self.train, OnlineFit):
            notes.append("Each training row is scored before it is learned, from the very first.")
        elif isinstance(self.train, SmoothedFit):
            notes.append("Training rows are scored along the smoothed path of the weights.")
        if "frozen" in self.rivals:
            notes.append(
                "Each test row is predicted and then learned. The frozen model learns nothing "
                "after the training rows, and the last value repeats the target of the row before."
            )
        return Section(question, answer, notes, self._error_table(errors), pictures, bool(better))

    def _errors(self, predicted: Entries, y: Entries) -> Tensor:
        """The error rate, or each target's mean squared error."""
        if self.dataset.has_error_rate:
            return error_rate(predicted, y, self.dataset.classes)
        return mse(predicted, y)

    def _error_table(self, errors: dict[str, Tensor]) -> Table:
        if self.dataset.has_error_rate:
            return {"": ["Error rate"]} | {name: [f"{errors[name]:.1%}"] for name in errors}
        return {"RMSE": self.dataset.target_names, **{name: errors[name].sqrt() for name in errors}}

    def noise(
        self, answer: str, note: str, columns: dict[str, PerOutput], *pictures: Picture | None
    ) -> Section:
        """The estimated noise, beside each target's standard deviation."""
        y = self.dataset.train.y
        spread = mse(y.nanmean(0), y).sqrt()
        table: Table = {
            "Target": self.dataset.target_names,
            **columns,
            "Target's standard deviation": spread,
        }
        return Section("How noisy is the data?", answer, [note], table, pictures)

    def surprises(self, *pictures: Picture | None) -> Section | None:
        """The test rows with the largest standardised residuals."""
        known = int((~self.surprise.isnan()).sum())
        if not known:
            return None
        largest = self.surprise.nan_to_num(-1).argsort(descending=True)[: min(known, _LISTED_ROWS)]
        return Section(
            "Which rows were surprising?",
            f"{(self.surprise > NOTABLE_SURPRISE).sum():,} of {known:,} test rows lay over "
            f"{NOTABLE_SURPRISE} standard deviations from their prediction.",
            [
                "The largest are listed here, and predictions.csv has the surprise of every test "
                "row."
            ],
            {"Row": [*map(self._test_row, largest.tolist())], "Surprise": self.surprise[largest]},
            pictures,
        )

    def _test_row(self, row: int) -> str:
        """What the user knows it by."""
        times = self.dataset.test and self.dataset.test.times
        names = [] if times is None else [moment(self.dataset, times[row])]
        names += [f"line {self.dataset.test_lines[row]}"] if self.dataset.test_lines else []
        return ", ".join(names) or f"test row {row + 1}"

    def intervals(self, notes: Sequence[str] = ()) -> Section:
        """Whether the 95% intervals hold 95% of the test values, target by target."""
        dataset = self.dataset
        question = (
            f"Can the {'intervals' if dataset.classes is None else 'probabilities'} be trusted?"
        )
        if dataset.test is None or self.test is None:
            return Section(question, "Unknown: no rows were held out to check them on.")
        y = dataset.test.y
        if dataset.classes is not None:
            return _probabilities(question, self.test.mean.double(), y, dataset.classes.exclusive)
        count, inside = (~y.isnan()).sum(0), coverage(self.test, y)
        judged = count >= _LEAST_TEST_VALUES
        if not judged.any():
            return Section(question, "Unknown: there are too few test values to tell.")

        # A two-sided binomial test at 5%, with the Bonferroni correction for several targets.
        standard_errors = NormalDist().inv_cdf(1 - 0.025 / int(judged.sum()))
        margin = standard_errors * (LEVEL * (1 - LEVEL) / count).sqrt()
        excess = ((inside - LEVEL) / margin.clamp(min=_CALIBRATION_SLACK))[judged]
        narrow, wide = bool((excess < -1).any()), bool((excess > 1).any())
        verdict = "No, too narrow" if narrow else "Yes, but wider than needed" if wide else "Yes"
        held = per_target(dataset, inside, "{:.1%}")
        usual = ["The intervals include both the noise and the uncertainty about the weights."]
        if dataset.is_series:
            usual.append(
                "Errors in a series come in runs, so one test stretch is only a rough check."
            )
        if dataset.is_binary:
            usual.append(
                "The output is linear: neither it nor its interval is a class probability."
            )

        canvas, panel = unit_square("Calibration", "nominal level", "coverage")
        shares = torch.stack([coverage(self.test, y, level) for level in _LEVELS], 1)
        names = canvas.first(dataset.target_names, "targets")
        panel.curves([(_LEVELS, curve) for curve in array(shares)], names, "o-")
        panel.own_legend("lower right")
        picture = canvas.picture(
            "calibration",
            "The share of the test values inside each central interval. Below the diagonal the "
            "intervals are too narrow, and above it wider than needed.",
        )
        answer = f"{verdict}: the share of test values inside the 95% interval is {held}."
        return Section(question, answer, notes or usual, pictures=[picture], needs_attention=narrow)


def _probabilities(question: str, probs: Entries, y: Entries, exclusive: bool) -> Section:
    """Whether the mean confidence p in the predicted class matches its accuracy.

    If the probabilities are calibrated, the accuracy has the standard error √Σ p(1 − p) / n.
    """
    known = ~y.isnan()
    if exclusive:
        confidence, predicted = probs[known[:, 0]].max(1)
        correct = predicted == y[known[:, 0]].argmax(1)
    else:
        confidence = probs.maximum(1 - probs)[known]
        correct = ((probs > CLASS_THRESHOLD) == y)[known]
    if len(correct) < _ROWS_PER_BIN:
        return Section(question, "Unknown: there are too few test labels to tell.")
    expected, observed = float(confidence.mean()), float(correct.double().mean())
    margin = 2 * math.sqrt(float((confidence * (1 - confidence)).sum())) / len(correct)
    excess = (expected - observed) / max(margin, _CALIBRATION_SLACK)
    verdict = (
        "No, overconfident" if excess > 1 else "Yes, but underconfident" if excess < -1 else "Yes"
    )
    return Section(
        question,
        f"{verdict}: the most probable class is given {expected:.1%} on average, and is right on "
        f"{observed:.1%} of the test rows.",
        pictures=[_draw_reliability(probs[known], y[known])],
        needs_attention=excess > 1,
    )


def _draw_reliability(probs: Tensor, outcomes: Tensor) -> Picture:
    bins = probs.argsort().tensor_split(min(_MOST_BINS, len(probs) // _ROWS_PER_BIN + 1))
    curve = [[float(part[rows].mean()) for rows in bins] for part in (probs, outcomes)]
    canvas, panel = unit_square("Calibration", "predicted probability", "observed frequency")
    panel.curves([curve], ["test rows"], "o-")
    return canvas.picture(
        "calibration",
        "A reliability diagram: the test rows' probabilities in bins of equal size, against how "
        "often those classes occurred. Calibrated probabilities lie near the diagonal.",
    )
