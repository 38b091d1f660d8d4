"""Outliers in a stream. One row cannot show whether it is wrong or the world has changed.

So a row outside the validation gate (Bar-Shalom and Fortmann 1988) is taken for an outlier at once,
and hardly counts. If the rows after it agree with it, they are all learned again, after a jump of
the weights or under more noise. That too can be taken back: see `regimes.py`.
"""

import numpy as np

from torchem.numerics.compiling import Array, compiled
from torchem.weights.online.kernels import by_tensor, explanations, jump_shapes, with_row
from torchem.weights.online.regimes import set_aside
from torchem.weights.stream import Regime, Tracker, Window, drifted, times

#: The gate, in units of the recent rows' standardised innovations, whose level moves this fast.
THRESHOLD, PACE = 4.5, 0.02
#: A verdict stays open for this many rows, and this many outliers can overturn it.
PATIENCE, RUN = 10, 3
#: How unlikely beforehand, in nats: a gross error, a jump, and a leap of the noise.
OUTLIER_COST, JUMP_COST, NOISE_COST = 5.0, 8.0, 12.0
#: And a jump before the last layer, where a long step is not linear.
DEEP_COST = 2.0
#: The least noise, as a share of a jump's square. With less, rounding would make P indefinite.
PRECISION = 1e-10


@compiled
def judge(S: Array, e: Array, level: float, limit: float) -> tuple[bool, float, float]:
    """Whether innovations of variance S are outliers, the next level, and their cost if gross."""
    worst, cost = 0.0, 0.0
    for j in range(len(e)):
        square = e[j] ** 2 / S[j]
        worst = max(worst, square)
        cost += (np.log(S[j]) + square) / 2 if square <= limit else np.log(abs(e[j])) + OUTLIER_COST
    return worst > limit, level + PACE * (min(worst, limit) - level), cost


def discounted(G: Array, e: Array, S: Array, limit: float) -> tuple[Array, Array]:
    """An outlier's Jacobian and innovation. The further off it is, the less it weighs."""
    scale = 1 / np.sqrt(S * (e * e / S / limit).clip(min=1) ** 2 - S + 1)
    return G * scale[:, None], e * scale


def is_a_change(tracker: Tracker, G: Array, e: Array, y: Array, now: float) -> bool:
    """Notes an outlier. Returns whether it overturns the verdict, and so has been learned."""
    stream, gate = tracker.stream, tracker.stream.gate
    if gate.pending is None:
        gate.pending, gate.outliers = tracker.window(PATIENCE), 0
    step = stream.waited if gate.pending.filled else 0.0
    pending = gate.pending = with_row(gate.pending, tracker.mean, G, e, y, step)
    gate.outliers += 1
    if gate.outliers < RUN or (change := _likeliest_change(tracker, pending)) is None:
        return False
    variance = _usual_variance(pending, stream.window) * tracker.R.diagonal()
    left = Regime(pending.mean, pending.P, tracker.Q, tracker.R, variance, gate.since, now)
    jump, root = change
    P = drifted(pending.P, jump.repeat(tracker.sizes), 1.0)
    again = pending._replace(G=pending.G / root[:, None], z=pending.z / root, P=P)
    tracker.learn_again(again, tracker.Q)
    tracker.R = tracker.R * np.outer(root, root)
    set_aside(tracker, left)
    return True


def _usual_variance(pending: Window, window: Window | None) -> Array:
    """Of the latest rows' innovations, over R. The outliers' own inputs may be wild."""
    G = np.concatenate([rows.G[: rows.filled] for rows in (pending, window) if rows])
    variances = (times(pending.P, G.reshape(-1, G.shape[2])).reshape(G.shape) * G).sum(2)
    return 1 + np.quantile(variances, 0.5, 0, method="lower").clip(min=0)


def _likeliest_change(tracker: Tracker, pending: Window) -> tuple[Array, Array] | None:
    """Each tensor's jump, and each output's factor on the noise's standard deviation.

    None if gross errors explain the rows better.
    """
    (G, z, _), outputs = pending.entries(), len(tracker.R)
    kernels = by_tensor(G, np.ones(G.shape[1]), np.array(tracker.sizes))
    jumps = np.zeros((1, len(kernels)))
    if tracker.learns("Q") and tracker.Q.ndim == 1:
        shapes = np.mean(z**2) * jump_shapes(kernels, tracker.structure["Q"] == "scalar")
        jumps = np.vstack([jumps, shapes / 4, shapes, 4 * shapes])
    # Only the outputs that are far off can have become noisier.
    far = np.mean(z.reshape(-1, outputs) ** 2, 0)
    # Not np.unique, which turns a Ctrl-C into a TypeError while it compares rows.
    each = np.outer([PRECISION, 1e-4, 1e-2, 0.1, 1], far).clip(min=1)
    noises = np.array(sorted({*map(tuple, each)}))
    jumps, noises = jumps.repeat(len(noises), 0), np.tile(noises, (len(jumps), 1))
    each_output = np.tile(np.eye(outputs), pending.filled)[:, None] * np.eye(len(z))
    S, parts = times(pending.P, G) @ G.T, np.concatenate([kernels, each_output])
    logs, distances = explanations(S, z, parts, np.hstack([jumps, noises]).T.copy())
    is_noisier = (noises > noises.min(0)).any(1)
    costs = logs + distances / 2 + JUMP_COST * jumps.any(1) + NOISE_COST * is_noisier
    costs += DEEP_COST * jumps[:, :-2].any(1)
    best = np.fmin(costs, np.inf).argmin()
    return (jumps[best], np.sqrt(noises[best])) if costs[best] < tracker.stream.gate.cost else None
