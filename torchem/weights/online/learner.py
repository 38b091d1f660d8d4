"""The online half of `StateSpaceModel`: taking rows one at a time, after a fit or from cold.

A cold model knows no units. It keeps its first rows, and each time their number doubles it takes
its units from them and learns them again from its first weights. So no prediction depends on a
later row, nor on how the rows were split between calls.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchem.core.arguments import choice
from torchem.core.labels import Labels
from torchem.core.prediction import OnlineFit
from torchem.errors import TorchemError, TorchemWarning
from torchem.numerics.jacobians.flat import read_weights, write_weights
from torchem.numerics.scaling import Scaling
from torchem.weights.e_step.descent import Descent
from torchem.weights.e_step.problem import Parameters, Problem
from torchem.weights.e_step.uncertainty import FORMS
from torchem.weights.online import repeats
from torchem.weights.online.filter import Filter
from torchem.weights.online.rules import RULES
from torchem.weights.posterior import Posterior
from torchem.weights.rows import Rows
from torchem.weights.training import WeightEM

#: The rows after which a cold model's units are final, unless it has a warm-up.
SETTLING_ROWS = 256
#: A cold model's R, in standard units, and its steps of back-propagation.
FIRST_NOISE, WARMUP_STEPS = 0.1, 200

#: For each row: the output, its covariance, R, and the targets' offset and scale.
Forecasts = tuple[Tensor, ...]


class OnlineLearner(WeightEM):
    adapt: str
    warmup: int

    def _update(self, x: Any, y: Any, times: Any) -> OnlineFit:
        if self._training is not None:
            raise TorchemError("update() cannot run in the middle of a fit.")
        if self._posterior is None:
            self._start_cold(x, y, times)
        given = self._rows(x, y, times)
        rows, restore = given.in_time_order()
        old = repeats.are_old(rows, self._stream)
        if repeated := int(old.sum()):
            warnings.warn(
                f"{repeated:,} of {len(old):,} rows were predicted but not learned: the model has "
                "already learned them, or a later row.",
                TorchemWarning,
                stacklevel=4,
            )
        self._run, parts, done = None, [], 0
        while done < len(old):
            part = slice(done, done + (self._rows_until_restart() or len(old)))
            some = rows.take(part), old[part]
            parts.append(self._follow(*some))
            self._keep_early(*some)
            done = part.stop
        joined = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        f, V, R, offset, scale = joined if len(old) == 1 else (part[restore] for part in joined)
        law = self.make_likelihood().law(f, V, R, Scaling(offset, scale))
        learned = (repeats.has_target(rows) & ~old)[restore]
        return OnlineFit(law, self._units.layout, given.y.reshape(f.shape), learned)

    def _follow(self, rows: Rows, old: Tensor) -> Forecasts:
        """Filter rows that are in time order. Whatever stops it, the rows so far stay learned."""
        posterior, units, stream = self._fitted(), self._units, self._stream
        x, y = units.x(rows.x), units.y(rows.y)
        state = self._filter(x)
        rule, x, seen = RULES[self.adapt], state.network.encode(x), ~y.isnan()
        times = rows.clock(posterior.last_time + units.time_step, units.time_step)
        f, V = y.new_empty(y.shape), y.new_empty(*y.shape, y.shape[1])
        R, now, waited, done = torch.empty_like(V), posterior.last_time, stream.get("waited", 0), 0
        try:
            for time, wanted in zip(times.tolist(), (seen.any(1) & ~old).tolist(), strict=True):
                step, now = max(0.0, time - now) / units.time_step, max(now, time)
                f[done], G, V[done] = state.predict(x[done], step)
                R[done], waited = state.R, waited + step
                if wanted:
                    rule.learn(
                        state, *state.whitened(f[done], G, V[done], y[done]), waited, seen[done]
                    )
                    waited = 0.0
                done += 1
        except TorchemError as error:
            raise TorchemError(f"Stopped at row {done} in time order: {error}.") from error
        finally:
            parameters = posterior.parameters._replace(R=state.R, Q=state.Q)
            moved = {"mean": state.mean, "uncertainty": state.P, "last_time": now}
            if not self.history:
                moved["knots"] = state.mean[None]
            self._adopt(posterior._replace(parameters=parameters, **moved))  # type: ignore[arg-type]
            learned = slice(done) if not old.any() else (~old[:done]).nonzero()[:, 0]
            self._stream = repeats.history_of(rows.take(learned), times[learned], stream)
            self._stream.update(rule=self.adapt, memory=state.memory, waited=waited)
        V.diagonal(dim1=1, dim2=2).clamp_(min=0)
        return f, V, R, *(part.expand_as(f) for part in units.targets)

    def _filter(self, x: Tensor) -> Filter:
        posterior = self._fitted()
        R, Q, A, _, _ = posterior.parameters
        rule = RULES[choice("adapt", self.adapt, RULES)]
        resumed = self._stream.get("rule") == self.adapt
        state = Filter(
            self._function(x),
            self.make_likelihood(),
            self._structure,
            posterior.mean,
            posterior.uncertainty,
            R,
            Q,
            A,
            rows_before=int(posterior.fingerprint[0]),
            memory=dict(self._stream["memory"]) if resumed else {},
        )
        if not resumed:
            rule.start(state)
        return state

    def _start_cold(self, x: Any, y: Any, times: Any) -> None:
        rows, labels = self._first_rows(x, y, times)
        rows, _ = rows.to(next(self.network.parameters()).device).in_time_order()
        # The first prediction may use the first inputs, but no target.
        first = rows.take(slice(1))
        self._reset(first._replace(y=torch.zeros_like(first.y)), labels, final=False)
        self._stream = {"early": None, "first_weights": self._fitted().mean}
        self._note_columns(x, y, times)

    def _rows_until_restart(self) -> int | None:
        if "early" not in self._stream:
            return None
        kept = len(self._stream["early"][0]) if self._stream["early"] else 0
        return min(1 << kept.bit_length(), self.warmup or SETTLING_ROWS) - kept

    def _keep_early(self, rows: Rows, old: Tensor) -> None:
        wanted = self._rows_until_restart()
        if wanted is None or not (new := repeats.has_target(rows) & ~old).any():
            return
        stream, last_time, units = dict(self._stream), self._fitted().last_time, self._units
        times = rows.clock(last_time - (len(old) - 1) * units.time_step, units.time_step)
        x, y = rows.x.reshape(-1, *units.input_shape), rows.y.reshape(-1, *units.layout.shape)
        early = x[new], y[new], times[new]
        if stream["early"]:
            early = tuple(map(torch.cat, zip(stream["early"], early, strict=True)))  # type: ignore[assignment]
        self._stream["early"] = early
        if int(new.sum()) < wanted:
            return
        kept = Rows(*early)
        final = len(kept.y) == (self.warmup or SETTLING_ROWS)
        write_weights(self.network, stream["first_weights"])
        self._reset(kept, units.layout.labels, final)
        self._stream = {}
        self._follow(kept, torch.zeros_like(early[2], dtype=torch.bool))
        self._stream |= {key: stream[key] for key in ("learned_until", "last_rows")}
        if not final:
            self._stream |= {"early": early, "first_weights": stream["first_weights"]}

    def _reset(self, rows: Rows, labels: Labels | None, final: bool) -> None:
        """Take the units from these rows, and stand at the prior one step before the first."""
        # A stream outgrows the low-rank form, so choose as for a long one.
        form = self._form_for(rows, self.covariance, streaming=True)
        self._take_units(rows, labels, place=final)
        units, times = self._units, rows.clock()
        x, weights = units.x(rows.x), read_weights(self.network).to(units.device)
        given, network = self._starting_values(len(weights)), self._function(x)
        parameters = Parameters(
            R=given.get("R", FIRST_NOISE * torch.ones_like(units.targets.scale).diag()),
            Q=given.get("Q", torch.zeros_like(weights)),
            A=given.get("A"),
            mu=given.get("mu", torch.zeros_like(weights)),
            Pi=given.get("Pi", torch.ones_like(weights)),
        )
        if final and self.warmup:
            y, steps = units.y(rows.y), units.steps(times)
            problem = Problem(network, self.make_likelihood(), network.encode(x), y, steps)
            prior = parameters._replace(Pi=FORMS["diagonal"].of(parameters.Pi).values)
            weights = Descent(problem).improved(weights, prior, y, 0 * weights, WARMUP_STEPS)
        first, P = float(times[0]), FORMS[form].of(parameters.Pi)
        before = first - units.time_step
        self._adopt(
            Posterior(parameters, weights, P, first, before, times[:1], weights[None], [0], 0)
        )
