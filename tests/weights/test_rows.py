"""A row is learned, or is a copy of a learned one, or the call is refused. No file holds one."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

import torchem
from torchem import Committee, StateSpaceModel, TorchemError, TorchemWarning
from torchem.networks import MLP

MODELS = {
    "full": lambda: StateSpaceModel(MLP(2, 1, 4)),
    "kronecker": lambda: StateSpaceModel(MLP(2, 1, 4), covariance="kronecker"),
    "committee": lambda: Committee(members=2),
}


def fit(model, *data, **options):
    return model.fit(*data, max_iter=25, progress=False, **options)


def rows(count):
    x = torch.randn(count, 2)
    return x, x[:, 0].sin() + x[:, 1] + 0.1 * torch.randn(count), torch.arange(count)


def covered(prediction, y):
    lower, upper = (end.numpy() for end in prediction.interval())
    return np.mean((lower < y) & (y < upper))


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("kind", MODELS)
def test_rows_given_twice_count_once_and_late_ones_count(kind, timed, tmp_path):
    data = rows(200)[: 2 + timed]
    fit(MODELS[kind](), *(part[40:120] for part in data)).save(tmp_path)
    model = torchem.load(tmp_path)
    loader = DataLoader(TensorDataset(*data), 50)
    with pytest.warns(TorchemWarning, match="already learned"):
        learned = model.update(loader).learned
    assert learned.tolist() == [not 40 <= row < 120 for row in range(200)]
    before = model.predict(data[0])
    for again in (loader,), data:
        with pytest.warns(TorchemWarning, match="already learned"):
            assert not model.update(*again).learned.any()
    assert_close(model.predict(data[0]).std, before.std)


def test_rows_that_agree_by_chance_are_all_learned():
    x = torch.randint(2, (900, 3)).float()
    y = torch.bernoulli(0.2 + 0.6 * x[:, 0])
    model = fit(StateSpaceModel(nn.Linear(3, 1), likelihood="bernoulli"), x[:20], y[:20])
    for part in zip(x[20:].split(80), y[20:].split(80)):
        assert model.update(*part).learned.all()


def test_rows_older_than_a_full_ledger_are_taken_as_learned(monkeypatch):
    monkeypatch.setattr("torchem.data.ledger.GENERATION", 256)
    data, model = rows(900), MODELS["full"]()
    for part in zip(*(one.split(300) for one in data)):
        model.update(*part)
    with pytest.warns(TorchemWarning, match="900 of 900"):
        model.update(*data)


@pytest.fixture
def rents():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(900, 2)), columns=["area", "age"])
    table["town"] = random.choice(["A", "B"], 900)
    table["rent"] = 3 * table.area + table.age + 10 * (table.town == "B")
    table["rent"] += random.normal(0, 0.1, 900)
    return table


@pytest.mark.parametrize("covariance", ["full", "kronecker"])
def test_rows_with_a_missing_input_are_learned_and_get_wider_intervals(rents, covariance):
    rents.loc[rents.index % 3 > 0, "age"] = np.nan
    model = fit(StateSpaceModel(nn.Linear(4, 1), covariance=covariance), rents[:300], "rent")
    followed = model.update(rents[300:600])
    assert followed.learned.all() and covered(followed, rents.rent[300:600]) > 0.9
    for part, noise in (rents[600::3], 0.1), (rents[601::3], 1.0):
        found = model.predict(part)
        assert (found.mean.numpy() - part.rent).std() < 1.3 * noise + 0.1 * (covariance != "full")
        assert covered(found, part.rent) > 0.88
        assert covariance != "full" or found.std.mean() < 1.6 * noise


def test_a_new_word_gets_intervals_that_cover_and_spoils_no_other(rents, tmp_path):
    new = (rents.index >= 300) & (rents.index % 3 == 0)
    rents.loc[new, "rent"] += np.where(rents.town[new] == "A", -20, 20)
    rents.loc[new, "town"] = rents.town[new].map({"A": "C", "B": "D"})
    model = fit(StateSpaceModel(MLP(4, 1, 3)), rents[:300], "rent")
    with pytest.warns(TorchemWarning, match="training did not see"):
        assert model.predict(rents[new]).std.min() > 4
        model.update(rents[300:600])
        model.save(tmp_path)
        found = torchem.load(tmp_path).predict(rents[600::3])
    assert covered(found, rents.rent[600::3]) > 0.9
    assert (model.predict(rents[601::3]).mean.numpy() - rents.rent[601::3]).std() < 0.15


def test_a_row_without_its_time_is_refused(rents):
    rents["day"] = np.where(rents.index == 7, np.nan, rents.index)
    with pytest.raises(TorchemError, match="no time, first on row 7"):
        fit(StateSpaceModel(nn.Linear(4, 1)), rents, "rent", "day")


@pytest.fixture
def levels():
    random, level = np.random.default_rng(0), np.zeros(630)
    for day in range(1, 630):
        level[day] = 0.9 * level[day - 1] + random.normal()
    days = pd.date_range("2022-01-01", periods=630)
    return pd.DataFrame({"rain": random.normal(size=630), "level": level}, days)


@pytest.mark.parametrize("call", ["predict", "update"])
def test_a_model_with_lags_widens_over_the_days_to_come(levels, call):
    """For an autoregression with the slope a, the variance after k days is R (1 − a²ᵏ)/(1 − a²)."""
    network, table = nn.Linear(2, 1), levels.rename_axis("date").reset_index()
    model = fit(StateSpaceModel(network, drift=False), table[:600], "level", "date", lags=1)
    found = getattr(model, call)(table[600:].assign(level=np.nan))
    slope, days = network.weight[0, 1].item(), np.arange(1, 31)
    variances = model.R.item() * (1 - slope ** (2 * days)) / (1 - slope**2)
    assert found.std.numpy() == pytest.approx(variances**0.5, rel=0.12)
    total = model.R.item() * (((1 - slope**days) / (1 - slope)) ** 2).sum()
    assert found.sample(2000).sum(1).std().item() == pytest.approx(total**0.5, rel=0.2)
    mean = table.level[599]
    for rain in table.rain[600:]:
        mean = network(torch.tensor([[rain, mean]]).float()).item()
    assert found.mean[-1].item() == pytest.approx(mean, abs=0.01)


def test_a_dated_index_orders_the_rows(levels):
    each = [
        fit(StateSpaceModel(nn.Linear(2, 1), drift=False), table, "level", lags=1).weight_table()
        for table in (levels, levels[::-1], levels.sample(frac=1, random_state=0))
    ]
    for other in each[1:]:
        assert other["value"].to_numpy() == pytest.approx(each[0]["value"].to_numpy(), abs=1e-3)


@pytest.mark.parametrize("way", ["fit", "series", "table", "cold"])
def test_a_saved_network_holds_no_training_rows(way, tmp_path):
    """A few values may stay, as the ends of a range."""
    random = np.random.default_rng(0)
    ages = random.uniform(20, 65, (150, 1))
    pay, model = 2e4 + 600 * ages[:, 0] + random.normal(0, 3e3, 150), StateSpaceModel(MLP(1, 1, 4))
    if way == "cold":
        model.update(ages, pay)
    elif way == "table":
        fit(model, pd.DataFrame({"age": ages[:, 0], "pay": pay, "year": 2000}), "pay", "year")
    else:
        fit(model, ages[:100], pay[:100], np.arange(100) if way == "series" else None)
        model.update(ages[100:], pay[100:])
    model.save(tmp_path)
    leaves = tree_leaves(torch.load(tmp_path / "model.pt"))
    held = np.concatenate(
        [np.ravel(one) for one in leaves if isinstance(one, float | torch.Tensor)]
    )
    for column in (ages, pay):
        assert np.isin(column.astype("f4"), held.clip(-1e30, 1e30).astype("f4")).sum() < 4


def test_coarse_rows_of_one_day_are_no_copies():
    def coarse(count):
        x = torch.randint(2, (count, 2)).float()
        return x, torch.bernoulli(0.2 + 0.5 * x[:, 0])

    model = StateSpaceModel(nn.Linear(2, 1), likelihood="bernoulli")
    fit(model, *coarse(200), torch.arange(200) // 50)
    assert all(model.update(*coarse(10), torch.full([10], 4)).learned.all() for _ in range(4))


def test_an_update_that_is_sorted_by_its_target_is_no_drift():
    x = torch.randn(1600, 2)
    y = x.sum(1) + torch.randn(1600)
    model, order = fit(StateSpaceModel(nn.Linear(2, 1)), x[:300], y[:300]), y[300:600].argsort()
    model.update(x[300 + order], y[300 + order])
    assert (model.predict(x[600:]).mean - x[600:].sum(1)).square().mean().sqrt() < 0.2


def test_one_class_after_another_costs_none_of_them():
    y = torch.randint(4, [2500])
    x = 1.3 * torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])[y] + torch.randn(2500, 2)
    model = fit(StateSpaceModel(MLP(2, 4, 8), likelihood="categorical"), x[:500], y[:500])
    for label in range(4):
        chosen = 500 + (y[500:1000] == label).nonzero()[:, 0]
        model.update(x[chosen], y[chosen])
    # The best rule is right Φ(1.3)² = 81.6% of the time.
    assert (model.predict(x[1000:]).probs.argmax(1) == y[1000:]).float().mean() > 0.78


def test_an_input_that_moves_for_the_first_time_gets_wide_intervals_until_it_is_learned():
    x = torch.randn(1000, 3)
    x[:300, 2] = 0
    y = x[:, 0].sin() + x[:, 2] + 0.1 * torch.randn(1000)
    x[:, 2] += 20
    model = fit(StateSpaceModel(MLP(3, 1, 6)), x[:300], y[:300])
    assert covered(model.predict(x[800:]), y[800:].numpy()) > 0.9
    model.update(x[300:800], y[300:800])
    assert (model.predict(x[800:]).mean - y[800:]).square().mean().sqrt() < 0.16
