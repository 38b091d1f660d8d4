"""The user's module always takes and gives the user's units."""

import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import weight_norm
from torch.testing import assert_close

import torchem
from torchem import StateSpaceModel, TorchemError
from torchem.networks import MLP, RBF

FORMS = pytest.mark.parametrize("covariance", ["full", "kronecker"])


class LastState(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.GRU(2, 4, batch_first=True), nn.Linear(4, 1)

    def forward(self, x):
        return self.head(self.cell(x)[0][:, -1])


class WrittenOut(nn.Module):
    def __init__(self):
        super().__init__()
        self.W, self.b = nn.Parameter(torch.randn(2, 6) / 2), nn.Parameter(torch.zeros(6))
        self.V, self.c = nn.Parameter(torch.randn(6, 1) / 3), nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return (x @ self.W + self.b).tanh() @ self.V + self.c


class WithSkip(nn.Module):
    def __init__(self):
        super().__init__()
        self.wide, self.deep = nn.Linear(2, 1), MLP(2, 1, 6)

    def forward(self, x):
        return self.wide(x) + self.deep(x)


NETWORKS = {
    "mlp": (lambda: MLP(2, 1, 6), (2,)),
    "gru": (LastState, (3, 2)),
    "cnn": (
        lambda: nn.Sequential(nn.Conv1d(2, 4, 3, padding=1), nn.Tanh(), MLP(12, 1, [])),
        (2, 3),
    ),
    "written out": (WrittenOut, (2,)),
    "skip": (WithSkip, (2,)),
    "rbf": (lambda: RBF(2, 1, 6), (2,)),
    "softplus": (lambda: nn.Sequential(MLP(2, 1, 6), nn.Softplus()), (2,)),
    "relu": (lambda: nn.Sequential(MLP(2, 1, 6), nn.ReLU()), (2,)),
    "weight norm": (
        lambda: nn.Sequential(
            weight_norm(nn.Linear(2, 6)), nn.Tanh(), weight_norm(nn.Linear(6, 1))
        ),
        (2,),
    ),
    "batch norm last": (lambda: nn.Sequential(MLP(2, 1, 6), nn.BatchNorm1d(1)).eval(), (2,)),
    "batch norm": (lambda: nn.Sequential(nn.BatchNorm1d(2), MLP(2, 1, 6)).eval(), (2,)),
}
IN_BATCHES = "mlp", "gru", "cnn", "batch norm last"


def rows(count, shape=(2,)):
    x = torch.randn(count, *shape)
    return x, 4 + x.flatten(1)[:, -2].sin() + 0.5 * x.flatten(1)[:, -1] + 0.1 * torch.randn(count)


def rmse(found, y):
    return float((found.detach().flatten() - y).square().mean().sqrt())


def fitted(network, x, y, **settings):
    return StateSpaceModel(network, **settings).fit(x, y, max_iter=40, progress=False)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
@pytest.mark.parametrize(
    ("name", "covariance"),
    [*((name, "full") for name in NETWORKS), *((one, "kronecker") for one in IN_BATCHES)],
)
def test_a_fresh_network_trains_in_any_units_and_then_is_the_prediction(name, covariance, unit):
    build, shape = NETWORKS[name]
    (x, y), network = rows(800, shape), build()
    x, y = unit * (x + 2), unit * y
    model = fitted(network, x[:400], y[:400], covariance=covariance)
    assert rmse(network(x[400:]), y[400:]) < 0.16 * unit
    assert_close(network(x)[:, 0], model.predict(x).mean, rtol=1e-4, atol=0)


@FORMS
def test_a_working_network_is_the_start(covariance):
    x, y = rows(400)
    x, y, network = 20 + 5 * x, 100 * y, MLP(2, 1, 6)
    fitted(network, x, y)
    StateSpaceModel(network, covariance=covariance).fit(x, y, max_iter=2, progress=False)
    assert rmse(network(x), y) < 14


def test_a_network_that_was_fitted_in_large_units_learns_another_target():
    (x, y), network = rows(300), MLP(2, 1, 6)
    fitted(network, 1e6 * (x + 9), 1e6 * y)
    fitted(network, 1e6 * (x + 9), other := 1e6 * (x[:, 1].cos() + 0.1 * torch.randn(300)))
    assert rmse(network(1e6 * (x + 9)), other) < 1.2e5


@pytest.mark.parametrize("start", ["fit", "cold", "kronecker"])
def test_the_module_keeps_up_with_update_and_load(start, tmp_path):
    x, y = rows(400)
    x, y, network = 1e3 * (x + 5), 1e-3 * y, MLP(2, 1, 6)
    model = StateSpaceModel(network, covariance="kronecker" if start == "kronecker" else "auto")
    (model.update if start == "cold" else model.fit)(x[:300], y[:300])
    model.update(x[300:390], y[300:390])
    for row in range(390, 400):
        model.update(x[row, None], y[row, None])
    assert rmse(network(x), y) < 2e-4
    model.save(tmp_path)
    assert_close(torchem.load(tmp_path).network(x), network(x), rtol=1e-4, atol=0)


def test_the_smoothed_weights_are_the_modules():
    x, y = rows(100)
    model = fitted(network := nn.Linear(2, 1), x := 100 * x + 50, y)
    own = torch.cat([network.weight[0], network.bias]).detach()
    assert_close(model.smooth(x, y).weights[-1], own, rtol=1e-4, atol=0)


class MaskedMean(nn.Module):
    def __init__(self, padding):
        super().__init__()
        self.padding, self.step, self.head = padding, nn.Linear(2, 4), nn.Linear(4, 1)

    def forward(self, x):
        real = (x != self.padding).any(-1, keepdim=True)
        return self.head((self.step(x).tanh() * real).sum(1) / real.sum(1))


@FORMS
@pytest.mark.parametrize("padding", [0.0, -1.0])
def test_padding_is_still_padding_inside_the_network(padding, covariance):
    real = torch.arange(8) < torch.randint(1, 9, (1200, 1))
    x = (1 + 4 * torch.rand(1200, 8, 2)).where(real[..., None], padding)
    y = (x[..., 0] * real).sum(1) / real.sum(1) + 0.1 * torch.randn(1200)
    model = fitted(MaskedMean(padding), x[:600], y[:600], covariance=covariance)
    assert rmse(model.predict(x[600:]).mean, y[600:]) < 0.14


@FORMS
@pytest.mark.parametrize(
    ("likelihood", "outputs", "last"),
    [("bernoulli", 1, nn.Sigmoid()), ("categorical", 2, nn.Softmax(1))],
)
def test_probabilities_are_not_squashed_twice(likelihood, outputs, last, covariance):
    x, network = torch.randn(1000, 2), nn.Sequential(MLP(2, outputs, 4), last)
    truth = (3 * x.sum(1)).sigmoid()
    model = fitted(network, x, truth.bernoulli(), likelihood=likelihood, covariance=covariance)
    assert rmse(model.predict(x).probs[:, 1], truth) < 0.06
    assert rmse(network(x)[:, -1], truth) < 0.06


def test_error_bars_leave_the_answers_of_a_network_that_ends_in_a_sigmoid():
    x, network = torch.randn(600, 2), nn.Sequential(nn.Linear(2, 1), nn.Sigmoid())
    network[0].load_state_dict({"weight": torch.tensor([[3.0, 0.0]]), "bias": torch.zeros(1)})
    truth = network(x).detach()[:, 0]
    model = StateSpaceModel(network, likelihood="bernoulli").fit_uncertainty(x, truth.bernoulli())
    assert rmse(model.predict(x).mean, truth) < 0.05


@pytest.mark.parametrize("likelihood", ["poisson", "gamma"])
@pytest.mark.parametrize("last", [nn.Softplus(), nn.Identity()])
def test_a_network_gives_the_rate_or_its_log_as_it_was_built_to(likelihood, last):
    x = torch.randn(500, 1)
    mean, network = 20 * (x[:, 0] / 3).exp(), nn.Sequential(MLP(1, 1, 3), last)
    y = torch.poisson(mean) if likelihood == "poisson" else mean * (0.8 + 0.4 * torch.rand(500))
    model = fitted(network, x, y, likelihood=likelihood)
    assert rmse(model.predict(x).mean, mean) < 1
    assert rmse(network(x) if isinstance(last, nn.Softplus) else network(x).exp(), mean) < 1


@pytest.mark.parametrize("last", [nn.Tanh(), nn.ReLU()])
def test_outputs_that_cannot_be_logits_are_refused(last):
    x = torch.randn(50, 2)
    with pytest.raises(TorchemError, match="cannot be logits"):
        fitted(nn.Sequential(nn.Linear(2, 1), last), x, x[:, 0] > 0, likelihood="bernoulli")


@FORMS
def test_a_failed_refit_leaves_the_model_and_its_network_whole(covariance):
    class Failing(StateSpaceModel):
        fails = False

        def update_R(self, expectations):
            if self.fails and len(self.history) == 2:
                raise OSError
            return super().update_R(expectations)

    x, y = rows(200)
    model = Failing(network := MLP(2, 1, 4), covariance=covariance).fit(x, y, max_iter=5)
    before, model.fails = (model.predict(x).std, network(x), [*model.history]), True
    with pytest.raises(OSError):
        model.fit(10 * x, -y)
    assert_close((model.predict(x).std, network(x), model.history), before, rtol=0, atol=0)
