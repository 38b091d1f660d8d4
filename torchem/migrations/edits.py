"""Changes to plain values, by their place in a file. None of them alters what it is given.

A place is a path of keys, such as "state.run.parameters|best_parameters". A `|` separates keys that
get the same change, `*` is every item of a list, and "" is the value itself. A place that is absent
or None is passed over.
"""

from collections.abc import Callable
from typing import Any

from torchem.core.plain import Plain

Change = Callable[[Any], Any]


def edits(*changes: tuple[str, Change]) -> Change:
    """Each change at its place, in turn."""

    def edited(value: Any) -> Any:
        for place, change in changes:
            value = _changed(value, place, change)
        return value

    return edited


def _changed(value: Any, place: str, change: Change) -> Any:
    if value is None:
        return None
    if not place:
        return change(value)
    keys, _, rest = place.partition(".")
    if keys == "*":
        return type(value)(_changed(item, rest, change) for item in value)
    present = [key for key in keys.split("|") if key in value]
    return value | {key: _changed(value[key], rest, change) for key in present}


def renamed(**names: str) -> Change:
    """From the old key to the new."""
    return lambda record: {names.get(key, key): item for key, item in record.items()}


def filled(**values: Any) -> Change:
    """With these values, unless the record has its own."""
    return lambda record: values | record


def without(*keys: str) -> Change:
    return lambda record: {key: item for key, item in record.items() if key not in keys}


def only(*keys: str) -> Change:
    return lambda record: {key: item for key, item in record.items() if key in keys}


def named(*keys: str) -> Callable[[Any], Plain]:
    """A tuple as a record. It may lack the last of the keys."""
    return lambda items: items if isinstance(items, dict) else dict(zip(keys, items))
