"""Tables that could be misread, and columns that deserve a word."""

import io
import re
import zipfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xlwt

import torchem
from torchem.cli.main import main
from torchem.data.schema import Schema
from torchem.data.table import table

TABLE = ["dataset=table", "dataset.path=train.csv", "output_dir=run", "trainer.progress=false"]
QUICK = ["network.hidden=[]", "trainer.max_iter=10"]


@pytest.fixture(scope="module", autouse=True)
def without_reports():
    with patch("torchem.family.command.Command.write_report"):
        yield


def command(folder, *words, encoding="utf-8"):
    out, err = io.TextIOWrapper(io.BytesIO(), encoding), io.StringIO()
    with chdir(folder), redirect_stdout(out), redirect_stderr(err):
        code = main(words)
    stdout, stderr = out.buffer.getvalue().decode(), err.getvalue()
    # The folder is named after the test, and must not pass for a message.
    said = (stderr + stdout * (words[0] == "train")).replace(str(folder), "")
    return SimpleNamespace(returncode=code, stdout=stdout, stderr=stderr, said=said)


def train(folder, frame, *words, target="y"):
    frame.to_csv(folder / "train.csv", index=False)
    return command(folder, "train", *TABLE, *QUICK, f"dataset.target={target}", *words)


def send(folder, verb, frame, **terminal):
    frame.to_csv(folder / "new.csv", index=False)
    return command(folder, verb, "model=run", "data=new.csv", **terminal)


def ok(done):
    assert done.returncode == 0, done.stderr
    return done


def sheet(done):
    return pd.read_csv(io.StringIO(ok(done).stdout))


def fitted(folder, done):
    ok(done)
    return pd.read_csv(folder / "run" / "predictions.csv")


def says(done, *patterns):
    """Whether one line, other than the plain list of inputs, holds all the patterns."""
    lines = [line for line in done.said.splitlines() if not re.fullmatch(r"Inputs: [^.]*\.", line)]
    return any(all(re.search(one, line, re.I) for one in patterns) for line in lines)


def line(rows=60):
    """y = 2x + noise."""
    x, noise = np.random.default_rng(0).standard_normal((2, rows))
    return pd.DataFrame({"x": x, "y": 2 * x + 0.1 * noise}).round(3)


def walk(times):
    """A random walk at these times."""
    steps = np.random.default_rng(0).standard_normal(len(times))
    return pd.DataFrame({"t": list(times), "y": steps.cumsum().round(3)})


def assert_in_file_order(rows, frame):
    """For a file that is in time order: it is not reordered, and its end is the test part."""
    assert list(rows.y) == pytest.approx(list(frame.y))
    assert rows.split.iloc[-1] == "test" and rows.split.iloc[0] == "train"


# Times


@pytest.mark.parametrize("form", ["31-Jan-{}", "Jan-{}", "31.01.{}"])
def test_two_digit_years_are_refused_until_their_century_is_given(tmp_path, form):
    frame = walk([form.format(year) for year in range(61, 91)])
    assert says(train(tmp_path, frame, "dataset.time=t"), "Line 2", "two-digit", "first_year")
    done = train(tmp_path, frame, "dataset.time=t", "dataset.first_year=1950")
    assert_in_file_order(fitted(tmp_path, done), frame)
    assert sheet(send(tmp_path, "predict", walk([form.format(91)]))).t[0].endswith("1991")


def test_dates_before_1677_are_read(tmp_path):
    frame = walk([f"{year}-01-31" for year in range(1659, 1689)])
    assert_in_file_order(fitted(tmp_path, train(tmp_path, frame, "dataset.time=t")), frame)


def test_yyyymm_has_no_gap_at_new_year(tmp_path):
    frame = walk(pd.period_range("1981-01", periods=72, freq="M").strftime("%Y%m"))
    done = train(tmp_path, frame, "dataset.time=t")
    if done.returncode:
        assert says(done, "YYYYMM|month")
        return
    std = fitted(tmp_path, done).query("split == 'test'").y_std
    assert std.max() < 1.5 * std.median() or says(done, "^Warning", "YYYYMM|month")


def test_times_with_zone_names_are_read(tmp_path):
    # The clocks go back on this night, so only the zone puts 02:30 CEST before 02:00 CET.
    times = pd.date_range("2023-10-28 14:00", periods=40, freq="30min", tz="Europe/Berlin")
    frame = walk(times.strftime("%Y-%m-%d %H:%M %Z"))
    assert_in_file_order(fitted(tmp_path, train(tmp_path, frame, "dataset.time=t")), frame)


@pytest.mark.parametrize("verb", ["predict", "update"])
def test_unzoned_times_are_not_silently_shifted_for_a_zoned_model(tmp_path, verb):
    local = walk(pd.date_range("2024-03-01", periods=43, freq="h").strftime("%Y-%m-%d %H:%M"))
    zoned = local.assign(t=local.t + "+09:00")
    ok(train(tmp_path, zoned[:40], "dataset.time=t"))
    done = send(tmp_path, verb, local[40:])
    assert done.returncode == 2 and says(done, "states no time zone")


# Numbers as people type them

TYPED = {
    "share": lambda value: f"{value:.0f}%",
    "price": lambda value: f"${value:,.2f}",
    "profit": lambda value: f"({-value:.2f})" if value < 0 else f"{value:.2f}",
    "heat": lambda value: f"{value:.2f} °C",
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A table of plain numbers, and its run's predictions."""
    z = np.random.default_rng(0).standard_normal((5, 40))
    columns = [(40 + 10 * z[0]).round(), 1500 + 400 * z[1], 3 * z[2], 5 + 4 * z[3]]
    frame = pd.DataFrame(dict(zip(TYPED, columns)) | {"y": z[:4].sum(0) + 0.1 * z[4]}).round(2)
    folder = tmp_path_factory.mktemp("clean")
    return frame, fitted(folder, train(folder, frame))


@pytest.mark.parametrize("name", TYPED)
def test_typed_numbers_give_the_result_of_the_clean_column(tmp_path, clean, name):
    frame, right = clean
    done = train(tmp_path, frame.assign(**{name: frame[name].map(TYPED[name])}))
    assert list(fitted(tmp_path, done).y_mean) == pytest.approx(list(right.y_mean), abs=0.02)


def test_a_reading_below_a_detection_limit_is_named_as_such(tmp_path):
    frame = line(30)
    frame["x"] = [f"{value:.2f}" if value >= 0.5 else "<0.5" for value in frame.x + 1.5]
    done = train(tmp_path, frame)
    assert says(done, "<0.5|'x'", "limit|censor|bound|below|less than"), done.said


# Columns and rows that deserve a word


@pytest.mark.parametrize("kind", ["running", "code"])
def test_an_id_column_is_left_out_or_flagged(tmp_path, kind):
    codes = 100_000 + np.random.default_rng(1).choice(900_000, 60, replace=False)
    frame = line().assign(customer_id=np.arange(1, 61) if kind == "running" else codes)
    done = ok(train(tmp_path, frame))
    assert says(done, "customer_id", r"left out|leave|identif|\bID\b|row number|unique"), done.said


def test_inputs_that_add_up_to_the_target_are_flagged(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(100, 900, (60, 3)), columns=["casual", "registered", "wind"])
    done = train(tmp_path, frame.assign(cnt=frame.casual + frame.registered), target="cnt")
    assert says(done, "casual", "registered", r"leak|\bsum\b|exact|\+|adds? up"), done.said


def test_predicting_far_outside_the_training_range_warns(tmp_path):
    far = "range|outside|beyond|extrapolat"
    ok(train(tmp_path, line()))
    assert says(ok(send(tmp_path, "predict", pd.DataFrame({"x": [0.5, 500]}))), far)
    assert not says(ok(send(tmp_path, "predict", pd.DataFrame({"x": [0.5, -1]}))), far)


# The same model from Python


@pytest.mark.parametrize("needs", ["time", "categories", "lags"])
def test_a_loaded_run_predicts_a_data_frame_as_the_command_does(tmp_path, needs):
    frame = walk([*range(40), 45, 60, 140]).assign(x=line(43).x)
    if needs == "categories":
        frame = frame.assign(t=np.resize(["red", "green", "blue"], 43))
    words = {"time": ["dataset.time=t"], "lags": ["dataset.time=t", "dataset.lags=2"]}
    ok(train(tmp_path, frame[:40], *words.get(needs, [])))
    right = sheet(send(tmp_path, "predict", frame[40:]))
    found = torchem.load(tmp_path / "run").predict(frame[40:])
    assert found.mean.numpy().ravel() == pytest.approx(right.y_mean.to_numpy(), abs=1e-3)
    assert found.std.numpy().ravel() == pytest.approx(right.y_std.to_numpy(), rel=1e-3)


# The terminal and sweeps


def test_non_latin_names_are_printed_on_a_cp1252_terminal(tmp_path):
    frame = line(30).rename(columns={"y": "温度"})
    ok(train(tmp_path, frame, target="温度"))
    found = sheet(send(tmp_path, "predict", frame[:3], encoding="cp1252"))
    assert len(found) == 3 and not found.columns.str.contains("?", regex=False).any()


def test_a_sweep_varies_the_classes_of_a_switching_model(tmp_path):
    walk(range(60)).to_csv(tmp_path / "train.csv", index=False)
    words = ["model=switching", "model.classes=2,3", "model.restarts=1", "trainer.max_iter=2"]
    ok(command(tmp_path, "train", "-m", *TABLE, "dataset.target=y", *words))
    sizes = [len(torchem.load(tmp_path / "run" / run).M) for run in "01"]
    assert sizes == [2, 3]


# Further inputs of the same kinds


def read(folder, cells, **keys):
    pd.DataFrame({"c": cells, "y": range(len(cells))}).to_csv(folder / "t.csv", index=False)
    return table(str(folder / "t.csv"), "y", test_fraction=0, **keys)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["(0.5)", "0.5-", "１２．５", "−3"], [-0.5, -0.5, 12.5, -3]),
        (["1.502,40 €", "-3,10 €", "0"], [1502.4, -3.1, 0]),
        (["($1,200.00)", "-$3.50", "$7"], [-1200, -3.5, 7]),
        (["12,5 %", "3 %", "100 %"], [12.5, 3, 100]),
        (["3 m/s", "4.5 m/s", "1e1 m/s"], [3, 4.5, 10]),
    ],
)
def test_typed_numbers_have_their_values(tmp_path, cells, values):
    assert read(tmp_path, cells).x[:, 0].tolist() == values


@pytest.mark.parametrize(
    "cells", [["5 kg", "300 g", "2 kg"], ["50%", "0.3", "20%"], ["9", "2k", "7"]]
)
def test_mixed_units_are_refused(tmp_path, cells):
    with pytest.raises(torchem.TorchemError, match=r"Line 3.*one unit"):
        read(tmp_path, cells)


def test_another_unit_than_in_training_is_refused(tmp_path):
    frame = line(30)
    ok(train(tmp_path, frame.assign(x=frame.x.map("{:.2f} °C".format))))
    assert says(send(tmp_path, "predict", pd.DataFrame({"x": ["33.1 °F"]})), "°F", "°C")


def test_spellings_of_a_word_are_one_category_and_a_stray_one_is_flagged(tmp_path):
    assert read(tmp_path, ["2WD", "4WD", "２ＷＤ", "4WD."] * 3).x[:4, 0].tolist() == [1, 0, 1, 0]
    with pytest.warns(torchem.TorchemWarning, match="'Nroth'.*'North'"):
        read(tmp_path, ["North", "South"] * 6 + ["Nroth"])


@pytest.mark.parametrize("words", [["Aa", "AA"], ["North", "north"], ["New York", "NewYork"]])
def test_words_that_differ_only_in_case_or_spacing_are_refused_unless_declared(tmp_path, words):
    with pytest.raises(torchem.TorchemError, match=r"'c' has both.*one or two categories"):
        read(tmp_path, words * 6 + ["other"] * 6)
    frame = pd.DataFrame({"c": pd.Categorical(words * 6)})
    assert {*Schema.of(frame, ["c"], targets=[]).categories["c"]} == {*words}


@pytest.mark.parametrize(
    ("cells", "stamps"),
    [
        (["31.12.67", "01.01.68", "01.01.70"], ["1967-12-31", "1968-01-01", "1970-01-01"]),
        (["Dec 99", "Jan 00"], ["1999-12-01", "2000-01-01"]),
        (["202312", "202401"], ["2023-12-01", "2024-01-01"]),
        (["3/13/2024 6:00 PM PDT", "3/13/2024 11:00 PM EDT"], ["2024-03-14T01", "2024-03-14T03"]),
    ],
)
def test_dates_have_their_values(tmp_path, cells, stamps):
    days = (np.array(stamps, "datetime64[h]") - np.datetime64(0, "h")).astype(float) / 24
    assert read(tmp_path, cells, time="c", first_year=1950).times == pytest.approx(days, abs=1e-6)


def test_a_frame_with_zones_after_training_without_is_refused():
    frame = walk(pd.date_range("2024-03-01", periods=20, freq="h")).assign(x=line(20).x)
    model = torchem.StateSpaceModel(torchem.networks.MLP(1, 1, []))
    model.fit(frame[["t", "x"]], frame.y, times="t", max_iter=2, progress=False)
    with pytest.raises(torchem.TorchemError, match="time zone"):
        model.predict(frame.assign(t=frame.t.dt.tz_localize("Asia/Tokyo")))
    with pytest.warns(torchem.TorchemWarning, match="input 'x' is -90, far outside"):
        model.predict(np.array([[-90.0]]))


def test_a_transformed_copy_of_the_target_is_flagged_and_honest_inputs_are_not(tmp_path):
    frame = line().assign(weight=np.random.default_rng(1).integers(40, 9000, 60))
    assert "Warning" not in ok(train(tmp_path, frame)).said
    done = train(tmp_path, frame.assign(score=np.exp(frame.y)), "overwrite=true")
    assert says(done, "'score'", "leak")


@pytest.mark.parametrize("units", [",$,", "-,US$,kg", "[h],[°C],[%]"])
def test_a_line_of_units_is_left_out(tmp_path, units):
    (tmp_path / "t.csv").write_text(f"hours,price,y\n{units}\n1,2,3\n4,5,6\n7,8,9\n")
    with pytest.warns(torchem.TorchemWarning, match="Line 2 is left out as units"):
        assert table(str(tmp_path / "t.csv"), "y", test_fraction=0).x[:, 1].tolist() == [2, 5, 8]


def write_xls(path, rows):
    book = xlwt.Workbook()
    page = book.add_sheet("data")
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            page.write(at, column, cell)
    book.save(path)


def write_ods(path, rows):
    def cell(value):
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        start = f'<table:table-cell office:value-type="{kind}">'
        return f"{start}<text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="data">{body}</table:table>')


@pytest.mark.parametrize("write", [write_xls, write_ods])
def test_other_spreadsheets_are_read(tmp_path, write):
    write(tmp_path / "t", [["x", "y"], [1.234, -2], [3, 4.5]])
    source = table(str(tmp_path / "t"), "y", test_fraction=0)
    assert np.c_[source.x, source.y].tolist() == [[1.234, -2], [3, 4.5]]


def test_a_typo_in_an_update_is_named_does_no_harm_and_can_be_undone(tmp_path):
    frame = line(80).assign(t=range(80), y=lambda rows: 145 + rows.y)
    ok(train(tmp_path, frame[:60], "dataset.time=t"))
    before = (tmp_path / "run" / "model.pt").read_bytes()
    assert says(send(tmp_path, "update", frame[60:61].assign(y=1450)), "outliers", "lines 2")
    later = sheet(send(tmp_path, "predict", frame[61:]))
    assert (later.y_mean - frame.y[61:].to_numpy()).abs().max() < 0.5 and later.y_std.max() < 0.2
    assert (tmp_path / "run" / "model.previous.pt").read_bytes() == before


def test_a_dash_among_amounts_is_zero_and_a_stray_word_is_named(tmp_path):
    amounts = [f"${number}.50" for number in range(30)]
    assert read(tmp_path, ["$-", "$ -", *amounts]).x[:3, 0].tolist() == [0, 0, 0.5]
    with pytest.raises(torchem.TorchemError, match=r"Line 2.*'free' is not a number"):
        read(tmp_path, ["free", *amounts])


@pytest.mark.parametrize("words", [["08:00", "12:30"], ["2019-20", "2020-21"], ["1", "2", "3+"]])
def test_a_few_repeated_values_that_are_no_dates_or_numbers_are_a_category(tmp_path, words):
    assert read(tmp_path, words * 10).schema.categories == {"c": words}


def test_percentages_over_plain_numbers_are_names(tmp_path):
    (tmp_path / "t.csv").write_text("10%,90%\n1,2\n3,4\n5,6\n")
    assert table(str(tmp_path / "t.csv"), "90%", test_fraction=0).x[:, 0].tolist() == [1, 3, 5]
