"""What online learning carries from one call to the next, in constant memory."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.plain import subclasses
from torchem.data.rows import Rows
from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import Covariance, identity_like, inverse_factor, product
from torchem.weights.covariances import WeightCovariance
from torchem.weights.smoothers.filter import Filter


class WindowArrays(NamedTuple):
    """The arrays of a `Window`. One without room keeps nothing."""

    mean: Array
    #: Empty unless it is full.
    P: Array
    G: Array
    z: Array
    seen: Array
    steps: Array


def window_shapes(room: str, P: object = "m m") -> dict[str, object]:
    """For m weights and c outputs."""
    rows = {"G": f"{room} c m", "z": f"{room} c", "seen": f"{room} c", "steps": room}
    return {"mean": "m", "P": P, **rows}


NOTHING = WindowArrays(*(np.empty((0,) * axes) for axes in (1, 2, 3, 2, 2, 1)))


@dataclass
class Window:
    """The filter at some row, and the whitened rows since, with errors z of that filter's mean.

    A `state_dict` may share these tensors. So rows are only added, and anything else takes a copy.
    """

    mean: Float[Tensor, " weights"]
    P: WeightCovariance
    G: Float[Tensor, "room outputs weights"]
    z: Float[Tensor, "room outputs"]
    #: One for an observed entry, and each row's time since the one before.
    seen: Float[Tensor, "room outputs"]
    steps: Float[Tensor, " room"]
    count: int = 0

    def __post_init__(self) -> None:
        # Two models may be loaded from one `state_dict`.
        self.G, self.z, self.seen = self.G.clone(), self.z.clone(), self.seen.clone()
        self.steps = self.steps.clone()

    @classmethod
    def start(cls, state: Filter, room: int) -> Self:
        zeros, shape = state.mean.new_zeros, (room, len(state.R))
        G = zeros(*shape, len(state.mean))
        return cls(state.mean.clone(), state.P.copy(), G, zeros(shape), zeros(shape), zeros(room))

    @cached_property
    def arrays(self) -> WindowArrays:
        """The same memory, on the CPU."""
        P = self.P.values if self.P.is_dense else self.mean.new_empty(0, 0)
        return WindowArrays(*map(array, (self.mean, P, self.G, self.z, self.seen, self.steps)))

    def __getstate__(self) -> dict[str, object]:
        return {name: part for name, part in vars(self).items() if name != "arrays"}

    def copy(self) -> Self:
        return replace(self, mean=self.mean.clone(), P=self.P.copy())

    @property
    def room(self) -> int:
        return self.steps.shape[0]

    @property
    def is_full(self) -> bool:
        return self.count == self.room

    def add(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        at, self.count = self.count, self.count + 1
        self.G[at], self.z[at] = G, torch.addmv(e, G, state.mean - self.mean)
        self.seen[at], self.steps[at] = seen, step

    def entries(self) -> tuple[Tensor, Array, Array]:
        """The Jacobian, the error and the time since the start, with one entry for each output."""
        rows = self.count
        elapsed = array(self.steps)[:rows].cumsum().repeat(self.z.shape[1])
        return self.G[:rows].flatten(0, 1), array(self.z)[:rows].ravel(), elapsed

    def learn_again(self, state: Filter, Q: Covariance) -> None:
        """All at once, from this P and with this drift."""
        G, z, elapsed = (torch.as_tensor(part).to(self.mean) for part in self.entries())
        known, drift = self.P.times(G), product(G, Q)
        S = known @ G.T + drift @ G.T * elapsed.minimum(elapsed[:, None])
        whiten = inverse_factor(S + identity_like(S))
        W = whiten @ known.addcmul(drift, elapsed[:, None])
        state.mean, state.P = self.mean + whiten @ z @ W, self.P.copy()
        state.P.add_drift_(Q, float(elapsed[-1]))
        state.P.downdate_(W)


def spread(state: Filter, values: Array) -> Tensor:
    """From one for each tensor to one for each weight."""
    return torch.from_numpy(values.repeat(state.network.group_sizes)).to(state.mean)


@dataclass
class Rule:
    """Keeps Q and R as they are. Subclasses adapt them."""

    #: The value of `adapt` that chooses it.
    form: ClassVar = "fixed"

    @classmethod
    def start(cls, state: Filter, rows_before: int) -> Self:
        """Take over a filter that has learned this many rows."""
        return cls()

    def learn(self, state: Filter, G: Tensor, e: Tensor, step: float, seen: Tensor) -> None:
        """Learn from one whitened row, `step` after the last one learned. `seen` marks entries."""
        state.measurement_update(G, e)

    def restart(self, state: Filter) -> None:
        """Forget any rows in hand: they have been learned again in another way."""


class Regime(NamedTuple):
    """What a filter believed before a jump: see `online/regimes.py`."""

    mean: Tensor
    P: WeightCovariance
    Q: Covariance
    R: Tensor
    #: The usual variance of its predictions.
    variance: Float[Tensor, " outputs"]
    #: In time steps since the first row.
    start: float
    end: float


@dataclass
class Gate:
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

    def close_if_due(self) -> None:
        if self.pending is not None and self.pending.is_full:
            self.pending = None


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
    values: Tensor
    first_weights: Tensor

    def have_moved(self, columns: Array) -> Array:
        return abs(columns - array(self.values)) > 0


@dataclass
class Stream:
    rule: Rule | None = None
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


def rules() -> dict[str, type[Rule]]:
    """By the value of `adapt` that chooses each. `online/rules.py` defines them."""
    return {rule.form: rule for rule in subclasses(Rule)}
