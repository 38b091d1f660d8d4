"""A raw frame gives the same numbers from Python, from scikit-learn and from the shell."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import torch
from torch import nn

import torchem
from torchem import TorchemError, TorchemWarning
from torchem.networks import MLP
from torchem.sklearn import EMClassifier, EMRegressor

LIBRARIES = {"pandas": lambda frame: frame, "polars": polars.from_pandas, "arrow": pyarrow.table}
TRAIN = "train dataset=table dataset.path=old.csv dataset.target=y dataset.test_fraction=0"
QUICK = {"max_iter": 4, "progress": False}


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    random = np.random.default_rng(0)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(1, 4, 70).cumsum(), "D")
    frame = pd.DataFrame({"date": days, "site": random.choice(["north", "south", "west"], 70)})
    frame["x"] = random.normal(size=70)
    frame["y"] = frame.x + 2 * (frame.site == "west") + random.normal(0, 0.2, 70).cumsum()
    frame[:60].to_csv("old.csv", index=False)
    frame[60:].to_csv("new.csv", index=False)
    return frame


def sheet(run, *words):
    return pd.read_csv(io.StringIO(run(*words).out))


def assert_same(prediction, sheet):
    np.testing.assert_allclose(prediction.mean.flatten(), sheet.y_mean, rtol=1e-6)
    np.testing.assert_allclose(prediction.std.flatten(), sheet.y_std, rtol=1e-6)


def with_lags(frame, convert=LIBRARIES["pandas"]):
    torch.manual_seed(0)
    model, x = torchem.StateSpaceModel(MLP(6, 1, 3)), convert(frame[["date", "site", "x"]])
    return model.fit(x, convert(frame[["y"]]), times="date", lags=2, **QUICK)


@pytest.mark.parametrize("library", LIBRARIES)
def test_text_a_date_and_lags_give_the_same_numbers_everywhere(run, frame, library):
    options = "dataset.time=date dataset.lags=2 network.hidden=3 trainer.max_iter=4 output_dir=run"
    run(*TRAIN.split(), *options.split())
    new, own = LIBRARIES[library](frame[60:]), with_lags(frame[:60], LIBRARIES[library])
    own.save("own.pt")
    predicted = sheet(run, "predict", "model=run", "data=new.csv")
    for model in (torchem.load("run"), own):
        assert_same(model.predict(new), predicted)
    assert_same(own.predict(new), sheet(run, "predict", "model=own.pt", "data=new.csv"))
    assert_same(own.update(new), sheet(run, "update", "model=run", "data=new.csv"))
    assert own.schema.bookmark.latest == torchem.load("run").schema.bookmark.latest


def test_the_schema_equals_encoding_by_hand(frame):
    lags = {f"y_lag{lag}": frame.y.shift(lag) for lag in (1, 2)}
    encoded = pd.get_dummies(frame[["site"]], prefix_sep="=", dtype=float).assign(x=frame.x, **lags)
    torch.manual_seed(0)
    x, y, dates = encoded.to_numpy(), frame.y.to_numpy(), frame.date.to_numpy()
    by_hand = torchem.StateSpaceModel(MLP(6, 1, 3)).fit(x[2:60], y[2:60], dates[2:60], **QUICK)
    wanted, model = by_hand.predict(x[60:], dates[60:]), with_lags(frame[:60])
    for found in (model.predict(frame[60:]), model.predict(encoded[60:], dates[60:])):
        torch.testing.assert_close(found.mean[:, 0], wanted.mean)
        torch.testing.assert_close(found.std[:, 0], wanted.std)
    with pytest.warns(TorchemWarning, match="Left 2 of 60 rows empty"):
        along = model.smooth(frame[:60])
    assert along.mean[:2].isnan().all() and along.weights.shape == (60, 25)
    torch.testing.assert_close(
        along.mean[2:, 0], by_hand.smooth(x[2:60], y[2:60], dates[2:60]).mean
    )


def test_rows_come_back_in_the_frames_order_with_nan_for_the_unusable(frame):
    model, order = with_lags(frame[:60]), np.array([3, 1, 9, 0, 2, 8, 4, 7, 6, 5])
    new = frame[60:].assign(date=frame.date.mask(frame.index == 69))
    with pytest.warns(TorchemWarning, match="1 of 10 rows empty.*first on row 2"):
        found = model.predict(new.iloc[order])
    wanted = torch.cat([model.predict(new[:9]).interval()[0], torch.full((1, 1), torch.nan)])
    torch.testing.assert_close(found.interval()[0], wanted[order], equal_nan=True)
    assert found.log_prob(new.y.iloc[order]).isnan().flatten().tolist() == [*(order == 9)]


def test_updates_of_a_frame_do_not_depend_on_how_it_is_cut_or_saved(frame):
    whole, cut = with_lags(frame[:60]), with_lags(frame[:60])
    first = cut.update(frame[60:64][["date", "site", "x"]], frame.y[60:64])
    cut.save("cut.pt")
    with pytest.warns(TorchemWarning, match="2 of 8 rows were predicted but not"):
        second = torchem.load("cut.pt").update(frame[62:])
    assert second.learned.tolist() == [False] * 2 + [True] * 6
    torch.testing.assert_close(
        torch.cat([first.mean, second.mean[2:]]), whole.update(frame[60:]).mean
    )


def test_a_date_among_the_inputs_counts_in_days(run, frame):
    y = (frame.date - frame.date[0]).dt.days.rename("y") / 10
    model = torchem.StateSpaceModel(nn.Linear(1, 1), drift=False)
    model.fit(frame[["date"]][:60], y[:60], max_iter=20, progress=False).save("own.pt")
    found = sheet(run, "predict", "model=own.pt", "data=new.csv")
    np.testing.assert_allclose(found.y_mean, y[60:], rtol=1e-3)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_estimators_take_text_and_their_models_work_in_the_shell(run, frame, library):
    x, small = LIBRARIES[library](frame[["site", "x"]]), {"hidden": [], "max_iter": 20}
    regressor = EMRegressor(**small).fit(x, frame.y)
    regressor.model_.save("own.pt")
    found = sheet(run, "predict", "model=own.pt", "data=old.csv")
    np.testing.assert_allclose(found.y_mean, regressor.predict(x)[:60])
    is_west = (frame.site == "west").map({True: "west", False: "other"}).rename("part")
    classifier = EMClassifier(**small).fit(x, is_west)
    assert classifier.predict(x).tolist() == is_west.tolist()


def test_a_classifier_fitted_on_a_frame_updates_from_the_shell(run, frame):
    model = torchem.StateSpaceModel(nn.Linear(1, 3), likelihood="categorical", drift=False)
    model.fit(frame[["x"]][:60], frame.site[:60], **QUICK).save("own.pt")
    found = sheet(run, "update", "model=own.pt", "data=new.csv")
    wanted = model.update(frame[60:])
    assert found.site_label.tolist() == wanted.labels.tolist()
    np.testing.assert_allclose(found.site_prob_west, wanted.probs[:, 2], rtol=1e-6)


@pytest.mark.parametrize("family", ["latent", "switching"])
def test_models_of_sequences_share_the_path(run, frame, family):
    if family == "latent":
        model = torchem.LatentDynamics(1, "linear").fit(frame.y, frame[["site", "x"]], **QUICK)
    else:
        model = torchem.SwitchingAR(restarts=1).fit(frame[["y"]], **QUICK)
    model.save("own.pt")
    new = frame.assign(y=frame.y.mask(frame.index > 64))
    new.to_csv("new.csv", index=False)
    found = sheet(run, "predict", "model=own.pt", "data=new.csv")
    assert_same(model.predict(polars.from_pandas(new)), found)
    wanted = model.forecast(frame[:65], 5, *[frame] * (family == "latent"))
    assert_same(wanted, found[65:])


def test_frames_keep_whole_indices_and_their_precision():
    ids = pd.DataFrame({"id": np.arange(30) % 3})
    network = nn.Sequential(nn.Embedding(3, 1), nn.Flatten())
    y = pd.DataFrame({"y": np.float32(ids.id * 2)})
    found = torchem.StateSpaceModel(network, drift=False).fit(ids, y, progress=False).predict(ids)
    torch.testing.assert_close(found.mean, torch.tensor(y.to_numpy()), atol=1e-3, rtol=0)


def test_a_model_without_column_names_is_refused_by_the_command(run, frame):
    model = torchem.StateSpaceModel(nn.Linear(1, 1)).fit(frame.x.values, frame.y.values, **QUICK)
    model.save("own.pt")
    assert "bare arrays" in run("predict", "model=own.pt", "data=new.csv", code=2).err
    with pytest.raises(TorchemError, match="lags needs x as a data frame"):
        model.fit(frame.x.values, frame.y.values, lags=1)


def test_a_network_of_the_wrong_width_is_told_the_encoded_inputs(frame):
    with pytest.raises(TorchemError, match="'site=north', 'site=south', 'site=west', 'x'"):
        torchem.StateSpaceModel(MLP(2, 1)).fit(frame[["site", "x"]], frame.y)


@pytest.mark.parametrize("rows", [1, 5])
def test_a_target_may_have_inherited_the_name_of_a_category(rows):
    x = pd.DataFrame({"shift": ["day", "night"] * 15, "load": np.cos(np.arange(30.0))})
    y = 3.0 * (x["shift"] == "night") + np.sin(np.arange(30.0)) / 10
    model = torchem.StateSpaceModel(torch.nn.Linear(3, 1)).fit(x, y, max_iter=5, progress=False)
    assert y.name == "shift"
    np.testing.assert_allclose(model.update(x[:rows], y[:rows]).mean, y[:rows], atol=0.3)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_target_may_be_named_and_is_then_no_input(library):
    columns = {"load": np.cos(np.arange(30.0)), "heat": np.sin(np.arange(30.0))}
    whole = pytest.importorskip(library).DataFrame(columns)
    model = torchem.StateSpaceModel(torch.nn.Linear(1, 1)).fit(whole, "heat", max_iter=2)
    assert (model.schema.inputs, model.schema.targets) == (["load"], ["heat"])
    assert model.update(whole[:3], "heat").learned.all()
    with pytest.raises(torchem.TorchemError, match=r"no column 'Heat'.*Did you mean 'heat'"):
        model.fit(whole, "Heat")
    with pytest.raises(torchem.TorchemError, match="'heat' is also an input"):
        torchem.StateSpaceModel(torch.nn.Linear(2, 1)).fit(whole, whole["heat"], max_iter=1)


def test_rows_may_come_as_a_series_or_as_records():
    x = pd.DataFrame({"shift": ["day", "night"] * 15, "load": np.cos(np.arange(30.0))})
    model = torchem.StateSpaceModel(torch.nn.Linear(3, 1)).fit(x, np.sin(np.arange(30)), max_iter=2)
    wanted = model.predict(x).mean
    torch.testing.assert_close(model.predict(x.iloc[1]).mean, wanted[1:2])
    torch.testing.assert_close(model.predict(x.to_dict("records")).mean, wanted)
    assert model.update(x.iloc[1], [0.5]).learned.all()
