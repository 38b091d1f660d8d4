"""The compiled Kalman filters of a series' members, run side by side (Magill 1965).

A member is a dynamic linear model (West and Harrison 1997) of z, the series or its log:

    z_t = level_t + transient_t + terms_t · weights_t + past_t · coefficients + noise_t
    level_t+1 = level_t + trend_t + slope_t + drift

The trend, the slope and the transient decay, and all states but the trend and the coefficients
drift. Every variance is a multiple of one σ², whose posterior is inverse gamma.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchem.numerics.compiling import Array, compiled, entry_point, require

LEVEL, TREND, SLOPE, TRANSIENT, STRUCTURAL = range(5)
#: What a row's mark says of it. At the last two, the level begins anew.
PLAIN, OUTLIER, SHIFT, START = range(4)
#: The past values that a member may use, and those whose coefficients may depend on their height.
LAGS, BENT = 10, 3
PAST = LAGS + BENT + 1
#: The level's variance at the start and after a shift.
DIFFUSE = 1e6
#: A member with a smaller share is left out of a forecast.
_NEGLIGIBLE = 2e-4
#: A forecast stays within this many of the series' spreads of its start, times √(1 + steps).
_WILDEST = 10.0
#: The least share of its usual variance that a count's noise keeps.
_QUIETEST = 0.2


class Bank(NamedTuple):
    """What is fixed of a series' members."""

    #: 1 for a member of the log, or 0.
    log: Array
    #: How many of the states are in use, and how many of those are coefficients of past values.
    size: Array
    past: Array
    decay: Array
    Q: Array
    R: Array
    log_prior: Array
    #: Of the series and of its log, z = (value − centre) / scale, and the spread of z.
    centre: Array
    scale: Array
    spread: Array
    #: What a row leaves of the sums behind σ² and of the evidence, and the evidence's exponent.
    variance_kept: float
    evidence_kept: float
    temper: float
    #: The degrees of freedom of the Student's t by which the members are compared.
    degrees: float
    #: What an outlier or a shift adds to the sum of squares, in units of σ².
    marked_square: float
    #: The rate of growth in a step that a forecast may compound.
    lasting_growth: float
    #: If so, the members are compared by squared errors, since t would reward forecasts of zero.
    is_sparse: bool
    #: A count's noise has the variance a m + b m² at the mean m. These are the shares of the two at
    #: the series' size, and zero for other series. Only inputs and holidays move the second.
    linear_noise: float
    square_noise: float
    size_of_series: float
    unseasonal_terms: int


class Beliefs(NamedTuple):
    """Of each member, before it sees a row. The kernels move them on in place."""

    mean: Array
    covariance: Array
    #: The latest values of z − offset, the last first. The offset takes up the shifts.
    lags: Array
    offset: Array
    #: σ² is estimated as squares / rows.
    squares: Array
    rows: Array
    #: The discounted log-likelihood, and the whole one.
    evidence: Array
    log_likelihood: Array


#: The shapes of the two, and of the terms that go with them.
SHAPES: dict[str, Any] = {
    "bank": dict.fromkeys(("log", "size", "past", "R", "log_prior"), "members")
    | dict.fromkeys(("centre", "scale", "spread"), "2")
    | {"decay": f"members {STRUCTURAL}", "Q": "members states"},
    "beliefs": dict.fromkeys(("offset", "squares", "rows", "evidence", "log_likelihood"), "members")
    | {"mean": "members states", "covariance": "members states states"}
    | {"lags": f"members {LAGS + 1}"},
}
TERMS = f"steps states-{STRUCTURAL + PAST}"


@compiled
def check_member(bank: Bank, k: int) -> None:
    require(0 <= k < len(bank.log))
    past, room = bank.past[k], bank.Q.shape[1] - PAST
    require(0 <= bank.log[k] <= 1 and (0 <= past <= LAGS or past == PAST))
    require(STRUCTURAL <= bank.size[k] - past <= room)


@compiled
def regressors(g: Array, size: int, past: int, terms: Array, lags: Array) -> None:
    """Fill g, so that z = g · state + noise."""
    g[LEVEL], g[TREND], g[SLOPE], g[TRANSIENT] = 1.0, 0.0, 0.0, 1.0
    first = size - past
    for i in range(first - STRUCTURAL):
        g[STRUCTURAL + i] = terms[i]
    for i in range(min(past, LAGS)):
        g[first + i] = lags[i]
    if past > LAGS:
        # A smooth transition autoregression (Teräsvirta 1994). `lags` ends with the spread.
        height = math.tanh(lags[1] / lags[LAGS])
        g[first + LAGS] = height * lags[LAGS]
        for i in range(BENT):
            g[first + LAGS + 1 + i] = height * lags[i]


@compiled
def noise(bank: Bank, k: int, mean: Array, g: Array) -> float:
    """R for this row, where the terms may raise or lower a count's mean."""
    if not bank.linear_noise:
        return bank.R[k]
    effect = unseasonal = 0.0
    for i in range(STRUCTURAL, bank.size[k] - bank.past[k]):
        effect += g[i] * mean[i]
        unseasonal = effect if i < STRUCTURAL + bank.unseasonal_terms else unseasonal
    if bank.log[k]:
        factor = 1 + bank.linear_noise * math.expm1(min(-bank.scale[1] * effect, 5.0))
    else:
        unit = bank.scale[0] / bank.size_of_series
        factor = 1 + bank.linear_noise * unit * effect
        factor += bank.square_noise * (max(1 + unit * unseasonal, 0.0) ** 2 - 1)
    return bank.R[k] * max(factor, _QUIETEST)


@compiled
def project(mean: Array, P: Array, g: Array, Pg: Array, size: int) -> tuple[float, float]:
    """g'mean and g'Pg. It leaves Pg behind."""
    value, variance = 0.0, 0.0
    for i in range(size):
        row, total = P[i], 0.0
        for j in range(size):
            total += row[j] * g[j]
        Pg[i] = total
        value += g[i] * mean[i]
        variance += g[i] * total
    return value, variance


@compiled
def condition(mean: Array, P: Array, Pg: Array, error: float, F: float, size: int) -> None:
    """mean += Pg e / F and P −= Pg g'P / F."""
    for i in range(size):
        row, gain = P[i], Pg[i] / F
        mean[i] += gain * error
        for j in range(size):
            row[j] -= gain * Pg[j]


@compiled
def move(state: Array, decay: Array) -> None:
    """state ← A state."""
    state[LEVEL] += state[TREND] + state[SLOPE]
    for i in range(STRUCTURAL):
        state[i] *= decay[i]


@compiled
def transition(mean: Array, P: Array, decay: Array, Q: Array, size: int, width: int) -> None:
    """mean ← A mean and P ← A P A' + Q. P may have further rows, up to `width`, which stay."""
    move(mean, decay)
    for j in range(width):
        P[LEVEL, j] = decay[LEVEL] * (P[LEVEL, j] + P[TREND, j] + P[SLOPE, j])
        for i in range(1, STRUCTURAL):
            P[i, j] *= decay[i]
    for i in range(STRUCTURAL):
        move(P[i], decay)
        for j in range(STRUCTURAL, width):
            P[j, i] = P[i, j]
    for i in range(size):
        P[i, i] += Q[i]


@compiled
def restart(bank: Bank, k: int, mean: Array, P: Array, error: float, mark: int, c: Array) -> None:
    """Move the level by the error, and make it diffuse. It fills c, where P also gains c c'.

    Seasons and other effects may have changed in the same proportion as the level.
    """
    size, level = bank.size[k], mean[LEVEL] + bank.centre[0] / bank.scale[0]
    share = min(abs(error / level), 1.0) if mark == SHIFT and not bank.log[k] and error else 0.0
    for i in range(size):
        c[i] = mean[i] * share if i >= STRUCTURAL else 0.0
    for i in range(size):
        for j in range(size):
            P[i, j] += c[i] * c[j]
    mean[LEVEL] += error
    P[LEVEL, LEVEL] += DIFFUSE


@compiled
def _remember(lags: Array, value: float) -> None:
    for i in range(LAGS - 1, 0, -1):
        lags[i] = lags[i - 1]
    lags[0] = value


@entry_point(**SHAPES, y="rows", marks="rows", terms=TERMS)
def advance(
    bank: Bank, beliefs: Beliefs, y: Array, marks: Array, terms: Array, start: int, stop: int
) -> None:
    """Filter the rows from `start` to `stop`. A value of zero or less ends the log's members."""
    require(0 <= start <= stop <= min(len(y), len(terms)))
    g, Pg = np.zeros(bank.Q.shape[1]), np.zeros(bank.Q.shape[1])
    z, jacobians = np.zeros((2, stop - start)), np.zeros((2, stop - start))
    for t in range(start, stop):
        value = y[t] if marks[t] != OUTLIER else np.nan
        log = math.log(value) if value > 0 else -np.inf if value <= 0 else np.nan
        z[0, t - start], z[1, t - start] = value, log
        jacobians[0, t - start], jacobians[1, t - start] = 0.0, log
    for k in range(len(bank.R)):
        check_member(bank, k)
        size, past, kind = bank.size[k], bank.past[k], bank.log[k]
        mean, P, lags = beliefs.mean[k], beliefs.covariance[k], beliefs.lags[k]
        decay, Q, log_scale = bank.decay[k], bank.Q[k], math.log(bank.scale[kind])
        for t in range(start, stop):
            value = (z[kind, t - start] - bank.centre[kind]) / bank.scale[kind]
            if value == -np.inf or not beliefs.evidence[k] > -np.inf:
                beliefs.evidence[k] = beliefs.log_likelihood[k] = -np.inf
                break
            regressors(g, size, past, terms[t], lags)
            guess, variance = project(mean, P, g, Pg, size)
            error, F = value - beliefs.offset[k] - guess, variance + noise(bank, k, mean, g)
            sigma2 = beliefs.squares[k] / beliefs.rows[k]
            square = bank.marked_square * sigma2
            if math.isnan(error):
                limit = _WILDEST * bank.spread[kind]
                guess = min(max(guess, lags[0] - limit), lags[0] + limit)
            elif marks[t] == START and past:
                guess = value
                for i in range(LAGS):
                    lags[i] = value
            elif marks[t] == SHIFT and past:
                beliefs.offset[k] += error
            elif marks[t] >= SHIFT:
                restart(bank, k, mean, P, error, marks[t], Pg)
                condition(mean, P, Pg, 0.0, project(mean, P, g, Pg, size)[1] + bank.R[k], size)
            else:
                condition(mean, P, Pg, error, F, size)
                square, guess = error * error / F, guess + error
                cost = log_scale + jacobians[kind, t - start]
                if bank.is_sparse:
                    cost += error * error  # A step has a variance of 1, and so an error about ½.
                else:
                    cost += math.log(F * sigma2) / 2
                    cost += (bank.degrees + 1) / 2 * math.log1p(square / sigma2 / bank.degrees)
                beliefs.evidence[k] = bank.evidence_kept * beliefs.evidence[k] - cost
                beliefs.log_likelihood[k] -= cost
            if marks[t] != START and not math.isnan(y[t]):
                beliefs.squares[k] = max(bank.variance_kept * beliefs.squares[k] + square, 1e-12)
                beliefs.rows[k] = bank.variance_kept * beliefs.rows[k] + 1
            if past:
                _remember(lags, guess)
            transition(mean, P, decay, Q, size, size)


@entry_point(**SHAPES)
def shares_of(bank: Bank, beliefs: Beliefs, temper: float) -> Array:
    """share_k ∝ (prior_k · exp evidence_k) ^ temper.

    With a few dozen rows the likeliest drift forecasts badly, so a forecast's centre is tempered.
    """
    shares, top, total = np.zeros(len(bank.R)), -np.inf, 0.0
    for k in range(len(shares)):
        log = temper * (bank.log_prior[k] + beliefs.evidence[k])
        shares[k] = -np.inf if math.isnan(log) else log
        top = max(top, shares[k])
    for k in range(len(shares)):
        shares[k] = math.exp(shares[k] - top)
        total += shares[k]
    for k in range(len(shares)):
        shares[k] /= total
    return shares


@compiled
def of_member(beliefs: Beliefs, k: int, size: int, mean: Array, P: Array) -> None:
    """Copies its first states. numba takes seconds to compile the assignment of a slice."""
    for i in range(size):
        mean[i] = beliefs.mean[k, i]
        for j in range(size):
            P[i, j] = beliefs.covariance[k, i, j]


@compiled
def _make_stable(state: Array, size: int, past: int, latest: float) -> None:
    """Coefficients that sum to over 1 get a unit root, with the next step left as it is."""
    if past:
        excess = -1.0
        for i in range(min(past, LAGS)):
            excess += state[size - past + i]
        excess = max(excess, 0.0)
        state[size - past] -= excess
        state[LEVEL] += excess * latest


@compiled
def _member_ahead(
    bank: Bank, beliefs: Beliefs, k: int, terms: Array, means: Array, variances: Array
) -> None:
    """Of z. The errors of the forecasts that serve as lags join the state, linearised."""
    size, past = bank.size[k], bank.past[k]
    lags, count, first = beliefs.lags[k].copy(), min(past, LAGS), size - past
    width = size + count
    mean, P, g, Pg = np.zeros(width), np.zeros((width, width)), np.zeros(width), np.zeros(width)
    of_member(beliefs, k, size, mean, P)
    decay, Q, start = bank.decay[k], bank.Q[k], lags[0]
    sigma2 = beliefs.squares[k] / beliefs.rows[k]
    _make_stable(mean, size, past, start)
    for h in range(len(means)):
        regressors(g, size, past, terms[h], lags)
        for i in range(count):
            slope = mean[first + i]
            if past > LAGS and i < BENT:
                slope += mean[first + LAGS + 1 + i] * g[first + LAGS] / lags[LAGS]
            g[size + (h - 1 - i) % count] = slope
        guess, variance = project(mean, P, g, Pg, width)
        variance = max(variance, 0.0) + noise(bank, k, mean, g)
        if past:
            limit = _WILDEST * lags[LAGS] * math.sqrt(1 + h)
            guess = min(max(guess, start - limit), start + limit)
            shrink = min(1.0, limit / math.sqrt(variance))
            variance, slot = variance * shrink**2, size + h % count
            for i in range(width):
                P[slot, i] = P[i, slot] = Pg[i] * shrink
            P[slot, slot] = variance
            _remember(lags, guess)
        means[h], variances[h] = guess + beliefs.offset[k], variance * sigma2
        transition(mean, P, decay, Q, size, width)
        if bank.log[k]:
            # Fast growth does not last: beyond this rate it goes on by equal amounts.
            excess = bank.scale[1] * (mean[TREND] + mean[SLOPE]) - bank.lasting_growth
            mean[TREND] /= 1 + max(excess, 0.0)
            mean[SLOPE] /= 1 + max(excess, 0.0)


@entry_point(**SHAPES, y="rows", marks="rows", terms=TERMS, origins="_")
def forecasts(
    bank: Bank,
    beliefs: Beliefs,
    y: Array,
    marks: Array,
    terms: Array,
    start: int,
    origins: Array,
    steps: int,
) -> tuple[Array, Array]:
    """Filter on from `start`, and look ahead from each origin with only the rows before it.

    Returns the mixture's centre, its spread and the log's part of that for each step, and the mean
    of each origin's states in the series' own units. A member of the log counts with its median,
    and with that times its standard deviation. Tempered shares give the better centre, and the
    plain posterior the better spread.
    """
    moments = np.zeros((len(origins), 3, steps))
    states = np.zeros((len(origins), STRUCTURAL + terms.shape[1]))
    means, variances = np.zeros((len(bank.R), steps)), np.zeros(steps)
    for at in range(len(origins)):
        advance(bank, beliefs, y, marks, terms, start, origins[at])
        start, found = origins[at], moments[at]
        room = min(steps, len(terms) - start)
        require(room > 0)
        shares, posterior = shares_of(bank, beliefs, bank.temper), shares_of(bank, beliefs, 1.0)
        used = smoothable = 0.0
        for k in range(len(shares)):
            used += shares[k] if shares[k] > _NEGLIGIBLE else 0.0
            smoothable += 0.0 if bank.past[k] else shares[k]
        for k in range(len(shares)):
            if not shares[k] > _NEGLIGIBLE:
                continue
            _member_ahead(bank, beliefs, k, terms[start:], means[k, :room], variances)
            centre, scale = bank.centre[bank.log[k]], bank.scale[bank.log[k]]
            for h in range(room):
                value, spread = centre + scale * means[k, h], scale * math.sqrt(variances[h])
                if bank.log[k]:
                    value = math.exp(min(value, centre + 200))
                    found[2, h] += posterior[k] * spread
                    spread *= value
                means[k, h] = value
                found[0, h] += shares[k] / used * value
                found[1, h] += posterior[k] * spread
        for k in range(len(shares)):
            for h in range(room if shares[k] > _NEGLIGIBLE else 0):
                apart = math.sqrt(posterior[k]) * (means[k, h] - found[0, h])
                found[1, h] = math.hypot(found[1, h], apart)
            unit = bank.scale[1] * found[0, 0] if bank.log[k] else bank.scale[0]
            for i in range(states.shape[1] if shares[k] > 0 and not bank.past[k] else 0):
                states[at, i] += shares[k] / smoothable * unit * beliefs.mean[k, i]
        for h in range(room if used else 0, steps):
            found[0, h] = found[1, h] = found[2, h] = np.nan
    return moments, states


@entry_point(**SHAPES, terms=TERMS, shocks="draws steps")
def paths(bank: Bank, beliefs: Beliefs, k: int, terms: Array, shocks: Array) -> Array:
    """Runs of member k, as z. Each step is the filter's forecast, plus its error, which it learns.

    `shocks` are those errors in standard deviations. All runs share the gains of the mean one.
    """
    check_member(bank, k)
    size, past, decay = bank.size[k], bank.past[k], bank.decay[k]
    sigma, start = math.sqrt(beliefs.squares[k] / beliefs.rows[k]), beliefs.lags[k, 0]
    mean, P = np.zeros(size), np.zeros((size, size))
    of_member(beliefs, k, size, mean, P)
    _make_stable(mean, size, past, start)
    gains, deviations = np.zeros((len(terms), size)), np.zeros(len(terms))
    runs, g = np.zeros(shocks.shape), np.zeros(size)
    for draw in range(-1, len(shocks)):  # The mean run comes first.
        lags, state = beliefs.lags[k].copy(), mean.copy()
        for h in range(len(terms)):
            regressors(g, size, past, terms[h], lags)
            if draw < 0:
                F = max(project(state, P, g, gains[h], size)[1], 0.0) + noise(bank, k, state, g)
                condition(state, P, gains[h], 0.0, F, size)
                transition(state.copy(), P, decay, bank.Q[k], size, size)
                for i in range(size):
                    gains[h, i] /= F
                deviations[h] = sigma * math.sqrt(F)
            error = deviations[h] * shocks[draw, h] if draw >= 0 else 0.0
            value = error
            for i in range(size):
                value += g[i] * state[i]
                state[i] += gains[h, i] * error
            if past:
                limit = _WILDEST * lags[LAGS] * math.sqrt(1 + h)
                value = min(max(value, start - limit), start + limit)
                _remember(lags, value)
            if draw >= 0:
                runs[draw, h] = value + beliefs.offset[k]
            move(state, decay)
    return runs
