"""A table's inputs as features for a small network.

Gaps are filled, wild values held in and skew taken out. Ramps along single inputs then let the
network make steps and sharp bends.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.numerics.statistics import Scaling, ranges_of
from torchem.weights.committee.components import Components
from torchem.weights.committee.edges import Edges

Matrix = Float[Tensor, "rows columns"]

#: Columns more skewed than this get the most likely of these Yeo-Johnson powers.
SKEWED, POWERS = 0.75, torch.linspace(-0.99, 3.01, 17, dtype=torch.float64, device="cpu")
#: At most this share of a column's values are far: this many times as far out as all the others.
FEW, APART = 0.05, 10
#: Files hold the ramps' ends. So those lie on this grid, and are too few to list a column's values.
GRID, ROWS_PER_RAMP = 0.01, 3
#: In days: the cycles of which a date gives its place, and the weekday of 1 January 1970.
CYCLES, THURSDAY = (1.0, 7.0, 365.2425), 3


class PowerTransform(NamedTuple):
    """Of the skewed columns: u → sign(u) ((1 + |u|)^p − 1) / p (Yeo and Johnson 2000).

    p is the column's power for u ≥ 0, and 2 less that power for u < 0.
    """

    columns: Tensor
    before: Scaling
    bounds: Float[Tensor, "2 skewed"]
    powers: Tensor
    after: Scaling

    @classmethod
    def of(cls, values: Matrix) -> "PowerTransform":
        skews = Scaling.of(values).apply(values).pow(3).mean(0)
        columns = ((skews.abs() > SKEWED) & ~is_two_valued(values)).nonzero()[:, 0]
        centre = values[:, columns].median(0).values
        before = Scaling(centre, (values[:, columns] - centre).abs().mean(0) / 2)
        u, powers = before.apply(values[:, columns]), POWERS.to(values)
        slope = (u.sign() * u.abs().log1p()).mean(0)
        costs = [Scaling.of(_yeo_johnson(u, p)).scale.log() - p * slope for p in powers]
        best = powers[torch.stack(costs).argmin(0)]
        bounds = torch.stack([u.amin(0) - 1, u.amax(0) + 1])
        return cls(columns, before, bounds, best, Scaling.of(_yeo_johnson(u, best)))

    def __call__(self, values: Matrix) -> Matrix:
        if not self.columns.shape[0]:
            return values
        held = self.before.apply(values[:, self.columns]).clamp(self.bounds[0], self.bounds[1])
        return values.index_copy(1, self.columns, self.after.apply(_yeo_johnson(held, self.powers)))


class Shared(NamedTuple):
    """The part of the work on some rows that is the same for all members."""

    standard: Matrix
    #: The same after the power transform.
    even: Matrix
    #: How far the rows lie beyond the `Edges`.
    excess: Matrix


class Inputs(NamedTuple):
    """The columns that vary, with gaps filled; a flag for each pattern of gaps; parts of dates."""

    #: The column of `rotated` behind each, and whether it is that column's flag.
    sources: Tensor
    is_flag: Tensor
    fills: Tensor
    bounds: Float[Tensor, "2 columns"]
    scaling: Scaling
    power_transform: PowerTransform
    #: How many columns there are to choose from.
    given: int
    edges: Edges
    components: Components | None = None
    #: For a part of a date its cycle, and zero for the other columns.
    cycles: Tensor | None = None

    @classmethod
    def of(
        cls, x: Matrix, sample: Tensor, most: int, outputs: int, dates: Sequence[int] = ()
    ) -> "Inputs":
        """Of more than `most` columns, those stay that are least often at their usual value."""
        if components := Components.of(x):
            x, others = components(x), components.others.tolist()
            dates = [others.index(at) for at in dates if at in others]
        ranges, x = ranges_of(x), x[sample]
        gaps, fills = x.isnan(), x.nanmean(0).nan_to_num()
        gappy = gaps.any(0).nonzero()[:, 0]
        # The columns of one category share their gaps.
        flagged = [*{gaps[:, at].cpu().numpy().tobytes(): at for at in gappy.tolist()}.values()]
        spans = ranges[1] - ranges[0]
        parts = [(at, cycle) for at in dates for cycle in CYCLES if spans[at] > 1.5 * cycle]
        sources = gappy.new_tensor([*range(x.shape[1]), *flagged, *(at for at, _ in parts)])
        cycles = x.new_tensor([0] * (len(sources) - len(parts)) + [cycle for _, cycle in parts])
        is_flag = (torch.arange(len(sources), device=x.device) >= x.shape[1]) & (cycles == 0)
        values = _filled(x, sources, is_flag, fills[sources], cycles)
        unusual = (values != values.median(0).values).sum(0)
        kept = unusual.argsort(descending=True, stable=True)[
            : min(most, int(unusual.count_nonzero()))
        ]
        kept = kept.sort().values
        values = values[:, kept]
        is_share = (is_flag | (cycles > 0))[kept]
        bounds = torch.where(is_share, x.new_tensor([[0], [1]]), ranges[:, sources[kept]])
        scaling = Scaling.of_columns(values)
        return cls(
            sources=sources[kept],
            is_flag=is_flag[kept],
            fills=fills[sources[kept]],
            bounds=bounds,
            scaling=scaling,
            power_transform=PowerTransform.of(scaling.apply(values)),
            given=x.shape[1],
            edges=Edges.of(x, ranges, outputs),
            components=components,
            cycles=cycles[kept] if parts else None,
        )

    def rotated(self, x: Tensor) -> Matrix:
        """The raw rows, with the components in place of any collinear columns."""
        x = as_matrix(x)
        return x if self.components is None else self.components(x)

    @property
    def unrotated(self) -> Tensor:
        """The raw column behind each of the first columns of `rotated`."""
        if self.components is None:
            return torch.arange(self.given, device=self.fills.device)
        return self.components.others

    def shared(self, x: Tensor) -> Shared:
        return self.of_rotated(self.rotated(x))

    def of_rotated(self, x: Matrix) -> Shared:
        filled = _filled(x, self.sources, self.is_flag, self.fills, self.cycles)
        standard = self.scaling.apply(filled.clamp(self.bounds[0], self.bounds[1]))
        return Shared(standard, self.power_transform(standard), self.edges.excess(x))


def as_matrix(values: Tensor) -> Matrix:
    """By operations that can be traced for any number of rows."""
    return values.unsqueeze(-1).flatten(1).double()


def is_constant(values: Matrix) -> bool:
    """Whether every column is, gaps aside."""
    low, high = ranges_of(values)
    return bool((low == high).all())


def reach_of(y: Matrix) -> tuple[Tensor, Tensor]:
    """Each column's median, and how far its values lie from that, but for a few far beyond."""
    middle, reach = y.nanmedian(0).values, torch.full_like(y[0], torch.inf)
    for at, distances in enumerate((y - middle).abs().T):
        ranked = distances[distances > 0].sort(descending=True).values
        top = ranked[: 1 + int(FEW * len(ranked))]
        # The longer the tail of the rest, the wider a gap it leaves by chance.
        least = (top[1:] / ranked.nanmedian()).clamp(min=APART) * top[1:]
        if len(gaps := (top[:-1] > least).nonzero()):
            reach[at] = top[gaps[-1, 0] + 1]
    return middle, reach


def is_two_valued(values: Matrix) -> Tensor:
    low, high = values.aminmax(dim=0)
    return ((values == low) | (values == high)).all(0)


def _filled(
    x: Matrix, sources: Tensor, is_flag: Tensor, fills: Tensor, cycles: Tensor | None
) -> Matrix:
    gaps = (values := x[:, sources]).isnan()
    values = torch.where(is_flag, gaps.to(values.dtype), torch.where(gaps, fills, values))
    if cycles is None:
        return values
    turns = torch.where(cycles > 1, values.floor() + THURSDAY, values) / cycles.clamp(min=1)
    return torch.where(cycles > 0, turns - turns.floor(), values)


def _yeo_johnson(u: Tensor, power: Tensor) -> Tensor:
    power = torch.where(u >= 0, power, 2 - power)
    sign = (u >= 0).to(u.dtype) * 2 - 1  # Unlike u.sign(), it leaves a slope at zero.
    return sign * (power * (sign * u).log1p()).expm1() / power


class Ramps(NamedTuple):
    """Each rises by its height, from its start and over its width, along its column."""

    columns: Tensor
    starts: Tensor
    widths: Tensor
    heights: Tensor
    means: Tensor

    def __call__(self, z: Matrix) -> Matrix:
        along = ((z.index_select(1, self.columns) - self.starts) / self.widths).clamp(0, 1)
        return along * self.heights - self.means

    def centred(self, z: Matrix) -> "Ramps":
        return self._replace(means=self.means + self(z).mean(0))


def between_quantiles(z: Matrix, count: int) -> Ramps:
    """The piecewise-linear encoding of Gorishniy, Rubachev and Babenko (2022)."""
    count = max(1, min(count, len(z) // ROWS_PER_RAMP))
    ranks = torch.linspace(0, len(z) - 1, count + 1, device=z.device).round().long()
    knots = (z.sort(0).values[ranks].T / GRID).round() * GRID
    rises = (widths := knots.diff()) > 0
    columns = rises.nonzero()[:, 0]
    heights = 2 / rises.sum(1)[columns].double().sqrt()
    return Ramps(columns, knots[:, :-1][rises], widths[rises], heights, 0 * heights).centred(z)
