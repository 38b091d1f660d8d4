"""`StateSpaceModel` on awkward input."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torchem import StateSpaceModel, TorchemError, TorchemWarning
from torchem.networks import MLP


def data(rows=60, outputs=1):
    torch.manual_seed(0)
    x = torch.randn(rows, 2, dtype=torch.float64)
    return x, x[:, :1].sin() + x[:, 1:] * torch.arange(outputs) + 0.1 * torch.randn(rows, outputs)


def fitted(x, y, times=None, network=None, max_iter=12, model_class=StateSpaceModel, **settings):
    torch.manual_seed(0)
    network = network or MLP(x.shape[1], y.shape[1], 3)
    return model_class(network, **settings).fit(x, y, times, max_iter, progress=False)


@pytest.mark.parametrize("method", ["calibrated", "classic"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e4), (1e6, 0), (1e-6, 0)])
def test_other_units_give_the_same_fit(scale, offset, method):
    x, y = data(30)
    plain = fitted(x, y, method=method)
    moved = fitted(x * scale + offset, y * scale + offset, method=method)
    expected, found = plain.predict(x), moved.predict(x * scale + offset)
    torch.testing.assert_close((found.mean - offset) / scale, expected.mean, atol=1e-6, rtol=0)
    torch.testing.assert_close(found.std / scale, expected.std, atol=1e-6, rtol=0)
    torch.testing.assert_close(moved.R / scale**2, plain.R, atol=0, rtol=1e-5)
    torch.testing.assert_close(moved.Q / scale**2, plain.Q, atol=0, rtol=1e-5)


@pytest.mark.parametrize("method", ["calibrated", "classic"])
def test_degenerate_columns_and_a_constant_target(method):
    x, y = data(25)
    x = torch.cat([x, x[:, :1], x[:, :1] + 1e-12, 0 * x[:, :1] + 7], dim=1)
    y = torch.cat([y, 0 * y + 3], dim=1)
    prediction = fitted(x, y, method=method, max_iter=40).predict(x)
    assert prediction.std.isfinite().all() and (prediction.std > 0).all()
    assert (prediction.mean - y).abs().mean(0).lt(torch.tensor([0.2, 0.01])).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dtypes_are_respected(dtype):
    x, y = data()
    model = fitted(x.to(dtype), y.to(dtype))
    assert {model.predict(x).mean.dtype, model.R.dtype} == {dtype}
    assert {weight.dtype for weight in model.network.parameters()} == {torch.float32}


def test_almost_no_noise_keeps_the_covariance_positive():
    x, _ = data(5000)
    y = x.sum(1, keepdim=True) + 1e-7 * torch.randn(5000, 1)
    model = StateSpaceModel(nn.Linear(2, 1)).fit(x, y, max_iter=200, tol=0, progress=False)
    P = model.state_dict()["state"]["posterior"]["covariance"]["values"]
    torch.testing.assert_close(P, P.T, atol=0, rtol=1e-12)
    assert torch.linalg.eigvalsh(P).min() >= 0
    assert len(model.history) == 200
    assert (model.predict(x).mean - y).abs().max() < 1e-5


def test_masked_entries_are_missing_ones():
    x, y = data(outputs=2)
    mask = np.zeros(y.shape, bool)
    mask[::2, 0] = mask[1::2, 1] = mask[0] = mask[-1] = True
    masked = fitted(x, np.ma.array(y.numpy() + 1e6 * mask, mask=mask)).predict(x)
    plain = fitted(x, y.masked_fill(torch.tensor(mask), torch.nan)).predict(x)
    assert torch.equal(masked.mean, plain.mean)
    assert (plain.mean - y).square().mean() < 0.05


def test_frozen_and_fixed_parts_stay_so_after_every_iteration():
    x, y = data(20)
    network = MLP(2, 1, 3)
    frozen = network[0].requires_grad_(False).weight.clone()
    structure = {"R": "fixed", "Q": "fixed", "A": "diagonal"}
    model = StateSpaceModel(network, "classic", R=0.3, Q=0.007, structure=structure)
    model.begin([(x, y)])
    for _ in range(4):
        model.iterate()
        assert torch.equal(network[0].weight, frozen)
        assert model.R.item() == 0.3 and model.history[-1]["R_0"] == pytest.approx(0.3)
        assert torch.equal(model.Q, 0.007 * torch.eye(4, dtype=torch.float64))
        assert model.history[-1]["trace_Q"] == pytest.approx(0.028)
        assert model.A.count_nonzero() == model.A.diagonal().count_nonzero() == 4


def test_dropout_and_batch_norm_are_left_as_found():
    x, y = data()
    network = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    twin = copy.deepcopy(network)
    first = fitted(x, y, network=network).predict(x)
    with torch.inference_mode():
        second = fitted(x, y, network=twin).predict(x)
    assert torch.equal(first.mean, second.mean) and torch.equal(first.std, second.std)
    assert network.training and not network[1].running_mean.any()


def test_an_embedding_gets_its_integers():
    torch.manual_seed(0)
    x = torch.randint(4, (80, 1))
    y = torch.tensor([3.0, -1, 0, 7])[x] + 0.1 * torch.randn(80, 1)
    model = fitted(x, y, network=nn.Sequential(nn.Embedding(4, 1), nn.Flatten()))
    assert model.predict([[0], [3]]).mean.flatten().tolist() == pytest.approx([3, 7], abs=0.1)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3)])
def test_results_take_the_targets_shape(shape):
    x, y = data(outputs=int(np.prod(shape)))
    network = nn.Sequential(nn.Linear(2, y.shape[1]), nn.Unflatten(1, shape or (1,)))
    y = y.reshape(60, *shape)
    model = fitted(x, y, network=network)
    assert model.predict(x).std.shape == model.smooth(x, y).innovations.shape == y.shape


def test_data_frames_are_matched_by_name():
    x, y = data()
    frame = pd.DataFrame(x.numpy(), columns=["a", "b"])
    model = fitted(frame, y)
    assert torch.equal(model.predict(frame[["b", "a"]]).mean, model.predict(x).mean)
    with pytest.raises(TorchemError, match=r"lacks the columns \['b'\]"):
        model.predict(frame[["a"]])


def test_dates_in_any_order_equal_sorted_days():
    x, y = data()
    days, order = torch.arange(60.0) ** 1.5 // 1, torch.randperm(60)
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days.numpy(), unit="D")
    plain = fitted(x, y, days, max_iter=3)
    dated = fitted(x[order], y[order], dates[order.numpy()], max_iter=3)
    torch.testing.assert_close(dated.Q, plain.Q)
    along = dated.smooth(x[order], y[order], dates[order.numpy()])
    torch.testing.assert_close(along.mean, plain.smooth(x, y, days).mean[order])


def test_smoothing_the_training_rows_of_a_static_fit_gives_that_fit():
    x, y = data()
    model = fitted(x, y, drift=False)
    torch.testing.assert_close(model.smooth(x, y).mean, model.predict(x).mean)
    torch.testing.assert_close(model.smooth(x, y).std, model.predict(x).std)


def test_a_table_sorted_by_its_target_fits_as_well_as_any_other():
    """Only times give order, so sorted rows are no drift. Their order does get a word."""
    x = torch.randn(600, 2)
    y = x.sum(1) + 0.5 * torch.randn(600)
    order = y[:200].argsort()
    with pytest.warns(TorchemWarning, match="independent.*drift=True"):
        model = StateSpaceModel(nn.Linear(2, 1)).fit(x[order], y[order] + order.sort().values / 100)
    assert model.trace_Q == 0
    found = StateSpaceModel(nn.Linear(2, 1)).fit(x[order], y[order]).predict(x[200:])
    lower, upper = found.interval()
    assert (found.mean - y[200:]).std() < 0.55
    assert ((lower < y[200:]) & (y[200:] < upper)).double().mean() > 0.9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x.index_fill(0, torch.tensor(4), torch.nan), y), "nan at row 4, column 0"),
        (lambda x, y: (x, y / (torch.arange(60) != 7)[:, None]), "inf at row 7"),
        (lambda x, y: (x, y[1:]), "59 rows"),
        (lambda x, y: (x, y.repeat(1, 2)), r"targets have shape \(60, 2\)"),
        (lambda x, y: (x.repeat(1, 2), y), "network fails"),
        (lambda x, y: (x, y * torch.nan), "no observed value"),
        (lambda x, y: (x[:0], y[:0]), "empty"),
        (lambda x, y: ([["a", "b"]] * 60, y), "array of numbers"),
        (lambda x, y: (x, y, [1, 2]), "one for each"),
    ],
)
def test_bad_data_is_refused_and_the_earlier_fit_kept(change, message):
    x, y = data()
    model = fitted(x, y, max_iter=2)
    before = model.predict(x).mean
    with pytest.raises(TorchemError, match=message):
        model.fit(*change(x, y), progress=False)
    assert torch.equal(model.predict(x).mean, before)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "clasic"}, "calibrated"),
        ({"structure": {"A": "full"}}, "fixed.*calibrated"),
        ({"structure": {"S": "full"}}, "key of structure"),
        ({"R": -1}, "positive"),
        ({"Q": [1, 2]}, "shape"),
        ({"Q": 1, "drift": False}, "do not move"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(TorchemError, match=message):
        fitted(*data(), **settings)


def test_a_subclass_replaces_one_update_and_the_transition():
    class Forgetful(StateSpaceModel):
        def transition(self):
            return 0.99

        def update_R(self, expectations):
            return torch.full((1, 1), 0.125, dtype=torch.float64)

    model = fitted(*data(20), max_iter=2, model_class=Forgetful, standardize=False)
    assert model.history[1]["R_0"] == 0.125
    assert model.A.diagonal().unique().tolist() == [0.99]


def test_a_diverging_iteration_is_rolled_back():
    class Unlucky(StateSpaceModel):
        def update_R(self, expectations):
            return super().update_R(expectations) * (torch.nan if len(self.history) == 2 else 1)

    x, y = data()
    with pytest.warns(TorchemWarning, match="Iteration 4 diverged"):
        model = fitted(x, y, max_iter=25, model_class=Unlucky)
    assert pd.DataFrame(model.history).notna().all(axis=None)
    assert (model.predict(x).mean - y).square().mean() < 0.02


def test_a_run_cut_short_still_has_honest_intervals():
    x, y = data(400)
    lower, upper = fitted(x[:200], y[:200], max_iter=3, drift=False).predict(x[200:]).interval()
    assert 0.88 < ((lower < y[200:]) & (y[200:] < upper)).double().mean() < 0.995


def test_dates_may_be_text_or_periods_but_not_mixed_with_numbers():
    x, y = data(10)
    days = pd.date_range("2024-01-01", periods=10)
    dated, counted = fitted(x, y, days, max_iter=2), fitted(x, y, max_iter=2)
    for times in (days.astype(str), days.to_period()):
        assert torch.equal(dated.smooth(x, y, times).mean, dated.smooth(x, y, days).mean)
    with pytest.raises(TorchemError, match="trained with dates"):
        dated.predict(x, range(10))
    with pytest.raises(TorchemError, match="without times"):
        counted.update(x, y, days)
    assert counted.update(x[:1], 0.3).learned.all()


def test_likely_slips_are_named():
    x, y = data(10)
    with pytest.warns(TorchemWarning, match="only 3 observed"):
        fitted(x[:3], y[:3], max_iter=1)
    with pytest.raises(TorchemError, match=r"Row 4, column 'b': 'n/d' is not a number"):
        fitted(pd.DataFrame({"a": range(10), "b": [1, 2, 3, 4, "n/d"] * 2}), y)
