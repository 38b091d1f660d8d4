"""The automatic committee on tables that are too large for exact members."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchem

pytestmark = pytest.mark.filterwarnings("ignore::torchem.TorchemWarning")
EFFECTS = dict(zip("abcdef", [-2, -1, 0, 0, 1, 2]))


def sales(rows, seed):
    """With the true mean. The noise is 0.3, and a tenth of one useless column is missing."""
    random = np.random.default_rng(seed)
    x = pd.DataFrame({name: random.normal(size=rows) for name in ("u", "v", "useless")})
    x["shop"], x["stamp"] = random.choice([*EFFECTS], rows), 1e12 + random.integers(100, size=rows)
    x.loc[random.random(rows) < 0.1, "useless"] = np.nan
    mean = 50 + (x.u > 0) + x.shop.map(EFFECTS) * np.tanh(x.v) + (x.stamp - 1e12) / 100
    return x, mean + 0.3 * random.normal(size=rows), torch.tensor(mean.to_numpy())


@pytest.fixture(scope="module")
def fitted():
    torch.manual_seed(0)
    return torchem.Committee(members=2).fit(*sales(8000, 0)[:2], progress=False)


def rmse(values, wanted):
    return float((values - wanted).square().mean().sqrt())


def test_many_rows_are_fitted_closely_with_honest_intervals(fitted):
    x, y, mean = sales(4000, 1)
    prediction, y = fitted.predict(x), torch.tensor(y.to_numpy())
    assert fitted.chosen_covariance == "kronecker"
    assert rmse(prediction.mean, mean) < 0.11
    low, high = prediction.interval()
    assert 0.935 < ((low < y) & (y < high)).double().mean() < 0.965
    left_out = rmse(fitted.left_out.mean, torch.tensor(sales(8000, 0)[1].to_numpy()))
    assert left_out == pytest.approx(rmse(prediction.mean, y), rel=0.05)
    assert fitted.R.sqrt() == pytest.approx(0.3, rel=0.1)


def test_a_column_far_from_zero_keeps_its_importance(fitted):
    importance = fitted.importance().importance
    assert importance["stamp"] > 3 * importance["useless"]


def test_a_gap_in_a_column_that_matters_widens_the_interval(fitted):
    x, y, _ = sales(1000, 1)
    low, high = (end.numpy() for end in fitted.predict(x.assign(u=np.nan)).interval())
    assert ((low < y) & (y < high)).mean() > 0.9


def test_it_is_saved_exported_and_learns_on(fitted, tmp_path):
    fitted.save(tmp_path / "model.pt")
    model, (x, y, mean) = torchem.load(tmp_path / "model.pt"), sales(600, 2)
    wanted = fitted.predict(x)
    assert_close(model.predict(x).std, wanted.std)
    encoded = torch.tensor(model.schema.read_inputs(x))
    assert_close(model.export()(encoded), (wanted.mean, wanted.std), atol=1e-4, rtol=1e-4)
    assert rmse(model.posterior(x).mean[:, 0], wanted.mean) < 0.02
    assert_close(model.update(x, y + 1).mean, wanted.mean)
    assert rmse(model.predict(x).mean, mean + 1) < 0.3


def test_many_classes_keep_every_column():
    """Each class is told by a column of its own, so a dropped column loses a class."""
    torch.manual_seed(0)
    y = torch.randint(30, (2500,))
    x = torch.randn(2500, 30) + 6 * torch.nn.functional.one_hot(y)
    model = torchem.Committee(likelihood="categorical").fit(x[:1500], y[:1500], progress=False)
    assert model.predict(x[1500:]).log_prob(y[1500:]).mean() > -0.1


def test_a_large_table_of_words_alone_gives_each_its_share():
    random = np.random.default_rng(0)
    x = pd.DataFrame({"shop": random.choice([*EFFECTS], 7000)})
    probs = 1 / (1 + np.exp(-x.shop.map(EFFECTS).to_numpy()))
    model = torchem.Committee(members=1).fit(x, random.random(7000) < probs, progress=False)
    assert rmse(model.predict(x).mean, torch.tensor(probs)) < 0.03
    assert len(model.update(x[:1], [True]).mean) == 1
