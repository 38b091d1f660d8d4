"""`Series`: one series on its calendar's steps, and the `Units` in which its members see it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchem.data.panel import Name, SeriesRows
from torchem.errors import TorchemError
from torchem.forecast.kernels import OUTLIER, SHIFT, Bank, Beliefs
from torchem.forecast.terms import CYCLES, Columns

#: A series is sparse if more than this share of its values is zero, and none is below.
SPARSE = 0.05
#: The prior on a series' noise counts as this many of its own steps.
_PRIOR_STEPS = 2.0
#: How much a harmonic's size says of the next one's, and the squared t-ratio that halves it.
_NEAR, _WEAK = 0.3, 2.0


class Units(NamedTuple):
    """Pairs are of the series and of its log, and z = (value − centre) / scale."""

    #: How many steps they were measured on.
    rows: int
    centre: np.ndarray
    #: The standard deviation of a step, apart from what the terms explain.
    scale: np.ndarray
    #: The standard deviation of z.
    spread: np.ndarray
    #: The mean absolute value, by which series of different sizes are compared.
    size: float
    #: The size of z's mean step.
    trend: np.ndarray
    #: The mean square of each term's weight on z, shaped (2, terms).
    amplitudes: np.ndarray
    input_centres: np.ndarray
    #: The share of its values that are zero, if none is below.
    zeros: float
    #: Of each term, whether it is an input or a holiday that has not yet moved.
    is_unseen: np.ndarray
    #: For counts, the noise's variance over the mean, which is 1 for Poisson's. Else 0.
    dispersion: float = 0.0

    @property
    def is_sparse(self) -> bool:
        return self.zeros > SPARSE


class Settled(NamedTuple):
    """The beliefs before a row."""

    row: int
    bank: Bank
    beliefs: Beliefs

    def copy(self) -> "Settled":
        return self._replace(beliefs=Beliefs(*(part.copy() for part in self.beliefs)))


@dataclass
class Series:
    name: Name
    group: int
    #: The calendar's count of its first step.
    first: int
    #: For every step from there, with NaN for what is missing.
    y: np.ndarray
    x: np.ndarray
    #: Which values are outliers, and where the level shifts.
    marks: np.ndarray
    units: Units | None = None
    #: So that a long series need not be filtered again.
    settled: Settled | None = None

    @classmethod
    def before(cls, rows: SeriesRows, first: int, group: int) -> "Series":
        """With none of these rows yet."""
        return cls(rows.name, group, int(first), np.empty(0), rows.x[:0], np.zeros(0, np.int8))

    @property
    def end(self) -> int:
        """The count of the step after its last."""
        return self.first + len(self.y)

    @property
    def kept(self) -> np.ndarray:
        """y without its outliers."""
        return np.where(self.marks == OUTLIER, np.nan, self.y)

    def head(self, rows: int) -> "Series":
        """Its first steps, not yet measured."""
        parts = self.y[:rows], self.x[:rows], self.marks[:rows]
        return Series(self.name, self.group, self.first, *parts)

    def with_rows(self, counts: np.ndarray, y: np.ndarray, x: np.ndarray) -> "Series":
        """With these rows in their places, in order, and gaps for any steps between."""
        first = min(self.first, int(counts[0]))
        places, more = counts - first, (self.first - first, max(0, counts[-1] + 1 - self.end))
        longer = replace(
            self,
            first=first,
            y=np.pad(self.y, more, constant_values=np.nan),
            x=np.pad(self.x, [more, (0, 0)], constant_values=np.nan),
            marks=np.pad(self.marks, more),
        )
        longer.y[places] = np.where(np.isnan(y), longer.y[places], y)
        longer.x[places] = np.where(np.isnan(x), longer.x[places], x)
        return longer

    def check_inputs(self, x: np.ndarray) -> None:
        if x.shape[1] != self.x.shape[1]:
            raise TorchemError(
                f"The forecaster was trained with {self.x.shape[1]} inputs, but x has {x.shape[1]}."
            )


def filled(x: np.ndarray) -> np.ndarray:
    """A missing input stays at its last value, so that no later row changes an earlier one."""
    if not (missing := np.isnan(x)).any():
        return x
    rows = np.maximum.accumulate(np.where(missing, missing.argmin(0), np.arange(len(x))[:, None]))
    return np.take_along_axis(x, rows, 0)


def units_of(
    series: Series, terms: np.ndarray, columns: Columns, noise: float | None, mu: np.ndarray | None
) -> Units:
    """From a regression of the steps of z on those of the terms. `Prior` has `noise` and `mu`."""
    y, is_input = series.kept, np.arange(terms.shape[1]) < series.x.shape[1]
    rows = np.flatnonzero(np.isfinite(y))
    y, size = y[rows], float(np.abs(y[rows]).mean()) or 1.0
    z = np.array([y / size, np.log(y) if (y > 0).all() else y / size])
    is_step = series.marks[rows[1:]] < SHIFT
    steps, changes = np.diff(z)[:, is_step].T, np.diff(terms[rows], axis=0)[is_step]
    is_spanned = len(series.y) >= CYCLES * columns.period
    used = is_spanned & changes.any(0)
    used &= 1.5 * used.sum() < len(steps)
    if mu is not None:  # What it is too short to show is as in the other series.
        steps = steps - changes[:, ~used] @ mu[1:][~used, None]
    design = np.column_stack([changes[:, used], np.ones((len(steps), int(len(steps) > 2)))])
    gram = design.T @ design
    inverse = np.linalg.inv(gram + np.diag(1e-3 * gram.diagonal()))
    weights = inverse @ design.T @ steps
    count, errors = len(steps) - len(gram), steps - design @ weights
    prior = _PRIOR_STEPS if noise or not count else 0.0
    scale = np.sqrt(((errors**2).sum(0) + prior * (noise or 0.1) ** 2) / (count + prior))
    scale = np.maximum(scale, 1e-7)
    spread = np.maximum(z.std(1) / scale, 1.0)

    # A term that the series is too short to measure may move it as far as it has ever moved.
    amplitudes = np.outer(spread**2, is_spanned & (is_input | (columns.harmonic == 0)))
    # For the others this is automatic relevance determination in one step.
    squares = (weights[: used.sum()] / scale).T ** 2
    seasonal = columns.harmonic[used] > 0
    variances = inverse.diagonal()[: used.sum()]
    alike = (columns.part[used] == columns.part[used, None]) & seasonal
    near = alike * _NEAR ** np.abs(columns.harmonic[used] - columns.harmonic[used, None])
    near += np.diag(~seasonal)
    ratio = (squares / variances) @ (near / near.sum(0))
    amplitudes[:, used] = variances * np.where(seasonal, ratio**2 / (ratio + _WEAK), ratio + 1)
    # The mean step depends on the two ends alone, so a line through all values must bear it out.
    trend, walk = weights[used.sum() :].sum(0), np.vstack([0 * scale, errors.cumsum(0)])
    places = np.arange(len(walk)) - len(steps) / 2
    trend = np.minimum(abs(trend), abs(trend + places @ walk / max(places @ places, 1))) / scale
    both = np.array([size, 1.0])
    centres = np.nan_to_num(filled(series.x).mean(0))
    zeros = float(np.mean(y == 0) * (y.min() >= 0))
    sizes = z.mean(1) * both, scale * both, spread, size
    is_unseen = (columns.period == 0) & ~changes.any(0)
    dispersion = float(scale[0] ** 2 * size / 2 * (y.min() >= 0 and not (y % 1).any()))
    return Units(len(series.y), *sizes, trend, amplitudes, centres, zeros, is_unseen, dispersion)
