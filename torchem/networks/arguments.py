"""Checks shared by the networks' constructors."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

from torchem.errors import TorchemError


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise TorchemError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise TorchemError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value.lower()
