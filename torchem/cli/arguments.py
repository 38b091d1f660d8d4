"""The commands' KEY=VALUE arguments, and `trust=`, which says what code a run folder may name.

A run folder may come from someone else, and importing a module runs its code.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchem.cli.messages import as_command
from torchem.data.columns import unquote
from torchem.data.frames import nearest
from torchem.errors import TorchemError
from torchem.family.modules import Config, names_code, targets_in


def pairs(arguments: Sequence[str], command: str) -> dict[str, str]:
    """The value is everything after the first `=`. The last of a repeated key wins."""
    given = {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals or not re.fullmatch(r"\+{0,2}\w[\w./]*", key):
            raise TorchemError(
                f"Expected KEY=VALUE, but got {argument!r}. Put quotes around a value that has "
                f"spaces; `torchem {command} --help` lists the keys."
            )
        if not value:
            raise TorchemError(f"{key}= needs a value.")
        given[key] = value
    return given


def options_of(
    arguments: Sequence[str], command: str, needed: Sequence[str], optional: Sequence[str]
) -> dict[str, str]:
    """For a command with a fixed list of keys. `needed` are written as KEY=EXAMPLE."""
    given = {key: unquote(value) for key, value in pairs(arguments, command).items()}
    required = [example.partition("=")[0] for example in needed]
    known = [*required, *optional]
    for key in given:
        if key not in known:
            hint = nearest(key, known) or nearest(f"dataset.{key}", known)
            taken = ", ".join([*needed, *optional])
            raise TorchemError(f"{command} has no option {key}; it takes {taken}.{hint}")
    if not given.keys() >= set(required):
        raise TorchemError(f"{command} needs exactly one {' and one '.join(needed)}.")
    return given


def as_path(text: str) -> Path:
    # Not every shell expands the ~ in KEY=~/file.
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def escaped(value: Any) -> Any:
    """The value with every `${` protected from interpolation."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


_BUILT_IN = r"(torchem\.networks(\.\w+)?|torch\.nn)\.[A-Z]\w*"


def split_trusted(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The other arguments, and the names in `trust=A,B`."""
    words = [word for word in arguments if word.startswith("trust=")]
    names = [name for word in words for name in word.removeprefix("trust=").split(",")]
    return [word for word in arguments if word not in words], names


def foreign_code(config: Config, training: bool) -> list[str]:
    """The targets that are not built in. One in the working folder may have come with the run."""
    parts = [config["network"], *config["model"].values()]
    targets = [str(part["_target_"]) for part in parts if names_code(part)]
    targets = [one for one in targets if not re.fullmatch(_BUILT_IN, one)]
    if training:  # Only training builds these. They need not be modules, so none is built in.
        targets += targets_in([config["dataset"], config["trainer"]["logger"]])
    return [*dict.fromkeys(targets)]


def check_trusted(
    config: Config, folder: Path, trusted: Sequence[str], training: bool = False
) -> None:
    """Refuse a config that names foreign code which is not `trusted`."""
    foreign = foreign_code(config, training)
    if set(foreign) - set(trusted):
        raise TorchemError(
            f"The run in {folder} needs {' and '.join(foreign)}, and importing runs code. If you "
            f"trust this code, add {as_command(['trust=' + ','.join(foreign)])}"
        )
