import numpy as np
import pytest
import torch

from torchem.data.builtin import robot_arm, sequential, simple_regression, tremor
from torchem.data.lags import windows
from torchem.data.table import table
from torchem.errors import TorchemError, TorchemWarning


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", target="y", **settings):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return table(str(tmp_path / "t.csv"), target, **{"test_fraction": 0} | settings)

    return read


def test_robot_arm_follows_its_recipe():
    source = robot_arm(20_000, 0)
    a, b = source.x.T
    hand = 2 * np.exp(1j * a) + 1.3 * np.exp(1j * (a + b))
    noise = source.y - np.column_stack([hand.real, hand.imag])
    assert noise.std(0) == pytest.approx([0.05, 0.05], rel=0.02)
    ranges = [abs(a).min(), a.min(), a.max(), b.min(), b.max()]
    assert ranges == pytest.approx([0.453, -1.932, 1.932, 0.534, 3.142], abs=0.002)


def test_simple_regression_follows_its_recipe():
    source = simple_regression(20_000, 0)
    noise = source.y[:, 0] - 4 * np.sin(source.x[:, 0] - 2) - 2 * source.x[:, 1] - 5
    assert (noise**2).mean() == pytest.approx(0.5, rel=0.03)


def test_sequential_follows_its_recipe():
    source = sequential(20_000)
    (a, b), t = source.x.T, source.times
    noise = source.y[:, 0] - np.where(t > 200, 4 * np.sin(a) + b * np.sin(0.03 * t - 6), a + b)
    assert [a.var(), b.var(), noise.var()] == pytest.approx([1, 1, 0.1], rel=0.03)
    assert abs(noise).max() < 0.3**0.5 and (~source.is_test).sum() == 100


def test_tremor_is_shuffled_and_the_same_in_both_formats(public_data):
    csv, mat = (tremor(str(public_data(name))) for name in ("tremor.csv", "as_found/tremor.mat"))
    assert np.allclose(csv.x, mat.x) and (csv.y == mat.y).all()
    assert (csv.is_test == mat.is_test).all() and csv.is_test.sum() == 178
    assert (np.diff(csv.y[~csv.is_test, 0]) != 0).sum() > 50


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y\n1,2\n3,4\n", "utf-8-sig"),
        ("x,y\r\n1,2\r\n3,4", "utf-16"),
        ('\n x , y\n\n1, "2"\n,\n3,4\n', "utf-8"),
        (",x,y,\n0,1,2,\n1,3,4\n", "utf-8"),
    ],
)
def test_harmless_differences_read_alike(read, text, encoding):
    source = read(text, encoding)
    assert (source.x.tolist(), source.y.tolist()) == ([[1], [3]], [[2], [4]])


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("x,y\n1,2\n1,5,2\n", {}, "Line 3 .* 3 cells"),
        ("x,y\n1,2\n1\n", {}, "Line 3 .* 1 cells"),
        ("1,2\n3,4\n", {}, "has 'column1', 'column2'"),
        ("x,x,y\n1,2,3\n", {}, "2 columns named 'x'"),
        ("x,y\n1,2\noops,3\n", {}, "Line 3, column 'x'.*dataset.missing"),
        ('x,y\n7,2\n"1,234",3\n', {}, "Line 3, column 'x'.*dataset.decimal"),
        (
            "t,y\n01/02/2024,1\n02/02/2024,2\n",
            {"time": "t"},
            "Line 2, column 't'.*dataset.dayfirst",
        ),
        ("t,y\n2024-01-01 10:00Z,1\n2024-01-01 11:00,2\n", {"time": "t"}, "time zone"),
        ("x,y,split\n1,2,train\n3,4,dev\n", {}, "neither train nor test"),
        ("x,Yield\n1,2\n", {"target": "yeild"}, "Did you mean 'Yield'"),
        ("x,y\n1,2\n", {"inputs": "x,y"}, "both a target and an input"),
        ("x,y\n1,2\n", {"lags": 1}, "needs a series"),
        ("y\n1\n2\n", {"lags": 5, "time": "row"}, "too many"),
        ("x,y\n1,a\n2,a\n", {}, "two are needed"),
        ("x,y\n1,a\n2,b\n3,c\n", {"likelihood": "bernoulli"}, "categorical"),
        ("x,y\n1,a\n2,c\n", {"classes": "a,b"}, "Line 3.*not one of the classes"),
        ("x,y,z\n1,a,1\n2,b,2\n", {"target": "y,z"}, "only 'y' holds labels"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, settings, message):
    with pytest.raises(TorchemError, match=message):
        read(text, **settings)


@pytest.mark.parametrize("slip", ["High", "high.", "hi gh"])
def test_a_label_in_two_spellings_is_refused(read, slip):
    with pytest.raises(TorchemError, match=f"'y' has both.*{slip!r}.*one or two classes"):
        read("x,y\n" + "1,low\n2,high\n" * 5 + f"3,{slip}\n")


def test_a_label_that_may_be_a_typo_is_kept_and_named(read):
    with pytest.warns(TorchemWarning, match="'y' has 'hiigh'"):
        source = read("x,y\n" + "1,low\n2,high\n" * 5 + "3,hiigh\n")
    assert set(source.schema.classes.classes) == {"low", "high", "hiigh"}


def test_missing_inputs_and_targets_keep_their_rows(read):
    source = read("x,y\n1,2\n,3\ninf,4\n-200.0,5\n6,-200\n7,8\n", missing="-200", inputs="x")
    np.testing.assert_equal(source.x[:, 0], [1, np.nan, np.nan, np.nan, 6, 7])
    np.testing.assert_equal(source.y[:, 0], [2, 3, 4, 5, np.nan, 8])
    assert "3 of 6 rows have a missing input" in " ".join(source.notes)


def test_a_mostly_missing_column_is_an_input_only_when_named(read):
    text = "x,rare,y\n1,1,1\n2,2,2\n3,,3\n4,,4\n5,,5\n"
    assert read(text).x.shape == (5, 1) and "'rare'" in read(text).notes[1]
    assert read(text, inputs="x,rare").x.shape == (5, 2)


def test_a_series_is_sorted_and_cut_between_times(read):
    days = [3, 1, 3, 2, 1, 2, 3, 2, 1, 1]
    rows = "".join(f"1970-01-0{day},{x},{x}\n" for x, day in enumerate(days))
    dataset = read("t,x,y\n" + rows, time="t", test_fraction=0.2).dataset()
    assert dataset.train.times.tolist() == [0, 0, 0, 0, 1, 1, 1]
    assert dataset.test.x[:, 0].tolist() == [0, 2, 6]


def test_compact_dates_are_dates(read):
    assert np.diff(read("t,y\n20240131,1\n20240201,2\n", time="t").times).tolist() == [1]


def test_a_split_column_follows_its_rows(read):
    source = read("t,y,Split\n3,30,TEST\n1,10,train\n2,20,train\n", time="t")
    assert source.y[source.is_test].tolist() == [[30]]


def test_independent_rows_name_what_looks_like_a_time(read):
    source = read("when,x,y\n2024-01-01,1,2\n2024-01-02,3,4\n")
    assert not source.dataset().is_series
    assert "looks like a time: 'when'" in source.notes[-1]


@pytest.mark.parametrize("target", ["a,b,[c] d", "[a,b, [c] d]", "['a,b','[c] d']"])
def test_the_header_decides_which_commas_separate(read, target):
    source = read('x,"a,b",[c] d\n1,2,3\n4,5,6\n', target=target)
    assert source.schema.targets == ["a,b", "[c] d"]


def test_lags_follow_time_and_bridge_gaps(read):
    text = "t,x,y\n6,0,60\n1,0,10\n2,0,20\n3,,30\n4,0,\n5,0,50\n"
    source = read(text, time="t", lags=2)
    assert source.times.tolist() == [3, 4, 5, 6]
    assert source.x[:, 1:].tolist() == [[20, 10], [30, 20], [30, 30], [50, 30]]
    assert source.dataset().input_names == ["x", "y_lag1", "y_lag2"]


@pytest.mark.parametrize(
    ("cells", "settings", "labels"),
    [("TRUE,false,True", {}, [False, True]), ("10,9,10.0", {"likelihood": "bernoulli"}, [9, 10])],
)
def test_labels_keep_their_type(read, cells, settings, labels):
    source = read("x,y\n" + "".join(f"1,{cell}\n" for cell in cells.split(",")), **settings)
    assert repr(source.schema.classes.classes) == repr(labels)
    assert source.y[:, 0].tolist() == [1, 0, 1]


def test_windows_hold_only_the_past():
    x = torch.tensor([[1], [2], [3]])
    assert windows(x, 2)[..., 0].tolist() == [[1, 1], [1, 2], [2, 3]]
    assert windows(x, 2, torch.tensor([[9], [0]]))[..., 0].tolist() == [[0, 1], [1, 2], [2, 3]]
