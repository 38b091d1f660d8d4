"""The rules that adapt Q and R online.

The default is `WindowedEM`. The others are those of de Freitas, Niranjan and Gee,
"Regularisation in Sequential Learning Algorithms" (1998).
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchem.errors import TorchemError
from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import diagonal
from torchem.weights.covariances import Diagonal
from torchem.weights.em.problem import SMALLEST_NOISE
from torchem.weights.online import kernels
from torchem.weights.online.kernels import FIXED, FREE, MOST_VARIANCE, SCALAR, Adapting
from torchem.weights.smoothers.filter import Filter
from torchem.weights.stream import Rule, Window, spread


@dataclass
class Evidence(Rule):
    """MacKay's updates of the prior's precision α and of R, after every row.

        γ = m − α tr(P)        α = γ / θ'θ        R = Σ e² / (N − γ)

    The paper's Q = I/α − P can be indefinite, and would reset P to the prior on every row. Here
    only its positive diagonal is kept, and it is spread over as many rows as have been seen.
    """

    form = "evidence"
    rows: Tensor
    squares: Tensor
    alpha: float

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        rows = torch.full_like(state.R[0], max(1, rows_before))
        alpha = len(state.mean) / max(float(state.mean @ state.mean), 1e-12)
        return cls(rows, rows * state.R.diagonal(), alpha)

    def determined(self, state: Filter) -> tuple[float, float]:
        """The number of weights that count towards α, and the number that R is corrected for."""
        size = len(state.mean)
        gamma = max(1.0, size - self.alpha * float(state.P.diagonal().sum()))
        return gamma, gamma

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        before = state.mean
        state.measurement_update(G, e)
        left = e - G @ (state.mean - before)
        self.rows = rows = self.rows + seen
        self.squares = self.squares + left.square() * state.R.diagonal()
        gamma, spent = self.determined(state)
        self.alpha = gamma / max(float(state.mean @ state.mean), 1e-12)
        if state.learns("R"):
            freedom = (rows - spent / len(rows)).clamp(min=1)
            state.R = (self.squares / freedom).clamp(min=SMALLEST_NOISE).diag()
        if state.learns("Q"):
            state.Q = (1 / self.alpha - state.P.diagonal()).clamp(min=0) / rows.max()


class Map(Evidence):
    """The same with every weight counted."""

    form = "map"

    def determined(self, state: Filter) -> tuple[float, float]:
        return len(state.mean), 0.0


@dataclass
class Sutton(Rule):
    """Sutton's K1: no Q, and a diagonal P = exp(b) with b learned by gradient descent."""

    form, rate, bounds = "sutton", 0.01, (-20.0, math.log(10))
    trace: Tensor

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        if state.A is not None:
            raise TorchemError("adapt='sutton' cannot follow a transition A. Use adapt='em'.")
        # A fit's variances are far too large once their correlations are dropped.
        small = state.isotropic(0.01 * state.R.diagonal().mean())
        first = small if rows_before else state.P.diagonal()
        state.P = Diagonal(first.clamp(*map(math.exp, cls.bounds)))
        state.Q = state.isotropic(0.0) if state.learns("Q") else diagonal(state.Q)
        return cls(state.isotropic(0.0))

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        P = state.P
        for g, error, noise in zip(G, e, state.R.diagonal(), strict=True):
            trace = self.trace
            # The rule is stated for raw errors, and each of g and e has been divided by √R.
            b = P.values.log() + self.rate * noise * error * g * trace
            P.values = b.clamp(*self.bounds).exp()
            gain = P.values * g / (1 + (P.values * g) @ g)
            state.mean = state.mean + gain * error
            self.trace = (trace + gain * error) * (1 - gain * g).clamp(min=0)


@dataclass
class Jazwinski(Rule):
    """Q = qI, just large enough to explain the mean of the latest innovations."""

    form, window = "jazwinski", 10
    G: list[Tensor] = field(default_factory=list)
    e: list[Tensor] = field(default_factory=list)

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        self.G, self.e = [*self.G, G][-self.window :], [*self.e, e][-self.window :]
        if state.learns("Q"):
            count = len(self.e)
            sums = torch.stack(self.G[::-1]).cumsum(0) / count
            mean_error = torch.stack(self.e).mean(0)
            excess = (mean_error.square() - state.P.variances(sums[-1]) - 1 / count).sum()
            state.Q = state.isotropic((excess / sums.square().sum().clamp(min=1e-12)).clamp(min=0))
        state.measurement_update(G, e)


WINDOW = 24
#: The log-likelihood ratio that shows a sudden change, and the share of it expected to go on.
SUDDEN, LASTING = 2.0, 0.2
#: That ratio for two filters that follow their trend and are blended: a false alarm costs less.
SOONER = 1.0
#: A fit switches off the weights that its own rows did not need. To let later rows use them, all
#: weights get this much variance, as a multiple of R, and this share of the drift.
REOPENING, EVEN_SHARE = 0.5, 0.3


@dataclass
class WindowedEM(Rule):
    """The EM statistics of each short window of rows move Q and R: see `kernels.py`.

    A window that shows a sudden change is first learned again with more drift.
    """

    form = "em"
    #: The covariance of the variances' logs.
    log_covariance: Tensor
    #: Whether a fit's unused weights are still to be reopened.
    fitted: bool
    window: Window
    #: In place of `SUDDEN`.
    sudden: float | None = None

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        wander = kernels.wander(len(state.network.group_sizes), len(state.R))
        log_covariance = 10 * wander if rows_before else MOST_VARIANCE * np.eye(len(wander))
        # A label tells so little that what was reopened would take too long to learn again.
        fitted = bool(rows_before) and state.has_noise and state.learns("Q")
        return cls(torch.from_numpy(log_covariance), fitted, Window.start(state, WINDOW))

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        self.window.add(state, G, e, step, seen)
        state.measurement_update(G, e)
        self.adapt_if_due(state)

    def adapt_if_due(self, state: Filter) -> None:
        if self.window.is_full:
            if state.A is None:
                self._adapt(state)
            self.restart(state)

    def restart(self, state: Filter) -> None:
        self.window = Window.start(state, WINDOW)

    def adapting(self, structure: dict[str, str], sizes: list[int]) -> Adapting:
        """With a new copy of the logs' covariance, which that may change."""
        log_covariance = array(self.log_covariance).copy()
        self.log_covariance, forms = (
            torch.from_numpy(log_covariance),
            {"fixed": FIXED, "scalar": SCALAR},
        )
        Q, R = (forms.get(structure[name], FREE) for name in "QR")
        return Adapting(log_covariance, np.array(sizes), Q, R, self.sudden or SUDDEN)

    def _adapt(self, state: Filter) -> None:
        G, _, elapsed = self.window.entries()
        how = self.adapting(state.structure, state.network.group_sizes)
        how = how if state.Q.ndim == 1 else how._replace(Q=FIXED)
        if len(extra := self._step(state, how)):
            self._learn_again(state, spread(state, extra), float(elapsed[-1]))
            how.log_covariance[np.diag_indices(len(extra))] += MOST_VARIANCE
            self._step(state, how._replace(sudden=math.inf))
        if self.fitted and how.Q != FIXED and elapsed[-1] > 0:
            self.fitted, sensitivity = False, G.square().mean(0)
            even = state.isotropic((1 / sensitivity.sum()).nan_to_num(posinf=0))
            state.Q = state.Q.lerp(even * (sensitivity @ state.Q), EVEN_SHARE)
            state.P.add_drift_(even, REOPENING)

    def _step(self, state: Filter, how: Adapting) -> Array:
        window, is_diagonal = self.window, state.Q.ndim == 1
        G, _, elapsed = window.entries()
        S, R = array(window.P.times(G) @ G.T), array(state.R).copy()
        Q = array(state.Q).copy() if is_diagonal else np.zeros(G.shape[1])
        if not is_diagonal:
            S += array(G @ state.Q @ G.T) * np.minimum.outer(elapsed, elapsed)
        extra = kernels.adapt(S, window.arrays, Q, R, how)
        state.R = torch.from_numpy(R).to(state.R)
        state.Q = torch.from_numpy(Q).to(state.Q) if is_diagonal else state.Q
        return extra

    def _learn_again(self, state: Filter, extra: Tensor, duration: float) -> None:
        self.window = self.window.copy()
        self.window.P.add_drift_(extra, duration)
        self.window.learn_again(state, state.Q + extra)
        state.Q = state.Q + LASTING * extra
