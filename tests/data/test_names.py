"""Columns go by their names, and rows by their index."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

import torchem
from torchem.data.frames import aligned
from torchem.networks import MLP
from torchem.sklearn import EMRegressor


def fit(network, x, y, **settings):
    return torchem.StateSpaceModel(network, drift=False, **settings).fit(x, y, progress=False)


def rmse(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(truth)) ** 2)))


def warned(caught, pattern):
    own = [str(one.message) for one in caught if issubclass(one.category, torchem.TorchemWarning)]
    return any(re.search(pattern, message, re.IGNORECASE) for message in own)


def two_useful_inputs(seed, rows, inputs):
    """A linear target with noise 0.5."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, inputs))
    return x, 2 * x[:, 0] - x[:, 1] + 0.5 * rng.normal(size=rows)


def test_a_frame_and_a_target_in_different_orders_are_aligned_or_flagged(recwarn):
    x, y = two_useful_inputs(0, 100, 2)
    frame, target = pd.DataFrame(x, columns=["a", "b"]), pd.Series(y)
    try:
        model = fit(MLP(2, 1, []), frame.sort_values("b"), target)
    except torchem.TorchemError as error:
        assert "index" in str(error).lower()
        return
    assert rmse(model.predict(frame).mean, y) < 0.7 or warned(recwarn, "index")


def test_log_prob_matches_target_columns_by_name():
    x, y = two_useful_inputs(0, 100, 2)
    targets = pd.DataFrame({"flow": y, "level": 10 + y[::-1]})
    found = fit(MLP(2, 2, []), x, targets).predict(x)
    swapped = float(found.log_prob(targets[["level", "flow"]]).mean())
    assert swapped == pytest.approx(float(found.log_prob(targets).mean()))


def test_a_tracker_matches_a_labelled_row_by_name():
    rng = np.random.default_rng(0)
    z = pd.DataFrame({"a": np.repeat([0, 3, 0, 3], 40) + 0.3 * rng.normal(size=160)})
    z["b"] = 50 + rng.normal(size=160)
    model = torchem.SwitchingAR().fit(z, progress=False)
    swapped, tracker = z[["b", "a"]][:30], model.tracker()
    for _, row in swapped.iterrows():
        now = tracker.step(row)
    assert float(now.probs[model.filter(swapped).probs[-1].argmax()]) > 0.9


@pytest.mark.parametrize("labels", ["numbers", "dates", "levels"])
def test_frames_and_series_in_different_orders_are_paired_by_index(labels):
    x, y = two_useful_inputs(0, 30, 2)
    index = {
        "dates": pd.date_range("2024-01-01", periods=30),
        "levels": pd.MultiIndex.from_product([["a", "b"], range(15)]),
    }.get(labels)
    frame, target = pd.DataFrame(x, index, ["a", "b"]).sort_values("b"), pd.Series(y, index)
    found = []
    for own in (target, target.loc[frame.index].to_numpy()):
        torch.manual_seed(0)
        model = fit(MLP(2, 1, []), frame, own)
        model.update(frame + 1, own, sample_weight=abs(own))
        found.append(model.predict(frame).mean.numpy())
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("index", [range(1, 31), range(129, 99, -1), [0, *range(29)]])
def test_indexes_that_cannot_pair_the_rows_are_refused(index):
    x, y = two_useful_inputs(0, 30, 2)
    with pytest.raises(torchem.TorchemError, match=r"indexes differ.*to_numpy"):
        fit(MLP(2, 1, []), pd.DataFrame(x, index, ["a", "b"]), pd.Series(y))


def test_a_series_made_from_an_array_goes_with_rising_dates_by_position():
    x, y = two_useful_inputs(0, 30, 2)
    frame, target = pd.DataFrame(x, pd.date_range("2024-01-01", periods=30)), pd.Series(y)
    assert aligned(frame, target)[1] is target


def test_an_estimator_pairs_rows_by_position():
    x, y = two_useful_inputs(0, 30, 2)
    frame = pd.DataFrame(x, columns=["a", "b"])[::-1]
    target, weights = pd.Series(y[::-1], name="y"), pd.Series(np.arange(1.0, 31))
    found, right = (
        EMRegressor(hidden=[], max_iter=2, random_state=0).fit(frame, *rest).predict(frame)
        for rest in ((target, weights), (target.to_numpy(), weights.to_numpy()))
    )
    assert found == pytest.approx(right)


def test_a_forecast_finds_its_targets_by_name_in_a_wider_frame():
    y = pd.DataFrame(two_useful_inputs(0, 40, 2)[0] * [1, 50], columns=["flow", "level"])
    model = torchem.LatentDynamics(1, "linear").fit(y, max_iter=2, progress=False)
    ahead = model.forecast(y[:30], steps=10)
    wider = y[30:].assign(other=1.0)[["level", "other", "flow"]]
    assert ahead.log_prob(wider).equal(ahead.log_prob(y[30:].to_numpy()))


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: torchem.StateSpaceModel(MLP(1, 1), liklihood="poisson"), "likelihood"),
        (lambda: torchem.Committee().fit([1], [1], max_iters=3), "max_iter"),
        (lambda: torchem.Committee(MLP(1, 1), drifts=False), "drift"),
        (lambda: torchem.LatentDynamics(state_dims=3), "state_dim"),
        (lambda: torchem.SwitchingAR(restart=3), "restarts"),
        (lambda: MLP(1, 1, hiden=3), "hidden"),
        (lambda: EMRegressor(randomstate=3), "random_state"),
        (lambda: torchem.load("model.pt", netwrok=None), "network"),
    ],
)
def test_a_misspelt_keyword_names_the_right_one(call, meant):
    with pytest.raises((TypeError, torchem.TorchemError), match=f"Did you mean '{meant}'"):
        call()
