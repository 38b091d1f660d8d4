"""Outliers in a stream. One row cannot show whether it is wrong or the world has changed.

So a very surprising row is doubted at once, and hardly counts. If the rows after it agree with it,
they are all learned again, after a jump of the weights or under more noise.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchem.numerics.compiling import Array, array, compiled
from torchem.weights.e_step.filter import Filter
from torchem.weights.online.explaining import by_tensor, explanations, jump_shapes
from torchem.weights.online.recent import Recent, spread
from torchem.weights.online.rule import Rule

#: The surprise past which a row is doubted, in units of the recent rows' own, which move this fast.
DOUBTFUL, PACE = 4.5, 0.02
#: A doubt stays open for this many rows, and this many doubted rows can overturn it.
PATIENCE, WITNESSES = 10, 3
#: How unlikely beforehand, in nats: a gross error, a jump, and a leap of the noise.
OUTLIER_COST, JUMP_COST, NOISE_COST = 5.0, 8.0, 12.0
#: And a jump before the last layer, where a long step is not linear.
DEEP_COST = 2.0


@compiled
def judge(S: Array, e: Array, level: float, doubtful: float) -> tuple[bool, float, float]:
    """Whether errors of variance S are doubted, the next level, and their cost if gross."""
    limit, worst, cost = doubtful**2 * max(1.0, level), 0.0, 0.0
    for j in range(len(e)):
        square = e[j] ** 2 / S[j]
        worst = max(worst, square)
        cost += (np.log(S[j]) + square) / 2 if square <= limit else np.log(abs(e[j])) + OUTLIER_COST
    return worst > limit, level + PACE * (min(worst, limit) - level), cost


@dataclass
class Gate:
    #: The recent rows' mean squared surprise, with that of a doubted row capped.
    level: float = 1.0
    #: The rows since a doubted one, and how many of them were doubted.
    doubt: Recent | None = None
    doubted: int = 0
    #: Minus the log-likelihood of those rows, if the doubted ones are gross errors.
    cost: float = 0.0

    def learn(
        self, rule: Rule, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor
    ) -> bool:
        """As `Rule.learn`. Returns whether the row is taken for an outlier."""
        S, limit = (state.P.times(G) * G).sum(1).add_(1), DOUBTFUL**2 * max(1.0, self.level)
        doubted, self.level, cost = judge(array(S), array(e), self.level, DOUBTFUL)
        if doubted and self.doubt is None:
            self.doubt, self.doubted, self.cost = Recent.start(state, PATIENCE), 0, 0.0
        if (doubt := self.doubt) is not None:
            doubt.add(state, G, e, step * (doubt.count > 0), seen)
            self.doubted, self.cost = self.doubted + doubted, self.cost + cost
            if doubted and self.doubted >= WITNESSES and _overturned(doubt, self.cost, state):
                self.doubt = None
                rule.restart(state)
                return False
            self.close_if_due()
        if doubted:
            # The further off, the less it pulls.
            scale = (S * (e * e / S / limit).clamp(min=1) ** 2 - S + 1).rsqrt()
            G, e = G * scale[:, None], e * scale
        rule.learn(state, G, e, step, seen)
        return doubted

    def close_if_due(self) -> None:
        if self.doubt is not None and self.doubt.is_full:
            self.doubt = None


def _overturned(doubt: Recent, cost: float, state: Filter) -> bool:
    """Learn the rows again, if a jump or more noise explains them better than gross errors do."""
    (G, z, _), outputs = doubt.entries(), len(state.R)
    kernels = by_tensor(array(G), np.ones(G.shape[1]), np.array(state.network.group_sizes))
    jumps = np.zeros((1, len(kernels)))
    if state.learns("Q") and state.Q.ndim == 1:
        shapes = np.mean(z**2) * jump_shapes(kernels, state.structure["Q"] == "scalar")
        jumps = np.vstack([jumps, shapes / 4, shapes, 4 * shapes])
    # Only the outputs that are far off can have become noisier.
    far = np.mean(z.reshape(-1, outputs) ** 2, 0)
    noises = np.unique(np.outer([0, 1e-4, 1e-2, 0.1, 1], far).clip(min=1), axis=0)
    jumps, noises = jumps.repeat(len(noises), 0), np.tile(noises, (len(jumps), 1))
    each_output = np.tile(np.eye(outputs), doubt.count)[:, None] * np.eye(len(z))
    S, parts = array(doubt.P.times(G) @ G.T), np.concatenate([kernels, each_output])
    logs, misfits = explanations(S, z, parts, np.hstack([jumps, noises]).T.copy())
    costs = logs + misfits / 2 + JUMP_COST * jumps.any(1) + NOISE_COST * (noises > 1).any(1)
    costs += DEEP_COST * jumps[:, :-2].any(1)
    if not costs[best := np.fmin(costs, np.inf).argmin()] < cost:
        return False
    root, doubt.P = torch.from_numpy(np.sqrt(noises[best])).to(G), doubt.P.copy()
    doubt.P.widen_(spread(state, jumps[best]), 1.0)
    doubt.G, doubt.z = doubt.G / root[:, None], doubt.z / root
    doubt.learn_again(state, state.Q)
    state.R = state.R * torch.outer(root, root)
    return True
