"""Classes, counts and heavy tails."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close

import torchem
from torchem import StateSpaceModel, TorchemError
from torchem.core.distributions import Counts, LogitNormal
from torchem.networks import MLP
from torchem.weights.likelihoods import BY_NAME
from torchem.weights.likelihoods.base import RowLikelihood

SPECIES = np.array(["oak", "ash", "elm"])


def linear(outputs=1, **settings):
    torch.manual_seed(0)
    return StateSpaceModel(MLP(2, outputs, []).double(), **settings)


def drawn(name, rows=300):
    """Inputs, targets, and the targets' true mean."""
    torch.manual_seed(1)
    x = torch.randn(rows, 2, dtype=torch.float64)
    f = 1.5 * x[:, 0] - x[:, 1]
    if name == "categorical":
        mean = torch.stack([0 * f, f, x[:, 1]], 1).softmax(1)
        return x, mean.multinomial(1)[:, 0], mean
    if name == "student_t":
        return x, f + 0.1 * torch.randn(rows) + 30 * (torch.rand(rows) < 0.05), f
    mean = f.sigmoid() if name == "bernoulli" else (f / 3 + 3).exp()
    return x, mean.bernoulli() if name == "bernoulli" else torch.poisson(mean), mean


@pytest.mark.parametrize("name", [name for name in BY_NAME if name not in ("gamma", "lognormal")])
def test_density_and_gradient_equal_torchs(name):
    torch.manual_seed(0)
    f, R = torch.randn(7, 3).double().requires_grad_(), 0.3 * torch.eye(3, dtype=torch.float64)
    predictive = {
        "gaussian": torch.distributions.Normal(f, 0.3**0.5),
        "student_t": torch.distributions.StudentT(4, f, 0.3**0.5),
        "bernoulli": torch.distributions.Bernoulli(logits=f),
        "categorical": torch.distributions.OneHotCategorical(logits=f),
        "poisson": torch.distributions.Poisson(f.exp()),
        "negative_binomial": torch.distributions.NegativeBinomial(1 / 0.3, logits=f + np.log(0.3)),
    }[name]
    y = predictive.sample()
    total = predictive.log_prob(y)[1:].sum()
    gradient, y = torch.autograd.grad(total, f)[0], y.index_fill(0, torch.tensor(0), torch.nan)
    likelihood = RowLikelihood(BY_NAME[name](), y, R)
    assert likelihood.log_prob(f.detach()) == pytest.approx(total.item())
    assert_close(likelihood.quadratic(f.detach()).gradient(), gradient)


@pytest.mark.parametrize("name", ["bernoulli", "poisson", "categorical"])
def test_a_linear_network_with_a_flat_prior_equals_statsmodels(name):
    x, y, _ = drawn(name)
    design = sm.add_constant(x.numpy(), prepend=False)
    kind = {"bernoulli": sm.Logit, "poisson": sm.Poisson, "categorical": sm.MNLogit}[name]
    peer = kind(y.numpy(), design).fit(disp=0)
    settings = {"drift": False, "standardize": False, "Pi": 1e5, "structure": {"Pi": "fixed"}}
    model = linear(3 if name == "categorical" else 1, likelihood=name, **settings)
    layer = model.fit(x, y, progress=False).network[0]
    weights = torch.cat([layer.weight, layer.bias[:, None]], 1).detach()
    found = (weights[1:] - weights[0]).T if name == "categorical" else weights[0]
    assert_close(found.numpy(), peer.params, atol=1e-3, rtol=0)
    if name == "poisson":
        spread = np.einsum("ri,ij,rj->r", design, peer.cov_params(), design)
        p = model.predict(x)
        assert_close(((p.std**2 - p.mean) / p.mean**2).log1p().numpy(), spread, atol=0, rtol=0.01)


@pytest.mark.parametrize("way", ["fit", "classic", "block", "cold"])
@pytest.mark.parametrize("name", ["bernoulli", "categorical", "poisson", "student_t"])
def test_the_true_mean_is_recovered(name, way, monkeypatch):
    monkeypatch.setattr("torchem.weights.forms.SAMPLE_VALUES", 15)
    x, y, mean = drawn(name, 500)
    settings = {"classic": {"method": "classic"}, "block": {"covariance": "block"}}.get(way, {})
    model = linear(3 if name == "categorical" else 1, likelihood=name, **settings)
    if way == "cold":
        model.update(x, y)
    else:
        model.fit(x, y, max_iter=30 if way == "fit" else 2, progress=False)
    for prediction in (model.predict(x), model.smooth(x, y)):
        assert (prediction.mean - mean).std() < 0.2 * mean.std()
        lower, upper = prediction.interval()
        assert (lower < upper).all() and prediction.log_prob(y).isfinite().all()


def test_probabilities_and_counts_average_over_the_doubt():
    f, V = torch.tensor([[2.0]]).double(), torch.tensor([[[3.0]]]).double()
    chance = integrate.quad(lambda z: special.expit(z) * stats.norm.pdf(z, 2, 3**0.5), -20, 20)[0]
    assert float(LogitNormal(f, V, torch.sigmoid).mean) == pytest.approx(chance, abs=1e-3)
    torch.manual_seed(0)
    counts = torch.poisson((f + 0.2 * torch.randn(200_000)).exp())
    predictive = Counts.of_log_rate(f, 0.04 + 0 * f)
    assert float(predictive.variance) == pytest.approx(float(counts.var()), rel=0.02)
    assert float(predictive.quantile(0.9)) == float(counts.quantile(0.9))


def test_text_labels_with_gaps_survive_a_save(tmp_path):
    x, y, mean = drawn("categorical")
    labels = pd.Series(SPECIES[y]).mask(np.arange(300) % 10 == 0)
    linear(3, likelihood="categorical").fit(x, labels, max_iter=20, progress=False).save(tmp_path)
    model = torchem.load(tmp_path)
    prediction = model.update(x, labels)
    assert prediction.classes == ["ash", "elm", "oak"]
    assert_close(prediction.probs.sum(1), torch.ones(300).double())
    assert (prediction.labels == SPECIES[mean.argmax(1)]).mean() > 0.9
    assert prediction.log_prob(labels).isnan().sum() == 30
    with pytest.raises(TorchemError, match="label 'fir' at row 0"):
        model.update(x[:1], ["fir"])


def test_two_classes_have_two_columns_in_the_order_given():
    x, y, mean = drawn("bernoulli")
    model = linear(likelihood="bernoulli", classes=["yes", "no"])
    probs = model.fit(x, np.where(y, "yes", "no"), max_iter=20, progress=False).predict(x).probs
    assert probs.shape == (300, 2) and (probs[:, 0] - mean).abs().mean() < 0.06


@pytest.mark.parametrize(
    ("name", "outputs", "y", "message"),
    [
        ("bernoulli", 1, ["a", "b", "c"], "3 classes.*categorical"),
        ("categorical", 3, ["a", "b", "a"], "2 classes.*classes="),
        ("categorical", 1, [0, 1, 0], "bernoulli"),
        ("poisson", 1, [1, -1, 2], "row 1.*counts"),
    ],
)
def test_wrong_targets_are_named(name, outputs, y, message):
    with pytest.raises(TorchemError, match=message):
        linear(outputs, likelihood=name).fit(torch.randn(3, 2), y)


@pytest.mark.parametrize("name", ["bernoulli", "categorical", "poisson", "student_t"])
def test_updates_on_steady_data_stay_near_the_true_mean(name):
    x, y, mean = drawn(name, 1200)
    model = linear(3 if name == "categorical" else 1, likelihood=name)
    model.fit(x[:300], y[:300], max_iter=20, progress=False)
    assert (model.update(x[300:], y[300:]).mean - mean[300:]).std() < 0.2 * mean.std()
