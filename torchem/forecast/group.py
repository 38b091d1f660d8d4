"""`Group`: the series of one calendar and one set of seasons, and all that they learn together."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchem.core.plain import UNSAVED
from torchem.errors import TorchemError
from torchem.forecast import kernels
from torchem.forecast.events import Events
from torchem.forecast.kernels import (
    BENT,
    LAGS,
    LEVEL,
    PAST,
    STRUCTURAL,
    TREND,
    Bank,
    Beliefs,
)
from torchem.forecast.members import Members, members
from torchem.forecast.network import Network
from torchem.forecast.profile import with_profile
from torchem.forecast.series import Series, Settled, Units, filled
from torchem.forecast.smoother import Smoothed, smooth, standardized
from torchem.forecast.terms import HOLIDAYS, Design

#: The terms are made for this many further steps, which other series and later calls will want.
_MARGIN = 200
#: The marks of this many of the latest rows may still change.
OPEN_ROWS = 32


class Constants(NamedTuple):
    """They are saved, so that a change of their defaults leaves earlier models as they were."""

    #: See `Bank`.
    variance_kept: float = 0.97
    temper: float = 0.5
    degrees: float = 5.0
    marked_square: float = 9.0
    lasting_growth: float = 0.05
    #: The prior on σ² counts as this many rows.
    prior_rows: float = 3.0
    #: The prior variance of a past value's coefficient, times its lag (Litterman 1986), and of one
    #: that depends on the height.
    past_variances: tuple[float, float] = 0.2, 0.05
    #: On fewer steps, an autoregression's coefficients are so loose that it runs away.
    autoregression_rows: int = 60
    #: The steps in which an input's weight drifts as far as a season's does in one period.
    input_period: float = 200.0
    #: A weight with a larger standard deviation than this drifts further, but not in proportion.
    large_weight: float = 0.3
    #: In nats, what a random walk costs a series of zeros.
    steadiness: float = 20.0
    #: δ² = tails / n gives about the 95% interval of Student's t with n degrees of freedom.
    tails: float = 2.2
    most_skew: float = 0.5
    #: The standard deviation of an effect that no series has shown, as a share of a series' size.
    unseen_effect: float = 0.5


class Prior(NamedTuple):
    """What a series is believed to be like before its first row."""

    #: Of the members.
    shares: np.ndarray
    #: Of the trend and the terms' weights, as shares of a series' size. None for no other series.
    mu: np.ndarray | None = None
    Pi: np.ndarray | None = None
    #: The usual standard deviation of a step, likewise.
    noise: float | None = None


@dataclass
class Group:
    design: Design
    members: Members
    constants: Constants
    prior: Prior
    network: Network | None = None
    events: Events | None = field(default=None, metadata=UNSAVED)
    #: The first count and the terms of the steps that were last asked for.
    _known: tuple[int, np.ndarray] = field(default=(0, np.empty((0, 0))), metadata=UNSAVED)

    @classmethod
    def of(cls, design: Design, events: Events | None) -> "Group":
        models = members()
        prior = Prior(np.ones(len(models.log)) / len(models.log))
        return cls(design, models, Constants(), prior, None, events)

    def terms(self, series: Series, future: np.ndarray | None = None) -> np.ndarray:
        """Of the series' steps, and of one more for each row of the inputs `future`."""
        x = series.x if future is None else np.vstack([series.x, future])
        first, known = self._known
        if not first <= series.first <= first + len(known) - len(x):
            first = series.first - min(len(x), _MARGIN)
            counts = np.arange(first, series.first + len(x) + _MARGIN)
            self._known = first, known = first, self.design.of_steps(counts, self.events)
        known = known[series.first - first :][: len(x)]
        if self.design.profiled:
            known = with_profile(self.design, series, known)
        if x.shape[1]:
            known = np.hstack([self._inputs(series, x), known])
        return known

    def _inputs(self, series: Series, x: np.ndarray) -> np.ndarray:
        units, past = series.units, filled(series.x)
        if units is None:
            return np.nan_to_num(filled(x) / self.design.input_scales)
        is_unseen = units.is_unseen[: x.shape[1]]
        centres = np.where(is_unseen, np.nan_to_num(past[0]), units.input_centres)
        x = np.nan_to_num((np.vstack([past, x[len(past) :]]) - centres) / self.design.input_scales)
        # Nothing says what a large move is for an input that has never moved.
        return np.where(is_unseen & ~self._is_pooled[: x.shape[1]], np.sign(x), x)

    @property
    def _is_pooled(self) -> np.ndarray:
        """Of each term, whether the prior has learned of it."""
        Pi = self.prior.Pi
        return (
            np.zeros(len(self.design.columns.part), bool) if Pi is None else Pi.diagonal()[1:] > 0
        )

    def _amplitudes(self, units: Units) -> np.ndarray:
        """An unseen term is wide. An unseen holiday may do what the strongest of the others did."""
        if not units.is_unseen.any():
            return units.amplitudes
        size = self.constants.unseen_effect * np.array([units.size, 1.0]) / units.scale
        amplitudes = np.where(
            units.is_unseen, np.maximum(size, units.spread)[:, None] ** 2, units.amplitudes
        )
        is_holiday = self.design.columns.part == HOLIDAYS
        if (is_seen := is_holiday & ~units.is_unseen).any():
            amplitudes[:, is_holiday & units.is_unseen] = amplitudes[:, is_seen].max(
                1, keepdims=True
            )
        return amplitudes

    def start(self, series: Series) -> tuple[Bank, Beliefs]:
        """The members in its units, before the first row."""
        units, models, columns, constants = (
            series.units,
            self.members,
            self.design.columns,
            self.constants,
        )
        assert units is not None
        is_season, terms = columns.harmonic > 0, slice(STRUCTURAL, STRUCTURAL + len(columns.part))
        is_shared = models.shared | (units.rows < self.design.informed)
        is_shared &= (models.past == 0) & (self.prior.mu is not None)
        mean, covariance = self._first_states(units, is_shared)

        squares = covariance.diagonal(0, 1, 2)[:, terms] + mean[:, terms] ** 2
        drift = models.term_drift[:, None] * np.minimum(
            squares, constants.large_weight * np.sqrt(squares)
        )
        drift /= np.where(is_season, columns.period, constants.input_period)
        Q = np.hstack([models.drift, drift, np.zeros((len(drift), PAST))])
        is_plain = (models.seasons == 0) & ~is_shared
        # A sparse series' noise follows its mean in `outlook.parameters`.
        dispersion = units.dispersion * (not units.is_sparse)
        bank = Bank(
            models.log,
            terms.stop + np.where(is_plain, -is_season.sum(), models.past),
            models.past,
            models.decay,
            Q,
            models.noise,
            # Where most values are zero, one sale says little of the level.
            np.log(self.prior.shares) - constants.steadiness * units.zeros * models.drift.sum(1),
            units.centre,
            units.scale,
            units.spread,
            constants.variance_kept,
            # The evidence fades over the series' own length.
            1 - 1 / max(units.rows, 4),
            constants.temper,
            constants.degrees,
            constants.marked_square,
            constants.lasting_growth,
            units.is_sparse,
            min(dispersion, 1 / max(dispersion, 1.0)),
            1 - 1 / max(dispersion, 1.0),
            units.size,
            int(np.sum(columns.period == 0)),
        )
        lags, rows = np.zeros((len(mean), LAGS + 1)), np.full(len(mean), constants.prior_rows)
        lags[:, LAGS] = units.spread[models.log]
        is_used = (models.past == 0) | (units.rows >= constants.autoregression_rows)
        evidence = np.where(is_used & ~((models.log > 0) & units.is_sparse), 0.0, -np.inf)
        sums = rows.copy(), rows, evidence, evidence.copy()
        return bank, Beliefs(mean, covariance, lags, 0 * rows, *sums)

    def _first_states(self, units: Units, is_shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        models, count = self.members, len(is_shared)
        mu, Pi = self.prior.mu, self.prior.Pi
        factors = np.where(self.design.columns.harmonic > 0, models.seasons[:, None], 1.0)
        of_lags, of_height = self.constants.past_variances
        past = np.tile(
            np.r_[of_lags / np.arange(1, LAGS + 1), [of_height] * (BENT + 1)], (count, 1)
        )
        variances = np.hstack(
            [models.variance, factors * self._amplitudes(units)[models.log], past]
        )
        variances[:, LEVEL] *= units.spread[models.log] ** 2
        # The mean step bounds the trend, and a line without noise is steeper than any prior.
        squares = units.trend[models.log] ** 2
        steep = variances[:, TREND] * np.maximum(1, squares / 4)
        variances[:, TREND] = np.minimum(steep, squares + 3 / units.rows**2)
        mean, covariance = np.zeros_like(variances), np.zeros((*variances.shape, len(variances.T)))
        covariance.reshape(count, -1)[:, :: len(variances.T) + 1] = variances
        if mu is not None and Pi is not None:
            places = np.r_[TREND, STRUCTURAL + np.arange(len(mu) - 1)]
            # Every member borrows the terms that only the other series have shown.
            is_pooled = np.r_[True, self._is_pooled]
            is_borrowed = is_pooled & np.r_[False, units.is_unseen]
            for log, factor in enumerate([units.size, 1.0] / units.scale):
                for is_chosen, used in (is_shared, is_pooled), (~is_shared, is_borrowed):
                    chosen, at = np.flatnonzero(is_chosen & (models.log == log)), places[used]
                    mean[np.ix_(chosen, at)] = factor * mu[used]
                    covariance[np.ix_(chosen, at, at)] = factor**2 * Pi[np.ix_(used, used)]
        return mean, covariance

    def check(self, series: Series) -> None:
        """For arrays that come from a file."""
        models, units = self.members, series.units
        are_sound = (
            series.y.shape == series.marks.shape == series.x.shape[:1],
            series.x.shape[1:] == (len(self.design.input_scales),),
            models.decay.shape == models.drift.shape == (len(models.log), STRUCTURAL),
            models.noise.shape == models.past.shape == models.log.shape == self.prior.shares.shape,
            {*models.log} <= {0, 1} and {*models.past} <= {*range(LAGS + 1), PAST},
            units is None or units.centre.shape == units.scale.shape == units.spread.shape == (2,),
        )
        if not all(are_sound):
            raise TorchemError("The forecaster's arrays do not fit together: its file is damaged.")


def settled(group: Group, series: Series, terms: np.ndarray, row: int) -> Settled:
    """A copy of the beliefs before this row. The series keeps them, to go on from there."""
    known, row = series.settled, max(int(row), 0)
    known = known.copy() if known and known.row <= row else Settled(0, *group.start(series))
    kernels.advance(known.bank, known.beliefs, series.y, series.marks, terms, known.row, row)
    series.settled = known._replace(row=row)
    return series.settled.copy()


def filtered(group: Group, series: Series) -> tuple[Bank, Beliefs]:
    """After the series' last row."""
    terms, count = group.terms(series), len(series.y)
    row, bank, beliefs = settled(group, series, terms, count - OPEN_ROWS)
    kernels.advance(bank, beliefs, series.y, series.marks, terms, row, count)
    return bank, beliefs


def smoothed(group: Group, series: Series, terms: np.ndarray, k: int) -> Smoothed:
    """By member k, over all the series' rows."""
    bank, beliefs = group.start(series)
    return smooth(bank, beliefs, k, standardized(bank, k, series.y), series.marks, terms)
