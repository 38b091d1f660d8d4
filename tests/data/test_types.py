"""A column's declared type is believed, and a row is read alike in whatever form it comes."""

import datetime
import enum

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import torch

import torchem
from torchem import TorchemError, TorchemWarning
from torchem.data import parsing
from torchem.data.files import read_file
from torchem.data.frames import as_table
from torchem.data.panel import read_frame
from torchem.data.schema import Schema
from torchem.networks import MLP

QUICK = {"max_iter": 3, "progress": False}
CODES = [7, 30, 7, None, 100, 30]
Store = enum.IntEnum("Store", {"north": 7, "south": 30, "west": 100})
WORDS = [code and str(code) for code in CODES]
DECLARED = {
    "pandas": lambda: pd.DataFrame({"store": pd.Categorical(CODES)}),
    "digits": lambda: pd.DataFrame({"store": pd.Categorical(WORDS)}),
    "polars": lambda: polars.DataFrame({"store": WORDS}, {"store": polars.Categorical}),
    "polars enum": lambda: polars.DataFrame(
        {"store": WORDS}, {"store": polars.Enum(["7", "30", "100", "5"])}
    ),
    "arrow": lambda: pyarrow.table({"store": pyarrow.array(CODES).dictionary_encode()}),
    "arrow in pandas": lambda: DECLARED["arrow"]().to_pandas(types_mapper=pd.ArrowDtype),
    "enum": lambda: pd.DataFrame({"store": [code and Store(code) for code in CODES]}, dtype=object),
}


def schema_of(frame):
    table = as_table(frame)
    return Schema.of(table, [*table], targets=[])


def days_of(cells):
    found, are_dates = parsing.times(pd.Series(cells, dtype=object, name="t"), [], None)
    assert are_dates
    return found


def in_days(times):
    return (times - pd.Timestamp(0)) / pd.Timedelta(days=1)


@pytest.mark.parametrize("kind", DECLARED)
def test_declared_categories_of_numbers_are_categories(kind):
    """Each code that occurs has an input of its own, and later rows may give it as a number."""
    schema = schema_of(frame := DECLARED[kind]())
    assert schema.features == ["store=100", "store=30", "store=7"]
    wanted = [[code == one if code else np.nan for one in (100, 30, 7)] for code in CODES]
    for given in (frame, {"store": CODES}):
        np.testing.assert_array_equal(schema.read_inputs(as_table(given)), wanted)


def test_declared_categories_are_taken_as_they_are_written(tmp_path):
    """NA is Namibia, a is not A, a code keeps its zeros, and Parquet keeps the type."""
    cells = {"land": ["NA", "a", "A"], "zip": ["02134", "10001", "60614"], "shop": [1, 2, 3]}
    (frame := pd.DataFrame(cells).astype("category")).to_parquet(tmp_path / "x.parquet")
    for given in (frame, read_file(tmp_path / "x.parquet")[0]):
        schema = schema_of(given)
        assert schema.categories == {
            "land": ["A", "a", "NA"],
            "zip": cells["zip"],
            "shop": [*"123"],
        }
    found = schema.read_inputs(as_table({"land": "a", "zip": 2134, "shop": 3.0}))
    assert found.tolist() == [[0, 1, 0, 1, 0, 0, 0, 0, 1]]


def test_a_target_declared_as_categories_holds_classes():
    x = pd.DataFrame({"a": np.linspace(-1, 1, 30)})
    y = pd.Series(pd.Categorical(np.where(x.a > 0, 20, 10)), name="y")
    model = torchem.Committee(members=1).fit(x, y, **QUICK)
    assert model.predict({"a": [-1, 1]}).labels.tolist() == [10, 20]


@pytest.mark.parametrize("frequency", ["Y", "Q", "Q-MAR", "M", "W", "W-WED", "D", "h", "15min"])
def test_periods_are_the_dates_on_which_they_start(frequency):
    """As the time, and as one input, where each would otherwise be a category."""
    periods = pd.period_range("2020-01-01", periods=12, freq=frequency)
    x, y = pd.DataFrame({"when": periods, "also": periods}), np.sin(np.arange(12.0))
    model = torchem.StateSpaceModel(MLP(1, 1, [])).fit(x, y, times="when", **QUICK)
    assert model.schema.dates and model.schema.features == ["also"]
    wanted = in_days(periods.to_timestamp())
    np.testing.assert_allclose(model.schema.read_times(as_table(x))[0], wanted, rtol=1e-14)
    np.testing.assert_allclose(model.schema.read_inputs(as_table(x))[:, 0], wanted, rtol=1e-14)


@pytest.mark.parametrize(
    "index", [lambda days: days, lambda days: pd.Index(days.date), pd.DatetimeIndex.to_period]
)
def test_an_index_of_dates_may_be_the_time(index):
    days = pd.date_range("2024-01-01", periods=40)
    x = pd.DataFrame({"a": np.sin(np.arange(40.0))}, index(days).rename("day"))
    y = 0.1 * np.arange(40.0) + x.a.to_numpy()
    model = torchem.StateSpaceModel(MLP(1, 1, [])).fit(x[:20], y[:20], times="day", **QUICK)
    wanted = model.predict(x[30:].reset_index()).std
    for later in (x[30:], x[30:].rename_axis(None)):
        torch.testing.assert_close(model.predict(later).std, wanted)


@pytest.mark.parametrize(
    ("spelling", "frequency"),
    [
        ("%Y%m", "MS"), ("%Y%m%d", "D"), ("%Y%m%d%H", "h"), ("%Y%m%d%H%M", "10min"),
        ("%Y%m%d%H%M%S", "s"), ("%Y%m%dT%H%M", "min"), ("%Y%m%d_%H", "h"), ("%G-W%V", "W-MON"),
    ],
)  # fmt: skip
def test_stamps_run_on_evenly_through_the_new_year(spelling, frequency):
    before = pd.date_range(end="2024-01-01", periods=4, freq=frequency)
    times = pd.date_range(before[0], periods=8, freq=frequency)
    np.testing.assert_allclose(days_of([*times.strftime(spelling)]), in_days(times), rtol=1e-14)


def test_odd_stamps_are_read_or_refused():
    assert days_of(["2024013124"]) == days_of(["2024020100"])
    assert days_of(["2023Q4"]) == days_of(["2023 Q4"]) == days_of(["2023-10-01/2023-10-07"])
    with pytest.raises(TorchemError, match="'2024013125' is not a date"):
        days_of([f"20240131{hour:02}" for hour in (*range(20), 25)])
    with pytest.raises(TorchemError, match="a year and then its week"):
        parsing.times(pd.Series([202351, 202352, 202401]), [], None)
    assert not parsing.times(pd.Series(1_704_067_200 + 3600 * np.arange(9)), [], None)[1]


@pytest.mark.parametrize("header", ["", "a,b\n", "body fat,net weight\n"])
@pytest.mark.parametrize("line", ["12 %,71 kg", "12 m,71 kg", "12.0 %,$ 71", '12 kg,"€71.00"'])
def test_a_file_whose_every_column_has_a_unit_keeps_its_columns_and_header(tmp_path, header, line):
    (tmp_path / "x.csv").write_text(header + f"{line}\n" * 6, encoding="utf-8")
    table = read_file(tmp_path / "x.csv")[0]
    assert [*table] == (header.strip() or "column1,column2").split(",")
    assert [parsing.numbers(table[name]).tolist() for name in table] == [[12] * 6, [71] * 6]


@pytest.fixture(scope="module")
def houses():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=40)})
    frame = frame.assign(area=random.integers(30, 90, 40), town=["Ayr", "Bath"] * 20)
    frame["built"] = frame.day - pd.to_timedelta(random.integers(0, 999, 40), "D")
    return frame.assign(price=2 * frame.area + random.normal(size=40))


def fitted(houses):
    torch.manual_seed(0)
    x, model = houses[:30].drop(columns="price"), torchem.StateSpaceModel(MLP(5, 1, []))
    return model.fit(x, houses.price[:30], times="day", lags=1, **QUICK)


ROWS = {
    "dict": lambda rows: rows.iloc[0].to_dict(),
    "json": lambda rows: rows.astype({"day": str, "built": str}).to_dict("records")[0],
    "text": lambda rows: {name.upper(): f" {cell}".upper() for name, cell in rows.iloc[0].items()},
    "dates": lambda rows: (
        rows.iloc[0].to_dict() | {"day": datetime.date(*rows.day.iloc[0].timetuple()[:3])}
    ),
    "lists": lambda rows: rows.to_dict("list"),
    "pandas": lambda rows: rows,
    "polars": polars.from_pandas,
    "arrow": pyarrow.table,
}


@pytest.mark.parametrize("form", ROWS)
def test_rows_one_by_one_give_what_the_whole_frame_gives(houses, form):
    wanted, model = fitted(houses).update(houses[30:]), fitted(houses)
    for at in range(4):
        row = ROWS[form](houses[30 + at : 31 + at])
        if not at:
            torch.testing.assert_close(model.predict(row).mean, model.predict(houses[30:]).mean[:1])
        torch.testing.assert_close(model.update(row).mean, wanted.mean[at : at + 1])


def test_a_dict_of_lists_is_a_table(houses):
    model, new = fitted(houses), houses[30:]
    torch.testing.assert_close(model.predict(new.to_dict("list")).mean, model.predict(new).mean)
    x = {name: new[name].to_numpy() for name in new if name != "price"}
    torch.testing.assert_close(model.update(x, new.price).mean, fitted(houses).update(new).mean)


def test_a_row_gets_the_warnings_and_errors_of_a_table(houses):
    model, row = fitted(houses), houses.iloc[30].to_dict()
    with pytest.warns(TorchemWarning, match="did not see 'Cork'"):
        model.predict(row | {"town": "Cork"})
    assert model.predict(row | {"area": None}).std > model.predict(row).std
    with pytest.raises(TorchemError, match="states a time zone"):
        model.predict(row | {"day": "2024-01-31T00:00Z"})
    for change, cause in [
        ({"area": "big"}, "'big' is not a number"),
        ({"area": [1, 2]}, "equally long"),
        ({"area": [[1]]}, "'area' must be one value"),
    ]:
        with pytest.raises(TorchemError, match=cause):
            model.predict(row | change)
    with pytest.raises(TorchemError, match=r"lacks the columns \['town', 'built'\]"):
        model.predict({"area": 50})


def test_a_series_whose_name_is_spelt_in_two_ways_is_refused():
    """Its rows would otherwise start a series of their own in silence."""
    frame = pd.DataFrame({"unique_id": ["North"] * 12 + ["north."] * 8, "ds": range(20)})
    frame["y"] = np.sin(2.0 * frame.ds**2)
    with pytest.raises(TorchemError, match=r"North.*north.*series"):
        torchem.Forecaster().fit(frame, max_iter=1, progress=False)
    with pytest.raises(TorchemError, match="one or two series"):
        read_frame(as_table(frame), Schema([], ["y"], "ds"), ["unique_id"])
