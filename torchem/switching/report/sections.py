"""The report on a `SwitchingAR` run."""

import math
from dataclasses import replace

import torch

from torchem.report import convergence, findings
from torchem.report.page import Section
from torchem.report.scores import Evaluation
from torchem.report.wording import number, per_target
from torchem.switching.model import SwitchingAR
from torchem.switching.report import figures
from torchem.tables.dataset import SeriesDataset

_CLEAR, _EMPTY = 0.9, 0.01


def of(model: SwitchingAR, dataset: SeriesDataset, found: Evaluation) -> list[Section | None]:
    intervals = findings.intervals(found.scored, found)
    return [
        convergence.section(model, dataset),
        _classes(model, dataset, found),
        _choice(model),
        findings.accuracy(found.scored, found),
        _noise(model, dataset),
        intervals and replace(intervals, paragraphs=["They are for one step ahead."]),
    ]


def _classes(model: SwitchingAR, dataset: SeriesDataset, evaluation: Evaluation) -> Section:
    shares, probs = evaluation.metrics["class_shares"], [one.probs for one in evaluation.smoothed]
    clear = float((torch.cat(probs).amax(1) > _CLEAR).double().mean())
    used = sum(share >= _EMPTY for share in shares)
    table = [["Class", "Share of rows", "Usual length in rows", "Offset d", "Spread of a step"]]
    for index, (share, stays) in enumerate(zip(shares, model.M.diagonal().tolist(), strict=True)):
        length = number(1 / (1 - stays)) if stays < 1 else "for ever"
        parts = model.d[index].tolist(), model.Q[index].diagonal().sqrt().tolist()
        steps = (", ".join(map(number, part)) for part in parts)
        name = f"{index}: {model.class_names[index]}" if model.class_names else str(index)
        table.append([name, f"{share:.0%}", length, *steps])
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


def _choice(model: SwitchingAR) -> Section | None:
    if (tried := model.comparison).empty:
        return None
    excess = tried.assign(bic=tried.bic - tried.bic.min())
    grid = excess.pivot(index="classes", columns="order", values="bic")
    table = [["Classes", *(f"Order {order}" for order in grid)]]
    for classes, row in grid.iterrows():
        table.append([str(classes), *("" if math.isnan(gap) else f"{gap:,.0f}" for gap in row)])
    note = (
        "Each cell is the Bayesian information criterion, less that of the best. A gap under 10 "
        "says little. Real regimes are seldom exact autoregressions, so on a long track it tends "
        "to ask for more classes than you would name."
    )
    answer = f"{model.classes} classes of order {model.order}."
    return Section("How many classes, and which order?", answer, [note], table)


def _noise(model: SwitchingAR, dataset: SeriesDataset) -> Section:
    answer = "The track is taken as exact. If it is not, train with model.noise=gaussian."
    if model.R.any():
        noise = per_target(dataset, model.R.diagonal().sqrt())
        answer = f"The observation noise has a standard deviation of {noise}."
    return Section("How noisy is the data?", answer)
