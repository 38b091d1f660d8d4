"""`update` under the Kronecker form: gross errors, new inputs and new classes."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchem
from torchem import StateSpaceModel, TorchemError
from torchem.weights.class_moments import ClassFeatures


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def mlp(inputs, outputs):
    hidden = nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(32, outputs))


def loader(x, y):
    return DataLoader(TensorDataset(x, y), 64, shuffle=True)


def sales(rows, promoted=0.0):
    """The noise is 0.1, and a promotion adds 10."""
    x = torch.randn(rows, 4)
    x[:, 3] = torch.rand(rows) < promoted
    return x, x[:, 0].sin() + 0.5 * x[:, 1] + 10 * x[:, 3] + 0.1 * torch.randn(rows)


@pytest.fixture(scope="module")
def fitted():
    torch.manual_seed(0)
    return StateSpaceModel(mlp(4, 1), covariance="kronecker").fit(*sales(800), progress=False)


@pytest.fixture
def model(fitted):
    return copy.deepcopy(fitted)


def rmse(model, x, y):
    return float((model.predict(x).mean - y).square().mean().sqrt())


def assert_sound(model):
    x, y = sales(1000)
    assert rmse(model, x, y) < 0.15 and model.predict(x).std.mean() < 0.15


@pytest.mark.parametrize(("rows", "errors"), [(1, 1), (100, 1), (100, 20)])
def test_gross_errors_are_doubted_and_leave_the_error_bars_alone(model, rows, errors):
    x, y = sales(rows)
    y[:errors] = -9999
    twin = copy.deepcopy(model)
    assert torch.equal(model.update(x, y).doubted, y == -9999)
    assert twin.update(loader(x, y)).doubted.sum() == errors
    assert_sound(model)
    assert_sound(twin)


def test_far_rows_that_agree_are_learned(model):
    (x, y), (new, wanted) = sales(300), sales(1000)
    assert not model.update(loader(x, y + 3 * (x[:, 0] > 1.2))).doubted.any()
    far = new[:, 0] > 1.5
    assert rmse(model, new[far], wanted[far] + 3) < 0.75  # Of a step of 3.


def test_a_shift_that_comes_row_by_row_is_not_doubted_for_long(model):
    x, y = sales(8)
    doubted = [bool(model.update(x[[row]], y[[row]] + 3).doubted) for row in range(8)]
    assert doubted[0] and not any(doubted[5:])


@pytest.mark.parametrize("value", [1e3, 1e8, 9.96921e36])
def test_a_huge_input_is_learned_or_refused_as_bad_data(model, value):
    x, y = sales(200)
    x[5, 2] = value
    try:
        model.update(loader(x, y))
    except TorchemError as error:
        assert "huge input" in str(error)
    assert_sound(model)


@pytest.mark.parametrize("drift", [False, True])
@pytest.mark.parametrize("promoted", [0.05, 0.5])
def test_an_input_that_was_constant_in_the_fit_is_learned(model, drift, promoted):
    model.drift = drift
    model.update(loader(*sales(300, promoted)))
    assert rmse(model, *sales(1000, 1)) < 1 and rmse(model, *sales(1000)) < 0.25


def clusters(centres, kinds, rows):
    y = torch.tensor(kinds)[torch.randint(len(kinds), (rows,))]
    return centres[y] + 1.5 * torch.randn(rows, centres.shape[1]), y


@pytest.mark.parametrize("drift", [True, False])
def test_classes_that_arrive_later_do_not_wipe_out_the_earlier_ones(drift, tmp_path):
    """They lie well apart: their means recognise over 90%."""
    centres = 2 * torch.randn(6, 10)
    model = StateSpaceModel(mlp(10, 6), "calibrated", "categorical", "kronecker", drift)
    model.fit(loader(*clusters(centres, [0, 1], 400)), progress=False)
    for kinds in [2, 3], [4, 5]:
        model.save(tmp_path / "model.pt")
        model = torchem.load(tmp_path / "model.pt", network=mlp(10, 6))
        model.update(loader(*clusters(centres, kinds, 400)))
    x, y = clusters(centres, range(6), 3000)
    right = (model.predict(x).probs.argmax(1) == y).double()
    assert min(float(right[y == kind].mean()) for kind in range(6)) > 0.7


@pytest.mark.parametrize(("likelihood", "count"), [("categorical", 6), ("bernoulli", 2)])
def test_a_new_mix_of_classes_is_no_drift_but_swapped_labels_are(likelihood, count):
    centres = torch.randn(count, 10)
    centres[1] = centres[0] + 0.5 * torch.randn(10)  # The hardest two.
    network = mlp(10, count if count > 2 else 1)
    model = StateSpaceModel(network, likelihood=likelihood, covariance="kronecker", drift=True)
    model.fit(*clusters(centres, range(count), 1500), progress=False)
    x, y = clusters(centres, range(count), 4000)
    before = model.predict(x).log_prob(y).mean()
    model.update(*clusters(centres, [0, 1] if count > 2 else [1], 500))
    assert model.trace_Q == 0 and model.predict(x).log_prob(y).mean() > before - 0.03
    model.update(x[:500], count - 1 - y[:500])
    assert model.trace_Q > 0


def test_new_classes_of_images_are_told_from_the_earlier_ones_by_their_features():
    """The patterns lie well apart: a fit on all four classes gets over 95% right."""
    patterns = torch.randn(4, 36)

    def images(kinds, rows):
        x, y = clusters(patterns, kinds, rows)
        return x.view(-1, 1, 6, 6), y

    network = nn.Sequential(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(64, 4))
    model = StateSpaceModel(network, likelihood="categorical", covariance="kronecker")
    model.fit(*images([0, 1], 600), progress=False)
    model.update(*images([2, 3], 600))
    x, y = images(range(4), 2000)
    right = (model.predict(x).probs.argmax(1) == y).double()
    assert min(float(right[y == kind].mean()) for kind in range(4)) > 0.75
    assert model.state.fitted.covariance.class_features is None  # No class is missing any more.


def test_made_up_rows_have_their_class_s_mean_and_covariance():
    x = torch.randn(4000, 5).double() @ torch.randn(5, 5).double() + 3
    y = nn.functional.one_hot(torch.ones(4000).long(), 2).double()
    features = ClassFeatures("", x.new_zeros(3, 2, 5), x.new_zeros(2, 5, 5))
    for rows in slice(1500), slice(1500, None):
        features = features.with_rows(x[rows], y[rows], y[rows, 1])
    made_up, classes = features.finished().sampler()(50_000)
    assert classes.all()
    torch.testing.assert_close(made_up.mean(0).double(), x.mean(0), atol=0.05, rtol=0)
    torch.testing.assert_close(made_up.T.cov().double(), x.T.cov(), atol=0.15, rtol=0.02)


def test_a_network_that_fits_its_rows_keeps_the_other_classes():
    centres, network = 1.2 * torch.randn(6, 10), mlp(10, 6)
    (x, y), (x_test, y_test) = (clusters(centres, range(6), rows) for rows in (600, 4000))
    optimiser = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(400):
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(x), y).backward()
        optimiser.step()
    model = StateSpaceModel(network, likelihood="categorical", covariance="kronecker")
    model.fit_uncertainty(*clusters(centres, range(6), 300), held_out=True)
    before = (model.predict(x_test).labels == y_test.numpy()).mean()
    model.update(*clusters(centres, [0, 1], 600))
    assert (model.predict(x_test).labels == y_test.numpy()).mean() > before - 0.02
