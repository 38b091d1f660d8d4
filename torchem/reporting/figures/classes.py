"""A two-class fit: its decision boundary and its ROC curve (the paper's figures 5 and 6)."""

import numpy as np

from torchem.data.dataset import Dataset
from torchem.models.state_space import StateSpaceModel
from torchem.reporting.figures.canvas import (
    BLUE,
    ORANGE,
    Array,
    Canvas,
    Picture,
    array,
    label,
    spread_rows,
    thinning_note,
)
from torchem.reporting.figures.surfaces import predict_plane
from torchem.reporting.metrics import CLASS_THRESHOLD, Evaluation

_REGIONS = ["#e3f0f8", "white", "#fbeadf"]


def draw_boundary(model: StateSpaceModel, dataset: Dataset) -> Picture | None:
    """The boundary of the first target, over the training rows and over the test rows."""
    plane = predict_plane(model, dataset, side=70) if dataset.classes else None
    if plane is None:
        return None
    margin, noise = plane.mean[..., 0] - CLASS_THRESHOLD, float(model.R[0, 0])
    parts = {"Training rows": dataset.train} | ({"Test rows": dataset.test} if dataset.test else {})
    name = label(dataset.target_names[0])
    canvas = Canvas(1, len(parts), width=5.0 * len(parts) + 0.5, panel_height=4.3)
    for column, (title, rows) in enumerate(parts.items()):
        axes = canvas.panel(0, column, title, *map(label, dataset.input_names))
        axes.contourf(plane.x1, plane.x2, margin, [-noise, noise], colors=_REGIONS, extend="both")
        for level, style in ((-noise, "dashed"), (0.0, "solid"), (noise, "dashed")):
            if margin.min() < level < margin.max():
                axes.contour(
                    plane.x1, plane.x2, margin, [level], colors="k", linestyles=style, linewidths=1
                )
        shown = spread_rows(len(rows.y))
        x, y = array(rows.x[shown]), array(rows.y[shown, 0])
        axes.plot(
            *x[y > CLASS_THRESHOLD].T, "o", c=ORANGE, mfc="none", ms=5, label=f"class 1 of {name}"
        )
        axes.plot(*x[y <= CLASS_THRESHOLD].T, "+", c=BLUE, ms=6, label=f"class 0 of {name}")
    canvas.legend()
    caption = (
        "The solid line is the decision boundary, where the output is 0.5. The dashed lines are "
        "at 0.5 ± R: between them the class is in doubt."
    )
    return canvas.picture("boundary", caption + thinning_note(len(dataset.train.y)))


def draw_roc(dataset: Dataset, evaluation: Evaluation) -> Picture | None:
    """The ROC curve of the first target, on the test rows if there are any."""
    if not dataset.classes:
        return None
    rows, prediction, part = dataset.train, evaluation.train, "training"
    if dataset.test is not None and evaluation.test is not None:
        rows, prediction, part = dataset.test, evaluation.test, "test"
    observed = ~rows.y[:, 0].isnan()
    positive = array(rows.y[observed, 0]) > CLASS_THRESHOLD
    if positive.all() or not positive.any():
        return None
    scores = array(prediction.mean[observed, 0])
    false_alarms, detections = roc_curve(scores, positive)
    area = np.diff(false_alarms) @ (detections[1:] + detections[:-1]) / 2

    canvas = Canvas(1, 1, width=4.6, panel_height=4.4)
    title = f"ROC on the {part} rows: area {area:.3f}"
    axes = canvas.panel(0, 0, title, "false positive rate", "true positive rate")
    axes.plot([0, 1], [0, 1], ":", color="0.6", label="chance")
    axes.plot(false_alarms, detections, color=BLUE, label="network")
    called = scores > CLASS_THRESHOLD
    point = called[~positive].mean(), called[positive].mean()
    axes.plot(*point, "o", color=ORANGE, label="threshold 0.5")
    canvas.legend()
    return canvas.picture("roc", "Detections against false alarms, as the threshold is lowered.")


def roc_curve(scores: Array, positive: Array) -> tuple[Array, Array]:
    """False and true positive rates at every distinct threshold, from (0, 0) to (1, 1)."""
    order = np.argsort(-scores)
    last_of_tie = np.append(np.diff(scores[order]) != 0, True)
    false, true = (
        np.append(0, hits[order].cumsum()[last_of_tie]) for hits in (~positive, positive)
    )
    return false / false[-1], true / true[-1]
