"""Awkward cases that span the model families. Those of one family stand with its other tests."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.testing import assert_close

from torchem import (
    Committee,
    EMLoop,
    LatentDynamics,
    StateSpaceModel,
    SwitchingAR,
    TorchemError,
    TorchemWarning,
)
from torchem.latent import m_step
from torchem.networks import MLP
from torchem.switching import model as switching_model
from torchem.training.batches import Whole
from torchem.training.compatibility import quiet_lightning
from torchem.weights.forms import Size, choose

GENERATOR = torch.Generator().manual_seed(0)
U = torch.randn(70, 1, generator=GENERATOR, dtype=torch.float64)
Y = (U.cumsum(0) / 3).sin() + 0.1 * torch.randn(70, 2, generator=GENERATOR, dtype=torch.float64)

# How to build each model, and its batch.
FAMILIES = {
    "committee": (lambda: Committee(MLP(1, 2, 2), 2), (U, Y)),
    "latent": (lambda: LatentDynamics(1), (Y, U)),
    "exact switching": (lambda: SwitchingAR(2, restarts=2), (Y,)),
    "noisy switching": (lambda: SwitchingAR(2, noise="gaussian", particles=32, restarts=1), (Y,)),
}


def built(name):
    torch.manual_seed(0)
    return FAMILIES[name][0](), FAMILIES[name][1]


@pytest.fixture(autouse=True)
def short_start(monkeypatch):
    monkeypatch.setattr("torchem.switching.start.DENOISING_STEPS", 2)


@pytest.mark.parametrize("name", FAMILIES)
def test_three_iterations_and_three_more_equal_six(name, tmp_path):
    def train(epochs, resume=None):
        model, batch = built(name)
        with quiet_lightning():
            trainer = Trainer(
                max_epochs=epochs,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
            )
            trainer.fit(EMLoop(model, 0), Whole(batch), ckpt_path=resume, weights_only=True)
            trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return model

    unbroken, _ = train(6), train(3)
    resumed = train(6, tmp_path / "3.ckpt")
    assert resumed.history == unbroken.history and torch.equal(resumed.Q, unbroken.Q)


@pytest.mark.parametrize("name", ["latent", "exact switching"])
def test_masked_first_and_last_rows_are_missing_ones(name):
    mask = np.zeros(Y.shape, bool)
    mask[[0, -1]] = mask[30, 0] = True
    fits = []
    for y in (np.ma.masked_array(Y.numpy(), mask), np.where(mask, np.nan, Y)):
        model, (_, *u) = built(name)
        fits.append(model.fit(y, *u, max_iter=2, progress=False).smooth(y, *u))
    assert torch.equal(fits[0].mean, fits[1].mean) and (fits[0].std[mask] > 0.01).all()


@pytest.mark.parametrize("name", ["latent", "exact switching"])
def test_infinity_is_refused_by_row_and_column(name):
    model, (y, *u) = built(name)
    with pytest.raises(TorchemError, match="inf at row 7, column 0"):
        model.fit(y.index_fill(0, torch.tensor(7), torch.inf), *u, progress=False)


@pytest.mark.parametrize(
    ("name", "module"), [("latent", m_step), ("exact switching", switching_model)]
)
def test_a_diverging_iteration_is_rolled_back(name, module, monkeypatch):
    model, batch = built(name)
    model = LatentDynamics(1, "rbf") if name == "latent" else model
    sound = module.updated

    def unlucky(*arguments, **options):
        found = sound(*arguments, **options)
        return found._replace(Q=found.Q * torch.nan) if len(model.history) == 1 else found

    monkeypatch.setattr(module, "updated", unlucky)
    with pytest.warns(TorchemWarning, match="Iteration 3 diverged"):
        model.fit(*batch, max_iter=5, tol=0, progress=False)
    assert model.smooth(*batch).mean.isfinite().all()
    assert model.history[3]["log_likelihood"] == model.history[1]["log_likelihood"]


def test_a_long_series_with_almost_no_noise_keeps_its_covariances_positive():
    y = (torch.arange(5000).double() / 20).sin() + 1e-7 * torch.randn(5000, generator=GENERATOR)
    plant = LatentDynamics(2, "linear").fit(y, max_iter=20, tol=0, progress=False)
    moves = SwitchingAR(2, 2, restarts=1).fit(y, max_iter=200, progress=False)
    for covariance in (plant.Q, plant.R, plant.Pi, moves.Q):
        assert (
            torch.equal(covariance, covariance.mT) and torch.linalg.eigvalsh(covariance).min() > 0
        )
    assert_close(plant.smooth(y).mean, y, atol=1e-3, rtol=0)


def test_a_latent_module_keeps_its_mode_buffers_and_frozen_layer():
    layers = nn.Linear(2, 3).requires_grad_(False), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1)
    module, frozen = nn.Sequential(*layers), layers[0].weight.clone()
    model = LatentDynamics(1, module, refine=False).fit(Y, U, max_iter=18, progress=False)
    assert torch.equal(model.simulate(U).mean, model.simulate(U).mean)
    assert module.training and not layers[1].running_mean.any()
    assert torch.equal(layers[0].weight, frozen)


def test_overflow_is_an_error_and_never_a_nan():
    growth = 1.5 ** torch.arange(20).double() + 0.01 * Y[:20, 0]
    plant = LatentDynamics(1, "linear").fit(growth, max_iter=3, progress=False)
    moves = SwitchingAR(1).fit(growth, max_iter=1, progress=False)
    weights = StateSpaceModel(MLP(1, 2, [])).fit(U, Y, max_iter=2, progress=False)
    for call in (
        lambda: plant.forecast(growth, 3000),
        lambda: plant.sample(3000),
        lambda: moves.sample(3000),
        lambda: weights.predict(1e300 * U),
    ):
        with pytest.raises(TorchemError, match=r"overflow|not finite"):
            call()


def test_large_problems_have_bounded_memory():
    size = Size(20_000, 1, 1000, drift=True)
    assert choose("auto", size, 2e9).memory(size) < 2e9
    with pytest.raises(TorchemError, match="drift=False"):
        choose("full", size, 5e8)
    model = StateSpaceModel(MLP(1, 2, 2)).fit(U, Y, max_iter=2, progress=False)
    assert_close(
        model.predict(U.repeat(1500, 1)).interval()[0][-70:], model.predict(U).interval()[0]
    )


def test_tensorboard_starts():
    code = "from tensorboard import default, program; program.TensorBoard(default.get_plugins())"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
