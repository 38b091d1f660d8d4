"""`torchem papers`: every paper's experiment, with the paper's figure beside ours."""

from collections.abc import Callable

import pandas as pd

from torchem.cli import sweep
from torchem.cli.arguments import as_path, options_of
from torchem.core.plain import Plain
from torchem.data.builtin import FRAME_RATE
from torchem.errors import TorchemError


def _ballistic(metrics: Plain) -> dict[str, float]:
    """The acceleration and self-transition probability of the class that falls fastest."""
    flight = min(range(len(metrics["d"])), key=lambda index: metrics["d"][index][1])
    return {"falls": metrics["d"][flight][1] * FRAME_RATE**2, "stays": metrics["M"][flight][flight]}


#: Each figure's name, the paper's value where it gives one, and ours.
_PAPER_FIGURES: dict[str, list[tuple[str, str, Callable[[Plain], float]]]] = {
    "simple_regression": [("noise variance R", "0.5", lambda metrics: metrics["R"][0])],
    "robot_arm": [("test error", "0.0081", lambda metrics: metrics["test_mse"])],
    "tremor": [("test error, %", "15.17", lambda metrics: 100 * metrics["test_error_rate"])],
    "sequential": [("one-step RMSE", "", lambda metrics: metrics["test_rmse"])],
    "tanh": [("free-run RMSE", "", lambda metrics: metrics["test_rmse"])],
    "juggling": [
        ("ballistic acceleration", "about -9.8", lambda metrics: _ballistic(metrics)["falls"]),
        ("staying ballistic", "0.95", lambda metrics: _ballistic(metrics)["stays"]),
    ],
}


def papers(arguments: list[str]) -> None:
    given = options_of(arguments, "papers", [], ["tremor", "output_dir", "trainer.max_iter"])
    shorter = [f"{key}={value}" for key, value in given.items() if key == "trainer.max_iter"]
    runs = {name: [f"experiment={name}", *shorter] for name in _PAPER_FIGURES}
    if "tremor" in given:
        runs["tremor"].append(f"dataset.path={as_path(given['tremor'])}")
    else:
        del runs["tremor"]
    folder = sweep.new_folder(given.get("output_dir"), "papers", overwrite=False)
    results = {"tremor": {"error": "not run: add tremor=FILE"}}
    for number, (name, run) in enumerate(runs.items(), 1):
        results[name] = sweep.run_quietly(run, folder / name, f"{number} of {len(runs)}")
    rows = [
        (name, figure, paper, results[name].get("error") or f"{ours(results[name]):.4g}")
        for name, figures in _PAPER_FIGURES.items()
        for figure, paper, ours in figures
    ]
    table = pd.DataFrame(rows, columns=["experiment", "figure", "paper", "ours"])
    print(table.to_string(index=False))
    print(f"Run folders: {folder}")
    if failed := [name for name in runs if "error" in results[name]]:
        raise TorchemError(f"These experiments failed: {', '.join(failed)}.")
