"""EM over all the series of a group, for the prior that they share.

E-step: each series' filters give the posterior of its member, r_ik, and of its last weights w_i.
M-step: the paper's, with the sums over series. For N series, in shares of each one's size,

    π_k = Σ_i r_ik / N,    μ = Σ_i E[w_i] / N,    Π = Σ_i E[(w_i − μ)(w_i − μ)'] / N.
"""

from typing import NamedTuple

import numpy as np

from torchem.forecast import kernels
from torchem.forecast.group import Group, Prior, filtered
from torchem.forecast.kernels import START, STRUCTURAL, TREND, Bank, Beliefs
from torchem.forecast.series import Series, Units, units_of
from torchem.forecast.smoother import screened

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


def likeliest(bank: Bank, beliefs: Beliefs, may_be_log: bool = True) -> int:
    """Of the members without past values, which are those that can be smoothed."""
    is_allowed = (bank.past == 0) & (may_be_log | (bank.log == 0))
    scores = bank.log_prior + beliefs.evidence
    return int(np.where(is_allowed & ~np.isnan(scores), scores, -np.inf).argmax())


def reviewed(group: Group, series: Series) -> tuple[Bank, Beliefs]:
    """Give the series its units and marks, from all its rows. Returns the beliefs after them."""
    marks = np.zeros(len(series.y), np.int8)
    marks[np.isfinite(series.y).argmax()], series.settled = START, None
    columns, prior = group.design.columns, group.prior
    # A gross error distorts the units and the choice of the member, which then hides the rest.
    for left in 2, 1, 0:
        series.marks, series.units = marks, None
        series.units = units_of(series, group.terms(series), columns, prior.noise, prior.mu)
        found = filtered(group, series)
        if not left:
            break
        k = likeliest(*found, may_be_log=not (series.y <= 0).any())
        marks = screened(*group.start(series.units), k, series.y, group.terms(series), 0)
        if (marks == series.marks).all():
            break
    return found


def e_step(group: Group, series: Series) -> Expected:
    is_informed = len(series.y) >= group.design.informed
    # A short series' units rest on the prior, which has changed.
    if series.units is None or not is_informed:
        bank, beliefs = reviewed(group, series)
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
    evidence = np.nan_to_num(beliefs.evidence, nan=-np.inf, neginf=-np.inf)
    return Expected(series.marks, series.units, evidence, float(total), mean, covariance)


def m_step(group: Group, found: list[Expected]) -> Prior:
    """One series alone learns no prior, since it would only count its own rows twice."""
    if len(found) < 2:
        return group.prior
    evidence = np.array([one.evidence for one in found])
    likelihoods, shares = np.exp(evidence - evidence.max(1, keepdims=True)), group.prior.shares
    for _ in range(_SHARE_STEPS):
        claimed = shares * (likelihoods.T @ (1 / (likelihoods @ shares)))
        shares = (claimed + PSEUDO_SERIES / len(shares)) / (len(found) + PSEUDO_SERIES)

    # A series that is too short for the seasons knows nothing of them.
    lengths = np.array([one.units.rows for one in found])
    informed = [one for one in found if one.units.rows >= min(lengths.max(), group.design.informed)]
    noises = [one.units.scale[0] / one.units.size for one in informed]
    # Nor does a series know of a term that it has not shown. If none has, its variance stays 0.
    is_shown = np.array([np.r_[True, ~one.units.is_unseen] for one in informed])
    means, count = np.array([one.mean for one in informed]), is_shown.sum(0).clip(min=1)
    mu = (means * is_shown).sum(0) / count
    gaps = (means - mu) * is_shown
    Pi = gaps.T @ gaps + sum(
        one.covariance * np.outer(own, own) for one, own in zip(informed, is_shown)
    )
    # Few series say little of the correlations, and a new one may lie beyond them all.
    Pi = (len(informed) * Pi + len(mu) * np.diag(Pi.diagonal())) / (len(informed) + len(mu))
    factors = np.sqrt((1 + 2 / count) / count)
    Pi = Pi * np.outer(factors, factors) + np.diag(mu**2 / count**2)
    return Prior(shares, mu, Pi, float(np.median(noises)))
