"""The defaults against published results and against the parameters that generated the data."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torchem import StateSpaceModel
from torchem.networks import MLP


class Constant(nn.Module):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return self.level.expand(len(x), 1)


def split(path, inputs, targets):
    table = pd.read_csv(path)
    parts = (table[table.split == name] for name in ("train", "test"))
    return [
        torch.tensor(part[names].to_numpy(float)) for part in parts for names in (inputs, targets)
    ]


def test_robot_arm(public_data):
    x, y, x_test, y_test = split(public_data("robot_arm_mackay.csv"), ["x1", "x2"], ["y1", "y2"])
    errors = []
    for seed in range(5):
        torch.manual_seed(seed)
        model = StateSpaceModel(MLP(2, 2, 20, "sigmoid")).fit(x, y, progress=False)
        prediction = model.predict(x_test)
        lower, upper = prediction.interval(0.95)
        errors.append((prediction.mean - y_test).square().sum(1).mean())
        assert model.converged
        assert all(0.002 <= value <= 0.003 for value in model.R.diagonal())
        assert 0.92 <= ((lower < y_test) & (y_test < upper)).double().mean() <= 0.98
    assert np.median(errors) <= 0.0060
    assert max(errors) <= 0.0065


def test_classic_reaches_the_papers_robot_arm_error(public_data):
    x, y, x_test, y_test = split(public_data("robot_arm_mackay.csv"), ["x1", "x2"], ["y1", "y2"])
    torch.manual_seed(0)
    model = StateSpaceModel(MLP(2, 2, 20, "sigmoid"), "classic")
    model.fit(x, y, max_iter=30, progress=False)
    assert (model.predict(x_test).mean - y_test).square().sum(1).mean() <= 0.0081


def test_simple_regression():
    torch.manual_seed(0)
    x = torch.randn(700, 2)
    y = 4 * torch.sin(x[:, 0] - 2) + 2 * x[:, 1] + 5 + 0.5**0.5 * torch.randn(700)
    model = StateSpaceModel(MLP(2, 1, 4, "sigmoid"), drift=True).fit(x, y, progress=False)
    assert model.R.item() == pytest.approx(0.5, rel=0.15)
    assert model.history[0]["trace_Q"] > 0 == model.Q.trace()


def test_nile(public_data):
    table = pd.read_csv(public_data("nile.csv"))
    model = StateSpaceModel(Constant()).fit(np.zeros(100), table.volume, table.year, progress=False)
    assert model.R.item() == pytest.approx(15099, rel=0.05)
    assert model.Q.item() == pytest.approx(1469.1, rel=0.15)


def test_tremor(public_data):
    x, y, x_test, y_test = split(public_data("tremor.csv"), ["x1", "x2"], ["label"])
    torch.manual_seed(0)
    model = StateSpaceModel(MLP(2, 1, 10, "sigmoid"), drift=False).fit(x, y, progress=False)
    assert ((model.predict(x_test).mean > 0.5) != y_test).double().mean() <= 0.17


def test_fine_structure_is_not_taken_for_noise():
    torch.manual_seed(0)
    x = 6 * torch.rand(150, 1) - 3
    y = torch.sin(4 * x) + 0.2 * torch.randn(150, 1)
    model = StateSpaceModel(MLP(1, 1), drift=False).fit(x, y, progress=False)
    assert model.R.item() == pytest.approx(0.04, rel=0.3)


def test_noise_is_not_taken_for_structure():
    torch.manual_seed(0)
    x = torch.randn(1200, 8)
    y = x[:, 0] + torch.randn(1200)
    model = StateSpaceModel(MLP(8, 1), drift=False).fit(x[:200], y[:200], progress=False)
    assert (model.predict(x[200:]).mean - x[200:, 0]).square().mean() < 0.1


def test_drift_is_found_from_a_start_without_it():
    torch.manual_seed(0)
    x = torch.randn(400, 1)
    y = x.tanh() + 0.05 * torch.randn(400, 1).cumsum(0) + 0.1 * torch.randn(400, 1)
    model = StateSpaceModel(MLP(1, 1, 4), Q=0.0).fit(x, y, progress=False)
    assert model.trace_Q > 0
    assert model.R.item() == pytest.approx(0.01, rel=0.3)
