"""The model families: torchem's own, and those of installed packages.

A file or a config holds only a name, and nothing is imported unless it is registered here.
"""

from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any, NamedTuple

from torchem.errors import TorchemError

ENTRY_POINTS = "torchem.families"


class Family(NamedTuple):
    """Classes are given as `module:name`, and imported when first needed."""

    #: By the name that their files hold.
    models: dict[str, str]
    #: None leaves `torchem train` to the command that serves any model of rows.
    command: str | None = None


#: By their `model.family` in a config.
BUILT_IN: dict[str, Family] = {}


@cache
def plugins() -> dict[str, Family]:
    points = entry_points(group=ENTRY_POINTS)
    return {point.name: Family({point.name: point.value}) for point in points}


def family(name: str) -> Family:
    if (entry := BUILT_IN.get(name) or plugins().get(name)) is None:
        raise TorchemError(f"There is no model.family {name!r}. Choose one with model=NAME.")
    return entry


def model_class(name: str) -> Any:
    if (home := _homes(BUILT_IN).get(name) or _homes(plugins()).get(name)) is None:
        raise TorchemError(
            f"This torchem has no model family {name!r}. Install the package that adds it, or "
            "upgrade torchem."
        )
    try:
        return resolve_name(home)
    except Exception as error:  # Importing runs the package's own code.
        raise TorchemError(f"The family {name!r} cannot import {home}: {error!r}.") from error


def name_of(kind: type) -> str | None:
    """The name under which this very class is registered."""
    package = kind.__module__.partition(".")[0]
    for name, home in _homes(BUILT_IN if package == "torchem" else plugins()).items():
        # Looking at the path first spares importing every other family.
        if home.startswith(package) and home.endswith(kind.__name__) and model_class(name) is kind:
            return name
    return None


def _homes(families: dict[str, Family]) -> dict[str, str]:
    return {name: home for entry in families.values() for name, home in entry.models.items()}
