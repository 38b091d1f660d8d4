"""The report on a `LatentDynamics` run. docs/runs.md gives the rule behind each answer."""

from dataclasses import replace

from torchem.latent.model import LatentDynamics
from torchem.latent.report import figures
from torchem.latent.report.metrics import WARMUP
from torchem.report import convergence, findings
from torchem.report.page import Section
from torchem.report.scores import Evaluation
from torchem.report.wording import number, per_target
from torchem.tables.dataset import SeriesDataset

_STAGES = ("Linear", "Nonlinear", "Refined on free runs", "Final, on all training rows")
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
            "Some training rows are held out until the final stage, so the log-likelihood jumps "
            "there. It may fall during refinement, which fits free runs instead."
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
    if model.chosen_stage == "linear" and any(record["stage"] == 1 for record in model.history):
        notes.insert(0, "No nonlinear system simulated the held-out training rows clearly better.")
    pictures = [figures.draw_maps(model, dataset, found), figures.draw_states(dataset, found)]
    return Section("What did it learn?", _KEPT[model.chosen_stage], notes, pictures=pictures)


def _noise(model: LatentDynamics, dataset: SeriesDataset) -> Section:
    noise = model.R.diagonal().sqrt()
    answer = f"The measurement noise has a standard deviation of {per_target(dataset, noise)}."
    note = "Disturbances of the state (Q) come on top of this, and build up in a free run."
    return findings.noise(dataset, answer, note, {"Noise standard deviation": noise})
