"""The report on a network's run: each answer with the figures that apply to this data."""

import math

from torchem.core.prediction import Prediction
from torchem.data.dataset import Dataset
from torchem.data.rows import Batch, Rows
from torchem.errors import TorchemError
from torchem.report import fit, scores, surfaces
from torchem.report.findings import Report
from torchem.report.page import Section, moment, per_target
from torchem.weights.committee.model import AnyWeights, Committee
from torchem.weights.diagnostics import DriftReport
from torchem.weights.explanations import Explainer
from torchem.weights.profile import Profile
from torchem.weights.report import baseline, figures, moved

_LISTED = 30


class WeightsReport(Report):
    model: AnyWeights

    def __init__(
        self,
        model: AnyWeights,
        dataset: Dataset,
        train: Prediction | None = None,
        test: Prediction | None = None,
    ) -> None:
        """The model does not change. Predictions are given where they cannot be made here: a cold
        model's as it learned its rows, and those of a loader's inputs."""
        self._likelihood = model._observation_model
        #: For a series, a copy of the model that has also learned the test rows.
        self.latest = model
        if train is None and dataset.is_series:
            # The last weights of a drifting network describe only the end of a series.
            train = model.smooth(*dataset.batch(dataset.train))
        train = train or model.predict(dataset.train.x)
        rivals, self._moved = {}, None
        if dataset.test and not test:
            test = model.predict(dataset.test.x, dataset.test.times)
            rivals = baseline.linear(model, dataset, dataset.test, self._likelihood.is_gaussian)
            if dataset.is_series:
                rivals["frozen"] = test.mean
                rivals["last_value"] = scores.last_value(dataset.train, dataset.test)
                self.latest = model._settled()
                test = self.latest.update(*dataset.batch(dataset.test))
                if model.history and dataset.input_names:
                    self._moved = moved.Moved.of(dataset, test, model.predict(dataset.test.x))
        # A cold model's training rows are only its start.
        model = model if model.history else self.latest
        self._drift = drift = _drift_report(model, dataset)
        layers, parts = (drift.layer_shares, drift.shares) if drift and drift.drifts else ({}, {})
        super().__init__(
            model,
            dataset,
            train,
            test,
            rivals,
            R=model.R.diagonal().tolist(),
            trace_Q=model.trace_Q,
            drifts=drift and bool(drift.drifts),
            drift_evidence=drift and drift.evidence,
            drift_peak_time=drift and drift.peak_time,
            drift_layer=max(layers, key=layers.__getitem__, default=None),
            drift_in=max(parts, key=parts.__getitem__, default=None),
            refit=self._moved and self._moved.is_far,
            covariance=model.chosen_covariance,
        )

    def overview(self) -> str:
        model, likelihood = self.model, f"the {self._likelihood.name} likelihood"
        network = f"{type(model.network).__name__} with {self._count_weights():,} weights"
        if isinstance(model, Committee) and model.state is not None:
            network = f"A committee of {len(model.members)} small networks, built for this table,"
            return f"{network} with {likelihood}, trained by EM"
        if isinstance(model, Committee):
            network = f"A committee of {len(model.members)}, each {network}"
        return f"{network} and {likelihood}, trained {'by EM' if model.history else 'row by row'}"

    def _count_weights(self) -> int:
        return sum(part.numel() for part in self.model.network.parameters() if part.requires_grad)

    def sections(self) -> list[Section | None]:
        return [
            self.convergence(),
            self.accuracy(
                fit.draw(self.model, self.dataset, self.train, self.test),
                surfaces.draw(self.model, self.dataset),
                surfaces.draw_boundary(self.model, self.dataset),
                surfaces.draw_roc(self.dataset, self.train, self.test),
            ),
            # Classes have no noise apart from their probabilities.
            self._noise() if self.dataset.classes is None else None,
            self.drift(),
            self._moved and self._moved.section(),
            self.relevance(),
            self.weights(),
            self.intervals(),
            self.surprises(figures.surprise(self.dataset, self.surprise)),
        ]

    def _noise(self) -> Section:
        model, dataset, wording = self.model, self.dataset, self._likelihood.wording
        R = model.R.diagonal()
        variance = self._likelihood.noise_variance(R, dataset.train.y.nanmean(0))
        sizes = {"std": per_target(dataset, variance.sqrt()), "R": per_target(dataset, R)}
        note = wording.note.format(**sizes)
        if any(state.fitted.parameters.variance_function for state in model._states):
            note += " Its size varies from row to row, and this is its mean over the training rows."
        # Smoothing needs all the inputs at once, and a network small enough for an exact form.
        can_smooth = model.history and dataset.input_names and not model._reads_batches
        is_drawn = can_smooth and self._likelihood.is_additive
        return self.noise(
            wording.answer.format(**sizes),
            note,
            dict(zip(wording.columns, (variance, variance.sqrt()))),
            figures.innovations(model, dataset, self.train) if is_drawn else None,
        )

    def drift(self) -> Section:
        question, dataset, report = "Does it drift?", self.dataset, self._drift
        if report is None:
            return Section(
                question, "Not examined: the rows were taken as independent, so Q is zero."
            )
        evidence = (
            f"Over the {'whole series' if dataset.is_series else 'training rows'}, the "
            "log-likelihood ratio of the best drift against none (Q = 0) is "
            f"{report.evidence:,.1f} nats."
        )
        if report.peak_time is None:
            return Section(
                question, "No: fixed weights explain the rows about as well.", [evidence]
            )
        advice = (
            "Predictions will age. Run torchem update as new rows arrive."
            if dataset.is_series
            else "These rows are not a series, and sorted rows look like drift. "
            "Shuffle them, or set model.drift=false."
        )
        parts = sorted(report.shares, key=lambda part: -report.shares[part])[:_LISTED]
        shares = [f"{report.shares[part]:.0%}" for part in parts]
        return Section(
            question,
            f"Yes, fastest near {moment(dataset, report.peak_time)}, most in {parts[0]}.",
            [evidence, advice],
            {"What moves": parts, "Share of the change": shares},
            [figures.drift(dataset, report, report.peak_time)],
            needs_attention=True,
        )

    def relevance(self) -> Section | None:
        """None where there is one input, or nothing shows how the network weighs them."""
        dataset = self.dataset
        if len(dataset.input_names) < 2:
            return None
        profile = Profile.of(dataset.train.x) if dataset.plain_inputs else None
        explainer = Explainer(self.model, profile, dataset.input_names, dataset.schema)
        try:
            shares = explainer.importance().importance
        except TorchemError:
            return None
        ranked = shares.index.tolist()
        note = (
            "An input's relevance is its share in what the model makes of all the inputs. It is "
            "near zero for an input that the model ignores, and is split among inputs that say "
            "the same."
        )
        if len(ranked) > _LISTED:
            note += f" The first {_LISTED} of {len(ranked):,} are listed."
        return Section(
            "Which inputs matter?",
            f"{ranked[0]} weighs most, and {ranked[-1]} least.",
            [note],
            {"Input": ranked[:_LISTED], "Relevance": shares.tolist()[:_LISTED]},
            [profile and figures.effects(explainer, ranked, dataset)],
        )

    def weights(self) -> Section | None:
        """For one small module, whose numbers may mean something."""
        if isinstance(self.latest, Committee) or self._count_weights() > _LISTED:
            return None
        try:
            weights = self.latest.weight_table()
        except TorchemError:
            return None
        names, values, stds, lower, upper = (column for _, column in weights.items())
        return Section(
            "What are the weights?",
            f"{(lower * upper > 0).sum()} of the {len(weights)} differ clearly from zero.",
            ["The module's latest weights, in its own units, with their 95% intervals."],
            {
                "Name": names,
                "Value": [*map(_significant, values, values, stds)],
                "Standard error": [f"{std:.3g}" for std in stds],
                "Lower": [*map(_significant, lower, values, stds)],
                "Upper": [*map(_significant, upper, values, stds)],
            },
        )


def _significant(shown: float, value: float, std: float) -> str:
    """With as many digits as the value's standard error can bear out."""
    digits = 3 + min(9, int(math.log10(abs(value) / std + 1))) if std else 6
    return f"{shown:.{digits}g}"


def _drift_report(model: AnyWeights, dataset: Dataset) -> DriftReport | None:
    """None where the rows are independent, or their inputs are not at hand."""
    if not dataset.input_names or not (dataset.is_series or model.drift is True):
        return None
    rows = dataset.train
    if dataset.is_series and dataset.test is not None:
        rows = Rows(*Batch.joined([rows, dataset.test]))
    return model.drift_report(*dataset.batch(rows))
