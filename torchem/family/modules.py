"""Builds the objects that a config names. Predicting needs this too, so it does without Hydra."""

import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torch import nn

from torchem.errors import TorchemError

#: A run's settings as Hydra composed them, or one group of them.
Config = dict[str, Any]

DEFAULT_WINDOW = 8

_INPUTS = "inputs n_inputs num_inputs in_features input_size input_dim in_dim n_in d_in"
_OUTPUTS = "outputs n_outputs num_outputs out_features output_size output_dim out_dim n_out d_out"
#: What constructors call their sizes.
INPUTS, OUTPUTS = _INPUTS.split(), _OUTPUTS.split()


def window_of(config: Config, is_series: bool) -> int | None:
    """How many rows the network reads at once, or None for plain rows."""
    window = config.get("window")
    if window == "auto":
        return DEFAULT_WINDOW if is_series else None
    if window is not None and (type(window) is not int or window < 1):
        raise TorchemError(f"network.window must be a whole number from 1; got {window!r}.")
    if window is not None and window > 1 and not is_series:
        raise TorchemError(
            "network.window needs a series, but these rows are independent. "
            "For a table, set dataset.time to a column, or to row for the file's order."
        )
    return window


def with_sizes(config: Config, inputs: int, outputs: int, key: str = "network") -> Config:
    """The config, with the data's sizes wherever the constructor asks and the user has not said."""
    return filled(config, dict.fromkeys(INPUTS, inputs) | dict.fromkeys(OUTPUTS, outputs), key)


def filled(config: Config, sizes: dict[str, int], key: str = "network") -> Config:
    """The same for sizes by name."""
    asked = inspect.signature(_constructor(config["_target_"], key)).parameters
    return config | {name: sizes[name] for name in asked if name in sizes and name not in config}


def names_code(part: object) -> bool:
    return isinstance(part, dict) and "_target_" in part


def own_modules(config: Config) -> nn.Module | tuple[nn.Module, ...] | None:
    """The modules of a run that its model file may not be able to rebuild."""
    if config["network"]:
        ours = str(config["network"].get("_target_")).startswith("torchem.networks.")
        return None if ours else build(config["network"])
    maps = {f"model.{key}": value for key, value in config["model"].items() if key != "likelihood"}
    modules = tuple(build(value, key) for key, value in maps.items() if names_code(value))
    return modules if len(modules) > 1 else next(iter(modules), None)


def own_likelihood(config: Config) -> nn.Module | None:
    """The `Likelihood` that a run's `model.likelihood._target_` names, if it names one."""
    part = config["model"].get("likelihood")
    if isinstance(part, dict) and not names_code(part):
        raise TorchemError("A likelihood of your own needs model.likelihood._target_=MODULE.CLASS.")
    return build(part, "model.likelihood") if isinstance(part, dict) else None


def build(config: Config, key: str = "network") -> nn.Module:
    """`key` is where the user wrote this config."""
    target = config.get("_target_")
    constructor = _constructor(target, key)
    arguments = {name: one for name, one in config.items() if name not in ("_target_", "window")}
    if config.get("window") and "window" in inspect.signature(constructor).parameters:
        arguments["window"] = config["window"]
    network = _called(constructor, arguments, target, key)
    if not isinstance(network, nn.Module):
        raise TorchemError(f"{target} gave a {type(network).__name__}, not a torch.nn.Module.")
    return network


def instantiate(config: Any, key: str, **offered: Any) -> Any:
    """Call every `_target_` in the config, the innermost first, as Hydra's `instantiate` does.

    Hydra's would also interpolate the text in it, which has been resolved once already. This
    calls anything, so a stored config must have passed the check of trust. The outermost
    constructor also gets those of `offered` that it asks for.
    """
    if isinstance(config, list):
        return [instantiate(item, key) for item in config]
    if not isinstance(config, dict):
        return config
    arguments = {name: instantiate(value, f"{key}.{name}") for name, value in config.items()}
    if not names_code(config):
        return arguments
    target = arguments.pop("_target_")
    constructor = _imported(target, key)
    with suppress(TypeError, ValueError):  # It has no signature.
        asked = inspect.signature(constructor).parameters
        arguments = {name: offered[name] for name in asked if name in offered} | arguments
    return _called(constructor, arguments, target, key)


def targets_in(config: Any) -> list[str]:
    """Everything that `instantiate` would import."""
    if not isinstance(config, dict | list):
        return []
    parts = config.values() if isinstance(config, dict) else config
    outermost = [str(config["_target_"])] if isinstance(config, dict) and names_code(config) else []
    return outermost + [target for part in parts for target in targets_in(part)]


def _called(constructor: Callable[..., Any], arguments: Config, target: Any, key: str) -> Any:
    try:
        with beside(target):
            return constructor(**arguments)
    except TorchemError:
        raise
    except Exception as error:  # The user's own code may fail in any way.
        raise TorchemError(
            f"Cannot build {target} from {arguments}: {error}. Set arguments by {key}.NAME=VALUE."
        ) from error


@contextmanager
def beside(target: Any) -> Iterator[None]:
    """Lets the target import from the working folder, if that is where it lies.

    At any other time, a file there could answer one of the libraries' optional imports.
    """
    here, package = str(Path.cwd()), re.split("[.:]", str(target))[0]
    is_needed = here not in sys.path and not _is_installed(package)
    sys.path += [here] * is_needed
    try:
        yield
    finally:
        if is_needed:
            sys.path.remove(here)


def _is_installed(package: str) -> bool:
    return any(finder.find_spec(package, None) for finder in sys.meta_path)


def _imported(target: Any, key: str) -> Any:
    try:
        with beside(target):
            return pkgutil.resolve_name(str(target))
    except Exception as error:  # Importing runs the user's own code.
        raise TorchemError(
            f"Cannot import {key}._target_={target} ({type(error).__name__}: {error}). Write "
            "MODULE.CLASS, such as my_nets.Wide for my_nets.py in the working folder."
        ) from error


def _constructor(target: Any, key: str) -> Callable[..., Any]:
    named = _imported(target, key)
    if isinstance(named, type) and issubclass(named, nn.Module):
        return named
    # A run folder may come from someone else, so its config must not call just any function.
    if inspect.isfunction(named):
        home = Path.cwd().joinpath(*named.__module__.split("."))
        if Path(inspect.getfile(named)) in (home.with_suffix(".py"), home / "__init__.py"):
            return named
    raise TorchemError(
        f"{key}._target_={target} must be a subclass of torch.nn.Module, or a function in the "
        "working folder that returns one."
    )
