"""`Shapes`: what a compiled loop declares of its arrays, and the check of a call against that.

A shape is a string of axes, such as `"rows n n+1"`. A name stands for one size throughout a call,
`_` for any size, and anything else is arithmetic on names. A named tuple is declared by a dict of
its fields, and a plain tuple by a tuple.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchem.errors import TorchemError

MISMATCH = "The model's arrays do not fit together. If it came from a file, that file is damaged."
_MOST_REMEMBERED = 256


class OrEmpty(NamedTuple):
    """An argument that may instead have no rows, in any of its arrays."""

    shape: Any


class _Declared(NamedTuple):
    #: How the array is reached from the arguments, such as `window.G`.
    path: str
    axes: list[str]
    #: The path of the `OrEmpty` that it belongs to.
    optional: str | None


class Shapes:
    def __init__(self, function: Callable[..., Any], shapes: Mapping[str, Any], where: str) -> None:
        self._name, self._where = function.__name__, where or "1"
        self._arrays = [one for name, shape in shapes.items() for one in _flat(name, shape, None)]
        # One expression reads every shape, and a call like an earlier one costs only a look-up.
        names = ", ".join(inspect.signature(function).parameters)
        self._read = eval(f"lambda {names}: ({''.join(f'{a.path}.shape,' for a in self._arrays)})")
        self._sound: set[tuple[Any, ...]] = set()

    def check_declared(self, arguments: tuple[Any, ...]) -> None:
        """That no array was forgotten. Once for each compile is enough."""
        if _count_arrays(arguments) != len(self._arrays):
            raise TypeError(f"{self._name} must declare the shape of each of its arrays.")

    def check(self, arguments: tuple[Any, ...]) -> None:
        try:
            shapes = self._read(*arguments)
        except AttributeError as error:
            raise TorchemError(f"{MISMATCH} In {self._name}, {error}.") from error
        if shapes in self._sound:
            return
        if cause := self._fault(shapes):
            raise TorchemError(f"{MISMATCH} In {self._name}, {cause}.")
        if len(self._sound) == _MOST_REMEMBERED:
            self._sound.clear()
        self._sound.add(shapes)

    def _fault(self, shapes: tuple[Any, ...]) -> str | None:
        pairs = [*zip(self._arrays, shapes, strict=True)]
        given = {None} | {one.optional for one, shape in pairs if shape[:1] != (0,)}
        pairs = [(one, shape) for one, shape in pairs if one.optional in given]
        sizes: dict[str, int] = {}
        for one, shape in pairs:
            if len(shape) != len(one.axes):
                return f"{one.path} has shape {shape} for the axes ({', '.join(one.axes)})"
            for axis, size in zip(one.axes, shape):
                if axis.isidentifier():
                    sizes.setdefault(axis, size)
        for one, shape in pairs:
            wanted = (n if a == "_" else _value(a, sizes) for a, n in zip(one.axes, shape))
            if (expected := tuple(wanted)) != shape:
                return f"{one.path} has shape {shape} where {expected} is needed"
        return None if _value(self._where, sizes) else f"the sizes {sizes} break {self._where}"


def _count_arrays(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_count_arrays, value))
    return isinstance(value, np.ndarray)


def _value(expression: str, sizes: dict[str, int]) -> Any:
    """The expressions are those in this package's source, never a file's."""
    if expression.isidentifier():
        return sizes[expression]
    return eval(_code(expression), {"__builtins__": {}}, sizes)


@cache
def _code(expression: str) -> Any:
    return compile(expression, "<shape>", "eval")


def _flat(path: str, shape: Any, optional: str | None) -> Iterator[_Declared]:
    if isinstance(shape, str):
        yield _Declared(path, shape.split(), optional)
    elif isinstance(shape, OrEmpty):
        yield from _flat(path, shape.shape, path)
    elif isinstance(shape, tuple):
        for at, part in enumerate(shape):
            yield from _flat(f"{path}[{at}]", part, optional)
    else:
        for name, part in shape.items():
            yield from _flat(f"{path}.{name}", part, optional)
