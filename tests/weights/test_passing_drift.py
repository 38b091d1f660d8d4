"""Drift on two time scales, and targets that come late."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from torch import nn

import torchem
from torchem.weights.passing import Passing

KEPT, SPREAD, NOISE, FITTED = 0.8, 3.0, 1.0, 720


def hourly(spread=SPREAD, rows=1680):
    """A fixed function, a disturbance that fades, and noise."""
    random = np.random.default_rng(0)
    x = random.normal(size=rows)
    disturbance = lfilter([spread * (1 - KEPT**2) ** 0.5], [1, -KEPT], random.normal(size=rows))
    y = 4 * x + disturbance + NOISE * random.normal(size=rows)
    return pd.DataFrame({"time": pd.date_range("2024", periods=rows, freq="h"), "x": x, "y": y})


@pytest.fixture(scope="module", params=["network", "committee"])
def fitted(request):
    torch.manual_seed(0)
    is_one = request.param == "network"
    model = torchem.StateSpaceModel(nn.Linear(1, 1)) if is_one else torchem.Committee(members=3)
    return model.fit(hourly()[:FITTED], "y", "time", progress=False)


def test_the_noise_and_the_rate_of_fading_are_found(fitted):
    passing = next(state.fitted.passing for state in fitted._states if state.fitted.passing)
    assert math.exp(-passing.rate) == pytest.approx(KEPT, abs=0.1)
    assert float(fitted.R) == pytest.approx(NOISE**2, rel=0.5)


@pytest.mark.parametrize("delays", ["a day", "ten days", "jumbled"])
def test_late_targets_leave_the_errors_the_intervals_and_the_variances_as_they_should_be(
    fitted, delays
):
    model, table = copy.deepcopy(fitted), hourly()
    block, due = 240 if delays == "ten days" else 24, np.arange(len(table))
    due += np.random.default_rng(1).integers(0, 72, len(due)) * (delays == "jumbled")
    each = []
    for start in range(FITTED, len(table), block):
        rows = table[start : start + block]
        predicted, y = model.predict(rows), torch.tensor(rows.y.to_numpy())
        low, high = predicted.interval()
        each.append(torch.stack([(predicted.mean - y) ** 2, (low < y) & (y < high)]))
        model.update(table[(due >= start) & (due < start + block) & (table.index >= FITTED)])
    error, coverage = torch.cat(each, 1).mean(1)
    # The fixed function alone would have this error, and a random walk nearly twice as much.
    assert error < 1.12 * (table.y - 4 * table.x)[FITTED:].pow(2).mean()
    assert 0.92 < coverage < 0.985
    assert 0.6 < float(model.R / fitted.R) < 1.6
    assert model.trace_Q < 3 * fitted.trace_Q


def test_the_next_row_is_predicted_as_by_the_true_models_filter(fitted):
    table, state, variance, best = hourly(), 0.0, SPREAD**2, []
    for residual in table.y - 4 * table.x:
        state, variance = KEPT * state, KEPT**2 * variance + SPREAD**2 * (1 - KEPT**2)
        best.append(residual - state)
        gain = variance / (variance + NOISE**2)
        state, variance = state + gain * best[-1], (1 - gain) * variance
    errors = copy.deepcopy(fitted).update(table[FITTED:]).mean.numpy() - table.y[FITTED:]
    assert errors.std() < 1.03 * np.std(best[FITTED:])


def test_steady_rows_get_no_passing_part_and_keep_their_intervals():
    torch.manual_seed(0)
    table = hourly(spread=0)
    model = torchem.Committee().fit(table[:FITTED], "y", "time", progress=False)
    assert not any(state.fitted.passing for state in model._states)
    model.update(table[FITTED:-240])
    assert model.predict(table[-240:]).std.max() < 1.3 * NOISE


def test_every_call_agrees_on_what_has_faded_and_a_file_keeps_it(fitted, tmp_path):
    rows = hourly()[FITTED : FITTED + 30]
    predicted, posterior = fitted.predict(rows), fitted.posterior(rows)
    assert posterior.mean[:, 0] == pytest.approx(predicted.mean, abs=1e-6)
    assert posterior.covariance_matrix.diagonal() == pytest.approx(posterior.variance[:, 0])
    drawn = posterior.sample((20_000,), seed=0)[..., 0].T.cov()
    assert drawn == pytest.approx(posterior.covariance_matrix, abs=0.06 * float(drawn.max()))
    fitted.save(tmp_path / "model.pt")
    followed = torchem.load(tmp_path / "model.pt").update(rows)
    assert followed.mean[0] == pytest.approx(float(predicted.mean[0]))
    assert followed.std[0] == pytest.approx(float(predicted.std[0]))
    assert torch.equal(followed.mean, copy.deepcopy(fitted).update(rows).mean)
    mean, std = fitted.export()(torch.tensor(rows[["x"]].to_numpy()[:1]))
    torch.testing.assert_close((mean, std), (predicted.mean[:1], predicted.std[:1]))


def test_without_a_lasting_drift_the_two_stages_are_the_exact_gaussian_process():
    torch.manual_seed(0)
    x, y, times = torch.randn(41, 2).double(), torch.randn(41).double(), torch.rand(41).cumsum(0)
    network, fixed = nn.Linear(2, 1, bias=False).double(), {"R": "fixed"}
    model = torchem.StateSpaceModel(
        network, R=0.5, adapt="fixed", drift=False, standardize=False, structure=fixed
    ).fit(x[:1], y[:1], times=times[:1].double(), progress=False)
    state, basis = model.state, torch.randn(2, 2).double()
    passing = Passing.unseen(basis, torch.tensor([2.0, 0.3]).double(), 0.4, 1.0)
    state.posterior, mean = state.fitted._replace(passing=passing), state.fitted.mean
    P, steps = state.fitted.covariance.values, times[1:].double() / state.units.time_step
    model.update(x[1:31], y[1:31], times[1:31].double())
    found = model.predict(x[31:], times[31:].double())
    Phi, fading = x[1:] @ basis.T, (-0.4 * (steps - steps[:, None]).abs()).exp()
    K = x[1:] @ P @ x[1:].T + 0.5 * (Phi * passing.variances @ Phi.T * fading + torch.eye(40))
    gain = torch.linalg.solve(K[:30, :30], K[:30, 30:]).T
    assert found.mean == pytest.approx(x[31:] @ mean + gain @ (y[1:31] - x[1:31] @ mean))
    assert found.std**2 == pytest.approx((K[30:, 30:] - gain @ K[:30, 30:]).diagonal())


def test_classes_that_come_in_spells_get_a_passing_part():
    table = hourly(spread=5.0)
    table["y"] = np.where(table.y > 0, "up", "down")
    models = [torchem.Committee(members=2, drift=drift) for drift in ("auto", False)]
    losses = [
        -model.fit(table[:FITTED], "y", "time", progress=False)
        .update(table[FITTED:])
        .log_prob(table.y[FITTED:])
        .mean()
        for model in models
    ]
    assert any(state.fitted.passing for state in models[0]._states)
    assert losses[0] < 0.9 * losses[1]


@pytest.mark.parametrize("calls", [1, 12])
def test_a_late_batch_leaves_the_present_as_it_is(fitted, calls):
    model, table = copy.deepcopy(fitted), hourly()[FITTED : FITTED + 61]
    model.update(pd.concat([table[:20], table[32:60]]))
    before = model.predict(table[60:])
    for rows in np.array_split(np.arange(20, 32), calls):
        model.update(table.iloc[rows])
    after = model.predict(table[60:])
    assert abs(after.mean - before.mean) < 0.3 * before.std and after.std < 1.1 * before.std


def test_a_live_model_goes_on_beyond_an_inputs_range_as_a_loaded_one_does(fitted, tmp_path):
    rows = hourly()[FITTED : FITTED + 2].assign(x=[4.0, 8.0])
    fitted.save(tmp_path / "model.pt")
    live, loaded = (one.predict(rows).mean for one in (fitted, torchem.load(tmp_path / "model.pt")))
    assert live == pytest.approx(loaded) and live[1] > live[0] + 4


@pytest.mark.parametrize("seed", range(4))
def test_a_series_without_inputs_is_followed(seed):
    torch.manual_seed(seed)
    table = hourly()[300 * seed :].drop(columns="x")
    model = torchem.Committee().fit(table[:300], "y", "time", progress=False)
    errors = model.update(table[300:400]).mean.numpy() - table.y[300:400]
    assert errors.std() < 1.1 * table.y.std() and model.trace_Q < 100 * table.y.var()


def test_several_targets_may_be_named():
    table = hourly()[:60].assign(z=lambda rows: -rows.y)
    model = torchem.Committee(members=1).fit(table, ["y", "z"], "time", progress=False)
    assert model.schema.targets == ["y", "z"] and model.schema.inputs == ["x"]
