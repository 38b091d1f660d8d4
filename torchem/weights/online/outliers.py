"""Outliers in a stream. One row cannot show whether it is wrong or the world has changed.

So a row outside the validation gate (Bar-Shalom and Fortmann 1988) is taken for an outlier at once,
and hardly counts. If the rows after it agree with it, they are all learned again, after a jump of
the weights or under more noise. That too can be taken back: see `regimes.py`.
"""

import numpy as np
import torch
from torch import Tensor

from torchem.numerics.compiling import Array, array, entry_point
from torchem.weights.covariances import WeightCovariance
from torchem.weights.online.kernels import by_tensor, explanations, jump_shapes
from torchem.weights.online.regimes import set_aside
from torchem.weights.online.rules import WindowedEM
from torchem.weights.smoothers.filter import Filter
from torchem.weights.stream import Regime, Rule, Stream, Window, spread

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


@entry_point(S="c", e="c")
def judge(S: Array, e: Array, level: float, threshold: float) -> tuple[bool, float, float]:
    """Whether innovations of variance S are outliers, the next level, and their cost if gross."""
    limit, worst, cost = threshold**2 * max(1.0, level), 0.0, 0.0
    for j in range(len(e)):
        square = e[j] ** 2 / S[j]
        worst = max(worst, square)
        cost += (np.log(S[j]) + square) / 2 if square <= limit else np.log(abs(e[j])) + OUTLIER_COST
    return worst > limit, level + PACE * (min(worst, limit) - level), cost


def threshold_of(stream: Stream) -> float:
    return THRESHOLD * stream.gate_width


def learn(
    stream: Stream,
    rule: Rule,
    state: Filter,
    G: Tensor,
    e: Tensor,
    step: float,
    seen: Tensor,
    now: float,
) -> bool:
    """As `Rule.learn`. Returns whether the row is taken for an outlier."""
    gate, threshold = stream.gate, threshold_of(stream)
    S, limit = (state.P.times(G) * G).sum(1).add_(1), threshold**2 * max(1.0, gate.level)
    is_outlier, gate.level, cost = judge(array(S), array(e), gate.level, threshold)
    if is_outlier and gate.pending is None:
        gate.pending, gate.outliers, gate.cost = Window.start(state, PATIENCE), 0, 0.0
    if (pending := gate.pending) is not None:
        pending.add(state, G, e, step * (pending.count > 0), seen)
        gate.outliers, gate.cost = gate.outliers + is_outlier, gate.cost + cost
        before = pending.P, state.Q, state.R
        if is_outlier and gate.outliers >= RUN and _overturned(pending, gate.cost, state):
            variance = _usual_variance(rule, pending, before[0]) * before[2].diagonal()
            set_aside(gate, Regime(pending.mean, *before, variance, gate.since, now))
            gate.pending = None
            rule.restart(state)
            return False
        gate.close_if_due()
    if is_outlier:
        # The further off, the less it weighs.
        scale = (S * (e * e / S / limit).clamp(min=1) ** 2 - S + 1).rsqrt()
        G, e = G * scale[:, None], e * scale
    rule.learn(state, G, e, step, seen)
    return is_outlier


def _usual_variance(rule: Rule, pending: Window, P: WeightCovariance) -> Tensor:
    """Of the latest rows' innovations, over R. The outliers' own inputs may be wild."""
    G = pending.G[: pending.count]
    if isinstance(rule, WindowedEM):
        G = torch.cat([G, rule.window.G[: rule.window.count]])
    return 1 + P.variances(G).median(0).values.clamp(min=0)


def _overturned(pending: Window, cost: float, state: Filter) -> bool:
    """Learn the rows again, if a jump or more noise explains them better than gross errors do."""
    (G, z, _), outputs = pending.entries(), len(state.R)
    kernels = by_tensor(array(G), np.ones(G.shape[1]), np.array(state.network.group_sizes))
    jumps = np.zeros((1, len(kernels)))
    if state.learns("Q") and state.Q.ndim == 1:
        shapes = np.mean(z**2) * jump_shapes(kernels, state.structure["Q"] == "scalar")
        jumps = np.vstack([jumps, shapes / 4, shapes, 4 * shapes])
    # Only the outputs that are far off can have become noisier.
    far = np.mean(z.reshape(-1, outputs) ** 2, 0)
    # Not np.unique, which turns a Ctrl-C into a TypeError while it compares rows.
    each = np.outer([PRECISION, 1e-4, 1e-2, 0.1, 1], far).clip(min=1)
    noises = np.array(sorted({*map(tuple, each)}))
    jumps, noises = jumps.repeat(len(noises), 0), np.tile(noises, (len(jumps), 1))
    each_output = np.tile(np.eye(outputs), pending.count)[:, None] * np.eye(len(z))
    S, parts = array(pending.P.times(G) @ G.T), np.concatenate([kernels, each_output])
    logs, distances = explanations(S, z, parts, np.hstack([jumps, noises]).T.copy())
    is_noisier = (noises > noises.min(0)).any(1)
    costs = logs + distances / 2 + JUMP_COST * jumps.any(1) + NOISE_COST * is_noisier
    costs += DEEP_COST * jumps[:, :-2].any(1)
    if not costs[best := np.fmin(costs, np.inf).argmin()] < cost:
        return False
    root, pending.P = torch.from_numpy(np.sqrt(noises[best])).to(G), pending.P.copy()
    pending.P.add_drift_(spread(state, jumps[best]), 1.0)
    pending.G, pending.z = pending.G / root[:, None], pending.z / root
    pending.learn_again(state, state.Q)
    state.R = state.R * torch.outer(root, root)
    return True
