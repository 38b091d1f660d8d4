"""The metrics, answers and figures of a `LatentDynamics` run."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.prediction import Prediction
from torchem.data.arrays import as_targets
from torchem.data.dataset import SeriesDataset
from torchem.data.frames import placeholders
from torchem.data.rows import Rows
from torchem.data.sequences import Sequences
from torchem.latent import simulation
from torchem.latent.model import LatentDynamics
from torchem.latent.online import FilterState
from torchem.latent.settings import PARTS
from torchem.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    Array,
    Canvas,
    Panel,
    Picture,
    array,
    band_of,
    label,
    row_times,
)
from torchem.report.findings import Report
from torchem.report.page import Section, crossed, number, per_target

WARMUP, RIVAL_STEPS = 5, 25
_DRAWN_ROWS = 1024
#: A step response lasts this many of the slowest time constant, and at least this many rows.
_TIME_CONSTANTS, _FEWEST_ROWS = 5, 20
_STAGES = ("Linear", "Nonlinear", "Refined on free runs", "Final, on all training rows")
_MAPS = {"linear": "Linear", "mlp": "Network", "rbf": "Kernels", "module": "Your module"}
_KEPT = {
    "linear": "A linear system.",
    "nonlinear": "A nonlinear system, as EM left it.",
    "refined": "A nonlinear system, refined on the error of its free runs.",
}


class LatentReport(Report):
    model: LatentDynamics

    def __init__(self, model: LatentDynamics, dataset: SeriesDataset) -> None:
        """Training rows are smoothed, and test rows are run free."""
        #: With the outputs that start a free run, which are not scored.
        self._whole = dataset
        self._smoothed = model.smooth(*dataset.batch(dataset.train))
        self._states = torch.cat([part.states for part in self._smoothed])
        test, rivals, one_step = None, {}, math.nan
        if dataset.test is not None:
            sequences = [*zip(*dataset.batch(dataset.test))]
            test, y = _free_run(model, sequences), dataset.test.y.clone()
            for sequence in y.split(dataset.test_lengths):
                sequence[: len(_warmup(sequence))] = math.nan
            if not y.isnan().all():
                errors = y - torch.cat([_one_step(model, *sequence) for sequence in sequences])
                one_step = float(errors.square().nanmean(0).nansum().sqrt())
                if model.chosen_stage != "linear":
                    rivals["linear"] = _free_run(_linear_rival(model, dataset), sequences).mean
            dataset = replace(dataset, test=dataset.test._replace(y=y))
        super().__init__(
            model,
            dataset,
            _joined(self._smoothed),
            test,
            rivals,
            test_rmse_one_step=one_step,
            R=model.R.diagonal().tolist(),
            trace_Q=float(model.Q.trace()),
            state_dim=model.state_dim,
            dead_time=model.dead_time,
            chosen_stage=model.chosen_stage,
        )

    def overview(self) -> str:
        return f"A system with a hidden state of size {self.model.state_dim}, trained by EM"

    def sections(self) -> list[Section | None]:
        noise = self.model.R.diagonal().sqrt()
        sizes = per_target(self.dataset, noise)
        return [
            self._stages(),
            self._simulation(),
            self._system(),
            None if self.model.comparison.empty else self._orders(),
            self._response(),
            self.noise(
                f"The measurement noise has a standard deviation of {sizes}.",
                "Disturbances of the state (Q) come on top of this, and build up in a free run.",
                {"Noise standard deviation": noise},
            ),
            self.intervals(
                [
                    "The intervals are those of the free run. Its errors come in long stretches, "
                    "so one test part is only a rough check."
                ]
            ),
        ]

    def _stages(self) -> Section:
        stages = pd.DataFrame(self.model.history).groupby("stage").log_likelihood
        notes = (
            []
            if self.model.converged
            else ["It was stopped early. Resume it with more iterations."]
        )
        if min(stages.groups) < len(_STAGES) - 1:
            notes.append(
                "Until the final stage some training rows are held out, and iterations try one "
                "candidate after another, so the log-likelihood jumps about."
            )
        caption = (
            "Stages: 0 is linear, 1 nonlinear, 2 refinement, and 3 the best of them on all rows."
        )
        section = self.convergence()
        return section._replace(
            paragraphs=notes,
            table={
                "Stage": [_STAGES[int(stage)] for stage in stages.groups],
                "Iterations": stages.size(),
                "Last log-likelihood": stages.last().map("{:,.1f}".format),
            },
            pictures=[picture._replace(caption=caption) for picture in section.pictures if picture],
        )

    def _simulation(self) -> Section:
        notes = [
            f"A free run is given the first {WARMUP} outputs of a test sequence, and no others."
        ]
        if not self.dataset.input_names:
            notes.append("With no inputs to drive it, a long free run says little beyond the mean.")
        if (one_step := self.metrics["test_rmse_one_step"]) is not None:
            notes.append(f"One step ahead, the RMSE over all targets is {number(one_step)}.")
        section = self.accuracy(
            _draw_runs(self._whole, self.train, self.test, self.rivals.get("linear"))
        )
        return section._replace(question="How well does it simulate?", paragraphs=notes)

    def _system(self) -> Section:
        notes = [
            "Unless you fix the maps, the state has no units of its own: shifting, scaling or "
            "mixing its parts gives an equally good model."
        ]
        if self.model.chosen_stage == "linear" and (self.model.comparison.maps != "linear").any():
            notes.insert(
                0, "No nonlinear system simulated the held-out training rows clearly better."
            )
        pictures = [self._draw_maps(), self._draw_states()]
        return Section(
            "What did it learn?", _KEPT[self.model.chosen_stage], notes, pictures=pictures
        )

    def _orders(self) -> Section:
        tried = self.model.comparison
        delays = zip(self.dataset.input_names, self.model.dead_time, strict=True)
        return Section(
            "Which order?",
            f"A state of size {self.model.state_dim}.",
            [
                "Each cell is the best error on the held-out training rows, mostly of free runs, "
                "over the target's standard deviation. One more state must lower it by 2%, and a "
                "nonlinear map must do so for more than one start.",
                *(
                    f"{name} acts after a dead time of {rows} rows."
                    for name, rows in delays
                    if rows
                ),
            ],
            crossed(tried.states, tried.maps, tried.error, _MAPS.__getitem__),
        )

    def _response(self) -> Section:
        state = self._states.mean(0)
        poles = _poles(self.model, state)
        listed = np.array(sorted(poles[poles.imag >= 0], key=abs, reverse=True))
        radius = abs(listed[0])
        verdict = (
            "stable" if radius < 0.9999 else "like an integrator" if radius < 1.0001 else "unstable"
        )
        return Section(
            "How does it respond?",
            f"Around its mean state it is {verdict}.",
            table={
                "Pole": [f"{z.real:.4f}" + f" ± {z.imag:.4f}i" * bool(z.imag) for z in listed],
                "Modulus": [f"{size:.4f}" for size in abs(listed)],
                "Time constant in rows": [
                    "infinite" if size >= 1 else -1 / math.log(size) if size else ""
                    for size in abs(listed)
                ],
                "Period in rows": [
                    2 * math.pi / turn if turn else "" for turn in abs(np.angle(listed))
                ],
            },
            pictures=[self._draw_response(state, poles)],
        )

    def _draw_states(self) -> Picture:
        canvas, rows = Canvas(panel_height=2.4), self._whole.train
        std = torch.cat([part.state_std for part in self._smoothed])
        states = Prediction.normal(self._states, std)
        for state, _ in enumerate(canvas.first(range(std.shape[1]), "states")):
            panel = _sequences_panel(canvas, self._whole, rows, "", f"state {state + 1}")
            panel.band(band_of(row_times(rows), states, state).iloc[:_DRAWN_ROWS], "state")
        return canvas.picture("states", "The hidden state along the training rows, with 95% bands.")

    def _draw_maps(self) -> Picture:
        """Each map along one state, with the rows moved to where all else is at its mean."""
        model, dataset, size = self.model, self._whole, self._states.shape[1]
        paths, rows = [part.states for part in self._smoothed], dataset.train
        next_states = torch.cat([part for x in paths for part in (x[1:], x[:1] * torch.nan)])
        u = model._fitted().data(Sequences(rows.y, rows.x, dataset.train_lengths)).rows.u.to(rows.x)
        canvas = Canvas(columns=2, panel_height=3.2)
        complete = (~u.isnan().any(1)).nonzero()[:, 0]
        shown = complete[canvas.sample(len(complete))]
        points = torch.cat([self._states, u], 1)[shown]

        def maps(z: Tensor) -> Tensor:
            x, u = z[:, :size], z[:, size:] if dataset.input_names else None
            return torch.cat([model.f(x, u), model.g(x, u)], 1)

        errors = array(torch.cat([next_states, rows.y], 1)[shown] - maps(points))
        for state, _ in enumerate(canvas.first(range(size), "states")):
            along, order = points[:, state].sort()
            cut = points.mean(0).repeat(len(along), 1)
            cut[:, state] = along
            curves, name = array(maps(cut)), f"state {state + 1}"
            for title, ylabel, output in (
                ("Dynamics", f"next {name}", state),
                ("Observation", label(dataset.target_names[0]), size),
            ):
                panel = canvas.panel(title, name, ylabel)
                panel.dots(array(along), curves[:, output] + errors[order, output], "training rows")
                panel.plot(array(along), curves[:, output], color=ORANGE, lw=2, label="learned map")
        return canvas.picture(
            "maps",
            "The next state and the first target against each state, with the other states and "
            "the inputs at their means. Each dot lies as far from the curve as its row does from "
            "the map.",
        )

    def _draw_response(self, state: Tensor, poles: Array) -> Picture:
        inputs = self.dataset.input_names
        canvas = Canvas(1 + min(len(inputs), 2), width=10 if inputs else 4, panel_height=3.4)
        panel = canvas.panel("Poles", "real", "imaginary")
        circle = np.exp(2j * np.pi * np.linspace(0, 1))
        panel.plot(circle.real, circle.imag, color=GREY, lw=0.7)
        panel.plot(poles.real, poles.imag, "x", color=ORANGE)
        panel.set_aspect("equal", "datalim")
        lasts = _TIME_CONSTANTS / max(1 - abs(poles).max(), 1e-9)
        rows = int(max(_FEWEST_ROWS, min(lasts, len(self._states) / 4)))
        rows += max(self.model.dead_time, default=0)
        for column, name in enumerate(canvas.first(inputs, "inputs")):
            changes = array(step_response(self.model, state, column, rows)).T
            canvas.panel(f"Step in {name}", "rows").curves(
                [(range(rows), change) for change in changes],
                canvas.first(self.dataset.target_names, "targets"),
            )
        caption = "The poles around the mean state and inputs; inside the circle is stable."
        if inputs:
            caption += (
                " From there, the targets' change when an input rises by one standard deviation."
            )
        return canvas.picture("response", caption)


def _warmup(y: Tensor) -> Tensor:
    """The first rows, up to the fifth that has an output."""
    observed = (~y.isnan().all(1)).nonzero()[:WARMUP]
    return y[: int(observed[-1]) + 1 if len(observed) else 0]


def _free_run(model: LatentDynamics, sequences: list[tuple[Tensor, ...]]) -> Prediction:
    runs = []
    for y, *u in sequences:
        known = _warmup(y)
        runs.append(model.simulate(u[0] if u else None, known if len(known) else None, len(y)))
    return _joined(runs)


def _one_step(model: LatentDynamics, y: Tensor, u: Tensor | None = None) -> Tensor:
    fitted = model._fitted()
    predictive, _ = FilterState.before_any_row(fitted).filtered(fitted, model._read(y, u)[0])
    return predictive.mean.cpu()


def _linear_rival(model: LatentDynamics, dataset: SeriesDataset) -> LatentDynamics:
    """A linear system from the same settings. The model keeps only the winner."""
    settings = model.settings()
    settings |= {which: "linear" for which in PARTS if settings[which] != "fixed"}
    y, *u = dataset.batch(dataset.train)
    return LatentDynamics(**settings).fit(y, u[0] if u else None, RIVAL_STEPS, progress=False)


def _joined(parts: Sequence[Prediction]) -> Prediction:
    mean, std = torch.cat([part.mean for part in parts]), torch.cat([part.std for part in parts])
    return Prediction.normal(mean, std)


def _poles(model: LatentDynamics, state: Tensor) -> Array:
    """Of the dynamics linearised at this state and the mean inputs."""
    fitted = model._fitted()
    z = torch.cat([state.to(fitted.bounds), fitted.inputs.offset])[None]
    return np.linalg.eigvals(array(fitted.for_new_rows.f.slopes(z)[0, :, : len(state)])) + 0j


def step_response(model: LatentDynamics, state: Tensor, column: int, rows: int) -> Tensor:
    """The outputs' change when an input rises from its mean by one standard deviation."""
    fitted = model._fitted()
    u = fitted.inputs.offset.repeat(2, rows, 1)
    u[1, model.dead_time[column] :, column] += fitted.inputs.scale[column]
    firsts = torch.arange(2 * rows, device=u.device) % rows == 0
    starts = state.to(u).expand(2, -1)
    run = simulation.run(fitted.for_new_rows, starts, firsts, u.flatten(0, 1), fitted.bounds)
    return run.outputs[rows:] - run.outputs[:rows]


def main_picture(model: LatentDynamics, y: Any, u: Any = None) -> Picture:
    """For `plot`."""
    observed = as_targets(model._outputs(y))
    observed = observed.reshape(len(observed), -1)
    names = model.schema.targets if model.schema else placeholders(observed.shape[1], "y")
    dataset = SeriesDataset("", Rows(observed[:, :0], observed), None, [], names)
    return _draw_runs(dataset, model.smooth(y, u))


def _draw_runs(
    dataset: SeriesDataset,
    train: Prediction,
    test: Prediction | None = None,
    linear: Tensor | None = None,
) -> Picture:
    canvas = Canvas()
    for output, name in enumerate(canvas.first(dataset.target_names, "targets")):
        if dataset.test and test:
            panel = _sequences_panel(canvas, dataset, dataset.test, "Test rows", name)
            band = band_of(row_times(dataset.test), test, output, dataset.test.y).iloc[:_DRAWN_ROWS]
            panel.band(band, "free run", ORANGE)
            if linear is not None:
                rival = array(linear[:_DRAWN_ROWS, output])
                panel.plot(band.index, rival, c=GREEN, lw=0.7, label="linear system", zorder=1.5)
        panel = _sequences_panel(canvas, dataset, dataset.train, "Training rows", name)
        band = band_of(row_times(dataset.train), train, output, dataset.train.y).iloc[:_DRAWN_ROWS]
        panel.band(band, "smoothed", BLUE)
    caption = "Any test rows are run free, and the training rows smoothed, with 95% bands."
    return canvas.picture("free_run", caption)


def _sequences_panel(
    canvas: Canvas, dataset: SeriesDataset, rows: Rows, title: str, ylabel: str
) -> Panel:
    panel, times = canvas.time_panel(dataset, title, ylabel), row_times(rows)[:_DRAWN_ROWS]
    if len(rows.y) > _DRAWN_ROWS:
        canvas.notes.append(f"The first {_DRAWN_ROWS:,} rows are drawn.")
    for start in accumulate(dataset.lengths(rows)):
        if start < len(times):
            panel.axvline(times[start], color="0.8", lw=0.8, zorder=0)
            canvas.notes.append("Vertical lines divide the sequences.")
    return panel
