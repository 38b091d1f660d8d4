"""The default online rule: the EM statistics of each short window of rows move Q and R.

A window's E-step gives the gradient and the Fisher information of its likelihood in each weight
tensor's log Q and each output's log R. A small Kalman filter over those logs weighs them, so that
the variances move fast when the evidence is strong and hardly at all when it is weak.

Such steps cannot lift Q from zero. So each window is also tested for a sudden change, and is
learned again with more drift if it shows one.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchem.numerics.gaussian import identity_like, product
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.problem import SMALLEST_NOISE
from torchem.weights.e_step.uncertainty import Uncertainty
from torchem.weights.online.rule import Rule

WINDOW = 24
#: The variance by which log Q and log R may wander in one window, and the most doubt about either.
Q_WANDER, R_WANDER, MOST_DOUBT = 0.02, 0.005, 1.0
#: The most that a log may fall and rise in one window.
FALL, RISE = 1.0, 2.0
#: The log-likelihood ratio that shows a sudden change, and the share of it expected to go on.
SUDDEN, LASTING = 3.0, 0.2
#: A sudden change may be in all tensors alike, or in just one of the last few.
ALONE = 6
#: A fit switches off the weights that its own rows did not need. To let later rows use them, all
#: weights get this much doubt, as a multiple of R, and this share of Q is spread evenly.
REOPENING, EVEN_SHARE = 0.5, 0.3


@dataclass
class Windowed(Rule):
    form = "em"
    #: The covariance of the variances' logs.
    doubt: Tensor
    #: Whether a fit's unused weights are still to be reopened.
    fitted: bool
    #: The filter at the window's start, and each row's Jacobian, error, step and observed entries.
    mean: Tensor
    P: Uncertainty
    rows: list[tuple[Tensor, Tensor, float, Tensor]]

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        wander = _wander(state)
        doubt = 10 * wander if rows_before else MOST_DOUBT * identity_like(wander)
        # A label tells so little that what was reopened would take too long to learn again.
        fitted = bool(rows_before) and state.likelihood.has_noise
        return cls(doubt, fitted, state.mean, state.P.copy(), [])

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        self.rows.append((G, torch.addmv(e, G, state.mean - self.mean), step, seen))
        state.absorb(G, e)
        if len(self.rows) == WINDOW:
            if state.A is None:
                _Window(self, state).adapt()
            self.restart(state)

    def restart(self, state: Filter) -> None:
        self.mean, self.P, self.rows = state.mean, state.P.copy(), []


def by_tensor(state: Filter, left: Tensor, right: Tensor) -> Tensor:
    """left right', split into each weight tensor's part."""
    pairs = zip(*(part.split(state.network.group_sizes, 1) for part in (left, right)), strict=True)
    return torch.stack([one @ other.T for one, other in pairs])


def spread(state: Filter, values: Tensor) -> Tensor:
    """From one for each tensor to one for each weight."""
    return values.repeat_interleave(torch.tensor(state.network.group_sizes, device=values.device))


def jump_shapes(state: Filter, kernels: Tensor) -> Tensor:
    """Variances for the tensors that each move the outputs by about one."""
    reach = kernels.diagonal(dim1=1, dim2=2).mean(1)
    if state.structure["Q"] == "scalar":
        return (1 / reach.sum()).nan_to_num(posinf=0).expand(1, len(reach))
    alone = torch.where(reach > 1e-12 * reach.max(), 1 / reach, 0).diag()
    return torch.cat([alone.mean(0, keepdim=True), alone[-ALONE:]])


def _wander(state: Filter) -> Tensor:
    groups = len(state.network.group_sizes)
    wander = torch.eye(groups + len(state.R), dtype=torch.float64, device=state.mean.device)
    # Half of it is common to all tensors.
    wander[:groups, :groups].add_(1).mul_(Q_WANDER / 2)
    wander[groups:, groups:] *= R_WANDER
    return wander


class _Window:
    """The latest rows, as errors z of the weights at their start, with covariance S."""

    def __init__(self, rule: Windowed, state: Filter) -> None:
        self.rule, self.state, self.sizes = rule, state, state.network.group_sizes
        jacobians, errors, steps, seen = zip(*rule.rows, strict=True)
        self.G, self.z, self.seen = torch.cat(jacobians), torch.cat(errors), torch.stack(seen)
        elapsed = self.G.new_tensor(steps).cumsum(0).repeat_interleave(len(state.R))
        self.duration = float(elapsed[-1])
        self.shared_time = torch.minimum(elapsed[:, None], elapsed)
        self.P = rule.P.copy()
        self.learns_Q = state.learns("Q") and state.Q.ndim == 1 and self.duration > 0

    def _covariances(self) -> tuple[Tensor, Tensor]:
        """S, and each tensor's drift within it."""
        drifts = by_tensor(self.state, product(self.G, self.state.Q), self.G) * self.shared_time
        return self.P.times(self.G) @ self.G.T + drifts.sum(0) + identity_like(drifts), drifts

    def adapt(self) -> None:
        S, drifts = self._covariances()
        if self.learns_Q and (extra := self._sudden_drift(S)) is not None:
            self._learn_again(extra)
            S, drifts = self._covariances()
        state = self.state
        noises = (self.seen * identity_like(state.R)[:, None]).flatten(1).diag_embed()
        of_Q, of_R = self._factors(
            S, torch.cat([drifts * self.learns_Q, noises * state.learns("R")])
        ).split([len(self.sizes), len(state.R)])
        if self.learns_Q:
            state.Q = state.Q * (of_Q.mean() if self._is_scalar("Q") else spread(self.state, of_Q))
        if self.learns_Q and self.rule.fitted:
            self.rule.fitted = False
            self._reopen()
        if state.learns("R"):
            of_R = of_R.mean().expand_as(of_R) if self._is_scalar("R") else of_R
            root = of_R.maximum((SMALLEST_NOISE / state.R.diagonal()).clamp(max=1)).sqrt()
            state.R = state.R * torch.outer(root, root)

    def _reopen(self) -> None:
        state, sensitivity = self.state, self.G.square().mean(0)
        even = state.isotropic((1 / sensitivity.sum()).nan_to_num(posinf=0))
        state.Q = state.Q.lerp(even * (sensitivity @ state.Q), EVEN_SHARE)
        state.P.widen_(even, REOPENING)

    def _is_scalar(self, name: str) -> bool:
        return self.state.structure[name] == "scalar"

    def _factors(self, S: Tensor, changes: Tensor) -> Tensor:
        """The factor on each variance, given how S changes with its log."""
        D, rule = torch.linalg.inv(S), self.rule
        w, pulled = D @ self.z, D @ changes
        gradient = (changes @ w @ w - pulled.diagonal(dim1=1, dim2=2).sum(1)) / 2
        information = pulled.flatten(1) @ pulled.mT.flatten(1).T / 2
        doubt = rule.doubt + _wander(self.state)
        shrink = (MOST_DOUBT / doubt.diagonal()).clamp(max=1).sqrt()
        precision = torch.linalg.inv(doubt * shrink * shrink[:, None]) + information
        rule.doubt = torch.linalg.inv(precision)
        # Fisher scoring is exact in the variances themselves, so a long step up is no log.
        move = rule.doubt @ gradient
        return torch.where(move > 0, move.log1p(), move).clamp(-FALL, RISE).exp()

    def _sudden_drift(self, S: Tensor) -> Tensor | None:
        """An extra Q, acting since a window before this one, if it explains z far better."""
        kernels = by_tensor(self.state, self.G, self.G) * (self.shared_time + self.duration)
        shapes = jump_shapes(self.state, kernels)
        sizes = 4.0 ** torch.arange(-2, 7, device=S.device) * S.diagonal().median()
        candidates = torch.cat([0 * shapes[:1], (sizes[:, None, None] * shapes).flatten(0, 1)])
        factors = torch.linalg.cholesky(S + torch.tensordot(candidates, kernels, 1))
        misfits = torch.linalg.solve_triangular(factors, self.z[:, None], upper=False).square()
        misfits, count = misfits.sum((1, 2)), self.seen.sum()
        # Every candidate may also raise the noise, or a burst of it would pass for a change.
        noise = (misfits / count).clamp(min=1)
        costs = factors.diagonal(dim1=1, dim2=2).log().sum(1)
        costs += (count * noise.log() + misfits / noise) / 2
        if not costs[0] - costs.min() > SUDDEN:
            return None
        return spread(self.state, candidates[costs.argmin()])

    def _learn_again(self, extra: Tensor) -> None:
        state, rule, groups = self.state, self.rule, len(self.sizes)
        self.P.widen_(extra, self.duration)
        state.mean, state.P = rule.mean, self.P.copy()
        for G, error, step, _ in rule.rows:
            state.P.widen_(state.Q + extra, step)
            state.absorb(G, error - G @ (state.mean - rule.mean))
        state.Q = state.Q + LASTING * extra
        rule.doubt = rule.doubt.clone()
        rule.doubt.diagonal()[:groups] += MOST_DOUBT
