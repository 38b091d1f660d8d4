"""An index gives the rows' order, and those that it lacks count as NaN, in every call."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from torch.testing import assert_close

from torchem import LatentDynamics, SwitchingAR, TorchemError, TorchemWarning, load
from torchem.data.gaps import clock_in_index, steps_at
from torchem.errors import silenced

pytestmark = pytest.mark.filterwarnings("error::torchem.TorchemWarning")
RANDOM = np.random.default_rng(0)
SECONDS = pd.date_range("2024-01-01", periods=300, freq="s")
U = pd.Series(RANDOM.normal(size=300), SECONDS, name="u")
Y = pd.Series(lfilter([0, 1], [1, -0.8], U) + 0.1 * RANDOM.normal(size=300), SECONDS, name="y")
KEPT = (RANDOM.random(300) > 0.3) | np.isin(range(300), [0, 49, 299])


def steps_of(y):
    return steps_at(clock_in_index(y), len(y))


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("2024-01-01", periods=300, freq=one) for one in ("100ms", "B", "W", "MS")),
        pd.date_range("2024-01-01", periods=300, tz="Europe/Berlin"),
        pd.Index(pd.date_range("2024-01-01", periods=300).date),
        pd.period_range("2024", periods=300, freq="Q"),
        SECONDS - SECONDS[0],
        pd.Index(0.01 * np.arange(300)),
    ],
)
def test_each_kind_of_index_gives_the_steps(index):
    assert steps_of(Y.set_axis(index)).tolist() == [*range(300)]
    assert steps_of(Y.set_axis(index)[KEPT]).tolist() == np.flatnonzero(KEPT).tolist()


@pytest.mark.parametrize(("step", "error"), [("1min", "1s"), ("45D", "1D"), ("22676ns", "100ns")])
def test_a_clock_may_wander(step, error):
    gaps = pd.Timedelta(step) + pd.Timedelta(error) * np.random.default_rng(1).normal(size=300)
    index = SECONDS[0] + pd.to_timedelta(gaps.cumsum())
    assert steps_of(Y.set_axis(index)[KEPT]).tolist() == np.flatnonzero(KEPT).tolist()


def test_nights_are_gaps_unless_the_index_states_its_business_hours():
    hours = pd.date_range("2024-01-01", periods=300, freq="bh")
    assert steps_of(Y.set_axis(hours)).tolist() == [*range(300)]
    assert steps_of(Y.set_axis(hours.to_numpy()))[7:9].tolist() == [7, 24]


def test_rows_without_times_do_not_make_a_plant_forget_where_it_has_been():
    model = plant(Y[:200], U[:200])
    model.update(Y[200:210].to_numpy(), U[200:210].to_numpy())
    assert not model.update(Y.iloc[[5, 5, 6]], U.iloc[[5, 5, 6]]).learned.any()
    with pytest.raises(TorchemError, match="no copy of a row"):
        model.update(Y[5:6] + 1, U[5:6])


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([0, 1, 2, 3.5], "not evenly spaced, first at index 3.5"),
        ([0, 1, 2, 1e6], "long pauses"),
        (SECONDS[:4].insert(1, pd.NaT)[:4], "no time at row 1"),
        (pd.Index([3, 2, 1, 0], name="sample"), "sort_index"),
    ],
)
def test_an_index_that_leaves_doubt_is_refused(index, message):
    with pytest.raises(TorchemError, match=message):
        steps_of(Y[:4].set_axis(index))


def test_row_numbers_show_gaps_but_no_order():
    with pytest.warns(TorchemWarning, match="skips 2 rows"):
        assert steps_of(Y[:4].set_axis([0, 1, 2, 5])).tolist() == [0, 1, 2, 5]
    assert steps_of(Y[:4].set_axis([3, 2, 1, 0])).tolist() == [0, 1, 2, 3]
    assert steps_of(Y[:4].set_axis(pd.Index([3, 2, 1, 0], name="year"))).tolist() == [3, 2, 1, 0]


def plant(y, u):
    return LatentDynamics(1, "linear", "linear").fit(y, u, 30, progress=False)


@pytest.mark.parametrize("order", [np.arange(300)[::-1], RANDOM.permutation(300)])
def test_rows_in_any_order_give_the_same_plant_and_come_back_in_that_order(order):
    early, late = order[order < 200], order[order >= 200]
    model, right = plant(Y.iloc[early], U[:200]), plant(Y[:200].to_numpy(), U[:200].to_numpy())
    assert float(model.A) == pytest.approx(0.8, abs=0.02)
    y, u, back = Y.iloc[order], U.iloc[order], order.copy()
    assert_close(model.smooth(y, U).mean, right.smooth(Y, U).mean[back])
    assert_close(model.predict(pd.concat([y, u], axis=1)).mean, right.smooth(Y, U).mean[back])
    assert_close(model.simulate(u, Y[:9][::-1]).mean, right.simulate(U, Y[:9]).mean[back])
    ahead = right.forecast(Y[:200], u=U).mean[late - 200]
    assert_close(model.forecast(Y.iloc[early], u=u).mean, ahead)
    assert_close(model.forecast(u=U.iloc[late]).mean, ahead)
    followed = right.update(Y[200:].to_numpy(), U[200:].to_numpy()).mean[late - 200]
    assert_close(model.update(Y.iloc[late], U[200:]).mean, followed)
    with pytest.raises(TorchemError, match="not in time order"):
        model.simulate(u, Y[:9].to_numpy())


def test_rows_in_any_order_give_the_same_regimes():
    labels = pd.Series(np.where(np.arange(300) < 100, "calm", "wild"), SECONDS)
    model, right = (SwitchingAR().fit(z, labels, 3, progress=False) for z in (Y[::-1], Y))
    assert_close((model.A, model.M), (right.A, right.M))
    assert_close(model.filter(Y[::-1]).probs, right.filter(Y).probs.flip(0))
    assert_close(model.forecast(Y[::-1], 3).mean, right.forecast(Y, 3).mean)


def test_a_copy_of_a_row_counts_once_and_a_rival_is_refused():
    y, u = pd.concat([Y, Y[7:8]]), pd.concat([U, U[7:8]])
    assert_close(plant(y, u).A, plant(Y, U).A)
    with pytest.raises(TorchemError, match=r"Rows 7 and 300.*same time"):
        plant(pd.concat([Y, Y[7:8] + 1]), u)


@pytest.mark.parametrize("freq", ["s", "B", "MS"])
def test_an_update_learns_each_row_once_and_minds_gaps_between_calls(freq, tmp_path):
    y, u = (one.set_axis(pd.date_range("2000-01-01", periods=300, freq=freq)) for one in (Y, U))
    model, right = plant(y[:200], u[:200]), plant(y[:200].to_numpy(), u[:200].to_numpy())
    whole = right.update(y.where(KEPT)[200:].to_numpy(), u.where(KEPT)[200:].to_numpy())
    rows = np.flatnonzero(KEPT[200:230])
    means = [model.update(y.iloc[[200 + row]], u.iloc[[200 + row]]).mean for row in rows]
    assert_close(torch.cat(means), whole.mean[rows], atol=0.3, rtol=0)
    model.save(tmp_path)
    model, before = load(tmp_path), model.next_state
    late = 200 + np.flatnonzero(~KEPT[200:230])[:1]
    for other in (y.iloc[late], y[190:191] + 1):
        with pytest.raises(TorchemError, match="no copy of a row"):
            model.update(other, u.loc[other.index])
    assert not model.update(y[:200], u[:200]).learned.any()
    assert_close(model.next_state, before)
    assert model.update(y[KEPT], u[KEPT]).learned.sum() == KEPT[230:].sum()
    assert_close(model.next_state, right.next_state, atol=1e-2, rtol=0)


def test_later_rows_are_put_on_the_steps_of_the_training_rows():
    model, is_even = plant(Y, U), np.arange(300) % 2 == 0
    full = model.smooth(Y[:299].where(is_even[:299]), U[:299].where(is_even[:299]))
    assert_close(model.smooth(Y[is_even], U[is_even]).mean, full.mean[is_even[:299]])
    with pytest.raises(TorchemError, match="not evenly spaced"):
        model.smooth(*(one.set_axis(SECONDS[0] + (SECONDS - SECONDS[0]) / 2) for one in (Y, U)))


def test_a_plant_refuses_a_category_that_it_has_no_map_for():
    u = pd.DataFrame({"u": U, "valve": np.resize(["open", "shut"], 300)})
    with pytest.raises(TorchemError, match="Row 1, column 'valve': 'half' is not one of"):
        plant(Y, u).simulate(u.replace("shut", "half"))


@pytest.mark.parametrize("family", ["plant", "regimes"])
def test_a_refit_that_fails_leaves_the_earlier_model_whole(family, monkeypatch):
    module = torch.nn.Linear(1, 1)
    model = LatentDynamics(1, module, "linear") if family == "plant" else SwitchingAR(restarts=1)
    with silenced():
        before = model.fit(Y, max_iter=2, progress=False).smooth(Y).mean
    weight, m_step = module.weight.clone(), type(model).m_step

    def failing(self, expectations):
        m_step(self, expectations)
        raise MemoryError

    monkeypatch.setattr(type(model), "m_step", failing)
    with pytest.raises(MemoryError), silenced():
        model.fit(5 + U, progress=False)
    assert_close((model.smooth(Y).mean, module.weight), (before, weight))


def test_a_plant_minds_rows_that_its_index_shows_to_be_missing():
    """Its pole of 0.8 would otherwise be found as 0.71."""
    y, u, known = Y.where(KEPT), U.where(KEPT), KEPT[:50].sum()
    model, full = (
        LatentDynamics(1, "linear").fit(*rows, 30, progress=False)
        for rows in ((Y[KEPT], U[KEPT]), (y, u))
    )
    assert float(model.A) == pytest.approx(0.8, abs=0.04)
    early, later = Y[KEPT][:known], KEPT[50:]
    assert_close(model.smooth(Y[KEPT], U[KEPT]).states, full.smooth(y, u).states[KEPT])
    assert_close(model.simulate(U[KEPT], early).std, full.simulate(u, y[:50]).std[KEPT])
    assert_close(model.forecast(early, u=U[KEPT]).mean, full.forecast(y[:50], u=u).mean[later])
    drawn = model.sample(u=U[KEPT], warmup=early, seed=0)
    assert_close(drawn, full.sample(u=u, warmup=y[:50], seed=0)[later])
    y, u = (one.set_axis(SECONDS + pd.Timedelta(seconds=300)) for one in (y, u))
    assert_close(model.forecast(u=u[KEPT]).mean, full.forecast(u=u).mean[KEPT])
    assert_close(model.update(y[KEPT], u[KEPT]).mean, full.update(y, u).mean[KEPT])


def test_regimes_mind_them_too():
    kept = np.arange(300) % 50 != 20
    labels = pd.Series(np.where(np.arange(300) < 150, "calm", "wild"), SECONDS)
    model, full = (
        SwitchingAR(restarts=1, seed=0).fit(*rows, 3, progress=False)
        for rows in ((Y[kept], labels[kept]), (Y.where(kept), labels.where(kept)))
    )
    assert_close(model.A, full.A)
    assert_close(model.smooth(Y[kept]).probs, full.smooth(Y.where(kept)).probs[kept])
    assert_close(model.segment(Y[kept]), full.segment(Y.where(kept))[kept])


@pytest.mark.parametrize("kind", ["text", "levels"])
def test_dates_as_text_or_beside_a_constant_level_show_gaps_too(kind):
    dates = pd.date_range("2024-01-01", periods=len(Y))
    index = dates.astype(str) if kind == "text" else pd.MultiIndex.from_product([["pump"], dates])
    assert steps_of(Y.set_axis(index)[KEPT]).tolist() == np.flatnonzero(KEPT).tolist()
