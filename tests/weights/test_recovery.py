"""A stream takes back what bad rows made it believe, and learns what was constant at first."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchem
from torchem import Committee, StateSpaceModel
from torchem.networks import MLP

NOISE = 0.1
pytestmark = pytest.mark.filterwarnings("ignore:The input")


def rows(count, seed=1):
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, 2))
    return x, np.tanh(x[:, 0]) + 0.5 * x[:, 1] + NOISE * random.normal(size=count)


def fit(model, *batch, **options):
    return model.fit(*batch, max_iter=15, progress=False, **options)


def rmse(found, y, start):
    return float(np.sqrt(np.mean((found.mean.numpy() - y)[start:] ** 2)))


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    return fit(StateSpaceModel(MLP(2, 1, 5)), *rows(200, 0), np.arange(-200, 0))


@pytest.fixture
def model(trained):
    return copy.deepcopy(trained)


@pytest.mark.parametrize(
    ("codes", "place"),
    [
        ([-9999] * 5, "y"),
        ([-9999] * 200, "y"),
        ([5] * 8, "y"),
        ([9999, -1, 65535, -9999, -9999] * 4, "y"),
        ([1e30] * 6, "y"),
        ([-9999] * 5, "x"),
        ([-9999] * 8, "xy"),
    ],
)
def test_a_burst_of_error_codes_is_forgotten_ten_rows_after_it(model, codes, place):
    x, y = rows(200 + len(codes))
    burst = slice(50, 50 + len(codes))
    for name in place:
        (y if name == "y" else x[:, 1])[burst] = codes
    found = model.update(x, y)
    assert rmse(found, y, burst.stop + 10) < 1.4 * NOISE
    assert found.std[burst.stop + 10 :].max() < 3 * NOISE


@pytest.mark.parametrize(
    "make",
    [
        lambda: StateSpaceModel(MLP(2, 1, 5)),
        lambda: fit(StateSpaceModel(MLP(2, 1, 5), drift=False), *rows(200, 0)),
        lambda: fit(StateSpaceModel(MLP(2, 1, 5), covariance="diagonal"), *rows(200, 0)),
        lambda: fit(Committee(members=2), *rows(200, 0)),
    ],
    ids=["cold", "static", "diagonal", "automatic"],
)
def test_other_models_forget_a_burst_too(make):
    x, y = rows(350)
    y[100:130] = -9999
    assert rmse(make().update(x, y), y, 140) < 1.4 * NOISE


def test_a_burst_after_a_true_jump_returns_to_the_new_level_however_the_rows_come(model, tmp_path):
    x, y = rows(260)
    y[20:] += 3
    y[150:160] = -9999
    whole, means = copy.deepcopy(model).update(x, y), []
    assert rmse(whole, y, 170) < 1.4 * NOISE
    for at in range(len(y)):
        means.append(model.update(x[at, None], y[at, None]).mean)
        if at == 160:
            model.save(tmp_path)
            model = torchem.load(tmp_path)
    assert_close(torch.cat(means), whole.mean, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("call", [1, 20])
@pytest.mark.parametrize(("typed", "is_blank"), [(1e6, False), (70, False), (1e6, True)])
def test_a_time_far_ahead_costs_no_later_row(model, typed, is_blank, call, tmp_path):
    (x, y), times = rows(160), np.arange(160.0)
    times[39], y[39] = typed, np.nan if is_blank else y[39]
    for at in range(0, 40, call):
        model.update(*(part[at : at + call] for part in (x, y, times)))
    model.save(tmp_path)
    model, parts = torchem.load(tmp_path), range(40, 160, call)
    found = [model.update(*(part[at : at + call] for part in (x, y, times))) for at in parts]
    assert all(one.learned.all() for one in found)
    errors = torch.cat([one.mean for one in found]).numpy() - y[40:]
    assert errors[20:].std() < 1.4 * NOISE
    assert model.state.posterior.last_time == 159


def test_a_late_row_counts_as_of_now(model):
    x, y = rows(6)
    model.update(x[:3], y[:3], [500, 501, 502])
    punctual = copy.deepcopy(model)
    assert model.update(x[3:5], y[3:5], [5, 503]).learned.all()
    punctual.update(x[3:5], y[3:5], [502, 503])
    assert_close(model.predict(x[5:]).mean, punctual.predict(x[5:]).mean)


def test_a_stream_follows_a_change_after_three_mistyped_times():
    x, times = torch.randn(400, 1), torch.arange(400.0)
    y = torch.where(times < 200, 2.0, -2.0) * x[:, 0] + 0.1 * torch.randn(400)
    times[160:163] += 3650
    model = fit(StateSpaceModel(MLP(1, 1, [])), x[:150], y[:150], times[:150])
    model.update(x[150:170], y[150:170], times[150:170])
    assert rmse(model.update(x[170:], y[170:], times[170:]), y[170:].numpy(), -100) < 0.15


@pytest.mark.parametrize(
    ("kind", "wrong"),
    [("fitted", 99), ("cold", 0), ("cold", 99), ("committee", 109), ("kronecker", 109)],
)
def test_every_model_learns_on_after_a_mistyped_time(kind, wrong):
    (x, y), times = rows(300), np.arange(300.0)
    times[wrong] = 1e5
    settings = {"covariance": "kronecker"} if kind == "kronecker" else {}
    model = Committee(MLP(2, 1, 5), 2) if kind == "committee" else None
    model = model or StateSpaceModel(MLP(2, 1, 5), **settings)
    start = 0 if kind == "cold" else 100
    if start:
        fit(model, x[:start], y[:start], times[:start])
    if wrong >= start:
        model.update(*(part[start : wrong + 1] for part in (x, y, times)))
    found = model.update(*(part[wrong + 1 :] for part in (x, y, times)))
    assert found.learned.all()
    assert kind == "kronecker" or rmse(found, y[wrong + 1 :], -100) < 1.5 * NOISE


@pytest.mark.parametrize("wrong", [79, 85])
def test_a_table_with_lags_goes_on_after_a_mistyped_year(wrong):
    x, y = rows(120)
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=120), "a": x[:, 0], "b": x[:, 1]})
    frame.loc[wrong, "day"] += pd.DateOffset(years=18)
    frame["y"], model = y, StateSpaceModel(MLP(3, 1, 5))
    fit(model, frame[:80].drop(columns="y"), frame.y[:80], "day", lags=1)
    if wrong >= 80:
        model.update(frame[80:90])
    found = [model.update(frame[at : at + 10]) for at in (90, 100, 110)]
    assert all(one.learned.all() for one in found)
    assert rmse(found[-1], y[110:], 0) < 2 * NOISE


@pytest.mark.parametrize("wait", [0, 700])
@pytest.mark.parametrize(("offset", "scale"), [(500, 1), (0, 1e3), (0, 1e-3)])
@pytest.mark.parametrize("idle", ["input", "target"])
@pytest.mark.parametrize("automatic", [False, True])
def test_what_was_constant_is_learned_in_any_units_whenever_it_moves(
    automatic, idle, offset, scale, wait
):
    x, y = rows(600 + wait)
    if idle == "input":
        y[: 100 + wait] -= 0.5 * x[: 100 + wait, 1]
        x[: 100 + wait, 1], unit = 0, 1
        x[:, 1] = offset + scale * x[:, 1]
    else:
        y[: 100 + wait], unit = 0, scale
        y = offset + scale * y
    model = torchem.Committee(members=2) if automatic else StateSpaceModel(MLP(2, 1, 5))
    fit(model, x[:100], y[:100])
    found = model.update(x[100:], y[100:])
    assert rmse(found, y[100:], -200) < 2 * NOISE * unit
    low, high = (end.numpy()[-200:] for end in found.interval())
    assert np.mean((low < y[-200:]) & (y[-200:] < high)) > 0.88


def test_a_jump_of_eleven_orders_of_magnitude_leaves_a_sound_covariance():
    x, y = rows(300)
    model = fit(StateSpaceModel(MLP(2, 1, [])), x[:100], 0 * y[:100])
    assert rmse(model.update(x[100:], 1e3 * y[100:]), 1e3 * y[100:], -50) < 300


@pytest.mark.parametrize("step", [1, 70])
def test_a_rare_output_whose_first_values_agree_by_chance_gets_its_true_noise(step):
    x, y = torch.randn(70, 1), torch.randn(70, 2)
    y[torch.arange(70) % 8 > 0, 1] = torch.nan
    y[0, 1], y[8, 1] = 0.5, 0.501
    model = StateSpaceModel(MLP(1, 2, []), drift=False)
    for rows in zip(x.split(step), y.split(step)):
        model.update(*rows)
    assert 0.25 < model.predict(x[:1]).std[0, 1] < 2
