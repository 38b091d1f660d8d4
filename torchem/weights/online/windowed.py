"""The default online rule: the EM statistics of each short window of rows move Q and R.

A window's E-step gives the gradient and the Fisher information of its likelihood in each weight
tensor's log Q and each output's log R. A small Kalman filter over those logs weighs them, so that
the variances move fast when the evidence is strong and hardly at all when it is weak.

Such steps cannot lift Q from zero. So each window is also tested for a sudden change, and is
learned again with more drift if it shows one.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import product
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.problem import SMALLEST_NOISE
from torchem.weights.online.recent import Recent, by_tensor, explanations, jump_shapes, spread
from torchem.weights.online.rule import Rule

WINDOW = 24
#: The variance by which log Q and log R may wander in one window, and the most doubt about either.
Q_WANDER, R_WANDER, MOST_DOUBT = 0.02, 0.005, 1.0
#: The most that a log may fall and rise in one window.
FALL, RISE = 1.0, 2.0
#: The log-likelihood ratio that shows a sudden change, and the share of it expected to go on.
SUDDEN, LASTING = 2.0, 0.2
#: The sizes of a sudden change that are tried, over a row's usual variance.
SIZES = 4.0 ** np.arange(-2, 7)
#: A fit switches off the weights that its own rows did not need. To let later rows use them, all
#: weights get this much doubt, as a multiple of R, and this share of the drift.
REOPENING, EVEN_SHARE = 0.5, 0.3


@dataclass
class Windowed(Rule):
    form = "em"
    #: The covariance of the variances' logs.
    doubt: Tensor
    #: Whether a fit's unused weights are still to be reopened.
    fitted: bool
    window: Recent

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        wander = _wander(len(state.network.group_sizes), len(state.R))
        doubt = 10 * wander if rows_before else MOST_DOUBT * np.eye(len(wander))
        # A label tells so little that what was reopened would take too long to learn again.
        fitted = bool(rows_before) and state.likelihood.has_noise
        return cls(torch.from_numpy(doubt), fitted, Recent.start(state, WINDOW))

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        self.window.add(state, G, e, step, seen)
        state.absorb(G, e)
        self.adapt_if_due(state)

    def adapt_if_due(self, state: Filter) -> None:
        if self.window.is_full:
            if state.A is None:
                _Window(self, state).adapt()
            self.restart(state)

    def restart(self, state: Filter) -> None:
        self.window = Recent.start(state, WINDOW)


@cache
def _wander(groups: int, outputs: int) -> Array:
    wander = R_WANDER * np.eye(groups + outputs)
    # Half of it is common to all tensors.
    wander[:groups, :groups] = (np.eye(groups) + 1) * Q_WANDER / 2
    return wander


class _Window:
    """The latest rows, as errors z of the weights at their start, with covariance S."""

    def __init__(self, rule: Windowed, state: Filter) -> None:
        self.rule, self.state, self.groups = rule, state, len(state.network.group_sizes)
        self.G, self.z, elapsed = rule.window.entries()
        self.seen, self.doubt = array(rule.window.seen), array(rule.doubt)
        self.duration, self.shared_time = float(elapsed[-1]), np.minimum.outer(elapsed, elapsed)
        self.learns_Q = state.learns("Q") and state.Q.ndim == 1 and self.duration > 0

    def _covariances(self) -> tuple[Array, Array]:
        """S, and each tensor's drift within it."""
        drifts = by_tensor(self.state, product(self.G, self.state.Q), self.G) * self.shared_time
        known = array(self.rule.window.P.times(self.G) @ self.G.T)
        return known + drifts.sum(0) + np.eye(len(known)), drifts

    def adapt(self) -> None:
        state, (S, drifts) = self.state, self._covariances()
        if self.learns_Q and (extra := self._sudden_drift(S)) is not None:
            self._learn_again(extra)
            S, drifts = self._covariances()
        noises = (self.seen * np.eye(len(state.R))[:, None]).reshape(-1, 1, len(S)) * np.eye(len(S))
        changes = np.concatenate([drifts * self.learns_Q, noises * state.learns("R")])
        factors = self._factors(S, changes)
        if self.learns_Q:
            state.Q = state.Q * spread(state, self._tied("Q", factors[: self.groups]))
        if self.learns_Q and self.rule.fitted:
            self.rule.fitted = False
            self._reopen()
        if state.learns("R"):
            R = array(state.R)
            least = np.minimum(SMALLEST_NOISE / R.diagonal(), 1)
            root = np.sqrt(np.maximum(self._tied("R", factors[self.groups :]), least))
            state.R = torch.from_numpy(R * root * root[:, None]).to(state.R)

    def _reopen(self) -> None:
        state, sensitivity = self.state, self.G.square().mean(0)
        even = state.isotropic((1 / sensitivity.sum()).nan_to_num(posinf=0))
        state.Q = state.Q.lerp(even * (sensitivity @ state.Q), EVEN_SHARE)
        state.P.widen_(even, REOPENING)

    def _tied(self, name: str, factors: Array) -> Array:
        is_scalar = self.state.structure[name] == "scalar"
        return np.full_like(factors, factors.mean()) if is_scalar else factors

    def _factors(self, S: Array, changes: Array) -> Array:
        """The factor on each variance, given how S changes with its log."""
        D = np.linalg.inv(S)
        w, pulled, flat = D @ self.z, D @ changes, (len(changes), -1)
        gradient = (changes @ w @ w - pulled.trace(axis1=1, axis2=2)) / 2
        information = pulled.reshape(flat) @ pulled.swapaxes(1, 2).reshape(flat).T / 2
        doubt = self.doubt + _wander(self.groups, len(self.state.R))
        shrink = np.sqrt(np.minimum(MOST_DOUBT / doubt.diagonal(), 1))
        doubt = np.linalg.inv(np.linalg.inv(doubt * shrink * shrink[:, None]) + information)
        self.rule.doubt, move = torch.from_numpy(doubt), doubt @ gradient
        # Fisher scoring is exact in the variances themselves, so a long step up is no log.
        return np.exp(np.minimum(move, np.log1p(abs(move))).clip(-FALL, RISE))

    def _sudden_drift(self, S: Array) -> Tensor | None:
        """An extra Q, acting since a window before this one, if it explains z far better."""
        kernels = by_tensor(self.state, self.G, self.G) * (self.shared_time + self.duration)
        shapes, usual = jump_shapes(self.state, kernels), np.sort(S.diagonal())[(len(S) - 1) // 2]
        candidates = usual * (SIZES[:, None, None] * shapes).reshape(-1, shapes.shape[1])
        candidates = np.concatenate([0 * shapes[:1], candidates])
        (logs, misfits), count = explanations(S, self.z, kernels, candidates), self.seen.sum()
        # Every candidate may also raise the noise, or a burst of it would pass for a change.
        noise = np.maximum(misfits / count, 1)
        costs = np.fmin(logs + (count * np.log(noise) + misfits / noise) / 2, np.inf)
        if not costs[0] > costs.min() + SUDDEN:
            return None
        return spread(self.state, candidates[costs.argmin()])

    def _learn_again(self, extra: Tensor) -> None:
        state, window = self.state, self.rule.window
        window.P = window.P.copy()
        window.P.widen_(extra, self.duration)
        window.learn_again(state, state.Q + extra)
        state.Q = state.Q + LASTING * extra
        self.doubt = self.doubt + MOST_DOUBT * np.diag(np.arange(len(self.doubt)) < self.groups)
