"""Long series: `python benchmarks/long.py [SECTION ...]`."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean

import timing
import torch
from timing import Row, Stopwatch, timed
from workload import HELD, Problem, iteration_times

from torchem import StateSpaceModel
from torchem.networks import MLP
from torchem.weights.smoothers import stretches


def series(rows, units, inputs=8, wander=0.5):
    """A level and a slope take a walk. The network has (inputs + 2)·units + 1 weights."""
    torch.manual_seed(0)
    x, walk = torch.randn(rows, inputs), wander * torch.randn(rows, 2).cumsum(0) / rows**0.5
    y = x[:, 0].sin() + x[:, 1] * x[:, 2].tanh() + walk[:, 0] + walk[:, 1] * x[:, 3]

    def network():
        torch.manual_seed(0)
        return MLP(inputs, 1, units)

    return Problem(network, x, y + 0.2 * torch.randn(rows))


def _with_peak(work, *arguments):
    timing.equal_conditions()
    found = work(*arguments)
    return found, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 976_562


def alone(work, *arguments):
    """The result, and the peak gigabytes of a fresh process, imports included."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
        return process.submit(_with_peak, work, *arguments).result()


def _iterations(rows):
    return fmean(iteration_times(series(rows, 50), HELD + 5)[1:])


def iteration(smoke):
    """The mean iteration on 100,000 drifting rows and 501 weights"""
    rows = 20_000 if smoke else 100_000
    (seconds, peak), G = alone(_iterations, rows), torch.randn(rows, 501)
    yield Row("time", seconds, "G.T @ G", timed(lambda: G.T @ G, 4)[0], at_most=8)
    yield Row("memory", peak, "the limit", 2, at_most=1, unit="GB")


def _fit(rows):
    network, x, y = series(rows, 10)
    watch, model = Stopwatch(), StateSpaceModel(network(), drift=True).fit(x, y, progress=False)
    return watch.seconds, len(model.history)


def whole(smoke):
    """A whole default fit with 101 weights"""
    rows = 20_000 if smoke else 100_000
    ((less, some), _), ((seconds, more), peak) = alone(_fit, rows), alone(_fit, 10 * rows)
    yield Row(f"{10 * rows:,} rows, {more} iterations", seconds, "the limit", 300, at_most=1)
    yield Row("the same", seconds, f"{rows:,} rows, {some} iterations", less, at_most=12)
    yield Row("memory", peak, "the limit", 3, at_most=1, unit="GB")


def accuracy(smoke):
    """The one-step RMSE on 5,000 rows that follow a fit on 30,000, with 101 weights"""
    for wander in (0.5, 5.0):
        (network, x, y), errors = series(35_000, 10, wander=wander), []
        for long_rows in (stretches.LONG_ROWS, len(x)):
            usual, stretches.LONG_ROWS = stretches.LONG_ROWS, long_rows
            model = StateSpaceModel(network(), drift=True).fit(
                x[:30_000], y[:30_000], progress=False
            )
            followed, stretches.LONG_ROWS = model.update(x[30_000:], y[30_000:]), usual
            errors.append(float((followed.mean - y[30_000:]).square().mean().sqrt()))
        yield Row(f"a walk of {wander}", errors[0], "the exact pass", errors[1], 1.02, unit="")


if __name__ == "__main__":
    timing.main(__doc__, {run.__name__: run for run in (iteration, whole, accuracy)})
