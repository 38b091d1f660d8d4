"""Accuracy of the defaults on public data: `python benchmarks/accuracy.py [NAME ...]`."""

import sys
import time
from functools import partial

import pandas as pd
import public_data
import torch

from torchem import StateSpaceModel
from torchem.networks import MLP


def scores(network, x, y, x_test, y_test, **settings):
    started = time.perf_counter()
    model = StateSpaceModel(network, **settings).fit(x, y, progress=False)
    seconds = time.perf_counter() - started
    prediction = model.predict(x_test)
    lower, upper = prediction.interval(0.95)
    mse = float((prediction.mean - y_test).square().sum(1).mean())
    figures = {
        "mse": mse,
        "rmse": mse**0.5,
        "log_likelihood": float(prediction.log_prob(y_test).sum(1).mean()),
        "coverage": float(((lower < y_test) & (y_test < upper)).double().mean()),
        "iterations": len(model.history),
        "seconds": seconds,
    }
    if set(y.unique().tolist()) == {0, 1}:
        figures["error_rate"] = float(((prediction.mean > 0.5) != y_test).double().mean())
    return figures | {f"R_{i}": float(value) for i, value in enumerate(model.R.diagonal())}


def robot_arm(method):
    for seed in range(5):
        torch.manual_seed(seed)
        # The paper's method lets the weights move from row to row.
        settings = {"method": method, "drift": method == "classic"}
        yield scores(MLP(2, 2, 20, "sigmoid"), *public_data.robot_arm(), **settings)


def tremor():
    data = public_data.train_and_test("tremor.csv", ["x1", "x2"], ["label"])
    for seed in range(5):
        torch.manual_seed(seed)
        yield scores(MLP(2, 1, 10, "sigmoid"), *data, drift=False)


def uci(name):
    for seed, data in enumerate(public_data.uci_splits(name)):
        torch.manual_seed(seed)
        yield scores(MLP(data[0].shape[1], 1, 50), *data)


RUNS = {
    "robot_arm": partial(robot_arm, "calibrated"),
    "classic": partial(robot_arm, "classic"),
    "tremor": tremor,
    **{name: partial(uci, name) for name in ("yacht", "energy", "kin8nm")},
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RUNS:
        summary = pd.DataFrame(RUNS[name]()).agg(["mean", "sem", "median", "min", "max"])
        print(f"\n{name}\n{summary.to_string(float_format='{:.4g}'.format)}", flush=True)
