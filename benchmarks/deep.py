"""Real networks under the Kronecker form, side by side with AdamW, Muon and laplace-torch.

    python benchmarks/deep.py fit [task ...]          accuracy, time and memory, over three seeds
    python benchmarks/deep.py uncertainty [task ...]  error bars on the networks that `fit` left
    python benchmarks/deep.py update                  going on from half of Fashion-MNIST
    python benchmarks/deep.py classes                 half of the classes, and then the others
    python benchmarks/deep.py rows                    memory, with ten times the rows

Times are CPU seconds on one thread. Each method runs in a process of its own, whose peak resident
memory includes its imports and the data. `deep_processes.py` times two processes against one.
"""

import copy
import json
import multiprocessing
import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import deep_tasks as tasks
import numpy as np
import torch
from torch.utils.data import Dataset

SEEDS = [int(seed) for seed in os.environ.get("SEEDS", "0,1,2").split(",")]


def timed(call, *arguments, **options):
    start = time.process_time()
    return call(*arguments, **options), time.process_time() - start


def with_peak(call, *arguments):
    """The result, and this process's peak in MB."""
    torch.set_num_threads(1)
    found, status = call(*arguments), Path("/proc/self/status").read_text()
    return found, int(status.split("VmHWM:")[1].split()[0]) / 1024


def alone(call, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(with_peak, (call, *arguments))


def model_of(network, y, **options):
    import torchem

    likelihood = "gaussian" if y.is_floating_point() else "categorical"
    return torchem.StateSpaceModel(network, likelihood=likelihood, drift=False, **options)


def warm_up():
    """Lightning is imported by the first fit."""
    y = torch.randn(40, 1)
    model_of(torch.nn.Linear(1, 1), y, covariance="kronecker").fit(y, y, None, 1, progress=False)


def figures(prediction, y):
    found = {
        "error": tasks.error_of(prediction.mean, y),
        "loss": -float(prediction.log_prob(y).mean()),
    }
    if y.is_floating_point():
        low, high = prediction.interval(0.95)
        found["coverage"] = float(((low < y) & (y < high)).float().mean())
    return found


def peer_runs(name, peer):
    """The setting is tuned on the first seed."""
    task, setting = tasks.ALL[name], tasks.tuned(name, 0, peer)["setting"]
    (x, y, x_test, y_test), runs = task.data(), []
    for seed in SEEDS:
        network = tasks.built(task, seed)
        (_, scale), seconds = timed(tasks.trained, task, network, x, y, *setting, peer)
        f = tasks.outputs(network, x_test, y_test)
        loss = tasks.calibrated_loss(f, y_test, scale)
        runs.append({"error": tasks.error_of(f, y_test), "loss": loss, "seconds": seconds})
        torch.save(network.state_dict(), tasks.CACHE / f"{name}-{peer}-{seed}.pt")
    return runs


def own_runs(name):
    task, runs = tasks.ALL[name], []
    x, y, x_test, y_test = task.data()
    warm_up()
    for seed in SEEDS:
        model = model_of(network := tasks.built(task, seed), y, pretrained=task.pretrained)
        _, seconds = timed(model.fit, tasks.loader(x, y, task.batch, True), progress=False)
        prediction, predicting = timed(model.predict, x_test)
        # With no loader's time.
        chunks = [tasks.take(x_test, slice(at, at + 512)) for at in range(0, len(y_test), 512)]
        with torch.no_grad():
            batches = [one | {"labels": 0} if isinstance(one, dict) else (one, 0) for one in chunks]
            _, forward = timed(list, map(partial(tasks.forward, network.eval()), batches))
        costs = {"seconds": seconds, "iterations": len(model.history)}
        runs.append(figures(prediction, y_test) | costs | {"passes": predicting / forward})
    return runs


def show(*names, **values):
    print(*names, json.dumps({key: round(value, 4) for key, value in values.items()}), flush=True)


def fit(*names):
    """Against the peer with the lower error on each task, and the time of its run."""
    pairs = []
    for name in names or tasks.TASKS:
        calls = {peer: (peer_runs, name, peer) for peer in tasks.PEERS}
        means = []
        for method, call in (calls | {"torchem": (own_runs, name)}).items():
            runs, peak = alone(*call)
            means.append({key: np.mean([run[key] for run in runs]) for key in runs[0]})
            show(name, method, **means[-1], MB=peak)
        pairs.append((min(means[:-1], key=lambda peer: peer["error"]), means[-1]))
    errors, times = (
        np.log([own[key] / peer[key] for peer, own in pairs]) for key in ("error", "seconds")
    )
    loss = np.mean([own["loss"] - peer["loss"] for peer, own in pairs])
    ratios = {"ratio": errors.mean(), "worst": errors.max(), "runs": times.mean()}
    show("all", **{key: np.exp(value) for key, value in ratios.items()}, loss=loss)


def laplace_runs(network, task, x, y, x_test, y_test):
    """Kronecker factors of the last layer or of all, the prior by the evidence or held-out rows."""
    from laplace import Laplace

    is_regression, cut = y.is_floating_point(), len(y) - len(y) // 10
    # Its Jacobians have an entry for each class and weight, which rules out the larger cases.
    size = (1 if is_regression else int(y.max()) + 1) * sum(map(torch.numel, network.parameters()))
    ways = [("last_layer", "marglik")]
    ways += [("last_layer", "gridsearch")] * (is_regression or int(y.max()) < 20)
    for subset, method in ways + [("all", "marglik")] * (size < 1e6):
        start, noise = time.process_time(), 1.0
        if is_regression:
            noise = tasks.error_of(tasks.outputs(network, x[cut:], y[cut:]), y[cut:])
        kind = "regression" if is_regression else "classification"
        posterior = Laplace(network, kind, subset, "kron", sigma_noise=noise)
        posterior.fit(tasks.loader(x[:cut], y[:cut], task.batch))
        held_out = tasks.loader(x[cut:], y[cut:], 500)
        posterior.optimize_prior_precision("glm", method, val_loader=held_out, grid_size=17)
        seconds = time.process_time() - start
        parts = [posterior(part, diagonal_output=True) for part in x_test.split(20)]
        if is_regression:
            f, variance = map(torch.cat, zip(*parts))
            loss = tasks.calibrated_loss(f, y_test, (variance + noise**2).sqrt())
        else:
            loss = tasks.calibrated_loss(f := torch.cat(parts).clamp(min=1e-30).log(), y_test, 1.0)
        error = tasks.error_of(f, y_test)
        yield f"laplace-torch {subset} {method}", {"error": error, "loss": loss, "seconds": seconds}


def uncertainty(*names):
    warm_up()
    for name in names or tasks.TASKS:
        task = tasks.ALL[name]
        x, y, x_test, y_test = data = task.data()
        (network := task.network()).load_state_dict(torch.load(tasks.CACHE / f"{name}-AdamW-0.pt"))
        f, fitted = (tasks.outputs(network, *part) for part in (data[2:], data[:2]))
        scale = tasks.error_of(fitted, y) if y.is_floating_point() else 1.0
        loss = tasks.calibrated_loss(f, y_test, scale)
        show(name, "plain", error=tasks.error_of(f, y_test), loss=loss)
        model, before = model_of(network, y), [one.clone() for one in network.parameters()]
        cut = len(y) - len(y) // 10
        rows = tasks.loader(tasks.take(x, slice(cut)), y[:cut], task.batch)
        _, seconds = timed(model.fit_uncertainty, rows)
        assert all(map(torch.equal, before, network.parameters()))
        show(name, "torchem", **figures(model.predict(x_test), y_test), seconds=seconds)
        if not isinstance(x, dict):
            network = torch.nn.Sequential(torch.nn.Identity(), network)
            for method, found in laplace_runs(network, task, *data):
                show(name, method, **found)


def update(name="fashion_mlp"):
    import torchem

    task, runs = tasks.ALL[name], []
    x, y, x_test, y_test = task.data()
    half, file = len(y) // 2, tasks.CACHE / "half.pt"
    # T-shirts and trousers are told apart easily, and pullovers and shirts are not.
    pairs = (torch.isin(y[half:], torch.tensor(pair)) for pair in ([0, 1], [2, 6]))
    easy, hard = (half + pair.nonzero()[:500, 0] for pair in pairs)
    for seed in SEEDS:
        models = [model_of(tasks.built(task, seed), y) for _ in range(2)]
        for model, rows in zip(models, (half, len(y))):
            model.fit(tasks.loader(x[:rows], y[:rows], task.batch, True), progress=False)
        models[0].save(file)
        for rows in easy, hard, slice(half, None):
            models.append(torchem.load(file, network=task.network()))
            models[-1].update(x[rows], y[rows])
        runs.append([accuracy(model, x_test, y_test) for model in models])
    stages = "half", "all", "then_an_easy_pair", "then_a_hard_pair", "then_the_rest"
    show(name, "accuracy", **dict(zip(stages, np.mean(runs, 0))))


def accuracy(model, x, y):
    return 1 - tasks.error_of(model.predict(x).mean, y)


def classes():
    for name in "banking_head", "fashion_mlp":
        task, runs = tasks.ALL[name], []
        x, y, *test = task.data()
        is_first = y < (y.max() + 1) // 2
        for seed in SEEDS:
            models = [model_of(tasks.built(task, seed), y) for _ in range(2)]
            for model, rows in zip(models, (slice(None), is_first)):
                model.fit(tasks.loader(x[rows], y[rows], task.batch, True), progress=False)
            models[1].update(tasks.loader(x[~is_first], y[~is_first], task.batch, True))
            runs.append([accuracy(model, *test) for model in models])
        show(name, "accuracy", **dict(zip(("at_once", "by_halves"), np.mean(runs, 0))))
    two_digits()


def two_digits():
    """Adam trains a CNN until it fits 700 images. Then come more of two classes, five times."""
    from sklearn.datasets import load_digits

    import torchem

    torch.manual_seed(0)
    digits, network = load_digits(), tasks.cnn(8)
    x, y = torch.tensor(digits.images / 16).float()[:, None], torch.tensor(digits.target)
    first, later, test = torch.randperm(len(y)).tensor_split([700, 1300])
    optimiser = torch.optim.Adam(network.parameters(), 0.003)
    for rows in (rows for _ in range(150) for rows in first[torch.randperm(700)].split(64)):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(x[rows]), y[rows]).backward()
        optimiser.step()
    model = torchem.StateSpaceModel(network, likelihood="categorical")
    model.fit_uncertainty(x[first], y[first])
    after = []
    for pair in range(5):
        rows = later[y[later] % 5 == pair]
        (twin := copy.deepcopy(model)).update(x[rows], y[rows])
        after.append(accuracy(twin, x[test], y[test]))
    show("digits", "accuracy", before=accuracy(model, x[test], y[test]), worst_after=min(after))


class Generated(Dataset):
    """Rows that are made when they are asked for."""

    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return self.rows

    def __getitem__(self, at):
        x = torch.rand(784, generator=torch.Generator().manual_seed(at))
        return x, x[:10].argmax()


def generated_run(count):
    model = model_of(tasks.built(tasks.ALL["million"], 0), torch.tensor(0))
    model.fit(Generated(count), max_iter=2, progress=False)


def rows():
    for count in 5000, 50_000:
        show("million weights", rows=count, MB=alone(generated_run, count)[1])


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    commands = {call.__name__: call for call in (fit, uncertainty, update, classes, rows)}
    commands[sys.argv[1]](*sys.argv[2:])
