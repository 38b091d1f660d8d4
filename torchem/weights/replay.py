"""Where some of the drift passes, the filter learns a fit's rows again, one after another.

That leaves a posterior of both parts, and the errors on rows that were still to come. Unlike a
leave-one-out error, those owe nothing to a row's later neighbours.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import torch

from torchem.core.distributions import Placed, Predictive
from torchem.data.rows import Rows
from torchem.numerics.compiling import array
from torchem.numerics.jacobians.closed_form import SKIP
from torchem.weights.ahead import ByJacobian
from torchem.weights.calibration import HeldOut
from torchem.weights.covariances import Full
from torchem.weights.em.drift import LEAST_EVIDENCE
from torchem.weights.em.problem import Expectations, Problem
from torchem.weights.online.driver import OnlineFilter, as_predictive
from torchem.weights.smoothers.interface import Parameters
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State
from torchem.weights.stream import Stream
from torchem.weights.time_scales import ROWS, Scales, SmallModel

#: The fewest rows that can show a passing drift, and the most weights that may have one.
FEWEST_ROWS, MOST_WEIGHTS = 100, 2000
#: The share of the rows that come too early to be judged.
EARLY = 1 / 3
#: The later ones are also predicted in blocks of this many, as if their targets came late.
BLOCK = 48
#: The values of `Passing.surplus` that are tried, and the level of the intervals that it keeps.
SURPLUSES, LEVEL = (0.0, *(2 ** (power / 2) for power in range(-6, 6))), 0.95
#: The changes of the `Scales` that are tried in turn for labels and counts.
MOVES = *[(0, 0, 1, 1, 1, 0)] * 3, (0, 0, 0, 0, 0, -1), (0, 2, 0, 0, 0, 0)


class Replayed(NamedTuple):
    posterior: Posterior
    #: Each row as it was predicted from those before it.
    at_once: HeldOut
    #: The later ones as they were predicted from the rows before their block.
    late: HeldOut

    @property
    def score(self) -> float:
        """The mean of the two log-likelihoods."""
        both = self.at_once, self.late
        return sum(float(one.log_probs() @ one.entry_counts.amax(1)) for one in both) / 2


@dataclass
class Replay:
    """Of a fit that has just ended. Its state stays as it is."""

    spec: Specification
    state: State
    rows: Rows
    parameters: Parameters
    small: SmallModel
    _done: dict[Scales | None, Replayed] = field(default_factory=dict)

    @classmethod
    def of(
        cls, spec: Specification, state: State, rows: Rows, problem: Problem, last: Expectations
    ) -> Self | None:
        """None unless the compiled filter could follow a passing drift. The rows are in order."""
        settings, size = spec.settings, problem.size
        is_usual = settings.adapt == "em" and settings.covariance in ("auto", "full")
        is_free = settings.drift and not (settings.given or settings.chosen or spec.has_transition)
        is_known = problem.likelihood.family is not None and not problem.likelihood.module
        is_known &= problem.network.table is not None
        fits = problem.y.is_cpu and size.weights <= MOST_WEIGHTS and problem.form.is_exact
        if not (is_usual and is_free and is_known and fits and problem.counts.min() >= FEWEST_ROWS):
            return None
        rows = rows._replace(times=rows.clock(state.fitted.first_time, state.units.time_step))
        if rows.weights is not None:
            rows = rows._replace(weights=rows.weights * state.units.weight)
        return cls(spec, state, rows, last.parameters, SmallModel.of(problem, last))

    @property
    def is_linear(self) -> bool:
        layers = self.spec.function(self.state, self.rows.x).table
        return layers is not None and bool((layers[1:, 0] == SKIP).all())

    def likeliest(self) -> Scales | None:
        """None if a lasting drift alone does about as well."""
        scales, evidence = self.small.likeliest()
        if not self.small.is_additive and (evidence > 0 or self.parameters.Q.any()):
            # Linearised labels and counts show too little of a drift (Breslow and Lin 1995).
            for move in MOVES:
                tried = scales, Scales(*np.add(scales, move).tolist())
                scales = max(tried, key=lambda one: self.under(one).score)
        if self._done or (evidence > LEAST_EVIDENCE and not self.is_linear):
            evidence = self.under(scales).score - self.under(None).score
        return scales if evidence > LEAST_EVIDENCE else None

    def under(self, scales: Scales | None) -> Replayed:
        """None stands for the fit's own drift."""
        if scales not in self._done:
            self._done[scales] = self._replayed(scales)
        return self._done[scales]

    def _replayed(self, scales: Scales | None) -> Replayed:
        spec, rows, count = self.spec, self.rows, len(self.rows.y)
        y = rows.y.reshape(count, -1).double()
        counts = spec.likelihood.scored(y).double()
        counts *= 1 if rows.weights is None else rows.weights[:, None] / self.state.units.weight
        wanted, early = array(counts.any(1)), int(EARLY * count)
        counts[:early] = 0
        state, first = self._start(scales), max(early, count - ROWS)
        each, ahead = [], []
        for start, stop in pairwise([0, *range(first, count, BLOCK), count]):
            block = rows.take(slice(start, stop))
            if start:
                late = ByJacobian(spec, state)(block.x, block.times, False)
                ahead.append(spec.predictive(state, late.f, late.V, late.noise()))
            state, predicted, _ = OnlineFilter(spec, state, block, wanted[start:stop]).run()
            each.append(as_predictive(state, predicted))
        at_once = HeldOut(_joined(each), y, counts)
        when_late = HeldOut(_joined(ahead), y[first:], counts[first:])
        posterior = state.fitted
        if posterior.passing and self.small.is_additive:
            surplus = _surplus(when_late.under(_joined(each[1:])), when_late)
            posterior = posterior._replace(passing=posterior.passing._replace(surplus=surplus))
        return Replayed(posterior, at_once, when_late)

    def _start(self, scales: Scales | None) -> State:
        state, parameters, passing = self.state, self.parameters, None
        if scales is not None:
            parameters, passing = self.small.applied(parameters, scales)
        posterior = state.fitted._replace(
            parameters=parameters,
            # From the prior's mean, all hidden units would stay alike.
            mean=parameters.mu if self.is_linear else state.fitted.knots[0],
            covariance=Full.of(parameters.Pi),
            last_time=state.fitted.first_time - state.units.time_step,
            passing=passing,
        )
        stream = Stream(gate_width=state.stream.gate_width)
        return replace(state, posterior=posterior, stream=stream, restarted=None, setup=None)


def _joined(parts: list[Predictive]) -> Predictive:
    sizes = [len(part.mean) for part in parts]
    return Placed(parts, torch.arange(sum(sizes), device="cpu").split(sizes), sum(sizes))


def _surplus(at_once: HeldOut, late: HeldOut) -> float:
    """With which intervals cover late rows as often as they cover the next one."""
    usual, variance, y = at_once.predictive.variance, late.predictive.variance, late.y
    reach = ((y - at_once.predictive.mean).square() / usual).nanquantile(LEVEL)
    tried, growth = y.new_tensor(SURPLUSES), (variance - usual).clamp(min=0)
    squares = (y - late.predictive.mean).square() / (variance + tried[:, None, None] * growth)
    return float(tried[(squares.flatten(1).nanquantile(LEVEL, 1) - reach).abs().argmin()])
