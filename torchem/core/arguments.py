"""Checks shared by the constructors of networks and models."""

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import wraps
from numbers import Integral
from typing import Any, TypeVar, cast

from torchem.errors import TorchemError

Named = TypeVar("Named", bound=Callable[..., Any])


def count(name: str, value: Any, most: int | None = None, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise TorchemError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise TorchemError(f"{name} can be at most {most:,}, not {value:,}.")
    return int(value)


def count_or_auto(name: str, value: Any, most: int, least: int = 1) -> int | None:
    """None for "auto"."""
    if isinstance(value, str):
        if value.lower() != "auto":
            raise TorchemError(f"{name} must be a whole number or 'auto', not {value!r}.")
        return None
    return count(name, value, most, least)


def choice(name: str, value: Any, options: Collection[str], context: str = "") -> str:
    """The option that the value names. Its case matters only where two options differ in it."""
    if isinstance(value, str) and (value in options or value.lower() in options):
        return str(value if value in options else value.lower())
    hint = _hint(str(value), options)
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


def require_fixed_values(
    structure: Mapping[str, str], given: Collection[str], may_be_zero: Collection[str]
) -> None:
    for name, form in structure.items():
        if form == "fixed" and name not in (*given, *may_be_zero):
            raise TorchemError(f"{name} is to stay fixed, so give its value as {name}=.")


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TorchemError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def seed_of(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) < 2**28:
        raise TorchemError(f"seed must be a whole number from 0 to {2**28 - 1}, not {value!r}.")
    return int(value)


def suggesting(owner: Named) -> Named:
    """A function, or a class's constructor and methods, that name the nearest right keyword."""
    if isinstance(owner, type):
        for name, member in [*vars(owner).items()]:
            is_public = name == "__init__" or not name.startswith(("_", "forward"))
            if inspect.isfunction(member) and is_public and member.__code__.co_argcount > 1:
                setattr(owner, name, suggesting(member))
        return owner

    @wraps(owner)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return owner(*arguments, **keywords)
        except TypeError as error:
            known = inspect.signature(owner).parameters
            wrong = [name for name in keywords if name not in known]
            if wrong and all(part.kind is not part.VAR_KEYWORD for part in known.values()):
                error.args = (f"{error}.{_hint(wrong[0], known.keys() - {'self'})}",)
            raise

    return cast(Named, call)


def _hint(wrong: str, options: Collection[str]) -> str:
    close = difflib.get_close_matches(wrong, sorted(options), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
