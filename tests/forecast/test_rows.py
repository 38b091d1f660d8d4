"""A row is learned, or is a copy of a learned one, or the call is refused."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from shops import days, fitted, flat, long, noise

import torchem
from torchem import TorchemError

pytestmark = pytest.mark.filterwarnings("error::torchem.TorchemWarning")


def shops(names="abc", rows=60):
    return long({name: flat(days(rows), seed) for seed, name in enumerate(names)})


def test_copies_and_blank_twins_of_a_row_change_nothing():
    frame = shops()
    twice = pd.concat([frame[5:6].assign(y=np.nan), frame, frame[70:71]], ignore_index=True)
    assert fitted(twice).forecast(2).to_frame().equals(fitted(frame).forecast(2).to_frame())


def test_an_update_learns_each_row_once_and_refuses_another_value():
    y = flat(days(70))
    model = fitted(y[:60])
    found = model.update(y.iloc[[58, 60, 60, 61]].astype("float32"))
    assert found.learned.tolist() == [False, True, False, True]
    with pytest.raises(TorchemError, match=r"differs from the one already learned.*2024-03-02"):
        model.update(y[61:] + 1)
    assert model.update(y).learned.sum() == 8


@pytest.mark.parametrize("way", ["fit", "update"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda row: pd.concat([row, row.assign(y=1.0)]), "twice.*'b' at 2024-02-25"),
        (lambda row: row.assign(ds=row.ds + pd.Timedelta("12h")), "even steps.*'b' at 2024-02-25"),
        (lambda row: row.assign(ds=pd.Timestamp("2042-02-25")), "mistyped.*'b' at 2042-02-25"),
        (lambda row: row.assign(ds=pd.Timestamp("2014-02-25")), "mistyped.*'b' at 2014-02-25"),
        (lambda row: row.assign(ds=pd.NaT), "has no 'unique_id' or no 'ds'"),
        (lambda row: row.assign(unique_id=None), "has no 'unique_id' or no 'ds'"),
        (lambda row: row.assign(y=np.inf), "infinite.*'b' at 2024-02-25"),
        (lambda row: row.assign(unique_id="new", y=np.nan), "no value.*'new'"),
        (lambda row: row.assign(unique_id="B"), "differ only in case.*'b', 'B'"),
    ],
)
def test_a_row_that_cannot_be_placed_is_named_and_the_model_stays_whole(way, spoil, message):
    frame = shops()
    model = fitted(early := frame[frame.ds < "2024-02-20"])
    before = model.forecast(3).to_frame()
    frame = pd.concat([frame.drop(115), spoil(frame.loc[[115]])])
    with pytest.raises(TorchemError, match=message):
        model.fit(frame, progress=False) if way == "fit" else model.update(frame.drop(early.index))
    assert model.forecast(3).to_frame().equals(before)


@pytest.mark.parametrize("twin", ["CAFÉ NORD", "CaféNord", "Cafe\u0301 Nord", "CafÃ© Nord"])
def test_an_id_that_is_spelt_another_way_is_refused(twin):
    model = fitted(shops(["Café Nord", "Süd"]).assign(price=noise(120)))
    row = long({twin: flat(days(1, start="2024-03-01"))}).assign(price=0.0)
    for call in model.update, lambda row: model.forecast(1, row):
        with pytest.raises(TorchemError, match="look alike"):
            call(row)


def test_a_short_series_on_steps_of_its_own_is_refused():
    frame = pd.concat([shops(), long({"odd": flat(days(3, "5h"))})])
    with pytest.raises(TorchemError, match=r"needs 4 values.*'odd'"):
        fitted(frame)


def test_late_rows_fill_blanks_and_gaps():
    y = flat(days(60, "MS"))
    model, plain = fitted(y[:50]), fitted(y[:50])
    assert not model.update(y[50:] * np.nan).learned.any()
    assert model.update(y[55:]).learned.all() and model.update(y[50:55]).learned.all()
    plain.update(y[50:])
    assert model.forecast(1).mean == plain.forecast(1).mean


def test_rows_from_before_the_series_are_learned():
    y = flat(days(90))
    model = fitted(y[40:])
    assert model.update(y[:40]).learned.all()
    torch.testing.assert_close(model.forecast(3).mean, fitted(y).forecast(3).mean)


def test_a_series_goes_on_after_a_pause_that_three_rows_confirm():
    y = flat(days(400))
    model = fitted(y[:100])
    with pytest.raises(TorchemError, match="mistyped"):
        model.update(y[300:302])
    assert model.update(y[298:301].where(y.index[298:301] == y.index[300])).learned[2]
    assert model.update(y[301:302]).learned and model.forecast(1).times[0] == y.index[302]


def test_rows_that_go_on_from_before_the_last_ones_cast_doubt_on_those():
    y = flat(days(400))
    near, far = fitted(y[:100]), fitted(y[:100])
    near.update(y[130:131])
    with pytest.warns(torchem.TorchemWarning, match=r"mistyped.*2024-05-10"):
        assert near.update(y[101:105]).learned.all()
    far.update(y[300:303])
    with pytest.raises(TorchemError, match=r"mistyped.*2024-10-27"):
        far.update(y[100:105])
    assert far.update(pd.concat([y[100:105], y[300:301] * np.nan])).learned.sum() == 5


def test_a_refused_update_of_a_list_teaches_nothing():
    y = flat(days(60))
    model = fitted([y[:50], y[:50]])
    with pytest.raises(TorchemError, match=r"twice.*series 1"):
        model.update([y[50:], y.iloc[[50, 50]] + [0, 1]])
    model.update([None, y[50:]])
    assert [str(one.times[0]) for one in model.forecast(1)] == ["2024-02-20", "2024-03-01"]


def test_an_interrupted_update_takes_back_its_new_input(monkeypatch):
    frame = shops().assign(promotion=lambda frame: 1 * (frame.ds > "2024-02-25"))
    model = fitted(frame[frame.ds < "2024-02-20"])
    before = copy.deepcopy(model).forecast(3).to_frame()
    monkeypatch.setattr("torchem.forecast.training.add_seasons", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.update(frame)
    assert model.forecast(3).to_frame().equals(before)
