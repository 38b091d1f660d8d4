"""The automatic committee predicts the mean, with intervals that are skewed where the data are."""

import numpy as np
import pytest
import torch

import torchem
from torchem.sklearn import EMRegressor

ROWS = 250
TARGETS = {
    "claims": lambda z, random: (
        (random.random(len(z)) < 0.15 + 0.1 * np.tanh(z)) * random.gamma(2, 500, len(z))
    ),
    "prices": lambda z, random: np.exp(0.5 * z + 0.7 * random.normal(size=len(z))),
    "counts": lambda z, random: 1.0 * random.poisson(np.exp(0.7 * z)),
    "signed": lambda z, random: z + random.exponential(2, len(z)) - 3,
}


def fitted(name, members=None):
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 2))
    y = TARGETS[name](x[:, 0], random)
    torch.manual_seed(0)
    return torchem.Committee(members=members).fit(x[:ROWS], y[:ROWS], progress=False), x, y


@pytest.mark.parametrize("name", TARGETS)
def test_the_mean_is_the_mean_and_the_interval_leans_with_the_data(name):
    model, x, y = fitted(name)
    found, new = model.predict(x[ROWS:]), y[ROWS:]
    mean, (lower, upper) = found.mean.numpy(), (end.numpy() for end in found.interval())
    assert abs(model.left_out.mean.mean() - y[:ROWS].mean()) < y.std() / ROWS**0.5
    assert abs(mean.mean() - new.mean()) < 3 * y.std() / ROWS**0.5
    assert 0.92 < ((lower <= new) & (new <= upper)).mean() < 0.995
    assert np.median((upper - mean) / (mean - lower)) > 1.5
    assert (lower.min() >= 0) == (name != "signed")


def test_the_mean_of_a_target_that_is_mostly_zero_is_its_mean():
    """Predictions average about as much as the targets, though nine in ten of those are zero."""
    random = np.random.default_rng(2)
    x = random.normal(size=(700, 3))
    y = (random.random(700) < 0.1) * random.gamma(2, 500, 700)
    found = EMRegressor(random_state=0).fit(x[:400], y[:400]).predict(x[400:])
    assert found.mean() == pytest.approx(y[:400].mean(), rel=0.3)


def test_a_negative_target_in_update_lifts_the_bound(tmp_path):
    model, x, y = fitted("prices", 1)
    assert model.predict(x).interval()[0].min() >= 0
    model.update(x[ROWS:500], y[ROWS:500] - 3)
    model.save(tmp_path / "model.pt")
    assert torchem.load(tmp_path / "model.pt").predict(x).interval()[0].min() < 0


def test_few_claims_among_many_inputs_give_no_wild_mean():
    """A log link could tell those few rows from the zeros, by weights that explode on new rows."""
    random = np.random.default_rng(1)
    x = random.normal(size=(1000, 20))
    y = TARGETS["claims"](3 * x[:, 0], random)
    torch.manual_seed(0)
    model = torchem.Committee().fit(x[:70], y[:70], progress=False)
    assert model.predict(x[70:]).mean.max() < y[:70].max()


@pytest.mark.parametrize("wild", [[1e3], [-9e3, -9e3, 1e7]])
def test_mistyped_targets_that_nothing_explains_hardly_count(wild):
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = 10 + x[:, 0] + 0.2 * random.normal(size=400)
    y[7 : 7 + len(wild)] = wild
    with pytest.warns(torchem.TorchemWarning, match=f"explains {len(wild)} .*as {wild[0]:.0f}"):
        model = torchem.Committee(members=2).fit(x[:150], y[:150], progress=False)
    found = model.predict(x[150:])
    np.testing.assert_allclose(found.mean, 10 + x[150:, 0], atol=0.25)
    assert model.R.sqrt() == pytest.approx(0.2, rel=0.25)
    assert found.std.mean() == pytest.approx(0.2, rel=0.25)


@pytest.mark.filterwarnings("ignore:No input explains 1 of")
@pytest.mark.parametrize("cause", ["flag", "lone flag", "far input", "flag beside a typo"])
def test_large_targets_that_an_input_explains_are_learned(cause):
    random = np.random.default_rng(0)
    items, is_large = random.uniform(1, 10, 120), np.arange(120) < (1 if "lone" in cause else 3)
    if cause == "far input":
        items[is_large] = 500
    wholesale = is_large & (cause != "far input")
    worth = 10 * items + 5000 * wholesale
    y = worth + random.normal(0, 3, 120) + 1e6 * (np.arange(120) == 9) * ("typo" in cause)
    x = np.c_[items, wholesale]
    found = torchem.Committee().fit(x, y, progress=False).predict(x)
    np.testing.assert_allclose(found.mean, worth, rtol=0.02, atol=5)
    assert found.std.median() == pytest.approx(3, rel=0.4)


def test_update_does_not_take_a_long_tail_for_outliers():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(1500, 2)), (random.random(1500) < 0.2) * random.gamma(1, 500, 1500)
    model = torchem.Committee(members=2).fit(x[:500], y[:500], progress=False)
    assert model.update(x[500:], y[500:]).doubted.sum() <= 3
    assert model.predict(x).mean.mean() == pytest.approx(y.mean(), abs=y.std() / 1500**0.5)
    assert model.update(x[:1], [1e6]).doubted.all()


@pytest.mark.parametrize("seed", [3, 5])
def test_update_does_not_take_a_long_tail_for_a_drift(seed):
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(1500, 2)), (random.random(1500) < 0.2) * random.gamma(1, 500, 1500)
    model = torchem.Committee(members=2).fit(x[:500], y[:500], progress=False)
    model.update(x[500:], y[500:])
    assert model.predict(x).mean.mean() == pytest.approx(100, rel=0.25)


@pytest.mark.filterwarnings("error::torchem.TorchemWarning")
def test_the_largest_value_of_a_long_tail_is_not_doubted():
    y = torch.randn(500, generator=torch.Generator().manual_seed(0)).mul(2).exp()
    y[0] = 20 * y.max()
    torchem.Committee(members=1).fit(torch.rand(500), y, max_iter=1, progress=False)
