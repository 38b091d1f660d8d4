"""A latent system's free run, its states, and the maps that it learned."""

from itertools import accumulate

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchem.core.rows import Rows
from torchem.core.sequences import Sequences
from torchem.latent.model import LatentDynamics
from torchem.report.axes import label, mark_time_axis, row_times, shown_targets
from torchem.report.canvas import BLUE, GREEN, GREY, ORANGE, Array, Canvas, Picture
from torchem.report.sampling import MAX_OUTPUTS, array, spread_rows, thinning_note
from torchem.report.scores import LEVEL, Evaluation
from torchem.tables.dataset import SeriesDataset

_ROWS = 1024
_STANDARD_ERRORS = 1.96


def draw_runs(dataset: SeriesDataset, evaluation: Evaluation) -> Picture:
    names, note = shown_targets(dataset.target_names)
    parts = [(dataset.train, evaluation.train, "Training rows", "smoothed", BLUE)]
    if dataset.test is not None and evaluation.test is not None:
        parts.insert(0, (dataset.test, evaluation.test, "Test rows", "free run", ORANGE))
    canvas = Canvas(len(names) * len(parts), 1, panel_height=2.7)
    for output, name in enumerate(names):
        for place, (rows, prediction, title, what, colour) in enumerate(parts):
            axes = canvas.panel(output * len(parts) + place, 0, title, ylabel=name)
            times = _time_axis(axes, dataset, rows)
            axes.plot(times, array(rows.y[:_ROWS, output]), ".", c=GREY, ms=2.5, label="observed")
            band = (prediction.mean, *prediction.interval(LEVEL))
            _band(axes, times, [values[:, output] for values in band], colour, what)
            if rows is dataset.test and "linear" in evaluation.rivals:
                linear = array(evaluation.rivals["linear"][:_ROWS, output])
                axes.plot(times, linear, color=GREEN, lw=0.7, label="linear system", zorder=1.5)
    canvas.legend()
    caption = "Any test rows are run free, and the training rows smoothed, with 95% bands."
    return canvas.picture("free_run", caption + note + _rows_note(dataset))


def draw_states(dataset: SeriesDataset, evaluation: Evaluation) -> Picture:
    mean = torch.cat([one.states for one in evaluation.smoothed])
    reach = _STANDARD_ERRORS * torch.cat([one.state_std for one in evaluation.smoothed])
    canvas = Canvas(min(mean.shape[1], MAX_OUTPUTS), 1, panel_height=2.4)
    for state in range(canvas.grid.nrows):
        axes = canvas.panel(state, 0, "", ylabel=f"state {state + 1}")
        band = [values[:, state] for values in (mean, mean - reach, mean + reach)]
        _band(axes, _time_axis(axes, dataset, dataset.train), band, BLUE, "state")
    caption = "The hidden state along the training rows, with 95% bands."
    return canvas.picture("states", caption + _states_note(mean) + _rows_note(dataset))


def draw_maps(model: LatentDynamics, dataset: SeriesDataset, evaluation: Evaluation) -> Picture:
    """Each map along one state, with the rows moved to where all else is at its mean."""
    paths, rows = [one.states for one in evaluation.smoothed], dataset.train
    states = torch.cat(paths)
    following = torch.cat([part for x in paths for part in (x[1:], x[:1] * torch.nan)])
    u = model._fitted().logs(Sequences(rows.y, rows.x, dataset.train_lengths)).rows.u.to(rows.x)
    complete = (~u.isnan().any(1)).nonzero()[:, 0]
    shown = complete[spread_rows(len(complete))]
    points, size = torch.cat([states, u], 1)[shown], model.state_dim

    def maps(z: Tensor) -> Tensor:
        x, u = z[:, :size], z[:, size:] if dataset.input_names else None
        return torch.cat([model.f(x, u), model.g(x, u)], 1)

    errors = torch.cat([following, rows.y], 1)[shown] - maps(points)
    canvas = Canvas(min(size, MAX_OUTPUTS), 2, panel_height=3.2)
    for state in range(canvas.grid.nrows):
        along, order = points[:, state].sort()
        cut = points.mean(0).repeat(len(along), 1)
        cut[:, state] = along
        curves, name = maps(cut), f"state {state + 1}"
        panels = (
            ("Dynamics", f"next {name}", state),
            ("Observation", label(dataset.target_names[0]), size),
        )
        for column, (title, ylabel, output) in enumerate(panels):
            axes, curve = canvas.panel(state, column, title, name, ylabel), curves[:, output]
            moved = array(curve + errors[order, output])
            axes.plot(array(along), moved, ".", color=GREY, ms=2.5, label="training rows")
            axes.plot(array(along), array(curve), color=ORANGE, lw=2, label="learned map")
    canvas.legend()
    caption = (
        "The next state and the first target against each state, with the other states and the "
        "inputs at their means. Each dot lies as far from the curve as its row does from the map."
    )
    return canvas.picture("maps", caption + _states_note(states) + thinning_note(len(complete)))


def _time_axis(axes: Axes, dataset: SeriesDataset, rows: Rows) -> Array:
    times = row_times(rows)[:_ROWS]
    starts = [start for start in accumulate(dataset.lengths(rows)) if start < len(times)]
    for start in starts:
        axes.axvline(times[start], color="0.8", lw=0.8, zorder=0)
    mark_time_axis(axes, dataset)
    return times


def _band(axes: Axes, times: Array, band: list[Tensor], colour: str, what: str) -> None:
    mean, lower, upper = (array(values[:_ROWS]) for values in band)
    axes.plot(times, mean, color=colour, lw=1, label=what)
    axes.fill_between(times, lower, upper, color=colour, alpha=0.25, lw=0)


def _rows_note(dataset: SeriesDataset) -> str:
    parts = dataset.train_lengths, dataset.test_lengths
    cut = f" The first {_ROWS:,} rows are drawn." * (max(map(sum, parts)) > _ROWS)
    return cut + " Vertical lines divide the sequences." * (max(map(len, parts)) > 1)


def _states_note(states: Tensor) -> str:
    size = states.shape[1]
    return f" The first {MAX_OUTPUTS} of {size} states are shown." * (size > MAX_OUTPUTS)
