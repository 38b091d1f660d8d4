"""`SwitchingAR` and the calculations under it."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from torch.testing import assert_close

import torchem
from torchem import SwitchingAR, TorchemError

TRUE = {"A": [[1.0, -0.4], [0.3, 0.2]], "d": [0.0, 1.5], "Q": [0.2, 0.5]}
TRUE["M"] = [[0.9, 0.1], [0.2, 0.8]]


def fitted(z, classes=2, order=2, max_iter=30, labels=None, **settings):
    settings = {"restarts": 3} | settings
    return SwitchingAR(classes, order, **settings).fit(z, labels, max_iter, progress=False)


def known(**settings):
    values = TRUE | {name: settings.pop(name) for name in ["R"] if name in settings}
    z = np.random.default_rng(0).normal(size=12)
    return fitted(z, max_iter=1, structure=dict.fromkeys(values, "fixed"), **values, **settings)


@pytest.fixture(scope="module")
def series():
    return known().sample(1500, seed=0)


def test_the_gnp_likelihood_and_fit_against_statsmodels(public_data):
    growth = pd.read_csv(public_data("hamilton_gnp.csv")).growth.to_numpy()
    lags = np.column_stack([growth[4 - lag : -lag] for lag in range(1, 5)])
    peer = MarkovRegression(growth[4:], 2, exog=lags, switching_exog=False)
    model = SwitchingAR(2, 4, shared=["A", "Q"]).fit(growth, progress=False)
    values = torch.cat([model.M[:, 0], model.d[:, 0], model.A[0].flatten(), model.Q[0, 0]]).numpy()
    assert model.log_likelihood(growth) == pytest.approx(peer.loglike(values), abs=1e-8)
    exact = peer.smooth(values)
    assert_close(model.smooth(growth).probs[4:].numpy(), exact.smoothed_marginal_probabilities)
    assert_close(model.filter(growth).probs[4:].numpy(), exact.filtered_marginal_probabilities)
    np.random.seed(0)
    assert model.log_likelihood(growth) > peer.fit(search_reps=5).llf - 1e-6


def enumerated(z, R):
    """The class probabilities, the track's mean and the likelihood, over every path of classes."""
    weights, means, paths = [], [], list(itertools.product((0, 1), repeat=len(z) - 2))
    for path in paths:
        B, offsets, noises = np.eye(len(z)), [*z[:2]], [R, R]
        for t, y in enumerate(path, 2):
            B[t, t - 2 : t] = -np.array(TRUE["A"][y][::-1])
            offsets.append(TRUE["d"][y])
            noises.append(TRUE["Q"][y])
        mean, P = np.linalg.solve(B, offsets), np.linalg.inv(B.T / noises @ B)
        S = P[2:, 2:] + R * np.eye(len(path))
        chance = (
            np.prod([TRUE["M"][a][b] for a, b in itertools.pairwise(path)]) * (2, 1)[path[0]] / 3
        )
        weights.append(chance * multivariate_normal.pdf(z[2:], mean[2:], S))
        means.append(mean + P[:, 2:] @ np.linalg.solve(S, z[2:] - mean[2:]))
    shares = np.array(weights) / sum(weights)
    return shares @ paths, shares @ means, np.log(sum(weights))


def gaussian(z, x):
    return torch.distributions.Normal(x[:, 0], 0.3**0.5).log_prob(z)


@pytest.mark.parametrize(
    "settings",
    [{"noise": "gaussian", "R": 0.3}, {"inference": "ancestry", "R": 0.3}, {"noise": gaussian}],
    ids=["marginal", "ancestry", "backward"],
)
def test_particles_approach_the_exact_statistics(settings, series):
    z = series[0][20:29].numpy()
    probs, track, total = enumerated(z, 0.3)
    errors = []
    for particles in (64, 16_384):
        model = known(particles=particles, **settings)
        model.state.parameters = model.state.parameters._replace(R=torch.tensor([0.3]).double())
        found = model.smooth(z)
        gaps = found.probs[2:, 1].numpy() - probs, found.mean.numpy() - track
        errors.append([*(np.abs(gap).mean() for gap in gaps), abs(model.log_likelihood(z) - total)])
    assert max(errors[1]) < 0.06 and sum(errors[1]) < sum(errors[0]) / 2


def test_backward_sampling_keeps_its_spread_where_ancestries_collapse(series):
    z = series[0][:300]
    spreads = [
        known(particles=128, R=0.3, inference=inference).smooth(z).std[5:50].mean()
        for inference in ("backward", "ancestry")
    ]
    assert spreads[0] > 0.3 and spreads[1] < 0.05
    assert known(particles=128, noise=gaussian).smooth(z).std[5:50].mean() > 0.2


def test_labels_give_least_squares_and_relative_frequencies(series):
    z, classes = series
    model = fitted(z, labels=np.array(["calm", "wild"])[classes], max_iter=1)
    rows = np.flatnonzero(classes[2:] == 1) + 2
    design = np.column_stack([z[rows - 1], z[rows - 2], np.ones(len(rows))])
    weights, squares, _, _ = np.linalg.lstsq(design, z[rows].numpy())
    assert_close(torch.cat([model.A[1].flatten(), model.d[1]]).numpy(), weights)
    assert float(model.Q[1]) == pytest.approx(squares[0] / len(rows))
    assert_close(
        model.M.numpy(), pd.crosstab(classes[2:-1], classes[3:], normalize="index").values.copy()
    )
    assert model.class_names == ["calm", "wild"]


def test_em_recovers_the_classes_and_never_falls(series, tmp_path):
    z, classes = series
    fitted(z.index_fill(0, torch.arange(9, 1500, 50), torch.nan)).save(tmp_path)
    model = torchem.load(tmp_path)
    order = model.d[:, 0].argsort()
    assert_close(model.M[order][:, order], torch.tensor(TRUE["M"]).double(), atol=0.05, rtol=0)
    assert_close(model.A[order].flatten(1), torch.tensor(TRUE["A"]).double(), atol=0.1, rtol=0)
    assert (order.argsort()[model.segment(z)] == classes).double().mean() > 0.9
    assert pd.DataFrame(model.history).log_likelihood.diff().min() > -1e-9


def test_observation_noise_is_learned_and_removed(series):
    x = series[0][:250]
    z = x + 0.5 * torch.randn(250, generator=torch.Generator().manual_seed(0))
    structure = {"A": "fixed", "Q": "fixed"}
    values = {name: TRUE[name] for name in structure}
    model = fitted(z, max_iter=20, noise="gaussian", particles=128, structure=structure, **values)
    assert float(model.R.sqrt()) == pytest.approx(0.5, rel=0.25)
    assert (model.smooth(z).mean - x).std() < 0.4


def test_a_users_density_tracks_through_clutter(series, tmp_path):
    x, generator = series[0][:120], torch.Generator().manual_seed(0)
    z = torch.stack([x, *(10 * torch.rand(2, 120, generator=generator) - 4)], 1)[..., None]

    def clutter(candidates, x):
        return (1e-3 + (-((x[:, None] - candidates).square().sum(2) / 0.02)).exp().sum(1)).log()

    fitted(
        z, max_iter=2, noise=clutter, dim=1, structure=dict.fromkeys(TRUE, "fixed"), **TRUE
    ).save(tmp_path)
    with pytest.raises(TorchemError, match="network=noise"):
        torchem.load(tmp_path)
    errors = torchem.load(tmp_path, network=clutter).smooth(z).mean[:, 0] - x
    assert errors.abs().median() < 0.1


def test_the_tracker_and_the_forecast_follow_the_exact_filter(series):
    model, z = known(), series[0][:40]
    tracker, exact = model.tracker(), model.filter(z).probs
    assert_close(torch.stack([tracker.step(row).probs for row in z]), exact, atol=0.01, rtol=0)
    ahead, probs = model.forecast(z, 3), exact[-1] @ model.M
    means = model.A.flatten(1) @ z[-2:].flip(0) + model.d[:, 0]
    assert_close(ahead.probs[0], probs, atol=0.03, rtol=0)
    assert float(ahead.mean[0]) == pytest.approx(float(probs @ means), abs=0.05)


def test_two_columns_missing_in_turn_are_both_used(series):
    x = series[0][:120]
    z = torch.stack([x, x], 1)
    z[::2, 0] = z[1::2, 1] = torch.nan
    found = fitted(z, order=1, max_iter=3, particles=64).smooth(z)
    assert_close(found.mean[~z.isnan()], z[~z.isnan()], atol=1e-3, rtol=0)
    assert (found.mean - x[:, None]).std() < 0.5 * x.std()


def test_orders_differ_by_class_and_sequences_come_in_any_order(series):
    parts = list(series[0][:208].split([1, 7, 200]))
    one, other = (fitted(parts[::way], order=[1, 2], max_iter=5) for way in (1, -1))
    assert torch.equal(one.A, other.A) and one.A[0, 1] == 0 != one.A[1, 1]
    assert [len(classes) for classes in one.segment(parts)] == [1, 7, 200]


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e4), (1e6, 0), (1e-6, 0)])
def test_other_units_give_the_same_fit(scale, offset, series):
    z = series[0][:300]
    plain, moved = (fitted(one, max_iter=5, restarts=1) for one in (z, z * scale + offset))
    assert_close(
        (moved.A, moved.Q / scale**2, moved.M), (plain.A, plain.Q, plain.M), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("trouble", ["too many classes", "repeats", "outlier", "constant column"])
def test_awkward_tracks_keep_a_finite_likelihood_and_positive_variances(trouble, series):
    z = series[0][:200].float()
    if trouble == "repeats":
        z[100:150] = z[100]
    z[70] += 50 * z.std() * (trouble == "outlier")
    z = torch.stack([z, z, 0 * z + 2], 1) if trouble == "constant column" else z
    model = fitted(z, 8 if trouble == "too many classes" else 2, max_iter=10)
    assert np.isfinite(model.log_likelihood(z)) and model.smooth(z).probs.isfinite().all()
    assert model.Q.dtype == torch.float32 and (model.Q.diagonal(dim1=1, dim2=2) > 0).all()
