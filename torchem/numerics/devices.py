"""Where the work is done, and how much memory is free there."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor, nn


def device_of(network: nn.Module | None) -> torch.device:
    """That of its first weight."""
    weight = None if network is None else next(network.parameters(), None)
    return torch.device("cpu") if weight is None else weight.device


def working_device(device: torch.device) -> torch.device:
    """Apple's GPU has no float64."""
    return torch.device("cpu") if device.type == "mps" else device


def off_apple(values: Tensor) -> Tensor:
    """On its working device. It must get there first, and only then become float64."""
    return values.cpu() if values.device.type == "mps" else values


def free_memory(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    # In a container or a cluster job, the machine's memory is not all ours.
    for file in _limit_files():
        with suppress(OSError, ValueError):
            free = min(free, int(file.read_text()) - psutil.Process().memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):  # As under `ulimit -v` or `ulimit -d`.
        used = (process := psutil.Process()).memory_info()
        for kind, size in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free = min(free, limit - size)
    return max(0, free)


def _limit_files() -> list[Path]:
    """Of this process's control groups and all above them, in both of Linux's layouts."""
    groups = [Path()]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers:
                group_path = Path(name.lstrip("/"))
                groups += [group_path, *group_path.parents]
    root = Path("/sys/fs/cgroup")
    layouts = (root, "memory.max"), (root / "memory", "memory.limit_in_bytes")
    return [folder / group / name for group in groups for folder, name in layouts]


@contextmanager
def one_thread() -> Iterator[None]:
    """For many small steps, where threads gain nothing, and cost tenfold on a busy machine."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


# From 4 MB, NumPy asks Linux for huge pages. torch does not, and then the page faults of a first
# write cost several times more than the writing.
_HUGE_NUMBERS = 2**19


def large_empty(*shape: int, device: torch.device) -> Tensor:
    """An uninitialised float64 tensor."""
    if device.type == "cpu" and math.prod(shape) >= _HUGE_NUMBERS:
        return torch.from_numpy(np.empty(shape))
    return torch.empty(shape, dtype=torch.float64, device=device)
