"""Independent pieces of work: restarts, members and sequences."""

from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def run_all(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    return [task(item) for item in items]
