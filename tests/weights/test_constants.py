"""A module of named constants comes out as least squares gives it."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.optimize import curve_fit
from torch import nn

import torchem
from torchem import StateSpaceModel
from torchem.networks import MLP


class Formula(nn.Module):
    def __init__(self, formula, **start):
        super().__init__()
        self.formula = formula
        for name, value in start.items():
            setattr(self, name, nn.Parameter(torch.tensor(value)))

    def forward(self, x):
        return self.formula(x, *self.parameters())


def decay(x, height, rate, floor):
    return height * np.e ** (-rate * x) + floor


def readings(height=1.0, span=1.0):
    random = np.random.default_rng(0)
    x = span * random.uniform(0, 5, 40)
    return x, height * (decay(x, 3, 1 / span, 0.5) + random.normal(0, 0.05, 40))


@pytest.mark.parametrize("settings", [{}, {"standardize": False}, {"pretrained": True}])
@pytest.mark.parametrize(("height", "span"), [(1.0, 1.0), (1e7, 1e-6), (1e-8, 1e5)])
def test_constants_and_their_errors_are_scipys_at_any_scale(height, span, settings):
    x, y = readings(height, span)
    module = Formula(decay, height=height, rate=4 / span, floor=0.0)
    table = StateSpaceModel(module, **settings).fit(x, y).weight_table()
    values, covariance = curve_fit(decay, *readings(), [3, 1, 0.5])
    units = np.array([height, 1 / span, height])
    assert list(table.name) == ["height", "rate", "floor"]
    assert table["value"].to_numpy() / units == pytest.approx(values, rel=1e-4)
    assert table["std"].to_numpy() / units == pytest.approx(covariance.diagonal() ** 0.5, rel=0.01)
    assert module.rate.item() == pytest.approx(table["value"][1], rel=1e-6)


def test_error_bars_on_given_constants_are_those_of_least_squares():
    values, covariance = curve_fit(decay, *readings(), [3, 1, 0.5])
    module = Formula(decay, **dict(zip("abc", values.tolist())))
    table = StateSpaceModel(module).fit_uncertainty(*readings()).weight_table()
    assert table["std"].to_numpy() == pytest.approx(covariance.diagonal() ** 0.5, rel=0.1)


def test_an_oscillators_stiffness_is_found_from_a_quarter_of_it():
    t = torch.linspace(0, 0.6, 150)
    y = (-2 * t).exp() * (20 * t).cos() + 0.02 * torch.randn(150)
    module = Formula(lambda t, k, c: (-c * t).exp() * (k.sqrt() * t).cos(), k=100.0, c=1.0)
    StateSpaceModel(module).fit(t, y)
    assert module.k.item() == pytest.approx(400, rel=0.01)


def test_a_constant_beside_a_network_is_not_shrunk():
    class Spring(nn.Module):
        def __init__(self):
            super().__init__()
            self.k, self.friction = nn.Parameter(torch.tensor(100.0)), MLP(1, 1, 4)

        def forward(self, x):
            return self.k * x[:, :1] + self.friction(x[:, 1:])

    x, module = torch.randn(300, 2), Spring()
    y = 4000 * x[:, 0] + 300 * x[:, 1].tanh() + 10 * torch.randn(300)
    model = StateSpaceModel(module).fit(x, y)
    assert module.k.item() == pytest.approx(4000, abs=3)
    assert model.R.sqrt().item() == pytest.approx(10, rel=0.2)


def test_a_dose_response_that_gives_probabilities_is_logistic_regression():
    dose = 1e3 * torch.rand(400, dtype=torch.float64)
    y = torch.bernoulli((dose / 100 - 4).sigmoid())
    module = Formula(lambda x, a, b: 1 / (1 + (-a - b * x).exp()), a=-1.0, b=0.001)
    table = StateSpaceModel(module, likelihood="bernoulli").fit(dose, y).weight_table()
    wanted = sm.Logit(y.numpy(), sm.add_constant(dose.numpy())).fit(disp=0)
    assert table["value"].to_numpy() == pytest.approx(wanted.params, rel=0.01)
    assert table["std"].to_numpy() == pytest.approx(wanted.bse, rel=0.02)


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
def test_a_linear_layers_table_is_that_of_ordinary_least_squares(covariance):
    x = torch.randn(2000, 2, dtype=torch.float64) * torch.tensor([1e3, 1e-2]) + 5
    y = 2e-3 * x[:, 0] - 300 * x[:, 1] + 7 + 0.1 * torch.randn(2000)
    network = nn.Sequential(nn.Linear(2, 1)).double()
    table = StateSpaceModel(network, covariance=covariance).fit(x, y).weight_table()
    wanted = sm.OLS(y.numpy(), sm.add_constant(x.numpy(), prepend=False)).fit()
    assert list(table.name) == ["0.weight[0, 0]", "0.weight[0, 1]", "0.bias[0]"]
    assert abs((table["value"] - wanted.params) / wanted.bse).max() < 0.2
    assert table["std"].to_numpy() == pytest.approx(wanted.bse, rel=0.1)
    widths = (table.upper - table.lower) / np.diff(wanted.conf_int())[:, 0]
    assert widths.to_numpy() == pytest.approx(1, rel=0.1)


def test_a_constant_is_followed_as_it_drifts_and_saved(tmp_path):
    x, module = 1 + torch.rand(400, 1), Formula(lambda x, gain: gain * x, gain=1e3)
    y = torch.linspace(5e4, 6e4, 400) * x[:, 0] + 100 * torch.randn(400)
    StateSpaceModel(module).fit(x[:200], y[:200], torch.arange(200)).save(tmp_path)
    module = Formula(lambda x, gain: gain * x, gain=1.0)
    model = torchem.load(tmp_path, network=module)
    model.update(x[200:], y[200:], torch.arange(200, 400))
    assert module.gain.item() == pytest.approx(6e4, abs=200)


def test_nists_certified_values_from_a_far_start(public_data):
    text = public_data("nist/MGH10.dat").read_text()
    start, _, values, errors = np.loadtxt(re.findall(r"^\s*b\d+ =(.*)", text, re.MULTILINE)).T
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    module = Formula(lambda x, a, b, c: a * (b / (x + c)).exp(), **dict(zip("abc", start.tolist())))
    table = StateSpaceModel(module).fit(x, y).weight_table()
    assert table["value"].to_numpy() == pytest.approx(values, rel=1e-5)
    assert table["std"].to_numpy() == pytest.approx(errors, rel=0.01)


def test_a_committee_of_formulas_starts_every_member_from_the_given_constants():
    x, y = readings(1e4, 1e3)
    committee = torchem.Committee(Formula(decay, height=1e4, rate=2e-3, floor=0.0), members=3)
    best = decay(x, *curve_fit(decay, x, y, [3e4, 1e-3, 5e3])[0])
    assert committee.fit(x, y).predict(x).mean.numpy() == pytest.approx(best, rel=1e-3)


def test_a_formula_for_counts_gives_their_rate_as_poisson_regression_does():
    x = np.linspace(0, 5000, 200)
    y = np.random.default_rng(0).poisson(200 * np.exp(-1e-3 * x))
    module = Formula(lambda x, height, rate: decay(x, height, rate, 0), height=150.0, rate=2e-3)
    table = StateSpaceModel(module, likelihood="poisson").fit(x, y).weight_table()
    best = sm.GLM(y, sm.add_constant(-x), sm.families.Poisson()).fit()
    assert table["value"].tolist() == pytest.approx([np.exp(best.params[0]), best.params[1]], 1e-3)
    assert table["std"][1] == pytest.approx(best.bse[1], rel=0.02)


def test_a_typed_matrix_of_both_signs_is_constants():
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 2)) * [1e-3, 1]
    y = x @ np.array([[0, 1], [-4000, -0.3]]).T + random.normal(0, 0.05, (60, 2))
    module = Formula(lambda x, A: x @ A.T, A=[[0, 1.0], [-1000, 0.1]])
    table, best = StateSpaceModel(module).fit(x, y).weight_table(), sm.OLS(y[:, 1], x).fit()
    assert table["value"][2:].tolist() == pytest.approx(
        best.params, abs=0.1 * best.bse[1], rel=1e-4
    )


def test_a_power_of_zero_has_its_limit_as_a_slope():
    def hill(x, top, middle, slope):
        return top / (1 + (x / middle) ** slope)

    x = np.r_[0, np.logspace(-2, 2, 29)]
    y = hill(x, 100, 1, 0.8) + np.random.default_rng(0).normal(0, 2, 30)
    table = StateSpaceModel(Formula(hill, top=90.0, middle=2.0, slope=0.9)).fit(x, y).weight_table()
    assert table["value"].tolist() == pytest.approx(curve_fit(hill, x, y, [90, 2, 0.9])[0], 1e-3)


@pytest.mark.parametrize("covariance", ["diagonal", "kronecker"])
def test_a_form_without_correlations_gives_no_standard_errors_of_constants(covariance):
    model = StateSpaceModel(Formula(decay, height=1.0, rate=4.0, floor=0.0), covariance=covariance)
    with pytest.raises(torchem.TorchemError, match="drops correlations"):
        model.fit(*readings(), max_iter=3, progress=False).weight_table()


@pytest.mark.parametrize("unit", [1e-3, 1e-7, 1e-12])
def test_a_line_is_found_from_ones_in_any_units(unit):
    x = np.linspace(0, 1, 40)
    y = 5e4 + 3e4 * x + np.random.default_rng(0).normal(0, 300, 40)
    model = StateSpaceModel(Formula(lambda x, a, b: a + b * x, a=1.0, b=1.0)).fit(unit * x, y)
    slope, intercept = np.polyfit(x, y, 1)
    assert model.weight_table()["value"].tolist() == pytest.approx([intercept, slope / unit], 1e-4)


@pytest.mark.filterwarnings("error::torchem.TorchemWarning")
def test_a_narrow_peak_on_sorted_inputs_is_not_taken_for_a_series():
    def peak(x, height, width, centre):
        return height * np.e ** (-(((x - centre) / width) ** 2) / 2)

    x, random = np.linspace(400, 500, 60), np.random.default_rng(0)
    for _ in range(6):
        module = Formula(peak, height=0.3, width=5.0, centre=450.0)
        StateSpaceModel(module).fit(x, peak(x, 0.4, 4.1, 451.5) + random.normal(0, 0.007, 60))
        assert module.centre.item() == pytest.approx(451.5, abs=0.2)
