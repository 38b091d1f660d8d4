"""Whether what a model claims comes true: intervals at every level, and classes' probabilities."""

import math

import numpy as np
import torch
from torch import Tensor

from torchem.report.axes import shown_targets
from torchem.report.canvas import BLUE, GREEN, ORANGE, PINK, Canvas, Picture
from torchem.report.page import Section
from torchem.report.sampling import array
from torchem.report.scores import Evaluation, coverage
from torchem.tables.dataset import Dataset

_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_MOST_BINS, _ROWS_PER_BIN = 10, 20
_SLACK = 0.03


def draw_coverage(dataset: Dataset, evaluation: Evaluation) -> Picture | None:
    if dataset.test is None or evaluation.test is None:
        return None
    held = torch.stack([coverage(evaluation.test, dataset.test.y, level) for level in _LEVELS])
    names, note = shown_targets(dataset.target_names)
    curves = {name: (_LEVELS, array(shares)) for name, shares in zip(names, held.T)}
    caption = (
        "The share of the test values inside each central interval. Below the diagonal the "
        "intervals are too narrow, and above it wider than needed."
    )
    return _draw(curves, "level of the interval", "share inside", caption + note)


def probabilities(dataset: Dataset, evaluation: Evaluation) -> Section:
    """Whether the likeliest class is right as often as the model says."""
    question = "Can the probabilities be trusted?"
    if dataset.test is None or evaluation.test is None:
        return Section(question, "Unknown: no rows were held out to check them on.")
    known = ~dataset.test.y.isnan()
    chances, y = evaluation.test.mean.double(), dataset.test.y
    if dataset.classes is not None and dataset.classes.exclusive:
        claimed, called = chances[known[:, 0]].max(1)
        right = called == y[known[:, 0]].argmax(1)
    else:
        claimed, right = chances.maximum(1 - chances)[known], ((chances > 0.5) == y)[known]
    if len(right) < _ROWS_PER_BIN:
        return Section(question, "Unknown: there are too few test labels to tell.")
    said, seen = float(claimed.mean()), float(right.double().mean())
    chance = 2 * math.sqrt(float((claimed * (1 - claimed)).sum())) / len(right)
    excess = (said - seen) / max(chance, _SLACK)
    verdict = "No, too sure" if excess > 1 else "Yes, but too modest" if excess < -1 else "Yes"
    answer = (
        f"{verdict}: the likeliest class is given {said:.1%} on average, and is right on "
        f"{seen:.1%} of the test rows."
    )
    picture = _draw_reliability(chances[known], y[known])
    return Section(question, answer, pictures=[picture], needs_attention=excess > 1)


def _draw_reliability(chances: Tensor, happened: Tensor) -> Picture:
    bins = chances.argsort().tensor_split(min(_MOST_BINS, len(chances) // _ROWS_PER_BIN + 1))
    curve = np.array([[float(part[rows].mean()) for rows in bins] for part in (chances, happened)])
    caption = (
        "The test rows' probabilities in groups of equal size, against how often those classes "
        "occurred. Honest probabilities lie near the diagonal."
    )
    return _draw({"test rows": tuple(curve)}, "probability given", "share that occurred", caption)


def _draw(curves: dict[str, tuple], xlabel: str, ylabel: str, caption: str) -> Picture:
    canvas = Canvas(1, 1, width=4.6, panel_height=4.0)
    axes = canvas.panel(0, 0, "Calibration", xlabel, ylabel)
    axes.plot([0, 1], [0, 1], ":", color="0.6")
    lines = [
        axes.plot(*curve, "o-", color=colour, markersize=3)[0]
        for curve, colour in zip(curves.values(), (BLUE, ORANGE, GREEN, PINK))
    ]
    axes.legend(lines, [*curves], loc="lower right", fontsize=8, frameon=False)
    return canvas.picture("calibration", caption)
