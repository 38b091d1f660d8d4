"""Writes a run's figures, their copies for TensorBoard, and `report.html`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter

from torchem.core import files
from torchem.core.prediction import SmoothedFit
from torchem.report import convergence, findings, fit
from torchem.report.canvas import Picture
from torchem.report.page import Section, render
from torchem.tables.dataset import Dataset
from torchem.weights.committee import WeightModel
from torchem.weights.report import changes, classes, innovations, surfaces
from torchem.weights.report import findings as weight_findings
from torchem.weights.report.metrics import WeightEvaluation


def write_report(
    folder: str | Path, model: WeightModel, dataset: Dataset, evaluation: WeightEvaluation
) -> Path:
    """Draw the figures that apply to this data and write the report. Returns its path."""
    model, errors = model if model.history else evaluation.latest, None
    if model.likelihood in ("gaussian", "student_t") and model.history:
        smoothed = evaluation.train
        if not isinstance(smoothed, SmoothedFit):
            smoothed = innovations.smooth_training_rows(model, dataset)
        errors = innovations.draw(model, dataset, smoothed)

    sections = [
        _illustrate(
            findings.convergence(model.history, model.converged),
            convergence.draw(model.history, dataset.target_names),
        ),
        _illustrate(
            findings.accuracy(dataset, evaluation),
            fit.draw(model, dataset, evaluation),
            surfaces.draw(model, dataset),
            classes.draw_boundary(model, dataset),
            classes.draw_roc(dataset, evaluation),
        ),
        _illustrate(weight_findings.noise(model, dataset), errors),
        _illustrate(
            weight_findings.drift(dataset, evaluation.drift),
            changes.draw_drift(dataset, evaluation.drift),
        ),
        weight_findings.relevance(model, dataset),
        findings.intervals(dataset, evaluation),
        _illustrate(
            findings.surprises(dataset, evaluation),
            changes.draw_surprise(dataset, evaluation.surprise),
        ),
    ]
    subtitle = weight_findings.overview(model, dataset)
    shown = [section for section in sections if section is not None]
    return publish(Path(folder), dataset.name, subtitle, shown, step=len(model.history))


def publish(
    folder: Path, title: str, subtitle: str, sections: Sequence[Section], step: int
) -> Path:
    """Write the sections of any model family to a run folder."""
    pictures = [picture for section in sections for picture in section.pictures]
    for picture in pictures:
        files.write(folder / "figures" / f"{picture.name}.png", picture.png)
    path = folder / "report.html"
    files.write(path, render(title, subtitle, sections).encode(errors="replace"))

    events = FileWriter(str(folder.absolute() / "tensorboard"))
    try:
        for picture in pictures:
            image = Summary.Image(
                width=picture.width, height=picture.height, encoded_image_string=picture.png
            )
            value = Summary.Value(tag=f"figures/{picture.name}", image=image)
            events.add_summary(Summary(value=[value]), step)
    finally:
        events.close()
    return path


def _illustrate(section: Section | None, *pictures: Picture | None) -> Section | None:
    drawn = [picture for picture in pictures if picture is not None]
    return section and replace(section, pictures=drawn)
