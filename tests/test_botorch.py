"""`EMSurrogate` under BoTorch's own acquisition functions."""

import pickle

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf

import torchem
from torchem.botorch import EMSurrogate
from torchem.networks import MLP

BOX = torch.tensor([[-5.0, 0], [5, 1]], dtype=torch.float64)


def points(count, seed=0):
    return BOX[0] + BOX.diff(dim=0) * torch.quasirandom.SobolEngine(2, True, seed).draw(count)


def hill(x):
    return 100 - (x[:, :1] / 5 - 0.2) ** 2 - 4 * (x[:, 1:] - 0.7) ** 2


def timed(x):
    return torch.nn.functional.pad(x, (0, 1), value=11)


@pytest.fixture(scope="module")
def surrogate():
    return EMSurrogate(points(12), hill(points(12)))


def test_it_is_the_gaussian_process_of_its_hidden_units(surrogate):
    x, new, (model,) = points(12), points(5, seed=1), surrogate.models
    units, others = model.network.units(timed(x)), model.network.units(timed(new))
    gain = torch.linalg.solve(units @ units.T + model.R * torch.eye(12), units @ others.T).T
    found, middle = surrogate.posterior(new), hill(x).mean()
    torch.testing.assert_close(found.mean, middle + gain @ (hill(x) - middle))
    wanted = others @ others.T - gain @ units @ others.T
    torch.testing.assert_close(found.distribution.covariance_matrix, wanted, rtol=1e-5, atol=1e-9)
    torch.testing.assert_close(surrogate.posterior(x).mean, hill(x), rtol=0, atol=2e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: acquisition.LogExpectedImprovement(model, hill(points(12)).max()),
        lambda model: acquisition.qLogNoisyExpectedImprovement(model, points(12)),
        lambda model: acquisition.qUpperConfidenceBound(model, 0.5),
    ],
)
def test_acquisition_functions_lead_to_the_top(surrogate, make):
    torch.manual_seed(0)
    best, _ = optimize_acqf(make(surrogate), BOX, q=1, num_restarts=2, raw_samples=32)
    assert hill(best) > 99.97


def test_fantasies_are_gaussian_conditioning(surrogate):
    new = points(4, seed=1)
    seen = surrogate.condition_on_observations(
        new[:2], hill(new[:2])[None] + torch.tensor([[[0]], [[0.1]]])
    )
    (model,) = surrogate.models
    joint = model.posterior(timed(new))
    C = joint.covariance_matrix
    gain = C[2:, :2] @ torch.linalg.inv(C[:2, :2] + model.R * torch.eye(2))
    wanted = joint.mean[2:] + gain @ (hill(new[:2]) + 0.1 - joint.mean[:2])
    torch.testing.assert_close(seen.posterior(new[2:]).mean[1], wanted)
    gradient = acquisition.qKnowledgeGradient(surrogate, num_fantasies=3)
    x = points(8).view(2, 4, 2).requires_grad_()
    assert torch.autograd.grad(gradient(x).sum(), x)[0].norm(dim=2).min() > 0


def test_a_thousand_noisy_points_give_the_noise_and_honest_bars():
    torch.manual_seed(0)
    x, new = points(1000), points(200, seed=1)
    surrogate = EMSurrogate(x, hill(x) + 0.3 * torch.randn(1000, 1), drift=False)
    found = surrogate.posterior(new)
    errors = found.mean - hill(new)
    assert surrogate.models[0].R.sqrt().item() == pytest.approx(0.3, rel=0.1)
    assert errors.square().mean().sqrt() < 0.06
    assert (errors.abs() < 2 * found.variance.sqrt()).double().mean() > 0.85


def test_it_finds_a_jump_and_a_drift():
    x, new = points(40), torch.tensor([[0.0, 0.5], [2, 0.5]], dtype=torch.float64)
    found = EMSurrogate(x, hill(x) + 5 * (x[:, :1] > 1)).posterior(new).mean
    torch.testing.assert_close(found, hill(new) + 5 * (new[:, :1] > 1), rtol=0, atol=0.1)
    y, order = hill(x) + torch.linspace(0, 3, 40)[:, None], torch.randperm(40)
    for rising in (EMSurrogate(x, y, drift=True), EMSurrogate(x[order], y[order], times=order)):
        torch.testing.assert_close(rising.posterior(new).mean, hill(new) + 3, rtol=0, atol=0.1)


@pytest.mark.parametrize("network", [None, MLP(2, 2, 4)])
def test_several_outputs_in_float32(network):
    x = points(12).float()
    y = torch.cat([hill(x), x[:, :1]], 1)
    surrogate, new = EMSurrogate(x, y, network), points(6, seed=1).view(2, 3, 2).float()
    both, second = surrogate.posterior(new), surrogate.posterior(new, output_indices=[1])
    torch.testing.assert_close(both.variance[..., 1:], second.variance)
    torch.testing.assert_close(second.mean, new[..., :1], rtol=0, atol=1.0)
    assert (surrogate.posterior(new, observation_noise=True).variance >= both.variance).all()
    total = ScalarizedPosteriorTransform(torch.ones(2))
    found = acquisition.PosteriorMean(surrogate, total)(new[:, :1])
    torch.testing.assert_close(found, both.mean[:, 0].sum(1))
    assert both.rsample(torch.Size([7])).shape == (7, 2, 3, 2)


def test_one_point_is_enough_and_bad_shapes_are_named():
    assert EMSurrogate(points(1), hill(points(1))).posterior(points(2, 1)).variance.min() > 0
    with pytest.raises(torchem.TorchemError, match=r"\(n, d\) and \(n, m\)"):
        EMSurrogate(points(5), hill(points(5))[:, 0])


def test_a_ranked_table_of_earlier_runs_is_no_drift_and_it_can_be_pickled():
    x, new = points(31), points(20, seed=1)
    x = x[[*hill(x)[:30, 0].argsort().tolist(), 30]]
    surrogate = pickle.loads(pickle.dumps(EMSurrogate(x, hill(x))))
    torch.testing.assert_close(surrogate.posterior(new).mean, hill(new), rtol=0, atol=0.05)
    ranked, shuffled = (EMSurrogate(one, hill(one)) for one in (x, x[torch.randperm(31)]))
    torch.testing.assert_close(
        ranked.posterior(new).mean, shuffled.posterior(new).mean, rtol=0, atol=1e-3
    )


def waves(X):
    return (3 * X[:, :1]).sin() + (4 * X[:, 1:]).cos()


def error_on_a_grid(model):
    X = torch.cartesian_prod(*[torch.linspace(0.05, 0.95, 12, dtype=torch.float64)] * 2)
    return float((model.posterior(X[:, None]).mean[..., 0] - waves(X)).square().mean().sqrt())


@pytest.mark.parametrize("seed", range(6))
def test_noisy_experiments_are_smoothed(seed):
    """The mean is nearer to the truth than the values are."""
    torch.manual_seed(seed)
    X = torch.rand(40, 2, dtype=torch.float64)
    assert error_on_a_grid(EMSurrogate(X, waves(X) + 0.5 * torch.randn(40, 1))) < 0.42


def test_points_count_by_their_known_variances():
    X, variances = (
        torch.rand(40, 2, dtype=torch.float64),
        torch.tensor([[1e-4], [1.0]]).repeat(20, 1),
    )
    Y = waves(X) + variances.sqrt() * torch.randn(40, 1)
    model = EMSurrogate(X, Y, train_Yvar=variances)
    assert error_on_a_grid(model) < 0.2
    assert model.posterior(X[::2]).variance.mean().item() == pytest.approx(1e-4, rel=0.3)
    with pytest.raises(torchem.TorchemError, match="train_Yvar"):
        EMSurrogate(X, Y, train_Yvar=-variances)
