"""How a member goes on beyond the training range: straight, and ever less sure of its slope.

    f(x) = network(x held to the range) + Σ_j (s_j + τ_j w_j) · excess_j,      w_j ~ N(0, 1)

s is the network's slope near that edge, and τ how far the true slope may be from it. No training
row has any excess, so the weights w keep their prior: they widen the interval, and `update` learns
them. A constant column is the case whose range is one point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

#: The most weights that a member spends on this. Other columns are only held to their range.
MOST_WEIGHTS = 80
#: The line is followed for this many times the range. Further out lie mostly error codes, for
#: which the prediction returns to that at the edge.
REACH = 10.0
#: The slope is taken over this outer share of the range, on this many rows.
OUTER, ROWS = 0.25, 12
#: τ is at least this share of the slope, and this many standard deviations of the outputs.
SLOPE_STD, LEAST_STD = 0.15, 0.1
#: τ for a column that was constant, in those standard deviations.
CONSTANT_STD = 2.0
_PROBED_CELLS = 2**21


def probed(
    function: Callable[[Tensor], Tensor], x: Tensor, rows: int, changed: Tensor, values: Tensor
) -> Float[Tensor, "probes rows outputs"]:
    """The function on some rows of x, where each probe sets its `changed` columns to its value."""
    some = x[:: math.ceil(len(x) / rows)]
    length, outputs = max(1, _PROBED_CELLS // some.numel()), []
    for marks, value in zip(changed.split(length), values.split(length), strict=True):
        probes = torch.where(marks[:, None], value[:, None, None], some)
        outputs.append(function(probes.flatten(0, 1)).unflatten(0, probes.shape[:2]))
    return torch.cat(outputs)


class Edges(NamedTuple):
    """The given columns that may leave their range."""

    columns: Tensor
    low: Tensor
    high: Tensor
    #: The unit of the excess, which is the range if there is one, and how many are followed.
    units: Tensor
    reach: Tensor

    @classmethod
    def of(cls, x: Tensor, ranges: Tensor, outputs: int) -> "Edges":
        """Where there are too many, columns of many values and constant ones take turns."""
        low, high = ranges
        is_constant = high - low <= 1e-13 * high.abs()
        between = ((x > low) & (x < high)).sum(0)
        turns = between.argsort(descending=True, stable=True).argsort()
        turns = torch.where(is_constant, is_constant.cumsum(0), turns)
        # A column of zeros and ones is most likely a flag, which has no values beyond.
        # One that is all gaps has no value to go on from.
        wanted = (((low != 0) | (high != 1) | (between > 0)) & ~x.isnan().all(0)).nonzero()[:, 0]
        columns = wanted[turns[wanted].argsort(stable=True)[: max(1, MOST_WEIGHTS // 2 // outputs)]]
        units = torch.where(is_constant, _unit_of(high), high - low)
        reach = torch.full_like(low, REACH).masked_fill(is_constant, 1e6)
        return cls(columns, low[columns], high[columns], units[columns], reach[columns])

    @property
    def is_constant(self) -> Tensor:
        return self.reach > REACH

    def handed(self, places: Tensor, columns: Tensor, values: Tensor) -> "Edges":
        """With these constant columns in the places of others."""
        new = columns, values, values, _unit_of(values)
        parts = [old.index_copy(0, places, part) for old, part in zip(self, new)]
        return self._replace(**dict(zip(self._fields, parts)))

    def excess(self, x: Tensor) -> Float[Tensor, "rows sides"]:
        """Below each column's range, and then above. It is zero for a gap."""
        values = x[:, self.columns]
        values = torch.where(values.isnan(), self.low, values)
        excess = (values - values.clamp(self.low, self.high)) / self.units
        excess = excess * (self.reach / excess.abs().maximum(self.reach)).square()
        return torch.cat([excess.clamp(max=0), excess.clamp(min=0)], 1)


def _unit_of(constants: Tensor) -> Tensor:
    """A constant says little of its scale. Too wide a prior costs only the first few rows."""
    return constants.abs().clamp(max=1) + (constants == 0)


class Trend(NamedTuple):
    """s and τ, for each side of each of the `Edges`."""

    slopes: Float[Tensor, "sides outputs"]
    stds: Float[Tensor, " sides"]

    @classmethod
    def of(
        cls, edges: Edges, network: Callable[[Tensor], Tensor], x: Tensor, std: float
    ) -> "Trend":
        """From the fitted network on the training rows x. `std` is that of its targets."""
        places = edges.low.lerp(edges.high, x.new_tensor([0, OUTER, 1 - OUTER, 1])[:, None])
        changed = edges.columns.repeat(4)[:, None] == torch.arange(x.shape[1], device=x.device)
        outputs = probed(network, x, ROWS, changed, places.flatten()).unflatten(0, places.shape)
        slopes = torch.stack([outputs[1] - outputs[0], outputs[3] - outputs[2]]) / OUTER
        # A slope that changes along the input, or from row to row, may well change again.
        changes = (slopes - (outputs[3] - outputs[0]).mean(1, keepdim=True)).square()
        variances = (changes + (SLOPE_STD * slopes).square()).mean((2, 3))
        least = torch.where(edges.is_constant, CONSTANT_STD, LEAST_STD) * std
        return cls(slopes.mean(2).flatten(0, 1), (variances + least.square()).sqrt().flatten())

    def __call__(self, excess: Tensor, in_logs: bool) -> tuple[Tensor, Tensor]:
        """What w multiplies, and Σ s · excess. A straight line's log grows as log(1 + that)."""
        features, trend = excess * self.stds, excess @ self.slopes
        if not in_logs:
            return features, trend
        return features / (1 + features.square()) ** 0.25, trend.minimum(trend.relu().log1p())
