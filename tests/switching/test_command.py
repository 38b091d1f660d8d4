"""`SwitchingAR` from the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest

from torchem.cli.main import main


def test_a_table_is_segmented_resumed_and_forecast(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    regime = np.arange(300) // 30 % 2
    level = 4 * regime + np.random.default_rng(0).normal(0, 0.3, 300)
    pd.DataFrame({"t": range(300), "level": level, "other": 1}).to_csv("in.csv", index=False)
    train = ["train", "model=switching", "dataset=table", "dataset.path=in.csv", "trainer.tol=0"]
    train += ["dataset.target=level", "dataset.time=t", "model.restarts=4", "model.classes=2"]
    assert main([*train, "trainer.max_iter=6", "output_dir=whole"]) == 0
    assert main([*train, "trainer.max_iter=3", "output_dir=parts"]) == 0
    assert main(["train", "resume=parts", "trainer.max_iter=6"]) == 0
    whole, parts = ((tmp_path / run / "metrics.json").read_text() for run in ("whole", "parts"))
    assert whole == parts and json.loads(whole)["class_shares"] == pytest.approx(
        [0.5] * 2, abs=0.02
    )
    assert abs(pd.read_csv("whole/predictions.csv")["class"].corr(pd.Series(regime))) > 0.95
    assert {"segmentation", "transitions"} < {
        path.stem for path in tmp_path.glob("whole/figures/*")
    }

    pd.DataFrame({"t": range(42), "level": [*level[:40], None, None]}).to_csv(
        "new.csv", index=False
    )
    capsys.readouterr()
    assert main(["predict", "model=whole", "data=new.csv"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert found.level_mean[40] == pytest.approx(4, abs=0.5) and found["class"][39:].nunique() == 1


def test_labels_are_read_from_standard_input(run, tmp_path, monkeypatch):
    regime = np.arange(120) // 30 % 2
    level = 4 * regime + np.random.default_rng(0).normal(0, 0.3, 120)
    text = pd.DataFrame({"level": level, "kind": np.array(["low", "high"])[regime]}).to_csv(
        index=False
    )
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    words = (
        "train model=switching dataset=table dataset.path=- dataset.target=level model.labels=kind"
    )
    run(*words.split(), "trainer.max_iter=3", f"output_dir={tmp_path}")
    labels = pd.read_csv(tmp_path / "predictions.csv").class_label
    assert labels[[15, 45]].tolist() == ["low", "high"]


def test_the_juggling_experiment_runs(tmp_path):
    small = [
        "dataset.train_rows=80",
        "dataset.test_rows=20",
        "model.particles=64",
        "model.restarts=1",
    ]
    assert (
        main(
            ["train", "experiment=juggling", *small, "trainer.max_iter=2", f"output_dir={tmp_path}"]
        )
        == 0
    )
    assert json.loads((tmp_path / "metrics.json").read_text())["test_rmse"] < 0.05
