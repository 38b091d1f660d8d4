"""A number that may stand for a missing value is refused until the user has said what it is."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchem
from torchem import TorchemError
from torchem.data.arrays import refuse_markers
from torchem.data.markers import TRUE_VALUES, marker_in
from torchem.data.table import table

RANDOM = np.random.default_rng(0)
LOG = pd.DataFrame({"heat": RANDOM.normal(20, 5, 60), "day": range(60)})
LOG["level"] = 2 * LOG.heat + RANDOM.normal(0, 1, 60)


def marked(column, marker=-9999, every=25):
    return LOG.assign(**{column: LOG[column].mask(LOG.day % every == 3, marker)})


def line(**settings):
    return torchem.StateSpaceModel(nn.Linear(1, 1), **settings)


def loader(log):
    x, y = (torch.tensor(log[[name]].to_numpy()).float() for name in ("heat", "level"))
    return DataLoader(TensorDataset(x, y), 20)


FITS = {
    "committee": lambda log: torchem.Committee().fit(log, "level"),
    "frame": lambda log: line().fit(log[["heat"]], log.level),
    "arrays": lambda log: line().fit(log[["heat"]].to_numpy(), log.level.to_numpy()),
    "loader": lambda log: line().fit(loader(log)),
    "kronecker": lambda log: line(covariance="kronecker").fit(loader(log)),
    "plant": lambda log: torchem.LatentDynamics(1).fit(log.level.to_numpy(), log.heat.to_numpy()),
    "regimes": lambda log: torchem.SwitchingAR().fit(log[["heat", "level"]]),
}


@pytest.mark.parametrize("column", ["heat", "level"])
@pytest.mark.parametrize("form", FITS)
def test_no_fit_learns_a_marker(form, column):
    with pytest.raises(TorchemError, match=f"-9999 stands apart.*(NaN|nan).*{TRUE_VALUES}=-9999"):
        FITS[form](marked(column))


def test_a_forecaster_refuses_markers_among_its_inputs_and_learns_none_as_a_target():
    with pytest.raises(TorchemError, match="-9999 stands apart"):
        torchem.Forecaster().fit(LOG.level, x=marked("heat").heat.to_numpy())
    model = torchem.Forecaster().fit(marked("level", every=12).level, progress=False)
    found = model.forecast(1)
    assert float(found.mean) == pytest.approx(40, abs=10) and float(found.std) < 20


def test_one_marker_spoils_no_fit_and_no_later_call_reads_markers():
    with pytest.raises(TorchemError, match="Column 0 of y: -999 "):
        FITS["arrays"](marked("level", -999, every=99))
    model = line().fit(LOG[["heat"]], LOG.level, max_iter=2, progress=False)
    for call in (
        lambda: model.update(marked("level")),
        lambda: model.predict(marked("heat")),
        lambda: model.predict({"heat": -9999}),
        lambda: model.predict(np.array([[-9999.0]])),
    ):
        with pytest.raises(TorchemError, match="-9999"):
            call()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("marker", [-99.9, -200, -999, -999.25, 999.9, 9999, -32768, 9.96921e36])
def test_the_usual_markers_are_known_in_either_precision(marker, dtype):
    assert marker_in(marked("level", marker).level.to_numpy(dtype).astype(float)) == 3


@pytest.mark.parametrize(
    "values",
    [
        np.arange(1000).repeat(2),
        np.arange(-999, 0).repeat(2),
        [49, 99, 199, 999] * 5,
        [*range(20), 999],
        [*range(20), -200],
        [*range(20), 5000, 5000, 5000],
    ],
)
def test_values_that_belong_to_their_column_are_numbers(values):
    assert marker_in(np.array(values, float)) is None


def test_a_token_is_no_marker():
    tokens = torch.tensor([[5, 999]] * 2 + [[7, 0]] * 20)
    refuse_markers(tokens, "x")
    with pytest.raises(TorchemError, match="Column 1 of x: 999 "):
        refuse_markers(tokens.float(), "x")


def test_a_marker_can_be_declared_missing_or_true(tmp_path, monkeypatch):
    marked("level").to_csv(file := str(tmp_path / "log.csv"), index=False)
    with pytest.raises(TorchemError, match=r"Line 5, column 'level'.*dataset.missing=-9999"):
        table(file, "level")
    assert np.isnan(table(file, "level", missing="-9999").y).sum() == 3
    monkeypatch.setenv(TRUE_VALUES, "999, -9999")
    assert (table(file, "level").y == -9999).sum() == 3
    is_low = (LOG.day % 25 == 3).to_numpy(float)[:, None]
    model = line().fit(is_low, marked("level").level.to_numpy(), progress=False)
    assert float(model.predict(np.ones((1, 1))).mean) == pytest.approx(-9999, abs=30)
