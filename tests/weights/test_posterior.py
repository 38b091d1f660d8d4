"""The joint posterior, against Bayesian linear regression, finite differences and Monte Carlo."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchem
from torchem.networks import MLP

QUICK = {"max_iter": 4, "progress": False}
FORMS = ["full", "lowrank", "block", "diagonal", "kronecker"]


def rows(count=60, outputs=1, seed=0):
    torch.manual_seed(seed)
    x = torch.randn(count, 3, dtype=torch.float64)
    y = 5 + 3 * x[:, :1].sin() * x[:, 1:2] + 0.3 * torch.randn(count, outputs)
    return x, y * torch.arange(1, outputs + 1)


def fitted(kind):
    x, y = rows(outputs=6 if kind == "many outputs" else 1 if kind == "automatic" else 2)
    network = MLP(3, y.shape[1], 4).double()
    if kind == "automatic":
        model, y = torchem.Committee(members=3), (y / 4).exp()
    elif kind == "copies":
        model = torchem.Committee(network, 2)
    elif kind == "frozen front":
        network = nn.Sequential(nn.Linear(3, 5).requires_grad_(False), nn.Tanh(), nn.Linear(5, 2))
        model = torchem.StateSpaceModel(network.double())
    elif kind in ("varying", "stream"):
        model = torchem.StateSpaceModel(
            network, noise="varying" if kind == "varying" else "constant"
        )
    else:
        form = "kronecker" if kind == "many outputs" else kind
        model = torchem.StateSpaceModel(network, covariance=form, drift=form != "kronecker")
    model.fit(x, y, **QUICK)
    if kind == "stream":
        model.update(*rows(200, 2, seed=1))
    return model


@pytest.fixture(
    scope="module",
    params=[*FORMS, "many outputs", "copies", "automatic", "frozen front", "varying", "stream"],
)
def model(request):
    return fitted(request.param)


def regression(covariance="full", Q=0.0):
    """With R = 0.25 and a prior variance of 2, and those rows with a column of ones."""
    x, y = rows()
    structure = dict.fromkeys(("R", "Q", "Pi"), "fixed")
    settings = {"R": 0.25, "Q": Q, "Pi": 2.0, "mu": 0.0, "structure": structure}
    network = nn.Linear(3, 1).double()
    model = torchem.StateSpaceModel(network, covariance=covariance, standardize=False, **settings)
    return model.fit(x, y, **QUICK), with_ones(x), y


def with_ones(x):
    return nn.functional.pad(x, (0, 1), value=1.0)


@pytest.mark.parametrize("covariance", ["full", "lowrank"])
def test_a_linear_network_is_bayesian_linear_regression(covariance):
    model, X, y = regression(covariance)
    P, new = torch.linalg.inv(X.T @ X / 0.25 + torch.eye(4) / 2), rows(7, seed=1)[0]
    joint, G = model.posterior(new), with_ones(new)
    torch.testing.assert_close(joint.covariance_matrix, G @ P @ G.T, rtol=1e-8, atol=1e-12)
    torch.testing.assert_close(joint.mean, G @ P @ X.T @ y / 0.25, rtol=1e-8, atol=0)
    torch.testing.assert_close(model.predict(new).noise_variance, 0 * y[:7] + 0.25)


def test_later_rows_share_the_drift_up_to_the_earlier_one():
    """Against a Gaussian process with the kernel x'x (2 + 0.01 min(s, t))."""
    model, X, _ = regression(Q=0.01)
    new, later = rows(4, seed=1)[0], torch.tensor([90.0, 60, 75, 75], dtype=torch.float64)
    G, times = torch.cat([X, with_ones(new)]), torch.cat([torch.arange(60.0), later]) + 1
    K = G @ G.T * (2 + 0.01 * times.minimum(times[:, None]))
    gain = torch.linalg.solve(K[:60, :60] + 0.25 * torch.eye(60), K[:60, 60:])
    wanted, joint = K[60:, 60:] - K[60:, :60] @ gain, model.posterior(new, later)
    torch.testing.assert_close(joint.covariance_matrix, wanted, rtol=1e-7, atol=0)
    draws = joint.rsample((20_000,), seed=0)[..., 0]
    torch.testing.assert_close(draws.T.cov(), wanted, rtol=0, atol=0.04 * float(wanted.max()))


def test_a_transition_acts_once_and_on_one_time():
    x, y = rows()
    model = torchem.StateSpaceModel(MLP(3, 1, []).double(), A=0.9).fit(x, y, **QUICK)
    joint, found = model.posterior(x[:3]), model.predict(x[:3])
    torch.testing.assert_close(joint.mean, found.mean)
    torch.testing.assert_close(joint.variance + found.noise_variance, found.std**2)
    torch.testing.assert_close(found.noise_variance, found.noise_variance[:1].expand(3, 1))
    with pytest.raises(torchem.TorchemError, match="share one time"):
        model.posterior(x[:2], [70, 71])


def test_its_variance_and_the_noise_make_that_of_predict(model):
    x = rows(5, seed=2)[0]
    joint, found = model.posterior(x), model.predict(x)
    torch.testing.assert_close(joint.mean, found.mean)
    torch.testing.assert_close(joint.variance, found.model_variance)
    torch.testing.assert_close(joint.variance.flatten(), joint.covariance_matrix.diagonal())
    assert (joint.variance > 0).all() and (found.noise_variance > 0).all()
    if model.noise == "constant" and model.state and getattr(model.state, "restarted", 0) is None:
        scale = model.state.calibration.scale if model.state.calibration.degrees else 1
        noise = (model.R.diagonal() * scale).expand_as(found.std)
        torch.testing.assert_close(joint.variance + noise, found.std**2)


def test_draws_have_its_covariance(model):
    x = rows(2, seed=2)[0]
    joint = model.posterior(torch.cat([x, x[:1]]))
    draws, wanted = joint.rsample((20_000,), seed=0), joint.covariance_matrix
    torch.testing.assert_close(draws[:, 0], draws[:, 2])
    scale = wanted.diagonal().sqrt()
    assert ((draws.flatten(1).T.cov() - wanted) / scale / scale[:, None]).abs().max() < 0.04
    assert ((draws.mean(0) - joint.mean).flatten() / scale).abs().max() < 0.03


def test_gradients_agree_with_finite_differences(model):
    def summary(x):
        joint = model.posterior(x)
        parts = joint.mean, joint.variance, joint.covariance_matrix, joint.rsample((2,), seed=0)
        return torch.stack([part.sum() for part in parts])

    x, direction = rows(2, seed=3)[0] / 2, rows(2, seed=4)[0]
    leaf = x.clone().requires_grad_()
    found = [torch.autograd.grad(one, leaf, retain_graph=True)[0] for one in summary(leaf)]
    wanted = (summary(x + 1e-5 * direction) - summary(x - 1e-5 * direction)) / 2e-5
    found = (torch.stack(found) * direction).sum((1, 2))
    torch.testing.assert_close(found, wanted, rtol=1e-5, atol=1e-7)
    assert all(weight.grad is None for weight in model.network.parameters())


def test_a_member_without_a_share_leaves_the_gradients_finite(monkeypatch):
    monkeypatch.setattr("torchem.weights.committee.stacking.HOPELESS", 99)
    model, x = fitted("automatic"), (rows(2, seed=3)[0] / 2).requires_grad_()
    model.shares = torch.tensor([0.5, 0.0, 0.5], dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda x: model.posterior(x).variance, x, atol=1e-6)


def test_a_drawn_function_can_be_pickled(model):
    function, x = model.sample_function(), rows(2, seed=3)[0]
    assert pickle.loads(pickle.dumps(function))(x).equal(function(x))


def test_each_batch_is_a_posterior_of_its_own(model):
    x = rows(24, seed=2)[0].view(2, 3, 4, 3)
    joint, one = model.posterior(x), model.posterior(x[1, 2])
    torch.testing.assert_close(joint.mean[1, 2], one.mean)
    torch.testing.assert_close(joint.covariance_matrix[1, 2], one.covariance_matrix)
    assert joint.rsample((5, 6)).shape == (5, 6, 2, 3, *one.mean.shape)


@pytest.mark.parametrize("kind", ["full", "kronecker", "automatic"])
def test_a_drawn_function_stays_what_it_was(kind):
    model, x = fitted(kind), rows(1200, seed=2)[0] / 2
    f, joint = model.sample_function(), model.posterior(x[:2])
    before, variance = f(x), model.posterior(x[:2]).variance
    model.update(x[:40], model.predict(x[:40]).mean * 1.1)
    torch.testing.assert_close(f(x[1100:1103]), before[1100:1103])
    torch.testing.assert_close(joint.variance, variance)
    assert not torch.allclose(model.sample_function()(x[:3]), before[:3])
    torch.testing.assert_close(*(model.sample_function(seed=1)(x[:3]) for _ in "12"))


@pytest.mark.parametrize("kind", ["full", "kronecker"])
def test_it_works_under_inference_mode(kind):
    model, x = fitted(kind), rows(3, seed=2)[0]
    wanted = model.posterior(x).variance
    with torch.inference_mode():
        torch.testing.assert_close(model.predict(x.clone()).model_variance, wanted)
        torch.testing.assert_close(model.posterior(x.clone()).variance, wanted)


def test_a_predictions_draws_give_a_total_its_variance():
    model, X, _ = regression()
    P, new = torch.linalg.inv(X.T @ X / 0.25 + torch.eye(4) / 2), rows(200, seed=1)[0] + 1
    total = with_ones(new).sum(0)
    draws = model.predict(new).sample(5000, seed=0).sum((1, 2))
    assert draws.var() == pytest.approx(float(total @ P @ total) + 200 * 0.25, rel=0.06)


@pytest.mark.parametrize("likelihood", ["bernoulli", "categorical", "poisson", "gamma"])
def test_other_likelihoods_draw_rows_that_share_their_weights(likelihood):
    """Two rows of one input have the covariance Var E[y | f], found here from the logits' draws."""
    x, y = rows(50)
    y = (y - 5).div(4).exp() if likelihood == "gamma" else (y[:, 0] > 5).long()
    network = MLP(3, 2 if likelihood == "categorical" else 1, [])
    model = torchem.StateSpaceModel(network, likelihood=likelihood, drift=False).fit(x, y, **QUICK)
    twice = torch.tensor([[0.5, 0, 2.0]] * 2)
    found, f = model.predict(twice), model.posterior(twice).rsample((100_000,), seed=0)[:, 0]
    links = {"bernoulli": f.sigmoid(), "categorical": f.softmax(1)}
    wanted = float(links.get(likelihood, f.exp())[:, 0].var())
    draws = found.sample(100_000, seed=0).reshape(100_000, 2, -1)[..., 0]
    assert draws.T.cov()[0, 1] == pytest.approx(wanted, rel=0.3)
    assert found.model_variance.flatten()[0] == pytest.approx(wanted, rel=0.3)
    assert draws.mean() == pytest.approx(float(found.mean.flatten()[0]), rel=0.02)


def test_a_table_is_read_by_its_names():
    x, y = rows()
    frame = pd.DataFrame({"a": x[:, 0], "town": np.where(x[:, 1] > 0, "Ayr", "Cork")})
    model = torchem.StateSpaceModel(MLP(3, 1, 3)).fit(frame, y, **QUICK)
    joint = model.posterior(frame[["town", "a"]][:4])
    torch.testing.assert_close(joint.mean, model.predict(frame[:4]).mean)
    row = frame.iloc[0].to_dict()
    torch.testing.assert_close(model.posterior(row).variance, joint.variance[:1])
    gappy = frame[:3].assign(a=[0, np.nan, 1])
    found = model.predict(gappy)
    torch.testing.assert_close(model.posterior(gappy).mean, found.mean)
    assert found.sample(4000).std(0).flatten() == pytest.approx(found.std.flatten(), rel=0.1)


def test_a_pickled_prediction_leaves_the_model_behind():
    found = fitted("full").predict(rows(2)[0])
    stored = pickle.dumps(found)
    assert len(stored) < 5000
    with pytest.raises(torchem.TorchemError, match="Only a network's predict"):
        _ = pickle.loads(stored).model_variance
