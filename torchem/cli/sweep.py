"""`torchem train --multirun`: several runs, and a table of their results."""

import contextlib
import io
import itertools
import json
import math
import operator
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from torchem.cli import hydra_calls, messages, run_folder
from torchem.cli.arguments import pairs
from torchem.cli.configuration import GROUPS, TEXT_KEYS, configure
from torchem.cli.train import train
from torchem.core import storage
from torchem.core.plain import Plain
from torchem.core.tasks import on_ray, run_all
from torchem.data.files import STANDARD_INPUT, read_bytes
from torchem.errors import TorchemError
from torchem.family.modules import Config
from torchem.report import sheets

MOST_RUNS = 1000
_ERROR = "error.txt"
_LAUNCHER, _ADDRESS = "hydra/launcher", "hydra.launcher.ray.init.address"
#: Sweepers minimise, unless they are told otherwise.
_OBJECTIVE = "-test_log_likelihood"
_FIGURES = ("test_rmse", "test_error_rate", "test_log_likelihood", "test_coverage_95", "iterations")


def sweep(arguments: list[str]) -> None:
    """Make a run for each combination of settings, or for those that a sweeper plugin chooses."""
    given = pairs(arguments, "train")
    if "resume" in given:
        raise TorchemError("A sweep resumes run by run. Leave --multirun out.")
    rest = dict(given)
    launcher, address = rest.pop(_LAUNCHER, "basic"), rest.pop(_ADDRESS, "local")
    if launcher not in ("basic", "ray") or hydra_calls.split_hydras(rest)[1]:
        return _sweep_by_plugin(*hydra_calls.split_hydras(given))
    options = {key: _values(key, value) for key, value in rest.items()}
    if "model.classes" in rest and _counts_classes(options):
        options["model.classes"] = _values("count", rest["model.classes"])
    runs = _combinations(options)
    config, folder, path = _prepared(runs)
    jobs = [
        partial(
            run_quietly, _words(run | path), folder.absolute() / str(at), f"{at + 1} of {len(runs)}"
        )
        for at, run in enumerate(runs)
    ]
    with on_ray(address) if launcher == "ray" else contextlib.nullcontext():
        run_all(operator.call, jobs, config["trainer"]["accelerator"])
    _compare(folder, dict(enumerate(runs)), [key for key in options if len(options[key]) == 1])


def _sweep_by_plugin(given: dict[str, str], hydras: list[str]) -> None:
    objectives = given.pop("objective", _OBJECTIVE).split(",")
    swept = {key: value for key, value in given.items() if _is_swept(key, value)}
    fixed = {key: value for key, value in given.items() if key not in swept}
    # Hydra must know the groups' choices, to check the keys of `hydra.sweeper.params`.
    groups = {key: _values(key, value) for key, value in given.items() if key in GROUPS}
    _, folder, path = _prepared([fixed | choices for choices in _combinations(groups)])
    typed = [f"{key}={given[key]}" for key in groups]
    typed += [f"++{key.lstrip('+')}={value}" for key, value in swept.items() if key not in groups]
    job = partial(_trial, _words(fixed | path), folder.absolute(), objectives)
    try:
        hydra_calls.multirun(typed + hydras, folder.absolute(), job)
    except TorchemError:  # A sweeper may give up at a failed run. Show the others first.
        _compare(folder, hydra_calls.launched(folder), fixed, objectives)
        raise
    _compare(folder, hydra_calls.launched(folder), fixed, objectives)


def _trial(
    fixed: list[str], folder: Path, objectives: list[str], chosen: list[str], index: int
) -> float | list[float]:
    """One of a plugin's runs. Returns these metrics, each negated if its name starts with `-`."""
    outcome, values = run_quietly(fixed + chosen, folder / str(index), str(index + 1)), []
    for name in objectives:
        value = outcome.get(name.removeprefix("-"))
        if not isinstance(value, int | float):
            known = ", ".join(key for key in outcome if isinstance(outcome[key], int | float))
            message = outcome.get(
                "error", f"The run has no figure for objective={name}. It has {known}."
            )
            storage.write(folder / str(index) / _ERROR, message.encode())
            raise TorchemError(message)
        values.append(-float(value) if name.startswith("-") else float(value))
    return values if len(values) > 1 else values[0]


def _prepared(runs: list[dict[str, str]]) -> tuple[Config, Path, dict[str, str]]:
    """The first run's config, the sweep's folder, and the setting by which runs find the data."""
    # A mistake in any run is reported before the first starts.
    config, *_ = [configure(run) for run in runs]
    folder = new_folder(config["output_dir"], "sweep", config["overwrite"])
    path = config["dataset"].get("path")
    if path == STANDARD_INPUT:  # It can be read only once.
        path = folder.absolute() / "stdin"
        storage.write(path, read_bytes(STANDARD_INPUT))
    # A worker has another working folder.
    return config, folder, {"dataset.path": str(path)} if "dataset.path" in runs[0] else {}


def _compare(
    folder: Path,
    runs: dict[int, dict[str, str]],
    fixed: Collection[str],
    objectives: Sequence[str] = (),
) -> None:
    """Print and save one table, of what differs between the runs and of their results."""
    if not runs:
        return
    figures = [*_FIGURES, *(name.removeprefix("-") for name in objectives), "converged", "error"]
    outcomes = pd.DataFrame([_outcome(folder / str(at)) for at in runs])
    settings = pd.DataFrame([{"run": at} | run for at, run in runs.items()])
    table = settings.drop(columns=[*fixed], errors="ignore").join(
        outcomes.reindex(columns=[*dict.fromkeys(figures)])
    )
    table = table.dropna(axis=1, how="all")
    storage.write(folder / "comparison.csv", sheets.as_csv(table).encode())
    print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    print(f"Runs and comparison.csv: {folder}")
    if "error" in table:
        raise TorchemError(f"{table.error.count()} of the {len(runs)} runs failed.")


def _parsed(key: str, value: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException as error:
        raise TorchemError(f"Cannot read {key}={value} as a list of values.") from error


def _is_swept(key: str, value: str) -> bool:
    """Paths and column names are text, whatever commas they hold."""
    return key not in TEXT_KEYS and _parsed(key, value).is_sweep_override()


def _values(key: str, value: str) -> list[str]:
    if not _is_swept(key, value):
        return [value]
    if not (override := _parsed(key, value)).is_discrete_sweep():
        raise TorchemError(f"{key}={value} is no list of values. It needs hydra/sweeper=NAME.")
    return list(itertools.islice(override.sweep_string_iterator(), MOST_RUNS + 1))


def _counts_classes(options: dict[str, list[str]]) -> bool:
    """A classifier's classes are labels, and any other family's a number."""
    first = {key: values[0] for key, values in options.items() if key != "model.classes"}
    return "family" in configure(first)["model"]


def _combinations(options: dict[str, list[str]]) -> list[dict[str, str]]:
    if not 0 < math.prod(map(len, options.values())) <= MOST_RUNS:
        raise TorchemError(f"A sweep must have from 1 to {MOST_RUNS:,} runs.")
    return [dict(zip(options, values)) for values in itertools.product(*options.values())]


def new_folder(chosen: str | None, name: str, overwrite: bool) -> Path:
    """The folder that holds a folder for each run."""
    folder = run_folder.choose(chosen, name)
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()) and not overwrite:
        raise TorchemError(
            f"{folder} is not empty. Choose another output_dir, or add overwrite=true."
        )
    return folder


def _words(run: dict[str, str]) -> list[str]:
    set_for_all = ("output_dir", "overwrite", "trainer.progress")
    return [f"{key}={value}" for key, value in run.items() if key not in set_for_all]


def run_quietly(arguments: list[str], folder: Path, number: str) -> Plain:
    """Returns the outcome. A failure is left in the run's folder, so that the others go on."""
    messages.tell(f"Run {number}: {' '.join(arguments)}")
    (folder / _ERROR).unlink(missing_ok=True)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            # A retry finds the folder that its killed worker began.
            train([*arguments, f"output_dir={folder}", "overwrite=true", "trainer.progress=false"])
    except Exception as error:
        message = messages.failure(error) or f"{type(error).__name__}: {error}"
        storage.write(folder / _ERROR, message.encode(errors="replace"))
    return _outcome(folder)


def _outcome(folder: Path) -> Plain:
    """A run's metrics, or its `error`."""
    if (folder / _ERROR).exists():
        return {"error": (folder / _ERROR).read_text("utf-8")}
    if not (folder / run_folder.METRICS).exists():
        return {"error": "No results here. On a cluster, output_dir must be on a shared disk."}
    return json.loads((folder / run_folder.METRICS).read_text("utf-8"))
