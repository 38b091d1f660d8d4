"""numba's cache on disk, such that a stale, damaged, read-only or full one costs only a compile."""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


class _Sealed(CompileResultCacheImpl):
    """Machine code with a checksum, which also covers the source that it was compiled from."""

    source: bytes

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        data = dumps(super().reduce(result))
        return self._seal(data), data

    def rebuild(self, context: Any, payload: tuple[bytes, bytes]) -> Any:
        seal, data = payload
        return super().rebuild(context, pickle.loads(data)) if seal == self._seal(data) else None

    def _seal(self, data: bytes) -> bytes:
        return hashlib.sha256(self.source + data).digest()


class Cache(FunctionCache):
    _impl_class = _Sealed

    def __init__(self, function: Callable[..., Any], options: Any) -> None:
        super().__init__(function)
        # numba watches the function's own file only, but compiles in code and values from others.
        ordered = [sorted(one) if isinstance(one, set) else one for one in options.values()]
        self._impl.source = repr([ordered, *_ingredients(function, set())]).encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Unpickling a bad file can fail in almost any way.
            loaded = super().load_overload(signature, context)
            # Two processes that compile at once may give one file name to two signatures.
            return loaded if loaded and tuple(loaded.signature.args) == tuple(signature) else None
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _ingredients(function: Callable[..., Any], seen: set[Any]) -> Iterator[Any]:
    """Its code, and that of the functions, the constants and the named tuples that it names."""
    seen.add(function)
    names, scopes = list[str](), [function.__globals__]
    for code in _blocks(function.__code__):
        names += code.co_names
        yield code.co_code, code.co_names, function.__defaults__
        yield [one for one in code.co_consts if not isinstance(one, CodeType | frozenset)]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            if isinstance(value, ModuleType):
                if value.__name__.startswith("torchem.") and value not in seen:
                    scopes.append(vars(value))
                    seen = seen | {value}
            elif inspect.isfunction(inner := getattr(value, "__wrapped__", None)):
                yield from () if inner in seen else _ingredients(inner, seen)
            elif isinstance(value, np.ndarray | int | float | str | tuple):
                yield value.tolist() if isinstance(value, np.ndarray) else value
            else:
                yield getattr(value, "_fields", None)


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _blocks(inner)
