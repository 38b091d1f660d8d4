"""`torchem train`: from a configuration to a finished run folder."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from torchem.cli import messages, network, run_folder, sheets
from torchem.cli.arguments import as_path, pairs
from torchem.cli.configuration import Config, configure, reconfigure
from torchem.data.columns import unquote
from torchem.data.dataset import Dataset
from torchem.data.generated import robot_arm, simple_regression
from torchem.data.source import Source
from torchem.data.table import table
from torchem.data.tremor import tremor
from torchem.errors import TorchemError
from torchem.models.state_space import StateSpaceModel

_SOURCES: dict[str, Callable[..., Source]] = {
    "robot_arm": robot_arm,
    "simple_regression": simple_regression,
    "table": table,
    "tremor": tremor,
}


def train(arguments: list[str]) -> None:
    show = "--cfg" in arguments
    given = pairs([word for word in arguments if not (show and word in ("--cfg", "job"))], "train")
    resumed = as_path(unquote(given.pop("resume"))) if "resume" in given else None
    config = configure(given) if resumed is None else reconfigure(resumed, given)
    if show:
        print(run_folder.as_yaml(config), end="")
        return

    source = _read(config["dataset"])
    dataset, model = _prepare(config, source)
    for note in source.notes:
        messages.tell(note)

    folder = resumed or run_folder.claim(
        config["output_dir"], config["dataset"]["name"], config["overwrite"]
    )
    checkpoint = folder / run_folder.CHECKPOINT
    try:
        # Lightning takes seconds to import, so most mistakes are reported before it is.
        from torchem.cli.fitting import fit

        if resumed is None:
            run_folder.write_config(folder, config)
        fit(model, dataset, config["trainer"], folder)
    except BaseException as error:
        if resumed is None and not checkpoint.exists():
            run_folder.clear(folder)  # Or the corrected command would be refused.
        elif isinstance(error, KeyboardInterrupt):
            messages.tell(f"To go on: {messages.resume_command(folder)}")
        raise
    run_folder.write_config(folder, config)
    print(messages.summary(_write_results(folder, model, source, dataset), folder))


def _read(config: Config) -> Source:
    arguments = {key: value for key, value in config.items() if key not in ("name", "suggested")}
    if config["name"] not in _SOURCES:
        raise TorchemError(f"dataset.name must be one of {', '.join(_SOURCES)}.")
    return _SOURCES[config["name"]](**arguments)


def _prepare(config: Config, source: Source) -> tuple[Dataset, StateSpaceModel]:
    """Build the dataset and the model, writing into `config` what was left to the data."""
    window = network.window_of(config["network"], source.times is not None)
    dataset = source.dataset(window)
    if "window" in config["network"]:
        config["network"]["window"] = window
    config["network"] = network.with_sizes(config["network"], source.x.shape[1], source.y.shape[1])
    if config["model"]["drift"] == "auto":
        config["model"]["drift"] = dataset.is_series
    torch.manual_seed(config["seed"])
    return dataset, StateSpaceModel(network.build(config["network"]), **config["model"])


def _write_results(
    folder: Path, model: StateSpaceModel, source: Source, dataset: Dataset
) -> dict[str, Any]:
    from lightning_fabric.utilities import move_data_to_device

    from torchem.reporting import write_report
    from torchem.reporting.metrics import evaluate

    x, _, times = dataset.train
    model.metadata["table"] = {
        "columns": asdict(source.columns),
        "last_time": None if times is None else float(times[-1]),
        "last_window": x[-1].tolist() if x.ndim == 3 else None,
    }
    model.save(folder / run_folder.MODEL)
    # The reports work on the CPU, wherever the training did.
    model.load_state_dict(move_data_to_device(model.state_dict(), torch.device("cpu")))
    evaluation = evaluate(model, dataset)
    metrics = json.dumps(evaluation.metrics, indent=2, allow_nan=False)
    (folder / run_folder.METRICS).write_text(metrics + "\n", encoding="utf-8")
    predictions = sheets.run_predictions(source, evaluation.train, evaluation.test)
    (folder / run_folder.PREDICTIONS).write_text(sheets.as_csv(predictions), encoding="utf-8")
    write_report(folder, model, dataset, evaluation)
    return evaluation.metrics
