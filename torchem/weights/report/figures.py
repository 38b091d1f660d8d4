"""A network's own figures: its change, its innovations (the paper's figure 2) and its effects."""

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from torchem.core.prediction import Prediction, SmoothedFit
from torchem.data.dataset import MAX_POINTS, Dataset
from torchem.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Picture,
    array,
    break_at_gaps,
    label,
    row_times,
)
from torchem.report.findings import NOTABLE_SURPRISE
from torchem.report.scores import LEVEL
from torchem.weights.committee.model import AnyWeights
from torchem.weights.diagnostics import DriftReport
from torchem.weights.explanations import POINTS, Explainer

_LARGEST_ALWAYS_DRAWN = 100
_EFFECTS, _CATEGORIES = 6, 8


def drift(dataset: Dataset, report: DriftReport, peak_time: float) -> Picture:
    """The change of the output in each period."""
    canvas = Canvas(panel_height=2.9)
    panel = canvas.time_panel(
        dataset, "Change of the network per period", "noise standard deviations"
    )
    panel.plot(array(report.times), array(report.change), color=BLUE, label="change")
    panel.axvline(peak_time, color=GREY, linestyle=":", label="fastest")
    panel.set_ylim(0, None)
    return canvas.picture(
        "drift",
        f"How far the output moves on fixed inputs in each of {len(report.times)} periods of "
        "equally many rows.",
    )


def surprise(dataset: Dataset, surprises: Tensor) -> Picture | None:
    if not dataset.is_series or dataset.test is None:
        return None
    canvas = Canvas()
    largest = surprises.nan_to_num().argsort(descending=True)[:_LARGEST_ALWAYS_DRAWN]
    rows = np.union1d(canvas.sample(len(surprises)), largest)
    panel = canvas.time_panel(dataset, "Surprise of the test rows", "standard deviations")
    times = row_times(dataset.test, len(dataset.train.y) + 1)
    panel.dots(times[rows], array(surprises)[rows], colour=BLUE)
    panel.axhline(NOTABLE_SURPRISE, color=ORANGE, linestyle="--", linewidth=1)
    panel.set_ylim(bottom=0)
    return canvas.picture(
        "surprise",
        "A lone point above the line is an outlier; a run of them is a sudden change. The largest "
        "are always drawn.",
    )


def innovations(model: AnyWeights, dataset: Dataset, train: Prediction) -> Picture:
    """Two panels per target."""
    canvas = Canvas(columns=2)
    x, y, times, _ = dataset.train
    if not (model.drift or dataset.is_series):
        # In a sorted order, their innovations would look biased.
        canvas.notes.append(
            f"The rows are independent, so up to {MAX_POINTS:,} are taken in a random order."
        )
        order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
        observed = ~y[order].isnan()
        order = order[(observed & (observed.cumsum(0) <= MAX_POINTS)).any(1)]
        x, y = x[order], y[order]
    smoothed = train if isinstance(train, SmoothedFit) else model.smooth(x, y, times)
    for output, name in enumerate(canvas.first(dataset.target_names, "targets")):
        columns = {
            "error": array(smoothed.innovations[:, output]),
            "variance": array(smoothed.innovation_variance[:, output]),
        }
        rows = pd.DataFrame(columns, row_times(dataset.train)[: len(y)]).dropna()
        rows = break_at_gaps(rows.iloc[canvas.sample(len(rows))])
        reach = ndtri((1 + LEVEL) / 2) * rows.variance**0.5

        left = canvas.time_panel(dataset, f"Innovations: {name}")
        left.fill_between(rows.index, -reach, reach, color=BLUE, alpha=0.25, lw=0, label="95% band")
        left.dots(rows.index, rows.error, "innovation")
        # The first rows meet an untrained network, and would flatten all the others.
        if reach.median() > 0:
            left.set_ylim(-3 * reach.median(), 3 * reach.median())

        noise = float(model.R[output, output])
        right = canvas.time_panel(dataset, f"Innovation variance against R: {name}")
        right.plot(rows.index, rows.variance, color=BLUE, lw=0.8, label="innovation variance")
        right.axhline(noise, color=ORANGE, linestyle="--", label="R")
        right.log_scale_if_wide(np.append(rows.variance, noise))
    return canvas.picture(
        "innovations",
        "An innovation is the error made on a training row before learning from it; the largest "
        "may lie off the scale. Its variance falls towards R as the weights become known, and "
        "stays above R where they drift.",
    )


def effects(explainer: Explainer, ranked: list[str], dataset: Dataset) -> Picture | None:
    """What each main input does to the first target, or the last class, from one typical row."""
    shown = [*filter(explainer.varies, ranked)][:_EFFECTS]
    if not shown:
        return None
    output = -1 if dataset.classes and dataset.classes.exclusive else 0
    target = label(dataset.target_names[output])
    if dataset.classes:
        target = f"chance of {label(str(dataset.classes.classes[-1]))}"
    canvas = Canvas(columns=3, panel_height=2.9)
    for name in shown:
        band = explainer.effect(name, output, LEVEL)
        band = band.set_axis(["value", "mean", "lower", "upper"], axis=1).set_index("value")
        if len(explainer.columns[name]) > 1:
            band = band.iloc[explainer.commonest(name, _CATEGORIES)]
        is_curve = len(band) == POINTS
        panel = canvas.panel(
            "", label(name), target, dated=is_curve and band.index.dtype.kind == "M"
        )
        panel.sharey(canvas.figure.axes[0])
        panel.band(band if is_curve else band.reset_index(), "prediction", bars=not is_curve)
        if not is_curve:
            words = [
                f"{value:g}" if isinstance(value, float) else str(value) for value in band.index
            ]
            labels = [label(word[:10]) for word in words]
            panel.set_xticks(range(len(band)), labels, rotation=20 * (len(band) > 4))
            panel.set_xlim(-0.5, len(band) - 0.5)
    return canvas.picture(
        "effects",
        "The prediction and its 95% band as one input moves, while the others stay as in a "
        "typical training row. It shows what the model has learned, not what causes what.",
    )
