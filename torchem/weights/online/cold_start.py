"""A filter that starts without a fit, and so knows no units.

It keeps its first rows, and each time their number doubles it takes its units from them and learns
them again from its first weights. So no prediction depends on a later row, nor on how the rows
were split between calls.

A second filter of this kind runs beside a model's own, and is blended in where it helps. A fit
switches off what its rows did not need, and stays in the mode that it found. The restarted filter
begins at the network's first weights with nothing switched off, and errs in other ways. It starts
anew when an input or a target that was constant begins to move, since only then does it have units.
"""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.core.distributions import Predictive
from torchem.data.labels import Labels
from torchem.data.rows import Rows, joined
from torchem.errors import TorchemError, silenced
from torchem.numerics.compiling import Array, array, entry_point, tensors
from torchem.numerics.gaussian import diagonal
from torchem.numerics.jacobians.flat import NetworkFunction, read_weights, write_weights
from torchem.weights.class_moments import without_rare
from torchem.weights.covariances import Full
from torchem.weights.em.problem import SMALLEST_NOISE
from torchem.weights.em.sampled import Descent
from torchem.weights.forms import SMALL_NETWORK
from torchem.weights.online.driver import OnlineFilter
from torchem.weights.online.outliers import THRESHOLD
from torchem.weights.online.rules import WindowedEM
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, RestartedFilter, State
from torchem.weights.stream import Constants, Stream, Window

#: The rows after which the units are final, unless there is a warm-up.
SETTLING_ROWS = 256
#: From this many, a file gets final units in place of the rows.
FEWEST_SETTLED = 32
#: The first R, in standard units, and a warm-up's steps of back-propagation.
FIRST_NOISE, WARMUP_STEPS = 0.1, 200
#: A value this many median absolute deviations from the median is wild.
WILD = 100.0
#: It takes this many values to call one of them wild, or to leave one out of the units.
FEW_VALUES = 8


class ColdStart(NamedTuple):
    spec: Specification
    settling_rows: int
    prior: float = 1.0
    #: Given for a filter that is not the network's own, and so must not change it.
    borrowed: NetworkFunction | None = None

    @classmethod
    def of(cls, spec: Specification) -> "ColdStart":
        return cls(spec, spec.settings.warmup or SETTLING_ROWS)

    def start(
        self, rows: Rows, labels: Labels | None, weights: torch.Tensor | None = None
    ) -> State:
        # The first prediction may use the first inputs, but no target.
        first = rows.in_time_order()[0].take(slice(1))
        first = first._replace(y=torch.zeros_like(first.y))
        weights = read_weights(self.spec.network).to(rows.y.device) if weights is None else weights
        state = self._at_prior(first, labels, weights, self.borrowed, final=False)
        state.stream = Stream(first_weights=weights)
        return state

    def start_anew(self, state: State, rows: Rows, weights: Tensor | None) -> None:
        fresh = self.start(rows, None, weights)
        fresh.stream.extrapolates = state.stream.extrapolates
        vars(state).update(vars(fresh))

    def rows_until_restart(self, state: State) -> int | None:
        if (stream := state.stream).first_weights is None:
            return None
        kept = len(stream.early.y) if stream.early else 0
        return min(1 << kept.bit_length(), self.settling_rows) - kept

    def rows_until_moved(self, state: State, rows: Rows, wanted: Array) -> int | None:
        """Until a column moves whose units are a guess. At that row, the filter starts anew."""
        if (constants := state.stream.constants) is None or state.stream.first_weights is not None:
            return None
        moved = constants.have_moved(array(_columns(rows))) & wanted[:, None]
        if not moved[0].any():
            return int(moved.any(1).argmax()) or None
        left = constants.values.masked_fill(constants.values.new_tensor(moved[0]) > 0, math.nan)
        self.start_anew(state, rows, constants.first_weights)
        state.stream.constants = constants._replace(values=left)
        return None

    def keep(self, state: State, rows: Rows, learned: Array, is_outlier: Array) -> None:
        """Of rows that have just been filtered."""
        wanted, stream, units = self.rows_until_restart(state), state.stream, state.units
        if wanted is None:
            return
        # An output's first values may agree by chance, and all later ones would then be outliers.
        observed = _observed(rows) & learned[:, None]
        counts = observed.cumsum(0) + (_observed(stream.early).sum(0) if stream.early else 0)
        learned = learned & (~is_outlier | (observed & (counts <= FEW_VALUES)).any(1))
        if not learned.any():
            return
        first = state.fitted.last_time - (len(learned) - 1) * units.time_step
        times = rows.clock(first, units.time_step)
        x, y = rows.x.reshape(-1, *units.input_shape), rows.y.reshape(-1, *units.layout.shape)
        weights = torch.ones_like(times) if rows.weights is None else rows.weights
        kept = Rows(x, y, times, weights).take(torch.from_numpy(learned))
        if stream.early and stream.early.weights is None:
            stream.early = stream.early._replace(weights=torch.ones_like(stream.early.clock()))
        stream.early = Rows(*joined([stream.early, kept])) if stream.early else kept
        if learned.sum() == wanted:
            self.restart(state)

    def restart(self, state: State, final: bool = False, learns: bool = True) -> None:
        stream, kept = state.stream, state.stream.early
        assert kept is not None
        final = final or len(kept.y) == self.settling_rows
        flat = self.borrowed or (None if final else state.flat)
        usual = _without_wild(kept) if self.spec.gates_outliers else kept
        fresh = self._at_prior(usual, state.units.layout.labels, stream.first_weights, flat, final)
        done, fresh.stream.extrapolates = 0, stream.extrapolates
        while learns and done < len(kept.y):
            some = kept.take(
                slice(
                    done, done + (self.spec.likelihood_of(fresh).rows_until_step() or len(kept.y))
                )
            )
            OnlineFilter(self.spec, fresh, some, np.ones(len(some.y), bool)).run()
            done += len(some.y)
        if not final:
            fresh.stream.early, fresh.stream.first_weights = kept, stream.first_weights
            fresh.stream.constants = stream.constants
        elif self.borrowed is not None and stream.first_weights is not None:
            values = _columns(kept)
            first = values.nanmedian(0).values
            is_constant = ~((values - first).abs() > 0).any(0)
            if stream.constants is not None:
                is_constant &= stream.constants.values.isfinite()
            if is_constant.any():
                found = first.where(is_constant, math.nan)
                fresh.stream.constants = Constants(found, stream.first_weights)
        own = {
            name: getattr(state, name)
            for name in ("clock", "restarted", "ledger", "late_rows", "gaps")
        }
        vars(state).update(vars(fresh), **own)

    def _at_prior(
        self,
        rows: Rows,
        labels: Labels | None,
        weights: torch.Tensor | None,
        flat: NetworkFunction | None,
        final: bool,
    ) -> State:
        """With its units from these rows, one step before the first."""
        spec, settles = self.spec, final and self.borrowed is None
        if settles and weights is not None:
            write_weights(spec.network, weights)  # Some of them may now be placed by the rows.
        with silenced() if self.borrowed else nullcontext():
            state, weights = spec.new_state(rows, labels, None if settles else weights, flat)
        form = spec.form_for(rows, streaming=True)
        state.bounds = None  # The first few rows show no range.
        times, problem = (
            rows.clock(),
            spec.problem(state, rows._replace(weights=None), rows.clock(), form),
        )
        given = spec.starting_values(state.units, problem, weights)
        R, zeros = (
            FIRST_NOISE * torch.ones_like(state.units.targets.scale).diag(),
            torch.zeros_like(weights),
        )
        if problem.is_formula and spec.likelihood.is_additive and len(rows.y) > 4 * len(weights):
            errors = (problem.y - problem.outputs(weights)).square().nanmean(0)
            R = errors.nan_to_num(FIRST_NOISE).clamp(min=SMALLEST_NOISE**0.5).diag()
        parameters = Parameters(R, zeros, None, zeros.clone(), zeros + self.prior)._replace(**given)
        parameters = problem.with_constants(parameters, weights)
        if rows.weights is not None and rows.weights.any():
            state.units = state.units._replace(weight=float(rows.weights.mean()))
        if settles and spec.settings.warmup:
            prior = parameters._replace(Pi=diagonal(parameters.Pi))
            weights = Descent(problem).improved(
                weights, prior, problem.likelihood_at(prior), 0 * weights, WARMUP_STEPS
            )
        first, P = float(times[0]), form.matrix.of(parameters.Pi)
        before = first - state.units.time_step
        state.posterior = Posterior.without_path(parameters, weights, P, (first, before), [0])
        return state


def _columns(rows: Rows) -> Tensor:
    return torch.cat([part.reshape(len(part), -1).double() for part in (rows.x, rows.y)], 1)


def _observed(rows: Rows) -> Array:
    return ~np.isnan(array(rows.y).reshape(len(rows.y), -1))


def _without_wild(rows: Rows) -> Rows:
    """Error codes that were taken for a jump must not set the units."""
    values = _columns(rows if rows.x.ndim <= 2 else rows._replace(x=rows.y))
    gaps = (values - values.nanmedian(0).values).abs()
    usual = gaps.nanmedian(0).values
    is_wild = ((gaps > WILD * usual) & (usual > 0)).any(1)
    is_clear = len(values) >= FEW_VALUES and 2 * is_wild.sum() < len(values)
    return rows.take(~is_wild) if is_clear else rows


#: The restarted filter's prior variance, and the fit's last rows that it learns first.
PRIOR, HEAD_START = 0.3, 256
#: The blend's least squares: what a row leaves of the past, the ridge, and the weight of a
#: row's own errors in its variance, which bounds its influence.
MEMORY, RIDGE, ROBUST = 0.98, 0.5, 0.1
#: The means and the variances.
Moments = tuple[Array, Array]


def restarted_filter(
    spec: Specification, state: State, weights: Tensor | None
) -> RestartedFilter | None:
    """One that has yet to start from these weights. None where the user has said what to believe.

    Where there is one and the weights may drift, both filters follow their weights' trend.
    """
    settings, network = spec.settings, state.flat
    is_given = {"mu", "Pi"} & {*settings.given} or spec.structure["Pi"] == "fixed"
    if (
        is_given
        or spec.has_transition
        or spec.schedule.iterations
        or not spec.gates_outliers
        or network is None
    ):
        return None
    if network.is_split or max(network.size, math.prod(state.units.input_shape)) > SMALL_NETWORK:
        return None
    if settings.covariance not in ("auto", Full.form):
        return None
    may_drift = bool(settings.drift) or spec.may_drift_later
    waiting = State(state.units, stream=Stream(first_weights=weights))
    state.stream.extrapolates = waiting.stream.extrapolates = may_drift
    return RestartedFilter(
        waiting, torch.zeros(2, network.outputs, dtype=torch.float64, device="cpu")
    )


def start_restarted(spec: Specification, state: State, rows: Rows) -> None:
    """At the end of a fit on these rows, so that none of them has to be kept.

    It takes its units from the last of them, and if they are a series it learns them too.
    """
    if state.restarted is None or state.restarted.state.posterior is not None:
        return
    own, cold = state.restarted.state, ColdStart(spec, 2 * HEAD_START, PRIOR, state.flat)
    counted = rows.has_target if rows.weights is None else rows.has_target & (rows.weights > 0)
    rows = rows._replace(x=rows.x.reshape(-1, *state.units.input_shape), times=rows.clock())
    rows = rows.take(counted.nonzero()[-HEAD_START if spec.settings.drift else 0 :, 0])
    # A target that never moved would teach it that no input matters.
    learns = bool(spec.settings.drift) and not (rows.y == rows.y[0]).all(0).any()
    own.stream.early = rows
    try:
        cold.restart(own, final=True, learns=learns)
        _forget_rows(own)
    except (TorchemError, torch.linalg.LinAlgError, np.linalg.LinAlgError):
        state.restarted = None  # It has diverged, and the model's own filter has not.
    if not learns:
        own.put_back(state.fitted.last_time)


def _forget_rows(state: State) -> None:
    """The next window begins here, and any doubt of the last rows is final."""
    stream, posterior = state.stream, state.fitted
    stream.gate.pending = None
    if isinstance(stream.rule, WindowedEM):
        old, offset = stream.rule.window, stream.trend.offset if stream.trend else 0
        mean = posterior.mean - torch.as_tensor(offset).to(posterior.mean)
        G, z, seen, steps = map(torch.zeros_like, (old.G, old.z, old.seen, old.steps))
        stream.rule.window = Window(mean, posterior.covariance.copy(), G, z, seen, steps)


def can_settle(state: State) -> bool:
    """Whether it keeps rows only to revise its units, and has enough to make those final."""
    early, is_running = state.stream.early, state.posterior and state.units.coordinates
    return bool(is_running and early and len(early.y) >= FEWEST_SETTLED)


def settle(spec: Specification, state: State) -> None:
    """Makes both filters' units final, so that a file need not hold their first rows."""
    if can_settle(state):
        ColdStart.of(spec).restart(state, final=True)
        spec.adopt(state, state.fitted)
    state.class_moments = without_rare(state.class_moments)
    if state.restarted and can_settle(own := state.restarted.state):
        assert own.stream.early is not None
        spec.function(state, state.units.x(own.stream.early.x))
        ColdStart(spec, 2 * HEAD_START, PRIOR, state.flat).restart(own, final=True)


def blended(state: State, own: Predictive, other: Predictive, y: Array | None = None) -> Predictive:
    first, second = (
        (array(predictive.mean), array(predictive.variance)) for predictive in (own, other)
    )
    return state.calibration.predictive(*tensors(blend(state, first, second, y), own.mean))


def blend(state: State, own: Moments, other: Moments, y: Array | None) -> Moments:
    """Forecast combination (Bates and Granger 1969): own + s · (other − own).

    s is the least-squares share, from 0 to 1, over the latest rows. With y, each row in turn also
    teaches it. NaN teaches nothing. A row that only the blend gets far wrong sets s to zero.
    """
    restarted = state.restarted
    assert restarted is not None
    sums = array(restarted.sums).copy()
    found = _blend(*own, *other, np.full(own[0].shape, np.nan) if y is None else y, sums)
    if y is not None:
        restarted.sums = torch.from_numpy(sums)
    return found


@entry_point(
    own="rows c",
    own_variance="rows c",
    other="rows c",
    other_variance="rows c",
    y="rows c",
    sums="2 c",
)
def _blend(
    own: Array, own_variance: Array, other: Array, other_variance: Array, y: Array, sums: Array
) -> tuple[Array, Array]:
    mean, variance = own.copy(), own_variance.copy()
    for t in range(len(y)):
        for j in range(y.shape[1]):
            apart, error = other[t, j] - own[t, j], y[t, j] - own[t, j]
            if not np.isfinite(apart**2 + other_variance[t, j]):
                continue
            share = min(1.0, max(0.0, sums[0, j] / (sums[1, j] + RIDGE)))
            mean[t, j] += share * apart
            variance[t, j] *= (other_variance[t, j] / variance[t, j]) ** share
            limit = THRESHOLD**2 * own_variance[t, j]
            if error**2 < limit / 4 and limit < (error - share * apart) ** 2:
                sums[0, j] = sums[1, j] = 0.0
            if np.isfinite(error**2):
                weight = apart / (variance[t, j] + ROBUST * (error**2 + (error - apart) ** 2))
                sums[0, j] = MEMORY * sums[0, j] + weight * error
                sums[1, j] = MEMORY * sums[1, j] + weight * apart
    return mean, variance
