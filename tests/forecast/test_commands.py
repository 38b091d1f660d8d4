"""`torchem train model=forecast`, and `torchem forecast` on a run of any family."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from shops import MONTHS, TRUTH, noise

import torchem

TRAIN = "train dataset=table dataset.path=t.csv dataset.target=y dataset.time=month output_dir=run"


@pytest.fixture
def command(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda words, code=0: run(*words.split(), code=code)


def sheet(output):
    return pd.read_csv(io.StringIO(output.out))


def test_two_shops_with_a_price_are_trained_resumed_forecast_and_updated(command):
    one = pd.DataFrame({"month": MONTHS, "price": noise(84, 1), "y": TRUTH + 0.2 * noise(84)})
    shops = pd.concat([one.assign(shop="=a"), one.assign(shop="b", y=one.y + 3 * one.price)])
    early = shops.month < MONTHS[72]
    shops[early].to_csv("t.csv", index=False)
    shops[~early].to_csv("new.csv", index=False)
    command(f"{TRAIN} model=forecast dataset.sequence=shop trainer.max_iter=2")
    command("train resume=run trainer.max_iter=30")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["test_rmse"] < 0.5 < metrics["test_rmse_seasonal_naive"]
    assert {"forecast", "backtest", "components"} <= {p.stem for p in Path("run/figures").iterdir()}

    assert "future values of 'price'" in command("forecast model=run steps=12", code=2).err
    ahead = sheet(command("forecast model=run steps=12 data=new.csv"))
    assert ahead.shop.unique().tolist() == ["'=a", "b"] and ahead.month[0] == "2016-01-01"
    np.testing.assert_allclose(ahead.y_mean, shops[~early].y, atol=1)
    followed = sheet(command("update model=run data=new.csv"))
    np.testing.assert_allclose(followed.y_mean, shops[~early].y, atol=1)
    assert "only 0 of the next 1" in command("forecast model=run steps=1 data=new.csv", code=2).err


@pytest.mark.parametrize(
    "model",
    [
        "dataset.lags=1 network.hidden=[]",
        "model=latent model.state_dim=1 model.dynamics=linear",
        "model=switching model.classes=1 model.restarts=1",
    ],
)
def test_other_runs_forecast_an_autoregression(command, model, monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    y = lfilter([1], [1, -0.8], np.append(noise(299), 3))
    months = pd.date_range("2000-01-31", periods=305, freq="ME")
    pd.DataFrame({"month": months[:300], "y": y}).to_csv("t.csv", index=False)
    command(f"{TRAIN} {model} trainer.max_iter=30 dataset.test_fraction=0")
    ahead, decay = sheet(command("forecast model=run steps=5")), 0.8 ** np.arange(5)
    assert ahead.month.tolist() == months[300:].astype(str).tolist()
    np.testing.assert_allclose(ahead.y_mean, 0.8 * decay * y[-1], atol=0.6)
    np.testing.assert_allclose(ahead.y_std, np.sqrt((decay**2).cumsum()), rtol=0.15)


def test_a_run_on_several_sequences_forecasts_each(command, monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    ends = {"a": 4, "b": -4}
    ys = {
        name: lfilter([1], [1, -0.8], np.append(noise(83, end + 4), end))
        for name, end in ends.items()
    }
    tables = [pd.DataFrame({"month": MONTHS, "y": y, "site": name}) for name, y in ys.items()]
    pd.concat(tables).to_csv("t.csv", index=False)
    command(
        f"{TRAIN} model=switching model.classes=1 dataset.sequence=site dataset.test_fraction=0"
    )
    ahead = sheet(command("forecast model=run steps=1"))
    assert ahead.site.tolist() == ["a", "b"] and (ahead.month == "2017-01-01").all()
    np.testing.assert_allclose(ahead.y_mean, [0.8 * y[-1] for y in ys.values()], atol=0.7)


def test_a_sequence_that_skips_steps_is_forecast_for_the_times_that_it_is_given(
    command, monkeypatch
):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    y = lfilter([1], [1, -0.8], np.append(noise(298), 8))
    rows = pd.DataFrame({"month": range(299), "y": y})
    pd.concat([rows.assign(site="a"), rows[-21::2].assign(site="b")]).to_csv("t.csv", index=False)
    linear = "model.state_dim=1 model.dynamics=linear model.observation=linear"
    command(f"{TRAIN} model=latent {linear} dataset.sequence=site dataset.test_fraction=0")
    ahead = sheet(command("forecast model=run steps=2")).set_index(["site", "month"])
    assert ahead.index.tolist() == [("a", 299), ("a", 300), ("b", 300), ("b", 302)]
    assert ahead.y_mean["b", 300] == pytest.approx(ahead.y_mean["a", 300], abs=0.3)


@pytest.mark.parametrize("times", ["zoned", "numbers", "none"])
@pytest.mark.parametrize("lags", [0, 1])
def test_a_network_is_forecast_from_its_future_inputs(command, monkeypatch, times, lags):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    hours = pd.date_range("2024-03-29 06:00", periods=70, freq="h", tz="Europe/Berlin")
    is_on = noise(70, 1) > 0
    rows = pd.DataFrame({"pump": np.where(is_on, "on", "off"), "y": 5 * is_on + noise(70) / 10})
    if times != "none":
        rows["month"] = hours if times == "zoned" else np.arange(70) / 10
    rows[:64].to_csv("t.csv", index=False)
    rows[64:][:: 1 if times == "none" else -1].to_csv("new.csv", index=False)
    words = TRAIN.replace("month", "row") if times == "none" else TRAIN
    command(f"{words} dataset.lags={lags} network.hidden=[] trainer.max_iter=10")
    ahead = sheet(command("forecast model=run steps=6 data=new.csv"))
    np.testing.assert_allclose(ahead.y_mean, rows.y[64:], atol=0.5)
    if times == "zoned":
        assert ahead.month.tolist() == [hour.isoformat() for hour in hours[64:]]


def test_sequences_named_like_formulas_find_their_future_inputs(command, monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    rows = pd.DataFrame({"month": range(-80, 4), "u": noise(84, 1)}).eval("y = 2 * u")
    rows = pd.concat(rows.assign(site=name, y=rows.y + noise(84) / 10) for name in ("=a", "b"))
    rows[rows.month < -2].to_csv("t.csv", index=False)
    rows[rows.month >= -2].to_csv("new.csv", index=False)
    linear = "model.state_dim=1 model.dynamics=linear model.observation=linear"
    command(f"{TRAIN} model=latent {linear} dataset.sequence=site trainer.max_iter=5")
    ahead = sheet(command("forecast model=run steps=6 data=new.csv"))
    assert ahead.site.unique().tolist() == ["'=a", "b"] and ahead.month[0] == -2
    np.testing.assert_allclose(ahead.y_mean, rows.y[rows.month >= -2], atol=0.5)


def test_forecasting_imports_nothing_that_draws_or_trains(command):
    frame = pd.DataFrame({"month": MONTHS, "y": TRUTH}).set_index("month")
    torchem.Forecaster().fit(frame.y, max_iter=1, progress=False).save("mine.pt")
    script = """
import sys
from torchem.cli.main import main
assert main(["forecast", "model=mine.pt", "steps=2"]) == 0
unused = {"torchem.latent", "torchem.weights", "matplotlib", "tensorboard", "jinja2", "hydra"}
assert not unused & set(sys.modules), unused & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_panel_with_a_copy_and_an_outlier_is_trained_ranked_and_given_a_new_series(command):
    shops = [
        pd.DataFrame({"month": MONTHS, "shop": f"shop{at}", "y": TRUTH + (1 + at) * noise(84, at)})
        for at in range(6)
    ]
    shops[1].loc[MONTHS[30], "y"] = 777
    shops[2] = pd.concat([shops[2], shops[2][80:81]])
    shops[4].loc[MONTHS[-4:], "y"] += 300
    pd.concat([*shops, shops[0][:3].assign(shop="<b>new")]).to_csv("t.csv", index=False)
    said = command(f"{TRAIN} model=forecast dataset.sequence=shop").err
    assert "other series: series '<b>new'" in said
    page = Path("run/report.html").read_text()
    assert "The worst is shop4" in page and "<b>new" not in page
    assert {"worst", "typical"} <= {file.stem for file in Path("run/figures").iterdir()}
    assert torchem.load("run").outliers.y.tolist() == [777]

    shops[5][-5:].assign(shop="SHOP5").to_csv("new.csv", index=False)
    assert "look alike" in command("update model=run data=new.csv", code=2).err
    shops[5][-5:].assign(shop="shop6").to_csv("new.csv", index=False)
    command("update model=run data=new.csv")
    ahead = sheet(command("forecast model=run steps=1")).set_index("shop")
    assert ahead.month[["shop2", "shop6", "<b>new"]].tolist() == ["2017-01-01"] * 2 + ["2010-04-01"]
    assert len(torchem.load("run").forecast(2).to_frame()) == 2 * len(ahead) == 16


@pytest.mark.parametrize("cells", [("0", "1"), ("off", "radio"), None])
def test_a_promotion_that_starts_after_training_is_learned(command, monkeypatch, cells):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    is_on = (noise(84, 1) > 0) & (np.arange(84) >= 60)
    offer = np.array(cells or ("0", "1"))[1 * is_on]
    frame = pd.DataFrame({"month": MONTHS, "offer": offer, "y": TRUTH + 30 * is_on + noise(84)})
    frame[:60].drop(columns=[] if cells else "offer").to_csv("t.csv", index=False)
    frame[78:].to_csv("plan.csv", index=False)
    command(f"{TRAIN} model=forecast")
    for row in range(60, 78):
        frame[row : row + 1].to_csv("new.csv", index=False)
        command("update model=run data=new.csv")
    ahead = sheet(command("forecast model=run steps=6 data=plan.csv"))
    np.testing.assert_allclose(ahead.y_mean, frame.y[78:], atol=4)


def test_a_time_twice_among_the_test_rows_is_refused(command):
    frame = pd.DataFrame({"month": MONTHS, "y": TRUTH})
    pd.concat([frame, frame[-2:-1].assign(y=0)]).to_csv("t.csv", index=False)
    assert "twice" in command(f"{TRAIN} model=forecast", code=2).err


def test_numbers_that_could_be_a_spreadsheets_dates_are_refused(command):
    serials = (MONTHS - pd.Timestamp("1899-12-30")).days
    pd.DataFrame({"month": serials, "y": TRUTH}).to_csv("t.csv", index=False)
    assert "spreadsheet's dates" in command(f"{TRAIN} model=forecast", code=2).err


def test_zoned_hours_and_holidays_follow_the_local_clock(command, monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    hours = pd.date_range("2024-03-15", "2024-05-01 23:00", freq="h", tz="Europe/Berlin")
    is_free = hours.strftime("%m-%d").isin(["03-29", "04-01", "05-01"])
    y = 50 + 10 * np.cos(hours.hour * np.pi / 12) - 20 * is_free + noise(len(hours))
    pd.DataFrame({"month": hours, "y": y})[:-24].to_csv("t.csv", index=False)
    command(f"{TRAIN} model=forecast model.holidays=DE")
    ahead = sheet(command("forecast model=run steps=24"))
    assert ahead.month[0] == "2024-05-01T00:00:00+02:00"
    assert abs(np.mean(ahead.y_mean - y[-24:])) < 8 and np.std(ahead.y_mean - y[-24:]) < 1.5


def test_a_run_whose_one_series_has_a_number_resumes_as_that_series(command):
    """Format 2 kept a table's series in a list."""
    pd.DataFrame({"month": MONTHS, "y": TRUTH + 0.2 * noise(84)}).to_csv("t.csv", index=False)
    command(f"{TRAIN} model=forecast")
    expected = command("forecast model=run steps=3").out
    checkpoint = torch.load("run/last.ckpt")
    state = checkpoint["torchem"]["state"]["state"]
    state["form"], state["series"][0]["name"] = "list", [0]
    torch.save(checkpoint, "run/last.ckpt")
    command("train resume=run trainer.max_iter=500")
    assert len(torchem.load("run/model.pt").state.series) == 1
    assert command("forecast model=run steps=3").out == expected
