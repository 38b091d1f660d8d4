"""From a series to its forecast: the members' mixture, and the network's correction."""

import zlib

import numpy as np
from scipy.signal import lfilter

from torchem.forecast import kernels
from torchem.forecast.group import OPEN_ROWS, Group, settled
from torchem.forecast.kernels import STRUCTURAL
from torchem.forecast.network import LATEST, MOST_WINDOWS, Window, features_of
from torchem.forecast.predictive import with_moments
from torchem.forecast.series import SPARSE, Series
from torchem.forecast.smoother import RUN

#: A run of zeros is no accident if the series' share of zeros gives it less than this chance.
_CHANCE = 1e-4
#: Of a series that has ceased, as shares of its recent mean. Most of that mass is at zero.
_CEASED_MEAN, _CEASED_STD = 0.005, 0.03


def from_origins(
    group: Group, series: Series, terms: np.ndarray, origins: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `kernels.forecasts`."""
    row, bank, beliefs = settled(group, series, terms, origins[0] - OPEN_ROWS)
    return kernels.forecasts(bank, beliefs, series.y, series.marks, terms, row, origins, steps)


def parameters(
    group: Group,
    series: Series,
    terms: np.ndarray,
    origins: np.ndarray,
    moments: np.ndarray,
    states: np.ndarray,
) -> np.ndarray:
    """Those of `Shaped`, from the result of `from_origins`. Shaped (origins · steps, 6)."""
    centre, spread, skew = moments.transpose(1, 0, 2)
    y, kept = series.kept[: origins[-1]], group.constants.variance_kept
    seen = np.isfinite(y)
    counts, zeros, negative, broken = (
        np.r_[0, np.cumsum(flags)][origins] for flags in (seen, y == 0, y < 0, y % 1 > 0)
    )
    is_whole, is_sparse = (negative + broken == 0), (negative == 0) & (zeros > SPARSE * counts)
    has_ceased = (negative == 0) & _has_ceased(series.y[: origins[-1]], terms, origins, states)
    is_sparse |= has_ceased
    degrees = group.constants.prior_rows * kept**counts + (1 - kept**counts) / (1 - kept)
    skew = skew.clip(max=group.constants.most_skew)
    delta = np.sqrt(group.constants.tails / degrees[:, None] + skew**2)
    shaped = np.stack([centre, spread, delta, skew / delta])

    if (network := group.network) is not None:
        features = features_of(y, terms, origins, moments[..., 0], states, network.window.past)
        median, log_scale, *shape = network.errors(features, moments.shape[2])
        share = network.share * (counts >= network.window.fewest)[:, None]
        shaped[0] += share * spread * median
        shaped[1] *= np.exp(share * log_scale)
        shaped[2:] += share * (shape - shaped[2:])

    flags = np.repeat([negative == 0, is_whole], moments.shape[2], 1)
    shaped = np.vstack([shaped.reshape(4, -1), flags]).T.copy()
    if is_sparse.any():
        # The variance of a count goes with its mean, and σ² was measured at the recent mean.
        sums, weights = lfilter([1], [1, -kept], [y[seen], np.ones(seen.sum())])[:, counts - 1]
        recent = np.maximum(sums / weights, 1e-3 * spread[:, 0])[:, None]
        mean = np.maximum(centre, 0.01 * recent)
        std = spread * np.sqrt((mean / recent).clip(max=10))
        mean[has_ceased] = _CEASED_MEAN * recent[has_ceased]
        std[has_ceased] = _CEASED_STD * recent[has_ceased]
        rows = np.repeat(is_sparse, moments.shape[2]) & np.isfinite(std).ravel()
        shaped[rows, :4] = with_moments(mean.ravel()[rows], std.ravel()[rows], shaped[rows, 5] > 0)
    return shaped


def _has_ceased(
    y: np.ndarray, terms: np.ndarray, origins: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """At each origin, whether the series ends in a run of zeros that nothing explains.

    The members would carry its trend and its seasons on from there, but zero has neither.
    """
    has_ceased, seen = np.zeros(len(origins), bool), np.flatnonzero(np.isfinite(y))
    places = np.arange(len(seen))
    runs = places - np.maximum.accumulate(np.where(y[seen] == 0, -1, places))
    counts = seen.searchsorted(origins)
    for at in np.flatnonzero(np.r_[0, runs][counts] >= RUN):
        start, length = counts[at] - runs[counts[at] - 1], runs[counts[at] - 1]
        before, during = seen[:start], seen[start : counts[at]]
        # A count that has dwindled is often zero, though it never was before.
        latest = y[before[-OPEN_ROWS // 4 :]]
        poisson = np.exp(-latest.sum() / max(len(latest), 1)) * (not (latest % 1).any())
        chance = max((np.count_nonzero(runs[:start]) + 0.5) / (start + 1), poisson) ** length
        if chance < _CHANCE and length > 2 * runs[:start].max():
            drop = (terms[before].mean(0) - terms[during].mean(0)) @ states[at, STRUCTURAL:]
            has_ceased[at] = drop < y[before].mean() / 2
    return has_ceased


def ahead(group: Group, series: Series, future: np.ndarray) -> np.ndarray:
    """The parameters of one step for each row of the inputs `future`."""
    terms, origins = group.terms(series, future), np.array([len(series.y)])
    moments, states = from_origins(group, series, terms, origins, len(future))
    return parameters(group, series, terms, origins, moments, states)


def windows(group: Group, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The network's training rows: features, and the errors that followed."""
    window, y = Window.of(group.design.shortest_period), series.y
    origins = window.fewest + np.flatnonzero(np.isfinite(y[window.fewest :]))
    origins = origins[-LATEST * window.ahead :]
    if len(origins) > MOST_WINDOWS:
        origins = np.sort(
            np.random.default_rng(zlib.crc32(y.tobytes())).choice(origins, MOST_WINDOWS, False)
        )
    if not len(origins) or series.units is None or series.units.is_sparse:
        return np.empty((0, 0)), np.empty((0, 0))
    terms = group.terms(series)
    moments, states = from_origins(group, series, terms, origins, window.ahead)
    truth = np.r_[y, [np.nan] * window.ahead][origins[:, None] + np.arange(window.ahead)]
    features = features_of(series.kept, terms, origins, moments[..., 0], states, window.past)
    return features, (truth - moments[:, 0]) / moments[:, 1]
