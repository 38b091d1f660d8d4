"""The automatic committee is unsure of any input that it replaces, and learns what it never saw."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import torchem

pytestmark = pytest.mark.filterwarnings("ignore::torchem.TorchemWarning")


def committee(x, y, members=None, **settings):
    torch.manual_seed(0)
    return torchem.Committee(members=members, **settings).fit(x, y, progress=False)


def coverage(prediction, y):
    lower, upper = (end.numpy() for end in prediction.interval(0.95))
    return ((lower <= np.asarray(y)) & (np.asarray(y) <= upper)).mean()


@pytest.fixture(scope="module")
def shops():
    """`fee` is constant and `useless` does nothing. The noise is 0.3."""
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(400, 3)), columns=["size", "bend", "useless"])
    kind = random.integers(0, 5, 400)
    x = x.assign(shop=np.array([*"abcde"])[kind], fee=2020.0)
    return x, 3 * kind + 5 * x["size"] + 2 * x.bend**2 + 0.3 * random.normal(size=400)


@pytest.fixture(scope="module")
def fitted(shops):
    return committee(shops[0][:150], shops[1][:150], 3)


@pytest.mark.parametrize(
    "change",
    [
        {"size": np.nan},
        {"bend": np.nan},
        {"shop": None},
        {"shop": "new"},
        {"size": np.nan, "bend": np.nan, "shop": None},
    ],
    ids=str,
)
def test_a_replaced_input_widens_the_interval_by_what_it_explained(shops, fitted, change):
    """The intervals hold the truth, and are not much wider than the errors call for."""
    x, y = shops[0][150:], shops[1][150:]
    found = fitted.predict(x.assign(**change))
    assert coverage(found, y) > 0.88
    assert found.std.mean() < 2 * np.sqrt(np.mean((found.mean.numpy() - y) ** 2))


def test_a_gap_in_a_useless_input_costs_nothing(shops, fitted):
    x = shops[0][150:]
    assert (fitted.predict(x.assign(useless=np.nan)).std < 1.1 * fitted.predict(x).std).all()


def test_update_is_as_unsure_of_such_rows_and_is_not_misled_by_them(shops, fitted, tmp_path):
    (x, y), file = shops, tmp_path / "model.pt"
    fitted.save(file)
    model = torchem.load(file)
    assert coverage(model.update(x[150:250].assign(size=np.nan), y[150:250]), y[150:250]) > 0.88
    before, after = (one.predict(x[250:]).mean.numpy() - y[250:] for one in (fitted, model))
    assert after.std() < 1.1 * before.std()


def test_update_learns_an_input_that_was_constant(shops, fitted, tmp_path):
    fitted.save(tmp_path / "model.pt")
    model, change = torchem.load(tmp_path / "model.pt"), np.arange(250) % 7 - 3
    x, y = shops[0][150:].assign(fee=2020.0 + change), shops[1][150:] + 4 * change
    assert coverage(model.predict(x), y) > 0.9
    model.update(x[:60], y[:60])
    assert (model.predict(x[60:]).mean.numpy() - y[60:]).abs().median() < 0.5


@pytest.mark.parametrize("level", [0, 50])
def test_a_straight_line_goes_on_straight(level):
    """To both sides, through zero too, and ever less surely."""
    year = np.arange(100.0)
    model = committee(year, level + 2 * year + np.random.default_rng(0).normal(size=100))
    new = np.array([-60.0, 50, 120, 160, 250])
    found = model.predict(new)
    np.testing.assert_allclose(found.mean, level + 2 * new, atol=1, rtol=0.05)
    assert coverage(found, level + 2 * new) == 1 and (found.std[1:].diff() > 0).all()


def test_a_curve_is_followed_with_room_to_bend():
    x = np.linspace(0, 3, 100)
    model = committee(x, x**2 + 0.1 * np.random.default_rng(0).normal(size=100), 3)
    assert coverage(model.predict(np.array([3.5, 4.5])), [3.5**2, 4.5**2]) == 1


def test_a_gap_makes_classes_less_sure():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = np.where(4 * x[:, 0] + 2 * x[:, 1] + 0.3 * random.normal(size=400) > 0, "yes", "no")
    found = committee(x[:150], y[:150], 2).predict(x[150:] * [np.nan, 1])
    assert -found.log_prob(y[150:]).mean() < np.log(2)


def test_a_gap_widens_the_interval_of_counts():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = random.poisson(np.exp(3 + 0.7 * x[:, 0]))
    model = committee(x[:150], y[:150], 1, likelihood="poisson")
    assert coverage(model.predict(x[150:] * [np.nan, 1]), y[150:]) > 0.88


@pytest.mark.parametrize("level", [0.0, 7.1])
def test_update_learns_a_target_that_was_constant(level):
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = level + x[:, 0] + 0.3 * random.normal(size=400)
    model = committee(x[:40], np.full(40, level))
    assert model.predict(x).std.max() < 1e-3
    model.update(x[40:300], y[40:300])
    found = model.predict(x[300:])
    assert (found.mean.numpy() - y[300:]).std() < 0.4 and coverage(found, y[300:]) > 0.88


def towns(first):
    """Two more towns come after 100 rows, at levels far from the others. The noise is 0.3."""
    random = np.random.default_rng(0)
    names = np.r_[random.choice(first, 100), random.choice([*first, "C", "D"], 300)]
    table = pd.DataFrame({"area": random.normal(size=400), "town": names})
    levels = table.town.map({"A": 0, "B": 10, "C": -20, "D": 30})
    return table, table.area + levels + random.normal(0, 0.3, 400)


@pytest.mark.parametrize(("first", "is_timed"), [("AB", False), ("A", False), ("AB", True)])
def test_words_that_come_after_the_fit_stay_wide(first, is_timed, tmp_path):
    """Also row by row through a file, and after rows of a word that is like the old ones."""
    (x, y), file = towns([*first]), tmp_path / "model.pt"

    def rows(start, stop):
        return x[start:stop], y[start:stop], np.arange(start, stop) if is_timed else None

    model = torchem.Committee(members=2).fit(*rows(0, 100), progress=False)
    for at in range(100, 110):
        model.update(*rows(at, at + 1))
    model.save(file)
    model = torchem.load(file)
    assert coverage(model.update(*rows(110, 250)), y[110:250]) > 0.85
    model.update(x[:100].assign(town="E"), y[:100])
    is_new = x[250:].town > "B"
    assert coverage(model.predict(x[250:][is_new]), y[250:][is_new]) > 0.9
    assert (model.predict(x[250:][~is_new]).mean.numpy() - y[250:][~is_new]).abs().mean() < 0.5


def test_new_words_that_have_columns_of_their_own_are_learned():
    x, y = towns(["A", "B"])
    x = pd.get_dummies(x, dtype=float).to_numpy()
    model = committee(x[:100], y[:100], 2)
    model.update(x[100:250], y[100:250])
    assert (model.predict(x[250:]).mean.numpy() - y[250:]).std() < 0.45


def test_new_words_make_classes_unsure():
    x, y = towns(["A", "B"])
    labels = np.where(y - 10 * (x.town == "B") > 0, "dear", "cheap")
    model = committee(x[:100], labels[:100], 2)
    model.update(x[100:250], labels[100:250])
    is_new = (x.town > "B") & (x.index >= 250)
    assert -model.predict(x[is_new]).log_prob(labels[is_new]).mean() < 1.1 * np.log(2)


def test_one_gross_error_does_not_widen_new_words(shops, fitted):
    model, x, y = copy.deepcopy(fitted), shops[0][150:190].assign(shop="new"), shops[1][150:190]
    model.update(x, y + 1e6 * (np.arange(40) == 20))
    assert model.predict(x).std.mean() < 1.5 * fitted.predict(x).std.mean()


@pytest.mark.parametrize("before", [0.0, np.nan])
def test_the_last_of_many_still_columns_is_learned_or_stays_wide(before, tmp_path):
    random = np.random.default_rng(0)
    x = np.c_[random.normal(size=300), np.zeros((300, 60)), random.integers(0, 2, 300)]
    x[:100, -1] = before
    y = x[:, 0] + 15 * np.nan_to_num(x[:, -1]) + random.normal(0, 0.3, 300)
    model = committee(x[:100], y[:100], 2)
    model.update(x[100:200], y[100:200])
    model.save(tmp_path / "model.pt")
    found = torchem.load(tmp_path / "model.pt").predict(x[200:])
    assert coverage(found, y[200:]) > 0.85
    assert np.isnan(before) or (found.mean.numpy() - y[200:]).std() < 0.45
