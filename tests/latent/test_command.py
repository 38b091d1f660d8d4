import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchem
from torchem.data.builtin import tanh
from torchem.data.series import series_table
from torchem.latent import search

TABLE = ["train", "model=latent", "dataset=table", "dataset.path=log.csv", "dataset.target=y"]
TABLE += ["model.state_dim=1", "trainer.progress=false"]


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # Restores sys.path afterwards.
    for kind in search.LENGTHS:
        monkeypatch.setitem(search.LENGTHS, kind, 2)
    source = tanh(100, 0)
    frame = pd.DataFrame({"u": source.x[:, 0], "y": source.y[:, 0]})
    frame.loc[10, "u"] = frame.loc[20, "y"] = np.nan
    frame.to_csv("log.csv", index=False)
    return frame


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)


def predicted(run, frame, *more):
    frame.to_csv("new.csv", index=False)
    return pd.read_csv(io.StringIO(run("predict", "model=a", "data=new.csv", *more).out))


def test_the_tanh_system_follows_its_equation():
    source = tanh(20_000, 0)
    u, y = source.x[:-1, 0], source.y[1:, 0]
    assert np.polyfit(u, y, 1)[0] == pytest.approx(0.5, abs=0.02)


def test_a_run_scores_its_free_run_and_predicts(run, frame):
    run(*TABLE, "trainer.max_iter=4", "output_dir=a")
    model, metrics = torchem.load("a"), json.loads(Path("a/metrics.json").read_text())
    u, y = frame[["u"]].to_numpy(), frame[["y"]].to_numpy()
    free = model.simulate(u[80:], warmup=y[80:85]).mean.numpy()
    assert metrics["test_rmse"] == pytest.approx(np.mean((free - y[80:])[5:] ** 2) ** 0.5)
    assert pd.read_csv("a/predictions.csv").y_mean[80:].to_numpy() == pytest.approx(free[:, 0])
    ahead = np.array([model.forecast(y[80:t], u=u[80 : t + 1]).mean[0] for t in range(85, 100)])
    one_step = np.mean((ahead - y[85:]) ** 2) ** 0.5
    assert metrics["test_rmse_one_step"] == pytest.approx(one_step, rel=0.05)
    figures = {path.stem for path in Path("a/figures").iterdir()}
    assert figures == {"convergence", "free_run", "maps", "states", "response"}

    assert predicted(run, frame[["u"]]).y_mean.to_numpy() == pytest.approx(
        model.simulate(u).mean[:, 0].numpy()
    )
    frame.loc[60:, "y"] = np.nan
    expected = torch.cat([model.smooth(y[:60], u[:60]).std, model.forecast(y[:60], u=u).std])
    assert predicted(run, frame).y_std.to_numpy() == pytest.approx(expected[:, 0].numpy())


def test_the_order_is_reported_and_a_dated_plant_is_filtered_and_forecast(run, frame, monkeypatch):
    monkeypatch.setattr(search, "FIRST_SEEDS", 1)
    monkeypatch.setattr(search, "MORE_SEEDS", 0)
    frame = frame.assign(day=pd.date_range("2024-01-01", periods=100))
    for name, rows in {"log": frame[:80], "new": frame[78:95], "next": frame[95:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
    run(*TABLE, "model.state_dim=auto", "dataset.time=day", "output_dir=a")
    page, model = Path("a/report.html").read_text(), torchem.load("a")
    assert "Which order?" in page and "Time constant" in page
    assert json.loads(Path("a/metrics.json").read_text())["state_dim"] == model.state_dim
    filtered = run("update", "model=a", "data=new.csv")
    assert "Learned 15 of 17 rows" in filtered.err
    wanted = model.update(frame.y[80:95].to_numpy(), frame.u[80:95].to_numpy()).mean[:, 0]
    assert pd.read_csv(io.StringIO(filtered.out)).y_mean[2:].values == pytest.approx(wanted.numpy())
    assert "Learned 0 of 17" in run("update", "model=a", "data=new.csv").err
    frame[78:95].assign(y=1.0).to_csv("new.csv", index=False)
    assert "passed the time of line 2" in run("update", "model=a", "data=new.csv", code=2).err
    ahead = pd.read_csv(io.StringIO(run("forecast", "model=a", "steps=5", "data=next.csv").out))
    assert ahead.day[0] == "2024-04-05"
    assert ahead.y_mean.values == pytest.approx(
        model.forecast(u=frame.u[95:].values).mean[:, 0].numpy()
    )


def test_a_resumed_run_with_a_module_equals_an_unbroken_one(run, frame, no_report):
    Path("plant_maps.py").write_text(
        "from torch import nn\n"
        "def small(inputs, outputs, width):\n"
        "    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs))\n"
    )
    own = [*TABLE, "model.dynamics._target_=plant_maps.small", "model.dynamics.width=3"]
    run(*own, "trainer.max_iter=5", "output_dir=b")
    run(*own, "trainer.max_iter=4", "output_dir=a")
    run("train", "resume=a", "trainer.max_iter=5", "trust=plant_maps.small")
    for name in ("metrics.json", "predictions.csv"):
        assert Path("a", name).read_text() == Path("b", name).read_text()
    assert json.loads(Path("a/metrics.json").read_text())["test_rmse_linear"] > 0
    assert predicted(run, frame, "trust=plant_maps.small").y_mean.notna().all()


def test_interleaved_sequences_without_inputs(run, frame, no_report):
    frame = frame[["y"]].assign(batch=["=a", "b"] * 50)
    frame.to_csv("log.csv", index=False)
    linear = ["model.dynamics=linear", "model.R=0.04", "model.structure.R=fixed"]
    run(*TABLE, *linear, "dataset.sequence=batch", "trainer.max_iter=2", "output_dir=a")
    model, sheet = torchem.load("a"), predicted(run, frame)
    assert model.R.item() == pytest.approx(0.04)
    assert sheet.batch[0] == pd.read_csv("a/predictions.csv").batch[0] == "'=a"
    alone = model.smooth(frame[["y"]].to_numpy()[1::2]).mean[:, 0].numpy()
    assert sheet.y_mean[1::2].to_numpy() == pytest.approx(alone)


def test_steps_are_sorted_with_their_gaps_and_without_their_copies():
    Path("log.csv").write_text("t,y\n2,20\n1,10\n3,30\n6,60\n7,70\n2,20\n")
    found = series_table("log.csv", "y", time="t").y[:, 0]
    np.testing.assert_equal(found, [10, 20, 30, np.nan, np.nan, 60, 70])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("4.5,1", "not evenly spaced, first at line 5"),
        ("2,1", "same time"),
        (",1", "Line 5 has no"),
    ],
)
def test_a_row_that_fits_no_step_is_refused(row, message):
    Path("log.csv").write_text(f"t,y\n1,10\n2,20\n3,30\n{row}\n")
    with pytest.raises(torchem.TorchemError, match=message):
        series_table("log.csv", "y", time="t")


@pytest.mark.parametrize("family", ["latent", "switching"])
def test_rows_that_a_file_lacks_count_as_empty_ones(run, frame, family):
    frame = frame[["y"]].assign(day=pd.date_range("2024-01-01", periods=100))
    is_kept = ~frame.index.isin([30, 31, 60, 97, 98])
    own = ["model.dynamics=linear", "model.observation=linear"] * (family == "latent")
    words = [
        "train",
        f"model={family}",
        *TABLE[2:5],
        "dataset.time=day",
        "trainer.max_iter=2",
        *own,
    ]
    found = []
    for rows in (frame[is_kept][::-1], frame.assign(y=frame.y.where(is_kept))):
        rows.to_csv("log.csv", index=False)
        run(*words, "output_dir=a", "overwrite=true")
        ahead = pd.read_csv(io.StringIO(run("forecast", "model=a", "steps=2").out))
        sheets = pd.read_csv("a/predictions.csv"), predicted(run, rows), ahead
        found.append(pd.concat([one.set_index("day").y_mean for one in sheets], axis=1))
    assert len(found[0]) == 97
    pd.testing.assert_frame_equal(found[0], found[1].loc[found[0].index])


def test_a_blank_row_is_a_step():
    Path("log.csv").write_text("y\n1\n\n3\n4\n")
    np.testing.assert_equal(series_table("log.csv", "y").y[:, 0], [1, np.nan, 3, 4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*TABLE, "dataset.lags=2"], "dataset.lags"),
        ([*TABLE, "network.hidden=3"], "takes no network"),
        ([*TABLE, "trainer.max_iter=0"], "no cold start"),
        ([*TABLE, "model.dynamics._target_=no.such"], "model.dynamics._target_=no.such"),
        (["train", "model=latent"], "needs a series"),
        (["train", *TABLE[2:5], "dataset.sequence=u"], "model=latent"),
    ],
)
def test_mistakes_are_named(run, arguments, message):
    assert message in run(*arguments, code=2).err
