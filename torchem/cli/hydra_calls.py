"""What is left to Hydra itself: `--info`, and sweeps by a sweeper or launcher plugin."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf

from torchem.cli.arguments import pairs
from torchem.cli.configuration import CONF, overrides, plain_errors, quoted
from torchem.errors import TorchemError

_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
#: Where Hydra notes each job's arguments, whichever process ran it.
_JOB_ARGUMENTS = ".hydra/overrides.yaml"


def split_hydras(given: dict[str, str]) -> tuple[dict[str, str], list[str]]:
    """The settings of a run, and the overrides of Hydra's own."""
    keys = [key for key in given if key.lstrip("+").startswith(("hydra/", "hydra."))]
    others = {key: value for key, value in given.items() if key not in keys}
    return others, [f"{key}={given[key]}" for key in keys]


@contextmanager
def _hydra() -> Iterator[Any]:
    """Hydra's main object. It is no longer the global one, so each run can compose its config."""
    with initialize_config_dir(str(CONF), "torchem", version_base="1.3"):
        hydra = GlobalHydra.instance().hydra
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    try:
        with plain_errors():
            yield hydra
    finally:  # Hydra takes over the process's logging.
        root.setLevel(level)
        root.handlers = handlers


def info(arguments: list[str]) -> None:
    """`torchem train --info [TOPIC]`."""
    place = arguments.index("--info")
    before, after = arguments[:place], arguments[place + 1 :]
    topic = after.pop(0) if after and "=" not in after[0] else "all"
    if topic not in _TOPICS:
        raise TorchemError(f"--info takes one of {', '.join(_TOPICS)}; got {topic!r}.")
    given, hydras = split_hydras(pairs(before + after, "train"))
    if "resume" in given:
        raise TorchemError("--info shows how a new run is composed. With resume=, use --cfg job.")
    typed = overrides(given) + hydras
    with _hydra() as hydra:
        # Under --info, Hydra would answer a mistake with a traceback and an exit.
        hydra.config_loader.load_configuration("config", typed, RunMode.RUN)
        hydra.show_info(topic, "config", typed)


def multirun(typed: list[str], folder: Path, job: Callable[[list[str], int], Any]) -> None:
    """The sweeper chooses each run's arguments, and is told what `job` returns for them."""

    def task(_: Any) -> Any:
        run = HydraConfig.get()
        return job(list(run.overrides.task), run.job.num)

    for earlier in folder.glob(f"*/{_JOB_ARGUMENTS}"):
        earlier.unlink()
    ours = [f"hydra.sweep.dir={quoted(str(folder))}", "hydra/job_logging=none"]
    with _hydra() as hydra:
        hydra.multirun("config", task, [*typed, *ours])


def launched(folder: Path) -> dict[int, dict[str, str]]:
    """The arguments that the sweeper chose for each run, by its number."""
    files = {int(file.parts[-3]): file for file in folder.glob(f"[0-9]*/{_JOB_ARGUMENTS}")}
    words: dict[int, Any] = {at: OmegaConf.to_container(OmegaConf.load(files[at])) for at in files}
    return {at: pairs([word.lstrip("+") for word in words[at]], "train") for at in sorted(words)}
