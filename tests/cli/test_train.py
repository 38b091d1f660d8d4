import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchem
from torchem.cli.configuration import CONF, configure
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL

FILE, TARGET = "é a,b=${x} (1).csv", "=NO2(GT), ${it's}\\"
TABLE = ["dataset=table", f"dataset.path={FILE}", f"dataset.target={TARGET}"]
QUICK = ["trainer.max_iter=3", "trainer.tol=0"]


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # Restores sys.path afterwards.
    a, b, noise = np.random.default_rng(0).normal(size=(3, 50))
    days = pd.date_range("2024-01-01", periods=50)
    frame = pd.DataFrame({"day": days, "a": a, "b": b, TARGET: a - 2 * b + noise / 10})
    frame.to_csv(FILE, index=False)
    return frame


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)


@pytest.mark.parametrize("path", sorted(CONF.glob("*/*.yaml")), ids=lambda path: path.stem)
def test_every_config_composes(path):
    needs = {"tremor": ["dataset.path"], "table": ["dataset.path", "dataset.target"]}
    needs["custom"] = [f"{path.parent.name}._target_"]
    config = configure({path.parent.name: path.stem} | dict.fromkeys(needs.get(path.stem, []), "x"))
    families = {"model/latent": "latent", "experiment/tanh": "latent", "model/forecast": "forecast"}
    families |= {"model/switching": "switching", "experiment/juggling": "switching"}
    if family := families.get(f"{path.parent.name}/{path.stem}"):
        assert config["model"]["family"] == family
        return
    classic = path.parent.name == "experiment" or path.stem == "classic"
    classic &= path.stem != "sequential"
    assert config["model"]["method"] == ("classic" if classic else "calibrated")


def test_tremor_has_probabilities_except_in_the_papers_run():
    configs = (configure({key: "tremor", "dataset.path": "x"}) for key in ("dataset", "experiment"))
    assert [config["model"]["likelihood"] for config in configs] == ["bernoulli", "gaussian"]


def test_the_defaults_are_those_of_fit():
    trainer = configure({})["trainer"]
    assert (trainer["max_iter"], trainer["tol"]) == (DEFAULT_MAX_ITER, DEFAULT_TOL)


def test_a_run_writes_its_folder_and_keeps_text_as_text(run):
    output = run("train", *TABLE, "network.hidden=[]")
    (folder,) = Path("outputs").iterdir()
    names = "config.yaml figures last.ckpt metrics.json model.pt predictions.csv report.html"
    assert {path.name for path in folder.iterdir()} == {
        *names.split(),
        "tensorboard",
        ".model.pt.lock",
    }
    assert str(folder) in output.out and "independent" in output.err
    assert "GPU" not in output.err and "Epoch" not in output.out
    config = OmegaConf.load(folder / "config.yaml")
    assert (config.dataset.target, Path(config.dataset.path).name) == (TARGET, FILE)
    assert config.model.drift is False

    test = pd.read_csv(folder / "predictions.csv").query("split == 'test'")
    error = ((test[f"'{TARGET}"] - test[f"'{TARGET}_mean"]) ** 2).mean()
    assert json.loads((folder / "metrics.json").read_text())["test_mse"] == pytest.approx(error)
    assert error < 0.03


def test_three_iterations_and_three_more_equal_six(run, no_report):
    for name, iterations in (("whole", 6), ("parts", 3)):
        limit = f"trainer.max_iter={iterations}"
        run("train", *TABLE, "dataset.time=day", *QUICK, limit, f"output_dir={name}")
    for _ in range(2):  # The second time, nothing is left to do.
        run("train", "resume=parts", "trainer.max_iter=6")
        for name in ("metrics.json", "predictions.csv"):
            assert Path("parts", name).read_text() == Path("whole", name).read_text()
    assert torch.load("parts/last.ckpt", weights_only=True)["global_step"] == 6
    assert "cannot change" in run("train", "resume=parts", "seed=1", code=2).err
    assert "has done 6" in run("train", "resume=parts", "trainer.max_iter=2", code=2).err


@pytest.mark.parametrize("model", ["calibrated", "switching"])
def test_a_config_from_before_some_keys_existed_resumes(run, no_report, model):
    run("train", *TABLE, *QUICK, "dataset.time=day", f"model={model}", "output_dir=run")
    config, whole = OmegaConf.load("run/config.yaml"), OmegaConf.load("run/config.yaml")
    del config.trainer.logger, config.dataset.weight, config.dataset.first_year
    for key in ["labels"] if model == "switching" else ["pretrained", "noise"]:
        del config.model[key]
    OmegaConf.save(config, "run/config.yaml")
    run("train", "resume=run")
    assert OmegaConf.load("run/config.yaml") == whole


def test_a_run_is_replaced_only_when_asked(run, no_report):
    run("train", *QUICK, "output_dir=run")
    first = Path("run/metrics.json").read_text()
    Path("run/notes.txt").write_text("mine")
    assert "overwrite=true" in run("train", "seed=1", "output_dir=run", code=2).err
    assert Path("run/metrics.json").read_text() == first
    run("train", *QUICK, "seed=1", "output_dir=run", "overwrite=true")
    assert Path("run/metrics.json").read_text() != first
    assert Path("run/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    "network",
    ["mlp", "rbf", "recurrent network.hidden=2", "custom network._target_=nets.Wide network.k=3"],
)
def test_predict_repeats_the_predictions_of_the_run(run, frame, no_report, network):
    Path("nets.py").write_text(
        "from torch import nn\n"
        "class Wide(nn.Sequential):\n"
        "    def __init__(self, in_features, outputs, k):\n"
        "        super().__init__(nn.Linear(in_features, k), nn.Tanh(), nn.Linear(k, outputs))\n"
    )
    run("train", *TABLE, *QUICK, *f"network={network}".split(), "output_dir=r")
    # Backwards, with the columns in another order, and one row that lacks an input.
    new = frame.iloc[[0, *range(49, 39, -1)]][["b", "day", "a"]]
    new.assign(a=new["a"].where(new.index > 0)).to_csv("new.csv", index=False)
    output = run("predict", "model=r", "data=new.csv", "trust=nets.Wide")
    predicted = pd.read_csv(io.StringIO(output.out))
    expected = pd.read_csv("r/predictions.csv")[predicted.columns].iloc[:39:-1]
    assert predicted.shape == (11, 4) and predicted.iloc[0].notna().all()
    assert np.allclose(predicted.iloc[1:], expected)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fly", "no command"),
        ("train robot_arm", "KEY=VALUE"),
        ("train dataset=arm", "robot_arm"),
        ("train dataset=table", "dataset.path"),
        ("train dataset.path=a.csv", "dataset=table"),
        ("train dataset=tremor dataset.path=none.mat", "Cannot read"),
        ("train max_iter=3", "trainer.max_iter"),
        ("train trainer.max_iter=-1", "whole number"),
        ("train dataset.lags=2", "dataset=table"),
        ("train model.members=0", "members"),
        ("train model.likelihood=bernoulli", "has none"),
        ("train model.likelihood=poisson trainer.max_iter=0", "counts"),
        ("update model=nowhere", "exactly"),
        ("train seed=[1", "Cannot read"),
        ("train seed=1,2", "Cannot read"),
        ("train model.method=best", "calibrated"),
        ("train model.R=-1", "positive"),
        ("train network.width=3", "width"),
        ("train network=recurrent network.window=4", "needs a series"),
        ("train network=custom network._target_=no.Such", "Cannot import"),
        ("train network=custom network._target_=json.dumps", "torch.nn.Module"),
        ("train resume=nowhere", "not a run folder"),
        ("predict model=nowhere data=x.csv", "no model"),
    ],
)
def test_a_mistake_gives_one_message_and_leaves_no_run(run, command, message):
    output = run(*command.split(), code=2)
    last = output.err.splitlines()[-1]
    assert last.startswith("Error: ") and message in last and not output.out
    assert not list(Path().rglob("config.yaml"))


def test_help_and_version(run):
    assert "torchem predict" in run("--help").out
    assert "dataset.target" in run("train", "--help").out
    assert run("--version").out.startswith("torchem 0.")


def test_a_runs_model_matches_frames_by_name_and_a_row_number_is_pointed_out(run):
    table = pd.DataFrame({"id": range(30), "a": [1, 5, 2] * 10, "y": [2, 9, 5] * 10})
    table.to_csv("ids.csv", index=False)
    keys = ["dataset.path=ids.csv", "dataset.target=y", "dataset.time=row", "output_dir=ids"]
    assert "'id' only ever rises" in run("train", "dataset=table", *keys, "trainer.max_iter=2").err
    model = torchem.load("ids")
    assert model.predict(table[["a", "id"]]).mean.equal(
        model.predict(table[["id", "a"]].values).mean
    )
