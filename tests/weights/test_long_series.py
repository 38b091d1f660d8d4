"""Long series, taken in stretches."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchem
from torchem.networks import MLP
from torchem.numerics.gaussian import Belief
from torchem.weights.em.problem import Problem
from torchem.weights.smoothers import stretches
from torchem.weights.smoothers.dense import DenseSmoother
from torchem.weights.smoothers.interface import Drift, Observations
from torchem.weights.smoothers.knots import KnotSmoother


@pytest.fixture(autouse=True)
def short(monkeypatch):
    monkeypatch.setattr(stretches, "LONG_ROWS", 3000)
    torch.manual_seed(0)


def test_the_knots_equal_a_textbook_smoother_that_steps_only_between_stretches():
    G, z = torch.randn(23, 2, 4).double(), torch.randn(23, 2).double()
    observations, spans, steps = (
        Observations.of(G, z),
        stretches.spans(23, 5),
        torch.rand(5).double(),
    )
    prior, anchor = (Belief(torch.randn(4).double(), torch.rand(4).double()) for _ in "12")
    Q, starts = torch.tensor([0.3, 0, 1e-9, 2]).double(), [span.start for span in spans]
    around = torch.randn(5, 4).double()
    grams = stretches.grams_of(
        lambda at, rows: (G[rows], z[rows] - G[rows] @ around[at]), spans, around, 2
    )
    found = KnotSmoother(observations._replace(grams=grams), prior, Drift(Q, steps))
    each = torch.zeros(23).double().index_copy(0, torch.tensor(starts), steps)
    exact = DenseSmoother(observations, prior, Drift(Q, each))
    kept = [0, *(start + 1 for start in starts)]
    assert_close(found.path, exact.path[kept])
    # Damping is one more sighting of each stretch's weights.
    root, more = (5 * anchor.covariance).rsqrt(), torch.zeros(23, 4, 5).double()
    more[starts] = torch.cat([root.diag().expand(5, 4, 4), (root * around)[..., None]], 2)
    sighted = Observations.of(torch.cat([G, more[..., :4]], 1), torch.cat([z, more[..., 4]], 1))
    damped = DenseSmoother(sighted, prior, Drift(Q, each)).path[kept]
    assert_close(found.damped_path(anchor._replace(mean=around)), damped)
    assert_close(found.final_covariance.values, exact.final_covariance.values)
    names = (
        "log_det mahalanobis leverage sensitivity drift_score drift_information prior_information"
    )
    for name in [*names.split(), "residual_information"]:
        assert_close(getattr(found, name), getattr(exact, name), msg=name)


def fitted(x, y, network=None, **settings):
    model = torchem.StateSpaceModel(network or nn.Linear(1, 1), drift=True, **settings)
    return model.fit(x, y, max_iter=40, progress=False)


@pytest.mark.parametrize(("step", "stretched"), [(0.0, True), (0.002, True), (0.1, False)])
def test_slow_drift_is_taken_in_stretches_and_fast_drift_by_row(step, stretched, monkeypatch):
    x = torch.randn(6001, 1)
    y = x[:, 0] + step * torch.randn(6001).cumsum(0) + 0.3 * torch.randn(6001)
    y[::11] = torch.nan
    lengths, linearise = [], Problem.linearise

    def noting(problem, path, *rest):
        lengths.append(len(path))
        return linearise(problem, path, *rest)

    monkeypatch.setattr(Problem, "linearise", noting)
    model = fitted(x, y)
    assert (max(lengths) < 100) == stretched
    monkeypatch.setattr(stretches, "LONG_ROWS", 10**6)
    exact = fitted(x, y)
    assert float(model.R) == pytest.approx(float(exact.R), rel=0.02)
    assert model.trace_Q == pytest.approx(exact.trace_Q, rel=0.35)
    assert_close(model.left_out.mean, exact.left_out.mean, atol=0.08, rtol=0)


def test_a_fast_wobble_that_no_stretch_shows_is_found():
    x, wobble = torch.randn(8192, 1), (torch.arange(8192) * torch.pi / 32).sin()
    model = fitted(x, x[:, 0] + wobble + 0.3 * torch.randn(8192))
    assert float(model.R.sqrt()) == pytest.approx(0.3, abs=0.05)


def test_a_network_with_varying_noise_and_weights_is_saved_and_smoothed(tmp_path):
    x = torch.randn(4000, 1)
    clean = x.sin() + torch.linspace(0, 0.3, 4000)[:, None]
    y = clean + 0.2 * (1 + x.tanh() / 2) * torch.randn(4000, 1)
    model = torchem.StateSpaceModel(MLP(1, 1, 3), noise="varying", drift=True)
    model.fit(x, y, max_iter=30, progress=False, sample_weight=1 + torch.arange(4000) % 2)
    model.save(tmp_path)
    assert model.trace_Q > 0 and (torchem.load(tmp_path).smooth(x, y).mean - clean).std() < 0.04
