"""The committee that builds its own members."""

import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import torchem
from torchem.networks import MLP
from torchem.weights.committee.network import TableNetwork


@pytest.fixture(scope="module")
def houses():
    """With gaps, a step, a skewed input, and a category of 120 words. The noise is 0.3."""
    random, rows = np.random.default_rng(0), 600
    area, age, street = random.lognormal(size=rows), random.normal(size=rows), np.arange(rows) % 120
    frame = pd.DataFrame({"area": area, "age": age, "street": [f"road {one}" for one in street]})
    frame["garden"] = random.choice(["yes", "no"], rows)
    frame["price"] = 10 + np.log(area) + 2 * (age > 0.5) + (frame.garden == "yes")
    frame["price"] += 0.3 * random.normal(size=rows)
    frame.loc[random.random(rows) < 0.1, "street"] = None
    frame.loc[(age < -1) & (random.random(rows) < 0.5), "age"] = np.nan
    return frame


@pytest.fixture(scope="module")
def fitted(houses):
    torch.manual_seed(0)
    return torchem.Committee().fit(houses.iloc[:300, :-1], houses.price[:300], progress=False)


def test_a_messy_table_is_learned_with_no_row_dropped(houses, fitted):
    found, y = fitted.predict(houses[300:]), torch.tensor(houses.price[300:].to_numpy())
    low, high = found.interval()
    assert (found.mean - y).std() < 0.4 and 0.92 < ((low < y) & (y < high)).double().mean() < 0.99
    left_out = fitted.left_out.mean.numpy() - houses.price[:300].to_numpy()
    assert left_out.std() == pytest.approx(float((found.mean - y).std()), rel=0.25)
    assert fitted.R.sqrt().item() == pytest.approx(0.3, rel=0.3) and fitted.converged
    assert fitted.trace_Q == 0 and fitted.shares.sum() == pytest.approx(1)


def test_it_is_saved_whole_and_goes_on_learning(houses, fitted, tmp_path):
    fitted.save(tmp_path / "model.pt")
    loaded = torchem.load(tmp_path / "model.pt")
    before = loaded.predict(houses[300:])
    assert before.std.equal(fitted.predict(houses[300:]).std)
    assert loaded.left_out.mean.equal(fitted.left_out.mean)
    assert loaded.update(houses[300:360]).learned.all()
    assert not loaded.predict(houses[300:]).mean.equal(before.mean)


def test_wild_new_inputs_give_tame_predictions(houses, fitted):
    wild = houses[:2].assign(area=[1e9, -1e9], age=[np.nan, 1e6])
    assert ((fitted.predict(wild).mean - 11).abs() < 10).all()


def test_the_members_jacobians_equal_autograds(houses, fitted):
    x = torch.tensor(fitted.schema.read_inputs(houses[:6]))
    for member in fitted.members:
        assert isinstance(member.network, TableNetwork)
        function = member.network.as_function()
        weights, rows = torch.randn(function.size, dtype=torch.float64), function.encode(x)
        expected = torch.func.jacrev(function.differentiable)(weights, rows)
        torch.testing.assert_close(function.jacobian(weights, rows), expected)


def test_labels_are_found_and_a_sparse_matrix_is_its_dense_twin():
    x = sparse.random(150, 6, 0.4, "csr", random_state=0)
    labels = np.array(["a", "b", "c"])[x[:, :3].toarray().argmax(1)]
    found = []
    for form in (x, x.toarray()):
        torch.manual_seed(0)
        found.append(torchem.Committee(members=2).fit(form, labels, progress=False).predict(form))
    assert found[0].probs.equal(found[1].probs) and (found[0].labels == labels).mean() > 0.95


def test_copies_of_rows_are_not_interpolated():
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y, drawn = np.sin(x[:, 0]) + 0.3 * random.normal(size=400), random.integers(0, 50, 150)
    model = torchem.Committee(members=3).fit(x[drawn], y[drawn], progress=False)
    assert (
        0.2 < model.R.sqrt() < 0.45 and (model.predict(x[50:]).mean.numpy() - y[50:]).std() < 0.45
    )


@pytest.mark.parametrize("constant", ["x", "y"])
def test_constant_columns_do_no_harm(constant):
    x, y = np.random.default_rng(0).normal(size=(2, 40))
    x, y = (0 * x, y) if constant == "x" else (x, 0 * y + 7)
    found = torchem.Committee().fit(x, y, max_iter=8, progress=False).predict(x)
    np.testing.assert_allclose(found.mean, y.mean(), atol=0.3 * y.std() + 1e-3)


def test_a_setting_for_one_network_is_refused():
    with pytest.raises(torchem.TorchemError, match="without a network"):
        torchem.Committee(method="classic")


def test_the_command_builds_it_resumes_it_and_reports_on_it(houses, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = houses[:150].assign(count=1 + np.arange(150) % 2)
    table.loc[[3, 50, 90], "area"] = -9999
    monkeypatch.setenv("TORCHEM_TRUE_VALUES", "-9999")
    table.to_csv("houses.csv", index=False)
    train = "train dataset=table dataset.path=houses.csv dataset.target=price dataset.weight=count"
    run(*train.split(), "output_dir=run", "trainer.max_iter=6", "trainer.progress=false")
    run("train", "resume=run", "trainer.max_iter=8")
    model, rows = torchem.load("run"), pd.read_csv("run/predictions.csv")
    assert len(model.members) >= 5 and model.shares[1:].all()
    assert len(model.history) == 8 and len(rows) == 150
    assert "count" not in model.schema.inputs
    assert json.loads(Path("run/metrics.json").read_text())["test_rmse_linear"] > 0
    page = Path("run/report.html").read_text("utf-8")
    assert f"line {rows.line[rows.surprise.idxmax()]}<" in page
    assert 'alt="effects"' in page and 'alt="calibration"' in page
    assert len(run("predict", "model=run", "data=houses.csv").out.splitlines()) == 151
    run("update", "model=run", "data=houses.csv")
    assert torchem.load("run").schema.added_rows == 30  # The others were its training rows.


def test_certain_outputs_leave_the_noise_alone(houses, fitted):
    whole, model = fitted.predict(houses[300:]), fitted.posterior(houses[300:]).variance[:, 0]
    assert (model > 0).all()
    assert (whole.std**2 - model).median().sqrt().item() == pytest.approx(0.3, rel=0.3)


def test_the_moments_can_be_differentiated_in_the_inputs(houses, fitted):
    """Within the training range and beyond it, as finite differences have it."""
    x = torch.tensor(fitted.schema.read_inputs(houses[300:304])).nan_to_num()
    x[0, 1] = 5.0

    def moments(age):
        rows = x.index_copy(1, torch.tensor([1]), age[:, None])
        posterior = fitted.posterior(rows)
        return posterior.mean, posterior.variance

    assert torch.autograd.gradcheck(moments, x[:, 1].clone().requires_grad_(), atol=1e-4)


def test_one_row_is_predicted_as_it_is_among_others(houses, fitted):
    together = fitted.predict(houses[300:305])
    alone = [fitted.predict(houses[at : at + 1]) for at in range(300, 305)]
    for name in ("mean", "std"):
        each = torch.cat([getattr(one, name) for one in alone])
        torch.testing.assert_close(each, getattr(together, name), rtol=1e-9, atol=0)


def test_a_member_shows_its_kind(fitted):
    assert repr(fitted.members[0]) == "Member(cuts inputs, a kernel)"


@pytest.mark.parametrize(("drift", "follows"), [("auto", True), (False, False)])
def test_update_follows_a_drift_after_a_fit_without_times(drift, follows, tmp_path):
    random = np.random.default_rng(0)
    x = random.normal(size=(400, 2))
    y = np.where(np.arange(400) < 150, 1, 2) * x[:, 0] + 0.2 * random.normal(size=400)
    model = torchem.Committee(members=1, drift=drift).fit(x[:150], y[:150], progress=False)
    assert model.trace_Q == 0
    model.save(tmp_path / "model.pt")
    model = torchem.load(tmp_path / "model.pt")
    model.update(x[150:300], y[150:300])
    assert ((model.predict(x[300:]).mean.numpy() - y[300:]).std() < 0.3) == follows


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_new_mix_of_classes_is_no_drift_but_a_new_boundary_is_learned(is_timed):
    random = np.random.default_rng(0)

    def rows(classes, start, stop, centres=np.array([-1.5, 0, 1.5, 3])):  # noqa: B008
        y = random.choice(classes, stop - start)
        x = centres[y] + 0.7 * random.normal(size=len(y))
        return x, np.array([*"abcd"])[y], np.arange(start, stop) if is_timed else None

    def accuracy(x, y, _):
        return (model.predict(x).labels == y).mean()

    model = torchem.Committee(members=2).fit(*rows(4, 0, 200), progress=False)
    before = accuracy(*(usual := rows(4, 0, 1000)))
    model.update(*rows([1, 2], 200, 500))
    assert accuracy(*usual) > before - 0.03
    swapped = np.array([3, 0, 1.5, -1.5])
    model.update(*rows(4, 500, 900, swapped))
    assert accuracy(*rows(4, 0, 1000, swapped)) > 0.5


def test_classes_that_come_in_spells_are_followed_row_by_row():
    """The input says nothing, so a model that kept the fit's mix would lose log 2 on each row."""
    random = np.random.default_rng(0)
    x, y, times = (
        random.normal(size=1500),
        (random.random(1500) < 0.02).cumsum() % 2 > 0,
        np.arange(1500),
    )
    model = torchem.Committee(members=1).fit(x[:900], y[:900], times[:900], progress=False)
    assert model.update(x[900:], y[900:], times[900:]).log_prob(y[900:]).mean() > -0.35


@pytest.mark.parametrize("step", ["begin", "end"])
def test_a_failed_refit_leaves_the_committee_whole(houses, fitted, step, monkeypatch):
    model, done = copy.deepcopy(fitted), getattr(torchem.Committee, step)

    def failing(*arguments):
        done(*arguments)
        raise torchem.TorchemError("Out of luck.")

    monkeypatch.setattr(torchem.Committee, step, failing)
    with pytest.raises(torchem.TorchemError, match="luck"):
        model.fit(houses[["age"]][:60], houses.garden[:60], max_iter=2, progress=False)
    assert model.predict(houses[300:]).std.equal(fitted.predict(houses[300:]).std)
    assert model.update(houses[300:305]).learned.all()


def test_draws_move_together_where_copies_disagree():
    x, far = torch.linspace(-1, 1, 60)[:, None], torch.linspace(3, 3.5, 20)[:, None]
    y = (3 * x[:, 0]).sin() + 0.05 * torch.randn(60)
    model = torchem.Committee(MLP(1, 1, 4), 3, drift=False).fit(x, y, max_iter=3, progress=False)
    found = model.predict(far)
    draws = found.sample(4000, seed=0)
    variance = model.posterior(far).covariance_matrix.sum() + found.noise_variance.sum()
    assert draws.sum(1).std() == pytest.approx(float(variance.sqrt()), rel=0.1)
    torch.testing.assert_close(draws.std(0), found.std, rtol=0.1, atol=0)


def test_a_date_among_the_inputs_gives_its_hour_and_its_weekday():
    random = np.random.default_rng(0)
    when = pd.Timestamp("2024") + pd.to_timedelta(random.integers(0, 24 * 200, 500), "h")
    effect = 2.0 * (when.dayofweek > 4) + np.sin(when.hour / 24 * 2 * np.pi)
    x, y = pd.DataFrame({"when": when}), effect + 0.1 * random.normal(size=500)
    model = torchem.Committee(members=3).fit(x[:400], y[:400].to_numpy(), progress=False)
    assert np.std(model.predict(x[400:]).mean.numpy() - effect[400:]) < 0.1
