"""`OnlineLearner`: taking rows one at a time, after a fit or from cold.

A cold model knows no units. It keeps its first rows, and each time their number doubles it takes
its units from them and learns them again from its first weights. So no prediction depends on a
later row, nor on how the rows were split between calls.
"""

import torch
from torch import Tensor

from torchem.core.labels import Labels
from torchem.core.prediction import OnlineFit
from torchem.core.rows import Rows, joined
from torchem.errors import TorchemError, warn
from torchem.numerics.gaussian import diagonal
from torchem.numerics.jacobians.flat import FlatNetwork, write_weights
from torchem.numerics.scaling import Scaling
from torchem.weights.e_step.descent import Descent
from torchem.weights.e_step.filter import Filter
from torchem.weights.e_step.problem import Parameters
from torchem.weights.e_step.uncertainty import FORMS, LowRank
from torchem.weights.likelihoods import PerRow
from torchem.weights.noise import per_row
from torchem.weights.online.rules import RULES
from torchem.weights.online.stream import Stream
from torchem.weights.posterior import Posterior
from torchem.weights.reach import bounds_of
from torchem.weights.setup import Setup
from torchem.weights.state import State

#: The rows after which a cold model's units are final, unless it has a warm-up.
SETTLING_ROWS = 256
#: A cold model's R, in standard units, and its steps of back-propagation.
FIRST_NOISE, WARMUP_STEPS = 0.1, 200

#: A low-rank covariance keeps at least this many directions.
LEAST_RANK = 256
#: For each row: whether it was doubted, the output, its covariance, R, and the targets' scaling.
Forecasts = tuple[Tensor, ...]


class OnlineLearner:
    """Moves `state` on. Whatever stops it, the rows so far stay learned."""

    def __init__(self, setup: Setup, state: State) -> None:
        self._setup, self._state = setup, state
        self._last_early = setup.settings.warmup or SETTLING_ROWS

    def update(self, given: Rows) -> OnlineFit:
        state, (rows, restore) = self._state, given.in_time_order()
        if rows.weights is not None:
            rows = rows._replace(
                y=rows.y.double().index_fill(0, (rows.weights == 0).nonzero()[:, 0], torch.nan)
            )
        old = state.stream.are_old(rows)
        if repeated := int(old.sum()):
            warn(
                f"{repeated:,} of {len(old):,} rows were predicted but not learned: the model has "
                "already learned them, or a later row."
            )
        state.run, parts, done = None, [], 0
        while done < len(old):
            part = slice(done, done + (self._rows_until_restart() or len(old)))
            some = rows.take(part), old[part]
            parts.append(self._follow(*some))
            self._keep_early(*some)
            done = part.stop
        if state.bounds is not None and (taught := rows.has_target & ~old).any():
            state.bounds = bounds_of(rows.x[taught].reshape(int(taught.sum()), -1), state.bounds)
        whole = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        doubted, f, V, R, offset, scale = (part[restore] for part in whole)
        law = self._setup.law(state, f, V, R, Scaling(offset, scale))
        learned = (rows.has_target & ~old)[restore]
        return OnlineFit(law, state.units.layout, given.y.reshape(f.shape), learned, doubted)

    def _follow(self, rows: Rows, old: Tensor) -> Forecasts:
        """Filter rows that are in time order."""
        setup, state = self._setup, self._state
        posterior, units, stream = state.fitted, state.units, state.stream
        x, y, P = units.x(rows.x), units.y(rows.y), posterior.uncertainty
        P = P.copy()  # A `state_dict` may share it.
        stream.rank = stream.rank or max(len(P.W) if isinstance(P, LowRank) else 0, LEAST_RANK)
        own = posterior.mean, P, *posterior.parameters[:3], setup.settings.structure, stream.rank
        running = Filter(setup.function(state, x), setup.likelihood, *own)
        if stream.rule is None or stream.rule.form != setup.settings.adapt:
            stream.rule = RULES[setup.settings.adapt].start(running, int(posterior.fingerprint[0]))
        x, seen = running.network.encode(x), ~y.isnan()
        times = rows.clock(posterior.last_time + units.time_step, units.time_step)
        f, V = y.new_empty(y.shape), y.new_empty(*y.shape, y.shape[1])
        R, now, done = torch.empty_like(V), posterior.last_time, 0
        # A fixed R, another likelihood and the papers' rules each say what an outlier is worth.
        is_gated = setup.settings.adapt == "em" and setup.settings.likelihood == "gaussian"
        is_gated = is_gated and running.learns("R") and running.A is None
        doubted = torch.zeros_like(old)
        shape, plain = posterior.parameters.shape, running.network.plain(x)
        try:
            for time, wanted in zip(times.tolist(), (seen.any(1) & ~old).tolist(), strict=True):
                step, now = max(0.0, time - now) / units.time_step, max(now, time)
                f[done], G, V[done] = running.predict(x[done], step)
                at = slice(done, done + 1)
                factors = None if shape is None else shape.factors(f[at], plain[at])
                R[at], stream.waited = per_row(running.R, factors), stream.waited + step
                if wanted:
                    weight = None if rows.weights is None else rows.weights[at] / units.weight
                    row = PerRow(
                        setup.likelihood, weight, None if factors is None else factors.sqrt()
                    )
                    G, e = running.whitened(row, f[done], G, V[done], y[done])
                    if not (e @ V[done] @ e + f[done].sum()).isfinite():
                        raise TorchemError(
                            f"Stopped at row {done} in time order: the network gives no finite "
                            "output or gradient for it."
                        )
                    taught = running, G, e, stream.waited, seen[done]
                    if is_gated:
                        doubted[done] = stream.gate.learn(stream.rule, *taught)
                    else:
                        stream.rule.learn(*taught)
                    stream.waited = 0.0
                    if shape is not None and stream.rule.form != "fixed":
                        squares = (y[done] - f[done]).square() / (V[done] + R[done]).diagonal()
                        shape = shape.updated(f[at], plain[at], squares)
                done += 1
        finally:
            moved = posterior._replace(
                parameters=posterior.parameters._replace(R=running.R, Q=running.Q, shape=shape),
                mean=running.mean,
                uncertainty=running.P,
                last_time=now,
                # A model that was never fitted has no path to sketch but its latest weights.
                knots=posterior.knots if posterior.fingerprint[0] else running.mean[None],
            )
            setup.adopt(state, moved)
            learned = slice(done) if not old.any() else (~old[:done]).nonzero()[:, 0]
            stream.remember(rows.take(learned), times[learned])
        V.diagonal(dim1=1, dim2=2).clamp_(min=0)
        return doubted, f, V, R, *(part.expand_as(f) for part in units.targets)

    def _rows_until_restart(self) -> int | None:
        if (stream := self._state.stream).first_weights is None:
            return None
        kept = len(stream.early.y) if stream.early else 0
        return min(1 << kept.bit_length(), self._last_early) - kept

    def _keep_early(self, rows: Rows, old: Tensor) -> None:
        state, wanted = self._state, self._rows_until_restart()
        stream, units = state.stream, state.units
        if stream.first_weights is None or not (new := rows.has_target & ~old).any():
            return
        first = state.fitted.last_time - (len(old) - 1) * units.time_step
        times = rows.clock(first, units.time_step)
        x, y = rows.x.reshape(-1, *units.input_shape), rows.y.reshape(-1, *units.layout.shape)
        kept = Rows(
            x, y, times, torch.ones_like(times) if rows.weights is None else rows.weights
        ).take(new)
        if stream.early and stream.early.weights is None:
            stream.early = stream.early._replace(weights=torch.ones_like(stream.early.clock()))
        stream.early = kept = Rows(*joined([stream.early, kept])) if stream.early else kept
        if int(new.sum()) != wanted:
            return
        final = len(kept.y) == self._last_early
        write_weights(self._setup.network, stream.first_weights)
        fresh = _at_prior(
            self._setup, kept, units.layout.labels, final, None if final else state.flat
        )
        OnlineLearner(self._setup, fresh)._follow(kept, ~kept.has_target)
        fresh.stream.learned_until, fresh.stream.last_rows = stream.learned_until, stream.last_rows
        if not final:
            fresh.stream.early, fresh.stream.first_weights = kept, stream.first_weights
        vars(state).update(vars(fresh), clock=state.clock)


def cold_state(setup: Setup, rows: Rows, labels: Labels | None) -> State:
    # The first prediction may use the first inputs, but no target.
    first = rows.in_time_order()[0].take(slice(1))
    state = _at_prior(setup, first._replace(y=torch.zeros_like(first.y)), labels, final=False)
    state.stream = Stream(first_weights=state.fitted.mean)
    return state


def _at_prior(
    setup: Setup, rows: Rows, labels: Labels | None, final: bool, flat: FlatNetwork | None = None
) -> State:
    """With its units from these rows, one step before the first."""
    form, state = setup.form_for(rows, streaming=True), setup.new_state(rows, labels, final, flat)
    state.bounds = None  # The first few rows show no range.
    times, (weights, given) = rows.clock(), setup.starting_values(state.units)
    parameters = Parameters(
        R=given.get("R", FIRST_NOISE * torch.ones_like(state.units.targets.scale).diag()),
        Q=given.get("Q", torch.zeros_like(weights)),
        A=given.get("A"),
        mu=given.get("mu", torch.zeros_like(weights)),
        Pi=given.get("Pi", torch.ones_like(weights)),
        shape=setup.first_shape(
            problem := setup.problem(state, rows._replace(weights=None), times)
        ),
    )
    if rows.weights is not None and rows.weights.any():
        state.units = state.units._replace(weight=float(rows.weights.mean()))
    if final and setup.settings.warmup:
        prior = parameters._replace(Pi=diagonal(parameters.Pi))
        weights = Descent(problem).improved(weights, prior, problem.y, 0 * weights, WARMUP_STEPS)
    first, P = float(times[0]), FORMS[form].of(parameters.Pi)
    before = first - state.units.time_step
    posterior = Posterior(parameters, weights, P, first, before, times[:1], weights[None], [0], 0)
    setup.adopt(state, posterior)
    return state
