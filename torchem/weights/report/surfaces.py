"""A network of two inputs as a surface and as contours (the paper's figure 3)."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.ticker import MaxNLocator

from torchem.report.axes import label, shown_targets
from torchem.report.canvas import Array, Canvas, Picture
from torchem.report.sampling import array, spread_rows
from torchem.tables.dataset import Dataset
from torchem.weights.committee import AnyWeights

_DRAWN_ROWS = 300


class Plane(NamedTuple):
    """Predictions on a grid; `mean` and `std` have the outputs as their last axis."""

    x1: Array
    x2: Array
    mean: Array
    std: Array


def predict_plane(model: AnyWeights, dataset: Dataset, side: int) -> Plane | None:
    """Predict on a grid around the rows. None unless there are two inputs and both vary."""
    if dataset.plain_inputs != 2 or dataset.is_series:
        return None
    x = array(torch.cat([rows.x for rows in (dataset.train, dataset.test) if rows is not None]))
    x = x[~np.isnan(x).any(1)]
    if not len(x):
        return None
    margin = 0.03 * np.ptp(x, axis=0)
    if not margin.all():
        return None
    x1, x2 = np.meshgrid(*np.linspace(x.min(0) - margin, x.max(0) + margin, side).T)
    prediction = model.predict(torch.from_numpy(np.column_stack([x1.ravel(), x2.ravel()])))
    mean, std = (array(part).reshape(side, side, -1) for part in (prediction.mean, prediction.std))
    return Plane(x1, x2, mean, std)


def draw(model: AnyWeights, dataset: Dataset) -> Picture | None:
    """Per target: the surface, its contours under the data, and the uncertainty."""
    plane = None if dataset.has_error_rate else predict_plane(model, dataset, side=41)
    if plane is None:
        return None
    names, note = shown_targets(dataset.target_names)
    inputs = [label(name) for name in dataset.input_names]
    canvas = Canvas(len(names), 3, panel_height=3.1)
    compared, part = (dataset.test, "test") if dataset.test else (dataset.train, "training")
    shown, trained = (spread_rows(len(rows.y), _DRAWN_ROWS) for rows in (compared, dataset.train))
    train_x = array(dataset.train.x[trained]).T

    for output, name in enumerate(names):
        mean, std = plane.mean[..., output], plane.std[..., output]
        solid = canvas.figure.add_subplot(canvas.grid[output, 0], projection="3d")
        solid.computed_zorder = False
        # The stride must divide the grid: matplotlib pads ragged faces with unset memory.
        solid.plot_surface(plane.x1, plane.x2, mean, rstride=2, cstride=2, cmap="viridis", lw=0)
        solid.plot(*train_x, array(dataset.train.y[trained, output]), "k.", markersize=1.5)
        solid.set_title(f"{name}: surface", fontsize=10, y=1.0, pad=12)
        solid.set_xlabel(inputs[0], fontsize=9, labelpad=-6)
        solid.set_ylabel(inputs[1], fontsize=9, labelpad=-6)
        solid.tick_params(labelsize=7, pad=-2)
        solid.locator_params(nbins=4)
        solid.set_box_aspect(None, zoom=1.15)

        axes = canvas.panel(output, 1, f"{name}: contours", *inputs)
        contours = _fill(canvas, axes, plane, mean, "viridis")
        scale = {"cmap": "viridis", "norm": contours.norm}
        observed = array(compared.y[shown, output])
        axes.scatter(*array(compared.x[shown]).T, s=14, c=observed, ec="white", lw=0.4, **scale)  # type: ignore[arg-type, misc]

        axes = canvas.panel(output, 2, f"{name}: standard deviation", *inputs)
        _fill(canvas, axes, plane, std, "Oranges")
        axes.plot(*train_x, "k.", markersize=1.5)
    caption = (
        f"Left: the prediction, with training rows. Middle: its contours, with {part} rows "
        "coloured by their observed value, so a row that is predicted well blends in. Right: the "
        f"uncertainty, with training rows. At most {_DRAWN_ROWS} rows are drawn."
    )
    return canvas.picture("surfaces", caption + note)


def _fill(canvas: Canvas, axes: Axes, plane: Plane, values: Array, colours: str) -> ContourSet:
    contours = axes.contourf(plane.x1, plane.x2, values, levels=12, cmap=colours)
    bar = canvas.figure.colorbar(contours, ax=axes, ticks=MaxNLocator(4), fraction=0.06, pad=0.03)
    bar.ax.tick_params(labelsize=7)
    bar.ax.yaxis.get_offset_text().set_fontsize(7)
    return contours
