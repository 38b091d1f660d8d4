"""Checks shared by the constructors of networks and models."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral
from typing import Any

from torchem.errors import TorchemError


def count(name: str, value: Any, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise TorchemError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if most is not None and int(value) > most:
        raise TorchemError(f"{name} can be at most {most:,}, not {value:,}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str], context: str = "") -> str:
    """The option that the value names. Its case matters only where two options differ in it."""
    if isinstance(value, str) and (value in options or value.lower() in options):
        return value if value in options else value.lower()
    close = difflib.get_close_matches(str(value), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise TorchemError(f"{name} must be one of {', '.join(options)}{context}, not {value!r}.{hint}")


def structure_of(
    options: Mapping[str, Sequence[str]], chosen: Mapping[str, str], context: str = ""
) -> dict[str, str]:
    """How each parameter is learned: as chosen, or else by the first of its options."""
    structure = {name: allowed[0] for name, allowed in options.items()}
    for name, value in chosen.items():
        name = choice("A key of structure", name, options)
        structure[name] = choice(f"structure[{name!r}]", value, options[name], context)
    return structure


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TorchemError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def seed_of(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) < 2**28:
        raise TorchemError(f"seed must be a whole number from 0 to {2**28 - 1}, not {value!r}.")
    return int(value)
