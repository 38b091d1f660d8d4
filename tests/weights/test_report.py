import base64
import json
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from scipy.integrate import trapezoid
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.util.tensor_util import make_ndarray

import torchem
from torchem.data.dataset import Dataset
from torchem.data.labels import Labels
from torchem.data.rows import Rows
from torchem.report import convergence
from torchem.report.canvas import break_at_gaps
from torchem.report.convergence import Chart, arrange
from torchem.report.dashboard import Dashboard
from torchem.report.page import publish
from torchem.report.surfaces import draw_roc
from torchem.training.batches import Whole
from torchem.training.compatibility import quiet_lightning
from torchem.weights.report.sections import WeightsReport

NOISE = 0.1


def linear_data(shape=(2,), outputs=1, rows=100, test_rows=400, walk=0.0, times=None, **fields):
    """Each target is the sum of the inputs, plus noise and a random walk of step `walk`."""
    generator = torch.Generator().manual_seed(0)
    count = rows + test_rows
    if times is None and fields.get("is_series"):
        times = torch.arange(count).double()

    def normal(*size):
        return torch.randn(count, *size, generator=generator, dtype=torch.float64)

    x = normal(*shape)
    y = x.flatten(1).sum(1, keepdim=True) + NOISE * normal(outputs) + walk * normal(1).cumsum(0)
    if fields.get("is_binary"):
        y = (y > 0).double()
    if classes := fields.get("classes"):
        edges = torch.linspace(-2, 2, len(classes.classes) + 1).double()[1:-1]
        y = classes.encode(np.array(classes.classes)[torch.bucketize(y, edges).numpy()])
        outputs = y.shape[1]

    def part(chosen):
        return Rows(x[chosen], y[chosen], None if times is None else times[chosen])

    defaults = {
        "name": "generated",
        "input_names": [f"x{i}" for i in range(shape[-1])],
        "target_names": [f"y{i}" for i in range(outputs)],
        "is_series": False,
    }
    test = part(slice(rows, count)) if test_rows else None
    return Dataset(train=part(slice(rows)), test=test, **(defaults | fields))


def new_model(dataset, **settings):
    torch.manual_seed(0)
    layer = torch.nn.Linear(dataset.train.x[0].numel(), dataset.train.y.shape[1])
    family = torchem.Committee if "members" in settings else torchem.StateSpaceModel
    return family(torch.nn.Sequential(torch.nn.Flatten(), layer), **settings)


def fitted(dataset, max_iter=15, **settings):
    model = new_model(dataset, **{"drift": True} | settings)
    return model.fit(*dataset.batch(dataset.train), max_iter=max_iter, progress=False)


def write_report(folder, model, dataset, evaluation):
    publish(folder, dataset.name, "", evaluation.sections(), len(model.history))
    return folder / "report.html"


def test_metrics_equal_a_direct_calculation_over_the_observed_entries():
    dataset = linear_data(outputs=2)
    dataset.test.y[::3, 0] = dataset.train.y[::4, 1] = torch.nan
    model = fitted(dataset)
    metrics = WeightsReport(model, dataset).metrics

    prediction = model.predict(dataset.test.x)
    error, std = (dataset.test.y - prediction.mean).numpy(), prediction.std.numpy()
    z = error / std
    train_error = (dataset.train.y - model.predict(dataset.train.x).mean).numpy()
    assert metrics.pop("R") == model.R.diagonal().tolist()
    assert metrics.pop("covariance") == "full"
    # This model is linear too, and differs only in its start and its iterations.
    assert metrics.pop("test_rmse_linear") == pytest.approx(metrics["test_rmse"], rel=0.01)
    assert metrics.pop("drifts") is False and metrics.pop("drift_evidence") < 3
    assert metrics.pop("drift_peak_time") is metrics.pop("drift_layer") is None
    assert metrics.pop("drift_in") is metrics.pop("refit") is None
    assert metrics == pytest.approx(
        {
            "train_mse": np.nanmean(train_error**2, axis=0).sum(),
            "test_mse": np.nanmean(error**2, axis=0).sum(),
            "test_rmse": np.sqrt(np.nanmean(error**2, axis=0).sum()),
            "test_log_likelihood": np.nanmean(
                -(z**2) / 2 - np.log(std * np.sqrt(2 * np.pi)), axis=0
            ).sum(),
            "test_coverage_95": np.mean(np.abs(z[~np.isnan(z)]) < 1.959964),
            "trace_Q": model.trace_Q,
            "iterations": len(model.history),
            "converged": model.converged,
        },
        rel=1e-5,
    )
    assert metrics["test_mse"] == pytest.approx(2 * NOISE**2, rel=0.25)


@pytest.mark.parametrize("test_rows", [0, 5])
def test_without_test_targets_the_test_metrics_are_null(test_rows, tmp_path):
    dataset = linear_data(test_rows=test_rows, is_binary=True)
    if test_rows:
        dataset.test.y[:] = torch.nan
    model = fitted(dataset, max_iter=2)
    evaluation = WeightsReport(model, dataset)
    metrics = json.loads(json.dumps(evaluation.metrics, allow_nan=False))
    assert [value for key, value in metrics.items() if key.startswith("test_")] == [None] * (
        7 if test_rows else 5
    )
    page = write_report(tmp_path, model, dataset, evaluation).read_text("utf-8")
    assert "no targets were held out" in page
    assert "Not within 2 iterations" in page


def test_error_rate_counts_the_flipped_labels():
    dataset = linear_data(is_binary=True, test_rows=10)
    dataset.test.x[:] = 3.0
    dataset.test.y[:, 0] = torch.tensor([1, 1, 1, 1, 1, 1, 0, 0, torch.nan, torch.nan])
    assert WeightsReport(fitted(dataset, max_iter=3), dataset).metrics["test_error_rate"] == 0.25


def test_area_under_the_roc_is_the_share_of_rightly_ordered_pairs():
    rng = np.random.default_rng(0)
    positive = rng.random(200) < 0.3
    scores = (positive + rng.normal(size=200)).round(1)
    gaps = scores[positive, None] - scores[~positive]
    y = torch.tensor(positive[:, None]).double()
    dataset = Dataset("", Rows(y, y), None, ["x"], ["y"], is_binary=True)
    prediction = torchem.Prediction.normal(torch.tensor(scores[:, None]), torch.ones(1))
    (axes,) = draw_roc(dataset, prediction, None).figure.axes
    area = np.mean((gaps > 0) + 0.5 * (gaps == 0))
    assert trapezoid(*axes.lines[1].get_data()[::-1]) == pytest.approx(area)
    assert axes.lines[1].get_label() == f"class 1: area {area:.3f}"


def test_a_name_with_a_leading_underscore_stays_in_the_legend():
    dataset = linear_data(outputs=2, target_names=["_a", "b"])
    (picture,) = WeightsReport(fitted(dataset, max_iter=2), dataset).intervals().pictures
    assert [text.get_text().strip() for text in picture.figure.axes[0].get_legend().texts] == [
        "_a",
        "b",
    ]


def test_lines_break_at_long_gaps_only():
    times = np.array([0.0, 0, 1, 2, 5, 6, 100, 101])
    values = break_at_gaps(pd.DataFrame({"y": np.arange(8)}, times)).y.to_numpy()
    np.testing.assert_equal(values, [0, 1, 2, 3, 4, 5, np.nan, 6, 7])


@pytest.mark.parametrize(("walk", "answer"), [(0.0, "No"), (0.05, "Yes")])
def test_drift_is_reported_only_where_the_data_drifts(walk, answer):
    dataset = linear_data(rows=300, test_rows=0, walk=walk, is_series=True)
    model = fitted(dataset, max_iter=40)
    evaluation = WeightsReport(model, dataset)
    assert evaluation.drift().answer.startswith(answer)
    assert evaluation.metrics["drifts"] is bool(walk)
    assert any(evaluation.drift().pictures) == bool(walk)


def test_restarts_are_marked_and_flat_panels_are_left_out():
    figures = {"train_mse": 1.0, "R_0": 1.0, "trace_Q": 0.0, "drift_ratio": 0.0}
    history = [figures | {"log_likelihood": -9.0 / step, "start": 0.0} for step in (1, 2, 3)]
    plain = convergence.draw(history, ["y"])
    assert (
        plain.figure.bbox.height < 400
        and "dotted" not in plain.caption
        and "drift" not in plain.caption
    )
    assert "dotted" in convergence.draw([*history, history[0] | {"start": 1.0}], ["y"]).caption


def test_probabilities_are_judged_by_how_often_they_come_true():
    dataset = linear_data(test_rows=400, classes=Labels(["no", "yes"], False))
    model = fitted(dataset, likelihood="bernoulli", classes=["no", "yes"], drift=False)
    assert WeightsReport(model, dataset).intervals().answer.startswith("Yes")
    dataset.test.y[::4] = 1 - dataset.test.y[::4]
    assert WeightsReport(model, dataset).intervals().answer.startswith("No, overconfident")


def test_the_report_names_the_useless_input_and_the_outlier():
    dataset = linear_data(shape=(3,), test_rows=30, input_names=["a", "junk", "c"])
    for rows in (dataset.train, dataset.test):
        rows.y[:, 0] -= rows.x[:, 1]
    dataset.test.y[6] += 20 * NOISE
    model = fitted(dataset, drift=False)
    assert WeightsReport(model, dataset).relevance().table["Input"][-1] == "junk"
    row, size = next(zip(*WeightsReport(model, dataset).surprises().table.values()))
    assert row == "test row 7" and float(size) == pytest.approx(20, rel=0.25)


def test_the_report_lists_a_small_modules_weights():
    dataset = linear_data()
    model = fitted(dataset)
    table = [*zip(*WeightsReport(model, dataset).weights().table.values())]
    wanted = model.weight_table()
    assert [row[0] for row in table] == list(wanted.name)
    assert np.array(table)[:, 1:].astype(float) == pytest.approx(
        wanted.iloc[:, 1:].to_numpy(), rel=0.01
    )


def test_a_drifting_series_is_followed_better_than_by_the_frozen_model():
    dataset = linear_data(walk=0.1, test_rows=50, is_series=True)
    metrics = WeightsReport(fitted(dataset), dataset).metrics
    assert metrics["test_rmse"] < metrics["test_rmse_frozen"]


def test_intervals_are_judged_by_their_coverage():
    dataset = linear_data(rows=500)
    model = fitted(dataset, drift=False)
    x, y, *_ = dataset.test
    truth = x.sum(1, keepdim=True)
    verdicts = {}
    for factor in (0.3, 1, 3):
        changed = replace(dataset, test=Rows(x, truth + factor * (y - truth), None))
        verdicts[factor] = WeightsReport(model, changed).intervals().answer.split(":")[0]
    assert verdicts == {0.3: "Yes, but wider than needed", 1: "Yes", 3: "No, too narrow"}


DATES = torch.cat([torch.arange(60.0), torch.arange(200.0, 280.0)]).double() + 19_000


@pytest.mark.parametrize(
    ("options", "figures"),
    [
        ({}, {"fit", "surfaces", "effects"}),
        ({"shape": (1,)}, {"fit"}),
        ({"shape": (3,), "outputs": 9}, {"fit", "effects"}),
        ({"is_binary": True}, {"boundary", "roc", "effects"}),
        ({"shape": (3,), "is_binary": True}, {"roc", "effects"}),
        ({"shape": (2, 2), "is_series": True, "times": DATES, "dates": True}, {"fit"}),
        ({"is_series": True, "times": DATES // 5}, {"fit", "effects"}),
    ],
    ids=[
        "two inputs",
        "one input",
        "many outputs",
        "classes",
        "wide classes",
        "dated windows",
        "shared times",
    ],
)
def test_each_figure_is_drawn_where_it_applies(options, figures, tmp_path):
    dataset = linear_data(test_rows=40, **options)
    dataset.train.y[[0, 50, -1], 0] = dataset.test.y[0, 0] = torch.nan
    model = fitted(dataset, max_iter=3, drift=dataset.is_series)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        write_report(tmp_path, model, dataset, WeightsReport(model, dataset))

    expected = figures | {"convergence", "innovations", "calibration"}
    expected |= {"surprise"} if dataset.is_series else set()
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == expected
    assert set(read_events(tmp_path / "tensorboard")) == {f"figures/{name}" for name in expected}


@pytest.mark.parametrize(
    ("options", "settings", "figures"),
    [
        (
            {"classes": Labels(["$x_$", "b", "c"], True)},
            {"likelihood": "categorical", "members": 2},
            {"convergence", "boundary", "roc", "effects"},
        ),
        (
            {"classes": Labels(["no", "yes"], False), "is_series": True},
            {"likelihood": "bernoulli", "classes": ["no", "yes"]},
            {"convergence", "fit", "roc", "effects", "surprise"},
        ),
        ({"shape": (1,)}, {"likelihood": "poisson"}, {"convergence", "fit"}),
        (
            {"is_series": True},
            {"likelihood": "student_t", "members": 2},
            {"fit", "effects", "surprise"},
        ),
    ],
    ids=["categorical", "bernoulli series", "counts", "cold"],
)
def test_other_likelihoods_and_committees_are_reported(options, settings, figures, tmp_path):
    dataset = linear_data(rows=50, test_rows=30, **options)
    if settings["likelihood"] == "poisson":
        dataset.train.y.exp_().round_(), dataset.test.y.exp_().round_()
    dataset.train.y[3] = dataset.test.y[3] = torch.nan
    if "convergence" in figures:
        model, cold = fitted(dataset, max_iter=2, drift=dataset.is_series, **settings), None
    else:
        model = new_model(dataset, **settings)
        cold = model.update(*dataset.batch(dataset.train))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        write_report(tmp_path, model, dataset, WeightsReport(model, dataset, cold))
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == figures | {"calibration"}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report_is_self_contained_and_names_stay_text(tmp_path):
    targets = ["<script>a & b</script> {{ 6 * 7 }}", r"_$\nonsense{$ 温度"]
    dataset = linear_data(
        outputs=2, name="<i>plant</i>", target_names=targets, input_names=["$x_$", r"\$ $^$"]
    )
    model = fitted(dataset, max_iter=3)
    settings = dict(matplotlib.rcParams)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        path = write_report(tmp_path, model, dataset, WeightsReport(model, dataset))

    page = Page(path.read_text("utf-8"))
    assert not page.tags & {"script", "i", "link"}
    assert all(name in page.text for name in [*targets, dataset.name])
    embedded = {
        base64.b64decode(link.removeprefix("data:image/png;base64,"))
        for link in page.links
        if not link.startswith("#")
    }
    assert embedded == {figure.read_bytes() for figure in (tmp_path / "figures").iterdir()}
    assert dict(matplotlib.rcParams) == settings


def read_events(folder):
    events = EventAccumulator(str(folder))
    events.Reload()
    return {
        tag: [(event.step, make_ndarray(event.tensor_proto)) for event in events.Tensors(tag)]
        for tag in events.Tags()["tensors"]
    }


def train_with_dashboard(dataset, folder, iterations, checkpoint=None):
    loop = torchem.EMLoop(new_model(dataset), tol=0)
    with quiet_lightning():
        trainer = pl.Trainer(
            max_epochs=iterations,
            accelerator="cpu",
            callbacks=[Dashboard(folder, dataset), ModelCheckpoint(folder, "last")],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(loop, Whole(dataset.train[:2]), ckpt_path=checkpoint)
    return loop.model


def test_dashboard_charts_every_figure_of_the_history(tmp_path):
    dataset = linear_data(outputs=2)
    model = train_with_dashboard(dataset, tmp_path, 4)
    events = read_events(tmp_path)
    layout = Layout.FromString(events.pop("custom_scalars__config__")[0][1].item())

    for key in model.history[0]:
        expected = [(i, pytest.approx(record[key])) for i, record in enumerate(model.history, 1)]
        assert [(step, float(value)) for step, value in events[key]] == expected
    assert events["test_mse"][-1][1] == pytest.approx(2 * NOISE**2, rel=0.3)
    charts = {
        chart.title: {tag for tag in events for rule in chart.multiline.tag if re.match(rule, tag)}
        for chart in layout.category[0].chart
    }
    assert charts["Log-likelihood"] == {"log_likelihood"}
    assert charts["Train and test error"] == {"train_mse", "test_mse"}
    assert charts["Innovation variance against R: y1"] == {"innovation_variance_1", "R_1"}
    assert set().union(*charts.values()) == set(events)


def test_unknown_keys_get_their_own_charts():
    assert arrange(["stay_probability", "log_likelihood"], ["y"]) == [
        Chart("Log-likelihood", ["log_likelihood"]),
        Chart("stay_probability", ["stay_probability"]),
    ]


def test_dashboard_of_a_resumed_run_equals_that_of_an_unbroken_one(tmp_path):
    dataset, checkpoint = linear_data(), tmp_path / "start" / "last.ckpt"
    train_with_dashboard(dataset, tmp_path / "unbroken", 6)
    train_with_dashboard(dataset, tmp_path / "start", 3)
    # A run that was killed two iterations after its last checkpoint.
    train_with_dashboard(dataset, tmp_path / "resumed", 5)
    (first,) = (tmp_path / "resumed").glob("events.*")
    first.rename(first.with_name("events.out.tfevents.0"))
    train_with_dashboard(dataset, tmp_path / "resumed", 6, checkpoint)
    train_with_dashboard(dataset, tmp_path / "elsewhere", 6, checkpoint)

    unbroken, resumed, elsewhere = (
        read_events(tmp_path / name) for name in ("unbroken", "resumed", "elsewhere")
    )
    assert [step for step, _ in resumed["test_mse"]] == [1, 2, 3, 4, 5, 6]
    assert resumed["test_mse"] == unbroken["test_mse"]
    assert resumed["log_likelihood"] == elsewhere["log_likelihood"] == unbroken["log_likelihood"]


def test_reporting_does_not_import_pyplot():
    check = (
        "import sys, torchem.weights.report.sections; sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


@pytest.mark.parametrize("change", ["none", "noise", "range"])
def test_a_timed_table_gets_the_committee_and_is_told_when_to_fit_again(change, run, tmp_path):
    random, is_late = np.random.default_rng(0), np.arange(300) >= 265
    x = random.normal(size=300) + 9 * is_late * (change == "range")
    y = x + random.normal(size=300) * np.where(is_late & (change == "noise"), 0.5, 0.1)
    table = pd.DataFrame({"day": pd.date_range("2025", periods=300), "x": x, "y": y})
    table.to_csv(file := tmp_path / "rows.csv", index=False)
    keys = f"dataset.path={file} dataset.target=y dataset.time=day output_dir={tmp_path}/run"
    run("train", "dataset=table", *keys.split(), "trainer.progress=false", "trainer.max_iter=8")
    assert isinstance(torchem.load(tmp_path / "run"), torchem.Committee)
    assert json.loads((tmp_path / "run/metrics.json").read_text())["refit"] == (change != "none")
    assert "From 2025-09-28 on" in (tmp_path / "run/report.html").read_text("utf-8")
