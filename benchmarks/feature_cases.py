"""The cases of `features.py`. A side takes a size, and yields each step's name once it is done."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter

import torchem
from torchem.networks import MLP, Recurrent

INPUTS, CALLS = 8, 100
QUIET = {"progress": False}


class Case(NamedTuple):
    #: Zero for a case that has no size.
    size: int
    ours: Callable
    peer: Callable | None = None
    peer_name: str = ""


def rows_of(size, kind="gaussian", seed=0):
    """Inputs, and targets of a likelihood or of this many classes, whose function wanders."""
    random = np.random.default_rng(seed)
    x, wander = random.normal(size=(size, INPUTS)), np.sin(np.arange(size) / 700)
    f = np.sin(x[:, 0]) * x[:, 1] + x[:, 2] * (1 + wander / 2) + 0.3 * random.normal(size=size)
    if classes := {"bernoulli": 2, "categorical": 5}.get(kind, kind if type(kind) is int else 0):
        return x, (f.argsort().argsort() * classes) // size
    if kind in ("poisson", "negative_binomial"):
        return x, random.poisson(np.exp(1 + f / 2))
    return x, np.exp(f / 2) if kind in ("gamma", "lognormal") else f


def frame_of(size, kind="gaussian", seed=0):
    x, y = rows_of(size, kind, seed)
    return pd.DataFrame(x).add_prefix("x").assign(y=y if kind == "gaussian" else y.astype(str))


def saved_and_loaded(model):
    model.save("model.pt")
    yield "save"
    model = torchem.load("model.pt")
    yield "load"
    return model


def stream(kind, size):
    x, y = rows_of(400 + size + CALLS, kind)
    model = torchem.StateSpaceModel(
        MLP(INPUTS, 5 if kind == "categorical" else 1, 10), likelihood=kind
    )
    model.fit(x[:400], y[:400], max_iter=10, **QUIET)
    yield
    model.update(x[400:-CALLS], y[400:-CALLS])
    yield "update"
    for at in range(len(y) - CALLS, len(y)):
        model.update(x[at, None], y[at, None])
    yield f"{CALLS} calls"


def river(kind, size):
    from river import linear_model, preprocessing

    kinds = {"bernoulli": "LogisticRegression", "categorical": "SoftmaxRegression"}
    learner = getattr(linear_model, kinds.get(kind, "LinearRegression"))
    model, (x, y) = preprocessing.StandardScaler() | learner(), rows_of(size, kind)
    pairs = [*zip(pd.DataFrame(x).to_dict("records"), y.tolist())]
    yield
    for row, target in pairs:
        model.predict_one(row)
        model.learn_one(row, target)
    yield "update"


def committee(kind, is_timed, size):
    table = frame_of(size + 500, kind)
    table = table.assign(time=np.arange(len(table))) if is_timed else table
    new, later = (
        table[size:],
        table.sample(10_000, replace=True).assign(**{"time": len(table)} if is_timed else {}),
    )
    yield
    model = torchem.Committee().fit(table[:size], "y", "time" if is_timed else None, **QUIET)
    yield "fit"
    prediction = model.predict(later)
    prediction.mean.sum()
    yield "predict 10,000"
    prediction.sample(10)
    yield "10 draws"
    model.importance(), model.effect("x0")
    yield "importance, effect"
    model = yield from saved_and_loaded(model)
    model.update(new[:-10])
    yield "update 490"
    for at in range(len(new) - 10, len(new)):
        model.update(new[at : at + 1])
    yield "10 calls"


def catboost(kind, size):
    import catboost

    (x, y), later = rows_of(size, kind), rows_of(10_000, seed=1)[0]
    trees = catboost.CatBoostRegressor if kind == "gaussian" else catboost.CatBoostClassifier
    yield
    model = trees(thread_count=1, verbose=0).fit(x, y)
    yield "fit"
    model.predict(later, thread_count=1)
    yield "predict 10,000"


def network(size):
    x, y = rows_of(size)
    yield
    model = torchem.StateSpaceModel(MLP(INPUTS, 1, 10), drift=True).fit(
        x, y, max_iter=30, tol=0, **QUIET
    )
    yield "30 iterations"
    model.smooth(x, y)
    yield "smooth"
    model.drift_report(x, y)
    yield "drift_report"
    model.posterior(x).sample((10,))
    yield "posterior"
    yield from saved_and_loaded(model)


def recurrent(size):
    x = torch.randn(size + CALLS, 12, 2)
    y = x[:, -2:].sum((1, 2)).tanh() + 0.1 * torch.randn(len(x))
    yield
    model = torchem.StateSpaceModel(Recurrent(2, 1)).fit(
        x[:size], y[:size], max_iter=20, tol=0, **QUIET
    )
    yield "20 iterations"
    model.update(x[size:], y[size:])
    yield f"update {CALLS}"


def estimator(is_ours, size):
    from sklearn.neural_network import MLPRegressor

    from torchem.sklearn import EMRegressor

    x, y = rows_of(size + CALLS)
    yield
    model = (
        EMRegressor(hidden=16) if is_ours else MLPRegressor(hidden_layer_sizes=16, max_iter=1000)
    ).fit(x[:size], y[:size])
    yield "fit"
    for at in range(size, len(y)):
        model.partial_fit(x[at, None], y[at, None])
    yield f"{CALLS} calls"


def surrogate(is_ours, size):
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.optim import optimize_acqf
    from botorch.test_functions import Hartmann
    from optimisation import gaussian_process

    from torchem.botorch import EMSurrogate

    function, x = Hartmann(negate=True), torch.rand(size, 6).double()
    y = function(x)[:, None]
    yield
    model = EMSurrogate(x, y) if is_ours else gaussian_process(x, y, None)
    yield "fit"
    optimize_acqf(qLogExpectedImprovement(model, y.max()), function.bounds, 4, 10, 512)
    yield "a batch of 4"


def forecaster(series, steps, unit):
    random, times = np.random.default_rng(0), pd.date_range("2012", periods=steps + 1, freq=unit)
    season = np.cos(np.arange(len(times)) * 2 * np.pi / {"h": 24, "D": 7}[unit])
    y = 50 + 5 * season + lfilter([1], [1, -0.7], random.normal(size=(series, len(times))))
    frame = pd.DataFrame({"unique_id": np.arange(series).repeat(len(times)), "y": y.ravel()})
    frame["ds"] = np.tile(times, series)
    past, new = frame[frame.ds < times[-1]], frame[frame.ds == times[-1]]
    yield
    model = torchem.Forecaster().fit(past, **QUIET)
    yield "fit"
    model.forecast(24).to_frame()
    yield "forecast"
    loaded = yield from saved_and_loaded(model)
    model.update(new)
    yield "update"
    loaded.update(new)
    yield "update after load"


def latent(size):
    random = np.random.default_rng(0)
    u = random.normal(size=size)
    y = np.tanh(lfilter([0, 0.4], [1, -1.2, 0.5], u)) + 0.05 * random.normal(size=size)
    yield
    model = torchem.LatentDynamics().fit(y, u=u, **QUIET)
    yield "fit"
    model.simulate(u, warmup=y[:5]).interval()
    yield "simulate"
    model.update(y, u=u)
    yield "update"


def switching(size):
    random = np.random.default_rng(0)
    level = 2.0 * (random.geometric(0.02, size).cumsum().searchsorted(np.arange(size)) % 2)
    z = lfilter([1], [1, -0.5], level + 0.4 * random.normal(size=size))
    yield
    model = torchem.SwitchingAR().fit(z, **QUIET)
    yield "fit"
    model.segment(z)
    yield "segment"
    model.forecast(z, steps=30).interval()
    yield "forecast"


def run(*words, **variables):
    subprocess.run(words, env=os.environ | variables, check=True, capture_output=True)


def commands(size):
    frame_of(size).to_csv("old.csv", index=False)
    frame_of(CALLS, seed=1).to_csv("new.csv", index=False)
    program = os.path.join(os.path.dirname(sys.executable), "torchem")
    yield
    run(
        program,
        "train",
        "dataset=table",
        "dataset.path=old.csv",
        "dataset.target=y",
        "output_dir=run",
    )
    yield "train"
    for command, *more in ("predict", "data=new.csv"), ("update", "data=new.csv"), ("export",):
        run(program, command, "model=run", *more)
        yield command


FIRST_CALLS = {
    "update": "x = torch.randn(99, 2); torchem.StateSpaceModel(MLP(2, 1, 4)).update(x, x[:, 0])",
    "forecast": "torchem.Forecaster().fit(torch.randn(60)).forecast(6).mean",
}


def compiling(_):
    """With an empty cache, and then with a full one."""
    for name, code in FIRST_CALLS.items():
        for turn in "first", "second":
            script = f"import torch, torchem; from torchem.networks import MLP; {code}"
            run(sys.executable, "-c", script, NUMBA_CACHE_DIR=os.path.abspath(name))
            yield f"{name}, {turn} process"


LIKELIHOODS = "gaussian student_t bernoulli categorical poisson negative_binomial gamma lognormal"
CASES = {
    **{
        kind: Case(2000, partial(stream, kind), partial(river, kind), "river")
        for kind in LIKELIHOODS.split()
    },
    "table": Case(
        1500, partial(committee, "gaussian", False), partial(catboost, "gaussian"), "CatBoost"
    ),
    "classes": Case(1000, partial(committee, 20, False), partial(catboost, 20), "CatBoost"),
    "times": Case(1500, partial(committee, "gaussian", True)),
    "network": Case(1500, network),
    "recurrent": Case(400, recurrent),
    "sklearn": Case(1500, partial(estimator, True), partial(estimator, False), "MLPRegressor"),
    "botorch": Case(30, partial(surrogate, True), partial(surrogate, False), "SingleTaskGP"),
    "hours": Case(5000, partial(forecaster, 1, unit="h")),
    "series": Case(30, partial(forecaster, steps=400, unit="D")),
    "latent": Case(800, latent),
    "switching": Case(1500, switching),
    "commands": Case(500, commands),
    "compiling": Case(0, compiling),
}
