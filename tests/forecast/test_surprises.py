"""Wild values and lasting changes, in `fit` and in `update` alike."""

import numpy as np
import pandas as pd
import pytest
from shops import days, fitted, flat, noise

import torchem

pytestmark = pytest.mark.filterwarnings("ignore:The last value")


@pytest.fixture(params=["fit", "update", "rows"])
def taught(request):
    """A model that has seen y, its last 30 rows by that way."""

    def model_of(y):
        model = fitted(y if request.param == "fit" else y[:-30])
        for rows in {"update": [slice(-30, None)], "rows": [[at] for at in range(-30, 0)]}.get(
            request.param, ()
        ):
            model.update(y.iloc[rows])
        return model

    return model_of


def sales():
    return flat(months := days(72, "MS", "2018-01-01")) + 10 * np.sin(months.month * np.pi / 6)


@pytest.mark.parametrize(("row", "value"), [(71, 300), (69, 1e30), (55, 0), (0, 1e4), (5, -4321)])
def test_a_lone_wild_value_is_listed_and_changes_nothing(taught, row, value):
    (y := sales()).iloc[row] = value
    model = taught(y)
    assert model.outliers.to_numpy().tolist() == [[y.index[row], value]]
    np.testing.assert_allclose(model.forecast(12).mean, fitted(sales()).forecast(12).mean, atol=1)


@pytest.mark.parametrize("factor", [2, 10, -1])
@pytest.mark.parametrize("first", [0, 1, 50, 68, 69, 70])
def test_two_wild_values_in_a_row_are_still_outliers(taught, first, factor):
    (y := sales()).iloc[first : first + 2] *= factor
    model = taught(y)
    assert model.outliers.time.tolist() == [*y.index[first : first + 2]]
    np.testing.assert_allclose(model.forecast(12).mean, fitted(sales()).forecast(12).mean, atol=1)


def test_a_stock_out_that_is_over_is_discounted(taught):
    (y := sales()).iloc[-9:-4] = 0
    model = taught(y)
    assert model.outliers.time.tolist() == [*y.index[-9:-4]]
    np.testing.assert_allclose(model.forecast(12).mean, fitted(sales()).forecast(12).mean, atol=1)


def test_an_item_that_is_no_longer_sold_loses_its_weekly_peak(taught):
    y = (flat(dates := days(200)) + 20 * (dates.day_of_week == 5)).round()
    y.iloc[-28:] = 0
    model = taught(y)
    assert model.outliers.empty and model.forecast(7).mean.max() < 1.5


@pytest.mark.parametrize(("level", "rows"), [(150, 30), (150, 3), (0, 30), (-20, 10), (106, 25)])
def test_a_run_of_them_is_followed(taught, level, rows):
    y = flat(days(130))
    y.iloc[-rows:] += level - 100
    model = taught(y * (y.abs() > 5))
    assert model.outliers.empty and model.forecast(1).mean.item() == pytest.approx(level, abs=2)


def test_a_burst_of_error_codes_leaves_no_trace(taught):
    (y := flat(days(130))).iloc[105:110] = -4321
    found = taught(y).forecast(1)
    assert found.mean.item() == pytest.approx(100, abs=1) and found.std < 2


def test_a_rush_in_one_year_is_not_forecast_again_but_one_in_every_year_is():
    usual = flat(days(208, "W", "2018-01-01"))
    once, always = usual[:156].copy(), usual + 100 * (usual.index.month == 12)
    once.iloc[114:118] += 100
    assert fitted(once).forecast(52).mean.max() < 105
    model = fitted(always.resample("MS").median()[:-1])
    assert model.outliers.empty and model.forecast(1).mean.item() == pytest.approx(200, abs=10)


def test_a_last_value_that_is_discounted_draws_a_warning():
    with pytest.warns(torchem.TorchemWarning, match="last value is taken for an outlier"):
        fitted(np.r_[noise(50), 30])


@pytest.mark.parametrize("rows", [3, 14, 30])
@pytest.mark.parametrize("kind", ["growing", "counts", "weekends"])
def test_a_series_that_has_ceased_is_forecast_at_zero(taught, kind, rows):
    rng, dates = np.random.default_rng(0), days(200)
    values = {
        "growing": 50 + np.arange(200) + 3 * noise(200),
        "counts": rng.poisson(50, 200),
        "weekends": rng.poisson(100 + 60 * (dates.day_of_week > 4)),
    }
    (y := pd.Series(1.0 * values[kind], dates)).iloc[-rows:] = 0
    found = taught(y).forecast(14)
    assert found.quantile(0.75).max() == 0 and found.mean.max() < 0.01 * y.max()


def test_zeros_that_an_input_explains_are_no_end():
    is_open = 1.0 * ~np.isin(np.arange(100), [20, 50, 70, 96, 97, 98, 99])
    model = fitted(flat(days(100)) * is_open, x=is_open)
    np.testing.assert_allclose(model.forecast(2, np.ones(2)).mean, 100, atol=3)


def test_one_early_closing_does_not_flatten_the_week(taught):
    hours = days(168 * 6, "h")
    usual = 5 + 50 * ((hours.hour >= 8) & (hours.hour < 18) & (hours.day_of_week < 6))
    y = pd.Series(usual + noise(len(hours)), hours)[: 168 * 5 - 10]
    y["2024-02-03 12:00":"2024-02-03 17:00"] -= 50
    assert np.std(taught(y).forecast(168).mean.numpy() - usual[len(y) : len(y) + 168]) < 1.5
