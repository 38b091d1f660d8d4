"""Predictions with their 95% bands, against the data (the paper's figure 2, top)."""

import numpy as np
import torch
from torch import Tensor

from torchem.core.prediction import Prediction, SmoothedFit
from torchem.data.dataset import Dataset
from torchem.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Picture,
    array,
    band_of,
    break_at_gaps,
    label,
    row_times,
)
from torchem.report.scores import Predictor, rows_by_part

_CLOSE_UP_ROWS = 72


def draw(
    model: Predictor, dataset: Dataset, train: Prediction, test: Prediction | None
) -> Picture | None:
    """Over time for a series, over the input if there is one, and else in order of prediction."""
    if dataset.is_series:
        return _over_time(dataset, train, test)
    if dataset.has_error_rate:
        return None
    if dataset.plain_inputs == 1:
        return _over_input(model, dataset)
    part, rows = rows_by_part(dataset).popitem()
    return against_predictions(dataset.target_names, rows.y, test or train, part)


def _over_time(dataset: Dataset, train: Prediction, test: Prediction | None) -> Picture:
    canvas = Canvas()
    learning = "smoothed fit" if isinstance(train, SmoothedFit) else "training prediction"
    parts = [(dataset.train, train, 1, slice(-_CLOSE_UP_ROWS, None), learning, BLUE)]
    if dataset.test and test:
        first = len(dataset.train.y) + 1
        parts.append((dataset.test, test, first, slice(_CLOSE_UP_ROWS), "test prediction", ORANGE))
    for output, name in enumerate(canvas.first(dataset.target_names, "targets")):
        whole = canvas.time_panel(dataset, "The whole series", name)
        close = canvas.time_panel(dataset, "Around the end of training", name)
        for rows, prediction, first, near, what, colour in parts:
            band = band_of(row_times(rows, first), prediction, output, rows.y)
            shares_times = bool(band.index.duplicated().mean() > 0.1)
            for panel, shown in (whole, canvas.sample(len(band))), (close, near):
                panel.band(break_at_gaps(band.iloc[shown]), what, colour, bars=shares_times)
    caption = "The fit to the training rows, and any test rows one step ahead, with 95% bands."
    if dataset.classes is not None:
        caption += " The curves and bands are those of a class's probability."
    return canvas.picture("fit", caption)


def _over_input(model: Predictor, dataset: Dataset) -> Picture:
    canvas, parts = Canvas(panel_height=3.6), rows_by_part(dataset)
    x = torch.cat([rows.x[~rows.x.isnan()] for rows in parts.values()])
    grid = torch.linspace(float(x.min()), float(x.max()), 200, dtype=x.dtype)
    prediction = model.predict(grid[:, None])
    for output, name in enumerate(canvas.first(dataset.target_names, "targets")):
        panel = canvas.panel("", label(dataset.input_names[0]), name)
        for (part, rows), colour in zip(parts.items(), (GREY, ORANGE)):
            shown = canvas.sample(len(rows.y))
            panel.dots(
                array(rows.x)[shown, 0], array(rows.y)[shown, output], f"{part} rows", colour
            )
        panel.band(band_of(array(grid), prediction, output), "prediction")
    return canvas.picture("fit", "The prediction and its 95% band over the range of the input.")


def against_predictions(
    names: list[str], y: Tensor, prediction: Prediction, part: str = "given"
) -> Picture:
    """It needs no inputs, and so suits any model."""
    canvas = Canvas(columns=2)
    for output, name in enumerate(canvas.first(names, "targets")):
        band = band_of(np.arange(len(y)), prediction, output, y).iloc[canvas.sample(len(y))]
        band = band.set_index("mean", drop=False).sort_index()
        errors = band.sub(band["mean"].to_numpy(), axis=0)
        for what, shown in ("observed", band), ("error", errors):
            canvas.panel(f"{name}, {part} rows", "predicted", what).band(shown, "prediction")
    return canvas.picture(
        "fit",
        f"The {part} rows against their predictions, and on the right with the prediction "
        "subtracted. About 19 points in 20 should lie inside the band.",
    )
