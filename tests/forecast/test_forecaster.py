"""Forecasts of series whose future is known."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter
from shops import MONTHS, SEASON, TRUTH, days, fitted, noise

import torchem


@pytest.fixture(scope="module")
def monthly():
    y = (TRUTH + 0.5 * noise(84))[:72]
    return fitted(y.drop(y.index[[20, 21]]).where(lambda y: y.index != MONTHS[40])), y


def test_a_trend_and_a_season_with_gaps_are_carried_on(monthly):
    found = monthly[0].forecast(12)
    assert (found.times == MONTHS[72:].to_numpy()).all()
    np.testing.assert_allclose(found.mean, TRUTH[72:], atol=0.8)
    assert found.std.min() > 0.4 and found.std.max() < 1


def test_the_components_are_the_true_ones_and_add_up(monthly):
    model, y = monthly
    parts = model.components()
    np.testing.assert_allclose(parts["year"], SEASON[:72], atol=0.5)
    np.testing.assert_allclose(parts.level, -0.4 * np.arange(72), atol=0.5)
    np.testing.assert_allclose(parts[41:].sum(axis=1), y[41:])


def test_updates_in_pieces_and_through_a_file_equal_one_and_agree_with_forecasts(monthly, tmp_path):
    model, new = copy.deepcopy(monthly[0]), TRUTH[72:78] + 0.3
    ahead, whole = model.forecast(1), copy.deepcopy(model).update(new)
    assert whole.mean[0] == pytest.approx(ahead.mean.item(), abs=1e-6)
    assert whole.std[0] == pytest.approx(ahead.std.item(), rel=0.1)
    model.update(new[:2].to_numpy())
    model.save(tmp_path)
    rest = (loaded := torchem.load(tmp_path)).update(new)
    torch.testing.assert_close(rest.mean[2:], whole.mean[2:])
    assert loaded.forecast(1).times[0] == MONTHS[78]


def test_a_mistyped_value_is_doubted_and_a_lasting_jump_is_not(monthly):
    new = TRUTH[72:80].copy()
    clean, spoilt, jumped = (copy.deepcopy(monthly[0]) for _ in range(3))
    clean.update(new)
    assert jumped.update(new + 20).doubted.tolist() == [True] * 2 + [False] * 6
    new.iloc[6] *= 10
    assert spoilt.update(new).doubted.nonzero().tolist() == [[6]]
    torch.testing.assert_close(spoilt.forecast(4).mean, clean.forecast(4).mean, atol=0.1, rtol=0)


def test_the_prediction_after_a_gap_does_not_see_its_own_value(monthly):
    one, other = (copy.deepcopy(monthly[0]).update([np.nan, y]).mean[1] for y in (-25.0, -24.0))
    assert one == other


def test_a_lopsided_cycle_is_forecast_better_than_by_any_line():
    y, e = np.zeros(400), 0.1 * noise(400)
    for t in range(2, 400):
        y[t] = (0.2 - np.tanh(y[t - 2])) * y[t - 1] + 0.8 - 0.7 * y[t - 2] + e[t]
    lags = np.c_[y[1:-1], y[:-2], np.ones(398)]
    line = (y[2:] - lags @ np.linalg.lstsq(lags, y[2:], rcond=None)[0]).std()
    assert (fitted(y[:300]).update(y[300:]).mean.numpy() - y[300:]).std() < 0.9 * line


def test_a_random_walks_intervals_widen_as_the_root_of_time():
    found = fitted(noise(300).cumsum() - 50).forecast(25)
    np.testing.assert_allclose(found.std[[0, 8, 24]], [1, 3, 5], rtol=0.3)


def test_a_cycle_without_a_fixed_period_is_followed_by_its_past():
    y = lfilter([1], [1, -1.6, 0.9], noise(300))
    ahead = lfilter([1], [1, -1.6, 0.9], np.append(noise(300), np.zeros(6)))[300:]
    np.testing.assert_allclose(fitted(y).forecast(6).mean, ahead, atol=1.5)


def test_growth_by_a_factor_is_forecast_in_logs():
    y = np.exp(0.04 * np.arange(70) + 0.1 * SEASON[:70] + 0.02 * noise(70))
    np.testing.assert_allclose(fitted(y[:58]).forecast(12).mean, y[58:], rtol=0.08)


def test_known_inputs_and_several_series():
    x = noise(65, 1)
    ys = [slope * x + 0.1 * noise(65) for slope in (2, -1)]
    model = fitted([y[:60] for y in ys], x=[x[:60]] * 2)
    for found, y in zip(model.forecast(5, [x[60:]] * 2), ys, strict=True):
        np.testing.assert_allclose(found.mean, y[60:], atol=0.4)
    with pytest.raises(torchem.TorchemError, match="trained with 1 inputs"):
        model.forecast(5)


@pytest.mark.parametrize("y", [[3.0, 4, 5, 6, 7], [2.0] * 8])
def test_a_short_series_gets_a_warning_and_a_sound_forecast(y):
    with pytest.warns(torchem.TorchemWarning, match="simple model"):
        found = fitted(y).forecast(1)
    assert found.mean.item() == pytest.approx(2 * y[-1] - y[-2], abs=0.6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((noise(6), [0, 1, 2, 2, 3, 4]), "occurs twice"),
        ((noise(9), [0, 1, 2, 3.5, 4, 5, 6, 7, 8]), "even steps"),
        (([1.0, np.nan, 2],), "needs 4 values"),
        ((np.ones((9, 2)),), "one target"),
    ],
)
def test_unusable_series_are_refused(given, message):
    with pytest.raises(torchem.TorchemError, match=message):
        fitted(*given)


def test_a_daily_peak_that_weekends_lack_is_forecast():
    hours = pd.date_range("2024-01-01", periods=24 * 28, freq="h")
    peak = 50 * np.exp(-(((hours.hour.to_numpy() - 13) / 3) ** 2)) * (hours.day_of_week < 5)
    calls = pd.Series(10 + peak + noise(len(hours)), hours)
    assert np.std(fitted(calls[:-168]).forecast(168).mean.numpy() - calls[-168:]) < 1.5


@pytest.mark.parametrize("way", ["fit", "update", "undated", "changed"])
def test_a_shop_that_shuts_at_noon_on_saturdays_beats_last_week(way):
    hours = days(168 * 11, "h", "2024-02-05", tz=None if way == "undated" else "Europe/Berlin")
    is_short = (hours.day_of_week == 5) & ((way != "changed") | (np.arange(len(hours)) > 168 * 5))
    is_open = (
        (hours.hour >= 8) & (hours.hour < np.where(is_short, 12, 18)) & (hours.day_of_week < 6)
    )
    y = pd.Series(5 + 50 * is_open + noise(len(hours)), hours)
    first = {"update": 200, "changed": 168 * 4}.get(way, 168 * 10)
    model = fitted(y[:first].to_numpy() if way == "undated" else y[:first])
    model.update(y[first:-168])
    last_week, truth = y.to_numpy()[-336:].reshape(2, 168)
    assert np.std(model.forecast(168).mean.numpy() - truth) < np.std(last_week - truth)


@pytest.mark.parametrize(("usual", "shape"), [(20, 1e6), (20, 8), (1000, 1e6)])
def test_a_count_is_as_noisy_on_a_holiday_as_its_mean_makes_it(usual, shape):
    """Poisson's and the negative binomial distribution, whose variance is m + m² / shape."""
    rng, dates = np.random.default_rng(0), days(601)
    means = np.where(np.arange(601) % 20 == 0, 100, usual)
    y = pd.Series(rng.poisson(means * rng.gamma(shape, 1 / shape, 601)), dates)
    model = torchem.Forecaster(dict.fromkeys(dates[::20], "fair")).fit(y[:-1], progress=False)
    wanted = (100 + 100**2 / shape) ** 0.5
    assert 0.8 * wanted < model.forecast(1).std < 1.7 * wanted


def test_inputs_are_matched_by_date():
    x = pd.DataFrame({"promotion": 1.0 * (noise(80, 1) > 0)}, days(80))
    y = 50 + 20 * x.promotion + noise(80)
    model = fitted(y[:60], x=x[::-1])
    np.testing.assert_allclose(model.forecast(20, x[::-1]).mean, y[60:], atol=3)
    with pytest.raises(torchem.TorchemError, match=r"only 0 of the next 20 .* 2024-03-01"):
        model.forecast(20, x[40:60])


@pytest.mark.parametrize("own", [False, True])
def test_a_holiday_that_moves_is_forecast(own, tmp_path):
    fridays = pd.to_datetime(["2022-04-15", "2023-04-07", "2024-03-29"])
    y = pd.Series(100 + noise(850), days(850, start="2022-01-01"))
    y[fridays] -= 60
    holidays = pd.DataFrame({"name": "closed", "day": fridays}) if own else "DE"
    torchem.Forecaster(holidays).fit(y[:-50], progress=False).save(tmp_path)
    np.testing.assert_allclose(torchem.load(tmp_path).forecast(50).mean, y[-50:], atol=4)


@pytest.mark.parametrize(
    "written", [pd.DataFrame, pl.from_pandas, lambda events: events.astype(str)]
)
def test_an_event_with_a_zone_falls_on_its_local_day(written):
    events = pd.DataFrame({"day": days(1, start="2024-05-01", tz="Asia/Tokyo"), "name": "fair"})
    assert torchem.Forecaster(written(events)).holidays == [["2024-05-01", "fair"]]


@pytest.mark.parametrize(("holidays", "cause"), [("XX", "not know 'XX'"), (3, "country's code")])
def test_unknown_holidays_are_refused(holidays, cause):
    with pytest.raises(torchem.TorchemError, match=cause):
        torchem.Forecaster(holidays)


def test_the_paths_of_a_random_walk_add_up_as_its_steps_do():
    found = fitted(noise(400).cumsum() - 100).forecast(10)
    paths = found.sample(4000, seed=0)
    torch.testing.assert_close(paths.std(0), found.std, rtol=0.05, atol=0)
    # The variance of the sum of n steps' positions is n (n + 1) (2n + 1) / 6.
    assert paths.sum(1).std() / found.std[0] == pytest.approx(385**0.5, rel=0.15)
    assert torch.equal(paths, found.sample(4000, seed=0))


def test_dwindling_sales_are_not_forecast_below_zero():
    sales = np.random.default_rng(0).poisson(60 - 1.3 * np.arange(46)) * 1.0
    assert fitted(pd.Series(sales, MONTHS[:46])).forecast(14).interval(0.99)[0].min() == 0


def test_rare_counts_get_about_poissons_distribution():
    found = fitted(np.random.default_rng(0).poisson(0.4, 1500)).forecast(1)
    probabilities = torch.cat([found.log_prob([count]).exp() for count in range(30)])
    # The level may drift, and the last 100 of these rows average 0.3.
    mean = found.mean.item()
    assert 0.27 < mean < 0.43
    np.testing.assert_allclose(probabilities, stats.poisson(mean).pmf(range(30)), atol=0.03)
    assert mean == pytest.approx(probabilities @ torch.arange(30.0).double())
    assert found.quantile([0.025, 0.5, 0.975]).flatten().tolist() == [0, 0, 2]
    assert (found.sample(100) % 1 == 0).all()


def test_claims_that_are_mostly_zero_keep_their_mean_and_their_large_values():
    rng = np.random.default_rng(0)
    model = fitted(y := (rng.random(600) < 0.1) * rng.gamma(4, 100, 600))
    assert model.outliers.empty and model.forecast(3).quantile(0.5).tolist() == [0, 0, 0]
    assert model.forecast(1).mean.item() == pytest.approx(y.mean(), rel=0.25)


def test_a_damaged_file_does_not_reach_the_compiled_loops(monthly, tmp_path):
    monthly[0].save(file := tmp_path / "model.pt")
    contents = torch.load(file)
    contents["state"]["state"]["series"][0]["marks"] = torch.zeros(3, dtype=torch.int8)
    torch.save(contents, file)
    with pytest.raises(torchem.TorchemError, match="damaged"):
        torchem.load(file).forecast(1)
