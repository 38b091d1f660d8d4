import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import make_moons
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import check_is_fitted
from torch import nn

import torchem
from torchem.sklearn import EMClassifier, EMRegressor


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [EMRegressor, EMClassifier])
def test_scikit_learns_own_checks(kind):
    check_estimator(kind(hidden=3, max_iter=5))


def test_the_defaults_give_a_committee_and_a_size_gives_one_network():
    x, y = make_moons(40, noise=0.1, random_state=0)
    kinds = [type(EMClassifier(max_iter=2, **own).fit(x, y).model_) for own in ({}, {"hidden": 20})]
    assert kinds == [torchem.Committee, torchem.StateSpaceModel]


def test_a_search_over_a_pipeline_prefers_a_hidden_layer_for_moons():
    x, y = make_moons(150, noise=0.1, random_state=0)
    pipeline = make_pipeline(StandardScaler(), EMClassifier(max_iter=15, random_state=0))
    search = GridSearchCV(pipeline, {"emclassifier__hidden": [(), 6]}, cv=2)
    search.fit(x, np.array(["upper", "lower"])[y])
    assert search.best_params_ == {"emclassifier__hidden": 6} and search.best_score_ > 0.95


def test_partial_fit_gives_error_bars_and_leaves_the_users_network_alone():
    random, network = np.random.default_rng(0), nn.Linear(2, 1)
    x, before = random.normal(size=(600, 2)), network.weight.clone()
    y, estimator = x @ [2, -1] + 0.5 * random.normal(size=600), EMRegressor(network)
    for rows in np.split(np.arange(600), 3):
        estimator.partial_fit(x[rows], y[rows])
    mean, std = estimator.predict(x, return_std=True)
    assert np.abs(mean - x @ [2, -1]).max() < 0.3 and std.mean() == pytest.approx(0.5, rel=0.2)
    assert (network.weight == before).all()


@pytest.fixture
def frame():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])


@pytest.mark.parametrize("kind", [EMRegressor, EMClassifier])
def test_one_network_predicts_a_frames_row_that_lacks_an_input(kind, frame):
    estimator = kind(hidden=2, max_iter=30).fit(frame, 1 * (frame.a > 0))
    found = estimator.predict(pd.DataFrame({"a": [-1.0, 1.0], "b": np.nan}))
    assert found.round().tolist() == [0, 1]


@pytest.mark.parametrize("kind", [EMRegressor, EMClassifier])
def test_a_refused_fit_changes_nothing(kind, frame):
    """The estimator stays unfitted, or keeps the classes and the columns of its last fit."""
    estimator, other = kind(hidden=2, max_iter=2), frame.assign(c=1.0)
    for call in (estimator.fit, estimator.partial_fit):
        with pytest.raises(ValueError, match=r"weight|classes"):
            call(other, 5 + (frame.a > 0), sample_weight=-np.ones(40))
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)
    before = estimator.fit(frame, 1 * (frame.a > 0)).predict(frame)
    with pytest.raises(ValueError, match="weight"):
        estimator.fit(other, 5 + (frame.a > 0), sample_weight=-np.ones(40))
    np.testing.assert_array_equal(estimator.predict(frame), before)


@pytest.mark.parametrize("as_frame", [False, True])
def test_partial_fit_takes_nan_since_the_tags_say_so(frame, as_frame):
    """In any call. A row that lacks the input which matters gets a wider interval."""
    x = frame.assign(c=["wet", "wet", "dry", "wet"] * 10) if as_frame else frame.copy()
    x.iloc[[3, 31], 1:] = np.nan
    x, y = x if as_frame else x.to_numpy(), frame.b.to_numpy()
    estimator = EMRegressor(random_state=0).partial_fit(x[:20], y[:20]).partial_fit(x[20:], y[20:])
    mean, std = estimator.predict(x, return_std=True)
    assert np.median(abs(mean - y)) < 0.15 and std[[3, 31]].min() > 1.5 * np.median(std)


def test_set_params_does_not_change_what_a_fitted_model_takes(frame):
    x = frame.mask(frame > 1.5).to_numpy()
    estimator = EMRegressor(max_iter=1).fit(x, frame.a)
    before = estimator.predict(x)
    np.testing.assert_array_equal(estimator.set_params(hidden=3).predict(x), before)


@pytest.mark.parametrize("own", [{}, {"hidden": 2, "covariance": "kronecker"}])
def test_random_state_alone_decides_a_fit(frame, own):
    """Whatever torch's own generator holds, which the fit leaves as it was."""
    found = []
    for seed in (1, 2):
        before = torch.manual_seed(seed).get_state()
        found.append(
            EMRegressor(max_iter=2, random_state=0, **own)
            .fit(frame, frame.a.to_numpy())
            .predict(frame)
        )
        assert torch.equal(torch.get_rng_state(), before)
    np.testing.assert_array_equal(*found)
