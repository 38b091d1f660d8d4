"""Noise that varies, counts that scatter, and the quantiles and samples of predictions."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchem


def fit(x, y, outputs=1, **settings):
    torch.manual_seed(0)
    model = torchem.StateSpaceModel(nn.Linear(2, outputs).double(), drift=False, **settings)
    return model.fit(x, y, max_iter=40, progress=False)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("column", [0, 1], ids=["with the prediction", "with another input"])
def test_varying_noise_is_found(random, column):
    x = random.normal(size=(1500, 2))
    std = 0.3 * np.exp(0.5 * x[:, column])
    model = fit(x, 5 * x[:, 0] + std * random.normal(size=1500), noise="varying")
    usual = np.abs(x).max(1) < 2
    np.testing.assert_allclose(model.predict(x[usual]).std, std[usual], rtol=0.15)
    assert model.R.item() == pytest.approx(np.mean(std**2), rel=0.15)


def test_varying_noise_is_learned_online_and_saved(random, tmp_path):
    x = random.normal(size=(1000, 2))
    y = x[:, 0] + 0.3 * np.exp(0.6 * x[:, 1]) * random.normal(size=1000)
    model = torchem.StateSpaceModel(nn.Linear(2, 1).double(), drift=False, noise="varying")
    model.update(x, y)
    model.save(tmp_path / "model.pt")
    low, high = torchem.load(tmp_path / "model.pt").predict(np.array([[0, -1.0], [0, 1]])).std
    assert high / low == pytest.approx(np.exp(1.2), rel=0.2)


@pytest.mark.parametrize("source", ["target", "input"])
def test_intervals_follow_uneven_noise_unasked(source):
    x = 4 * torch.rand(2400, 2)
    signal, scale = x[:, 0].exp(), x[:, 0 if source == "target" else 1].exp()
    y = signal + 0.2 * scale * torch.randn(2400)
    model = torchem.StateSpaceModel(torchem.networks.MLP(2, 1, 4)).fit(x[:400], y[:400])
    lower, upper = model.predict(x[400:]).interval()
    inside = ((lower < y[400:]) & (y[400:] < upper)).double()
    for part in scale[400:].argsort().chunk(5):
        assert 0.88 < inside[part].mean() < 0.998


@pytest.mark.parametrize("degrees", [3.0, 100.0])
def test_even_noise_stays_constant_whatever_its_tails(degrees):
    x = torch.randn(500, 3)
    y = x.sum(1) + torch.distributions.StudentT(degrees).sample((500,))
    model = torchem.StateSpaceModel(torch.nn.Linear(3, 1)).fit(x, y)
    std = model.predict(x).std
    assert std.max() < 1.03 * std.min()


def counts(random, rows):
    x = random.normal(size=(rows, 2))
    return x, random.poisson(np.exp(3 + 0.5 * x[:, 0]) * random.gamma(4, 0.25, rows))


def test_overdispersed_counts_under_poisson_get_intervals_that_cover(random):
    x, y = counts(random, 1400)
    lower, upper = fit(x[:400], y[:400], likelihood="poisson").predict(x[400:]).interval()
    assert 0.93 < np.mean((lower.numpy() <= y[400:]) & (y[400:] <= upper.numpy())) < 0.99


def test_the_dispersion_is_followed_online(random):
    x, y = counts(random, 1200)
    model, seen = torchem.StateSpaceModel(nn.Linear(2, 1), likelihood="negative_binomial"), []
    for rows in np.split(np.arange(1200), 12):
        model.update(x[rows], y[rows])
        seen.append(model.R.item())
    assert np.mean(seen[4:]) == pytest.approx(0.25, rel=0.2)


def test_the_negative_binomial_finds_the_true_law(random):
    model = fit(*counts(random, 1500), likelihood="negative_binomial")
    found, truth = model.predict(np.zeros((1, 2))), stats.nbinom(4, 4 / (4 + np.exp(3)))
    assert model.R.item() == pytest.approx(0.25, rel=0.2)
    assert found.std.item() == pytest.approx(truth.std(), rel=0.1)
    assert found.log_prob([30]).item() == pytest.approx(truth.logpmf(30), abs=0.1)
    np.testing.assert_allclose(found.quantile([0.1, 0.9])[:, 0], truth.ppf([0.1, 0.9]), atol=2)


@pytest.mark.parametrize("likelihood", ["gaussian", "student_t", "poisson", "negative_binomial"])
def test_samples_follow_the_mean_the_std_and_the_quantiles(random, likelihood):
    x = random.normal(size=(60, 2))
    found = fit(x, random.poisson(np.exp(4 + x[:, 0] / 9)), likelihood=likelihood).predict(x[:3])
    draws = found.sample(20_000, seed=1)
    assert draws.shape == (20_000, 3) and draws.equal(found.sample(20_000, seed=1))
    np.testing.assert_allclose(draws.mean(0), found.mean, rtol=0.01)
    np.testing.assert_allclose(draws.std(0), found.std, rtol=0.08)
    wanted = [0.05, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(draws, wanted, 0), found.quantile(wanted), atol=1.01)
    torch.testing.assert_close(found.quantile(0.975), found.interval(0.95)[1])


def test_samples_of_classes_choose_one_each(random):
    x = random.normal(size=(60, 2))
    labels = (x[:, 0] + random.normal(size=60)).round().clip(-1, 1)
    found = fit(x, labels, 3, likelihood="categorical").predict(x[:4])
    draws = found.sample(10_000, seed=0)
    assert (draws.sum(2) == 1).all()
    np.testing.assert_allclose(draws.mean(0), found.probs, atol=0.02)
    with pytest.raises(torchem.TorchemError, match="between 0 and 1"):
        found.quantile([10, 90])
