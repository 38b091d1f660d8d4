"""The folder that holds one run: its files, and the lock that admits one writer at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Self, cast

import yaml
from filelock import FileLock, Timeout
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchem.cli import messages
from torchem.cli.arguments import as_path, escaped
from torchem.core import storage
from torchem.errors import TorchemError
from torchem.family.modules import Config

CONFIG = "config.yaml"
MODEL = "model.pt"
#: The model as it was before the last `torchem update`.
PREVIOUS = "model.previous.pt"
CHECKPOINT = "last.ckpt"
EVENTS = "tensorboard"
PREDICTIONS = "predictions.csv"
METRICS = "metrics.json"

# In the order of removal: what is left at any moment can still be resumed.
_RESULTS = ("report.html", "figures/*.png", METRICS, PREDICTIONS, PREVIOUS, MODEL)
_CONTENTS = (*_RESULTS, f"{EVENTS}/*tfevents*", CHECKPOINT, CONFIG)
_ADDED_TO_TABLE: Config = {"weight": None, "first_year": None}
_ADDED_TO_MODEL: dict[str, Config] = {
    "weights": {"pretrained": False, "noise": None},
    "switching": {"labels": None},
}


def choose(output_dir: str | None, name: str) -> Path:
    """The folder of a new run."""
    folder = _fresh(name) if output_dir is None else as_path(output_dir)
    if folder.exists() and not folder.is_dir():
        raise TorchemError(f"output_dir must be a folder, but {folder} is a file.")
    return folder


class Claim:
    """A run's hold on its locked folder. What was there stays until the run calls `settle`."""

    def __init__(self, folder: Path, config: Config, resumed: bool) -> None:
        self._folder = folder
        self._config = config
        self._resumed = resumed
        self._replaced = [] if resumed else _run_files(folder)
        self._settled = False
        if self._replaced and not config["overwrite"]:
            raise TorchemError(
                f"{folder} already holds {self._replaced[-1].relative_to(folder)}. Choose another "
                "output_dir, carry that run on with resume=, or replace it with overwrite=true."
            )
        for path in (
            *folder.glob(storage.UNFINISHED),
            *folder.glob(f"figures/{storage.UNFINISHED}"),
        ):
            path.unlink(missing_ok=True)
        if not resumed and not self._replaced:
            # From here on the run can be resumed, with or without a checkpoint.
            storage.write(folder / CONFIG, as_yaml(config).encode())

    @property
    def resumable(self) -> bool:
        """Whether `resume=` would carry on this run, and not the one it is to replace."""
        return self._settled or not self._replaced

    def settle(self) -> None:
        """The run has shown that it works: record its settings, and remove the run before it."""
        if self._settled:
            return
        with storage.writing(self._folder / CONFIG, as_yaml(self._config).encode()):
            _remove(self._folder, [p for p in self._replaced if p.name != CONFIG])
        self._settled = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Undo a new run that never got going, or the corrected command would be refused."""
        has_failed = isinstance(error, Exception) or (error and not self.resumable)
        if has_failed and not self._resumed and not self._settled:
            _remove(self._folder, [p for p in _run_files(self._folder) if p not in self._replaced])


def as_yaml(config: Config) -> str:
    return OmegaConf.to_yaml(escaped(config))


def read_config(folder: Path) -> Config:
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
    return _upgraded(cast(Config, config))


def _upgraded(config: Config) -> Config:
    """With the keys that an earlier release lacked, set to what that release did."""
    added = {
        "trainer": {"logger": None},
        "dataset": _ADDED_TO_TABLE if config["dataset"].get("name") == "table" else {},
        "model": _ADDED_TO_MODEL.get(str(config["model"].get("family", "weights")), {}),
    }
    for group, keys in added.items():
        config[group] |= {key: value for key, value in keys.items() if key not in config[group]}
    return config


def _run_files(folder: Path) -> list[Path]:
    return [path for pattern in _CONTENTS for path in folder.glob(pattern)]


def _remove(folder: Path, paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
    for path in (folder / EVENTS, folder / "figures"):
        with suppress(OSError):  # Not empty.
            path.rmdir()


def _fresh(name: str, attempt: int = 1) -> Path:
    """A new folder under outputs/, even if another run starts in the same second."""
    ending = f"_{attempt}" if attempt > 1 else ""
    folder = Path("outputs", f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}{ending}")
    folder.parent.mkdir(exist_ok=True)
    with suppress(FileExistsError):
        folder.mkdir()
        return folder
    return _fresh(name, attempt + 1)


@contextmanager
def locked(model: Path, *, wait: bool) -> Iterator[None]:
    """Hold the model's lock, by whichever path it is known. A killed writer's lock is freed."""
    model = model.resolve()
    lock = FileLock(model.with_name(f".{model.name}.lock"))
    try:
        held = lock.acquire(timeout=0)
    except Timeout:
        if not wait:
            raise TorchemError(
                f"Another torchem command is still writing to {model.parent}. Wait for it to end, "
                "or choose another output_dir."
            ) from None
        messages.tell(f"Waiting for another update or run of {model}.")
        held = lock.acquire()
    except OSError as error:
        raise storage.write_error(model.parent, error) from error
    with held:
        yield
