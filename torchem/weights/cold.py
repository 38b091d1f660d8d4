"""A filter that starts without a fit, and so knows no units.

It keeps its first rows, and each time their number doubles it takes its units from them and learns
them again from its first weights. So no prediction depends on a later row, nor on how the rows
were split between calls.
"""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch

from torchem.core.labels import Labels
from torchem.core.rows import Rows, joined
from torchem.errors import silenced
from torchem.numerics.compiling import Array
from torchem.numerics.gaussian import diagonal
from torchem.numerics.jacobians.flat import FlatNetwork, write_weights
from torchem.weights.e_step.descent import Descent
from torchem.weights.e_step.problem import Parameters
from torchem.weights.e_step.uncertainty import FORMS
from torchem.weights.following import Follower
from torchem.weights.online.stream import Stream
from torchem.weights.posterior import Posterior
from torchem.weights.setup import Setup
from torchem.weights.state import State

#: The rows after which the units are final, unless there is a warm-up.
SETTLING_ROWS = 256
#: The first R, in standard units, and a warm-up's steps of back-propagation.
FIRST_NOISE, WARMUP_STEPS = 0.1, 200


class Cold(NamedTuple):
    setup: Setup
    settling_rows: int
    prior: float = 1.0
    #: Given for a filter that is not the network's own, and so must not change it.
    borrowed: FlatNetwork | None = None

    @classmethod
    def of(cls, setup: Setup) -> "Cold":
        return cls(setup, setup.settings.warmup or SETTLING_ROWS)

    def start(
        self, rows: Rows, labels: Labels | None, weights: torch.Tensor | None = None
    ) -> State:
        # The first prediction may use the first inputs, but no target.
        first = rows.in_time_order()[0].take(slice(1))
        first = first._replace(y=torch.zeros_like(first.y))
        state = self._at_prior(first, labels, weights, self.borrowed, final=False)
        state.stream = Stream(first_weights=state.fitted.mean)
        return state

    def rows_until_restart(self, state: State) -> int | None:
        if (stream := state.stream).first_weights is None:
            return None
        kept = len(stream.early.y) if stream.early else 0
        return min(1 << kept.bit_length(), self.settling_rows) - kept

    def keep(self, state: State, rows: Rows, learned: Array) -> None:
        """Of rows that have just been followed."""
        wanted, stream, units = self.rows_until_restart(state), state.stream, state.units
        if wanted is None or not learned.any():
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

    def restart(self, state: State) -> None:
        stream, kept = state.stream, state.stream.early
        assert kept is not None
        final = len(kept.y) == self.settling_rows
        flat = self.borrowed or (None if final else state.flat)
        fresh = self._at_prior(kept, state.units.layout.labels, stream.first_weights, flat, final)
        Follower(self.setup, fresh, kept, np.ones(len(kept.y), bool)).follow()
        fresh.stream.learned_until, fresh.stream.last_rows = stream.learned_until, stream.last_rows
        if not final:
            fresh.stream.early, fresh.stream.first_weights = kept, stream.first_weights
        vars(state).update(vars(fresh), clock=state.clock, newcomer=state.newcomer)

    def _at_prior(
        self,
        rows: Rows,
        labels: Labels | None,
        weights: torch.Tensor | None,
        flat: FlatNetwork | None,
        final: bool,
    ) -> State:
        """With its units from these rows, one step before the first."""
        setup, settles = self.setup, final and self.borrowed is None
        if settles and weights is not None:
            write_weights(setup.network, weights)  # Some of them may now be placed by the rows.
        with silenced() if self.borrowed else nullcontext():
            state = setup.new_state(rows, labels, settles, flat)
        form = setup.form_for(rows, streaming=True)
        state.bounds = None  # The first few rows show no range.
        times, (present, given) = rows.clock(), setup.starting_values(state.units)
        weights = present if weights is None or settles else weights
        problem = setup.problem(state, rows._replace(weights=None), times)
        parameters = Parameters(
            R=given.get("R", FIRST_NOISE * torch.ones_like(state.units.targets.scale).diag()),
            Q=given.get("Q", torch.zeros_like(weights)),
            A=given.get("A"),
            mu=given.get("mu", torch.zeros_like(weights)),
            Pi=given.get("Pi", torch.full_like(weights, self.prior)),
            shape=setup.first_shape(problem),
        )
        if rows.weights is not None and rows.weights.any():
            state.units = state.units._replace(weight=float(rows.weights.mean()))
        if settles and setup.settings.warmup:
            prior = parameters._replace(Pi=diagonal(parameters.Pi))
            weights = Descent(problem).improved(
                weights, prior, problem.y, 0 * weights, WARMUP_STEPS
            )
        first, P = float(times[0]), FORMS[form].of(parameters.Pi)
        before = first - state.units.time_step
        state.posterior = Posterior(
            parameters, weights, P, first, before, times[:1], weights[None], [0], 0
        )
        return state
