"""`torchem papers`: every paper's experiment, with the paper's figure beside ours."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from torchem.cli.arguments import as_path, pairs
from torchem.cli.sweep import new_folder, outcome, run_job
from torchem.errors import TorchemError
from torchem.tables.builtin.juggling import FRAME_RATE
from torchem.tables.schema import unquote

Metrics = dict[str, Any]


class Figure(NamedTuple):
    name: str
    #: Empty where the paper gives none.
    paper: str
    ours: Callable[[Metrics], float]


def _ballistic(metrics: Metrics) -> int:
    return min(range(len(metrics["d"])), key=lambda index: metrics["d"][index][1])


_FIGURES = {
    "simple_regression": [Figure("noise variance R", "0.5", lambda found: found["R"][0])],
    "robot_arm": [Figure("test error", "0.0081", lambda found: found["test_mse"])],
    "tremor": [Figure("test error, %", "15.17", lambda found: 100 * found["test_error_rate"])],
    "sequential": [Figure("one-step RMSE", "", lambda found: found["test_rmse"])],
    "tanh": [Figure("free-run RMSE", "", lambda found: found["test_rmse"])],
    "juggling": [
        Figure(
            "ballistic acceleration",
            "about -9.8",
            lambda found: found["d"][_ballistic(found)][1] * FRAME_RATE**2,
        ),
        Figure(
            "staying ballistic",
            "0.95",
            lambda found: found["M"][_ballistic(found)][_ballistic(found)],
        ),
    ],
}


def papers(arguments: list[str]) -> None:
    given = pairs(arguments, "papers")
    if unknown := set(given) - {"tremor", "output_dir", "trainer.max_iter"}:
        raise TorchemError(
            f"papers takes tremor, output_dir and trainer.max_iter, not {min(unknown)}."
        )
    shorter = [f"{key}={given[key]}" for key in ["trainer.max_iter"] if key in given]
    runs = {name: [f"experiment={name}", *shorter] for name in _FIGURES}
    if "tremor" in given:
        runs["tremor"].append(f"dataset.path={as_path(unquote(given['tremor']))}")
    else:
        del runs["tremor"]
    folder = new_folder(given.get("output_dir") and unquote(given["output_dir"]), "papers", False)
    results = {"tremor": {"error": "not run: add tremor=FILE"}}
    for index, name in enumerate(runs):
        run_job(list(runs.values()), folder, index)
        results[name] = outcome(folder / str(index))
        (folder / str(index)).rename(folder / name)
    rows = [
        (
            name,
            figure.name,
            figure.paper,
            results[name].get("error") or f"{figure.ours(results[name]):.4g}",
        )
        for name, figures in _FIGURES.items()
        for figure in figures
    ]
    print(
        pd.DataFrame(rows, columns=["experiment", "figure", "paper", "ours"]).to_string(index=False)
    )
    print(f"Run folders: {folder}")
    if failed := [name for name in runs if "error" in results[name]]:
        raise TorchemError(f"These experiments failed: {', '.join(failed)}.")
