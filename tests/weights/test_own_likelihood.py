"""A likelihood written outside the package, from a torch distribution."""

import copy
import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from torch import distributions, nn

import torchem
from torchem import Committee, StateSpaceModel, TorchemError
from torchem.networks import MLP


class Gamma(torchem.Likelihood):
    def __init__(self):
        super().__init__()
        self.log_shape = nn.Parameter(torch.zeros(()))

    def distribution(self, outputs):
        shape = self.log_shape.exp()
        return distributions.Gamma(shape, shape / outputs.exp())


class Given(torchem.Likelihood):
    def __init__(self, make, start=0.0):
        super().__init__()
        self.make, self.free = make, nn.Parameter(torch.tensor(start))

    def distribution(self, outputs):
        return self.make(outputs, self.free.exp())


def claims(rows, shape=5.0, curved=False, size=1.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 2))
    log_mean = 1 + (np.sin(2 * x[:, 0]) if curved else 0.6 * x[:, 0]) - 0.3 * x[:, 1]
    torch.manual_seed(seed)
    return x, size * rng.gamma(shape, np.exp(log_mean) / shape)


def covered(prediction, y, rows=slice(None)):
    lower, upper = (end.numpy() for end in prediction.interval(0.95))
    return ((lower <= y) & (y <= upper))[rows].mean()


def fitted(network, likelihood, x, y, **settings):
    model = StateSpaceModel(network, likelihood=likelihood, drift=False, **settings)
    return model.fit(x, y, max_iter=60, progress=False)


@pytest.mark.parametrize("likelihood", [Gamma, lambda: "gamma"])
def test_a_gamma_likelihood_agrees_with_the_glm(likelihood):
    x, y = claims(1000)
    flat = {"standardize": False, "Pi": 1e8, "structure": {"Pi": "fixed"}}
    model = fitted(net := nn.Linear(2, 1).double(), likelihood(), x, y, **flat)
    shape = float(model.fitted_likelihood.log_shape.detach().exp())
    family = sm.families.Gamma(sm.families.links.Log())
    glm = sm.GLM(y, sm.add_constant(x, prepend=False), family).fit(scale=1 / shape)
    assert [*net.weight[0].tolist(), net.bias.item()] == pytest.approx(glm.params, abs=1e-5)
    assert shape == pytest.approx(stats.gamma.fit(y / glm.mu, floc=0)[0], rel=0.01)
    # Far out, the weights' covariance makes up much of the predictive variance.
    far = np.array([[12.0, 0, 1], [0, -14, 1]])
    with pytest.warns(torchem.TorchemWarning, match="far outside"):
        found = model.predict(far[:, :2])
    wanted = np.einsum("ti,ij,tj->t", far, glm.cov_params(), far)
    squares = 1 + (found.std / found.mean).numpy() ** 2
    assert np.log(squares / (1 + 1 / shape)) == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(("hidden", "size"), [([], 1e6), (6, 1.0)])
def test_its_intervals_cover_after_a_fit_and_in_update(hidden, size):
    x, y = claims(2400, curved=bool(hidden), size=size)
    model = fitted(MLP(2, 1, hidden), Gamma(), x[:800], y[:800])
    assert 0.93 < covered(model.left_out, y[:800]) < 0.97
    assert 0.93 < covered(model.predict(x[800:]), y[800:]) < 0.97
    assert 0.93 < covered(model.update(x[800:], y[800:]), y[800:]) < 0.97


def test_from_cold_it_learns_its_parameter_however_the_rows_are_split():
    x, y = claims(1200, shape=20, size=300)
    model = StateSpaceModel(MLP(2, 1, []), likelihood=Gamma(), drift=False)
    twin, whole = copy.deepcopy(model), model.update(x, y)
    assert 0.93 < covered(whole, y, slice(200, None)) < 0.97
    assert model.likelihood.log_shape.exp().item() == pytest.approx(20, rel=0.2)
    parts = [twin.update(x[rows], y[rows]).std for rows in np.split(np.arange(150), [1, 37, 38])]
    assert torch.cat(parts) == pytest.approx(whole.std[:150], rel=1e-6)


def test_lognormal_is_least_squares_on_the_logs():
    x, y = claims(300)
    flat = {"standardize": False, "Pi": 1e8, "structure": {"Pi": "fixed"}}
    model = fitted(nn.Linear(2, 1).double(), "lognormal", x, y, **flat)
    ols = sm.OLS(np.log(y), sm.add_constant(x)).fit().get_prediction(sm.add_constant(x)[:5])
    logs = stats.norm(ols.predicted_mean, ols.se_obs)
    found = model.predict(x[:5])
    assert found.quantile(0.9) == pytest.approx(np.exp(logs.ppf(0.9)), rel=2e-3)
    densities = logs.logpdf(np.log(y[:5])) - np.log(y[:5])
    assert found.log_prob(y[:5]) == pytest.approx(densities, abs=0.01)
    assert found.log_prob(-y[:5]).isneginf().all()
    assert found.sample(4000, seed=0).mean(0) == pytest.approx(found.mean, rel=0.05)


def test_two_outputs_may_give_the_centre_and_the_scale_of_one_target():
    x, noise = np.random.default_rng(0).normal(size=(2, 1500))
    y = 100 + 2 * x + np.exp(0.5 * x) * noise
    normal = Given(lambda f, _: distributions.Normal(f[:, 0], f[:, 1].exp()))
    model = fitted(MLP(1, 2, []), normal, x, y)
    found = model.predict([-1.0, 1.0])
    assert found.mean.tolist() == pytest.approx([98, 102], abs=0.15)
    assert found.std.tolist() == pytest.approx(np.exp([-0.5, 0.5]), rel=0.08)
    assert model.R.shape == (1, 1) and model.smooth(x[:50], y[:50]).innovations.shape == (50,)
    assert model.update(x[:5], y[:5]).mean.shape == (5,)


def test_a_distribution_without_a_formula_for_its_quantiles_or_its_divergence():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    y = x @ [[1, 0], [0, -2]] + 0.5 * rng.standard_t(5, (1500, 2))
    y[::5, 0] = np.nan
    student = Given(lambda f, scale: distributions.StudentT(5.0, f, scale))
    before = torch.get_rng_state()
    model = fitted(net := MLP(2, 2, []), student, x[:600], y[:600])
    assert student.free.exp().item() == pytest.approx(0.5, rel=0.08)
    assert 0.93 < covered(model.predict(x[600:]), y[600:], np.s_[:, 1]) < 0.97
    torch.set_rng_state(before)
    MLP(2, 2, [])
    after = torch.get_rng_state()
    assert fitted(net, student, x[:100], y[:100]).predict(x[:2]).interval()
    assert torch.equal(torch.get_rng_state(), after)


@pytest.mark.parametrize(
    "make",
    [
        lambda own: Committee(likelihood=own, members=2),
        lambda own: Committee(MLP(2, 1, 2), 2, likelihood=own),
        lambda own: StateSpaceModel(MLP(2, 1, 2), likelihood=own),
    ],
)
def test_it_is_saved_and_comes_back_through_the_argument(make, tmp_path):
    x, y = claims(140)
    model = make(Gamma()).fit(x[:100], y[:100], max_iter=8, progress=False)
    model.update(x[100:120], y[100:120])
    model.save(tmp_path)
    with pytest.raises(TorchemError, match=r"load\(path, likelihood=Gamma\(\)\)"):
        torchem.load(tmp_path)
    ours, theirs = (
        one.update(x[120:], y[120:]) for one in (model, torchem.load(tmp_path, likelihood=Gamma()))
    )
    assert torch.equal(ours.mean, theirs.mean) and torch.equal(ours.std, theirs.std)
    assert ours.interval()[0].min() > 0


class NoDensity(distributions.Distribution):
    def __init__(self, outputs):
        super().__init__(outputs.shape, validate_args=False)

    def sample(self, sample_shape=()):
        return torch.zeros(*sample_shape, *self.batch_shape)


@pytest.mark.parametrize(
    ("likelihood", "wrong", "message"),
    [
        (Gamma(), -1.0, "-1.0 at row 7.*outside the support"),
        ("gamma", 0.0, "0.0 at row 7.*outside the support"),
        ("lognormal", 0.0, "0.0 at row 7.*outside the support"),
        (Given(lambda f, _: distributions.Poisson(f.exp())), 1.0, "row 0.*outside the support"),
        (Given(lambda f, _: NoDensity(f)), 1.0, "needs a density"),
        (torchem.Likelihood(), 1.0, "needs the method distribution"),
        (Given(lambda f, _: f), 1.0, "gave a Tensor"),
        (Given(lambda f, _: distributions.Exponential(f)), 1.0, "outputs of zero"),
        (Given(lambda f, _: distributions.Normal(f.sum(), 1.0)), 1.0, r"draws targets shaped \(\)"),
        (Gamma, 1.0, "an instance"),
    ],
)
@pytest.mark.parametrize("validates", [True, False])
def test_one_that_cannot_work_is_refused_with_the_cause(
    likelihood, wrong, message, validates, monkeypatch
):
    monkeypatch.setattr(distributions.Distribution, "_validate_args", validates)
    x, y = claims(30)
    y[7] = wrong
    with pytest.raises(TorchemError, match=message):
        fitted(MLP(2, 1, 2), likelihood, x, y)


def test_update_refuses_a_target_outside_the_support_and_loses_nothing():
    x, y = claims(60)
    model = fitted(MLP(2, 1, []), "gamma", x, y)
    before = model.predict(x).mean
    with pytest.raises(TorchemError, match="outside the support"):
        model.update(x[:2], [1.0, -1.0])
    assert torch.equal(model.predict(x).mean, before)


def test_the_likelihood_of_the_hook_gives_the_intervals():
    """Counts have no interval below zero."""
    x = np.random.default_rng(0).normal(size=(150, 1))
    y = np.random.default_rng(1).poisson(np.exp(x[:, 0])) * 1.0
    poisson = StateSpaceModel(MLP(1, 1, 3), likelihood="poisson").make_likelihood()

    class Counting(StateSpaceModel):
        def make_likelihood(self):
            return poisson

    model = Counting(MLP(1, 1, 3), drift=False).fit(x, y, max_iter=20, progress=False)
    lower = model.predict(x).interval(0.95)[0]
    assert lower.min() >= 0 and torch.equal(lower, lower.round())


OWN = """
import torch, torchem

class Weibull(torchem.Likelihood):
    def __init__(self, first=0.0):
        super().__init__()
        self.log_shape = torch.nn.Parameter(torch.tensor(first))

    def distribution(self, outputs):
        return torch.distributions.Weibull(outputs.exp(), self.log_shape.exp())
"""


@pytest.mark.parametrize("network", [[], ["network.hidden=2"]])
def test_a_config_names_it_by_its_target(network, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_likelihoods.py").write_text(OWN)
    x, y = claims(80)
    pd.DataFrame({"a": x[:, 0], "y": y}).to_csv("t.csv", index=False)
    own = "model.likelihood._target_=own_likelihoods.Weibull", "model.likelihood.first=0.5"
    table = "dataset=table", "dataset.path=t.csv", "dataset.target=y", "output_dir=run"
    run("train", *table, *own, *network, "trainer.max_iter=3")
    assert "weibull likelihood" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    run("train", "resume=run", "trainer.max_iter=4", "trust=own_likelihoods.Weibull")
    assert json.loads((tmp_path / "run/metrics.json").read_text())["iterations"] == 4
    found = pd.read_csv(
        io.StringIO(run("update", "model=run", "data=t.csv", "trust=own_likelihoods.Weibull").out)
    )
    assert (found.y_lower > 0).all() and (found.y_upper > found.y_mean).all()


def test_a_distribution_without_a_formula_for_its_mean_still_predicts_the_mean():
    def logit_normal(outputs, std):
        normal = distributions.Normal(outputs, std)
        return distributions.TransformedDistribution(normal, distributions.SigmoidTransform())

    x = torch.randn(1000, 1, dtype=torch.float64)
    y = (x[:, 0] + 2 * torch.randn(1000)).sigmoid()
    model = StateSpaceModel(nn.Linear(1, 1), likelihood=Given(logit_normal)).fit(x, y)
    means = [stats.norm(at, 2).expect(stats.logistic.cdf) for at in (-1, 1)]
    assert model.predict([[-1.0], [1.0]]).mean.tolist() == pytest.approx(means, abs=0.04)
