"""The skewed distributions against their own draws and SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchem.core.distributions import Counts, Student
from torchem.core.skewed import Hurdle, Overdispersed


def entry(value):
    return torch.tensor([[value]], dtype=torch.float64)


MEAN, VARIANCE = entry(3.0), entry(5.0)
CONTINUOUS = {
    "right": Student(MEAN, VARIANCE, entry(8.0), entry(0.6), False),
    "left": Student(MEAN, VARIANCE, entry(8.0), entry(-0.3), False),
    "gamma": Hurdle(MEAN, VARIANCE, entry(0.6), 3.0),
    "lognormal": Hurdle(MEAN, VARIANCE, entry(0.6), 3.0, is_gamma=False),
}


@pytest.mark.parametrize("name", [*CONTINUOUS, "counts"])
def test_the_quantiles_have_the_stated_moments(name):
    own = CONTINUOUS.get(name) or Overdispersed(MEAN, VARIANCE)
    values = own.icdf((torch.arange(20_000).double()[:, None, None] + 0.5) / 20_000)
    assert values.mean().item() == pytest.approx(3, rel=0.002)
    assert values.var().item() == pytest.approx(own.variance.item(), rel=0.02)


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("at", [0.5, 7.0])
def test_the_density_and_the_quantile_follow_from_the_distribution_function(name, at):
    own = CONTINUOUS[name]
    slope = (own.cdf(entry(at + 1e-4)) - own.cdf(entry(at - 1e-4))) / 2e-4
    assert own.log_prob(entry(at)).exp().item() == pytest.approx(slope.item(), rel=1e-4)
    assert own.quantile(own.cdf(entry(at)).item()).item() == pytest.approx(at, rel=1e-6)


def test_zeros_and_counts_have_probabilities():
    assert CONTINUOUS["gamma"].log_prob(entry(0.0)).exp().item() == pytest.approx(0.4)
    assert CONTINUOUS["gamma"].log_prob(entry(np.nan)).isnan()
    found = Overdispersed(MEAN, VARIANCE).log_prob(entry(4.0)).item()
    assert found == pytest.approx(stats.nbinom.logpmf(4, 4.5, 0.6))


def test_a_t_without_skew_is_scipys_far_into_its_tails():
    ours, theirs = Student(MEAN, VARIANCE, 4), stats.t(4, 3, 2.5**0.5)
    for at in (-1e5, 2.0, 3.0, 40.0):
        assert ours.log_prob(entry(at)).item() == pytest.approx(theirs.logpdf(at))
        assert ours.cdf(entry(at)).item() == pytest.approx(theirs.cdf(at), rel=1e-9, abs=0)
    for probability in (1e-20, 0.5, 0.9):
        assert ours.quantile(probability).item() == pytest.approx(theirs.ppf(probability))


def test_only_targets_that_need_not_stay_whole_may_be_fractions():
    assert Counts(MEAN, entry(0.2)).log_prob(entry(2.5)).item() == -np.inf
    assert Overdispersed(MEAN, VARIANCE).log_prob(entry(2.5)).isfinite()
