"""The rules that adapt Q and R online.

The default is `WindowedEM`. The others are those of de Freitas, Niranjan and Gee,
"Regularisation in Sequential Learning Algorithms" (1998).
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from torchem.errors import TorchemError
from torchem.numerics.compiling import Array, array
from torchem.weights.covariances import Diagonal
from torchem.weights.em.problem import SMALLEST_NOISE
from torchem.weights.online import kernels
from torchem.weights.online.kernels import FIXED, FREE, MOST_VARIANCE, SCALAR, Adapting
from torchem.weights.stream import Rule, Tracker, Window, beside, drifted, rules, times


@dataclass
class Evidence(Rule):
    """MacKay's updates of the prior's precision α and of R, after every row.

        γ = m − α tr(P)        α = γ / θ'θ        R = Σ e² / (N − γ)

    The paper's Q = I/α − P can be indefinite, and would reset P to the prior on every row. Here
    only its positive diagonal is kept, and it is spread over as many rows as have been seen.
    """

    form, is_kalman = "evidence", False
    rows: Array
    squares: Array
    alpha: float

    @classmethod
    def start(cls, tracker: Tracker, rows_before: int) -> Self:
        rows = np.full(len(tracker.R), max(1.0, rows_before), float)
        alpha = len(tracker.mean) / max(float(tracker.mean @ tracker.mean), 1e-12)
        return cls(rows, rows * tracker.R.diagonal(), alpha)

    def determined(self, variances: Array) -> tuple[float, float]:
        """The number of weights that count towards α, and the number that R is corrected for."""
        gamma = max(1.0, len(variances) - self.alpha * float(variances.sum()))
        return gamma, gamma

    def learn(self, tracker: Tracker, G: Array, e: Array, seen: Array) -> None:
        before = tracker.mean
        tracker.condition(G, e)
        left, variances = e - G @ (tracker.mean - before), array(tracker.P.diagonal())
        self.rows = self.rows + seen
        self.squares = self.squares + left**2 * tracker.R.diagonal()
        gamma, spent = self.determined(variances)
        self.alpha = gamma / max(float(tracker.mean @ tracker.mean), 1e-12)
        if tracker.learns("R"):
            freedom = (self.rows - spent / len(seen)).clip(min=1)
            tracker.R = np.diag((self.squares / freedom).clip(min=SMALLEST_NOISE))
        if tracker.learns("Q"):
            tracker.Q = (1 / self.alpha - variances).clip(min=0) / self.rows.max()


class Map(Evidence):
    """The same with every weight counted."""

    form = "map"

    def determined(self, variances: Array) -> tuple[float, float]:
        return len(variances), 0.0


@dataclass
class Sutton(Rule):
    """Sutton's K1: no Q, and a diagonal P = exp(b) with b learned by gradient descent."""

    form, is_kalman = "sutton", False
    rate, bounds = 0.01, (-20.0, math.log(10))
    trace: Array

    @classmethod
    def start(cls, tracker: Tracker, rows_before: int) -> Self:
        if tracker.has_transition:
            raise TorchemError("adapt='sutton' cannot follow a transition A. Use adapt='em'.")
        # A fit's variances are far too large once their correlations are dropped.
        small = np.full_like(tracker.mean, 0.01 * tracker.R.diagonal().mean())
        first = small if rows_before else array(tracker.P.diagonal())
        tracker.P = Diagonal(beside(tracker.P, first.clip(*np.exp(cls.bounds))))
        fixed = tracker.Q if tracker.Q.ndim == 1 else tracker.Q.diagonal().copy()
        tracker.Q = np.zeros_like(small) if tracker.learns("Q") else fixed
        return cls(np.zeros_like(small))

    def learn(self, tracker: Tracker, G: Array, e: Array, seen: Array) -> None:
        variances = array(tracker.P.values)
        for g, error, noise in zip(G, e, tracker.R.diagonal(), strict=True):
            # The rule is stated for raw errors, and each of g and e has been divided by √R.
            b = np.log(variances) + self.rate * noise * error * g * self.trace
            variances = np.exp(b.clip(*self.bounds))
            gain = variances * g / (1 + (variances * g) @ g)
            tracker.mean = tracker.mean + gain * error
            self.trace = (self.trace + gain * error) * (1 - gain * g).clip(min=0)
        tracker.P.values = beside(tracker.P, variances)


@dataclass
class Jazwinski(Rule):
    """Q = qI, just large enough to explain the mean of the latest innovations."""

    form, is_kalman = "jazwinski", False
    latest = 10
    G: list[Array] = field(default_factory=list)
    e: list[Array] = field(default_factory=list)

    def learn(self, tracker: Tracker, G: Array, e: Array, seen: Array) -> None:
        self.G = [*self.G, G.copy()][-self.latest :]
        self.e = [*self.e, e.copy()][-self.latest :]
        if tracker.learns("Q"):
            sums = np.cumsum(self.G[::-1], 0) / len(self.e)
            expected = (times(tracker.P, sums[-1]) * sums[-1]).sum(1) + 1 / len(self.e)
            excess = (np.mean(self.e, 0) ** 2 - expected).sum()
            tracker.Q = np.full_like(tracker.mean, max(excess / max((sums**2).sum(), 1e-12), 0))
        tracker.condition(G, e)


WINDOW = 24
#: The log-likelihood ratio that shows a sudden change, and the share of it expected to go on.
SUDDEN, LASTING = 2.0, 0.2
#: That ratio for two filters that follow their trend and are blended: a false alarm costs less.
SOONER = 1.0
#: And where drift is known to pass: most bursts are of that kind, and a false alarm lasts.
LATER = 10.0
#: A fit switches off the weights that its own rows did not need. To let later rows use them, all
#: weights get this much variance, as a multiple of R, and this share of the drift.
REOPENING, EVEN_SHARE = 0.5, 0.3
#: What a window leaves of Q's excess over the fit's. It could not see that a small Q should fall.
KEPT = 0.9
#: Changes that come less often than once in this many windows are taken to be rare.
QUIET = 20
_FORMS = {"fixed": FIXED, "scalar": SCALAR}


@dataclass
class WindowedEM(Rule):
    """The EM statistics of each short window of rows move Q and R: see `kernels.py`.

    A window that shows a sudden change is first learned again with more drift.
    """

    form = "em"
    #: The covariance of the variances' logs.
    log_covariance: Array
    #: Whether a fit's unused weights are still to be reopened.
    fitted: bool
    #: In place of `SUDDEN`.
    sudden: float | None = None
    #: The fit's Q.
    usual: Array | None = None
    #: The windows of numbers so far, the fit's included, and those that showed a sudden change.
    windows: float = 0.0
    changes: int = 0

    @classmethod
    def start(cls, tracker: Tracker, rows_before: int) -> Self:
        tracker.stream.window = tracker.window(WINDOW)
        wander = kernels.wander(len(tracker.sizes), len(tracker.R))
        log_covariance = 10 * wander if rows_before else MOST_VARIANCE * np.eye(len(wander))
        # A label tells so little that what was reopened would take too long to learn again.
        fitted = bool(rows_before) and tracker.has_noise and tracker.learns("Q")
        sudden = LATER if tracker.has_passing else SOONER if tracker.stream.trend else None
        usual = tracker.Q if rows_before and tracker.Q.ndim == 1 else None
        return cls(log_covariance, fitted, sudden, usual, rows_before / WINDOW * tracker.has_noise)

    def adapt(self, tracker: Tracker, window: Window) -> None:
        if tracker.has_transition:
            return
        Q, R = (_FORMS.get(tracker.structure[name], FREE) for name in "QR")
        Q = Q if tracker.Q.ndim == 1 else FIXED
        self.log_covariance = self.log_covariance.copy()
        # The rarer changes have been, the more it takes: a false alarm widens later intervals.
        self.windows += tracker.has_noise
        rarity = max(1.0, self.windows / (1 + self.changes) / QUIET)
        sudden = (self.sudden or SUDDEN) + math.log(rarity)
        how = Adapting(self.log_covariance, np.array(tracker.sizes), Q, R, sudden)
        if len(by_tensor := _em_step(tracker, window, how)):
            self.changes += 1
            extra = by_tensor.repeat(tracker.sizes)
            window = window._replace(P=drifted(window.P, extra, window.steps.sum()))
            tracker.learn_again(window, tracker.Q + extra)
            tracker.Q = tracker.Q + LASTING * extra
            self.log_covariance[np.diag_indices(len(by_tensor))] += MOST_VARIANCE
            _em_step(tracker, window, how._replace(sudden=math.inf))
        if self.fitted and Q != FIXED and window.steps.any():
            self.fitted = False
            _reopen(tracker, np.mean(window.G**2, (0, 1)))
        if self.usual is not None and Q != FIXED:
            tracker.Q = np.minimum(tracker.Q, self.usual + KEPT * (tracker.Q - self.usual))


def _em_step(tracker: Tracker, window: Window, how: Adapting) -> Array:
    """Moves Q and R, or returns each tensor's sudden drift."""
    G, is_diagonal = window.G.reshape(window.z.size, -1), tracker.Q.ndim == 1
    S = times(window.P, G) @ G.T
    if is_diagonal:
        Q = tracker.Q = tracker.Q.copy()
    else:
        Q, elapsed = np.zeros_like(tracker.mean), window.entries()[2]
        S += G @ tracker.Q @ G.T * np.minimum.outer(elapsed, elapsed)
    tracker.R = tracker.R.copy()
    return kernels.adapt(S, kernels.arrays_of(window), Q, tracker.R, how)


def _reopen(tracker: Tracker, sensitivity: Array) -> None:
    total = float(sensitivity.sum())
    even = np.full_like(tracker.mean, 1 / total if total > 1e-300 else 0)
    tracker.Q = tracker.Q + EVEN_SHARE * (even * (sensitivity @ tracker.Q) - tracker.Q)
    tracker.P.add_drift_(beside(tracker.P, even), REOPENING)


RULES = rules()
