"""The report on a `LatentDynamics` run. docs/runs.md gives the rule behind each answer."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torchem.latent.model import LatentDynamics
from torchem.latent.report import figures
from torchem.latent.report.metrics import WARMUP, LatentEvaluation
from torchem.report import convergence, findings
from torchem.report.page import Section
from torchem.report.scores import mse
from torchem.report.wording import number, per_target, target_table
from torchem.tables.dataset import SeriesDataset
from torchem.weights.report.sections import publish

_STAGES = ("Linear", "Nonlinear", "Refined on free runs", "Final, on all training rows")
_KEPT = {
    "linear": "A linear system.",
    "nonlinear": "A nonlinear system, as EM left it.",
    "refined": "A nonlinear system, refined on the error of its free runs.",
}


def write_report(
    folder: Path,
    model: LatentDynamics,
    dataset: SeriesDataset,
    evaluation: LatentEvaluation,
    notes: Sequence[str] = (),
) -> Path:
    """`notes` say how the table was read."""
    sections = [
        _convergence(model, dataset),
        replace(_accuracy(evaluation), pictures=[figures.draw_runs(dataset, evaluation)]),
        _system(model, dataset, evaluation),
        _noise(model, dataset),
    ]
    if intervals := findings.intervals(evaluation.scored, evaluation):
        note = (
            "The intervals are those of the free run. Its errors come in long stretches, so one "
            "test part is only a rough check."
        )
        sections.append(replace(intervals, paragraphs=[note]))
    if notes:
        sections.append(Section("How was the table read?", notes[0], notes[1:]))
    subtitle = (
        f"A system with a hidden state of size {model.state_dim}, trained by EM on "
        f"{sum(dataset.train_lengths):,} rows and tested on {sum(dataset.test_lengths):,}."
    )
    return publish(folder, dataset.name, subtitle, sections, step=len(model.history))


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
    picture = convergence.draw(model.history, dataset.target_names)
    return replace(
        findings.convergence(model.history, model.converged),
        paragraphs=notes,
        table=table,
        pictures=[picture._replace(caption=caption)] if picture else [],
    )


def _accuracy(evaluation: LatentEvaluation) -> Section:
    question, dataset = "How well does it simulate?", evaluation.scored
    train, test = dataset.train, dataset.test
    if test is None or evaluation.test is None or test.y.isnan().all():
        return Section(question, f"Unknown: no test sequence has more than {WARMUP} outputs.")
    error = mse(evaluation.test.mean, test.y).sqrt()
    guesses = {f"a {kind} system": guess for kind, guess in evaluation.rivals.items()}
    guesses["the training mean"] = train.y.nanmean(0).expand_as(test.y)
    rivals = {name: mse(guess, test.y).sqrt() for name, guess in guesses.items()}
    answer = f"Running free, its typical test error (RMSE) is {per_target(dataset, error)}."
    if better := [name for name, rival in rivals.items() if (rival < error).any()]:
        answer += f" On at least one target, {' or '.join(better)} does better."
    notes = [f"A free run is given the first {WARMUP} outputs of a test sequence, and no others."]
    if not dataset.input_names:
        notes.append("With no inputs to drive it, a long free run says little beyond the mean.")
    if (one_step := evaluation.metrics["test_rmse_one_step"]) is not None:
        notes.append(f"One step ahead, the RMSE over all targets is {number(one_step)}.")
    columns = {"Test RMSE": error} | {f"Of {name}": rival for name, rival in rivals.items()}
    table = target_table(dataset, columns)
    return Section(question, answer, notes, table, needs_attention=bool(better))


def _system(model: LatentDynamics, dataset: SeriesDataset, evaluation: LatentEvaluation) -> Section:
    notes = [
        "Unless you fix the maps, the state has no units of its own: shifting, scaling or mixing "
        "its parts gives an equally good model."
    ]
    if model.chosen_stage == "linear" and any(record["stage"] == 1 for record in model.history):
        notes.insert(0, "No nonlinear system simulated the held-out training rows clearly better.")
    pictures = [
        figures.draw_maps(model, dataset, evaluation),
        figures.draw_states(dataset, evaluation),
    ]
    return Section("What did it learn?", _KEPT[model.chosen_stage], notes, pictures=pictures)


def _noise(model: LatentDynamics, dataset: SeriesDataset) -> Section:
    noise, y = model.R.diagonal().sqrt(), dataset.train.y
    columns = {
        "Noise standard deviation": noise,
        "Target's standard deviation": (y - y.nanmean(0)).square().nanmean(0).sqrt(),
    }
    return Section(
        "How noisy is the data?",
        f"The measurement noise has a standard deviation of {per_target(dataset, noise)}.",
        ["Disturbances of the state (Q) come on top of this, and build up in a free run."],
        target_table(dataset, columns),
    )
