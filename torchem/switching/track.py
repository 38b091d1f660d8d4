"""The rows that a switching model sees, and its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torchem.data.sequences import Sequences, interpolated
from torchem.numerics.gaussian import identity_like
from torchem.numerics.statistics import Scaling
from torchem.switching.markov import stationary
from torchem.switching.particles import Dynamics

# The log-probability of a class that a row's label rules out.
_RULED_OUT = -1e9


class Parameters(NamedTuple):
    """In the user's units. A acts on the earlier positions side by side, newest first."""

    A: Float[Tensor, "classes dim state"]
    d: Float[Tensor, "classes dim"]
    Q: Float[Tensor, "classes dim dim"]
    M: Float[Tensor, "classes classes"]
    R: Float[Tensor, " dim"]
    #: The distribution of a sequence's first class, if it was learned from several sequences.
    first: Float[Tensor, " classes"] | None = None

    @property
    def initial_probs(self) -> Tensor:
        return stationary(self.M) if self.first is None else self.first

    def to_errors(self, centre: Tensor) -> Tensor:
        """For each class, the matrix that takes `Track.stacked` to the error of a step."""
        offsets = (self.d + self.offset_at(centre))[..., None]
        return torch.cat([identity_like(self.Q).expand_as(self.Q), -self.A, -offsets], 2)

    def offset_at(self, centre: Tensor) -> Tensor:
        """What measuring positions from `centre` adds to d."""
        return self.A @ centre.repeat(self.A.shape[2] // len(centre)) - centre

    def about(self, centre: Tensor) -> Dynamics:
        return Dynamics(self.A, self.d + self.offset_at(centre), self.Q, self.M, self.initial_probs)


@dataclass(frozen=True)
class Track:
    """`rows.y` is what was observed, and `rows.u` holds any labels, one-hot."""

    rows: Sequences
    dim: int
    order: int
    #: Positions are measured from its offset, so that a large one costs no precision.
    scaling: Scaling

    @classmethod
    def of(cls, rows: Sequences, dim: int, order: int, scaling: Scaling | None = None) -> "Track":
        return cls(rows, dim, order, scaling or Scaling.of(positions(rows.y, dim)))

    @cached_property
    def x(self) -> Float[Tensor, "rows dim"]:
        return positions(self.rows.y, self.dim) - self.scaling.offset

    @cached_property
    def filled(self) -> Tensor:
        return interpolated(self.x, self.rows.lengths)

    @cached_property
    def modelled(self) -> Tensor:
        """False for the first rows of a sequence, which only start the autoregression."""
        return self.rows.positions >= self.order

    @cached_property
    def stacked(self) -> Float[Tensor, "modelled features"]:
        """Each position, those before it, and a one."""
        lags = [self.x.roll(lag, 0) for lag in range(self.order + 1)]
        return pad(torch.cat(lags, 1)[self.modelled], (0, 1), value=1)

    @cached_property
    def usable(self) -> Tensor:
        return ~self.stacked.isnan().any(1)

    @cached_property
    def columns(self) -> Float[Tensor, "features modelled"]:
        """`stacked`, transposed, with zeros for the rows that are not usable."""
        return (self.stacked.nan_to_num().T * self.usable).contiguous()

    @cached_property
    def first_rows(self) -> Tensor:
        return self.firsts.nonzero()[:, 0]

    @cached_property
    def usable_share(self) -> float:
        """Of the modelled rows that have any value."""
        with_data = (~self.x[self.modelled].isnan()).any(1).sum()
        return float((self.usable.sum() / with_data).nan_to_num(1))

    @cached_property
    def observed_count(self) -> int:
        return int((~self.x.isnan()).sum())

    @cached_property
    def firsts(self) -> Tensor:
        return self.rows.positions[self.modelled] == self.order

    @cached_property
    def allowed(self) -> Float[Tensor, "rows classes"] | None:
        return (1 - self.rows.u).nan_to_num() * _RULED_OUT if self.rows.u.shape[1] else None

    def sequences(self) -> list["Track"]:
        """Those long enough to have a modelled row."""
        spans = [span for span in self.rows.spans if span.stop - span.start > self.order]
        return [replace(self, rows=self.rows.take([span])) for span in spans]

    def with_positions(self, x: Tensor) -> "Track":
        return replace(self, rows=replace(self.rows, y=x + self.scaling.offset))


def positions(z: Tensor, dim: int) -> Tensor:
    """Where a row holds several candidates, as in clutter, their median is a first guess."""
    return z if z.shape[1] == dim else z.view(len(z), -1, dim).nanmedian(1).values


class Moments(NamedTuple):
    """What the M-step needs: sums of expectations, which add over sequences."""

    #: Of the outer product of `Track.stacked`, within each class.
    products: Float[Tensor, "classes features features"]
    transitions: Float[Tensor, "classes classes"]
    firsts: Float[Tensor, " classes"]
    #: Of the squared observation errors, and their number.
    squares: Float[Tensor, " dim"]
    counts: Float[Tensor, " dim"]


class Positions(NamedTuple):
    """The posterior of the centred positions, for every row of `Track.sequences`."""

    mean: Float[Tensor, "rows dim"]
    variance: Float[Tensor, "rows dim"]


class Expectations(NamedTuple):
    moments: Moments
    log_likelihood: float
    #: For the modelled rows.
    probs: Float[Tensor, "modelled classes"]
    #: None where the positions are observed exactly.
    positions: Positions | None = None


def sum_moments(moments: list[Moments]) -> Moments:
    return Moments(*(torch.stack(parts).sum(0) for parts in zip(*moments, strict=True)))
