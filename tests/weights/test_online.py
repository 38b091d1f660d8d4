"""Row-by-row learning, committees and the drift report."""

import copy
import io

import pandas as pd
import pytest
import torch
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from torch.testing import assert_close

import torchem
from torchem import Committee, StateSpaceModel, TorchemError, TorchemWarning
from torchem.networks import MLP

RULES = ["em", "fixed", "evidence", "map", "sutton", "jazwinski"]
NOISE = 0.1


def series(rows=300, jump_at=None, seed=0):
    torch.manual_seed(seed)
    x = torch.randn(rows, 2, dtype=torch.float64)
    y = x[:, 0].tanh() + 0.5 * x[:, 1] + NOISE * torch.randn(rows)
    return x, y + (0 if jump_at is None else 2.0 * (torch.arange(rows) >= jump_at))


def new(kind=StateSpaceModel, hidden=3, **settings):
    torch.manual_seed(0)
    return kind(MLP(2, 1, hidden).double(), **settings)


@pytest.fixture(scope="module")
def trained():
    return new().fit(*series(150), max_iter=40, progress=False)


@pytest.fixture
def model(trained):
    return copy.deepcopy(trained)


def test_a_linear_network_equals_statsmodels_kalman_filter():
    x, y = series(60, jump_at=40)
    y[[35, 36, 50]] = torch.nan
    times = torch.tensor([1.0, 1, 0, 1, 3]).repeat(12).cumsum(0)
    fixed = dict.fromkeys(("R", "Q", "Pi"), "fixed")
    model = new(hidden=[], standardize=False, R=0.04, Q=0.01, Pi=2.0, structure=fixed)
    found = model.fit(x[:30], y[:30], times[:30], 2, progress=False).update(
        x[30:], y[30:], times[30:]
    )

    eye = torch.eye(3).double().numpy()
    peer = KalmanFilter(1, 3, transition=eye, selection=eye, obs_cov=[[0.04]])
    peer.bind(y.numpy().copy())
    peer["design"] = torch.cat([x, 1 + 0 * x[:, :1]], 1).T[None].numpy()
    peer["state_cov"] = 0.01 * eye[..., None] * times.diff(append=times[-1:]).numpy()
    peer.initialize_known([0.0] * 3, 2.01 * eye)
    exact = peer.filter()
    assert_close(found.mean.numpy(), exact.forecasts[0, 30:])
    assert_close(found.std.square().numpy(), exact.forecasts_error_cov[0, 0, 30:])
    assert_close(found.surprise.numpy(), abs(exact.standardized_forecasts_error[0, 30:]))


@pytest.mark.parametrize("kind", [StateSpaceModel, Committee])
@pytest.mark.parametrize("rule", RULES)
def test_neither_the_split_into_calls_nor_a_save_changes_the_result(rule, kind, tmp_path):
    x, y = series(50, jump_at=30)
    y[[3, 20]] = torch.nan
    settings = {"adapt": rule, "warmup": 10} | ({"members": 2} if kind is Committee else {})
    whole, model, parts = new(kind, **settings).update(x, y), new(kind, **settings), []
    for rows in torch.arange(50).split([1, 6, 22, 21]):
        parts.append(model.update(x[rows], y[rows]))
        model.save(tmp_path)
        model = torchem.load(tmp_path)
    assert_close(torch.cat([part.mean for part in parts]), whole.mean)
    assert_close(torch.cat([part.std for part in parts]), whole.std)


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "fixed"])
def test_each_rule_follows_a_jump_that_fixed_variances_do_not(rule):
    """Of a linear network: hidden units would let even a fixed filter find a way."""
    model = new(hidden=[]).fit(*series(150), max_iter=40, progress=False)
    x, y = series(300, jump_at=50, seed=1)
    errors = {}
    for name in (rule, "fixed"):
        other = copy.deepcopy(model)
        other.adapt = name
        errors[name] = (other.update(x, y).mean - y)[150:].square().mean().sqrt()
    assert errors[rule] < 0.7 * errors["fixed"]
    assert rule != "em" or errors[rule] < 2 * NOISE


def test_a_steady_change_is_followed_without_a_random_walks_lag():
    """Any filter for a random walk lags by at least one step of the ramp, which is 0.1."""
    x, _ = series(600)
    y = x.sum(1) + 0.1 * torch.arange(600) + NOISE * torch.randn(600)
    errors = (new(hidden=[]).update(x, y).mean - y)[300:]
    assert errors.mean().abs() < 0.03 and errors.std() < 1.5 * NOISE


def test_the_default_rule_learns_q_and_r_of_a_local_level():
    torch.manual_seed(0)
    y = 0.3 * torch.randn(3000).cumsum(0) + torch.randn(3000)
    model = StateSpaceModel(MLP(1, 1, []))
    prediction = model.update(torch.zeros(3000, 1), y)
    best = (0.09 + (0.09**2 + 4 * 0.09) ** 0.5) / 2 + 1  # The steady innovation variance.
    assert float((prediction.mean - y)[500:].square().mean()) == pytest.approx(best, rel=0.08)
    assert float(model.R) == pytest.approx(1, rel=0.35)
    assert 0.03 < float(model.Q[1, 1]) < 0.27


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_a_cold_start_learns_in_any_units_and_sees_no_later_row(scale):
    x, y = series(400)
    x, y = scale * (x + 10), scale * (y + 10)
    found = new().update(x, y)
    assert (found.mean - y)[200:].square().mean().sqrt() < 1.3 * NOISE * scale
    changed = new().update(x[:20], torch.cat([y[:11], -y[11:20]]))
    assert_close(changed.mean[:12], found.mean[:12])


def test_a_missing_target_and_a_longer_wait_only_widen_the_interval():
    x, y = series(120, jump_at=60)
    model = new().fit(x, y, torch.arange(120), 30, progress=False)
    probe = x[:1].expand(3, -1)
    later = model.predict(probe, times=[120, 130, 400])
    gaps = model.update(probe, [torch.nan] * 3, times=[120, 130, 400])
    assert (later.std.diff() > 0).all()
    assert_close((gaps.mean, gaps.std), (later.mean, later.std))
    assert not gaps.surprise.any() and not gaps.learned.any()


def test_timed_rows_are_learned_once(model):
    x, y = series(6, seed=1)
    times = torch.tensor([200, 200, 201, 201, 201, 202])
    once = copy.deepcopy(model)
    once.update(x, y, times)
    model.update(x[:3], y[:3], times[:3])
    with pytest.warns(TorchemWarning, match="3 of 6 rows"):
        assert model.update(x, y, times).learned.tolist() == [False] * 3 + [True] * 3
    assert_close(model.predict(x).mean, once.predict(x).mean)


@pytest.mark.parametrize("form", ["full", "lowrank", "block", "diagonal"])
def test_the_state_does_not_grow(form, monkeypatch):
    """Once the ledger of rows is full."""
    monkeypatch.setattr("torchem.data.ledger.GENERATION", 512)
    model, sizes = new(covariance=form), []
    for rows in (576, 576):
        x, y = series(rows, seed=len(sizes))
        errors = model.update(x, y).mean - y
        torch.save(model.state_dict(), buffer := io.BytesIO())
        sizes.append(buffer.tell())
    assert sizes[0] == sizes[1]
    assert errors.std() < 2 * NOISE


def test_a_refused_update_changes_nothing(model):
    x, y = series(5)
    before = model.predict(x)
    with pytest.raises(TorchemError, match="shape"):
        model.update(x, torch.stack([y, y], 1))
    assert torch.equal(model.predict(x).std, before.std)


def test_a_committee_predicts_its_members_mixture():
    x, y = series(60)
    committee = new(Committee, members=3).fit(x, y, max_iter=20, progress=False)
    far, each = committee.predict(4 * x), [member.predict(4 * x) for member in committee.members]
    means, stds = (torch.stack([getattr(p, name) for p in each], 1) for name in ("mean", "std"))
    mixture = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.ones_like(means)),
        torch.distributions.Normal(means, stds),
    )
    assert means.std(1).min() > 0
    assert_close((far.mean, far.std), (mixture.mean, mixture.stddev))
    assert_close(far.log_prob(y), mixture.log_prob(y))
    assert_close(mixture.cdf(far.interval(0.9)[1]), 0.95 + 0 * y)
    assert (committee.smooth(x, y).mean - y).std() < 1.2 * NOISE


def test_a_committee_turns_to_the_member_that_predicts_best():
    x, y = series(100)
    committee = new(Committee, members=2, adapt="fixed").fit(x, y, max_iter=20, progress=False)
    committee.members[0].fit(x, -y, max_iter=20, progress=False)
    assert (committee.update(x[:20], y[:20]).mean - y[:20])[3:].std() < 2 * NOISE
    assert committee.shares[1] > 0.9


def test_the_drift_report_says_whether_when_and_where(model):
    assert not model.drift_report(*series(150)).drifts
    assert model.drift_report(*series(200, jump_at=120)).peak_time == pytest.approx(120, abs=6)

    class TwoSlopes(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.steady, self.moving = (torch.nn.Linear(1, 1, bias=False) for _ in range(2))

        def forward(self, x):
            return self.steady(x[:, :1]) + self.moving(x[:, 1:])

    x, _ = series(200)
    times = 10 * torch.arange(200)
    y = x[:, 0] + x[:, 1] * (times > 700) + NOISE * torch.randn(200)
    report = StateSpaceModel(TwoSlopes()).fit(x, y, times, progress=False).drift_report(x, y, times)
    assert report.drifts and report.peak_time == pytest.approx(700, abs=60)
    assert report.layer_shares["moving"] > 0.9 and "'moving'" in str(report)


def test_noise_inputs_rank_last(public_data):
    table = pd.read_csv(public_data("robot_arm_neal_6d.csv")).query("split == 'train'")
    torch.manual_seed(0)
    model = StateSpaceModel(MLP(6, 1, 20)).fit(table.iloc[:, :6], table.y1, progress=False)
    assert set(model.input_relevance.argsort()[:2].tolist()) == {4, 5}


@pytest.mark.parametrize("moved", ["the level", "the slope of price"])
def test_the_drift_report_names_what_moved_and_a_date_of_the_data(moved):
    x, y = series(120)
    y += (torch.arange(120) >= 70) * (1 if moved == "the level" else x[:, 1])
    frame = pd.DataFrame(x.numpy(), columns=["heat", "price"])
    months = pd.date_range("2010-01-01", periods=120, freq="MS")
    model = new().fit(frame, y, months, max_iter=40, progress=False)
    report = model.drift_report(frame, y, months)
    assert report.shares[moved] > 0.6 and moved in str(report) and "layer" not in str(report)
    assert any(f"near {month.date()} " in str(report) for month in months[66:75])


@pytest.mark.parametrize("first", [range(6), range(2)])
def test_rows_of_a_few_classes_do_not_wipe_out_the_others(first):
    """Whether the fit knew those classes or not. The nearest centre is the best possible answer."""
    centres = 1.5 * torch.randn(6, 8)

    def clusters(kinds, rows):
        y = torch.tensor(kinds)[torch.randint(len(kinds), (rows,))]
        return centres[y] + 1.2 * torch.randn(rows, 8), y

    model = StateSpaceModel(MLP(8, 6, 8), likelihood="categorical", classes=range(6))
    model.fit(*clusters(first, 400), max_iter=30, progress=False)
    for kinds in [2, 3], [4, 5]:
        model.update(*clusters(kinds, 300))
    x, y = clusters(range(6), 3000)
    best = (torch.cdist(x, centres).argmin(1) == y).double().mean()
    assert (model.predict(x).probs.argmax(1) == y).double().mean() > best - 0.05
