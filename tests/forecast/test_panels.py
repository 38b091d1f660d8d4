"""Long frames, and what series learn from one another."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from shops import MONTHS, SEASON, days, fitted, flat, long, noise

import torchem

COLUMNS = {"target": "units", "times": "date", "series": "shop"}


@pytest.fixture(scope="module")
def shops():
    """A promotion adds a fifth. The last 8 days, over a clock change, are held out."""
    dates, parts = days(92, tz="Europe/Berlin"), []
    for shop in 7, 3:
        promotion = 1 * (noise(92, shop) > 0)
        own = {"shop": shop, "date": dates, "promotion": promotion, "region": f"r{shop}"}
        parts.append(pd.DataFrame(own | {"units": shop * (100 + 20 * promotion) + noise(92)}))
    frame = pd.concat(parts, ignore_index=True)
    return frame[frame.date < dates[84]], frame[frame.date >= dates[84]]


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.table])
def test_a_long_frame_gives_a_frame_by_id_in_its_own_zone(shops, library):
    train, test = (part.reset_index(drop=True) for part in shops)
    model, backwards = fitted(library(train), **COLUMNS), test[::-1].reset_index(drop=True)
    found = model.forecast(8, library(backwards.drop(columns=["units", "region"]))).to_frame(0.8)
    assert [*found] == ["shop", "date", "mean", "median", "std", "lower", "upper"]
    assert found.shop.tolist() == test.shop.tolist() and [*found.date] == [*test.date]
    assert str(found.date.dt.tz) == "Europe/Berlin"
    np.testing.assert_allclose(found["mean"], test.units, atol=4)
    np.testing.assert_allclose(found.upper - found.lower, 2 * 1.28 * found["std"], rtol=0.05)
    np.testing.assert_allclose(model.update(library(backwards)).mean, backwards.units, atol=4)


def test_future_inputs_that_are_lacking_are_named(shops):
    model = fitted(shops[0], **COLUMNS)
    with pytest.raises(torchem.TorchemError, match="'promotion'"):
        model.forecast(8)
    with pytest.raises(torchem.TorchemError, match=r"only 7 .* of series 3.*2024-04-01"):
        model.forecast(8, shops[1][:-1])
    with pytest.raises(torchem.TorchemError, match="no row of series 3"):
        model.forecast(8, shops[1][:8])
    assert len(model.forecast(8, shops[1][:8][["date", "promotion"]]).mean) == 16


@pytest.mark.parametrize("levels", [0, 2, 3])
def test_the_usual_columns_and_an_index_need_no_naming(levels):
    frame = long({"a": flat(days(60)), "b": 10 * flat(days(50))}).assign(item="x")
    index = ["item", "unique_id", "ds"][-levels:]
    rows = frame.set_index(index).y if levels else frame
    model = fitted(rows.drop(rows.index[[59, 109]]))
    assert model.update(rows.iloc[[109]]).learned.all()
    found = model.forecast(1).to_frame()
    assert found.unique_id.tolist() == ["a", "b"] and found.ds.dt.day.tolist() == [29, 20]
    np.testing.assert_allclose(found["mean"], [100, 1000], rtol=0.02)
    np.testing.assert_allclose(model.components().sum(axis=1), frame.y.drop(59))


def test_one_error_names_every_broken_series():
    y = flat(days(40))
    uneven = y.set_axis(y.index + pd.to_timedelta(12 * noise(40) % 24, "h").round("s"))
    series = {"twice": pd.concat([y, y[3:4] + 1]), "blank": y * np.nan, "uneven": uneven}
    with pytest.raises(torchem.TorchemError) as said:
        fitted(long(series | {"sound": y}))
    assert all(f"series '{name}'" in str(said.value) for name in series)


@pytest.mark.filterwarnings("ignore:With under 4")
def test_series_of_any_length_and_calendar_share_a_frame():
    y = flat(days(40))
    found = fitted(long({"daily": y, "new": y[:2], "monthly": flat(MONTHS)})).forecast(1)
    assert found.to_frame().ds.astype(str).tolist() == ["2024-02-10", "2024-01-03", "2017-01-01"]
    assert found.sample(2).shape == (2, 3)


@pytest.mark.parametrize("form", ["frame", "list"])
@pytest.mark.parametrize("common", [0, 2])
def test_a_total_over_series_has_the_spread_of_their_sum(common, form):
    """The first series ends a day early, and still errs with the others on the same date."""
    ys = [flat(days(300), seed) + common * noise(300, 99) for seed in range(12)]
    ys[0] = ys[0][:-1]
    found = fitted(long(dict(enumerate(ys))) if form == "frame" else ys).forecast(3)
    paths = found.sample(2000, seed=0).view(2000, 12, 3)
    total = paths[:, 0, 1] + paths[:, 1:, 0].sum(1)
    assert total.std() == pytest.approx(np.hypot(12 * common, 12**0.5), rel=0.2)
    shared = np.corrcoef(paths[:, 0, 1], paths[:, 1, 0])[0, 1]
    assert shared == pytest.approx(common**2 / (common**2 + 1), abs=0.2)


@pytest.mark.parametrize(
    "written",
    [
        lambda days: days.date,
        lambda days: days.strftime("%d/%m/%Y"),
        lambda days: days.strftime("%Y%m%d").astype(int),
    ],
)
def test_dates_as_people_write_them_are_read_as_in_training(written):
    frame = pd.DataFrame({"ds": written(days(92)), "y": noise(92)})
    model = fitted(frame[:91])
    assert model.update(frame[91:]).learned
    assert model.forecast(1).times[0] == np.datetime64("2024-04-02")


def test_an_input_that_is_mostly_blank_is_named():
    frame = long({"a": flat(days(40))}).assign(
        flyer=np.where(abs(noise(40)) > 1, noise(40), np.nan)
    )
    with pytest.warns(torchem.TorchemWarning, match="'flyer' is blank"):
        fitted(frame)


def seasonal(seed, rows=slice(60)):
    y = np.exp(seed % 5 + 0.05 * SEASON + 0.02 * noise(84, seed))
    return pd.Series(y, MONTHS)[rows]


@pytest.mark.filterwarnings("ignore:With under 4")
@pytest.mark.parametrize("way", ["fit", "update"])
def test_a_short_or_new_series_borrows_the_season_of_the_others(way):
    old, new = long({at: seasonal(at) for at in range(8)}), long({9: seasonal(9, slice(57, 60))})
    model = fitted(pd.concat([old, new]) if way == "fit" else old)
    if way == "update":
        assert model.update(new).learned.all()
    found = model.forecast(12).to_frame().query("unique_id == 9")
    np.testing.assert_allclose(found["mean"], seasonal(9, slice(60, 72)), rtol=0.1)
    assert (found["std"] < 0.15 * found["mean"]).all()


@pytest.mark.parametrize("rows", [168, 170, 250])
def test_a_new_shop_has_its_opening_hours_after_one_week(rows):
    """The shape that it borrows and its own profile must not both count."""
    hours = days(168 * 5, "h")
    usual = 5 + 50 * ((hours.hour >= 8) & (hours.hour < np.where(hours.day_of_week == 5, 12, 18)))
    ys = [pd.Series(usual + noise(len(hours), seed), hours)[:-168] for seed in range(4)]
    model = fitted(long(dict(enumerate(ys[:3]))))
    model.update(long({3: ys[3][-rows:]}))
    assert np.abs(model.forecast(168).mean.numpy()[-168:] - usual[-168:]).mean() < 4


def test_one_network_learns_what_no_series_has_shown_itself(tmp_path):
    """Each product grows for 20 years and then declines. Some are about to turn."""
    years = days(40, "YS", "1980")

    def life(seed, rows):
        return pd.Series(100 - 3 * abs(np.arange(40) - 19.0) + noise(40, seed), years)[:rows]

    model = fitted(long({at: life(at, 20 if at % 4 == 0 else 32) for at in range(200)}))
    model.save(tmp_path)
    found, alone = torchem.load(tmp_path).forecast(4), fitted(life(0, 20)).forecast(4)
    assert torch.equal(found.mean, model.forecast(4).mean)
    assert abs(found.mean[3] - 88) < 0.7 * abs(alone.mean[3] - 88)


def test_a_backtest_is_what_a_fit_without_those_rows_would_have_forecast():
    frame = long({at: seasonal(at, slice(70 - at)) for at in range(3)})
    found, left = fitted(frame).backtest(5, windows=2), frame.groupby("unique_id").cumcount(False)
    early, parts = fitted(frame[left >= 10]), []
    for rows in frame[left.between(5, 9)], frame[left < 5]:
        parts.append(early.forecast(5).to_frame().assign(y=rows.y.to_numpy()))
        early.update(rows)
    wanted = pd.concat(parts).sort_values(["unique_id", "ds"], ignore_index=True)
    pd.testing.assert_frame_equal(found[[*wanted]], wanted)
    assert found.cutoff[[0, 5]].tolist() == [MONTHS[59], MONTHS[64]]


def test_a_forecast_is_not_changed_by_a_later_update_and_can_be_drawn():
    model = fitted(long({name: flat(days(40)) for name in ("a", "$b^$")}))
    found, earlier = model.forecast(3), copy.deepcopy(model).forecast(3)
    model.update(long({"a": 2 * flat(days(9, start="2024-02-10"))}))
    assert torch.equal(found.sample(5, seed=0), earlier.sample(5, seed=0))
    assert found.to_frame().equals(earlier.to_frame())
    (axes,) = model.plot(3, series="$b^$").axes
    axes.figure.draw_without_rendering()
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), found.mean[3:])
    with pytest.raises(torchem.TorchemError, match="no series 'A'"):
        model.plot(series="A")
