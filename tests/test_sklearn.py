import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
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
