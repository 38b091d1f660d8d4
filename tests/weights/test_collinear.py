"""The automatic committee on columns that are nearly the same, such as a spectrum's."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchem
from torchem.weights.committee.components import Components

PLACES = np.linspace(0, 1, 60)


def spectra(rows, baseline, seed):
    """Two faint bands on a baseline. The target is the first's size, and its noise is 0.05."""
    random = np.random.default_rng(seed)
    sizes, bands = random.uniform(-1, 1, (rows, 2)), np.exp(-20 * (PLACES - [[0.3], [0.6]]) ** 2)
    x = random.uniform(*baseline, (rows, 1)) + 0.02 * sizes @ bands
    frame = pd.DataFrame(x + 1e-4 * random.normal(size=x.shape)).add_prefix("nm")
    frame["batch"] = random.choice(["early", "late"], rows)
    return frame, sizes[:, 0] + (frame.batch == "late") + 0.05 * random.normal(size=rows)


@pytest.fixture(scope="module")
def model():
    return torchem.Committee(members=2).fit(*spectra(150, (1, 3), 0), progress=False)


@pytest.mark.parametrize("baseline", [(1, 3), (3, 3.5)])
def test_faint_bands_are_read_within_the_training_range_and_beyond(model, baseline):
    x, y = spectra(300, baseline, 1)
    found = model.predict(x)
    low, high = (end.numpy() for end in found.interval())
    assert np.sqrt(np.mean((found.mean.numpy() - y) ** 2)) < 0.07
    assert np.mean((low < y) & (y < high)) > 0.9 and np.median(high - low) < 0.4


def test_a_gap_leaves_only_the_other_columns_to_go_by(model):
    x, _ = spectra(300, (1, 3), 1)
    found = model.predict(x.assign(nm7=np.nan))
    np.testing.assert_allclose(found.mean, x.batch == "late", atol=0.25)
    assert float(found.std.median()) == pytest.approx(3**-0.5, rel=0.25)


def test_it_is_saved_exported_updated_and_explained_by_the_given_columns(model, tmp_path):
    x, y = spectra(20, (1, 3), 1)
    model.save(tmp_path / "model.pt")
    loaded, module = torchem.load(tmp_path / "model.pt"), model.export()
    encoded = torch.tensor(model.schema.read_inputs(x), dtype=torch.float64)
    torch.testing.assert_close(
        module(encoded)[0].double(), loaded.predict(x).mean, atol=1e-4, rtol=0
    )
    assert loaded.update(x, y).learned.all() and {*model.importance().index} == {*x}


@pytest.mark.parametrize("kind", ["independent", "copies", "error codes", "wide"])
def test_other_columns_are_left_as_they_are(kind):
    x = torch.randn(30 if kind == "wide" else 200, 50, dtype=torch.float64)
    if kind == "error codes":
        x[[3, 90]] = -9999
    assert Components.of(x[:, :12].repeat(1, 4) if kind == "copies" else x) is None
