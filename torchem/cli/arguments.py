"""KEY=VALUE arguments, and text that must stay text on its way through OmegaConf."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchem.errors import TorchemError


def pairs(arguments: Sequence[str], command: str) -> dict[str, str]:
    """The value is everything after the first `=`. The last of a repeated key wins."""
    found = {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals or not re.fullmatch(r"\+{0,2}\w[\w./]*", key):
            raise TorchemError(
                f"Expected KEY=VALUE, but got {argument!r}. Put quotes around a value that has "
                f"spaces; `torchem {command} --help` lists the keys."
            )
        if not value:
            raise TorchemError(f"{key}= needs a value.")
        found[key] = value
    return found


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
