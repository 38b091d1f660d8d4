"""Online learning, drift verdicts and likelihoods: `python benchmarks/online.py [SECTION ...]`."""

import copy
import sys
from statistics import geometric_mean

import pandas as pd
import public_data
import torch
from streams import STREAMS

from torchem import Committee, StateSpaceModel
from torchem.networks import MLP

SEEDS = range(3)
RULES = ("em", "fixed", "evidence", "map", "sutton", "jazwinski")


def started(stream, seed, kind=StateSpaceModel, **settings):
    """A model that has seen the stream's first part."""
    torch.manual_seed(seed)
    network, first = MLP(stream.x.shape[1], 1, stream.hidden), stream.part(slice(stream.start))
    if not stream.cold:
        return kind(network, drift=True, **settings).fit(*first, progress=False)
    model = kind(network, warmup=stream.start, **settings)
    model.update(*first)
    return model


def followed(model, stream):
    x, y, times = stream.part(slice(stream.start, None))
    prediction = model.update(x, y, times)
    lower, upper = prediction.interval(0.95)
    covered = ((lower < y) & (y < upper)).double().mean()
    return float((prediction.mean - y).square().mean().sqrt()), float(covered)


def streams():
    from rivals import best_errors  # Only this section needs river.

    ratios = []
    for name, make in STREAMS.items():
        stream, runs = make(), {rule: [] for rule in RULES}
        for seed in SEEDS:
            model = started(stream, seed)
            for rule in RULES:
                other = started(stream, seed, adapt=rule) if stream.cold else copy.deepcopy(model)
                other.adapt = rule
                runs[rule].append(followed(other, stream))
        errors = {rule: float(torch.tensor(found)[:, 0].mean()) for rule, found in runs.items()}
        rivals = best_errors(stream, SEEDS)
        ratios.append(errors["em"] / min(rivals.values()))
        coverage = float(torch.tensor(runs["em"])[:, 1].mean())
        yield {"stream": name, "ratio": ratios[-1], "coverage": coverage} | errors | rivals
    yield {"stream": "geometric mean", "ratio": geometric_mean(ratios)}


def committees():
    for name, make in STREAMS.items():
        error, coverage = followed(started(make(), 0, Committee), make())
        yield {"stream": name, "rmse": error, "coverage": coverage}


def gross_errors():
    """2% of the followed targets are off by 5 to 20 times their spread, or by a factor of ten."""
    for name, make in STREAMS.items():
        stream, errors = make(), []
        x, y, times = stream.part(slice(stream.start, None))
        for seed in SEEDS:
            model = started(stream, seed)
            bad, size = torch.rand(len(y)) < 0.02, y.std() * (5 + 15 * torch.rand_like(y))
            wrong = torch.where(
                torch.rand_like(y) < 0.5, 10 * y, y + size * torch.randn_like(y).sign()
            )
            runs = (
                copy.deepcopy(model).update(x, one, times)
                for one in (y, wrong.where(bad[:, None], y))
            )
            errors.append([float((run.mean - y)[~bad].square().mean().sqrt()) for run in runs])
        clean, spoilt = torch.tensor(errors).mean(0).tolist()
        yield {"stream": name, "clean": clean, "spoilt": spoilt, "ratio": spoilt / clean}


def jumps():
    """The rows after a jump of ten standard deviations until ten in a row are within three."""
    for kind in ("level", "slope"):
        rows = []
        for seed in range(10):
            torch.manual_seed(seed)
            x, after = torch.randn(300, 2), torch.arange(300) >= 200
            y = x[:, 0].sin() + 0.5 * x[:, 1] + 0.2 * torch.randn(300)
            y += 2 * after * (x[:, 1] if kind == "slope" else 1)
            model = StateSpaceModel(MLP(2, 1, 8), drift=True).fit(x[:150], y[:150], progress=False)
            calm = (model.update(x[150:], y[150:]).mean - y[150:])[50:].abs() < 0.6
            rows.append(
                int(torch.cat([calm, calm.new_ones(10)]).unfold(0, 10, 1).all(1).nonzero()[0, 0])
            )
        yield {"jump": kind, "median": pd.Series(rows).median(), "most": max(rows)}


def verdicts():
    """400 rows with noise of sd 0.2. In the drifting ones a slope or the level takes a walk."""
    for drifts in (False, True):
        right = 0
        for seed in range(20):
            torch.manual_seed(seed)
            x, walk = torch.randn(400, 2), 0.02 * torch.randn(400).cumsum(0)
            y = x[:, 0].sin() + 0.5 * x[:, 1] + 0.2 * torch.randn(400)
            y += drifts * walk * (x[:, 1] if seed % 2 else 1)
            model = StateSpaceModel(MLP(2, 1, 8), drift=True).fit(x, y, progress=False)
            right += model.drift_report(x, y).drifts == drifts
        yield {"drifting": drifts, "right of 20": right}


def relevance():
    names = [f"x{index}" for index in range(1, 7)]
    x, y, _, _ = public_data.train_and_test("robot_arm_neal_6d.csv", names, ["y1"])
    for seed in range(5):
        torch.manual_seed(seed)
        model = StateSpaceModel(MLP(6, 1, 20)).fit(x, y, progress=False)
        yield dict(zip(names, model.input_relevance.tolist()))


def classes():
    from sklearn.gaussian_process import GaussianProcessClassifier, kernels

    def scored(probs, y):
        chance = probs.gather(1, y.long())
        return {"error": float((chance < 0.5).double().mean()), "loss": -float(chance.log().mean())}

    tables = {"tremor": (["x1", "x2"], ["label"]), "ripley_synth": (["xs", "ys"], ["yc"])}
    for name, columns in tables.items():
        x, y, x_test, y_test = public_data.train_and_test(f"{name}.csv", *columns)
        peer = GaussianProcessClassifier(1.0 * kernels.RBF()).fit(x, y[:, 0])
        yield {"run": f"{name}, GP"} | scored(torch.tensor(peer.predict_proba(x_test)), y_test)
        for kind in (StateSpaceModel, Committee):
            runs = []
            for seed in range(5):
                torch.manual_seed(seed)
                model = kind(MLP(2, 1, 10), likelihood="bernoulli", drift=False)
                runs.append(scored(model.fit(x, y, progress=False).predict(x_test).probs, y_test))
            yield {"run": f"{name}, {kind.__name__}"} | pd.DataFrame(runs).median().to_dict()


def outliers():
    x, clean, x_test, y_test = public_data.robot_arm()
    for likelihood, share in (("gaussian", 0), ("gaussian", 0.05), ("student_t", 0.05)):
        errors = []
        for seed in range(5):
            torch.manual_seed(seed)
            network, y = MLP(2, 2, 20, "sigmoid"), clean.clone()
            rows = torch.randperm(len(y))[: round(share * len(y))]
            y[rows] += 5 * torch.randn_like(y[rows])
            model = StateSpaceModel(network, likelihood=likelihood).fit(x, y, progress=False)
            errors.append((model.predict(x_test).mean - y_test).square().sum(1).mean())
        errors = torch.stack(errors)
        figures = {"median": float(errors.median()), "worst": float(errors.max())}
        yield {"likelihood": likelihood, "outliers": share} | figures


SECTIONS = (streams, committees, gross_errors, jumps, verdicts, relevance, classes, outliers)

if __name__ == "__main__":
    by_name = {section.__name__: section for section in SECTIONS}
    for name in sys.argv[1:] or by_name:
        table = pd.DataFrame(by_name[name]())
        text = table.to_string(index=False, na_rep="", float_format="{:.4g}".format)
        print(f"\n{name}\n{text}", flush=True)
