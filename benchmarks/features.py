"""Each feature at a usual size and at ten times that: `python benchmarks/features.py [CASE ...]`.

Times are CPU seconds on one thread, with the loops compiled, unless a case says otherwise. Each
side of a case runs in its own process, which also shows its peak memory.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir

for library in ("OMP", "MKL", "OPENBLAS"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

import feature_cases  # noqa: E402
import pandas as pd  # noqa: E402
import torch  # noqa: E402

#: A first run of this share of the usual size does the imports and loads the loops.
WARM_UP = 0.2


def used():
    return sum(os.times()[2:4]) + sum(resource.getrusage(resource.RUSAGE_SELF)[:2])


def laps(side, size):
    """A side yields each step's name when it is done, and None after work that does not count."""
    found, since = {}, used()
    for step in side(size):
        found[step], since = used() - since, used()
    found.pop(None, None)
    return found


def measured(side, size, warm_up):
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    for rows in (warm_up, size) if warm_up else (size,):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            found = laps(side, rows)
    return found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def apart(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(measured, *arguments).result()


def table_of(case):
    columns, warm_up = {}, int(WARM_UP * case.size)
    for size in (case.size, 10 * case.size) if case.size else (0,):
        columns[f"{size:,}"] = ours = pd.Series(apart(case.ours, size, warm_up))
        if case.peer:
            theirs = pd.Series(apart(case.peer, size, warm_up)).drop("GB")
            columns[f"over {case.peer_name}, {size:,}"] = ours / theirs
    table = pd.DataFrame(columns).loc[ours.index]
    return table.assign(growth=ours / table.iloc[:, 0]) if case.size else table


if __name__ == "__main__":
    for name in sys.argv[1:] or feature_cases.CASES:
        text = table_of(feature_cases.CASES[name]).to_string(
            float_format="{:.3g}".format, na_rep=""
        )
        print(f"\n{name}\n{text}", flush=True)
