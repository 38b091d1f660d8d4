"""From the arguments of `torchem train` to one resolved configuration, by way of Hydra."""

import difflib
import math
from pathlib import Path
from typing import Any, cast

import torch
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchem.cli import run_folder
from torchem.cli.arguments import Config, as_path, escaped
from torchem.errors import TorchemError
from torchem.tables import options
from torchem.tables.files.reading import STANDARD_INPUT
from torchem.tables.schema import unquote

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

_GROUPS = ("dataset", "network", "model", "trainer", "experiment")
_LATENT_KEYS = ("state_dim", "dynamics", "observation", "kernels", "refine")
#: Values that are taken as typed, and never read by Hydra's grammar.
TEXT_KEYS = {"output_dir", "model.classes"} | {
    f"dataset.{key}"
    for key in ("path", "target", "inputs", "time", "sequence", "missing", "split", *options.NAMES)
}


def configure(given: dict[str, str]) -> Config:
    """The configuration of a new run."""
    config = _compose(given)
    if "family" in config["model"]:
        if any(key.lstrip("+").partition(".")[0] == "network" for key in given):
            raise TorchemError(
                "This model takes no network settings. For model=latent, name a module of your "
                "own with model.dynamics._target_=MODULE.CLASS."
            )
        config["network"] = {}
    for group in ("dataset", "network"):
        for key, value in config[group].items():
            if value == "???":
                raise TorchemError(f"This {group} needs {group}.{key}=... to be given.")
    if "path" in config["dataset"]:
        if not isinstance(config["dataset"]["path"], str):
            raise TorchemError("dataset.path must name a file.")
        config["dataset"]["path"] = _lasting(config["dataset"]["path"])
    return _checked(config)


def reconfigure(folder: Path, given: dict[str, str]) -> Config:
    """The configuration of the run in `folder`, with the few changes that a resume allows."""
    config = run_folder.read_config(folder)
    if config["dataset"].get("path") == STANDARD_INPUT and "dataset.path" not in given:
        raise TorchemError(
            f"The run in {folder} read standard input, and kept no copy. Give the same rows again "
            "with dataset.path=FILE, or pipe them in with dataset.path=-."
        )
    for key, value in given.items():
        group, _, name = key.partition(".")
        if group == "trainer" and name:
            config["trainer"][name] = _compose({key: value})["trainer"][name]
        elif key == "overwrite":
            config[key] = _compose({key: value})[key]
        elif key == "dataset.path" and "path" in config["dataset"]:
            config["dataset"]["path"] = _lasting(unquote(value))
        else:
            raise TorchemError(
                f"{key} cannot change when a run is resumed; only trainer.* and dataset.path "
                "can. Start a new run instead."
            )
    return _checked(config)


def _lasting(path: str) -> str:
    """A resumed run must find the file from any working folder."""
    return path if path == STANDARD_INPUT else str(as_path(path).absolute())


def _compose(given: dict[str, str]) -> Config:
    given = {key.lstrip("+"): value for key, value in given.items()}
    choices = [_choice(key, value) for key, value in given.items() if key in _GROUPS]
    values = {key: value for key, value in given.items() if key not in _GROUPS}
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            known = _keys(OmegaConf.to_container(compose("config", choices)))
            overrides = [_override(key, value, known) for key, value in values.items()]
            config = compose("config", choices + overrides)
        return cast(Config, OmegaConf.to_container(config, resolve=True))
    except (HydraException, OmegaConfBaseException) as error:
        typed = getattr(error, "override", None)
        reason = str(error).partition("\n")[0]
        raise TorchemError(f"Cannot read {typed or 'the settings'}: {reason}") from error


def _choice(group: str, name: str) -> str:
    choices = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
    if name not in choices:
        raise TorchemError(f"{group} must be one of {', '.join(choices)}; got {name!r}.")
    return f"{group}={name}"


def _override(key: str, value: str, known: list[str]) -> str:
    # A network's constructor, and the model, check these keys for themselves.
    maps = [f"{name}." for name in ("model.dynamics", "model.observation") if name in known]
    if key not in known and not key.startswith(("network.", "model.structure.", *maps)):
        if key in (*TEXT_KEYS, "dataset.lags"):
            raise TorchemError(f"This dataset has no {key}. For your own file, add dataset=table.")
        if key.startswith("model.") and key.split(".")[1] in _LATENT_KEYS and not maps:
            raise TorchemError(f"This model has no {key}. It is a setting of model=latent.")
        close = [name for name in known if name.endswith(f".{key}")]
        close += difflib.get_close_matches(key, [*known, *_GROUPS, "resume"], n=1)
        hint = f"Did you mean {close[0]}?" if close else "Add --cfg job to list the settings."
        raise TorchemError(f"There is no setting {key}. {hint}")
    # A switching model's classes are a count, and a classifier's are labels.
    counts = key == "model.classes" and "model.family" in known
    if key in TEXT_KEYS and value != "null" and not counts:
        value = QuotedString(escaped(unquote(value)), Quote.single).with_quotes()
    return f"{key}={value}" if key in known else f"++{key}={value}"


def _keys(node: Any, prefix: str = "") -> list[str]:
    keys = []
    for name, value in node.items():
        keys.append(prefix + name)
        if isinstance(value, dict):
            keys += _keys(value, f"{prefix}{name}.")
    return keys


def _checked(config: Config) -> Config:
    trainer = config["trainer"]
    seeds = {"seed": config["seed"], "dataset.seed": config["dataset"]["seed"]}
    for key, seed in seeds.items():
        _require(type(seed) is int and 0 <= seed < 2**63, key, "a whole number from 0", seed)
    limit, tol = trainer["max_iter"], trainer["tol"]
    _require(type(limit) is int and limit >= 0, "trainer.max_iter", "a whole number from 0", limit)
    _require(type(tol) in (int, float) and 0 <= tol < math.inf, "trainer.tol", "0 or more", tol)
    flags = {"trainer.progress": trainer["progress"], "overwrite": config["overwrite"]}
    for key, flag in flags.items():
        _require(type(flag) is bool, key, "true or false", flag)
    device = trainer["accelerator"]
    usable = device == "cpu" or (device == "cuda" and torch.cuda.is_available())
    _require(usable, "trainer.accelerator", "cpu, or cuda on a machine that has it", device)
    address = trainer["ray"]
    _require(
        address is None or isinstance(address, str), "trainer.ray", "local or an address", address
    )
    structure = config["model"]["structure"]
    _require(isinstance(structure, dict), "model.structure", "like {R:full}", structure)
    return config


def _require(holds: bool, key: str, expected: str, value: Any) -> None:
    if not holds:
        raise TorchemError(f"{key} must be {expected}; got {value!r}.")
