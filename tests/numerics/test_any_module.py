"""Any module is trained correctly, or refused with its cause."""

import re
from contextlib import contextmanager

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torchem
from torchem.networks import MLP
from torchem.sklearn import EMRegressor


@contextmanager
def or_refused(cause, kind=ValueError):
    """The block must pass, unless it raises an error whose message matches `cause`."""
    try:
        yield
    except kind as error:
        assert re.search(cause, str(error), re.IGNORECASE), f"The cause is not named: {error}"


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def plane():
    """A linear target with noise 0.1, so a good fit has an RMSE near 0.1."""
    x = torch.randn(100, 2)
    return x, x[:, 0] - x[:, 1] + 0.1 * torch.randn(100)


def fit(network, x, y, max_iter=20, **settings):
    model = torchem.StateSpaceModel(network, drift=False, **settings)
    return model.fit(x, y, max_iter=max_iter, progress=False)


def rmse(model, x, y):
    return float((model.predict(x).mean - y).square().mean().sqrt())


def test_a_forward_that_scales_its_input_in_place_is_fitted():
    x, y = plane()
    network = nn.Sequential(Apply(lambda x: x.mul_(0.5)), nn.Linear(2, 1))
    assert rmse(fit(network, x, y), x, y) < 0.15


def test_an_in_place_relu_on_the_input_leaves_the_rows_alone():

    class TwoPaths(nn.Module):
        def __init__(self):
            super().__init__()
            self.straight = nn.Linear(2, 1)
            self.bent = nn.Sequential(nn.ReLU(inplace=True), nn.Linear(2, 1))

        def forward(self, x):
            return self.straight(x.clone()) + self.bent(x)

    x, y = plane()
    assert rmse(fit(TwoPaths(), x, y), x, y) < 0.15


def test_a_registered_weight_reached_through_a_list_is_trained():

    class Listed(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(2, 1)
            self.weights = [self.layer.weight]

        def forward(self, x):
            return F.linear(x, self.weights[0], self.layer.bias)

    x, y = plane()
    with or_refused(r"layer\.weight|\blist\b"):
        assert rmse(fit(Listed(), x, y), x, y) < 0.15


def test_a_registered_layer_reached_through_a_lambda_is_trained():

    class Closed(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(2, 1)
            self.run = lambda x: self.layer(x)

        def forward(self, x):
            return self.run(x)

    x, y = plane()
    with or_refused(r"layer\.weight|lambda|closure"):
        assert rmse(fit(Closed(), x, y), x, y) < 0.15


def test_a_module_that_mixes_rows_is_not_fitted_silently():

    class TimeFirst(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm, self.head = nn.LSTM(1, 3, batch_first=False), nn.Linear(3, 1)

        def forward(self, x):
            return self.head(self.lstm(x)[0][:, -1])

    x = torch.randn(60, 3, 1)
    y = x.sum((1, 2)) + 0.1 * torch.randn(60)
    with or_refused("mix|other rows|independent|batch_first"):
        model = fit(TimeFirst(), x, y, max_iter=5)
        alone = torch.cat([model.predict(row).mean for row in x[:8].split(1)])
        assert float((model.predict(x[:8]).mean - alone).abs().max()) < 1e-4


def test_functional_dropout_is_off():
    x, y = plane()
    network = nn.Sequential(Apply(F.dropout), nn.Linear(2, 1))
    with or_refused("dropout|random"):
        assert rmse(fit(network, x, y, max_iter=5), x, y) < 0.15


def test_spectral_norm_still_bounds_the_fitted_layer():
    x = torch.randn(100, 2)
    layer = nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2, bias=False))
    with or_refused("spectral"):
        model = fit(layer, x, 3 * x + 0.1 * torch.randn(100, 2), standardize=False)
        assert float(torch.linalg.matrix_norm(model.predict(torch.eye(2)).mean, 2)) < 1.2


def test_the_backward_of_a_custom_function_is_used():

    class StraightThrough(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.relu()

        @staticmethod
        def backward(ctx, gradient):
            return gradient

    x = torch.linspace(2, -2, 30)[:, None]
    y = x[:, 0].abs() + 0.1 * torch.randn(30)

    def predictions(activation):
        network = nn.Sequential(nn.Linear(1, 1), Apply(activation), nn.Linear(1, 1))
        nn.utils.vector_to_parameters(torch.tensor([1.0, 0, 1, 0]), network.parameters())
        return fit(network, x, y, max_iter=3).predict(x).mean

    same_in_plain_torch = predictions(lambda x: x + (x.relu() - x).detach())
    with or_refused("StraightThrough|autograd.Function"):
        assert float((predictions(StraightThrough.apply) - same_in_plain_torch).abs().max()) < 1e-3


def test_a_complex_buffer_keeps_its_imaginary_part():

    class Gain(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("gain", torch.tensor(1j))
            self.layer = nn.Linear(2, 1)

        def forward(self, x):
            return self.layer(x * self.gain.abs())

    x, y = plane()
    with or_refused("complex"):
        assert rmse(fit(Gain(), x, y), x, y) < 0.15


def test_half_precision_in_the_trainer_does_not_round_the_targets():
    x, y = plane()
    y += 1000
    model = torchem.StateSpaceModel(nn.Linear(2, 1), drift=False)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(accelerator="cpu", precision="bf16-true", max_epochs=20, **quiet)
    with or_refused("precision|bf16|bfloat16"):
        trainer.fit(torchem.EMLoop(model), DataLoader(TensorDataset(x, y), batch_size=100))
        assert rmse(model, x, y) < 0.15


@pytest.mark.parametrize("last", [nn.Softplus, nn.ReLU])
def test_a_positive_last_layer_can_predict_below_the_mean_target(last):
    x, y = plane()
    y += 10
    network = nn.Sequential(nn.Linear(2, 1), last())
    with or_refused(f"{last.__name__}|standardi[sz]"):
        assert rmse(fit(network, x, y), x, y) < 0.3


def test_poisson_fits_large_counts():
    x = torch.randn(60, 1)
    y = torch.poisson(150_000 * (0.2 * x[:, 0]).exp())
    model = fit(MLP(1, 1, 4), x, y, max_iter=100, likelihood="poisson")
    assert float(model.predict(torch.zeros(1, 1)).mean) == pytest.approx(150_000, rel=0.05)


@pytest.mark.parametrize(("option", "value"), [("max_norm", 1.0), ("sparse", True)])
def test_an_embedding_with_options_is_fitted(option, value):
    x = torch.randint(4, (60,))
    y = x + 0.1 * torch.randn(60)
    network = nn.Sequential(nn.Embedding(4, 2, **{option: value}), nn.Linear(2, 1))
    with or_refused(option):
        assert rmse(fit(network, x, y), x, y) < 0.3


def test_a_lazy_layer_is_fitted():
    x, y = plane()
    with or_refused("lazy", torchem.TorchemError):
        assert rmse(fit(nn.LazyLinear(1), x, y), x, y) < 0.15


def test_batch_norm_without_running_statistics_is_fitted_or_named():
    x, y = plane()
    network = nn.Sequential(nn.BatchNorm1d(2, track_running_stats=False), nn.Linear(2, 1))
    with or_refused("BatchNorm|track_running_stats|mix|other rows"):
        assert rmse(fit(network, x, y), x, y) < 0.15


@pytest.mark.filterwarnings("ignore:.*weight_norm:FutureWarning")
def test_a_committee_takes_the_old_weight_norm():
    x, y = plane()
    committee = torchem.Committee(nn.utils.weight_norm(nn.Linear(2, 1)), members=2, drift=False)
    assert rmse(committee.fit(x, y, max_iter=20, progress=False), x, y) < 0.15


@pytest.mark.filterwarnings("ignore:.*weight_norm:FutureWarning")
def test_an_estimator_takes_the_old_weight_norm():
    x, y = (part.numpy() for part in plane())
    estimator = EMRegressor(nn.utils.weight_norm(nn.Linear(2, 1)), max_iter=20)
    assert estimator.fit(x, y).score(x, y) > 0.95


# Further inputs of the same kinds


def test_a_sigmoid_last_layer_fits_shares():
    x, y = plane()
    shares = (y + 1).sigmoid()
    assert rmse(fit(nn.Sequential(nn.Linear(2, 1), nn.Sigmoid()), x, shares), x, shares) < 0.03


def test_targets_that_the_last_layer_cannot_reach_are_refused():
    x, y = plane()
    with pytest.raises(torchem.TorchemError, match="stays between -1 and 1"):
        fit(nn.Sequential(nn.Linear(2, 1), nn.Tanh()), x, y + 50, max_iter=1)


def test_layers_in_a_plain_list_are_refused():
    network = nn.Sequential(Apply(None), nn.Linear(2, 1))
    layers = [nn.Linear(2, 2)]
    network[0].function = lambda x: layers[0](x)
    with pytest.raises(torchem.TorchemError, match="ModuleList"):
        fit(network, *plane(), max_iter=1)


def test_a_latent_map_that_mixes_rows_is_refused():
    dynamics = nn.Sequential(nn.Linear(1, 1), Apply(lambda x: x.cumsum(0)))
    with pytest.raises(torchem.TorchemError, match="mixes the rows"):
        torchem.LatentDynamics(1, dynamics).fit(torch.randn(40), max_iter=2, progress=False)


@pytest.mark.filterwarnings("error::torchem.TorchemWarning")
def test_bell_shaped_units_under_a_linear_layer_are_not_taken_for_bounded():
    x, y = plane()
    bells = nn.Linear(2, 5), Apply(lambda z: (-z.square()).exp()), nn.Linear(5, 1, bias=False)
    assert rmse(fit(nn.Sequential(*bells), x, y + 500), x, y + 500) < 0.2


def test_a_detached_output_is_refused():
    with pytest.raises(torchem.TorchemError, match="detach"):
        fit(nn.Sequential(nn.Linear(2, 1), Apply(torch.detach)), *plane())
