"""The compiled loops and the distribution against dense Gaussians, draws and SciPy."""

import numpy as np
import pytest
import torch
from scipy import stats
from shops import MONTHS, TRUTH, fitted, noise

from torchem.forecast import kernels, smoother
from torchem.forecast.group import filtered
from torchem.forecast.johnson import JohnsonSU
from torchem.numerics.compiling import entry_point

ROWS, STEPS = 60, 5


@pytest.fixture(scope="module")
def one():
    y = (TRUTH + noise(84))[:ROWS].mask(MONTHS[:ROWS].isin(MONTHS[[9, 30]]))
    state = fitted(y).state
    return state.groups[0], state.series[0]


def joint(bank, beliefs, k, terms):
    """The covariance of z, and of the levels with z, from each state's own sum of disturbances."""
    size, rows = bank.size[k], len(terms)
    A = np.eye(size)
    A[0, 1:3] = 1
    A[:4] *= bank.decay[k][:, None]
    g = np.column_stack([np.tile([1, 0, 0, 1], (rows, 1)), terms[:, : size - 4]])
    powers = [np.linalg.matrix_power(A, t) for t in range(rows)]
    loads = np.array(
        [np.hstack([powers[t - s] * (s <= t) for s in range(rows)]) for t in range(rows)]
    )
    variances = np.r_[beliefs.covariance[k].diagonal()[:size], np.tile(bank.Q[k, :size], rows - 1)]
    variances[0] += kernels.DIFFUSE
    of_z = np.einsum("ti,tij->tj", g, loads)
    return of_z * variances @ of_z.T + bank.R[k] * np.eye(rows), loads[:, 0] * variances @ of_z.T


@entry_point(**kernels.SHAPES, terms=kernels.TERMS, means="steps", variances="steps")
def member_ahead(bank, beliefs, k, terms, means, variances):
    kernels._member_ahead(bank, beliefs, k, terms, means, variances)


@pytest.mark.parametrize("k", range(0, 32, 5))
def test_the_filter_and_the_smoother_equal_one_dense_gaussian(one, k):
    (group, series), terms = one, one[0].terms(one[1], np.empty((STEPS, 0)))
    bank, first = group.start(series)
    C, levels = joint(bank, first, k, terms)
    z, seen = (series.y - bank.centre[0]) / bank.scale[0], np.flatnonzero(np.isfinite(series.y))
    inverse, gaps = np.linalg.inv(C[np.ix_(seen, seen)]), z[seen] - z[0]

    last, (means, variances) = filtered(group, series)[1], np.empty((2, STEPS))
    member_ahead(bank, last, k, terms[ROWS:], means, variances)
    gain = C[ROWS:, seen] @ inverse
    np.testing.assert_allclose(means, z[0] + gain @ gaps, atol=1e-4)
    wanted = (C[ROWS:, ROWS:] - gain @ C[seen, ROWS:]).diagonal() * last.squares[k] / last.rows[k]
    np.testing.assert_allclose(variances, wanted, rtol=1e-2)

    found = smoother.smooth(bank, first, k, z, series.marks, terms)
    np.testing.assert_allclose(
        found.states[:, 0], z[0] + levels[:ROWS, seen] @ inverse @ gaps, atol=1e-4
    )
    # Each statistic is the t-ratio of a dummy in generalised least squares.
    for own, dummies in (found.outliers, np.eye(len(seen))), (found.shifts, np.tri(len(seen)).T):
        ratios = dummies @ inverse @ gaps / np.sqrt((dummies @ inverse * dummies).sum(1))
        np.testing.assert_allclose(own[seen][1:], ratios[1:], atol=1e-4)


@pytest.mark.parametrize("k", [3, 20, 32])
def test_a_members_paths_have_the_moments_of_its_forecast(one, k):
    (bank, last), terms = filtered(*one), one[0].terms(one[1], np.empty((STEPS, 0)))[ROWS:]
    means, variances = np.empty((2, STEPS))
    member_ahead(bank, last, k, terms, means, variances)
    paths = kernels.paths(bank, last, k, terms, noise((20_000, STEPS)))
    assert (abs(paths.mean(0) - means) < 0.1 * variances**0.5).all()
    np.testing.assert_allclose(paths.var(0), variances, rtol=0.1)


@pytest.mark.parametrize("floor", [-np.inf, 0.0, 4.0])
def test_johnsons_distribution_equals_scipys(floor):
    own = JohnsonSU(*torch.tensor([1.0, 2.0, 0.6, 0.5], dtype=torch.float64))
    width = 2 * 0.75**0.5 / 0.6
    peer = stats.johnsonsu(-np.arctanh(0.5) / 0.6, 1 / 0.6, 1 - 2 * 0.5 / 0.6, width)
    found = own.at(torch.tensor(1.0)), own.log_prob(torch.tensor(3.0)), own.mean, own.variance
    wanted = peer.ppf(stats.norm.cdf(1)), peer.logpdf(3), peer.mean(), peer.var()
    assert [*map(float, found)] == pytest.approx(wanted)
    first, second = (peer.expect(lambda y, n=n: max(y, floor) ** n) for n in (1, 2))
    moments = own.moments_above(torch.tensor(floor, dtype=torch.float64))
    assert [*map(float, moments)] == pytest.approx([first, second - first**2], rel=1e-6)
