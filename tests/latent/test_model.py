"""`LatentDynamics` and the calculations under it."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch import nn
from torch.testing import assert_close

import torchem
from torchem import LatentDynamics, TorchemError
from torchem.latent import search
from torchem.latent.basis import Basis
from torchem.latent.e_step import run_filter
from torchem.latent.maps import Pairs
from torchem.numerics.kalman import Gaussians


def linear_data(rows=120, seed=0):
    torch.manual_seed(seed)
    A = torch.tensor([[0.8, 0.3], [-0.3, 0.8]]).double()
    u, x, y = torch.randn(rows, 1).double(), torch.zeros(2).double(), []
    for value in u:
        y.append(x + 0.2 * torch.randn(2))
        x = A @ x + value * torch.tensor([1, 0.5]) + 0.1 * torch.randn(2)
    return torch.stack(y), u


def tanh_data(rows=400, seed=0):
    torch.manual_seed(seed)
    u, x = torch.randn(rows).double(), [torch.zeros(()).double()]
    for value in u[:-1]:
        x.append((2 * x[-1]).tanh() + 0.5 * value + 0.1 * torch.randn(()))
    return torch.stack(x) + 0.2 * torch.randn(rows), u


def fitted(y, u=None, max_iter=5, dynamics="linear", states=2, **settings):
    return LatentDynamics(states, dynamics, **settings).fit(y, u, max_iter, 0, progress=False)


@pytest.fixture
def short_stages(monkeypatch):
    monkeypatch.setattr(search, "LENGTHS", search.LENGTHS | {"linear": 3, "nonlinear": 2})


def test_kernel_moments_match_monte_carlo():
    torch.manual_seed(0)
    root, mean = 0.5 * torch.randn(4, 4).double(), torch.randn(1, 4).double() / 2
    joint, draws = (root @ root.T)[None], mean + torch.randn(400_000, 4).double() @ root.T
    basis = Basis.linear(torch.randn(2, 3).double(), torch.ones(2, 3).bool())
    basis = basis.with_kernels(torch.randn(2, 2).double(), torch.randn(5, 2).double())
    basis = basis.with_weights(torch.randn(2, 8).double())
    z, results = Gaussians(mean[:, :2], joint[:, :2, :2]), Gaussians(mean[:, 2:], joint[:, 2:, 2:])
    pairs, features = Pairs(z, results, joint[:, :2, 2:]), basis._features(draws[:, :2])
    moments, sampled = basis._moments(pairs), torch.cat([features, draws[:, 2:]], 1).T.cov()
    assert_close(moments.means[0], features.mean(0), atol=4e-3, rtol=0)
    assert_close(torch.cat(moments[1:], 1), sampled[:8], atol=4e-3, rtol=0.01)
    gaps = draws[:, 2:] - basis(draws[:, :2])
    assert_close(basis.errors(pairs), gaps.T @ gaps / len(gaps), atol=0.01, rtol=0.01)


def test_linear_results_equal_statsmodels():
    y, u = linear_data(77)
    y[::3, 0] = y[1::5, 1] = y[0] = y[-6:] = torch.nan
    model = fitted(y, u, states=3, mu=0.1, structure={"R": "full"})
    peer = KalmanSmoother(2, 3, selection=np.eye(3), tolerance=0)
    peer.bind(y.numpy().copy())
    names = {"transition": "A", "design": "C", "state_cov": "Q", "obs_cov": "R"}
    for theirs, ours in names.items():
        peer[theirs] = getattr(model, ours).numpy()
    peer["state_intercept"] = (u @ model.B.T + model.b).T.numpy()
    peer["obs_intercept"] = (u @ model.D.T + model.d).T.numpy()
    peer.initialize_known(model.mu.numpy(), model.Pi.numpy())
    model.state.result = model.state.result._replace(
        covariance=None
    )  # The peer takes them as known.
    exact, found, ahead = peer.smooth(), model.smooth(y, u), model.forecast(y[:-6], u=u)
    assert found.log_likelihood == pytest.approx(exact.llf, abs=1e-8)
    assert_close(found.states.numpy(), exact.smoothed_state.T)
    assert_close(found.state_std.numpy() ** 2, exact.smoothed_state_cov.diagonal())
    assert_close(ahead.mean.numpy(), exact.forecasts.T[-6:])
    assert_close(ahead.std.numpy() ** 2, exact.forecasts_error_cov.diagonal()[-6:])
    draws = model.sample(u=u, warmup=y[:-6], draws=4000, seed=0)
    assert_close((draws.mean(0), draws.std(0)), (ahead.mean, ahead.std), atol=0.04, rtol=0)


def test_the_published_blood_run(public_data):
    y = pd.read_csv(public_data("blood.csv")).iloc[:, 1:].to_numpy()
    noise, structure = [0.01, 0.01, 1], dict.fromkeys(("C", "b", "d"), "fixed")
    # Their prior is on the state before the first row.
    y = np.vstack([np.full(3, np.nan), y])
    start = {"A": 1, "C": 1, "Q": noise, "R": noise, "mu": 0, "Pi": [0.1, 0.1, 1]}
    model = fitted(y, None, 64, states=3, structure=structure, **start)
    A = [0.983957, -0.03976, 0.008688, 0.057266, 0.926563, 0.006023, -1.265862, 1.965009, 0.820476]
    assert model.A.flatten().tolist() == pytest.approx(A, abs=1e-6)
    assert model.Q.diagonal().tolist() == pytest.approx([0.0137863, 0.0027963, 3.333559], rel=2e-5)
    assert model.R.diagonal().tolist() == pytest.approx([0.0069403, 0.0170776, 0.938975], rel=1e-5)
    assert model.mu.tolist() == pytest.approx([2.137368, 4.417385, 25.815731], rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_linear_log_likelihood_never_falls_and_structures_hold(seed):
    y, u = linear_data(30, seed)
    y[torch.rand(30, 2) < 0.2] = torch.nan
    structure = {"A": "diagonal", "R": "full", "D": "fixed", "Q": ("fixed", "full")[seed % 2]}
    model = fitted(y, u, 6, A=torch.rand(2), C=torch.randn(2, 2), Q=0.3, structure=structure)
    assert pd.DataFrame(model.history).log_likelihood.diff().min() > -1e-9
    assert model.A[0, 1] == model.A[1, 0] == 0 and not model.D.any()
    assert seed % 2 or torch.equal(model.Q, 0.3 * torch.eye(2, dtype=torch.float64))


def test_the_sweeps_equal_a_plain_extended_kalman_filter():
    y, u = tanh_data(150)
    y[40:110] = torch.nan
    f = lambda z: (2 * z[:, :1]).tanh() + 0.5 * z[:, 1:]  # noqa: E731
    values = {"C": 1, "Q": 0.01, "R": 0.04, "mu": 0, "Pi": 1}
    structure = dict.fromkeys(values, "fixed")
    model = fitted(y, u, 1, f, 1, observation="fixed", structure=structure, **values)
    result = model._fitted()
    found = run_filter(result.system, result.data(model._read(y, u)[0])).filtered.updated.mean
    x, P = 0.0, 1.0
    for t in range(150):
        gain = 0 if y[t].isnan() else P / (P + 0.04)
        x, P = x + gain * (float(y[t].nan_to_num()) - x), (1 - gain) * P
        assert float(found[t]) == pytest.approx(x, abs=1e-6)
        x, P = np.tanh(2 * x) + 0.5 * float(u[t]), (2 / np.cosh(2 * x) ** 2) ** 2 * P + 0.01


@pytest.mark.parametrize("dynamics", ["rbf", "module"])
def test_the_tanh_appears_within_ten_iterations_of_the_linear_stage(dynamics, tmp_path):
    (y, u), held_out = tanh_data(), tanh_data(seed=1)
    if dynamics == "module":
        dynamics = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 1))
    fitted(y, u, search.LENGTHS["linear"] + 10, dynamics, 1).save(tmp_path)
    model, linear = torchem.load(tmp_path), fitted(y, u, 25, states=1)
    # The state is known up to an affine map, which the outputs undo.
    level, zero = torch.linspace(-1.3, 1.3, 27).double(), torch.zeros(27)
    learned = model.g(model.f((level - model.d) / model.C[0], zero), zero)
    assert (learned - (2 * level).tanh()).square().mean().sqrt() < 0.1
    assert model.smooth(*held_out).log_likelihood > linear.smooth(*held_out).log_likelihood + 50


def test_the_order_of_sequences_does_not_matter(short_stages):
    ys, us = zip(*(linear_data(rows, rows) for rows in (1, 7, 70)))
    one, other = (fitted(list(ys[::way]), list(us[::way]), 9, "rbf") for way in (1, -1))
    assert torch.equal(one.smooth(list(ys), list(us))[1].mean, other.smooth(ys[1], us[1]).mean)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e4), (1e6, 0), (1e-6, 0)])
def test_other_units_give_the_same_fit(scale, offset, short_stages):
    y, u = tanh_data(80)
    runs = [
        (fitted(y * a + b, u * a + b, 9, "rbf", 1).simulate(u * a + b, y[:5] * a + b).mean - b) / a
        for a, b in ((1, 0), (scale, offset))
    ]
    assert_close(*runs, atol=1e-3, rtol=0)


def test_degenerate_columns_an_outlier_and_float32(short_stages):
    y, u = linear_data(70)
    y[30] += 50
    y, u = torch.cat([y, y[:, :1], 0 * u + 3], 1).float(), torch.cat([u, u, 0 * u], 1)
    run = fitted(y, u, 10, "rbf", 5, observation="rbf").simulate(u, y[:5])
    assert run.mean.dtype == torch.float32 and run.mean.isfinite().all() and (run.std > 0).all()


def test_a_missing_input_is_bridged_and_widens_the_run():
    y, u = linear_data()
    gaps = u.index_fill(0, torch.arange(20, 120, 7), torch.nan)
    model = fitted(y, gaps, 20)
    known, guessed = model.simulate(u, y[:5]), model.simulate(gaps, y[:5])
    assert (known.mean - y).std() < 0.35
    assert (guessed.std[21] > 1.5 * known.std[21]).all()


def test_wrong_calls_are_named():
    y, u = linear_data(20)
    model = fitted(y, u, 1)
    for call, message in [
        (lambda: model.simulate(steps=3), "1 inputs"),
        (lambda: model.forecast(y, u=u), "then of those to come"),
        (lambda: model.smooth(y[:, :1], u), "1 columns, but 2"),
        (lambda: fitted(y, u[:5]), "5 rows, where 20"),
        (lambda: fitted(y, u, dynamics=nn.Linear(2, 2)), "states and then the inputs"),
        (lambda: fitted(y, u, structure={"A": "fixed"}), "give its value"),
    ]:
        with pytest.raises(TorchemError, match=message):
            call()
