"""From the arguments of `torchem train` to one resolved configuration, by way of Hydra."""

import difflib
import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import torch
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchem.cli import run_folder
from torchem.cli.arguments import as_path, escaped
from torchem.core import registry
from torchem.data import options
from torchem.data.columns import unquote
from torchem.data.files import STANDARD_INPUT
from torchem.errors import TorchemError
from torchem.family.model import EMModel
from torchem.family.modules import Config

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

GROUPS = ("dataset", "network", "model", "trainer", "experiment")
_COLUMN_KEYS = ("target", "inputs", "time", "sequence", "weight", "split")
#: Values that are taken as typed, and never read by Hydra's grammar.
TEXT_KEYS = {
    "output_dir",
    "model.classes",
    *(f"dataset.{key}" for key in ("path", "missing", *_COLUMN_KEYS, *options.NAMES)),
}


def configure(given: dict[str, str]) -> Config:
    """The configuration of a new run."""
    config = _compose(given)
    has_network = any(key.lstrip("+").partition(".")[0] == "network" for key in given)
    model = config["model"]
    if "family" in model:
        if has_network:
            raise TorchemError(
                "This model takes no network settings. For model=latent, name a module of your "
                "own with model.dynamics._target_=MODULE.CLASS."
            )
        config["network"] = {}
    elif has_network and model["members"] == "auto":
        raise TorchemError("model.members=auto builds its own networks. Leave network out.")
    elif has_network and model["members"] is None:
        model["members"] = 1
    for group in ("dataset", "network", "model"):
        for key, value in config[group].items():
            if value == "???":
                raise TorchemError(f"This {group} needs {group}.{key}=... to be given.")
    path, is_own = config["dataset"].get("path", ""), "_target_" in config["dataset"]
    if not isinstance(path, str) and not is_own:
        raise TorchemError("dataset.path must name a file.")
    # The `path` of a constructor need not name a file.
    if path and isinstance(path, str) and (not is_own or as_path(path).exists()):
        config["dataset"]["path"] = _absolute(path)
    return _checked(config)


def reconfigure(folder: Path, given: dict[str, str]) -> Config:
    """The configuration of the run in `folder`, with the few changes that a resume allows."""
    config = run_folder.read_config(folder)
    if config["dataset"].get("path") == STANDARD_INPUT and "dataset.path" not in given:
        raise TorchemError(
            f"The run in {folder} read standard input, and kept no copy. Give the same rows again "
            "with dataset.path=FILE, or pipe them in with dataset.path=-."
        )
    # A cluster's answers are unpickled, which runs code.
    cluster = config["trainer"]["ray"]
    if cluster not in (None, "local") and "trainer.ray" not in given:
        raise TorchemError(
            f"The run in {folder} used the Ray cluster {cluster}. If you trust it, add "
            f"trainer.ray={cluster}, and else trainer.ray=null."
        )
    for key, value in given.items():
        group, _, name = key.partition(".")
        if group == "trainer" and name:
            # A logger is replaced whole, by all the keys that speak of it.
            name = name.partition(".")[0]
            same = {one: given[one] for one in given if one.split(".")[:2] == [group, name]}
            config["trainer"][name] = _compose(same)["trainer"][name]
        elif key == "overwrite":
            config[key] = _compose({key: value})[key]
        elif key == "dataset.path" and "path" in config["dataset"]:
            config["dataset"]["path"] = _absolute(unquote(value))
        else:
            raise TorchemError(
                f"{key} cannot change when a run is resumed; only trainer.* and dataset.path "
                "can. Start a new run instead."
            )
    return _checked(config)


def _absolute(path: str) -> str:
    """A resumed run must find the file from any working folder."""
    return path if path == STANDARD_INPUT else str(as_path(path).absolute())


def _compose(given: dict[str, str]) -> Config:
    return _composed(overrides(given), resolve=True)


def _composed(typed: list[str], resolve: bool) -> Config:
    with plain_errors(), initialize_config_dir(str(CONF), version_base="1.3"):
        return cast(Config, OmegaConf.to_container(compose("config", typed), resolve=resolve))


def overrides(given: dict[str, str]) -> list[str]:
    """The arguments in Hydra's grammar."""
    given = {key.lstrip("+"): value for key, value in given.items()}
    if "dataset._target_" in given:
        given.setdefault("dataset", "custom")
    choices = [_choice(key, value) for key, value in given.items() if key in GROUPS]
    known = _keys(_composed(choices, resolve=False))
    return choices + [_override(key, given[key], known) for key in given if key not in GROUPS]


@contextmanager
def plain_errors() -> Iterator[None]:
    """Hydra's errors as one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        typed = getattr(error, "override", None)
        reason = str(error).partition("\n")[0]
        raise TorchemError(f"Cannot read {typed or 'the settings'}: {reason}") from error


def _choice(group: str, name: str) -> str:
    choices = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
    if group == "model" and name not in choices:
        choices += registry.plugins()
        if name in choices:
            ConfigStore.instance().store(name, _plugin_config(name), group)
    if name not in choices:
        raise TorchemError(f"{group} must be one of {', '.join(choices)}; got {name!r}.")
    return f"{group}={name}"


def _plugin_config(name: str) -> Config:
    """A plugin's settings are its constructor's arguments."""
    kind = registry.model_class(name)
    if not (isinstance(kind, type) and issubclass(kind, EMModel)):
        raise TorchemError(f"The family {name!r} must be a subclass of torchem.EMModel.")
    return {"family": name} | {
        key: "???" if one.default is one.empty else escaped(one.default)
        for key, one in inspect.signature(kind).parameters.items()
        if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
    }


def _override(key: str, value: str, known: list[str]) -> str:
    # A constructor, and the model, check these keys for themselves.
    parent = ".".join(key.split(".")[:2])
    free = ("network.", "trainer.logger.", *["dataset."] * ("dataset._target_" in known))
    if key not in known and not (key.startswith(free) or (parent in known and "model." in parent)):
        if key in (*TEXT_KEYS, "dataset.lags"):
            raise TorchemError(f"This dataset has no {key}. For your own file, add dataset=table.")
        for other in sorted(CONF.glob("model/*.yaml")):
            if parent in _keys(OmegaConf.to_container(OmegaConf.load(other)), "model."):
                raise TorchemError(
                    f"This model has no {key}. It is a setting of model={other.stem}."
                )
        close = [name for name in known if name.endswith(f".{key}")]
        close += difflib.get_close_matches(key, [*known, *GROUPS, "resume"], n=1)
        hint = f"Did you mean {close[0]}?" if close else "Add --cfg job to list the settings."
        raise TorchemError(f"There is no setting {key}. {hint}")
    # A switching model's classes are a count, and a classifier's are labels.
    counts = key == "model.classes" and "model.family" in known
    if key in TEXT_KEYS and value != "null" and not counts:
        value = quoted(unquote(value))
    return f"{key}={value}" if key in known else f"++{key}={value}"


def quoted(text: str) -> str:
    """As a value that Hydra's grammar takes for this very text."""
    return QuotedString(escaped(text), Quote.single).with_quotes()


def _keys(node: Any, prefix: str = "") -> list[str]:
    """Every key in it, at any depth."""
    items = node.items() if isinstance(node, dict) else ()
    return [
        key for name, value in items for key in (prefix + name, *_keys(value, f"{prefix}{name}."))
    ]


def _checked(config: Config) -> Config:
    device = config["trainer"]["accelerator"]
    whole = "a whole number from 0", lambda value: type(value) is int and 0 <= value < 2**63
    flag = "true or false", lambda value: type(value) is bool
    rules: dict[str, tuple[str, Callable[[Any], bool]]] = {
        **dict.fromkeys(("seed", "dataset.seed", "trainer.max_iter"), whole),
        **dict.fromkeys(("trainer.progress", "overwrite"), flag),
        "trainer.tol": ("0 or more", lambda tol: type(tol) in (int, float) and 0 <= tol < math.inf),
        "trainer.ray": ("local or an address", lambda value: isinstance(value, str | None)),
        "model.structure": ("like {R:full}", lambda value: isinstance(value, dict | None)),
    }
    for key, (expected, holds) in rules.items():
        group, _, name = key.rpartition(".")
        if not holds(value := config[group].get(name) if group else config[name]):
            raise TorchemError(f"{key} must be {expected}; got {value!r}.")
    if device != "cpu" and not (device == "cuda" and torch.cuda.is_available()):
        raise TorchemError(f"trainer.accelerator must be cpu, or cuda if present; got {device!r}.")
    return config
