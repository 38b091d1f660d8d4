"""Files that a release wrote must open in every later one. Never regenerate them."""

import json
from functools import reduce
from inspect import isabstract
from operator import getitem
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
import pandas as pd
import pytest
import torch

import torchem
from torchem.core import plain
from torchem.core.format import VERSION, record_name
from torchem.data.schema import Schema
from torchem.training.fit import fit

FOLDER = Path(__file__).parents[1] / "saved"
SAVED = sorted([*FOLDER.glob("*/*.pt"), *FOLDER.glob("*/*.ckpt")])
X = torch.linspace(-1, 1, 6, dtype=torch.float64)
STEPS = torch.arange(40, dtype=torch.float64)
#: The training rows of the checkpoints.
U, Y = (STEPS**2).sin(), (STEPS / 3).sin() + (STEPS**3).sin() / 2
#: Days 34 and 35 lie between the two updates that table.pt has had.
NEW = pd.DataFrame({"site": ["b", "a", "a", "b", "a"], "x": X[:5], "y": X[:5].cos()})
NEW["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta([34, 35, 40, 41, 45], "D")
RESULTS = {
    "weights": lambda model: model.update(X, X.sin()),
    "passing": lambda model: model.update(X, X),
    "classifier": lambda model: model.predict(X),
    "committee": lambda model: model.predict(X),
    "latent": lambda model: model.smooth(X.sin(), X),
    "switching": lambda model: model.smooth(X.index_fill(0, torch.tensor(3), torch.nan)),
    "named": lambda model: model.update(NEW[["y", "x"]], NEW[["site"]]),
    "table": lambda model: model.update(NEW),
    **dict.fromkeys(["cold", "evidence", "sutton", "jazwinski"], lambda model: model.update(U, Y)),
    "racing": lambda model: model.predict(X),
    "refining": lambda model: model.smooth(X.sin(), X),
    "segmenting": lambda model: model.smooth(X),
    "automatic": lambda model: model.update(X.index_fill(0, torch.tensor(3), torch.nan), X.sin()),
    "forecaster": lambda model: model.update(X.sin()),
    "shops": lambda model: model.forecast(3, [X[:3], X[3:]])[1],
    "plant": lambda model: model.forecast(u=X),
    "regimes": lambda model: model.forecast(X, 2),
    "stream": lambda model: model.update(U, Y + 2),
    "gamma": lambda model: model.update(U, Y.exp()),
    **dict.fromkeys(["kronecker", "filtering"], lambda model: model.predict(X)),
    **dict.fromkeys(["lowrank", "block"], lambda model: model.update(X, X.sin())),
    "trend": lambda model: model.update(torch.stack([U, U.cos()], 1), Y),
    "gaps": lambda model: model.update(NEW[["site", "y"]].assign(x=NEW.x.where(NEW.site == "a"))),
    "mix": lambda model: model.update(U, (STEPS % 2).long()),
    "spectra": lambda model: model.predict((X[:, None] + STEPS[:12] / 9).exp()),
}
#: The first version that could hold these.
SINCE = dict.fromkeys(["automatic", "forecaster", "shops", "plant", "regimes", "stream"], 2)
SINCE |= dict.fromkeys(
    ["gamma", "kronecker", "filtering", "lowrank", "block", "trend", "spectra"], 3
)
SINCE |= dict.fromkeys(["gaps", "mix", "passing"], 4)
#: Forecasters of format 2, which are trained anew on their series.
RETRAINED = [FOLDER / "v2" / "forecaster.pt", FOLDER / "v2" / "shops.pt"]
BATCHES = {"racing": (U, Y), "refining": (Y, U), "segmenting": (Y,)}


def figures(file):
    found = RESULTS[file.stem](torchem.load(file))
    return [*found.mean.flatten().tolist(), *found.std.flatten().tolist()]


def named(file):
    return f"{file.parent.name}/{file.stem}"


@pytest.mark.filterwarnings("ignore::torchem.TorchemWarning")
@pytest.mark.parametrize("file", [file for file in SAVED if file not in RETRAINED], ids=named)
def test_a_saved_model_gives_what_it_gave_then(file, tmp_path, monkeypatch):
    if file.parent.name == "v1":
        # Its results come from a release that doubted no row, and was slower to see a change.
        monkeypatch.setattr("torchem.weights.online.rules.SUDDEN", 3.0)
        monkeypatch.setattr("torchem.weights.online.outliers.THRESHOLD", np.inf)
    then = json.loads((file.parent / "results.json").read_text())[file.stem]
    then = [np.nan if value is None else value for value in then]
    torchem.load(file).save(tmp_path / f"{file.stem}.pt")
    for copy in (file, tmp_path / f"{file.stem}.pt"):
        assert figures(copy) == pytest.approx(then, abs=1e-6, nan_ok=True)


@pytest.mark.xfail(strict=True, reason="They move by up to 0.6 and 1.0 standard deviations")
@pytest.mark.parametrize("file", RETRAINED, ids=named)
def test_a_retrained_forecaster_stays_within_half_a_standard_deviation(file):
    then = json.loads((file.parent / "results.json").read_text())[file.stem]
    mean, std = np.reshape(then, (2, -1))
    assert (abs(figures(file)[: len(mean)] - mean) <= std / 2).all()


def test_a_forecaster_of_version_2_becomes_a_new_fit_on_its_series(tmp_path):
    torchem.load(FOLDER / "v2" / "forecaster.pt").save(copy := tmp_path / "forecaster.pt")
    expected = torchem.Forecaster().fit(Y, progress=False).update(X.sin())
    assert figures(copy) == pytest.approx(
        torch.cat([expected.mean, expected.std]).tolist(), abs=1e-6
    )
    days = pd.bdate_range("2024-01-01", periods=40)
    expected = torchem.Forecaster().fit(Y, days, U, progress=False).forecast(3, X[3:])
    assert figures(FOLDER / "v2" / "shops.pt") == pytest.approx(
        torch.cat([expected.mean, expected.std]).tolist()
    )


@pytest.mark.parametrize("file", SAVED, ids=named)
def test_a_state_dict_of_any_version_is_taken_over_and_left_as_it_is(file):
    contents = torch.load(file)
    saved, model = contents.get("torchem", contents)["state"], torchem.load(file)
    before, expected = repr(saved), repr(model.state_dict()["state"])
    model.load_state_dict(saved)
    assert repr(saved) == before
    # Version 1 kept a run's table, from which the gaps and the ledger come, outside the state.
    assert repr(model.state_dict()["state"]) == expected or named(file) == "v1/table"


def test_a_forecasters_run_of_version_2_goes_on():
    saved = torch.load(FOLDER / "v2" / "forecaster.pt")["state"]
    saved["state"]["fingerprint"] = 12.5
    model = torchem.Forecaster()
    model.load_state_dict(saved)
    model.begin([(Y,)])
    model.iterate()
    assert model.history[:-1] == saved["history"] and model.converged


def test_hourly_series_of_version_3_gain_a_profile_that_has_no_weight():
    hours = pd.date_range("2024-01-01", periods=120, freq="h")
    noise = np.random.default_rng(0).normal(size=(2, 120))
    series = [pd.Series(10 + 3 * np.sin(hours.hour / 24 * 2 * np.pi) + row, hours) for row in noise]
    model = torchem.Forecaster().fit(series, progress=False)
    saved = model.state_dict() | {"version": 3}
    (group,) = saved["state"]["groups"]
    # With 12 harmonics, a day of hours has no profile. So one of 11 stands in for a sharper season.
    group["design"]["seasons"][0]["harmonics"] = 11
    mu, Pi = group["prior"]["mu"], group["prior"]["Pi"]
    group["prior"] |= {"mu": mu[:-2], "Pi": Pi[:-2, :-2]}
    for record in saved["state"]["series"]:
        record["units"]["amplitudes"] = record["units"]["amplitudes"][:, :-2]
    old = torchem.Forecaster()
    old.load_state_dict(saved)
    assert old.state.groups[0].design.profiled
    torch.testing.assert_close(
        old.forecast(24)[0].mean, model.forecast(24)[0].mean, atol=0.2, rtol=0
    )


def test_a_state_dict_of_a_newer_version_is_refused():
    model = torchem.load(FOLDER / "v3" / "switching.pt")
    with pytest.raises(torchem.TorchemError, match="Upgrade"):
        model.load_state_dict(model.state_dict() | {"version": VERSION + 1})


@pytest.mark.parametrize("file", [file for file in SAVED if file.stem in BATCHES], ids=named)
def test_a_checkpoint_carries_on_from_what_it_had_learned(file):
    model = torchem.load(file)
    before = list(model.history)
    fit(model, BATCHES[file.stem], len(before) + 12, 0, progress=False, checkpoint=file)
    assert model.history[: len(before)] == before and len(model.history) == len(before) + 12
    first = model.history[len(before)]["log_likelihood"]
    assert first == pytest.approx(before[-1]["log_likelihood"], abs=3)


def test_a_kronecker_checkpoint_carries_on_to_the_noise_level():
    """Its log-likelihood is that of four held-out rows, and too rough to go by."""
    before = list((model := torchem.load(file := FOLDER / "v3" / "filtering.ckpt")).history)
    fit(model, (U, Y), 50, 1e-4, progress=False, checkpoint=file)
    assert model.history[:2] == before and model.converged
    assert float((model.predict(U).mean - Y).std()) == pytest.approx(float(Y.std()), rel=0.1)


def test_a_table_of_version_1_keeps_its_schema_and_its_count():
    model = torchem.load(FOLDER / "v1" / "table.pt")
    assert model.schema.features == ["site=a", "site=b", "x", "y_lag1"]
    assert (model.schema.added_rows, model.metadata) == (8, {})


def test_a_committees_run_of_version_1_keeps_its_tables_classes(tmp_path):
    contents = torch.load(FOLDER / "v1" / "committee.pt")
    contents["metadata"] = torch.load(FOLDER / "v1" / "table.pt")["metadata"]
    contents["metadata"]["table"]["columns"]["classes"] = {"labels": ["a", "b"], "exclusive": True}
    torch.save(contents, file := tmp_path / "model.pt")
    assert torchem.load(file).schema.classes.classes == ["a", "b"]


def test_every_version_has_a_file_of_each_kind():
    for version in range(1, VERSION + 1):
        kinds = {kind for kind in RESULTS if SINCE.get(kind, 1) <= version}
        assert {file.stem for file in SAVED if file.parent.name == f"v{version}"} >= kinds


def records_in(kind, found):
    for part in get_args(kind):
        records_in(part, found)
    if isinstance(kind, type) and kind.__module__.startswith("torchem") and kind not in found:
        found[kind] = list(plain._fields(kind))
        for other in (*plain._fields(kind).values(), *kind.__subclasses__()):
            records_in(other, found)
    return found


def test_the_table_of_keys_lists_every_saved_record_as_it_is():
    found = records_in(Schema, {})
    for name in ("StateSpaceModel", "Committee", "Forecaster", "LatentDynamics", "SwitchingAR"):
        records_in(get_type_hints(getattr(torchem, name))["state"], found)
    own = {record_name(kind): keys for kind, keys in found.items() if not isabstract(kind)}
    assert own == json.loads((FOLDER / f"v{VERSION}" / "keys.json").read_text())


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("weights", []),
        ("weights", ["state"]),
        ("weights", ["settings"]),
        ("weights", ["state", "state", "posterior", "parameters"]),
        ("automatic", ["state", "members", 1, "state", "calibration"]),
        ("table", ["state", "schema"]),
        ("plant", ["state", "state", "result", "system", "f"]),
    ],
)
def test_an_unknown_key_is_refused_by_name(name, place, tmp_path):
    torchem.load(FOLDER / "v2" / f"{name}.pt").save(file := tmp_path / "model.pt")
    contents = torch.load(file)
    reduce(getitem, place, contents)["tilt"] = 1.0
    torch.save(contents, file)
    with pytest.raises(torchem.TorchemError, match=r"(unknown entry|keyword argument) 'tilt'"):
        torchem.load(file)


@pytest.mark.filterwarnings("ignore::torchem.TorchemWarning")
@pytest.mark.parametrize(
    "file", [file for file in SAVED if file.stem in ("automatic", "forecaster")], ids=named
)
def test_a_saved_model_does_not_follow_the_codes_constants(file, monkeypatch, tmp_path):
    if file in RETRAINED:
        torchem.load(file).save(file := tmp_path / file.name)
    before = figures(file)
    for name, value in {
        "weights.committee.design.SHARPNESS": 1.0,
        "weights.committee.design.MOST_INPUTS": 0,
        "weights.likelihoods.heteroscedastic.MOST_INPUTS": 0,
        "weights.likelihoods.heteroscedastic.SCORES": torch.zeros(3),
        "forecast.terms.HARMONICS": 1,
        "forecast.members.STRUCTURAL_MEMBERS": 1,
    }.items():
        monkeypatch.setattr(f"torchem.{name}", value)
    assert figures(file) == before


def test_a_forecaster_of_version_2_gains_what_a_new_one_has():
    model = torchem.load(FOLDER / "v2" / "shops.pt")
    ahead = model.forecast(3, [X[:3]] * 2)
    assert [str(one.times[0]) for one in ahead] == ["2023-05-31", "2024-02-26"]
    assert ahead[0].sample(4).shape == (4, 3) and len(model.backtest(2, windows=1)) == 4
    model.update([None, Y[:6] + 50], x=[None, U[:6]])
    assert model.forecast(1, [X[:1]] * 2)[1].mean.item() == pytest.approx(50, abs=2)
