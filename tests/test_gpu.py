"""On a GPU, every call gives what it gives on the CPU. These run wherever there is one."""

import copy

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchem

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("ignore::torchem.TorchemWarning"),
]
QUICK = {"max_iter": 6, "progress": False}
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def mlp(outputs=1):
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, outputs))


def rows(likelihood="gaussian", count=240):
    x = torch.randn(count, 3)
    f = x[:, 0].sin() + x[:, 1] / 2
    noisy = f + 0.2 * torch.randn(count)
    targets = {
        "bernoulli": (noisy > 0).long(),
        "categorical": torch.bucketize(noisy, torch.tensor([-0.5, 0.5])),
        "poisson": torch.poisson(f.exp()),
        "negative_binomial": torch.poisson(noisy.exp()),
        "gamma": noisy.exp(),
        "lognormal": noisy.exp(),
    }
    return x, targets.get(likelihood, noisy)


def agree(one, other, tolerance=2e-3):
    for name in "mean", "std":
        pair = (getattr(prediction, name) for prediction in (one, other))
        assert_close(*pair, atol=tolerance, rtol=tolerance, check_device=False, equal_nan=True)


def single(**settings):
    outputs = 3 if settings.get("likelihood") == "categorical" else 1
    return lambda: torchem.StateSpaceModel(mlp(outputs), **settings)


LIKELIHOODS = ["student_t", "bernoulli", "categorical", "poisson", "negative_binomial", "gamma"]
MODELS = {
    "default": single(),
    "drift": single(drift=True),
    "classic": single(method="classic", drift=True),
    "varying": single(noise="varying"),
    **{form: single(covariance=form, drift=True) for form in ("lowrank", "block", "diagonal")},
    **{name: single(likelihood=name) for name in LIKELIHOODS},
    "kronecker": single(covariance="kronecker"),
    "kronecker classes": single(covariance="kronecker", likelihood="categorical"),
    "committee": lambda: torchem.Committee(mlp(), members=2),
    "automatic": torchem.Committee,
    "automatic classes": lambda: torchem.Committee(likelihood="categorical"),
}


@pytest.fixture(params=MODELS, scope="module")
def fitted(request):
    """A model that was fitted on the CPU, and more rows."""
    model = MODELS[request.param]()
    x, y = rows(model.likelihood)
    return model.fit(x[:200], y[:200], **QUICK), x[200:], y[200:]


@pytest.mark.parametrize("place", ["cpu", "cuda"])
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_on_a_gpu_is_as_good_as_on_the_cpu_wherever_the_rows_are(name, place, tmp_path):
    model = MODELS[name]()
    moved, (x, y) = copy.deepcopy(model).to("cuda"), rows(model.likelihood, 600)
    wanted = model.fit(x[:200], y[:200], **QUICK).predict(x[200:]).log_prob(y[200:]).mean()
    x, y = x.to(place), y.to(place)
    prediction = moved.fit(x[:200], y[:200], **QUICK).predict(x[200:])
    assert prediction.mean.is_cuda
    assert prediction.log_prob(y[200:]).mean() > wanted - 0.15
    assert moved.left_out.mean.isfinite().all()
    moved.save(tmp_path / "model.pt")
    agree(torchem.load(tmp_path / "model.pt").predict(x[200:]), prediction)
    assert moved.update(x[200:220], y[200:220]).learned.all()


@pytest.mark.parametrize("place", ["cpu", "cuda"])
def test_a_moved_model_predicts_and_learns_as_before(fitted, place):
    model, x, y = copy.deepcopy(fitted)
    moved = copy.deepcopy(model).to("cuda")
    agree(moved.predict(x.to(place)), model.predict(x))
    # The Kronecker form's update draws on the device's own generator.
    tolerance = 0.2 if model.covariance == "kronecker" else 5e-3
    for part in slice(1), slice(1, 2), slice(2, None):
        online = moved.update(x[part].to(place), y[part].to(place))
        agree(online, model.update(x[part], y[part]), tolerance)
    agree(moved.predict(x), model.predict(x), tolerance)
    agree(copy.deepcopy(moved).to("cpu").predict(x), moved.predict(x))


def test_a_prediction_on_a_gpu_gives_intervals_and_draws(fitted):
    model, x, y = copy.deepcopy(fitted)
    wanted, prediction = model.predict(x), model.to("cuda").predict(x)
    close = {"atol": 2e-3, "rtol": 2e-3, "check_device": False}
    assert_close(prediction.log_prob(y), wanted.log_prob(y), **close)
    assert prediction.sample(5).shape == wanted.sample(5).shape
    if model.likelihood not in ("bernoulli", "categorical"):
        assert_close(prediction.interval(0.9), wanted.interval(0.9), **close)


def test_a_posterior_on_a_gpu_has_the_same_covariance_and_gradients(fitted):
    model, x, _ = copy.deepcopy(fitted)

    def figures():
        posterior = model.posterior(at := x[:6].clone().requires_grad_())
        assert posterior.rsample((2,)).shape[0] == 2
        assert model.sample_function(0)(x).isfinite().all()
        covariance = posterior.covariance_matrix
        (posterior.mean.sum() + posterior.variance.sum()).backward()
        return covariance, at.grad

    wanted = figures()
    model.to("cuda")
    assert_close(figures(), wanted, atol=2e-3, rtol=2e-3, check_device=False)


def test_an_export_from_a_gpu_predicts_the_same_on_either_device(fitted):
    model, x, _ = copy.deepcopy(fitted)
    wanted = model.export()(x)
    module = model.to("cuda").export()
    assert_close(module(x.cuda()), wanted, atol=2e-3, rtol=2e-3, check_device=False)
    assert_close(module.cpu()(x), wanted, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
def test_a_file_loads_into_a_network_on_a_gpu(covariance, tmp_path):
    x, y = rows()
    model = single(covariance=covariance)().fit(x, y, **QUICK)
    model.save(tmp_path / "model.pt")
    loaded = torchem.load(tmp_path / "model.pt", network=mlp().cuda())
    agree(loaded.predict(x), model.predict(x))
    assert_close(loaded.weight_table()["std"].values, model.weight_table()["std"].values)


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
def test_a_model_follows_its_network_to_a_gpu(covariance):
    x, y = rows()
    model = single(covariance=covariance)().fit(x[:200], y[:200], **QUICK)
    wanted = model.predict(x)
    model.network.cuda()
    agree(model.predict(x), wanted)
    assert model.update(x[200:], y[200:]).learned.all()


def test_fit_uncertainty_takes_rows_on_the_cpu():
    x, y = rows()
    network = single()().fit(x, y, **QUICK).network
    wanted = torchem.StateSpaceModel(copy.deepcopy(network)).fit_uncertainty(x, y).predict(x)
    agree(torchem.StateSpaceModel(network.cuda()).fit_uncertainty(x, y).predict(x), wanted, 0.05)


def test_a_stream_starts_smooths_and_reports_on_a_gpu():
    x, y = rows()
    model = single(drift=True)()
    moved = copy.deepcopy(model).to("cuda")
    agree(moved.update(x[:60], y[:60]), model.update(x[:60], y[:60]), 0.02)
    moved = copy.deepcopy(model.fit(x, y, **QUICK)).to("cuda")
    agree(moved.smooth(x, y), model.smooth(x, y), 0.02)
    assert moved.drift_report(x, y).drifts == model.drift_report(x, y).drifts
    assert moved.plot(x, y).axes


@pytest.mark.parametrize(
    "build", [lambda: torchem.StateSpaceModel(nn.Linear(3, 1)), torchem.Committee]
)
def test_a_table_with_gaps_and_times_is_learned_on_a_gpu(build):
    x, y = rows()
    table = pd.DataFrame(x.numpy(), columns=[*"abc"]).assign(y=y.numpy())
    table["day"] = pd.date_range("2024-01-01", periods=len(table))
    table.loc[::9, "b"] = np.nan
    model = build()
    moved = copy.deepcopy(model).to("cuda")
    for one in model, moved:
        one.fit(table[:200], "y", times="day", **QUICK).update(table[200:230])
    agree(moved.predict(table[230:]), model.predict(table[230:]), 0.1)


class Reader(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.head = layer, nn.Linear(4, 1)

    def forward(self, x):
        hidden = self.layer(x)
        return self.head((hidden[0] if isinstance(hidden, tuple) else hidden)[:, -1])


LAYERS = {
    "lstm": lambda: nn.LSTM(4, 4, 2, batch_first=True, dropout=0.1),
    "gru": lambda: nn.GRU(4, 4, batch_first=True),
    "attention": lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True),
    "convolution": lambda: nn.Sequential(nn.Conv1d(5, 3, 3, padding=1), nn.BatchNorm1d(3)),
}


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
@pytest.mark.parametrize("layer", LAYERS)
def test_cudnns_layers_are_trained_and_give_the_same_error_bars(layer, covariance):
    x = torch.randn(150, 5, 4)
    y = x[:, -1, 0] + 0.1 * torch.randn(150)
    model = torchem.StateSpaceModel(Reader(LAYERS[layer]()).cuda(), covariance=covariance)
    model.fit(x[:120], y[:120], **QUICK).update(x[120:], y[120:])
    prediction = model.predict(x)
    assert prediction.sample(2).isfinite().all()
    assert (prediction.mean.cpu() - y).std() < y.std()
    agree(model.to("cpu").predict(x), prediction, 0.02)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
@pytest.mark.parametrize("name", ["default", "kronecker", "automatic"])
def test_a_trainer_on_a_gpu_trains_a_model_from_the_cpu(name, precision):
    x, y = rows()
    model, loader = MODELS[name](), DataLoader(TensorDataset(x, y), 60)
    trainer = pl.Trainer(accelerator="cuda", devices=1, max_epochs=8, precision=precision, **QUIET)
    trainer.fit(torchem.EMLoop(model), loader, loader)
    assert trainer.callback_metrics["val_mse"] < 0.15
    assert model.predict(x).sample(2).shape == (2, len(x))


def test_a_plant_is_learned_on_a_gpu(tmp_path):
    u, states = torch.randn(120), [torch.tensor(0.0)]
    for push in u[:-1]:
        states.append(torch.tanh(2 * states[-1]) + 0.5 * push)
    y = torch.stack(states) + 0.2 * torch.randn(120)
    model = torchem.LatentDynamics(state_dim=1)
    trainer = pl.Trainer(accelerator="cuda", devices=1, max_epochs=6, **QUIET)
    trainer.fit(torchem.EMLoop(model), DataLoader([(y, u)], batch_size=None))
    model.save(tmp_path / "model.pt")
    loaded = torchem.load(tmp_path / "model.pt")
    for one in model, copy.deepcopy(loaded).to("cuda"):
        agree(one.smooth(y.cuda(), u), loaded.smooth(y, u))
        agree(one.update(y, u), copy.deepcopy(loaded).update(y, u))
        assert one.simulate(u, warmup=y[:5]).mean.isfinite().all()


def test_regimes_are_learned_on_a_gpu(tmp_path):
    z = torch.cat([level + 0.3 * torch.randn(40) for level in (0, 3, 0, 3)])
    model = torchem.SwitchingAR(classes=2, order=1)
    trainer = pl.Trainer(accelerator="cuda", devices=1, max_epochs=6, **QUIET)
    trainer.fit(torchem.EMLoop(model), DataLoader([(z,)], batch_size=None))
    model.save(tmp_path / "model.pt")
    loaded = torchem.load(tmp_path / "model.pt")
    for one in model, copy.deepcopy(loaded).to("cuda"):
        assert_close(one.segment(z.cuda()), loaded.segment(z), check_device=False)
        assert one.forecast(z, steps=3).mean.isfinite().all()


def test_a_forecaster_takes_a_series_on_a_gpu():
    y = torch.arange(80.0).sin() + 0.1 * torch.randn(80)
    wanted = torchem.Forecaster().fit(y, progress=False).forecast(4)
    agree(torchem.Forecaster().fit(y.cuda(), progress=False).to("cuda").forecast(4), wanted)
