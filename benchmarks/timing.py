"""What the benchmarks share: equal conditions, clocks, a table, and sections run by name."""

import argparse
import os
import platform
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import perf_counter
from typing import NamedTuple, TypeVar

import pandas as pd
import torch

THREAD_VARIABLES = ("OPENBLAS_", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "XLA_FLAGS")
Result = TypeVar("Result")


def equal_conditions() -> str:
    """Give every library float64 and all the cores this process may use (`taskset` picks them)."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(THREAD_VARIABLES)}
    if len(clean) < len(os.environ):
        # The libraries read these as they load, so only a fresh start undoes them.
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], clean)
    affinity = getattr(os, "sched_getaffinity", None)
    threads = len(affinity(0)) if affinity else os.cpu_count() or 1
    torch.set_num_threads(threads)
    torch.set_default_dtype(torch.float64)
    return f"{platform.machine()}, threads: {threads}, float64, torch {torch.__version__}"


class Stopwatch:
    """Runs from its creation, except inside `paused()`."""

    def __init__(self) -> None:
        self._zero = perf_counter()

    @property
    def seconds(self) -> float:
        return perf_counter() - self._zero

    @contextmanager
    def paused(self) -> Iterator[None]:
        since = perf_counter()
        try:
            yield
        finally:
            self._zero += perf_counter() - since


def timed(work: Callable[[], Result], budget: float = 2.0) -> tuple[float, Result]:
    """The shortest time of as many calls as start within `budget` seconds, and the last result."""
    times, total = [], Stopwatch()
    while True:
        watch = Stopwatch()
        result = work()
        times.append(watch.seconds)
        if total.seconds > budget:
            return min(times), result


class Row(NamedTuple):
    """Two figures and their ratio, which a target may bound."""

    case: str
    value: float
    against: str
    reference: float
    at_most: float | None = None  # value / reference
    faster: float | None = None  # reference / value, at least
    unit: str = "s"

    def cells(self) -> dict[str, str]:
        ratio, target, verdict = self.value / self.reference, "", ""
        if self.at_most is not None:
            target, verdict = f"≤ {self.at_most:g}×", "met" if ratio <= self.at_most else "MISSED"
        elif self.faster is not None:
            met = ratio * self.faster <= 1
            target, verdict = f"≥ {self.faster:g}× faster", "met" if met else "MISSED"
        speedup = self.unit == "s" and self.at_most is None and 0 < ratio < 1
        return {
            "case": self.case,
            "torchem": f"{self.value:.4g} {self.unit}",
            "against": self.against,
            "reference": f"{self.reference:.4g} {self.unit}",
            "ratio": f"{1 / ratio:.1f}× faster" if speedup else f"{ratio:.2f}×",
            "target": target,
            "verdict": verdict,
        }


Section = Callable[[bool], Iterable[Row]]


def main(about: str | None, sections: Mapping[str, Section]) -> None:
    """Run the sections named on the command line, or else all."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--smoke", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in sections]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(sections)}")
    print(equal_conditions(), flush=True)
    if arguments.smoke:
        print("Smoke run: these are not the targets' sizes, so the verdicts mean nothing.")
    for name in arguments.names or sections:
        print(f"\n== {name}: {sections[name].__doc__}", flush=True)
        watch = Stopwatch()
        if cells := [row.cells() for row in sections[name](arguments.smoke)]:
            print(pd.DataFrame(cells).to_string(index=False))
        print(f"({watch.seconds:.0f} s)", flush=True)
