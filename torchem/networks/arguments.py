"""Checks shared by the constructors of networks and models."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

from torchem.errors import TorchemError


def count(name: str, value: Any, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise TorchemError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if most is not None and int(value) > most:
        raise TorchemError(f"{name} can be at most {most:,}, not {value:,}.")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise TorchemError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value.lower()


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TorchemError(f"{name} must be True or False; got {value!r}.")
    return bool(value)
