"""Finding a plant's order and maps, its intervals, and filtering it online."""

import copy

import numba
import numpy as np
import pytest
import torch
from scipy.signal import dlsim, lfilter
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchem
from torchem import LatentDynamics, TorchemError
from torchem.latent import search, simulation
from torchem.latent.basis import Basis, Guarded, Network
from torchem.latent.loops import evaluate, workspace
from torchem.latent.report import step_response
from torchem.latent.system import System


@pytest.fixture(autouse=True)
def few_seeds(monkeypatch):
    monkeypatch.setattr(search, "FIRST_SEEDS", 2)
    monkeypatch.setattr(search, "MORE_SEEDS", 2)


def rmse(found, y):
    return float(np.sqrt(np.mean((found.mean.numpy() - y) ** 2)))


def random_map(kind, results):
    z, weights = torch.randn(50, 3).double(), torch.randn(results, 4).double() / 4
    line = Basis.linear(weights, torch.ones_like(weights).bool()).centred(z.mean(0))
    if kind == "mlp":
        found = Network.around(line, z, 3, torch.Generator().manual_seed(0))
    else:
        found = line.with_kernels(torch.randn(3, 2).double(), torch.randn(4, 2).double())
    found = found.with_free_weights(0.4 * torch.randn_like(found.free_weights))
    return Guarded.of(found, z / 3, False) if kind == "guarded" else found


@numba.njit
def compiled_row(packed, z, values, slopes):
    evaluate(packed, z, values, slopes, workspace(packed))


@pytest.mark.parametrize("kind", ["mlp", "rbf", "guarded"])
def test_a_compiled_map_equals_the_plain_one(kind, monkeypatch):
    torch.manual_seed(0)
    function, z = random_map(kind, 2), 2 * torch.randn(30, 3).double()
    values, slopes = np.empty((30, 2)), np.empty((30, 2, 3))
    for row in zip(z.numpy(), values, slopes):
        compiled_row(function.packed, *row)
    # The slopes take the share of the line as given.
    fade = Guarded._fade
    monkeypatch.setattr(Guarded, "_fade", lambda self, z: fade(self, z).detach())
    wanted = torch.autograd.functional.jacobian(lambda z: function(z).sum(0), z).transpose(0, 1)
    assert_close((values, slopes), (function(z).numpy(), wanted.numpy()))
    assert_close(function.slopes(z), wanted)


@pytest.mark.parametrize("kind", ["mlp", "rbf"])
def test_the_jacobian_of_free_runs_equals_finite_differences(kind):
    torch.manual_seed(0)
    none, u = torch.zeros(2).double(), torch.randn(40, 1).double()
    system = System(random_map(kind, 2), random_map(kind, 1), none, none, none, none)
    firsts, bounds = torch.arange(40) % 25 == 0, torch.tensor([[-99.0] * 2, [99.0] * 2]).double()

    def run(unknowns):
        moved = system.with_free_weights(unknowns[:-2])
        return simulation.run(moved, unknowns[-2:].expand(2, -1), firsts, u, bounds)

    at = torch.cat([system.free_weights, none + 0.3])
    steps = 1e-6 * torch.eye(len(at)).double()
    wanted = torch.stack([run(at + step)[1] - run(at - step)[1] for step in steps], 2) / 2e-6
    assert_close(torch.cat([*simulation.jacobians(system, run(at)[0], firsts)]), wanted)


def test_a_linear_plant_gets_its_order_dead_time_poles_and_step_response():
    random = np.random.default_rng(0)
    u, plant = random.normal(size=500), ([0] * 10 + [1, 0.5], [1, -1.5, 0.7])
    y = lfilter(*plant, u) + 0.1 * random.normal(size=500)
    model = LatentDynamics("auto").fit(y[:400], u[:400], progress=False)
    assert model.chosen_stage == "linear" and 7 <= model.dead_time[0] <= 10
    assert model.comparison.query("chosen").states.item() == model.state_dim <= 4
    assert min(abs(np.linalg.eigvals(model.A) - np.roots(plant[1])[0])) < 0.01
    assert rmse(model.forecast(y[:400], u=u), y[400:]) < 0.13
    response = step_response(model, model.mu, 0, 40)[:, 0] / u[:400].std()
    assert response.numpy() == pytest.approx(lfilter(*plant, np.ones(40)), abs=0.15)


def test_several_inputs_and_outputs():
    random = np.random.default_rng(1)
    A, u = np.diag([0.9, 0.5, -0.6]), random.normal(size=(400, 2))
    B, C = [[1, 0], [1, 1], [0, 1]], [[1, 1, 0], [0, 1, 1]]
    y = dlsim((A, B, C, np.zeros((2, 2)), 1), u)[1] + 0.05 * random.normal(size=(400, 2))
    model = LatentDynamics("auto", "linear").fit(y, u, progress=False)
    assert np.sort(np.linalg.eigvals(model.A)) == pytest.approx([-0.6, 0.5, 0.9], abs=0.01)


@pytest.fixture(scope="module")
def spring():
    """A hardening spring, with a model of its first 400 rows."""
    random, x, y = np.random.default_rng(0), np.zeros(2), []
    u = random.normal(size=75).repeat(8)
    for push in u:
        y.append(x[0] + 0.02 * random.normal())
        x[1] += 0.3 * (push - 0.5 * x[1] - 0.5 * x[0] - 0.4 * x[0] ** 3)
        x[0] += 0.3 * x[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "MORE_SEEDS", 0)
        return np.array(y), u, LatentDynamics().fit(np.array(y[:400]), u[:400], progress=False)


def test_a_nonlinear_plant_is_simulated_near_its_noise_with_honest_intervals(spring, tmp_path):
    y, u, model = spring
    model.save(tmp_path)
    run = torchem.load(tmp_path).forecast(u=u[400:])
    assert_close(run.mean, model.forecast(y[144:400], u=u[144:]).mean)
    linear = LatentDynamics(2, "linear").fit(y[:400], u[:400], 20, progress=False)
    assert rmse(run, y[400:]) < 0.05 and rmse(linear.forecast(u=u[400:]), y[400:]) > 0.2
    assert np.mean(abs(run.mean.numpy() - y[400:]) < 1.96 * run.std.numpy()) > 0.88
    assert run.std.median() < 0.05


def test_a_saved_plant_holds_no_rows_and_forecasts_as_before(spring, tmp_path):
    y, u, model = spring
    model = copy.deepcopy(model)
    model.update(y[400:450], u[400:450])
    before = model.forecast(u=u[450:])
    from_rows = model.forecast(y[144:450], u=u[144:])
    assert_close((before.mean, before.std), (from_rows.mean, from_rows.std))
    model.save(tmp_path)
    parts = tree_leaves(torch.load(tmp_path / "model.pt"))
    held = torch.cat([part.double().ravel() for part in parts if torch.is_tensor(part)])
    assert np.isin(y[1:], held).sum() == 0 and np.isin(np.unique(u), held).sum() <= 3
    after = torchem.load(tmp_path).forecast(u=u[450:])
    assert_close((after.mean, after.std), (before.mean, before.std))


def test_autograd_passes_through_a_network(spring):
    x, u = (torch.randn(3, size).double().requires_grad_() for size in (2, 1))
    assert all(torch.autograd.gradcheck(one, (x, u)) for one in (spring[2].f, spring[2].g))


def test_update_row_by_row_equals_one_call_and_a_forecast_of_one_step(tmp_path):
    random = np.random.default_rng(0)
    u = random.normal(size=220)
    y = lfilter([0] * 6 + [1], [1, -0.8], u + 0.3 * random.normal(size=220))
    y[205] = np.nan
    model = LatentDynamics("auto", "linear").fit(y[:200], u[:200], progress=False)
    model.save(tmp_path)
    whole, other = model.update(y[200:], u[200:]), torchem.load(tmp_path)
    rows = [other.update(y[t : t + 1], u[t : t + 1]).mean for t in range(200, 220)]
    assert model.dead_time[0] > 0 and whole.learned.sum() == 19
    assert_close((torch.cat(rows), other.next_state), (whole.mean, model.next_state))
    model.state.result = model.state.result._replace(others=())
    assert_close(whole.mean[-1:], model.forecast(y[:219], u=u).mean)


def test_the_covariance_of_the_weights_is_that_of_least_squares():
    random = np.random.default_rng(0)
    u = random.normal(size=40)
    y = 1 + 2 * u + random.normal(size=40)
    fixed = {"A": 0, "C": 0, "Q": 1, "R": 1}
    structure = dict.fromkeys([*fixed, "B", "b"], "fixed")
    model = LatentDynamics(1, "linear", structure=structure, **fixed).fit(y, u, progress=False)
    design, far = np.c_[u, np.ones(40)], np.array([8.0, 1])
    leverage = far @ np.linalg.solve(design.T @ design, far)
    assert float(model.simulate([8.0]).std) ** 2 == pytest.approx(
        (1 + leverage) * 40 / 38, rel=0.01
    )


def test_a_ramp_goes_on():
    y = np.arange(100.0)
    for model in (LatentDynamics(dynamics="linear"), LatentDynamics("auto")):
        assert float(model.fit(y, progress=False).forecast(steps=50).mean[-1]) == pytest.approx(
            149, abs=0.5
        )


def test_an_integrator_leaves_its_training_range():
    random = np.random.default_rng(3)
    u = random.normal(size=400) + 0.3 * (np.arange(400) > 150)
    y = u.cumsum() + 0.05 * random.normal(size=400)
    model = LatentDynamics().fit(y[:150], u[:150], progress=False)
    run = model.simulate(u[150:], warmup=y[150:155])
    assert y[150:].max() > 3 * abs(y[:150]).max() and rmse(run, y[150:]) < 0.05 * y[150:].std()
    assert np.mean(abs(run.mean.numpy() - y[150:]) < 1.96 * run.std.numpy()) > 0.7


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"state_dim": "auto", "A": 1.0}, "depend on the state"),
        ({"state_dim": "best"}, "or 'auto'"),
        ({"dynamics": "mlp", "refine": False}, "needs refine=True"),
    ],
)
def test_settings_that_clash_are_named(settings, message):
    with pytest.raises(TorchemError, match=message):
        LatentDynamics(**settings)


def test_a_stage_with_friction_is_simulated_far_beyond_its_training_range():
    """Its place is a sum that nothing depends on, so the ensemble holds systems that say so."""
    random, speed, y = np.random.default_rng(0), 0.0, [0.0]
    u = random.normal(size=75).repeat(8) + 0.7 * (np.arange(600) > 200)
    for push in u[:-1]:
        y.append(y[-1] + speed)
        speed += 0.3 * (push - speed - 0.3 * np.tanh(5 * speed))
    y = np.array(y) + 0.05 * random.normal(size=600)
    model = LatentDynamics().fit(y[:200], u[:200], progress=False)
    run = model.simulate(u[200:], warmup=y[200:210])
    assert np.ptp(y) > 4 * np.ptp(y[:200]) and rmse(run, y[200:]) < 0.05 * y[200:].std()
    assert np.mean(abs(run.mean.numpy() - y[200:]) < 1.96 * run.std.numpy()) > 0.9
    members = model.state.result, *model.state.result.others
    integrators = [one.system for one in members if one.system.integrates]
    z, shift = torch.randn(5, 3).double(), torch.tensor([1e3, 0, 0]).double()
    assert any(not one.is_linear for one in integrators)
    for system in integrators:
        assert_close(system.f(z + shift), system.f(z) + shift[:2], atol=1e-5, rtol=0)


def test_the_covariance_of_the_weights_may_come_from_part_of_a_long_record(monkeypatch):
    """Its information is scaled up to all the rows."""
    random = np.random.default_rng(0)
    u = random.normal(size=400)
    y, widths = lfilter([0, 1], [1, -0.8], u) + 0.3 * random.normal(size=400), []
    for rows in (400, 300):
        monkeypatch.setattr("torchem.latent.covariance.MOST_ROWS", rows)
        model = LatentDynamics(1, "linear").fit(y, u, 5, progress=False)
        widths.append(float(model.simulate([50.0, 0]).std[1]))
    assert widths[1] == pytest.approx(widths[0], rel=0.1)
