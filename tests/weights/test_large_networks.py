"""The forms of covariance, the choice among them, and frozen bodies."""

import pytest
import torch
from torch import nn

import torchem
from torchem import StateSpaceModel, TorchemError
from torchem.networks import MLP
from torchem.weights import forms
from torchem.weights.em.drift import agreement

NOISE = 0.2


def data(rows, drift=0.0, seed=0):
    torch.manual_seed(seed)
    x = torch.randn(rows, 2, dtype=torch.float64)
    level = drift * torch.linspace(0, 6, rows).sin()
    return x, x[:, 0].sin() * x[:, 1] + level + NOISE * torch.randn(rows)


def fitted(x, y, hidden=8, max_iter=30, **settings):
    torch.manual_seed(0)
    return StateSpaceModel(MLP(2, 1, hidden), **settings).fit(x, y, None, max_iter, progress=False)


def coverage(prediction, y):
    lower, upper = prediction.interval()
    return float(((lower < y) & (y < upper)).double().mean())


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(forms, "SAMPLE_VALUES", 100)


@pytest.mark.parametrize("method", ["calibrated", "classic"])
@pytest.mark.parametrize("drift", [0.0, 1.0])
def test_lowrank_equals_full(method, drift):
    x, y = data(40, drift)
    settings = {"method": method, "max_iter": 18, "structure": {"Pi": "scalar"}}
    full, lowrank = (fitted(x, y, covariance=form, **settings) for form in ("full", "lowrank"))
    for name in ("mean", "std"):
        for result in (lambda model: model.predict(x), lambda model: model.smooth(x, y)):
            expected = getattr(result(full), name)
            torch.testing.assert_close(getattr(result(lowrank), name), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("form", ["block", "diagonal"])
@pytest.mark.parametrize("rows", [200, 800], ids=["exact", "sampled"])
def test_decoupled_forms_find_the_noise_and_cover(form, rows, small_sample, tmp_path):
    model = fitted(*data(rows), 20, 60 if rows == 200 else 6, covariance=form)
    x, y = data(2000, seed=1)
    prediction = model.predict(x)
    assert float(model.R.sqrt()) == pytest.approx(NOISE, rel=0.15)
    assert (prediction.mean - y).std() < 1.4 * NOISE
    assert 0.9 < coverage(prediction, y) < 0.98
    assert model.trace_Q == 0
    model.save(tmp_path)
    assert torchem.load(tmp_path).chosen_covariance == form
    assert torch.equal(torchem.load(tmp_path).predict(x).std, prediction.std)


def test_a_sampled_fit_follows_drift(small_sample):
    x, y = data(800, drift=1.0)
    model = fitted(x, y, 20, 5, covariance="block", drift=True)
    along = model.smooth(x, y)
    assert model.trace_Q > 0
    assert (along.mean - y).std() < 1.2 * NOISE
    assert 0.9 < coverage(along, y) < 0.99


@pytest.mark.parametrize("form", ["block", "diagonal"])
def test_the_classic_decoupled_filter_learns(form):
    x, y = data(150)
    model = fitted(x, y, 20, 12, method="classic", covariance=form)
    assert (model.predict(x).mean - y).std() < 0.7 * y.std()
    assert model.smooth(x, y).std.isfinite().all()


@pytest.mark.parametrize(
    ("rows", "weights", "gigabytes", "form"),
    [
        (200, 100, 8, "full"),
        (100_000, 500, 8, "full"),
        (300, 20_000, 8, "lowrank"),
        (5000, 50_000, 8, "block"),
        (3000, 2400, 8, "full"),
        (3000, 2400, 0.2, "block"),
    ],
)
def test_auto_picks_by_size_and_memory(rows, weights, gigabytes, form):
    assert (
        forms.choose("auto", forms.Size(rows, 1, weights, drift=True), gigabytes * 1e9).name == form
    )


def test_a_covariance_that_cannot_fit_is_refused_before_any_work():
    model = StateSpaceModel(MLP(2, 1, [1000, 1000]), covariance="full")
    with pytest.raises(TorchemError, match=r"1,005,001 trainable.* GB.*Use covariance='lowrank'"):
        model.fit(*data(10), progress=False)


def test_a_transition_needs_the_full_form():
    with pytest.raises(TorchemError, match="cannot hold a transition"):
        fitted(*data(10), A=0.9, covariance="block")


def test_a_huge_q_is_sparse():
    model = fitted(*data(10), [110, 110], 1, Q=1e-6)
    assert model.Q.is_sparse and float(model.Q.sum()) == pytest.approx(model.trace_Q)


def test_a_frozen_body_runs_once_however_long_the_fit():
    body, counts = nn.Sequential(nn.Linear(2, 6), nn.Tanh()).requires_grad_(False), []
    body[0].register_forward_hook(lambda _, inputs, output: counts.append(len(output)))
    StateSpaceModel(nn.Sequential(body, nn.Linear(6, 1))).fit(*data(500), None, 20, 0, False)
    assert 500 <= sum(counts) < 600


@pytest.mark.parametrize(
    ("method", "form", "rows"),
    [("classic", "full", 20), *(("calibrated", form, 300) for form in (*forms.FORMS, "kronecker"))],
)
def test_no_tensor_is_made_on_the_default_device(method, form, rows, monkeypatch):
    """Stands in for a GPU: a tensor that did not follow the data would land on `meta` and fail."""
    monkeypatch.setattr(forms, "SAMPLE_VALUES", 20)
    monkeypatch.setattr("torchem.weights.em.sampled.STEPS", 3)
    x, y = data(rows, drift=1.0)
    model = StateSpaceModel(MLP(2, 1, 3), method, covariance=form)
    with torch.device("meta"):
        model.begin([(x, y)])
        for _ in range(18):
            model.iterate()
        model.end()
        assert model.predict(x).std.isfinite().all() and model.smooth(x, y).std.isfinite().all()


def test_the_order_score_is_small_by_chance_and_large_under_drift():
    torch.manual_seed(0)
    noise = torch.randn(50, 301, 4, dtype=torch.float64)
    assert sum(agreement(gradients + 5) > 4 for gradients in noise) <= 1
    wave = 0.5 * (torch.arange(301) / 8).sin()[:, None]
    assert min(agreement(gradients + wave) for gradients in noise) > 4
