"""What online learning carries from one call to the next, as NumPy arrays in constant memory.

Only a covariance of the weights is kept in tensors, in its own form and on its own device.
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchem.core.atomic import Drafted
from torchem.core.plain import subclasses
from torchem.data.rows import Rows
from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import identity_like, inverse_factor, product
from torchem.weights.covariances import WeightCovariance

#: A low-rank covariance grows by this many rows, and is then cut back.
SPARE_RANK = 32


def beside(P: WeightCovariance, values: Array) -> Tensor:
    tensor = torch.from_numpy(values)
    return tensor if P.values.is_cpu else tensor.to(P.values.device)


def times(P: WeightCovariance, G: Array) -> Array:
    """G P."""
    return array(P.times(beside(P, G)))


def drifted(P: WeightCovariance, Q: Array, time: float) -> WeightCovariance:
    """P + time·Q."""
    wider = P.copy()
    wider.add_drift_(beside(P, Q), time)
    return wider


class Window(NamedTuple):
    """The filter at some row, and the whitened rows since, with errors z of that filter's mean.

    Successive states share these arrays. So nothing is written to them but rows beyond `filled`.
    """

    mean: Array
    G: Array
    z: Array
    #: One for an observed entry, and each row's time since the one before.
    seen: Array
    steps: Array
    P: WeightCovariance
    filled: int = 0

    @classmethod
    def start(cls, mean: Array, P: WeightCovariance, room: int, outputs: int) -> Self:
        G = np.zeros((room, outputs, len(mean)))
        z, seen = np.zeros((2, room, outputs))
        return cls(mean.copy(), G, z, seen, np.zeros(room), P.copy())

    @property
    def is_full(self) -> bool:
        return self.filled == len(self.steps)

    def entries(self) -> tuple[Array, Array, Array]:
        """The Jacobian, the error and the time since the start, with one entry for each output."""
        elapsed = self.steps[: self.filled].cumsum().repeat(self.z.shape[1])
        return (
            self.G[: self.filled].reshape(len(elapsed), -1),
            self.z[: self.filled].ravel(),
            elapsed,
        )


class Regime(NamedTuple):
    """What a filter believed before a jump: see `online/regimes.py`."""

    mean: Array
    P: WeightCovariance
    Q: Array
    R: Array
    #: The usual variance of its predictions, for each output.
    variance: Array
    #: In time steps since the first row.
    start: float
    end: float


@dataclass
class Gate(Drafted):
    """The state of the test for outliers: see `online/outliers.py`."""

    #: The recent rows' mean squared standardised innovation, with an outlier's capped.
    level: float = 1.0
    #: The rows since an outlier, while that verdict may be overturned, and the outliers among them.
    pending: Window | None = None
    outliers: int = 0
    #: Minus the log-likelihood of those rows, if the outliers are gross errors.
    cost: float = 0.0
    #: The earlier regimes, their leads over the filter, and when the present one began.
    regimes: list[Regime] = field(default_factory=list)
    leads: list[float] = field(default_factory=list)
    since: float = 0.0


class WeightTrend(NamedTuple):
    """Of the weights: see `online/trend.py`."""

    #: From the filter's own mean to that of the posterior.
    offset: Array
    averages: Array
    #: The regression's normal equations, with their right side as a last column.
    sums: Array


class Constants(NamedTuple):
    """The restarted filter's inputs and targets that have never moved, and where it began."""

    #: NaN for the other columns.
    values: Array
    first_weights: Tensor


@dataclass
class Rule(Drafted):
    """Keeps Q and R as they are. Those of `online/rules.py` adapt them."""

    #: The value of `adapt` that chooses it.
    form: ClassVar = "fixed"
    #: Whether `learn` is the Kalman update alone, which the compiled loop can do in its place.
    is_kalman: ClassVar = True

    @classmethod
    def start(cls, tracker: "Tracker", rows_before: int) -> Self:
        """Take over a filter that has learned this many rows."""
        return cls()

    def learn(self, tracker: "Tracker", G: Array, e: Array, seen: Array) -> None:
        """From one whitened row, whose observed entries `seen` marks."""
        tracker.condition(G, e)

    def adapt(self, tracker: "Tracker", window: Window) -> None:
        """From a full window, if `start` has given the stream one."""


def rules() -> dict[str, type[Rule]]:
    """By the value of `adapt` that chooses each."""
    return {rule.form: rule for rule in subclasses(Rule)}


@dataclass
class Stream:
    rule: Rule | None = None
    window: Window | None = None
    gate: Gate = field(default_factory=Gate)
    #: The time steps since the last row learned.
    waited: float = 0.0
    #: To which a low-rank covariance is cut back.
    rank: int | None = None
    #: Until a cold model's units are final: its first weights, and the rows so far.
    first_weights: Tensor | None = None
    early: Rows | None = None
    constants: Constants | None = None
    extrapolates: bool = False
    trend: WeightTrend | None = None
    #: A factor on the gate's threshold, for noise whose tails the fit found to be long.
    gate_width: float = 1.0


@dataclass
class Tracker:
    """A filter in the course of one call, in standard units.

    Its mean, P and stream are its own to change. Q and R are shared, and so are only replaced.
    """

    mean: Array
    P: WeightCovariance
    Q: Array
    R: Array
    stream: Stream
    #: The number of weights in each tensor.
    sizes: list[int]
    structure: dict[str, str]
    has_transition: bool
    #: Whether the likelihood has an R.
    has_noise: bool
    has_passing: bool

    def learns(self, name: str) -> bool:
        return self.structure[name] != "fixed"

    def window(self, room: int) -> Window:
        return Window.start(self.mean, self.P, room, len(self.R))

    def restart_window(self) -> None:
        if self.stream.window is not None:
            self.stream.window = self.window(len(self.stream.window.steps))

    def condition(self, G: Array, e: Array) -> None:
        """The measurement update, for a whitened row."""
        P, rank = self.P, self.stream.rank
        self.mean = self.mean + array(P.condition_(beside(P, G), beside(P, e)))
        if rank and P.rank >= rank + SPARE_RANK:
            P.truncate_(rank)

    def learn_again(self, window: Window, Q: Array) -> None:
        """The window's rows all at once, from its mean and its P, and with this drift."""
        G, z, elapsed = (beside(window.P, part) for part in window.entries())
        known, drift = window.P.times(G), product(G, beside(window.P, Q))
        S = known @ G.T + drift @ G.T * elapsed.minimum(elapsed[:, None])
        whiten = inverse_factor(S + identity_like(S))
        W = whiten @ known.addcmul(drift, elapsed[:, None])
        self.mean = window.mean + array(whiten @ z @ W)
        self.P = drifted(window.P, Q, float(elapsed[-1]))
        self.P.downdate_(W)
