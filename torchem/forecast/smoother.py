"""The smoother of one member without past values, and the wild values and shifts that it shows.

One backward pass gives, for every row, how far it lies from what all the other rows say, and how
far the level moved just before it (Harvey and Koopman 1992; de Jong and Penzer 1998). The larger
names the cause. Nothing is final: each new look at the rows starts with none of them marked.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchem.forecast import kernels
from torchem.forecast.kernels import (
    LEVEL,
    OUTLIER,
    PLAIN,
    SHIFT,
    SLOPE,
    START,
    TREND,
    Bank,
    Beliefs,
)
from torchem.numerics.compiling import Array, compiled, entry_point, require
from torchem.numerics.kalman import dot

#: A row is marked from this many standard deviations.
THRESHOLD = 5.0
#: A shift needs this many values from it on. Fewer are outliers.
RUN = 3
#: So are up to this many, once the series is back where it was.
EPISODE = 12
#: The share of the errors that may be wild, and so is left out of their standard deviation.
_TRIMMED = 0.1
#: A normal's mean square without that share.
_TRIMMED_SQUARE = 0.623
#: In units of a step's variance. Without it, a series that has no noise would be all outliers.
_LEAST_VARIANCE = 0.01
_FEWEST_VALUES, _ROUNDS = 8, 40
#: A round marks the rows with this share of the largest statistic, but no two this near.
_STRIKING, _NEAR = 0.7, 50


class Smoothed(NamedTuple):
    #: Each row's one-step error, and its outlier and shift statistics, in units of σ.
    errors: Array
    outliers: Array
    shifts: Array
    #: The means of the states given all the rows, shaped (rows, states).
    states: Array


@compiled
def _move_back(vector: Array, decay: Array) -> None:
    """vector ← A' vector."""
    level = decay[LEVEL] * vector[LEVEL]
    for i in range(kernels.STRUCTURAL):
        vector[i] *= decay[i]
    vector[TREND] += level
    vector[SLOPE] += level


@entry_point("rows <= steps", **kernels.SHAPES, z="rows", marks="rows", terms=kernels.TERMS)
def _smooth(
    bank: Bank, beliefs: Beliefs, k: int, z: Array, marks: Array, terms: Array
) -> tuple[Array, ...]:
    """The disturbance smoother (Durbin and Koopman 2012, section 4.5), from these beliefs on.

    With the gain K = Pg / F:  u = e / F − K'r,  D = 1 / F + K'NK,  r ← r + g u,
    N ← (I − K g')' N (I − K g') + g g' / F. The statistics are u / √D and r_level / √N_level.
    """
    kernels.check_member(bank, k)
    require(not bank.past[k])
    rows, size, decay = len(z), bank.size[k], bank.decay[k]
    mean, P = np.zeros(size), np.zeros((size, size))
    kernels.of_member(beliefs, k, size, mean, P)
    g, gains, changes = np.zeros((rows, size)), np.zeros((rows, size)), np.zeros((rows, size))
    errors, F, jumps = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    for t in range(rows):
        kernels.regressors(g[t], size, 0, terms[t], beliefs.lags[k])
        errors[t] = np.nan
        if marks[t] != OUTLIER and math.isfinite(z[t]):
            if marks[t] >= SHIFT:
                jumps[t] = z[t] - dot(g[t], mean)
                kernels.restart(bank, k, mean, P, jumps[t], marks[t], changes[t])
            guess, variance = kernels.project(mean, P, g[t], gains[t], size)
            errors[t], F[t] = z[t] - guess, variance + kernels.noise(bank, k, mean, g[t])
            kernels.condition(mean, P, gains[t], errors[t], F[t], size)
            for i in range(size):
                gains[t, i] /= F[t]
        kernels.transition(mean, P, decay, bank.Q[k], size, size)

    r, N, NK = np.zeros(size), np.zeros((size, size)), np.zeros(size)
    outliers, shifts, states = np.zeros(rows), np.zeros(rows), np.zeros((rows, size))
    for t in range(rows - 1, -1, -1):
        _move_back(r, decay)
        for i in range(size):
            _move_back(N[i], decay)
        for i in range(size):
            _move_back(N[:, i], decay)
        if not math.isnan(errors[t]):
            Kr, KNK = kernels.project(r, N, gains[t], NK, size)
            u, D = errors[t] / F[t] - Kr, 1 / F[t] + KNK
            for i in range(size):
                r[i] += g[t, i] * u
                for j in range(size):
                    N[i, j] += g[t, i] * (D * g[t, j] - NK[j]) - NK[i] * g[t, j]
            outliers[t], shifts[t] = u / math.sqrt(D), r[LEVEL] / math.sqrt(N[LEVEL, LEVEL])
            errors[t] /= math.sqrt(F[t])
        for i in range(size):
            states[t, i] = r[i]

    kernels.of_member(beliefs, k, size, mean, P)
    for t in range(rows):
        is_restart = marks[t] >= SHIFT and not math.isnan(errors[t])
        along = dot(changes[t], states[t]) if is_restart else 0.0
        for i in range(size):
            mean[i] += bank.Q[k, i] * states[t, i] if t else dot(P[i], states[0])
            mean[i] += changes[t, i] * along
        if is_restart:
            mean[LEVEL] += jumps[t] + kernels.DIFFUSE * states[t, LEVEL]
        for i in range(size):
            states[t, i] = mean[i]
        kernels.move(mean, decay)
    return errors, outliers, shifts, states


def smooth(bank: Bank, beliefs: Beliefs, k: int, z: Array, marks: Array, terms: Array) -> Smoothed:
    return Smoothed(*_smooth(bank, beliefs, k, z, marks, terms))


def standardized(bank: Bank, k: int, y: Array) -> Array:
    """The values as member k's z."""
    kind = bank.log[k]
    return ((np.log(y) if kind else y) - bank.centre[kind]) / bank.scale[kind]


def screened(bank: Bank, beliefs: Beliefs, k: int, y: Array, terms: Array, start: int) -> Array:
    """The marks of the rows from `start`, which follow `beliefs`, by member k.

    σ² counts for each value other than zero, or else every sale of a rare item would be wild.
    """
    values = np.count_nonzero(np.nan_to_num(y))
    density, y, terms = values / np.isfinite(y).sum(), y[start:], terms[start:]
    marks, z = np.zeros(len(y), np.int8), standardized(bank, k, y)
    squares, rows = (beliefs.squares[k], beliefs.rows[k]) if start else (0.0, 0.0)
    smoothed = partial(smooth, bank, beliefs, k, z.clip(-1e100, 1e100), terms=terms)
    for left in range(_ROUNDS, -1, -1):
        _end_short_runs(marks, y, not start)
        is_plain = np.isfinite(y) & (marks == PLAIN)
        if not left or min(values, rows + is_plain.sum()) < _FEWEST_VALUES:
            break
        latest = smoothed(marks)
        outliers = np.abs(np.nan_to_num(latest.outliers))
        shifts = np.abs(np.nan_to_num(latest.shifts)) * is_plain
        sizes, errors = np.maximum(outliers, shifts), np.sort(latest.errors[is_plain] ** 2)
        # Several wild rows hide one another, and a shift spoils many errors, so σ allows for both.
        trimmed = math.ceil(_TRIMMED * density * len(errors))
        kept = errors[: len(errors) - trimmed].sum() / _TRIMMED_SQUARE
        rest = max(errors.sum() - sizes.max() ** 2, 1e-12 * errors.sum())
        count = rows + len(errors)
        variance = min((squares + kept) / (count - trimmed), (squares + rest) / (count - 1))
        # σ is itself an estimate, so this is Student's t to the order of 1 / n.
        limit = (
            THRESHOLD
            * (1 + THRESHOLD**2 / 4 / count)
            * max(variance / density, _LEAST_VARIANCE) ** 0.5
        )
        if not sizes.max() > limit:
            break
        # A wild row makes its neighbours look odd, and its place in other seasons.
        striking = np.flatnonzero(sizes >= max(_STRIKING * sizes.max(), limit))
        for near in np.split(striking, np.flatnonzero(np.diff(striking) > _NEAR) + 1):
            t = near[sizes[near].argmax()]
            marks[t] = SHIFT if shifts[t] > 1.001 * outliers[t] else OUTLIER
            if marks[t] == SHIFT:
                marks = _episode_or_shift(smoothed, marks, t, latest, is_plain, limit)
    return marks


def _episode_or_shift(
    smoothed: Callable[[Array], Smoothed],
    marks: Array,
    t: int,
    latest: Smoothed,
    is_plain: Array,
    limit: float,
) -> Array:
    """The marks with the shift at t, or with a few outliers there if the rest then fit as well.

    A shift rescales the seasons, so one early closing and the night after it would pass for one.
    """
    rows = t + np.flatnonzero(is_plain[t:])
    length = int((latest.outliers[rows] * np.sign(latest.shifts[t]) > limit / 2).argmin())
    if not 0 < length <= min(EPISODE, len(rows) - RUN):
        return marks
    episode = marks.copy()
    episode[rows[:length]] = OUTLIER
    with_episode, with_shift = (
        np.sum(smoothed(tried).errors[rows[length:]] ** 2) for tried in (episode, marks)
    )
    return episode if with_episode < with_shift + limit**2 / 2 else marks


def _end_short_runs(marks: Array, y: Array, has_start: bool) -> None:
    """A level that few values rest on is no level, nor one that soon gave way to the old one again.

    Its values become outliers, and those that were marked for differing from it are judged again.
    """
    if has_start:
        marks[(np.isfinite(y) & (marks != OUTLIER)).argmax()] = START
    kept = np.flatnonzero(np.isfinite(y) & (marks != OUTLIER))
    edges = [*np.flatnonzero(marks[kept] >= SHIFT), len(kept)]
    for first, stop in [*pairwise(edges if len(edges) > 2 or not has_start else ())][::-1]:
        parts = kept[:first][-RUN:], kept[first:stop], kept[stop:][:RUN]
        is_over = False
        if stop - first <= EPISODE and all(map(len, parts)):
            before, during, after = (np.median(y[rows]) for rows in parts)
            is_over = abs(after - before) < abs(during - before) / 2
        if is_over or stop - first < RUN:
            end = kept[stop] + 1 if stop < len(kept) else len(marks)
            marks[kept[first] * (marks[kept[first]] != START) : end] = PLAIN
            marks[parts[1]] = OUTLIER
            return _end_short_runs(marks, y, has_start)
