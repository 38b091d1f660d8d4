"""The family in examples/ is installed as a package, and then works like a built-in one."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchem
from torchem.core import registry

EXAMPLE = Path(__file__).parents[2] / "examples" / "mixture"
TRAIN = "train model=mixture dataset=table dataset.path=rows.csv dataset.target=y"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps"]
    subprocess.run([*install, "--no-build-isolation", "--target", folder, EXAMPLE], check=True)
    return folder


@pytest.fixture
def frame(site, tmp_path, monkeypatch):
    """Seven rows in ten lie on y = 2x + 3, and the others on y = −x − 3. One site adds 1."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(site)
    registry.plugins.cache_clear()
    random = np.random.default_rng(0)
    x, upper, north = random.normal(size=500), random.random(500) < 0.7, random.random(500) < 0.5
    y = np.where(upper, 2 * x + 3, -x - 3) + north + 0.2 * random.normal(size=500)
    frame = pd.DataFrame({"x": x, "site": np.where(north, "north", "south"), "y": y})
    frame.to_csv("rows.csv", index=False)
    yield frame
    registry.plugins.cache_clear()
    sys.modules.pop("torchem_mixture", None)


def test_a_plugin_trains_reports_and_predicts_from_the_shell(run, frame):
    run(*TRAIN.split(), "model.lines=2", "output_dir=run")
    model = torchem.load("run")
    assert model.state.slopes[:, 0, 0].tolist() == pytest.approx([-1, 2], abs=0.06)
    assert model.state.shares.tolist() == pytest.approx([0.3, 0.7], abs=0.04)
    metrics = json.loads(Path("run/metrics.json").read_text())
    truth = 0.3 * np.log(0.3) + 0.7 * np.log(0.7) - norm(0, 0.2).entropy()
    assert metrics["converged"] and metrics["test_log_likelihood"] == pytest.approx(truth, abs=0.2)
    assert "RegressionMixture" in Path("run/report.html").read_text()
    tags = EventAccumulator("run/tensorboard").Reload().Tags()["scalars"]
    assert {"log_likelihood", "share_0", "test_mse"} <= set(tags)
    sheet = pd.read_csv(io.StringIO(run("predict", "model=run", "data=rows.csv").out))
    np.testing.assert_allclose(sheet.y_mean, model.predict(frame).mean[:, 0])


def test_a_plugin_resumes_as_if_unbroken(run, frame):
    run(*TRAIN.split(), "trainer.max_iter=5", "output_dir=whole")
    run(*TRAIN.split(), "trainer.max_iter=2", "output_dir=parts")
    run("train", "resume=parts", "trainer.max_iter=5")
    assert Path("parts/predictions.csv").read_text() == Path("whole/predictions.csv").read_text()


def test_a_plugin_fitted_on_a_frame_in_python_works_with_the_command(run, frame):
    from torchem_mixture import RegressionMixture

    model = RegressionMixture(3).fit(frame[["x", "site"]], frame.y, progress=False)
    model.save("mine.pt")
    sheet = pd.read_csv(io.StringIO(run("predict", "model=mine.pt", "data=rows.csv").out))
    np.testing.assert_allclose(sheet.y_std, model.predict(frame).std[:, 0])
    assert torchem.load("mine.pt").lines == 3


def test_a_plugins_settings_are_checked(run, frame):
    assert "Did you mean model.lines" in run(*TRAIN.split(), "model.line=2", code=2).err
    assert "lines must be" in run(*TRAIN.split(), "model.lines=0", code=2).err
    assert "mixture" in run("train", "model=other", code=2).err


@pytest.mark.parametrize("entry", ["family", "subclass"])
def test_a_file_cannot_make_torchem_import_what_it_names(frame, entry):
    from torchem_mixture import RegressionMixture

    RegressionMixture().fit(frame[["x"]], frame.y, max_iter=1, progress=False).save("mine.pt")
    Path("trap.py").write_text("raise SystemExit")
    torch.save(torch.load("mine.pt") | {entry: "trap:Model"}, "mine.pt")
    sys.path.insert(0, str(Path.cwd()))
    with pytest.raises(torchem.TorchemError, match="trap:Model"):
        torchem.load("mine.pt")
