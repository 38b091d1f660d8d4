"""One fit of a latent system: its iterations, and the state that it leaves behind.

Each iteration smooths the current system, and then takes an M-step or a step of the model search.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from torchem.core.contract import Record
from torchem.data.arrays import check_observed
from torchem.data.sequences import Format, Sequences
from torchem.errors import TorchemError, warn
from torchem.latent import m_step
from torchem.latent.candidates import SWEEP_TOL, Candidate, best
from torchem.latent.e_step import Expectations, smooth_if_finite
from torchem.latent.fitted import Fitted
from torchem.latent.online import MOST_WAITING, FilterState
from torchem.latent.search import FINAL, LINEAR, STAGE_NAMES, ModelSearch, Progress
from torchem.latent.settings import Plan
from torchem.latent.system import Data
from torchem.numerics.statistics import Scaling


class Trial(NamedTuple):
    """The best candidate of one order and kind of map, with its error over the outputs' std."""

    states: int
    maps: str
    error: float
    chosen: bool


@dataclass
class State:
    """All that a model saves."""

    format: Format
    #: Identifies the training rows.
    fingerprint: list[float]
    #: None until the first iteration is done.
    result: Fitted | None = None
    run: Progress | None = None
    trials: list[Trial] = field(default_factory=list)
    online: FilterState | None = None


# The held-out stretches whose free runs set the width of the intervals.
_STRETCHES = 8


class Trainer:
    """Carries on the run in `state`, or else starts a new state."""

    def __init__(self, plan: Plan, state: State | None, rows: Sequences, layout: Format) -> None:
        check_observed(rows.y)
        data, states = Data(rows, Scaling.of(rows.u)), plan.states or 1
        if (data.complete & ~rows.firsts.roll(-1)).sum() < 2 * states + 2:
            raise TorchemError(
                f"{states} states need at least {2 * states + 2} steps from a row with "
                "all its inputs to the next row. Give more rows, or fewer states."
            )
        if state is None or state.run is None:
            state = State(layout, rows.fingerprint())
        rows.check_same(state.fingerprint)
        self.state, self.search = state, ModelSearch(plan, data, state.run)
        state.run = self.search.progress
        self._rows = rows

    def e_step(self) -> Expectations | None:
        """Smooth the states under the current system. None if the iteration diverged."""
        now = self.search.progress
        smoothed = smooth_if_finite(now.system, self.search.data, SWEEP_TOL, now.means)
        now.means = smoothed.forward.means if smoothed and not now.system.is_compiled else None
        return smoothed

    def advance(self, smoothed: Expectations | None) -> Record | None:
        """End an iteration with an M-step, or with a step of the model search in its place.

        Returns its record. None if it diverged, and the run is then back at its last finite system.
        """
        search, state = self.search, self.state
        now, stage = search.progress, search.progress.stage
        if smoothed is None:
            if state.result is not None:
                search.roll_back(state.result.system, stage)
            return None
        kind = (
            now.members[0].kind if now.members else STAGE_NAMES[LINEAR if stage == FINAL else stage]
        )
        state.result = Fitted.of(search.plan, smoothed, kind, now.delays)
        step = search.next_step()
        try:
            if step is None:
                self._final_m_step(smoothed)
            elif step.action == "em":
                search.score_iterate()
                now.system = m_step.updated(smoothed, search.plan.structure)
            else:
                search.carry_out(step)
        except torch.linalg.LinAlgError:
            search.roll_back(smoothed.system, stage)
        return _record(smoothed, stage)

    def _final_m_step(self, smoothed: Expectations) -> None:
        """On all rows. Maps that were fitted to free runs stay, since EM would undo that fit."""
        now = self.search.progress
        is_refined = bool(now.members and now.members[0].horizon)
        now.system = m_step.updated(smoothed, self.search.plan.structure, maps=not is_refined)
        now.age += 1

    def end(self) -> None:
        """Turn the run, finished or not, into the ensemble that predicts."""
        state, search = self.state, self.search
        state.run = None
        if state.result is None:
            return
        now, fitter = search.progress, search.fitter
        if now.stage == LINEAR and search.plan.learns_nonlinear:
            warn("The fit stopped in its linear stage, so the maps are linear. Set max_iter=100.")
        members, held_out = search.final_members()
        fallback = [Candidate(state.result.system, math.inf)]
        finite = _smoothed(members, fitter.data) or _smoothed(fallback, fitter.data)
        if not finite:
            return
        (leader, smoothed), result = finite[0], Fitted.together(search.plan, finite, now.delays)
        state.result = result._replace(excess=self._variance_ratio(held_out))
        state.trials = _trials(search.progress.candidates, leader)
        if len(self._rows.lengths) == 1:
            y, u = self._rows.y[-MOST_WAITING:], self._rows.u
            online = FilterState(result.next_state(smoothed.data, smoothed.forward), y, u)
            state.online = online.settled(result)

    def _variance_ratio(self, members: list[Candidate]) -> float:
        """The held-out runs' squared errors over their variance, which calibrates the intervals."""
        validation = self.search.fitter.validation
        if not (finite := _smoothed(members, validation.training)):
            return 1.0
        fitted, held = Fitted.together(self.search.plan, finite, []), validation.held
        ratios = []
        for whole, stretch in [*zip(held.rows.spans, validation.spans, strict=True)][:_STRETCHES]:
            starts = range(stretch.start, stretch.stop, validation.horizon)
            for start in starts[: _STRETCHES // len(held.rows.spans) + 1]:
                data = held.take(
                    [slice(whole.start, min(stretch.stop, start + validation.horizon))]
                )
                y, known = data.rows.y.clone(), start - whole.start
                data.rows.y[known:] = torch.nan
                mean, variance = (part[known:] for part in fitted.free_run(data, known))
                ratios.append(((y[known:] - mean).square() / variance).flatten())
        # The members were chosen on these rows, which may therefore only widen the intervals.
        return float(torch.cat(ratios).nanmean().nan_to_num(1).clamp(1, 100))


def _smoothed(members: list[Candidate], data: Data) -> list[tuple[Candidate, Expectations]]:
    """Without those that diverge."""
    each = ((member, smooth_if_finite(member.system, data, 1e-3)) for member in members)
    return [(member, smoothed) for member, smoothed in each if smoothed]


def _record(smoothed: Expectations, stage: int) -> Record:
    errors = smoothed.data.rows.y - smoothed.forward.forecasts.mean
    return {
        "log_likelihood": smoothed.log_likelihood,
        "stage": float(stage),
        "train_mse": float(errors.square().nanmean(0).nansum()),
        "trace_Q": float(smoothed.system.Q.trace()),
    } | {f"R_{index}": value for index, value in enumerate(smoothed.system.R.diagonal().tolist())}


def _trials(candidates: list[Candidate], leader: Candidate) -> list[Trial]:
    errors: dict[tuple[int, str], float] = {}
    for candidate in best(candidates, len(candidates)):
        errors.setdefault((candidate.states, candidate.maps), math.exp(min(candidate.loss, 50) / 2))
    kept = leader.states, leader.maps
    return [Trial(*key, error, key == kept) for key, error in sorted(errors.items())]
