"""What the fit did not see is wide at first, and is learned when it comes."""

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest
from shops import days, fitted, flat, long, noise

import torchem

pytestmark = pytest.mark.filterwarnings("ignore:.*began to move")


def promoted(kind):
    """A promotion that adds 30 begins on day 300. Its frames before, during, and to forecast."""
    frame = long({name: flat(days(334), seed) for seed, name in enumerate(["north", "south"])})
    day = frame.groupby("unique_id").cumcount()
    is_on, is_old = (noise(668, 5) > 0) & (day >= 300), noise(668, 6) > 0
    cells = {
        "zero": 1 * is_on,
        "blank": (1 * is_on).where(day >= 300),
        "spend": 5e4 * is_on,
        "price": 9.99 - 0.01 * is_on,
        "word": np.where(is_on, "radio", "off"),
        "category": np.where(is_on, "radio", np.where(is_old, "tv", "web")),
    }
    frame = frame.assign(y=frame.y + 30 * is_on, offer=cells[kind], region=frame.unique_id + "ern")
    return frame[day < 300], frame[day.between(300, 319)], frame[day >= 320]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("kind", ["zero", "blank", "spend", "price", "word", "category"])
def test_an_input_that_starts_after_the_fit_is_wide_and_then_learned(kind, library, tmp_path):
    past, new, future = promoted(kind)
    fitted(library(past)).save(tmp_path)
    model = torchem.load(tmp_path)
    first = model.forecast(20, library(new)).to_frame()
    assert np.mean((first.lower <= new.y.values) & (new.y.values <= first.upper)) > 0.9
    assert first["std"][new.y.values < 115].median() < 2
    assert model.update(library(new)).learned.all() and model.outliers.empty
    model.save(tmp_path)
    found = torchem.load(tmp_path).forecast(14, library(future.drop(columns=["y", "region"])))
    assert np.std(found.mean.numpy() - future.y) < 1.5 and found.std.max() < 2


def test_a_column_that_the_fit_lacked_is_learned_day_by_day():
    past, new, future = promoted("zero")
    model = fitted(past.drop(columns="offer"))
    with pytest.warns(torchem.TorchemWarning, match="'offer' began to move"):
        for _, rows in new.groupby("ds"):
            model.update(rows)
    assert np.std(model.forecast(14, future).mean.numpy() - future.y) < 1.5


@pytest.mark.parametrize("kind", ["zero", "category"])
def test_one_series_learns_them_from_x(kind):
    past, new, future = (
        one.query("unique_id == 'north'").set_index("ds") for one in promoted(kind)
    )
    model = fitted(past.y, x=past[["offer"]])
    assert model.forecast(20, new[["offer"]]).std[new.y.values > 115].min() > 20
    model.update(new.y, x=new[["offer"]])
    assert np.std(model.forecast(14, future[["offer"]]).mean.numpy() - future.y) < 1.5


def test_a_series_borrows_an_effect_that_only_the_others_have_shown():
    is_on = (noise(480) > 0) & (np.arange(480) >= 80)
    frame = long({at: flat(days(80), at) for at in range(6)}).assign(offer=1 * is_on)
    plan = pd.DataFrame({"ds": days(1, start="2024-03-21"), "offer": 1})
    found = fitted(frame.assign(y=frame.y + 30 * is_on)).forecast(1, plan)
    assert found.mean[0] == pytest.approx(130, abs=6)


def test_blanks_that_may_mean_none_are_refused():
    frame = long({"a": flat(days(40))}).assign(flyer=np.where(noise(40) > 0.5, 1, np.nan))
    with pytest.raises(torchem.TorchemError, match=r"'flyer' is blank.*none, or no change"):
        fitted(frame)


@pytest.mark.filterwarnings("ignore:Few values")
@pytest.mark.parametrize("is_dated", [True, False])
def test_a_season_that_the_fit_was_too_short_for_is_learned(is_dated):
    y = flat(dates := days(107)) + 30 * (dates.day_of_week == 5)
    rows = y if is_dated else y.to_numpy()
    model = fitted(rows[:10])
    model.update(rows[10:100])
    np.testing.assert_allclose(model.forecast(7).mean, y[100:], atol=4)


@pytest.mark.parametrize("suffix", [" (estimated)", " (observed)", " (observed, estimated)"])
def test_an_event_keeps_its_effect_when_its_name_gains_a_suffix(suffix):
    y, places = flat(days(300)), np.arange(10, 300, 20)
    names = [["fair", "strike"][at % 2] for at in range(14)] + ["fair" + suffix]
    y.iloc[places] += [-40 if name == "strike" else 50 for name in names]
    events = pd.DataFrame({"day": y.index[places], "name": names})
    model = torchem.Forecaster(events).fit(y[:285], progress=False)
    np.testing.assert_allclose(model.forecast(15).mean, y[285:], atol=4)


def test_a_holiday_keeps_its_effect_when_the_package_estimates_its_date():
    known = holidays.country_holidays("EG", years=range(2015, 2045), language="en_US")
    first = min(
        day for day in known.get_named("Eid al-Fitr (estimated)", "exact") if day.year > 2023
    )
    dates = pd.date_range(end=first, periods=5 * 365)
    eid = {"Eid al-Fitr", "Eid al-Fitr (estimated)"}
    y = flat(dates) + [50 * bool(eid & {*known.get_list(day)}) for day in dates.date]
    model = torchem.Forecaster("EG").fit(y[:-7], progress=False)
    assert model.forecast(7).mean[-1] == pytest.approx(150, abs=5)


def test_an_event_that_first_occurs_after_the_fit_is_wide_and_then_learned():
    y = flat(days(200))
    y.iloc[[20, 50, 80]] += 40
    y.iloc[[110, 150, 190]] -= 30
    events = dict(zip(y.index[[20, 50, 80, 110, 150, 190]], 3 * ["fair"] + 3 * ["strike"]))
    model = torchem.Forecaster(events).fit(y[:100], progress=False)
    assert model.forecast(11).interval(0.95)[0][-1] < 70
    model.update(y[100:180])
    np.testing.assert_allclose(model.forecast(20).mean, y[180:], atol=4)
