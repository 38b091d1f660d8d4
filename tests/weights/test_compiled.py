"""The online filter's compiled parts, against those that are plugged in from torch."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from torchem import Committee, StateSpaceModel
from torchem.networks import MLP
from torchem.networks.mlp import ACTIVATIONS
from torchem.numerics.compiling import entry_point
from torchem.numerics.jacobians import closed_form
from torchem.numerics.jacobians.flat import FlatNetwork, read_weights
from torchem.weights import smoothing
from torchem.weights.likelihoods.heteroscedastic import VarianceFunction
from torchem.weights.online.noise import NoiseArrays, factors_at


class Skipping(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = MLP(2, 2, 3)

    def forward(self, x):
        return self.inner(x) + x


@entry_point(layers="_ 5", weights="m", x="_", f="c", G="c m")
def compiled_row(layers, weights, x, f, G):
    work = closed_form.workspace(layers, len(weights), len(x), len(f))
    closed_form.linearise(layers, weights, x, f, G, work)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_compiled_jacobian_equals_autograds(activation):
    torch.manual_seed(0)
    network, x = MLP(3, 2, [5, 4], activation).double(), 3 * torch.randn(1, 3).double()
    table, weights = FlatNetwork(network, x).table, read_weights(network).numpy()
    f, G = np.empty(2), np.empty((2, len(weights)))
    compiled_row(table, weights, x[0].numpy(), f, G)
    for output, value, slopes in zip(network(x)[0], f, G, strict=True):
        parts = torch.autograd.grad(output, [*network.parameters()], retain_graph=True)
        assert value == pytest.approx(output.item())
        assert slopes == pytest.approx(torch.cat([part.flatten() for part in parts]).numpy())


def test_an_activation_with_other_options_is_left_to_torch():
    network = nn.Sequential(nn.Linear(1, 2), nn.ELU(alpha=2), nn.Linear(2, 1))
    assert FlatNetwork(network, torch.ones(3, 1).double()).table is None


@pytest.mark.parametrize("adapt", ["em", "fixed"])
@pytest.mark.parametrize("noise", ["constant", "varying"])
@pytest.mark.parametrize("network", [lambda: MLP(2, 2, 3), Skipping])
def test_the_compiled_loop_equals_the_plain_one(network, noise, adapt, monkeypatch):
    torch.manual_seed(0)
    x, times = torch.randn(160, 2).double(), torch.rand(160).mul(3).floor().cumsum(0)
    y = x.tanh().flip(1) + x + 0.1 * torch.randn(160, 2)
    y[120:] += 3
    y[70, 0], y[75, 1], y[80], y[95, 1] = 30, torch.nan, torch.nan, -9
    weights = torch.rand(160).mul(4).floor().clamp(max=2)
    weights[[70, 95]] = 1
    model = StateSpaceModel(network().double(), adapt=adapt, noise=noise)
    model.fit(x[:60], y[:60], times[:60], max_iter=20, progress=False)
    rest = x[60:], y[60:], times[60:] + 1, weights[60:]
    quick = copy.deepcopy(model).update(*rest)
    monkeypatch.setattr("torchem.weights.online.driver.compiles", lambda *_: False)
    plain = model.update(*rest)
    assert quick.doubted.equal(plain.doubted) and quick.doubted[10] == (adapt == "em")
    torch.testing.assert_close(
        (quick.mean, quick.std), (plain.mean, plain.std), rtol=1e-5, atol=1e-5
    )


TARGETS = {
    "student_t": lambda f: f + 0.2 * torch.randn_like(f) ** 3,
    "bernoulli": lambda f: (3 * f).sigmoid().bernoulli(),
    "categorical": lambda f: torch.multinomial((3 * f).softmax(1), 1)[:, 0],
    "gamma": lambda f: (3 + f).exp() * torch.rand(4, *f.shape).log().mean(0).neg(),
    "lognormal": lambda f: (3 + 2 * f + 0.3 * torch.randn_like(f)).exp(),
    "poisson": lambda f: torch.poisson((2 + f).exp()),
    "negative_binomial": lambda f: torch.poisson((2 + f + 0.5 * torch.randn_like(f)).exp()),
}


@pytest.mark.parametrize("likelihood", [*TARGETS, "members"])
def test_each_family_in_the_loop_equals_its_likelihood_in_torch(likelihood, monkeypatch):
    torch.manual_seed(0)
    x, weights = torch.randn(200, 3).double(), torch.rand(120).mul(4).floor().clamp(max=2)
    f = x.tanh() + (torch.arange(200) > 130)[:, None] * torch.tensor([2.0, 0, 0])
    if likelihood == "members":  # They have paths that skip their units, and a log link.
        model, y = Committee(), (f[:, 0] + 0.3 * torch.randn(200)).clamp(min=0).square()
    else:
        model = StateSpaceModel(MLP(3, 3, 2).double(), likelihood=likelihood)
        y = TARGETS[likelihood](f)
    model.fit(x[:80], y[:80], max_iter=10, progress=False)
    quick = copy.deepcopy(model).update(x[80:], y[80:], sample_weight=weights)
    monkeypatch.setattr("torchem.weights.online.driver.compiles", lambda *_: False)
    plain = model.update(x[80:], y[80:], sample_weight=weights)
    torch.testing.assert_close(
        (quick.mean, quick.std), (plain.mean, plain.std), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("adapt", ["em", "fixed"])
def test_lean_single_rows_equal_one_call(adapt, timed, monkeypatch):
    torch.manual_seed(0)
    x, times = 5 + 2 * torch.randn(700, 2).double(), torch.rand(700).add(0.1).cumsum(0)
    y = 3 * (x - 5).tanh() + torch.linspace(0, 3, 700)[:, None] + 0.2 * torch.randn(700, 2)
    y[620, 0], y[640, 1], y[645] = 30, torch.nan, torch.nan
    y[670:] += 4
    rows = [x, y, times][: 2 + timed]
    model = StateSpaceModel(MLP(2, 2, 3).double(), adapt=adapt)
    model.fit(*(part[:100] for part in rows), max_iter=20, progress=False)
    model.update(*(part[100:600] for part in rows))
    whole, kept = copy.deepcopy(model).update(*(part[600:] for part in rows)), model.state_dict()
    followed, slow = smoothing.update, []
    monkeypatch.setattr(smoothing, "update", lambda *given: slow.append(1) or followed(*given))
    for at in range(600, 700):
        row, wanted = [part[at, None] for part in rows], slice(at - 600, at - 599)
        guess, found = model.predict(row[0], *row[2:]), model.update(*row)
        for one in (guess, found):
            torch.testing.assert_close((one.mean, one.std), (whole.mean[wanted], whole.std[wanted]))
        assert found.doubted == whole.doubted[wanted]
    assert 0 < len(slow) < 45
    model.load_state_dict(kept)
    assert model.update(*(part[600:] for part in rows)).mean.equal(whole.mean)


def test_the_compiled_factors_on_the_noise_equal_those_of_a_fit():
    x, f = 2 * torch.randn(50, 3).double(), torch.randn(50, 2).double()
    function = VarianceFunction.flat(x, f).fitted(f, x, (x[:, :2] + f).exp(), torch.ones_like(f))
    parts = function.quantiles, function.scores, function.slopes, function.covariance
    noise = NoiseArrays(*(part.numpy().copy() for part in (*parts, function._inputs(x))))
    factors = [factors_at(noise, row, f[row].numpy()) for row in range(50)]
    assert np.array(factors) == pytest.approx(function.factors(f, x).numpy())


def test_a_stream_learns_how_its_noise_varies():
    x = torch.randn(1600, 2)
    y = x[:, 0] + 0.2 * torch.randn(1600) * (0.5 * x[:, 1] * (torch.arange(1600) >= 100)).exp()
    model = StateSpaceModel(MLP(2, 1, []), noise="varying")
    model.fit(x[:100], y[:100], max_iter=5, progress=False).update(x[100:], y[100:])
    low, high = model.predict(torch.tensor([[0.0, -1], [0, 1]])).std
    assert 1.3 < high / low < np.e * 1.2
