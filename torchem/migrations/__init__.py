"""Every migration of saved files. They work on plain values, and know no model's classes."""

from typing import Any

from torchem.core.format import VERSION
from torchem.core.plain import Migration, Plain
from torchem.migrations import early, version_3


def of_file(contents: Plain) -> Plain:
    """A file's contents, with all but the state's own records in the present format."""
    if contents["version"] == VERSION:
        return contents
    contents = early.with_schema(contents)
    return contents | {"network": contents["network"] and version_3.network(contents["network"])}


def now_automatic(contents: Plain) -> tuple[str, ...]:
    """The settings whose default has become "auto" since. A resumed run keeps what it had."""
    return ("drift", "noise") if contents["version"] < 4 else ()


def migration(state: Plain) -> tuple[Plain, Migration | None]:
    """A `state_dict` of any version in the present outline, and what its records still need."""
    if "version" not in state:
        return version_3.outline(early.outline(state)), _from_early
    if state["version"] == VERSION:
        return state, None
    return version_3.outline(state), _from_version_3


def _from_early(name: str, plain: Any, keys: list[str]) -> Plain:
    plain = _from_version_3(name, early.record(name, plain, keys), keys)
    # Those releases ignored any other key, and the conversions leave some behind.
    return {key: item for key, item in plain.items() if key in keys}


def _from_version_3(name: str, plain: Plain, keys: list[str]) -> Plain:
    return version_3.REWRITTEN[name](plain) if name in version_3.REWRITTEN else plain
