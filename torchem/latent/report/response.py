"""A system's poles, and its response to a step in each input."""

import numpy as np
import torch
from torch import Tensor

from torchem.latent import simulation
from torchem.latent.model import LatentDynamics
from torchem.report.axes import label, shown_targets
from torchem.report.canvas import BLUE, GREEN, GREY, ORANGE, PINK, Array, Canvas, Picture
from torchem.report.sampling import array
from torchem.tables.dataset import SeriesDataset

_COLOURS = BLUE, ORANGE, GREEN, PINK
_TIME_CONSTANTS, _FEWEST_ROWS = 5, 20


def step_response(model: LatentDynamics, state: Tensor, column: int, rows: int) -> Tensor:
    """The outputs' change when an input rises from its mean by one standard deviation."""
    result = model._fitted()
    u = result.inputs.offset.repeat(2, rows, 1)
    u[1, model.dead_time[column] :, column] += result.inputs.scale[column]
    firsts = torch.arange(2 * rows, device=u.device) % rows == 0
    starts = state.to(u).expand(2, -1)
    outputs = simulation.run(result.for_new_rows, starts, firsts, u.flatten(0, 1), result.bounds)[1]
    return outputs[rows:] - outputs[:rows]


def draw(model: LatentDynamics, dataset: SeriesDataset, state: Tensor) -> tuple[Array, Picture]:
    """With the poles, of the dynamics linearised at this state and the mean inputs."""
    result = model._fitted()
    z = torch.cat([state.to(result.bounds), result.inputs.offset])[None]
    poles = np.linalg.eigvals(array(result.for_new_rows.f.slopes(z)[0, :, : len(state)])) + 0j
    inputs, (names, note) = (
        dataset.input_names[: len(_COLOURS)],
        shown_targets(dataset.target_names),
    )
    columns = 1 + min(len(inputs), 2)
    canvas = Canvas(-(-(1 + len(inputs)) // columns), columns, 4 if columns == 1 else 10, 3.4)
    axes, circle = (
        canvas.panel(0, 0, "Poles", "real", "imaginary"),
        np.exp(2j * np.pi * np.linspace(0, 1)),
    )
    axes.plot(circle.real, circle.imag, color=GREY, lw=0.7)
    axes.plot(poles.real, poles.imag, "x", color=ORANGE)
    axes.set_aspect("equal", "datalim")
    lasts = _TIME_CONSTANTS / max(1 - abs(poles).max(), 1e-9)
    rows = int(max(_FEWEST_ROWS, min(lasts, len(dataset.train.y) / 4))) + max(
        model.dead_time, default=0
    )
    for column, name in enumerate(inputs):
        axes = canvas.panel(*divmod(1 + column, columns), f"Step in {label(name)}", "rows")
        for change, target, colour in zip(
            step_response(model, state, column, rows).T, names, _COLOURS
        ):
            axes.plot(array(change), color=colour, label=target)
    caption = "The poles around the mean state and inputs; inside the circle is stable."
    if inputs:
        canvas.legend()
        caption += " From there, the targets' change when an input rises by one standard deviation."
    return poles, canvas.picture("response", caption + note)
