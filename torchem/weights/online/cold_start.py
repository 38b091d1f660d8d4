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
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.core.atomic import in_progress, swap_in
from torchem.core.distributions import Placed
from torchem.data.labels import Labels
from torchem.data.rows import Batch, Rows
from torchem.errors import TorchemError, silenced
from torchem.numerics.compiling import Array, array
from torchem.numerics.gaussian import diagonal
from torchem.numerics.jacobians.flat import NetworkFunction, read_weights, write_weights
from torchem.weights.class_moments import without_rare
from torchem.weights.em.problem import SMALLEST_NOISE
from torchem.weights.em.sampled import Descent
from torchem.weights.forms import FORMS, SMALL_NETWORK
from torchem.weights.online.driver import Filtered, Matrices, Moments, OnlineFilter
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
#: The restarted filter's prior variance, and the fit's last rows that it learns first.
PRIOR, HEAD_START = 0.3, 256
#: After one of these in the restarted filter, the model's own goes on alone.
DIVERGED = TorchemError, torch.linalg.LinAlgError, np.linalg.LinAlgError


class ColdStart(NamedTuple):
    """Its methods take a state and return another."""

    spec: Specification
    settling_rows: int
    prior: float = 1.0
    #: Given for a filter that is not the network's own, and so must not change it.
    borrowed: NetworkFunction | None = None

    @classmethod
    def of(cls, spec: Specification) -> "ColdStart":
        return cls(spec, spec.settings.warmup or SETTLING_ROWS)

    @classmethod
    def beside(cls, spec: Specification, state: State) -> "ColdStart":
        """For the restarted filter of this state."""
        return cls(spec, 2 * HEAD_START, PRIOR, state.flat)

    def start(self, rows: Rows, labels: Labels | None, weights: Tensor | None = None) -> State:
        # The first prediction may use the first inputs, but no target.
        first = rows.in_time_order()[0].take(slice(1))
        first = first._replace(y=torch.zeros_like(first.y))
        weights = read_weights(self.spec.network).to(rows.y.device) if weights is None else weights
        state = self._at_prior(first, labels, weights, self.borrowed, final=False)
        state.stream = Stream(first_weights=weights)
        return state

    def anew(self, state: State, rows: Rows, constants: Constants | None = None) -> State:
        """From its first weights, with nothing learned."""
        fresh = self.start(rows, None, (constants or state.stream).first_weights)
        fresh.stream.extrapolates = state.stream.extrapolates
        fresh.stream.constants = constants
        return fresh

    def filtered(
        self, state: State, rows: Rows, wanted: Array, matrices: Matrices | None = None
    ) -> Filtered:
        """In parts, each of which has its own units and its own parameters of the likelihood."""
        stream = state.stream
        if stream.first_weights is stream.constants is state.fitted.parameters.likelihood is None:
            return OnlineFilter(self.spec, state, rows, wanted, matrices).run()
        parts: list[tuple[Any, Array]] = []
        done = 0
        while done < len(wanted):
            rest = rows.take(slice(done, None)) if done else rows
            state, until_moved = self._until_moved(state, rest, wanted[done:])
            until_step = self.spec.likelihood_of(state).rows_until_step()
            limits = until_moved, until_step, self._until_restart(state), len(wanted) - done
            count = min(filter(None, limits))
            part = rows if count == len(wanted) else rest.take(slice(count))
            learned = wanted[done : done + count]
            state, predicted, is_outlier = OnlineFilter(self.spec, state, part, learned).run()
            state = self._with_early_rows(state, part, learned, is_outlier)
            parts.append((predicted, is_outlier))
            done += count
        each, marks = zip(*parts, strict=True)
        if isinstance(predicted, Moments):
            predicted = Moments(*map(np.concatenate, zip(*each)))
        elif len(each) > 1:
            places = torch.arange(done, device=state.units.device).split([*map(len, marks)])
            predicted = Placed(each, places, done)
        return Filtered(state, predicted, np.concatenate(marks))

    def _until_restart(self, state: State) -> int | None:
        if (stream := state.stream).first_weights is None:
            return None
        kept = len(stream.early.y) if stream.early else 0
        return min(1 << kept.bit_length(), self.settling_rows) - kept

    def _until_moved(self, state: State, rows: Rows, wanted: Array) -> tuple[State, int | None]:
        """The rows until a column moves whose units are a guess. There, the filter starts anew."""
        if (constants := state.stream.constants) is None or state.stream.first_weights is not None:
            return state, None
        moved = (abs(_columns(rows) - constants.values) > 0) & wanted[:, None]
        if not moved[0].any():
            return state, int(moved.any(1).argmax()) or None
        left = np.where(moved[0], np.nan, constants.values)
        return self.anew(state, rows, constants._replace(values=left)), None

    def _with_early_rows(
        self, state: State, rows: Rows, learned: Array, is_outlier: Array
    ) -> State:
        """Keeps the rows that have just been filtered, and restarts once there are enough."""
        wanted, early, units = self._until_restart(state), state.stream.early, state.units
        if wanted is None:
            return state
        # An output's first values may agree by chance, and all later ones would then be outliers.
        observed = _observed(rows) & learned[:, None]
        counts = observed.cumsum(0) + (_observed(early).sum(0) if early else 0)
        learned = learned & (~is_outlier | (observed & (counts <= FEW_VALUES)).any(1))
        if not learned.any():
            return state
        first = state.fitted.last_time - (len(learned) - 1) * units.time_step
        times = rows.clock(first, units.time_step)
        x, y = rows.x.reshape(-1, *units.input_shape), rows.y.reshape(-1, *units.layout.shape)
        weights = torch.ones_like(times) if rows.weights is None else rows.weights
        kept = Rows(x, y, times, weights).take(torch.from_numpy(learned))
        early = Rows(*Batch.joined([early, kept])) if early else kept
        state = replace(state, stream=replace(state.stream, early=early))
        return self.restarted(state) if learned.sum() == wanted else state

    def restarted(self, state: State, final: bool = False, learns: bool = True) -> State:
        """In the units of its early rows, which it learns again."""
        stream, kept = state.stream, state.stream.early
        assert kept is not None
        final = final or len(kept.y) == self.settling_rows
        flat = self.borrowed or (None if final else state.flat)
        usual = _without_wild(kept) if self.spec.gates_outliers else kept
        fresh = self._at_prior(usual, state.units.layout.labels, stream.first_weights, flat, final)
        fresh.stream.extrapolates = stream.extrapolates
        if learns:
            fresh = self.filtered(fresh, kept, np.ones(len(kept.y), bool)).state
        if not final:
            fresh.stream.early, fresh.stream.first_weights = kept, stream.first_weights
            fresh.stream.constants = stream.constants
        elif self.borrowed is not None:
            fresh.stream.constants = _still_constant(stream, kept)
        return replace(
            state,
            units=fresh.units,
            stream=fresh.stream,
            posterior=fresh.posterior,
            flat=fresh.flat,
        )

    @torch.inference_mode(False)
    def _at_prior(
        self,
        rows: Rows,
        labels: Labels | None,
        weights: Tensor | None,
        flat: NetworkFunction | None,
        final: bool,
    ) -> State:
        """With its units from these rows, one step before the first."""
        spec, settles = self.spec, final and self.borrowed is None
        if self.borrowed is not None:  # One plain row may lead here, and the units run the module.
            in_progress().note_module(spec.network)
        if settles and weights is not None:
            write_weights(spec.network, weights)  # Some of them may now be placed by the rows.
        with silenced() if self.borrowed else nullcontext():
            state, weights = spec.new_state(rows, labels, None if settles else weights, flat)
        form = spec.form_for(rows, streaming=True)
        state.bounds = None  # The first few rows show no range.
        problem = spec.problem(state, rows._replace(weights=None), rows.clock(), form)
        given = spec.starting_values(state.units, problem, weights)
        R = FIRST_NOISE * torch.ones_like(state.units.targets.scale).diag()
        zeros = torch.zeros_like(weights)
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
        first, P = float(rows.clock()[0]), form.matrix.of(parameters.Pi)
        before = first - state.units.time_step
        state.posterior = Posterior.without_path(parameters, weights, P, (first, before), [0])
        return state


def _columns(rows: Rows) -> Array:
    return np.hstack([array(part).reshape(part.shape[0], -1) for part in rows[:2]], dtype=float)


def _still_constant(stream: Stream, rows: Rows) -> Constants | None:
    values = _columns(rows)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    is_constant = ~(low < high)
    if stream.constants is not None:
        is_constant &= np.isfinite(stream.constants.values)
    if stream.first_weights is None or not is_constant.any():
        return None
    return Constants(np.where(is_constant, low, np.nan), stream.first_weights)


def _observed(rows: Rows) -> Array:
    return ~np.isnan(array(rows.y).reshape(len(rows.y), -1))


def _without_wild(rows: Rows) -> Rows:
    """Error codes that were taken for a jump must not set the units."""
    values = torch.from_numpy(_columns(rows if rows.x.ndim <= 2 else rows._replace(x=rows.y)))
    gaps = (values - values.nanmedian(0).values).abs()
    usual = gaps.nanmedian(0).values
    is_wild = ((gaps > WILD * usual) & (usual > 0)).any(1)
    is_clear = len(values) >= FEW_VALUES and 2 * is_wild.sum() < len(values)
    return rows.take(~is_wild) if is_clear else rows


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
    if settings.covariance in FORMS and not FORMS[settings.covariance].matrix.is_dense:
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
    second = state.restarted.state
    counted = rows.has_target if rows.weights is None else rows.has_target & (rows.weights > 0)
    rows = rows._replace(x=rows.x.reshape(-1, *state.units.input_shape), times=rows.clock())
    rows = rows.take(counted.nonzero()[-HEAD_START if spec.settings.drift else 0 :, 0])
    # A target that never moved would teach it that no input matters.
    learns = bool(spec.settings.drift) and not (rows.y == rows.y[0]).all(0).any()
    second.stream.early = rows
    try:
        second = ColdStart.beside(spec, state).restarted(second, final=True, learns=learns)
    except DIVERGED:
        state.restarted = None
        return
    _forget_rows(second)
    if not learns:
        second.put_back(state.fitted.last_time)
    state.restarted.state = second


def _forget_rows(state: State) -> None:
    """The next window begins here, and any doubt of the last rows is final."""
    stream, posterior = state.stream, state.fitted
    stream.gate.pending = None
    if stream.window is not None:
        mean = array(posterior.mean) - (stream.trend.offset if stream.trend else 0)
        stream.window = Window.start(mean, posterior.covariance, *stream.window.z.shape)


def can_settle(state: State) -> bool:
    """Whether it keeps rows only to revise its units, and has enough to make those final."""
    early, is_running = state.stream.early, state.posterior and state.units.coordinates
    return bool(is_running and early and len(early.y) >= FEWEST_SETTLED)


def settle(spec: Specification, state: State) -> None:
    """Makes both filters' units final, so that a file need not hold their first rows."""
    if can_settle(state):
        swap_in(state, ColdStart.of(spec).restarted(state, final=True))
        spec.adopt(state, state.fitted)
    state.class_moments = without_rare(state.class_moments)
    if state.restarted and can_settle(second := state.restarted.state):
        assert second.stream.early is not None
        spec.function(state, state.units.x(second.stream.early.x))
        state.restarted.state = ColdStart.beside(spec, state).restarted(second, final=True)
