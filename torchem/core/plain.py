"""Typed records as the tensors and plain values that a file holds, and the way back.

The annotations say what to rebuild, so nothing in a file chooses a class. Only where an annotation
is a base class with a `form` does the file pick among that class's own subclasses.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch.utils._pytree import tree_map_only

from torchem.core.format import check_keys, record_name

Plain = dict[str, Any]
#: The `metadata` of a dataclass's field that is made again, not saved.
UNSAVED = {"saved": False}
#: Rebuilds a record of a given class from its plain values.
Reader = Callable[[Any, Any], Any]
#: Brings the plain values of the record with this name up to the present format, with these keys.
Migration = Callable[[str, Any, list[str]], Plain]


def to_plain(value: Any) -> Any:
    kind: Any = type(value)
    if saved := _fields(kind):
        form = {"form": value.form} if "form" not in saved and hasattr(value, "form") else {}
        return form | {name: to_plain(getattr(value, name)) for name in saved}
    if isinstance(value, np.ndarray):
        return torch.tensor(value, device="cpu")
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(to_plain, value))
    return {"form": value.form} if is_dataclass(value) and hasattr(value, "form") else value


def from_plain(
    kind: Any,
    plain: Any,
    readers: Mapping[type, Callable[[Any, Reader], Any]] = {},
    migrate: Migration | None = None,
) -> Any:
    """The inverse of `to_plain`. `readers` rebuild the classes that they list."""

    def value(kind: Any, plain: Any) -> Any:
        origin, parts = get_origin(kind), [part for part in get_args(kind) if part is not NoneType]
        if plain is None:
            return None
        if kind in readers:
            return readers[kind](plain, record)
        if kind is np.ndarray:
            return plain.cpu().numpy().copy()
        if origin in (Union, UnionType):
            return value(parts[0], plain) if len(parts) == 1 else plain
        if origin is dict:
            return {key: value(parts[1], item) for key, item in plain.items()}
        if origin in (list, tuple):
            parts = parts[:1] * len(plain) if origin is list or parts[-1] is ... else parts
            return origin(value(*pair) for pair in zip(parts, plain, strict=True))
        return record(kind, plain) if is_dataclass(kind) or _fields(kind) else plain

    def record(kind: Any, plain: Any) -> Any:
        if "form" in get_type_hints(kind) and "form" not in _fields(kind):
            kind = {getattr(one, "form", None): one for one in subclasses(kind)}[plain["form"]]
            plain = {key: item for key, item in plain.items() if key != "form"}
        name, known = record_name(kind), _fields(kind)
        if name:  # A plugin's record may lose a field in a later release.
            plain = migrate(name, plain, [*known]) if migrate else plain
            check_keys(name, plain, known)
        values = {key: value(part, plain[key]) for key, part in known.items() if key in plain}
        try:
            return kind(**values)
        except TypeError:
            raise KeyError(*known.keys() - values.keys()) from None

    return value(kind, plain)


def on_device(plain: Plain, device: torch.device) -> Plain:
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), plain)


@cache
def _fields(kind: Any) -> Plain:
    """The saved fields of a dataclass or a named tuple, with their annotations."""
    names = getattr(kind, "_fields", ())
    if is_dataclass(kind):
        names = [field.name for field in fields(kind) if field.metadata != UNSAVED]
    return {name: get_type_hints(kind).get(name) for name in names}


def subclasses(kind: Any) -> Iterator[Any]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from subclasses(subclass)
