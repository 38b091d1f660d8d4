"""The report on a `SwitchingAR` run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from torchem.report import convergence, findings
from torchem.report.page import Section
from torchem.report.wording import number, per_target
from torchem.switching.model import SwitchingAR
from torchem.switching.report.metrics import SwitchingEvaluation
from torchem.tables.dataset import SeriesDataset
from torchem.weights.report.sections import publish

_CLEAR, _EMPTY = 0.9, 0.01


def write_report(
    folder: Path,
    model: SwitchingAR,
    dataset: SeriesDataset,
    evaluation: SwitchingEvaluation,
    notes: Sequence[str] = (),
) -> Path:
    """`notes` say how the table was read."""
    picture = convergence.draw(model.history, dataset.target_names)
    sections = [
        replace(
            findings.convergence(model.history, model.converged),
            pictures=[picture] if picture else [],
        ),
        _classes(model, dataset, evaluation),
        findings.accuracy(evaluation.scored, evaluation),
        _noise(model, dataset),
    ]
    if intervals := findings.intervals(evaluation.scored, evaluation):
        sections.append(replace(intervals, paragraphs=["They are for one step ahead."]))
    if len(notes) > 1:  # The first says only that there are no inputs.
        sections.append(Section("How was the table read?", notes[1], notes[2:]))
    subtitle = (
        f"An autoregression that switches between {model.classes} classes, trained by EM on "
        f"{sum(dataset.train_lengths):,} rows and tested on {sum(dataset.test_lengths):,}."
    )
    return publish(folder, dataset.name, subtitle, sections, step=len(model.history))


def _classes(
    model: SwitchingAR, dataset: SeriesDataset, evaluation: SwitchingEvaluation
) -> Section:
    shares, probs = (
        evaluation.metrics["class_shares"],
        torch.cat([one.probs for one in evaluation.smoothed]),
    )
    clear, used = (
        float((probs.amax(1) > _CLEAR).double().mean()),
        sum(share >= _EMPTY for share in shares),
    )
    table = [
        [
            "Class",
            "Share of rows",
            "Usual length in rows",
            "Offset d, by target",
            "Spread of a step",
        ]
    ]
    for index, (share, stays) in enumerate(zip(shares, model.M.diagonal().tolist(), strict=True)):
        length = number(1 / (1 - stays)) if stays < 1 else "for ever"
        steps = (
            ", ".join(map(number, part.tolist()))
            for part in (model.d[index], model.Q[index].diagonal().sqrt())
        )
        table.append([str(index), f"{share:.0%}", length, *steps])
    first = dataset.train.y[: dataset.train_lengths[0]]
    return Section(
        "Which regimes does it find?",
        f"{used} of the {model.classes} classes are in use, and {clear:.0%} of the rows belong to "
        f"one with a probability above {_CLEAR}.",
        [] if used == model.classes else ["Fewer classes would do as well."],
        table,
        [
            figures.draw_segmentation(first, evaluation.smoothed[0], dataset.target_names),
            figures.draw_transitions(model.M),
        ],
        needs_attention=used < model.classes,
    )


def _noise(model: SwitchingAR, dataset: SeriesDataset) -> Section:
    answer = "The track is taken as exact. If it is not, train with model.noise=gaussian."
    if model.R.any():
        noise = per_target(dataset, model.R.diagonal().sqrt())
        answer = f"The observation noise has a standard deviation of {noise}."
    return Section("How noisy is the data?", answer)
