"""Independent pieces of work, such as restarts, members and sequences: in turn, or as Ray tasks."""

import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import cycle
from typing import Any, Generic, TypeVar

from torchem.errors import TorchemError, TorchemWarning, warn

Item = TypeVar("Item")
Result = TypeVar("Result")

RETRIES = 3
# Without these, a local Ray reports its usage and listens on the network.
_PRIVATE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}
_remote: ContextVar[Any] = ContextVar("remote", default=None)


@contextmanager
def on_ray(address: str = "local") -> Iterator[None]:
    """Within this block, fits run their independent pieces as Ray tasks.

    Args:
        address: "local" starts Ray on this machine; anything else names a cluster. A connection
            that is already open is used as it is.
    """
    for name, value in _PRIVATE.items() if address == "local" else ():
        os.environ.setdefault(name, value)
    try:
        import ray
    except ImportError:
        raise TorchemError(
            "Ray is not installed. Run pip install '.[ray]' in the checkout."
        ) from None
    if address == "local":
        # Ray read this setting when it was first imported, which may have been earlier.
        wanted = os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"].lower() in ("1", "true")
        ray._private.ray_constants.ENABLE_RAY_CLUSTER = wanted
    with ExitStack() as undo:
        if not ray.is_initialized():
            options: Any = {"include_dashboard": False} if address == "local" else {}
            try:
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
            except (ConnectionError, ValueError) as error:
                raise TorchemError(f"Cannot reach Ray at {address!r}: {error}") from error
            undo.callback(ray.shutdown)
        undo.callback(_remote.reset, _remote.set(ray.remote(max_retries=RETRIES)(_attempt)))
        yield


def is_spread() -> bool:
    return _remote.get() is not None


def run_all(
    task: Callable[[Item], Result], items: Iterable[Item], device: Any = None
) -> list[Result]:
    """Tasks must be pure: Ray runs one again if its worker dies."""
    remote, items = _remote.get(), list(items)
    if remote is None or len(items) < 2:
        return [task(item) for item in items]
    import ray

    shared = ray.put(task)
    if str(device).startswith("cuda"):
        if not ray.cluster_resources().get("GPU"):
            raise TorchemError("The work is on a GPU, but Ray has none. Train on the CPU instead.")
        remote = remote.options(num_gpus=1)
    return [*_gathered([remote.remote(shared, item) for item in items])]


class Shards(Generic[Item]):
    """Pieces of data that are worked on again and again. Ray sends each to its node only once."""

    def __init__(self, piece: Callable[[int], Item], count: int) -> None:
        self._piece, self._count = piece, count
        self._stored: list[Any] = []

    def map(self, task: Callable[[Item, Any], Result], jobs: list[Any]) -> Iterator[Result]:
        """One job for each piece. A lost node's pieces go to the others."""
        if (remote := _remote.get()) is None:
            return map(task, map(self._piece, range(self._count)), jobs)
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as Near

        self._stored = self._stored or [
            ray.put(partial(_on_piece, self._piece(at))) for at in range(self._count)
        ]
        alive = (node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU"))
        homes = cycle(sorted(node["NodeID"] for node in alive) or [None])
        return _gathered(
            [
                remote.options(scheduling_strategy=home and Near(home, soft=True)).remote(
                    piece, (task, job)
                )
                for piece, job, home in zip(self._stored, jobs, homes, strict=False)
            ]
        )


def _on_piece(piece: Any, work: tuple[Callable[[Any, Any], Any], Any]) -> Any:
    return work[0](piece, work[1])


def _gathered(promises: list[Any]) -> Iterator[Any]:
    import ray

    while promises:
        try:
            result, error, said = ray.get(promises.pop(0))
        except ray.exceptions.RayError as failure:
            raise TorchemError(f"A Ray task failed: {str(failure).splitlines()[-1]}") from failure
        for message in said:
            warn(message)
        if error is not None:
            raise error
        yield result


def _attempt(task: Callable[[Any], Any], item: Any) -> tuple[Any, Exception | None, list[str]]:
    """The result, or the error, and any warnings: the caller meets them as in a serial run."""
    with warnings.catch_warnings(record=True) as said:
        try:
            result, error = task(item), None
        except (TorchemError, RuntimeError) as raised:
            result, error = None, raised
    return (
        result,
        error,
        [str(warning.message) for warning in said if warning.category is TorchemWarning],
    )
