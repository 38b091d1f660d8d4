import csv
import datetime
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from torchem.cli.main import main
from torchem.data import options
from torchem.data.files import read_file
from torchem.data.markers import MARKERS
from torchem.data.series import series_table
from torchem.data.table import table
from torchem.errors import TorchemError

pytestmark = pytest.mark.filterwarnings("ignore::torchem.errors.TorchemWarning")
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
X, Y = [[1.234], [2.5], [-3.0]], [[4.125], [5.125], [6.125]]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, target="y", **keys):
    Path("t").write_bytes(content if isinstance(content, bytes) else content.encode())
    return table("t", target, test_fraction=0, **keys)


@seeded
@given(
    cents=st.lists(st.tuples(*[st.integers(-(10**9), 10**9)] * 2), min_size=2, max_size=6),
    separator=st.sampled_from(",;\t| "),
    marks=st.sampled_from([".", ".,", ".'", ",", ",.", ",\u00a0"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Données"]], [["Données"], []]]),
    header=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_numbers(
    cents, separator, marks, encoding, ending, title, header
):
    values, text = np.array(cents) / 100, io.StringIO()
    # These can be read in two ways: 0,10 100,00 under no names, and -9999.99.
    assume(header or (separator, marks[0]) != (" ", ","))
    assume(MARKERS.isdisjoint(values.flat))
    spelt = str.maketrans({".": marks[0], ",": marks[1:]})
    rows = [[f"{value:,.2f}".translate(spelt) for value in row] for row in values]
    top = [*title, ["Température", "Y"]] if header else []
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows(top + rows)
    stated = None if encoding in ("utf-8", "utf-8-sig", "utf-16") else encoding
    source = read(text.getvalue().encode(encoding), "y" if header else "column2", encoding=stated)
    assert np.hstack([source.x, source.y]).tolist() == values.tolist()
    assert source.schema.inputs == ["Température" if header else "column1"]


@seeded
@given(
    days=st.lists(st.integers(0, 30_000), min_size=2, max_size=5, unique=True),
    date=st.sampled_from(["%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y"]),
    clock=st.sampled_from([" %H:%M", " %I:%M %p", ";%H.%M.%S", ";%H:%M:%S"]),
)
def test_any_spelling_of_a_time_gives_the_same_time(days, date, clock):
    stamps = [datetime.datetime(1970, 1, 1, 18) + datetime.timedelta(day) for day in days]
    rows = "".join(f"{stamp.strftime(date + clock)};1\n" for stamp in stamps)
    header = "Date;Time;y\n" if ";" in clock else "Date;y\n"
    source = read(header + rows, time="date", dayfirst=date.startswith("%d"))
    assert source.times.tolist() == [day + 0.75 for day in sorted(days)]


@settings(seeded, max_examples=150)
@given(
    st.binary(max_size=30)
    | st.text('xy12,;."\n \t-/:#é', max_size=40).map(lambda text: "x,y\n" + text)
    | st.text('xy12,;."\n \t-/:#é', max_size=40),
    st.sampled_from([None, "x"]),
)
def test_any_content_is_read_or_refused_with_a_message(content, time):
    try:
        source = read(content, time=time)
    except TorchemError:
        return
    assert np.isfinite(source.x).all() and len(source.x) == len(source.y)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "npy", "npz", "mat"])
def test_binary_formats_are_read_and_damage_is_named(kind):
    frame, file = pd.DataFrame(np.hstack([X, Y]), columns=["x", "y"]), f"t.{kind}"
    {
        "xlsx": lambda: frame.to_excel(file, index=False, startrow=2, startcol=1),
        "parquet": lambda: frame.to_parquet(file),
        "npy": lambda: np.save(file, frame.to_numpy()),
        "npz": lambda: np.savez(file, x=X, y=Y, rate=50),
        "mat": lambda: savemat(file, {"x": X, "y": np.ravel(Y), "note": "text", "rate": 50}),
    }[kind]()
    content = Path(file).read_bytes()
    source = read(content, "column2" if kind == "npy" else "y")
    assert (source.x.tolist(), source.y.tolist()) == (X, Y)
    with pytest.raises(TorchemError, match="cannot be read as"):
        read(content[: len(content) // 2])


def test_a_sheet_is_chosen_and_a_missing_library_named(monkeypatch):
    with pd.ExcelWriter("t.xlsx") as book:
        for name, y in (("Old", [1, 2]), ("New", [3, 4])):
            pd.DataFrame({"x": [0, 1], "y": y}).to_excel(book, sheet_name=name)
    assert table("t.xlsx", "y", sheet="new").y.tolist() == [[3], [4]]
    with pytest.raises(TorchemError, match=r"'Old', 'New'.*dataset.sheet"):
        table("t.xlsx", "y")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(TorchemError, match=r"\.\[tables\]"):
        table("t.xlsx", "y")


def test_pickled_arrays_are_refused():
    np.save("t.npy", np.array([{}, {}]))
    with pytest.raises(TorchemError, match="cannot be read as NumPy"):
        read_file("t.npy")


@pytest.mark.parametrize(
    ("found", "clean", "found_keys", "clean_keys"),
    [
        (
            "AirQualityUCI.csv",
            "air_quality.csv",
            {"target": "NO2(GT)", "time": "Date", "missing": "-200"},
            {"target": "NO2(GT)", "time": "datetime"},
        ),
        (
            "daily-min-temperatures.csv",
            "melbourne_min_temp.csv",
            {"target": "temp", "time": "date"},
            {"target": "temp_c", "time": "date"},
        ),
        ("dataBenchmark.csv", "cascaded_tanks.csv", {"target": "yEst"}, {"target": "yEst"}),
        ("uci_yacht_data.txt", "uci_yacht.csv", {"target": "column7"}, {"target": "y"}),
    ],
)
def test_published_files_equal_their_clean_twins(public_data, found, clean, found_keys, clean_keys):
    one = table(str(public_data(f"as_found/{found}")), **found_keys)
    other = table(str(public_data(clean)), **clean_keys)
    np.testing.assert_equal([one.x, one.y, one.times], [other.x, other.y, other.times])


@pytest.mark.parametrize(
    ("text", "keys", "x"),
    [
        ('x,y\n"1,234",1\n5,2\n', {"decimal": "point"}, [1234, 5]),
        ('x,y\n"1,234",1\n5,2\n', {"decimal": "comma"}, [1.234, 5]),
        ("x;y\n1.234;1,5\n5;2\n", {}, [1234, 5]),
        ("x,y\n1.234,1\n5,2\n", {}, [1.234, 5]),
        ("# x y\n1 2\n3   4\n", {}, [1, 3]),
        ("Exported,2024-01-31\nx,y\n1,2\n3,4\n", {}, [1, 3]),
        ("x,y\nleft,right\n1,2\n3,4\n", {"header": 1}, [1, 3]),
        ("t,x,y\n,m,kg\n1,1,2\n2,3,4\n", {"time": "t"}, [1, 3]),
        ("Plant,,,\n,,,\n,x,,y\n,1,,2\n,,,\n,3,,4\n", {}, [1, 3]),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6\n", {}, [1, 3]),
        ("t,x,y\n2,4,0\n2,3,0\n1,2,0\n1,1,0\n", {"time": "t"}, [1, 2, 3, 4]),
    ],
)
def test_layouts_and_options(text, keys, x):
    assert read(text, **keys).x[:, 0].tolist() == x


def test_one_column_of_decimal_commas_is_one_column():
    assert read("y\n1,5\n2,5\n", time="row").y.tolist() == [[1.5], [2.5]]


def test_one_column_of_phrases_is_one_column():
    Path("t").write_text("site\nZone 1\nZone 2\n")
    assert read_file("t")[0]["site"].tolist() == ["Zone 1", "Zone 2"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("температура", "cp1251"), ("Łódź", "cp1250"), ("été", "cp1252"), ("x", "utf-16-le")],
)
def test_text_that_is_not_marked_as_unicode_needs_its_encoding(name, encoding):
    content = f"{name},y\n1,2\n3,4\n".encode(encoding)
    assert read(content, encoding=encoding).schema.inputs == [name]
    with pytest.raises(TorchemError, match=r"dataset\.encoding"):
        read(content)


def test_a_runs_code_page_is_not_taken_for_a_later_files(run, monkeypatch):
    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    rents = pd.DataFrame({"town": ["Łódź", "Gdańsk"] * 10, "rent": [10, 50, 11, 51] * 5})
    rents.to_csv("old.csv", index=False, encoding="cp1250")
    rents.to_csv("new.csv", index=False)
    keys = "dataset.target=rent dataset.encoding=cp1250 network.hidden=[] trainer.max_iter=5"
    run(*f"train dataset=table dataset.path=old.csv {keys} output_dir=r".split())
    refused = run("predict", "model=r", "data=old.csv", code=2)
    assert "line 2" in refused.err and "dataset.encoding" in refused.err and not refused.out
    for words in (["data=new.csv"], ["data=old.csv", "dataset.encoding=cp1250"]):
        found = pd.read_csv(io.StringIO(run("predict", "model=r", *words).out))
        assert found.rent_mean.tolist() == pytest.approx(rents.rent.tolist(), abs=2)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("x;y\n1.234;1\n5;2\n", {}, "Line 2, column 'x'.*1.234 or 1234.*dataset.decimal"),
        ("x,y\nleft,right\n1,2\n3,4\n", {}, "Lines 1 and 2.*dataset.header"),
        ("x,y\n13/01/2024,1\n01/14/2024,2\n", {"time": "x"}, "Line 3.*dataset.dayfirst"),
        ("x,y\nJan 5,1\nJan 6,2\n", {"time": "x"}, "Line 2.*not a date"),
        ("0,10 100,00\n0,25 200,50\n", {}, "commas or by its spaces"),
        ("x,y\n1,2\n", {"decimal": "dot"}, "point or comma"),
        ("x,y\n" + "\n" * (options.MAX_ROWS + 1), {}, "limit of 1,000,000 rows"),
        ("1," * (options.MAX_COLUMNS + 1), {}, "limit of 2,000 columns"),
    ],
    ids=range(8),
)
def test_ambiguities_and_limits_are_named(text, keys, message):
    with pytest.raises(TorchemError, match=message):
        read(text, **keys)


def test_a_huge_file_is_refused():
    with open("t", "wb") as file:
        file.truncate(options.MAX_BYTES + 1)
    with pytest.raises(TorchemError, match=r"limit of .* bytes"):
        read_file("t")


def test_words_are_categories_for_a_series_model_too():
    Path("t").write_text("mode,y\non,1\noff,2\non.,3\n,4\non,5\n")
    source = series_table("t", "y")
    np.testing.assert_equal(source.x, [[0, 1], [1, 0], [0, 1], [np.nan] * 2, [0, 1]])
    assert source.in_sequences().input_names == ["mode=off", "mode=on"]


def test_commands_reuse_the_reading_of_the_training_run(monkeypatch, capsys):
    def run(command, piped="", code=0):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped.encode())))
        assert main(command.split()) == code
        return capsys.readouterr()

    monkeypatch.setattr("torchem.family.command.Command.write_report", lambda *arguments: None)
    rows = "".join(f"{n}/01/2024;{'ab'[n % 2]};{n},5;{n % 2},{n}\n" for n in range(1, 21))
    keys = "dataset.target=y dataset.time=date network.hidden=2 trainer.max_iter=0 output_dir=r"
    run(f"train dataset=table dataset.path=- {keys}", "Date;=site;flow rate;y\n" + rows)
    assert "'=site=a" in Path("r/predictions.csv").read_text()
    assert "standard input" in run("train resume=r", code=2).err

    def predicted(text, more=""):
        output = run(f"predict model=r data=- {more}", text).out
        return pd.read_csv(io.StringIO(output)).iloc[0, 1:].tolist()

    clean = predicted("Date,=site,flow rate\n2024-03-02,a,1.234\n")
    assert predicted("FLOW_RATE ;=Site;date\n1,234;A;02/03/2024\n") == clean
    assert (
        predicted("Date,=site,flow rate\n03/02/2024,a,1.234\n", "dataset.dayfirst=false") == clean
    )
    assert predicted("Date,=site,flow rate\n2024-03-02,b,1.234\n") != clean
    unseen = run("update model=r data=-", "Date,=site,flow rate,y\n2024-03-02,c,1,1\n")
    assert "did not see 'c'" in unseen.err and "Learned 1 of 1" in unseen.err
    assert "mean 'dataset.decimal'" in run("predict model=r data=- decimal=comma", code=2).err
