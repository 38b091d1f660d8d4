"""Ctrl-C in `update`, and saves from another thread: `python benchmarks/interruptions.py [COUNT]`.

A model is usable if it equals, bit for bit, one that took a whole number of the calls undisturbed.
"""

import copy
import random
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.utils._pytree import tree_flatten

import torchem
from torchem.networks import MLP

FITTED, CALLS = 80, 4


def arrays(kind, size, **settings):
    """The rows hold an outlier and a jump, so that the rarer paths are interrupted too."""
    x = torch.randn(FITTED + CALLS * size, 2)
    y = x[:, 0].tanh() + 0.5 * x[:, 1] + 0.1 * torch.randn(len(x))
    y[FITTED + size] += 5
    y[FITTED + 5 * size // 2 :] += 3
    model = kind(**settings).fit(x[:FITTED], y[:FITTED], max_iter=3, progress=False)
    return model, [*zip(x[FITTED:].split(size), y[FITTED:].split(size))]


def single(size=60, **settings):
    return arrays(torchem.StateSpaceModel, size, network=MLP(2, 1, 4), **settings)


def cold():
    return torchem.StateSpaceModel(MLP(2, 1, 4), warmup=4), single(3)[1]


def table():
    rows = FITTED + CALLS * 10
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=rows), "a": torch.randn(rows)})
    frame["y"] = frame.a + 0.1 * torch.randn(rows).numpy()
    model, first = torchem.StateSpaceModel(MLP(2, 1, 3)), frame[:FITTED]
    model.fit(first[["day", "a"]], first.y, "day", max_iter=3, progress=False, lags=1)
    return model, [(frame[at : at + 10],) for at in range(FITTED, rows, 10)]


def forecaster():
    days = pd.date_range("2024", periods=FITTED + CALLS * 5)
    y = pd.Series(100 + torch.randn(len(days)).numpy() + 20 * (np.arange(len(days)) > 88), days)
    model = torchem.Forecaster().fit(y[:FITTED], max_iter=1, progress=False)
    return model, [(y[at : at + 5],) for at in range(FITTED, len(y), 5)]


MODELS = {
    "network": single,
    "single rows": lambda: single(1),
    "cold start": cold,
    "committee": lambda: arrays(torchem.Committee, 30, network=MLP(2, 1, 3), members=2),
    "automatic committee": lambda: arrays(torchem.Committee, 10, members=2),
    "table": table,
    "kronecker": lambda: single(10, covariance="kronecker"),
    "forecaster": forecaster,
}


def contents(model):
    """All that it has learned, and what its modules hold. A window's spare room does not count."""

    def used(part):
        if not isinstance(part, dict):
            return [*map(used, part)] if isinstance(part, list) else part
        cut = ("G", "z", "seen", "steps") if "filled" in part else ()
        return {k: v[: part["filled"]] if k in cut else used(v) for k, v in part.items()}

    networks = [
        one.network for one in getattr(model, "members", [model]) if hasattr(one, "network")
    ]
    leaves = tree_flatten([used(model.state_dict()), [one.state_dict() for one in networks]])[0]
    return [one.numpy().tobytes() if torch.is_tensor(one) else repr(one) for one in leaves]


def undisturbed(model, calls):
    """The contents before and after each call, and the longest that a call took."""
    for _ in range(2):  # The first time may compile.
        own, seconds = copy.deepcopy(model), []
        stages = [contents(own)]
        for call in calls:
            start = time.perf_counter()
            own.update(*call)
            seconds.append(time.perf_counter() - start)
            stages.append(contents(own))
    return stages, seconds


def interrupted(model, calls, count):
    """Each call is tried under an alarm until it is through. Counts how the models were left."""
    (stages, seconds), found = undisturbed(model, calls), Counter()
    is_armed = False

    def ring(*_):
        if is_armed:
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, ring)
    while found.total() < count:
        own, done = copy.deepcopy(model), 0
        while done < len(calls) and found.total() < count:
            try:
                is_armed = True
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 1.3 * seconds[done]))
                own.update(*calls[done])
                is_armed = False
            except KeyboardInterrupt:
                is_armed = False
                if (left := contents(own)) == stages[done]:
                    found["as before"] += 1
                    continue
                found["complete" if left == stages[done + 1] else "broken"] += 1
            signal.setitimer(signal.ITIMER_REAL, 0)
            done += 1
            found["broken"] += contents(own) != stages[done]
    signal.signal(signal.SIGALRM, before)
    return +found


def saved_meanwhile(model, calls, count, folder):
    """One thread updates while another saves. Each file must be whole, and learn on."""
    (stages, seconds), found = undisturbed(model, calls), Counter()
    with ThreadPoolExecutor(1) as pool:
        while found.total() < count:
            own, file = copy.deepcopy(model), Path(folder) / "model.pt"
            own.update(*calls[0])
            learning = pool.submit(lambda own=own: [own.update(*call) for call in calls[1:]])
            time.sleep(random.uniform(0, sum(seconds[1:-1])))
            own.save(file)
            learning.result()
            done = (
                stages.index(left) if (left := contents(own := torchem.load(file))) in stages else 0
            )
            for call in calls[done:]:
                own.update(*call)
            found["whole" if done and contents(own) == stages[-1] else "broken"] += 1
    return found


if __name__ == "__main__":
    each = -(-int(sys.argv[1] if sys.argv[1:] else 1000) // len(MODELS))
    warnings.simplefilter("ignore", torchem.TorchemWarning)
    for name, make in MODELS.items():
        torch.manual_seed(0)
        with tempfile.TemporaryDirectory() as folder:
            stopped, saved = (
                interrupted(*(case := make()), each),
                saved_meanwhile(*case, each, folder),
            )
        print(f"{name:20} interruptions {dict(stopped)}, saves {dict(saved)}", flush=True)
