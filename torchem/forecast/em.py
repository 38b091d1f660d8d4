"""EM over all the series of a group, for the prior that they share.

E-step: each series' filters give the posterior of its member, r_ik, and of its last weights w_i.
M-step: the paper's, with the sums over series. For N series, in shares of each one's size,

    π_k = Σ_i r_ik / N,    μ = Σ_i E[w_i] / N,    Π = Σ_i E[(w_i − μ)(w_i − μ)'] / N.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchem.forecast import kernels
from torchem.forecast.group import Group, Prior, filtered
from torchem.forecast.kernels import START, STRUCTURAL, TREND, Bank, Beliefs
from torchem.forecast.series import Series, Settled, Units, units_of
from torchem.forecast.smoother import screened
from torchem.numerics.stacking import stacked

#: The shares are drawn to equal ones, as if this many series had been shared out evenly.
PSEUDO_SERIES = 8.0
#: The E-step for the shares needs no filter, so it is repeated this often.
_SHARE_STEPS = 10


class Expected(NamedTuple):
    """The E-step's result for one series."""

    marks: np.ndarray
    units: Units
    #: Of each member.
    evidence: np.ndarray
    log_likelihood: float
    #: Of its trend and its terms' weights.
    mean: np.ndarray
    covariance: np.ndarray
    #: It holds for as long as the prior does, which is for a series that is alone in its group.
    settled: Settled | None = None


def likeliest(bank: Bank, beliefs: Beliefs, may_be_log: bool = True) -> int:
    """Of the members without past values, which are those that can be smoothed."""
    is_allowed = (bank.past == 0) & (may_be_log | (bank.log == 0))
    scores = bank.log_prior + beliefs.evidence
    return int(np.where(is_allowed & ~np.isnan(scores), scores, -np.inf).argmax())


def reviewed(group: Group, series: Series) -> tuple[Series, Bank, Beliefs]:
    """The series with units and marks from all its rows, and the beliefs after them."""
    marks = np.zeros(len(series.y), np.int8)
    marks[np.isfinite(series.y).argmax()] = START
    columns, prior = group.design.columns, group.prior
    # A gross error distorts the units and the choice of the member, which then hides the rest.
    for left in 2, 1, 0:
        series = replace(series, marks=marks, units=None, settled=None)
        series.units = units_of(series, group.terms(series), columns, prior.noise, prior.mu)
        bank, beliefs = filtered(group, series)
        if left:
            k = likeliest(bank, beliefs, may_be_log=not (series.y <= 0).any())
            marks = screened(*group.start(series), k, series.y, group.terms(series), 0)
        if (marks == series.marks).all():
            break
    return series, bank, beliefs


def e_step(group: Group, series: Series, is_alone: bool) -> Expected:
    series = replace(series, settled=None)
    # A short series' units rest on the prior, which has changed.
    if series.units is None or len(series.y) < group.design.informed:
        series, bank, beliefs = reviewed(group, series)
    else:
        bank, beliefs = filtered(group, series)
    assert series.units is not None
    shares = kernels.shares_of(bank, beliefs, 1.0)
    used = np.flatnonzero(shares > 0)
    total = np.logaddexp.reduce(bank.log_prior[used] + beliefs.log_likelihood[used])
    # Beside past values, the weights mean something else.
    shares[bank.past > 0] = 0
    shares[likeliest(bank, beliefs)] += 1e-3
    used = np.flatnonzero(shares > 1e-4)
    places = np.r_[TREND, STRUCTURAL + np.arange(len(group.design.columns.part))]
    factors = (bank.scale / [series.units.size, 1.0])[bank.log[used], None]
    means, weights = factors * beliefs.mean[np.ix_(used, places)], shares[used] / shares[used].sum()
    scales = weights * factors[:, 0] ** 2 * beliefs.squares[used] / beliefs.rows[used]
    gaps = means - (mean := weights @ means)
    covariance = np.tensordot(scales, beliefs.covariance[np.ix_(used, places, places)], 1)
    covariance += gaps.T * weights @ gaps
    kept = series.settled if is_alone else None
    return Expected(
        series.marks, series.units, beliefs.evidence, float(total), mean, covariance, kept
    )


def m_step(group: Group, expected: list[Expected]) -> Prior:
    """One series alone learns no prior, since it would only count its own rows twice."""
    if len(expected) < 2:
        return group.prior
    evidence = torch.from_numpy(np.column_stack([result.evidence for result in expected]))
    start = torch.from_numpy(group.prior.shares)
    shares = stacked(evidence, torch.ones_like(evidence[0]), PSEUDO_SERIES, _SHARE_STEPS, start)

    # A series that is too short for the seasons knows nothing of them.
    lengths = np.array([result.units.rows for result in expected])
    informed = [
        result
        for result in expected
        if result.units.rows >= min(lengths.max(), group.design.informed)
    ]
    noises = [result.units.scale[0] / result.units.size for result in informed]
    # Nor does a series know of a term that it has not shown. If none has, its variance stays 0.
    is_shown = np.array([np.r_[True, ~result.units.is_unseen] for result in informed])
    means, count = np.array([result.mean for result in informed]), is_shown.sum(0).clip(min=1)
    mu = (means * is_shown).sum(0) / count
    gaps = (means - mu) * is_shown
    Pi = gaps.T @ gaps + sum(
        result.covariance * np.outer(shown, shown) for result, shown in zip(informed, is_shown)
    )
    # Few series say little of the correlations, and a new one may lie beyond them all.
    Pi = (len(informed) * Pi + len(mu) * np.diag(Pi.diagonal())) / (len(informed) + len(mu))
    factors = np.sqrt((1 + 2 / count) / count)
    Pi = Pi * np.outer(factors, factors) + np.diag(mu**2 / count**2)
    return Prior(shares.numpy(), mu, Pi, float(np.median(noises)))
