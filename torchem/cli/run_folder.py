"""The folder that holds one run."""

import itertools
import json
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchem.cli.arguments import as_path, escaped
from torchem.errors import TorchemError

CONFIG = "config.yaml"
MODEL = "model.pt"
CHECKPOINT = "last.ckpt"
EVENTS = "tensorboard"
PREDICTIONS = "predictions.csv"
METRICS = "metrics.json"

_FILES = (CONFIG, MODEL, CHECKPOINT, PREDICTIONS, METRICS, "report.html")
_CONTENTS = (*_FILES, f"{EVENTS}/*tfevents*", "figures/*.png")


def claim(output_dir: str | None, name: str, overwrite: bool) -> Path:
    """A folder for a new run. Another run's files are removed only if `overwrite` says so."""
    folder = _fresh(name) if output_dir is None else as_path(output_dir)
    if folder.exists() and not folder.is_dir():
        raise TorchemError(f"output_dir must be a folder, but {folder} is a file.")
    if found := _run_files(folder):
        if not overwrite:
            raise TorchemError(
                f"{folder} already holds {found[0].relative_to(folder)}. Choose another "
                "output_dir, carry that run on with resume=, or replace it with overwrite=true."
            )
        clear(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # Of two runs that start at once, only one can create this.
    (folder / CONFIG).touch(exist_ok=False)
    return folder


def clear(folder: Path) -> None:
    """Remove what a run writes, and any folders that this leaves empty."""
    for path in _run_files(folder):
        path.unlink()
    for path in (folder / EVENTS, folder / "figures"):
        with suppress(OSError):
            path.rmdir()


def as_yaml(config: dict[str, Any]) -> str:
    return OmegaConf.to_yaml(escaped(config))


def write_config(folder: Path, config: dict[str, Any]) -> None:
    (folder / CONFIG).write_text(as_yaml(config), encoding="utf-8")


def write_scores(folder: Path, metrics: dict[str, Any], predictions: str) -> None:
    text = json.dumps(metrics, indent=2, allow_nan=False)
    (folder / METRICS).write_text(text + "\n", encoding="utf-8")
    (folder / PREDICTIONS).write_text(predictions, encoding="utf-8")


def read_config(folder: Path) -> dict[str, Any]:
    path = folder / CONFIG
    if not path.is_file():
        raise TorchemError(f"{folder} is not a run folder: it has no {CONFIG}.")
    try:
        config = OmegaConf.to_container(OmegaConf.load(path), resolve=True)
    except (OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
        raise TorchemError(f"{path} is damaged: {' '.join(str(error).split())}") from error
    groups = ("dataset", "network", "model", "trainer")
    if not isinstance(config, dict) or not all(isinstance(config.get(key), dict) for key in groups):
        raise TorchemError(f"{path} was not written by torchem train.")
    return cast(dict[str, Any], config)


def _run_files(folder: Path) -> list[Path]:
    return [path for pattern in _CONTENTS for path in folder.glob(pattern)]


def _fresh(name: str) -> Path:
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}"
    attempts = itertools.count(2)
    folder = Path("outputs", stem)
    folder.parent.mkdir(exist_ok=True)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = folder.with_name(f"{stem}_{next(attempts)}")
        else:
            return folder
