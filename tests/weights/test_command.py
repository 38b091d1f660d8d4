"""The commands on series, classes and committees."""

import io
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchem
from torchem.cli.main import main

QUICK = "network.hidden=2 trainer.max_iter=3 trainer.tol=0 trainer.progress=false"
TABLE = f"train dataset=table dataset.path=all.csv dataset.inputs=a,b {QUICK}"
SERIES = f"{TABLE} dataset.target=y dataset.time=day"
#: Trains on the rows that SERIES does, and has never seen the others.
EARLY = "dataset.path=early.csv dataset.test_fraction=0 output_dir=early"


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # Restores sys.path afterwards.
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    random = np.random.default_rng(0)
    a, b, noise = random.normal(size=(3, 60))
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=60), "a": a, "b": b})
    frame["y"], frame["count"] = a - 2 * b + noise / 10, random.poisson(np.exp(1 + a / 2))
    frame["pet"] = np.where(a > 0, "=cat", np.where(b > 0, "none", "dog"))
    frame["sick"] = np.where(a > 0, "yes", "no")
    frame["split"] = np.where(frame.index < 48, "train", "test")
    frame.loc[[5, 51], ["y", "pet", "sick"]] = np.nan
    frame.loc[54, "a"] = np.nan
    frame.to_csv("all.csv", index=False)
    frame[:48].to_csv("early.csv", index=False)
    return frame


@pytest.fixture
def run(capsys):
    def run(command, rows=None, code=0):
        if rows is not None:
            rows.to_csv("new.csv", index=False)
            command += " data=new.csv"
        result, output = main(command.split()), capsys.readouterr()
        assert result == code, output.err
        return output

    return run


def sheet(output):
    return pd.read_csv(io.StringIO(output.out))


def results(folder):
    tested = pd.read_csv(f"{folder}/predictions.csv").query("split == 'test'")
    return tested, json.loads(Path(folder, "metrics.json").read_text())


@pytest.mark.parametrize(
    "options",
    [
        "dataset.lags=2 network=recurrent network.window=3",
        "dataset.lags=1 dataset.time=row dataset.target=sick",
        "dataset.lags=1 dataset.target=pet trainer.max_iter=0",
        "model.members=2 network=custom network._target_=own_nets.Wide",
    ],
)
def test_updates_in_pieces_equal_the_run_one_step_ahead(run, frame, options):
    Path("own_nets.py").write_text(
        "from torch import nn\n"
        "class Wide(nn.Sequential):\n"
        "    def __init__(self, inputs, outputs, hidden):\n"
        "        super().__init__(nn.Linear(inputs, 2), nn.Tanh(), nn.Linear(2, outputs))\n"
    )
    run(f"{SERIES} {options} output_dir=whole")
    run(f"{SERIES} {options} {EARLY}")
    # The first piece ends on a missing target, and the third is one row that lacks an input.
    cuts = [(48, 52), (52, 54), (54, 55), (55, 60)]
    outputs = [run("update model=early trust=own_nets.Wide", frame[a:b]) for a, b in cuts]
    assert "Learned 1 of 1 rows" in outputs[2].err and "Learned 3 of 4 rows" in outputs[0].err
    found = pd.concat(map(sheet, outputs)).drop(columns="day", errors="ignore")
    found = found.dropna(how="all").reset_index(drop=True)
    expected = results("whole")[0][found.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-4)
    assert found["surprise"].isna().tolist() == [row == 3 for row in range(12)]

    # The run's own model stands at the end of its file too.
    later = frame[57:].assign(day=frame["day"] + pd.Timedelta(days=3))
    whole, early = (
        sheet(run(f"predict model={name} trust=own_nets.Wide", later))
        for name in ("whole", "early")
    )
    pd.testing.assert_frame_equal(whole, early, rtol=1e-4)


def test_a_series_is_scored_beside_the_frozen_model_and_the_last_value(run, frame):
    summary = run(f"{SERIES} output_dir=whole").out
    run(f"{SERIES} {EARLY}")
    tested, metrics = results("whole")
    frozen = sheet(run("predict model=early", frame[48:]))["y_mean"].to_numpy()
    errors = {
        "test_rmse": tested["y"] - tested["y_mean"],
        "test_rmse_frozen": tested["y"] - frozen,
        "test_rmse_last_value": (frame["y"] - frame["y"].ffill().shift())[48:],
    }
    for key, error in errors.items():
        assert metrics[key] == pytest.approx((error**2).mean() ** 0.5)
        assert f"{metrics[key]:.4g}" in summary
    np.testing.assert_allclose(tested["surprise"], errors["test_rmse"].abs() / tested["y_std"])


def test_rows_sent_again_are_learned_once(run, frame):
    frame = frame.assign(day=frame["day"].where(frame.index != 49, frame["day"][48]))
    run(f"{SERIES} dataset.lags=2 {EARLY}")
    Path("copy.pt").write_bytes(Path("early/model.pt").read_bytes())
    expected = sheet(run("update model=copy.pt", frame[48:]))[2:].reset_index(drop=True)
    # Two rows share a time, and a third is sent before its target is known.
    run("update model=early", frame[48:49])
    run("update model=early", frame[48:51].assign(y=frame["y"].where(frame.index != 50)))
    output = run("update model=early", frame[49:])
    assert "1 of 11 rows were predicted but not learned" in output.err
    pd.testing.assert_frame_equal(sheet(output)[1:].reset_index(drop=True), expected)
    assert "Learned 0 of 60" in run("update model=early", frame).err


def test_a_failed_update_leaves_the_model_as_it_was(run, frame, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    run(f"{SERIES} {EARLY}")
    before, rows = Path("early/model.pt").read_bytes(), frame[48:]
    assert "needs a column 'y'" in run("update model=early", rows.drop(columns="y"), code=2).err
    with monkeypatch.context() as patch:
        patch.setattr(sys.stdout, "write", full)
        assert "Nothing was learned" in run("update model=early", rows, code=2).err
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        printed = run("update model=early", rows, code=2).out
    assert Path("early/model.pt").read_bytes() == before
    assert run("update model=early", rows).out == printed

    assert "added 11 rows" in run("train resume=early", code=2).err
    run("train resume=early overwrite=true")


def test_updates_at_once_lose_no_rows(run):
    run(f"{TABLE} dataset.target=y output_dir=r")
    early = pd.read_csv("early.csv")
    for shift in range(1, 4):
        early.assign(y=early["y"] + shift / 100).to_csv(f"new{shift}.csv", index=False)
    with ThreadPoolExecutor(3) as pool:
        calls = [["update", "model=r", f"data=new{shift}.csv"] for shift in range(1, 4)]
        assert not any(pool.map(main, calls))
    assert torchem.load("r/model.pt").schema.added_rows == 3 * 47


def test_a_committee_of_classifiers_resumes_as_if_unbroken(run):
    command = f"{SERIES} dataset.target=sick model.members=2"
    run(f"{command} output_dir=whole")
    run(f"{command} trainer.max_iter=1 output_dir=parts")
    run("train resume=parts trainer.max_iter=3")
    for name in ("metrics.json", "predictions.csv"):
        assert Path("parts", name).read_text() == Path("whole", name).read_text()
    assert len(torchem.load("parts").members) == 2


@pytest.mark.parametrize(
    ("options", "likelihood", "classes"),
    [
        ("dataset.target=pet", "categorical", ["=cat", "dog", "none"]),
        ("dataset.target=sick model.classes=yes,no", "bernoulli", ["yes", "no"]),
    ],
)
def test_text_targets_are_classes(run, frame, options, likelihood, classes):
    run(f"{TABLE} {options} network.hidden=[] output_dir=r")
    model, (tested, metrics) = torchem.load("r"), results("r")
    assert (model.likelihood, model.predict(np.zeros((1, 2))).classes) == (likelihood, classes)
    name = "pet" if likelihood == "categorical" else "sick"
    predicted = sheet(run("predict model=r", tested[["b", "a"]]))
    assert list(predicted) == [f"{name}_label", *(f"{name}_prob_{label}" for label in classes)]
    pd.testing.assert_frame_equal(predicted, tested[predicted.columns].reset_index(drop=True))

    tested = tested.dropna(subset=name)
    chances = [row[f"{name}_prob_{row[name].lstrip(chr(39))}"] for _, row in tested.iterrows()]
    assert metrics["test_log_loss"] == pytest.approx(-np.log(chances).mean(), rel=1e-5)
    assert metrics["test_error_rate"] == (tested[name] != tested[f"{name}_label"]).mean() < 0.3
    assert not tested[[name, f"{name}_label"]].stack().str.startswith("=").any()
    assert "Line 2" in run("update model=r", frame.assign(**{name: "emu"}), code=2).err


def test_counts_have_whole_intervals(run):
    run(f"{TABLE} dataset.target=count model.likelihood=poisson output_dir=r")
    ends = results("r")[0][["count_lower", "count_upper"]].to_numpy()
    assert (ends >= 0).all() and (ends % 1 == 0).all()


def test_the_sequential_experiment_starts_cold_and_finds_the_change(run):
    run("train experiment=sequential dataset.rows=400 network.hidden=6 output_dir=r")
    _, metrics = results("r")
    assert metrics["iterations"] == 0 and metrics["drifts"]
    assert metrics["test_rmse"] < metrics["test_rmse_frozen"] / 1.5
