"""`torchem papers`: every paper's experiment, with the paper's figure beside ours."""

from collections.abc import Callable

import pandas as pd

from torchem.cli.arguments import as_path, pairs
from torchem.cli.sweep import new_folder, outcome, run_job
from torchem.core.plain import Plain
from torchem.errors import TorchemError
from torchem.tables.builtin.juggling import FRAME_RATE
from torchem.tables.columns import unquote


def _ballistic(metrics: Plain) -> dict[str, float]:
    """Of the class that falls fastest."""
    own = min(range(len(metrics["d"])), key=lambda index: metrics["d"][index][1])
    return {"falls": metrics["d"][own][1] * FRAME_RATE**2, "stays": metrics["M"][own][own]}


#: Each figure's name, the paper's value where it gives one, and ours.
_FIGURES: dict[str, list[tuple[str, str, Callable[[Plain], float]]]] = {
    "simple_regression": [("noise variance R", "0.5", lambda found: found["R"][0])],
    "robot_arm": [("test error", "0.0081", lambda found: found["test_mse"])],
    "tremor": [("test error, %", "15.17", lambda found: 100 * found["test_error_rate"])],
    "sequential": [("one-step RMSE", "", lambda found: found["test_rmse"])],
    "tanh": [("free-run RMSE", "", lambda found: found["test_rmse"])],
    "juggling": [
        ("ballistic acceleration", "about -9.8", lambda found: _ballistic(found)["falls"]),
        ("staying ballistic", "0.95", lambda found: _ballistic(found)["stays"]),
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
        (name, figure, paper, results[name].get("error") or f"{ours(results[name]):.4g}")
        for name, figures in _FIGURES.items()
        for figure, paper, ours in figures
    ]
    table = pd.DataFrame(rows, columns=["experiment", "figure", "paper", "ours"])
    print(table.to_string(index=False))
    print(f"Run folders: {folder}")
    if failed := [name for name in runs if "error" in results[name]]:
        raise TorchemError(f"These experiments failed: {', '.join(failed)}.")
