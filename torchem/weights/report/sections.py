"""The report on a network's run: each answer with the figures that apply to this data."""

import math

from torchem.core.prediction import SmoothedFit
from torchem.errors import TorchemError
from torchem.report import convergence, findings, fit, surfaces
from torchem.report.page import Section, moment, number, per_target
from torchem.tables.dataset import Dataset
from torchem.weights.diagnostics import DriftReport
from torchem.weights.ensembles.committee import AnyWeights, Committee
from torchem.weights.explanations import Explainer
from torchem.weights.profile import Profile
from torchem.weights.report import effects, series
from torchem.weights.report.metrics import WeightEvaluation

_LISTED = 30


def of(model: AnyWeights, dataset: Dataset, found: WeightEvaluation) -> list[Section | None]:
    model, errors = model if model.history else found.latest, None
    # Smoothing needs all the inputs at once, and a network small enough for an exact form.
    can_smooth = dataset.input_names and model._batch_form is None
    if model._observation_model.is_additive and model.history and can_smooth:
        smoothed = found.train
        if not isinstance(smoothed, SmoothedFit):
            smoothed = series.smooth_training_rows(model, dataset)
        errors = series.draw(model, dataset, smoothed)
    of_noise, surprising = noise(model, dataset), findings.surprises(dataset, found)
    return [
        convergence.section(model, dataset),
        findings.accuracy(dataset, found).showing(
            fit.draw(model, dataset, found.train, found.test),
            surfaces.draw(model, dataset),
            surfaces.draw_boundary(model, dataset),
            surfaces.draw_roc(dataset, found.train, found.test),
        ),
        of_noise and of_noise.showing(errors),
        drift(dataset, found.drift).showing(series.draw_drift(dataset, found.drift)),
        relevance(model, dataset),
        weights(found.latest),
        findings.intervals(dataset, found),
        surprising and surprising.showing(series.draw_surprise(dataset, found.surprise)),
    ]


def overview(model: AnyWeights) -> str:
    weights = sum(p.numel() for p in model.network.parameters() if p.requires_grad)
    network = f"{type(model.network).__name__} with {weights:,} weights"
    if isinstance(model, Committee) and model.state is not None:
        network = f"A committee of {len(model.members)} small networks, built for this table,"
        return f"{network} with the {model._observation_model.name} likelihood, trained by EM"
    if isinstance(model, Committee):
        network = f"A committee of {len(model.members)}, each {network}"
    how = "by EM" if model.history else "row by row"
    return f"{network} and the {model._observation_model.name} likelihood, trained {how}"


def noise(model: AnyWeights, dataset: Dataset) -> Section | None:
    """R, beside the spread of the targets. Classes have no noise apart from their probabilities."""
    if dataset.classes is not None:
        return None
    likelihood, R = model._observation_model, model.R.diagonal()
    variance = likelihood.noise_variance(R, dataset.train.y.nanmean(0))
    figures = {"std": per_target(dataset, variance.sqrt()), "R": per_target(dataset, R)}
    answer, note = (
        text.format(**figures) for text in (likelihood.wording.answer, likelihood.wording.note)
    )
    if any(state.fitted.parameters.variance_function for state in model._states):
        note += " Its size varies from row to row, and this is its mean over the training rows."
    columns = dict(zip(likelihood.wording.columns, (variance, variance.sqrt())))
    return findings.noise(dataset, answer, note, columns)


def drift(dataset: Dataset, report: DriftReport | None) -> Section:
    question = "Does it drift?"
    if report is None:
        return Section(question, "Not examined: the rows were taken as independent, so Q is zero.")
    rows = "whole series" if dataset.is_series else "training rows"
    evidence = (
        f"Over the {rows}, the log-likelihood ratio of the best drift against none (Q = 0) is "
        f"{report.evidence:,.1f} nats."
    )
    if report.peak_time is None:
        return Section(question, "No: fixed weights explain the rows about as well.", [evidence])
    if dataset.is_series:
        advice = "Predictions will age. Run torchem update as new rows arrive."
    else:
        advice = (
            "These rows are not a series, and sorted rows look like drift. "
            "Shuffle them, or set model.drift=false."
        )
    parts = sorted(report.shares.items(), key=lambda item: -item[1])[:_LISTED]
    answer = f"Yes, fastest near {moment(dataset, report.peak_time)}, most in {parts[0][0]}."
    table = [
        ["What moves", "Share of the change"],
        *([name, f"{part:.0%}"] for name, part in parts),
    ]
    return Section(question, answer, [evidence, advice], table, needs_attention=True)


def relevance(model: AnyWeights, dataset: Dataset) -> Section | None:
    """None where there is one input, or nothing shows how the network weighs them."""
    if len(dataset.input_names) < 2:
        return None
    profile = Profile.of(dataset.train.x) if dataset.plain_inputs else None
    explainer = Explainer(model, profile, dataset.input_names, dataset.schema)
    try:
        ranked = [*explainer.importance().importance.items()]
    except TorchemError:
        return None
    note = (
        "An input's relevance is its share in what the model makes of all the inputs. It is near "
        "zero for an input that the model ignores, and is split among inputs that say the same."
    )
    if len(ranked) > _LISTED:
        note += f" The first {_LISTED} of {len(ranked):,} are listed."
    table = [["Input", "Relevance"], *([name, number(share)] for name, share in ranked[:_LISTED])]
    answer = f"{ranked[0][0]} weighs most, and {ranked[-1][0]} least."
    section = Section("Which inputs matter?", answer, [note], table)
    return section.showing(
        profile and effects.draw(explainer, [name for name, _ in ranked], dataset)
    )


def weights(model: AnyWeights) -> Section | None:
    """For one small module, whose numbers may mean something."""
    if isinstance(model, Committee) or len(model._posterior.mean) > _LISTED:
        return None
    try:
        found = model.weight_table()
    except TorchemError:
        return None
    table = [["Name", "Value", "Standard error", "Lower", "Upper"]]
    for name, value, std, lower, upper in found.itertuples(index=False):
        # As many digits as the standard error can bear out.
        digits = 3 + min(9, max(0, int(math.log10(abs(value) / std + 1)))) if std else 6
        ends = (f"{one:.{digits}g}" for one in (lower, upper))
        table.append([name, f"{value:.{digits}g}", f"{std:.3g}", *ends])
    clear = int((found["lower"] * found["upper"] > 0).sum())
    answer = f"{clear} of the {len(found)} differ clearly from zero."
    note = "The module's latest weights, in its own units, with their 95% intervals."
    return Section("What are the weights?", answer, [note], table)
