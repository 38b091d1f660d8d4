"""The metrics, answers and figures of a `LatentDynamics` run. docs/runs.md gives their rules."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchem.core.arrays import as_targets
from torchem.core.prediction import Prediction
from torchem.core.rows import Rows
from torchem.core.sequences import Sequences
from torchem.latent import simulation
from torchem.latent.model import LatentDynamics
from torchem.latent.online import FilterState
from torchem.latent.settings import PARTS
from torchem.report import convergence, findings
from torchem.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    MAX_OUTPUTS,
    ORANGE,
    PINK,
    Array,
    Canvas,
    Picture,
    array,
    label,
    mark_time_axis,
    row_times,
    shown_targets,
    spread_rows,
    thinning_note,
)
from torchem.report.page import Section, number, per_target
from torchem.report.scores import LEVEL, Evaluation
from torchem.tables.dataset import SeriesDataset
from torchem.tables.frames import placeholders

_STAGES = ("Linear", "Nonlinear", "Refined on free runs", "Final, on all training rows")
_MAPS = {"linear": "Linear", "mlp": "Network", "rbf": "Kernels", "module": "Your module"}
_KEPT = {
    "linear": "A linear system.",
    "nonlinear": "A nonlinear system, as EM left it.",
    "refined": "A nonlinear system, refined on the error of its free runs.",
}


def sections(
    model: LatentDynamics, dataset: SeriesDataset, found: Evaluation
) -> list[Section | None]:
    intervals = findings.intervals(found.scored, found)
    note = (
        "The intervals are those of the free run. Its errors come in long stretches, so one "
        "test part is only a rough check."
    )
    return [
        _convergence(model, dataset),
        _accuracy(found).showing(draw_runs(dataset, found)),
        _system(model, dataset, found),
        _orders(model, dataset),
        _response(model, dataset, found),
        _noise(model, dataset),
        intervals and replace(intervals, paragraphs=[note]),
    ]


def _convergence(model: LatentDynamics, dataset: SeriesDataset) -> Section:
    table = [["Stage", "Iterations", "Last log-likelihood"]]
    for stage, name in enumerate(_STAGES):
        if values := [one["log_likelihood"] for one in model.history if one["stage"] == stage]:
            table.append([name, str(len(values)), f"{values[-1]:,.1f}"])
    notes = [] if model.converged else ["It was stopped early. Resume it with more iterations."]
    if any(record["stage"] < len(_STAGES) - 1 for record in model.history):
        notes.append(
            "Until the final stage some training rows are held out, and iterations try one "
            "candidate after another, so the log-likelihood jumps about."
        )
    caption = "Stages: 0 is linear, 1 nonlinear, 2 refinement, and 3 the best of them on all rows."
    section = convergence.section(model, dataset)
    pictures = [picture._replace(caption=caption) for picture in section.pictures]
    return replace(section, paragraphs=notes, table=table, pictures=pictures)


def _accuracy(found: Evaluation) -> Section:
    notes = [f"A free run is given the first {WARMUP} outputs of a test sequence, and no others."]
    if not found.scored.input_names:
        notes.append("With no inputs to drive it, a long free run says little beyond the mean.")
    if (one_step := found.metrics["test_rmse_one_step"]) is not None:
        notes.append(f"One step ahead, the RMSE over all targets is {number(one_step)}.")
    section = findings.accuracy(found.scored, found)
    return replace(section, question="How well does it simulate?", paragraphs=notes)


def _system(model: LatentDynamics, dataset: SeriesDataset, found: Evaluation) -> Section:
    notes = [
        "Unless you fix the maps, the state has no units of its own: shifting, scaling or mixing "
        "its parts gives an equally good model."
    ]
    if model.chosen_stage == "linear" and (model.comparison.maps != "linear").any():
        notes.insert(0, "No nonlinear system simulated the held-out training rows clearly better.")
    pictures = [draw_maps(model, dataset, found), draw_states(dataset, found)]
    return Section("What did it learn?", _KEPT[model.chosen_stage], notes, pictures=pictures)


def _orders(model: LatentDynamics, dataset: SeriesDataset) -> Section | None:
    if (tried := model.comparison).empty:
        return None
    grid = tried.pivot(index="states", columns="maps", values="error")
    table = [["States", *map(_MAPS.__getitem__, grid)]]
    for states, row in grid.iterrows():
        table.append([str(states), *("" if math.isnan(one) else number(one) for one in row)])
    notes = [
        "Each cell is the best error on the held-out training rows, mostly of free runs, over the "
        "target's standard deviation. One more state must lower it by 2%, and a nonlinear map "
        "must do so for more than one start."
    ]
    pairs = zip(dataset.input_names, model.dead_time, strict=True)
    notes += [f"{name} acts after a dead time of {rows} rows." for name, rows in pairs if rows]
    return Section("Which order?", f"A state of size {model.state_dim}.", notes, table)


def _response(model: LatentDynamics, dataset: SeriesDataset, found: Evaluation) -> Section:
    states = torch.cat([one.states for one in found.smoothed])
    poles, picture = draw_response(model, dataset, states.mean(0))
    table = [["Pole", "Modulus", "Time constant in rows", "Period in rows"]]
    for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True):
        size, angle = abs(pole), abs(np.angle(pole))
        lasts = number(-1 / math.log(size)) if 0 < size < 1 else "" if size == 0 else "infinite"
        name = f"{pole.real:.4f}" + f" ± {pole.imag:.4f}i" * bool(pole.imag)
        table.append([name, f"{size:.4f}", lasts, number(2 * math.pi / angle) if angle else ""])
    radius = abs(poles).max()
    verdict = (
        "stable" if radius < 0.9999 else "like an integrator" if radius < 1.0001 else "unstable"
    )
    return Section(
        "How does it respond?", f"Around its mean state it is {verdict}.", [], table, [picture]
    )


def _noise(model: LatentDynamics, dataset: SeriesDataset) -> Section:
    noise = model.R.diagonal().sqrt()
    answer = f"The measurement noise has a standard deviation of {per_target(dataset, noise)}."
    note = "Disturbances of the state (Q) come on top of this, and build up in a free run."
    return findings.noise(dataset, answer, note, {"Noise standard deviation": noise})


WARMUP, RIVAL_STEPS = 5, 25


def evaluate(model: LatentDynamics, dataset: SeriesDataset) -> Evaluation:
    """Training rows are smoothed, and test rows are run free."""
    smoothed = model.smooth(*dataset.batch(dataset.train))
    scored, test, rivals, one_step = dataset, None, {}, math.nan
    if (rows := dataset.test) is not None:
        y = rows.y.clone()
        for sequence in y.split(dataset.test_lengths):
            sequence[: len(_warmup(sequence))] = math.nan
        scored = replace(dataset, test=rows._replace(y=y))
        test = _free_run(model, dataset)
        if not y.isnan().all():
            one_step = float((y - _one_step(model, dataset)).square().nanmean(0).nansum().sqrt())
            if model.chosen_stage != "linear":
                rivals["linear"] = _free_run(_linear_rival(model, dataset), dataset).mean
    own = {
        "test_rmse_one_step": one_step,
        "R": model.R.diagonal().tolist(),
        "trace_Q": float(model.Q.trace()),
        "state_dim": model.state_dim,
        "dead_time": model.dead_time,
        "chosen_stage": model.chosen_stage,
    }
    found = Evaluation.of(model, scored, _joined(smoothed), test, rivals, **own)
    return replace(found, smoothed=smoothed)


def _warmup(y: Tensor) -> Tensor:
    """The first rows, up to the fifth that has an output."""
    observed = (~y.isnan().all(1)).nonzero()[:WARMUP]
    return y[: int(observed[-1]) + 1 if len(observed) else 0]


def _free_run(model: LatentDynamics, dataset: SeriesDataset) -> Prediction:
    assert dataset.test is not None
    runs = []
    for y, *u in zip(*dataset.batch(dataset.test), strict=True):
        known = _warmup(y)
        runs.append(model.simulate(u[0] if u else None, known if len(known) else None, len(y)))
    return _joined(runs)


def _one_step(model: LatentDynamics, dataset: SeriesDataset) -> Tensor:
    assert dataset.test is not None
    each = (model._read(y, u[0] if u else None)[0] for y, *u in zip(*dataset.batch(dataset.test)))
    start = FilterState.before_any_row(model._fitted())
    filtered = (start.filtered(model._fitted(), rows) for rows in each)
    return torch.cat([predictive.mean.cpu() for predictive, _ in filtered])


def _linear_rival(model: LatentDynamics, dataset: SeriesDataset) -> LatentDynamics:
    """A linear system from the same settings. The model keeps only the winner."""
    settings = model.settings()
    settings |= {which: "linear" for which in PARTS if settings[which] != "fixed"}
    y, *u = dataset.batch(dataset.train)
    return LatentDynamics(**settings).fit(y, u[0] if u else None, RIVAL_STEPS, progress=False)


def _joined(parts: Sequence[Prediction]) -> Prediction:
    mean, std = torch.cat([one.mean for one in parts]), torch.cat([one.std for one in parts])
    return Prediction.normal(mean, std)


_ROWS = 1024
_STANDARD_ERRORS = 1.96


def main_picture(model: LatentDynamics, y: Any, u: Any = None) -> Picture:
    """For `plot`."""
    smoothed, seen = model.smooth(y, u), as_targets(model._numbers(y)[0])
    rows = Rows(seen[:, None][:, :0], seen.reshape(len(seen), -1))
    names = model.schema.targets if model.schema else placeholders(rows.y.shape[1], "y")
    dataset = SeriesDataset("", rows, None, [], names, train_lengths=[len(seen)])
    flat = (part.reshape(rows.y.shape) for part in (smoothed.mean, smoothed.std))
    return draw_runs(dataset, Evaluation({}, Prediction.normal(*flat), None, None, {}, dataset))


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
    half_width = _STANDARD_ERRORS * torch.cat([one.state_std for one in evaluation.smoothed])
    canvas = Canvas(min(mean.shape[1], MAX_OUTPUTS), 1, panel_height=2.4)
    for state in range(canvas.grid.nrows):
        axes = canvas.panel(state, 0, "", ylabel=f"state {state + 1}")
        band = [values[:, state] for values in (mean, mean - half_width, mean + half_width)]
        _band(axes, _time_axis(axes, dataset, dataset.train), band, BLUE, "state")
    caption = "The hidden state along the training rows, with 95% bands."
    return canvas.picture("states", caption + _states_note(mean) + _rows_note(dataset))


def draw_maps(model: LatentDynamics, dataset: SeriesDataset, evaluation: Evaluation) -> Picture:
    """Each map along one state, with the rows moved to where all else is at its mean."""
    paths, rows = [one.states for one in evaluation.smoothed], dataset.train
    states = torch.cat(paths)
    next_states = torch.cat([part for x in paths for part in (x[1:], x[:1] * torch.nan)])
    u = model._fitted().data(Sequences(rows.y, rows.x, dataset.train_lengths)).rows.u.to(rows.x)
    complete = (~u.isnan().any(1)).nonzero()[:, 0]
    shown = complete[spread_rows(len(complete))]
    points, size = torch.cat([states, u], 1)[shown], model.state_dim

    def maps(z: Tensor) -> Tensor:
        x, u = z[:, :size], z[:, size:] if dataset.input_names else None
        return torch.cat([model.f(x, u), model.g(x, u)], 1)

    errors = torch.cat([next_states, rows.y], 1)[shown] - maps(points)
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


_COLOURS = BLUE, ORANGE, GREEN, PINK
_TIME_CONSTANTS, _FEWEST_ROWS = 5, 20


def step_response(model: LatentDynamics, state: Tensor, column: int, rows: int) -> Tensor:
    """The outputs' change when an input rises from its mean by one standard deviation."""
    result = model._fitted()
    u = result.inputs.offset.repeat(2, rows, 1)
    u[1, model.dead_time[column] :, column] += result.inputs.scale[column]
    firsts = torch.arange(2 * rows, device=u.device) % rows == 0
    starts = state.to(u).expand(2, -1)
    outputs = simulation.run(
        result.for_new_rows, starts, firsts, u.flatten(0, 1), result.bounds
    ).outputs
    return outputs[rows:] - outputs[:rows]


def draw_response(
    model: LatentDynamics, dataset: SeriesDataset, state: Tensor
) -> tuple[Array, Picture]:
    """With the poles, of the dynamics linearised at this state and the mean inputs."""
    result = model._fitted()
    z = torch.cat([state.to(result.bounds), result.inputs.offset])[None]
    poles = np.linalg.eigvals(array(result.for_new_rows.f.slopes(z)[0, :, : len(state)])) + 0j
    inputs = dataset.input_names[: len(_COLOURS)]
    names, note = shown_targets(dataset.target_names)
    columns = 1 + min(len(inputs), 2)
    canvas = Canvas(-(-(1 + len(inputs)) // columns), columns, 4 if columns == 1 else 10, 3.4)
    axes = canvas.panel(0, 0, "Poles", "real", "imaginary")
    circle = np.exp(2j * np.pi * np.linspace(0, 1))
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
