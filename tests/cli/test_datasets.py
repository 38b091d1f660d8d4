"""Runs on a torch Dataset."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchem
from torchem.data.batches import Data
from torchem.networks import CNN

OWN = """
import torch
from torch.utils.data import Dataset, IterableDataset

reads, fails_at, failure = 0, None, OSError("image 7 is gone")

class Line(Dataset):
    def __init__(self, rows=60, words=False, transform=None, seed=0):
        x, noise = torch.randn(2, rows, 3, generator=torch.Generator().manual_seed(seed))
        self.x, self.y = x, x[:, 0] - 2 * x[:, 1] + noise[:, 0] / 10
        self.words, self.transform = words, transform or (lambda x: x)

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        global reads
        if (reads := reads + 1) == fails_at:
            raise failure
        y = ("low", "high")[bool(self.y[row] > 0)] if self.words else self.y[row]
        return self.transform(self.x[row]), y

class Shuffled(IterableDataset):
    def __iter__(self):
        return map(Line().__getitem__, torch.randperm(60).tolist())

class Named(Line):
    def __getitem__(self, row):
        return {"a": self.x[row, :1], "b": self.x[row, 1:], "labels": int(self.y[row] > 0)}

class Two(torch.nn.Linear):
    def __init__(self, num_classes):
        super().__init__(3, num_classes)

    def forward(self, a, b):
        return super().forward(torch.cat([a, b], 1))
"""
QUICK = ["trainer.max_iter=2", "trainer.progress=false", "output_dir=run"]
LINE = ["dataset._target_=own_rows.Line", "network.hidden=[]", *QUICK]
IMAGES = ["dataset=shapes", "dataset.train_rows=40", "dataset.test_rows=20", "dataset.size=6"]
IMAGES += ["network=cnn", "network.channels=2", "network.hidden=3", "model.covariance=kronecker"]


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own_rows.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("own_rows")
    del sys.modules["own_rows"]


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)


def metrics(folder="run"):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_images_are_never_joined_and_get_a_dashboard_a_log_and_a_report(run, monkeypatch):
    monkeypatch.delattr(Data, "joined")
    run("train", *IMAGES, *QUICK, "trainer.logger=csv")
    test = pd.read_csv("run/predictions.csv").query("split == 'test'")
    assert len(test) == 20 and metrics()["covariance"] == "kronecker"
    assert metrics()["test_error_rate"] == pytest.approx((test.y != test.y_label).mean())
    assert "How was the data set read?" in Path("run/report.html").read_text()
    shown = EventAccumulator("run/tensorboard").Reload().Scalars("test_mse")
    logged = pd.read_csv("run/csv/version_0/metrics.csv")
    assert [*logged.step] == [1, 2] and np.allclose(logged.test_mse, [one.value for one in shown])


def test_a_cnn_reopens_without_its_code(run, no_report):
    run("train", *IMAGES, *QUICK, "trainer.max_iter=1")
    model = torchem.load("run")
    assert type(model.network) is CNN and model.predict(torch.ones(2, 1, 6, 6)).probs.shape == (
        2,
        5,
    )


def test_a_cnn_takes_images_of_any_size_and_nothing_else():
    network = CNN(3, 2)
    assert (
        network(torch.ones(4, 3, 1, 1)).shape == network(torch.ones(4, 3, 33, 20)).shape == (4, 2)
    )
    with pytest.raises(torchem.TorchemError, match="channels, height, width"):
        network(torch.ones(3, 8, 8))


def test_a_second_target_gives_the_test_rows_and_the_file_repeats_their_predictions(run, own):
    transform = "dataset.transform._target_=torch.nn.Identity"
    test = ["dataset.test.rows=25", "dataset.test.seed=1", "dataset.batch_size=16"]
    run("train", *LINE, *test, transform, "trainer.max_iter=8")
    found, rows = pd.read_csv("run/predictions.csv").iloc[60:], own.Line(25, seed=1)
    assert np.allclose(found.y, rows.y) and metrics()["test_rmse"] < 0.2
    assert np.allclose(torchem.load("run").predict(rows.x).mean, found.y_mean, atol=1e-5)
    assert "a Dataset" in run("predict", "model=run", "data=new.csv", code=2).err


@pytest.mark.parametrize(
    ("keys", "score"),
    [
        ("dataset.words=true", "train_error_rate"),
        ("dataset.words=true model.likelihood=bernoulli model.classes=low,high", "test_error_rate"),
        ("dataset._target_=own_rows.Shuffled", "train_mse"),
        ("model.pretrained=true dataset.test._target_=own_rows.Shuffled", "test_mse"),
        ("model.members=2", "test_mse"),
    ],
)
def test_rows_of_other_kinds_meet_their_own_targets(run, no_report, keys, score):
    run("train", *LINE, *keys.split())
    assert metrics()[score] < 0.2
    assert torchem.load("run").pretrained == ("pretrained" in keys)


def test_a_mapping_goes_to_the_network_by_name(run, no_report):
    network = ["network=custom", "network._target_=own_rows.Two"]
    run("train", "dataset._target_=own_rows.Named", *network, *QUICK)
    assert metrics()["train_error_rate"] < 0.2


def test_ctrl_c_and_a_failing_loader_lose_nothing(run, own, no_report):
    keys = [*LINE, "model.covariance=kronecker", "dataset.batch_size=8", "trainer.max_iter=3"]
    run("train", *keys, "output_dir=whole")
    total = own.reads
    for failure, code in ((OSError("image 7 is gone"), 2), (KeyboardInterrupt(), 130)):
        own.reads, own.fails_at, own.failure = 0, total // 2, failure
        said = run("train", *keys, "overwrite=true", code=code).err
        assert (
            "To go on: torchem train resume=run trust=own_rows.Line" in said
            and str(failure) in said
        )
        run("train", "resume=run", "trust=own_rows.Line")
        assert metrics() == metrics("whole")


@pytest.mark.parametrize(
    "key", ["dataset._target_", "dataset.test._target_", "dataset.transform._target_"]
)
def test_a_stored_target_is_not_imported_unasked(run, key):
    config = run("train", *LINE, f"{key}=run.planted.Line", "--cfg", "job").out
    Path("run").mkdir()
    Path("run/config.yaml").write_text(config)
    Path("run/planted.py").write_text("open('imported', 'w').close()\nclass Line: ...")
    refused = run("train", "resume=run", "trust=own_rows.Line", code=2).err
    assert refused.strip().endswith("run.planted.Line")
    assert not Path("imported").exists()


def test_a_logger_by_its_target_needs_trust_to_resume(run, no_report):
    target = "pytorch_lightning.loggers.CSVLogger"
    logger = [f"trainer.logger._target_={target}", "trainer.logger.name=mine"]
    assert f"trust=own_rows.Line,{target}" in run("train", *LINE, *logger).out
    assert f"trust=own_rows.Line,{target}" in run("train", "resume=run", code=2).err
    run("train", "resume=run", "trainer.max_iter=3", *logger, "trust=own_rows.Line")
    assert [*pd.read_csv("run/mine/version_1/metrics.csv").step] == [3]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("dataset._target_=own_rows.Nothing", "Cannot import"),
        ("dataset._target_=torch.nn.Identity", "not a torch Dataset"),
        ("dataset.colour=red", "dataset.NAME=VALUE"),
        ("dataset.batch_size=0", "batch_size"),
        ("dataset.test_fraction=1", "test_fraction"),
        ("dataset.test=5", "dataset.test._target_"),
        ("dataset.rows=0", "no batch"),
        ("dataset.words=true model.classes=a,b", "classes are"),
        ("dataset.words=true model.likelihood=gaussian", "y "),
        ("network=cnn", "in_channels"),
        ("model=latent", "no torch Dataset"),
        ("model.members=auto", "for tables"),
        ("trainer.logger=paper", "trainer.logger must be"),
    ],
)
def test_a_mistake_gives_one_message_and_leaves_no_run(run, keys, message):
    assert message in run("train", LINE[0], *QUICK, *keys.split(), code=2).err.splitlines()[-1]
    assert not list(Path().rglob("config.yaml"))
