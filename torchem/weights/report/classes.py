"""A classifier's decision boundaries and ROC curves (the paper's figures 5 and 6)."""

import numpy as np

from torchem.report.axes import label
from torchem.report.canvas import BLUE, GREEN, GREY, ORANGE, PINK, Array, Canvas, Picture
from torchem.report.sampling import array, spread_rows, thinning_note
from torchem.report.scores import CLASS_THRESHOLD, Evaluation
from torchem.tables.dataset import Dataset
from torchem.weights.committee import AnyWeights
from torchem.weights.report.surfaces import predict_plane

_STYLES = list(zip([BLUE, ORANGE, GREEN, PINK, GREY, "#e69f00", "#56b4e9", "k"], "+ox^sv1D"))
#: Between these probabilities, the class is in doubt.
_DOUBT = 0.25


def draw_boundary(model: AnyWeights, dataset: Dataset) -> Picture | None:
    """The boundaries of the first target, over the training rows and over the test rows."""
    plane = predict_plane(model, dataset, side=70) if dataset.has_error_rate else None
    if plane is None:
        return None
    names, chances = _class_names(dataset), _by_class(dataset, plane.mean)
    doubt = float(model.R[0, 0]) if dataset.classes is None else _DOUBT
    parts = {"Training rows": dataset.train} | ({"Test rows": dataset.test} if dataset.test else {})
    canvas = Canvas(1, len(parts), width=5.0 * len(parts) + 0.5, panel_height=4.3)
    for column, (title, rows) in enumerate(parts.items()):
        axes = canvas.panel(0, column, title, *map(label, dataset.input_names))
        shown = spread_rows(len(rows.y))
        x, y = array(rows.x[shown]), _by_class(dataset, array(rows.y[shown]))
        for index, (name, (colour, marker)) in enumerate(zip(names, _STYLES)):
            own, grid = chances[..., index], (plane.x1, plane.x2)
            lead, sure = own - np.delete(chances, index, -1).max(-1), own - CLASS_THRESHOLD - doubt
            if sure.max() > 0:
                axes.contourf(*grid, sure, [0, sure.max()], colors=colour, alpha=0.12)
            for values, style in ((lead, "solid"), (sure, "dashed")):
                if values.min() < 0 < values.max():
                    axes.contour(*grid, values, [0], colors="k", linestyles=style, linewidths=0.9)
            members = x[y[:, index] > CLASS_THRESHOLD]
            axes.plot(*members.T, marker, c=colour, mfc="none", ms=5, label=name)
    canvas.legend()
    caption = "Solid lines are the decision boundaries. Between the dashed lines the class is in "
    if dataset.classes is None:
        caption += "doubt: the output is within 0.5 ± R."
    else:
        caption += f"doubt: none has a probability of {CLASS_THRESHOLD + _DOUBT}."
    if len(names) > len(_STYLES):
        caption += f" The first {len(_STYLES)} of {len(names)} classes are shown."
    return canvas.picture("boundary", caption + thinning_note(len(dataset.train.y)))


def draw_roc(dataset: Dataset, evaluation: Evaluation) -> Picture | None:
    """The first target's ROC curves, on the test rows if there are any."""
    if not dataset.has_error_rate:
        return None
    rows, prediction, part = dataset.train, evaluation.train, "training"
    if dataset.test is not None and evaluation.test is not None:
        rows, prediction, part = dataset.test, evaluation.test, "test"
    observed, names = ~rows.y[:, 0].isnan(), _class_names(dataset)
    truth, chances = (_by_class(dataset, array(y[observed])) for y in (rows.y, prediction.mean))
    # Of two classes, the first's curve only mirrors the second's.
    wanted = range(len(names) == 2, min(len(names), len(_STYLES)))
    drawn = [index for index in wanted if 0 < truth[:, index].sum() < len(truth)]
    if not drawn:
        return None

    canvas = Canvas(1, 1, width=4.6, panel_height=4.4)
    axes = canvas.panel(
        0, 0, f"ROC on the {part} rows", "false positive rate", "true positive rate"
    )
    axes.plot([0, 1], [0, 1], ":", color="0.6")
    for index in drawn:
        scores, positive = chances[:, index], truth[:, index] > CLASS_THRESHOLD
        false_alarms, detections = roc_curve(scores, positive)
        area = np.diff(false_alarms) @ (detections[1:] + detections[:-1]) / 2
        colour, called = _STYLES[index][0], chances.argmax(1) == index
        axes.plot(false_alarms, detections, color=colour, label=f"{names[index]}: area {area:.3f}")
        axes.plot(called[~positive].mean(), called[positive].mean(), "o", color=colour)
    axes.legend(loc="lower right", fontsize=8, frameon=False)
    caption = (
        "Detections of a class against false alarms, as the threshold is lowered. The dot is the "
        f"model's own choice, and the dotted line is chance. At most {len(_STYLES)} are drawn."
    )
    return canvas.picture("roc", caption)


def _class_names(dataset: Dataset) -> list[str]:
    labels = [0, 1] if dataset.classes is None else dataset.classes.classes
    return [f"class {label(str(name))}" for name in labels]


def _by_class(dataset: Dataset, outputs: Array) -> Array:
    """The first target, with one entry per class along the last axis."""
    if dataset.classes is not None and dataset.classes.exclusive:
        return outputs
    return np.stack([1 - outputs[..., 0], outputs[..., 0]], axis=-1)


def roc_curve(scores: Array, positive: Array) -> tuple[Array, Array]:
    """False and true positive rates at every distinct threshold, from (0, 0) to (1, 1)."""
    order = np.argsort(-scores)
    last_of_tie = np.append(np.diff(scores[order]) != 0, True)
    false, true = (np.append(0, hit[order].cumsum()[last_of_tie]) for hit in (~positive, positive))
    return false / false[-1], true / true[-1]
