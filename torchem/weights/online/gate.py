"""Outliers in a stream. One row cannot show whether it is wrong or the world has changed.

So a very surprising row is doubted at once, and hardly counts. If the rows after it agree with it,
they are all learned again, after a jump of the weights or under more noise.
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchem.numerics.gaussian import identity_like
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.uncertainty import Uncertainty
from torchem.weights.online.rule import Rule
from torchem.weights.online.windowed import by_tensor, jump_shapes, spread

#: The surprise past which a row is doubted, in units of the recent rows' own, which move this fast.
DOUBTFUL, PACE = 4.5, 0.02
#: A doubt stays open for this many rows, and this many doubted rows can overturn it.
PATIENCE, WITNESSES = 10, 3
#: How unlikely beforehand, in nats: a gross error, a jump, and a leap of the noise.
OUTLIER_COST, JUMP_COST, NOISE_COST = 5.0, 8.0, 12.0


@dataclass
class Doubt:
    """The filter before a doubted row, and each row's Jacobian, error and step from there on."""

    mean: Tensor
    P: Uncertainty
    rows: list[tuple[Tensor, Tensor, float]] = field(default_factory=list)
    doubted: int = 0
    #: Minus the log-likelihood of those rows, if the doubted ones are gross errors.
    cost: float = 0.0


@dataclass
class Gate:
    #: The recent rows' mean squared surprise, with that of a doubted row capped.
    level: float = 1.0
    doubt: Doubt | None = None

    def learn(
        self, rule: Rule, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor
    ) -> bool:
        """As `Rule.learn`. Returns whether the row is taken for an outlier."""
        S = (state.P.times(G) * G).sum(1).add_(1)
        squares, limit = e * e / S, DOUBTFUL**2 * max(1.0, self.level)
        worst = max(squares.tolist())
        self.level += PACE * (min(worst, limit) - self.level)
        if (doubted := worst > limit) and self.doubt is None:
            self.doubt = Doubt(state.mean, state.P.copy())
        if (doubt := self.doubt) is not None:
            doubt.rows.append((G, torch.addmv(e, G, state.mean - doubt.mean), step))
            as_usual = (S.log() + squares) / 2
            doubt.cost += float(
                as_usual.where(squares <= limit, e.abs().log() + OUTLIER_COST).sum()
            )
            doubt.doubted += doubted
            if doubted and doubt.doubted >= WITNESSES and _overturned(doubt, state):
                self.doubt = None
                rule.restart(state)
                return False
            self.doubt = doubt if len(doubt.rows) < PATIENCE else None
        if doubted:
            # The further off, the less it pulls.
            scale = (S * (squares / limit).clamp(min=1) ** 2 - S + 1).rsqrt()
            G, e = G * scale[:, None], e * scale
        rule.learn(state, G, e, step, seen)
        return doubted


def _overturned(doubt: Doubt, state: Filter) -> bool:
    """Learn the rows again, if a jump or more noise explains them better than gross errors do."""
    jacobians, errors, _ = zip(*doubt.rows, strict=True)
    G, z = torch.cat(jacobians), torch.cat(errors)
    kernels, size = by_tensor(state, G, G), z.square().mean()
    jumps = torch.zeros_like(kernels[None, :, 0, 0])
    if state.learns("Q") and state.Q.ndim == 1:
        shapes = size * jump_shapes(state, kernels)
        jumps = torch.cat([jumps, shapes / 4, shapes, 4 * shapes])
    # Only the outputs that are far off can have become noisier.
    far = torch.stack(errors).square().mean(0)
    noises = (far * far.new_tensor([0, 1e-4, 1e-2, 0.1, 1])[:, None]).clamp(min=1).unique(dim=0)
    S = doubt.P.times(G) @ G.T + torch.tensordot(jumps, kernels, 1)
    S = S[:, None] + noises.repeat(1, len(errors))[:, None] * identity_like(S)
    factors, failed = torch.linalg.cholesky_ex(S)
    misfits = torch.linalg.solve_triangular(factors, z[:, None], upper=False).square().sum((2, 3))
    costs = factors.diagonal(dim1=2, dim2=3).log().sum(2) + misfits / 2
    costs += JUMP_COST * jumps.any(1)[:, None] + NOISE_COST * (noises > 1).any(1)
    costs = costs.where(failed == 0, math.inf)
    if not costs.min() < doubt.cost:
        return False
    jump, noise = divmod(int(costs.argmin()), len(noises))
    state.mean, state.P, root = doubt.mean, doubt.P, noises[noise].sqrt()
    state.P.widen_(spread(state, jumps[jump]), 1.0)
    state.R = state.R * torch.outer(root, root)
    for place, (G, error, step) in enumerate(doubt.rows):
        state.P.widen_(state.Q, step * (place > 0))
        state.absorb(G / root[:, None], (error - G @ (state.mean - doubt.mean)) / root)
    return True
