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
#: By class, what gives a rebuilt record the parts that no file can hold.
Completions = Mapping[type, Callable[[Any], Any]]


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
    completions: Completions | None = None,
) -> Any:
    """The inverse of `to_plain`, for a value with the annotation `kind`."""
    if plain is None:
        return None
    origin = get_origin(kind)
    parts = [part for part in get_args(kind) if part is not NoneType]
    if kind is np.ndarray:
        return plain.cpu().numpy().copy()
    if origin in (Union, UnionType):
        return from_plain(parts[0], plain, completions) if len(parts) == 1 else plain
    if origin is dict:
        return {key: from_plain(parts[1], item, completions) for key, item in plain.items()}
    if origin in (list, tuple):
        parts = parts[:1] * len(plain) if origin is list or parts[-1] is ... else parts
        return origin(from_plain(*pair, completions) for pair in zip(parts, plain, strict=True))
    return _record(kind, plain, completions) if is_dataclass(kind) or _fields(kind) else plain


def _record(kind: Any, plain: Plain, completions: Completions | None) -> Any:
    if "form" in _hints(kind) and "form" not in _fields(kind):
        forms = {vars(sub).get("form"): sub for sub in subclasses(kind)}
        kind = forms[plain["form"]]
        plain = {key: item for key, item in plain.items() if key != "form"}
    known = _fields(kind)
    if name := record_name(kind):  # A plugin's record may lose a field in a later release.
        check_keys(name, plain, known)
    values = {key: from_plain(known[key], plain[key], completions) for key in known if key in plain}
    try:
        record = kind(**values)
    except TypeError:
        raise KeyError(*known.keys() - values.keys()) from None
    return completions[kind](record) if completions and kind in completions else record


def on_device(plain: Plain, device: torch.device) -> Plain:
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), plain)


_hints = cache(get_type_hints)


@cache
def _fields(kind: Any) -> Plain:
    """The saved fields of a dataclass or a named tuple, with their annotations."""
    names = getattr(kind, "_fields", ())
    if is_dataclass(kind):
        names = [field.name for field in fields(kind) if field.metadata != UNSAVED]
    return {name: _hints(kind).get(name) for name in names}


def subclasses(kind: Any) -> Iterator[Any]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from subclasses(subclass)
