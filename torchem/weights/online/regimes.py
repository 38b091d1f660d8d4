"""Taking back a jump. A burst of error codes looks like a change of the world, until it ends.

So before a filter accepts a jump or a leap of the noise, it sets aside what it believed. Each such
regime goes on predicting, without learning, and a CUSUM test (Page 1954) sums its lead in
log-likelihood:

    lead ← max(0, lead + log p(y | regime) − log p(y | filter))

When a lead is clear, the filter returns to that regime, and sets aside the one that it leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from torchem.numerics.compiling import Array, compiled
from torchem.weights.stream import Gate, Regime, Tracker, drifted

MOST_REGIMES = 3
#: In nats: a clear lead, and the most that one row counts for, so that a lead takes three.
CLEAR, MOST_GAIN = 12.0, 5.0
#: Of the Student's t by which they are compared, since neither's variance need be right.
DEGREES = 4.0


class RegimeArrays(NamedTuple):
    means: Array
    variances: Array
    leads: Array
    #: Their outputs for the latest row.
    guesses: Array


_SHAPES = "regimes m", "regimes c", "regimes", "regimes c"
REGIMES = dict(zip(RegimeArrays._fields, _SHAPES, strict=True))
_NONE = RegimeArrays(np.empty((0, 0)), np.empty((0, 0)), np.empty(0), np.empty((0, 0)))


def arrays_of(gate: Gate) -> RegimeArrays:
    """A copy."""
    if not gate.regimes:
        return _NONE
    means = np.array([regime.mean for regime in gate.regimes])
    variances = np.array([regime.variance for regime in gate.regimes])
    return RegimeArrays(means, variances, np.array(gate.leads), np.empty_like(variances))


@compiled
def compare(regimes: RegimeArrays, y: Array, f: Array, variance: Array) -> bool:
    """Adds one row to the leads, in place. Returns whether one of them is clear."""
    _, variances, leads, guesses = regimes
    is_clear = False
    for k in range(len(leads)):
        gain = 0.0
        for j in range(len(y)):
            if not np.isnan(y[j]):
                present = DEGREES + (y[j] - f[j]) ** 2 / variance[j]
                earlier = DEGREES + (y[j] - guesses[k, j]) ** 2 / variances[k, j]
                gain += math.log(variance[j] / variances[k, j]) / 2
                gain += (DEGREES + 1) / 2 * math.log(present / earlier)
        leads[k] = max(0.0, leads[k] + min(gain, MOST_GAIN)) if gain > -math.inf else 0.0
        is_clear |= leads[k] > CLEAR
    return is_clear


def set_aside(tracker: Tracker, regime: Regime) -> None:
    """The tracker has just left it. Of too many, the one that lasted least for its age goes."""
    gate, trend = tracker.stream.gate, tracker.stream.trend
    kept = [*gate.regimes]
    if len(kept) == MOST_REGIMES:
        del kept[np.argmin([(old.end - old.start) / (regime.end - old.end + 1) for old in kept])]
    gate.regimes, gate.leads = [*kept, regime], [0.0] * (len(kept) + 1)
    gate.since, gate.pending = regime.end, None
    tracker.restart_window()
    if trend is not None:  # A jump is no trend.
        trend.averages[:] = tracker.mean


def go_back(tracker: Tracker, variance: Array, now: float) -> None:
    """To the regime that leads. `variance` is that of the filter's own predictions."""
    gate = tracker.stream.gate
    left = Regime(tracker.mean, tracker.P, tracker.Q, tracker.R, variance, gate.since, now)
    best = gate.regimes[int(np.argmax(gate.leads))]
    gate.regimes = [regime for regime in gate.regimes if regime is not best]
    tracker.mean, tracker.P = best.mean.copy(), drifted(best.P, best.Q, now - best.end)
    tracker.Q, tracker.R = best.Q, best.R
    set_aside(tracker, left)
    gate.since, gate.level = now - (best.end - best.start), 1.0
