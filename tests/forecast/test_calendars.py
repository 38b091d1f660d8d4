"""The steps to come are those that pandas would make."""

import numpy as np
import pandas as pd
import pytest
from shops import days, fitted, flat, noise

import torchem
from torchem.data.clock import clock_of
from torchem.data.frequency import calendar_of

pytestmark = pytest.mark.filterwarnings("ignore:Few values")
SIX_DAYS = pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat")
SHOP_HOURS = pd.offsets.CustomBusinessHour(start="08:30", end="19:30", weekmask="Tue Wed Thu Sat")
NAMES = "250ns 100ms 7s 45min h 6h bh 3bh D 10D 30D B 2B W-WED 4W"
NAMES += " MS ME 2MS BMS BME SMS SME QS-FEB BQE YE"
FREQUENCIES = [*NAMES.split(), "WOM-3FRI", pd.offsets.LastWeekOfMonth(), SIX_DAYS, SHOP_HOURS]


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("frequency", FREQUENCIES, ids=str)
def test_a_range_goes_on_across_gaps_and_clock_changes(frequency, zone):
    index = days(109, frequency, "1921-10-20" if frequency == "YE" else "2021-11-03", tz=zone)
    y = flat(index[:100].delete([5, 6, 7, 40, 71]))
    assert [*fitted(y).forecast(9).to_frame().time] == [*index[100:]]


@pytest.mark.parametrize("frequency", ["REQ-N-DEC-MON-1", "SMS-10"])
def test_a_rare_frequency_is_taken_from_the_index(frequency):
    index = days(49, frequency)
    assert [*fitted(flat(index[:40])).forecast(9).to_frame().time] == [*index[40:]]


@pytest.mark.parametrize(
    ("frequency", "seasons"),
    [
        ("15min", {"day": 96, "week": 672, "year": 35063.28}),
        ("bh", {"day": 8, "week": 40, "year": 2087.1}),
        ("B", {"week": 5, "year": 260.8875}),
        ("4W", {"year": 13.044375}),
        ("SME", {"year": 24}),
        ("QS", {"year": 4}),
        ("YE", {}),
    ],
)
def test_the_seasons_are_counted_in_steps(frequency, seasons):
    assert calendar_of(clock_of(days(150, frequency).to_numpy())).seasons() == pytest.approx(
        seasons
    )


@pytest.mark.parametrize("form", ["date", "text", "period", "thirtieth", "jitter"])
def test_other_forms_of_dates_give_the_times(form):
    index = days(62)
    if form == "thirtieth":
        index = pd.DatetimeIndex(
            [pd.Timestamp("2020-01-30") + pd.DateOffset(months=at) for at in range(62)]
        )
    given = {"date": index.date, "text": index.astype(str), "period": days(62).to_period()}
    given["jitter"] = index + pd.to_timedelta(noise(62).round(3), "min")
    found = fitted(
        pd.Series(np.arange(60) + noise(60), given.get(form, index)[:60])[::-1]
    ).forecast(2)
    assert abs(pd.DatetimeIndex(found.times) - index[60:]).max() < pd.Timedelta("2min")
    np.testing.assert_allclose(found.mean, [60, 61], atol=1.5)


@pytest.mark.parametrize(
    ("start", "frequency", "wanted"),
    [("2020-01-01", "MS", "2024-01-01"), ("2024-03-01 09:00", "D", "2024-04-18T07:00")],
)
def test_zoned_times_are_in_utc_but_for_whole_days(start, frequency, wanted):
    y = flat(days(48, frequency, start, tz="Europe/Berlin"))
    assert fitted(y.to_numpy(), times=y.index).forecast(1).times[0] == np.datetime64(wanted)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Santiago"])
def test_zoned_hours_are_learned_one_by_one(zone):
    """Chile's clocks skip the midnight of 11 September 2022."""
    y = flat(days(110, "h", "2022-09-07", tz=zone))
    model = fitted(y[:80])
    assert all(model.update(y[at : at + 1]).learned for at in range(80, 110))


def test_a_daily_season_follows_the_local_clock():
    hours = days(24 * 12, "h", "2024-03-21", tz="Europe/Berlin")
    load = flat(hours) + 30 * ((hours.hour >= 8) & (hours.hour < 18))
    assert np.std(fitted(load[:240]).forecast(48).mean.numpy() - load[240:]) < 1.5


def test_a_row_on_a_closed_day_is_refused():
    model = fitted(flat(days(60, SIX_DAYS)))
    with pytest.raises(torchem.TorchemError, match=r"between the series' even steps.*2024-03-10"):
        model.update(flat(days(2, start="2024-03-10")))
