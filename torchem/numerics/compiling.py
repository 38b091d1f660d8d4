"""Loops over NumPy arrays that numba compiles at their first call, and keeps on disk.

Compiled code checks no index. So Python can only call an `entry_point`, whose arrays are first held
to the shapes that it declares. Where the values in an array are indices, the loop `require`s them
to be in range. numba's own `boundscheck` would slow the loops by 40 to 80%.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchem.errors import TorchemError
from torchem.numerics.shapes import MISMATCH, Shapes

Array = np.ndarray
Function = TypeVar("Function", bound=Callable[..., Any])
# Sums may be reordered, so that they are vectorised. NaN and infinity keep their meaning.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class _Notice:
    """Says once what is going on, when a process has spent `seconds` on compiling."""

    def __init__(self, seconds: float) -> None:
        self._left, self._is_told = seconds, False

    def during(self, compile_for: Callable[..., Any], *arguments: Any) -> Any:
        timer, start = threading.Timer(max(self._left, 0.2), self._tell), time.monotonic()
        timer.daemon = True
        try:
            timer.start()
            return compile_for(*arguments)
        finally:
            timer.cancel()
            self._left -= time.monotonic() - start

    def _tell(self) -> None:
        if not self._is_told:
            self._is_told = True
            with suppress(OSError, ValueError, AttributeError):  # There may be no stderr.
                sys.stderr.write(
                    "torchem is compiling its loops, which can take a minute. They are kept for "
                    "later runs, if the package's folder or NUMBA_CACHE_DIR can be written.\n"
                )


_NOTICE = _Notice(seconds=3.0)


class _Deferred:
    def __init__(self, function: Callable[..., Any], shapes: Shapes | None = None) -> None:
        self._function, self._shapes = function, shapes
        update_wrapper(self, function)

    @cached_property
    def _dispatcher(self) -> Any:
        import numba  # Slow to import, and most fits do without it.

        from torchem.numerics.caching import Cache

        # The wrappers through which Python or C would call a function take as long to compile.
        is_inner = self._shapes is None
        wrappers: Any = {"no_cpython_wrapper": is_inner, "no_cfunc_wrapper": True}
        dispatcher = numba.njit(**_OPTIONS, **wrappers)(self._function)
        if is_inner:  # It is kept as a part of its callers.
            return dispatcher
        # Neither the package's folder nor the user's cache may be writable.
        with suppress(RuntimeError, OSError):
            dispatcher._cache = Cache(
                self._function, _OPTIONS | {"": vars(numba.config)["BOUNDSCHECK"]}
            )
        dispatcher._compile_for_args = partial(self._compiled_for, dispatcher._compile_for_args)
        return dispatcher

    def _compiled_for(self, compile_for: Callable[..., Any], *arguments: Any) -> Any:
        if self._shapes is not None:
            self._shapes.check_declared(arguments)
        machine_code = _NOTICE.during(compile_for, *arguments)
        # Ctrl-C crashes the process if it comes while numba builds a named tuple.
        for signature in self._dispatcher.nopython_signatures:
            if _has_named_tuple(signature.return_type):
                raise TypeError(f"{self._function.__name__} must return plain tuples.")
        return machine_code

    @property
    def _numba_type_(self) -> Any:
        """Lets one compiled function call another."""
        return self._dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        if self._shapes is None:
            raise TypeError(f"{self._function.__name__} is no entry_point: only loops may call it.")
        self._shapes.check(arguments)
        try:
            return self._dispatcher(*arguments)
        except SystemError as error:
            # numba runs Python to wrap the results, and reports a Ctrl-C in there as its own fault.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None


def _has_named_tuple(kind: Any) -> bool:
    return hasattr(kind, "instance_class") or any(map(_has_named_tuple, getattr(kind, "types", ())))


def compiled(function: Function) -> Function:
    """A function that only other compiled ones call."""
    return cast(Function, _Deferred(function))


def entry_point(where: str = "", **shapes: Any) -> Callable[[Function], Function]:
    """A compiled function with the shape of each array, and `where` a condition on the sizes."""

    def declared(function: Function) -> Function:
        return cast(Function, _Deferred(function, Shapes(function, shapes, where)))

    return declared


@compiled
def require(is_sound: Any) -> None:
    if not is_sound:
        raise TorchemError(MISMATCH)


@compiled
def require_within(indices: Array, least: int, stop: int) -> None:
    for index in indices.flat:
        require(least <= index < stop)


def array(values: Tensor) -> Array:
    """Contiguous, so that one compiled version serves every call. It may share the memory."""
    try:
        return np.ascontiguousarray(values.numpy())
    except (RuntimeError, TypeError):  # It has a gradient, another device, or a type NumPy lacks.
        values = values.float() if values.dtype == torch.bfloat16 else values
        return np.ascontiguousarray(values.numpy(force=True))


def tensors(values: Iterable[Array], like: Tensor) -> list[Tensor]:
    """The way back, to the device of `like`."""
    return [torch.from_numpy(part).to(like.device) for part in values]
