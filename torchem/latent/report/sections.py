"""The report on a `LatentDynamics` run. docs/runs.md gives the rule behind each answer."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchem.latent.model import LatentDynamics
from torchem.latent.report import figures, response
from torchem.latent.report.metrics import WARMUP
from torchem.report import convergence, findings
from torchem.report.page import Section
from torchem.report.scores import Evaluation
from torchem.report.wording import number, per_target
from torchem.tables.dataset import SeriesDataset

_STAGES = ("Linear", "Nonlinear", "Refined on free runs", "Final, on all training rows")
_MAPS = {"linear": "Linear", "mlp": "Network", "rbf": "Kernels", "module": "Your module"}
_KEPT = {
    "linear": "A linear system.",
    "nonlinear": "A nonlinear system, as EM left it.",
    "refined": "A nonlinear system, refined on the error of its free runs.",
}


def of(model: LatentDynamics, dataset: SeriesDataset, found: Evaluation) -> list[Section | None]:
    intervals = findings.intervals(found.scored, found)
    note = (
        "The intervals are those of the free run. Its errors come in long stretches, so one "
        "test part is only a rough check."
    )
    return [
        _convergence(model, dataset),
        _accuracy(found).showing(figures.draw_runs(dataset, found)),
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
    pictures = [figures.draw_maps(model, dataset, found), figures.draw_states(dataset, found)]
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
        "target's spread. One more state must lower it by 2%, and a nonlinear map must do so "
        "for more than one start."
    ]
    pairs = zip(dataset.input_names, model.dead_time, strict=True)
    notes += [f"{name} acts after a dead time of {rows} rows." for name, rows in pairs if rows]
    return Section("Which order?", f"A state of size {model.state_dim}.", notes, table)


def _response(model: LatentDynamics, dataset: SeriesDataset, found: Evaluation) -> Section:
    states = torch.cat([one.states for one in found.smoothed])
    poles, picture = response.draw(model, dataset, states.mean(0))
    table = [["Pole", "Size", "Time constant in rows", "Period in rows"]]
    for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True):
        size, angle = abs(pole), abs(np.angle(pole))
        lasts = number(-1 / math.log(size)) if 0 < size < 1 else "" if size == 0 else "for ever"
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
