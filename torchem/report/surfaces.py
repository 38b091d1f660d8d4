"""A network of two inputs as a surface, or a classifier's boundaries and ROC curves.

These are the paper's figures 3, 5 and 6.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchem.core.prediction import Prediction
from torchem.data.dataset import Dataset
from torchem.report.canvas import COLOURS, Array, Canvas, Picture, array, label, unit_square
from torchem.report.scores import CLASS_THRESHOLD, Predictor, rows_by_part

_DRAWN_ROWS = 300
#: One for each class that is drawn.
_MARKERS = "+ox^sv1D"
#: Between these probabilities, the class is uncertain.
_MARGIN = 0.25


class Plane(NamedTuple):
    """Predictions on a grid; `mean` and `std` have the outputs as their last axis."""

    grid: tuple[Array, Array]
    mean: Array
    std: Array


def _predict_plane(model: Predictor, dataset: Dataset, side: int) -> Plane | None:
    """Predict on a grid around the rows. None unless there are two inputs and both vary."""
    if dataset.plain_inputs != 2 or dataset.is_series:
        return None
    x = array(torch.cat([rows.x for rows in rows_by_part(dataset).values()]))
    x = x[~np.isnan(x).any(1)]
    if not len(x) or not np.ptp(x, axis=0).all():
        return None
    margin = 0.03 * np.ptp(x, axis=0)
    x1, x2 = np.meshgrid(*np.linspace(x.min(0) - margin, x.max(0) + margin, side).T)
    prediction = model.predict(torch.from_numpy(np.column_stack([x1.ravel(), x2.ravel()])))
    mean, std = (array(part).reshape(side, side, -1) for part in (prediction.mean, prediction.std))
    return Plane((x1, x2), mean, std)


def draw(model: Predictor, dataset: Dataset) -> Picture | None:
    """Per target: the surface, its contours under the data, and the uncertainty."""
    plane = None if dataset.has_error_rate else _predict_plane(model, dataset, side=41)
    if plane is None:
        return None
    canvas = Canvas(columns=3, panel_height=3.1)
    xlabel, ylabel = map(label, dataset.input_names)
    part, compared = rows_by_part(dataset).popitem()
    shown, trained = (canvas.sample(len(rows.y), _DRAWN_ROWS) for rows in (compared, dataset.train))
    train_x = array(dataset.train.x)[trained].T

    for output, name in enumerate(canvas.first(dataset.target_names, "targets")):
        mean = plane.mean[..., output]
        solid = canvas.figure.add_subplot(projection="3d", computed_zorder=False)
        # The stride must divide the grid: matplotlib pads ragged faces with unset memory.
        solid.plot_surface(*plane.grid, mean, rstride=2, cstride=2, cmap="viridis", lw=0)
        solid.plot(*train_x, array(dataset.train.y)[trained, output], "k.", markersize=1.5)
        solid.set_title(f"{name}: surface", fontsize=10, y=1.0, pad=12)
        solid.set_xlabel(xlabel, fontsize=9, labelpad=-6)
        solid.set_ylabel(ylabel, fontsize=9, labelpad=-6)
        solid.tick_params(labelsize=7, pad=-2)
        solid.locator_params(nbins=4)
        solid.set_box_aspect(None, zoom=1.15)

        panel = canvas.panel(f"{name}: contours", xlabel, ylabel)
        scale: Any = panel.colour_map(*plane.grid, mean, "viridis")
        x, y = array(compared.x)[shown], array(compared.y)[shown, output]
        panel.scatter(x[:, 0], x[:, 1], 14, y, cmap=scale.cmap, norm=scale.norm, ec="w", lw=0.4)

        panel = canvas.panel(f"{name}: standard deviation", xlabel, ylabel)
        panel.colour_map(*plane.grid, plane.std[..., output], "Oranges")
        panel.plot(*train_x, "k.", markersize=1.5)
    return canvas.picture(
        "surfaces",
        f"Left: the prediction, with training rows. Middle: its contours, with {part} rows "
        "coloured by their observed value, so a row that is predicted well blends in. Right: the "
        "uncertainty, with training rows.",
    )


def draw_boundary(model: Predictor, dataset: Dataset) -> Picture | None:
    """The boundaries of the first target, over the training rows and over the test rows."""
    plane = _predict_plane(model, dataset, side=70) if dataset.has_error_rate else None
    if plane is None:
        return None
    margin, rule = _MARGIN, f"none has a probability of {CLASS_THRESHOLD + _MARGIN}"
    if dataset.classes is None:
        R = model.R  # type: ignore[attr-defined]  # Only a network has a linear output.
        margin, rule = float(R[0, 0]), "the output is within 0.5 ± R"
    chances, parts = _by_class(dataset, plane.mean), rows_by_part(dataset)
    canvas = Canvas(len(parts), width=5.0 * len(parts) + 0.5, panel_height=4.3)
    xlabel, ylabel = map(label, dataset.input_names)
    for part, rows in parts.items():
        panel, shown = (
            canvas.panel(f"{part.title()} rows", xlabel, ylabel),
            canvas.sample(len(rows.y)),
        )
        x, y = array(rows.x)[shown], _by_class(dataset, array(rows.y)[shown])
        for index, name in enumerate(_class_names(canvas, dataset)):
            lead = chances[..., index] - np.delete(chances, index, -1).max(-1)
            sure = chances[..., index] - CLASS_THRESHOLD - margin
            if sure.max() > 0:
                panel.contourf(
                    *plane.grid, sure, [0, sure.max()], colors=COLOURS[index], alpha=0.12
                )
            for values, style in (lead, "solid"), (sure, "dashed"):
                if values.min() < 0 < values.max():
                    panel.contour(
                        *plane.grid, values, [0], colors="k", linestyles=style, linewidths=0.9
                    )
            members = x[y[:, index] > CLASS_THRESHOLD]
            panel.plot(*members.T, _MARKERS[index], c=COLOURS[index], mfc="none", ms=5, label=name)
    return canvas.picture(
        "boundary",
        "Solid lines are the decision boundaries. Between the dashed lines the class is "
        f"uncertain: {rule}.",
    )


def draw_roc(dataset: Dataset, train: Prediction, test: Prediction | None) -> Picture | None:
    """The first target's ROC curves, on the test rows if there are any."""
    if not dataset.has_error_rate:
        return None
    part, rows = rows_by_part(dataset).popitem()
    observed = ~np.isnan(array(rows.y)[:, 0])
    truth, chances = (
        _by_class(dataset, array(y)[observed]) for y in (rows.y, (test or train).mean)
    )
    canvas, panel = unit_square(
        f"ROC on the {part} rows", "false positive rate", "true positive rate"
    )
    names = _class_names(canvas, dataset)
    # Of two classes, the first's curve only mirrors the second's.
    drawn = [at for at in range(len(names) == 2, len(names)) if 0 < truth[:, at].sum() < len(truth)]
    if not drawn:
        return None
    from sklearn.metrics import auc, roc_curve  # Only a classifier's report waits for it.

    for index in drawn:
        positive, called = truth[:, index] > CLASS_THRESHOLD, chances.argmax(1) == index
        false_alarms, detections, _ = roc_curve(positive, chances[:, index])
        area = auc(false_alarms, detections)
        panel.plot(
            false_alarms, detections, c=COLOURS[index], label=f"{names[index]}: area {area:.3f}"
        )
        panel.plot(called[~positive].mean(), called[positive].mean(), "o", c=COLOURS[index])
    panel.own_legend("lower right")
    return canvas.picture(
        "roc",
        "Detections of a class against false alarms, as the threshold is lowered. The dot is the "
        "model's own choice, and the dotted line is chance.",
    )


def _class_names(canvas: Canvas, dataset: Dataset) -> list[str]:
    labels = [0, 1] if dataset.classes is None else dataset.classes.classes
    return [f"class {name}" for name in canvas.first(labels, "classes", len(_MARKERS))]


def _by_class(dataset: Dataset, outputs: Array) -> Array:
    """The first target, with one entry per class along the last axis."""
    if dataset.classes is not None and dataset.classes.exclusive:
        return outputs
    return np.stack([1 - outputs[..., 0], outputs[..., 0]], axis=-1)
