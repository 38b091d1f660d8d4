"""The report on a network's run: each answer with the figures that apply to this data."""

from torchem.core.prediction import SmoothedFit
from torchem.report import convergence, fit
from torchem.report.findings import accuracy, intervals, surprises
from torchem.report.page import Section
from torchem.tables.dataset import Dataset
from torchem.weights.committee import AnyWeights
from torchem.weights.report import changes, classes, effects, findings, innovations, surfaces
from torchem.weights.report.metrics import WeightEvaluation


def of(model: AnyWeights, dataset: Dataset, found: WeightEvaluation) -> list[Section | None]:
    model, errors = model if model.history else found.latest, None
    if model.likelihood in ("gaussian", "student_t") and model.history:
        smoothed = found.train
        if not isinstance(smoothed, SmoothedFit):
            smoothed = innovations.smooth_training_rows(model, dataset)
        errors = innovations.draw(model, dataset, smoothed)
    noise, surprising = findings.noise(model, dataset), surprises(dataset, found)
    relevance = findings.relevance(model, dataset)
    return [
        convergence.section(model, dataset),
        accuracy(dataset, found).showing(
            fit.draw(model, dataset, found),
            surfaces.draw(model, dataset),
            classes.draw_boundary(model, dataset),
            classes.draw_roc(dataset, found),
        ),
        noise and noise.showing(errors),
        findings.drift(dataset, found.drift).showing(changes.draw_drift(dataset, found.drift)),
        relevance and relevance.showing(effects.draw(model, dataset)),
        intervals(dataset, found),
        surprising and surprising.showing(changes.draw_surprise(dataset, found.surprise)),
    ]
