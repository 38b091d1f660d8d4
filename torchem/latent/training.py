"""One fit of a latent system: its iterations, and the state that it leaves behind.

Each iteration smooths the current system, and then takes an M-step or a step of the model search.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from torchem.core.arrays import check_observed
from torchem.core.contract import Record
from torchem.core.sequences import Format, Sequences
from torchem.errors import TorchemError, warn
from torchem.latent import m_step
from torchem.latent.candidates import SWEEP_TOL, WORSE, Candidate, best
from torchem.latent.e_step import Data, Expectations, System, smooth
from torchem.latent.fitted import Fitted
from torchem.latent.maps import Neural
from torchem.latent.online import MOST_WAITING, FilterState
from torchem.latent.search import FINAL, LINEAR, STAGE_NAMES, ModelSearch, Progress
from torchem.latent.settings import Plan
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


def with_modules(plan: Plan, system: System) -> System:
    """A system from a file, with the user's modules in its maps."""
    f, g = (
        function.with_module(kind, which) if isinstance(function, Neural) else function  # type: ignore[arg-type]
        for function, (which, kind) in zip(system.maps, plan.kinds.items(), strict=True)
    )
    return system._replace(f=f, g=g)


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
        state.run, self._rows = self.search.progress, rows

    def e_step(self) -> Expectations | None:
        """Smooth the states under the current system. None if the iteration diverged."""
        now = self.search.progress
        try:
            found = smooth(now.system, self.search.data, now.means, SWEEP_TOL)
        except torch.linalg.LinAlgError:
            return None
        now.means = None if now.system.is_compiled else found.forward.means
        return _if_finite(found)

    def advance(self, found: Expectations | None) -> Record | None:
        """End an iteration with an M-step, or with a step of the model search in its place.

        Returns its record. None if it diverged, and the run is then back at its last finite system.
        """
        search, state = self.search, self.state
        now, stage = search.progress, search.progress.stage
        if found is None:
            if state.result is not None:
                search.roll_back(state.result.system, stage)
            return None
        kind = (
            now.members[0].kind if now.members else STAGE_NAMES[LINEAR if stage == FINAL else stage]
        )
        state.result = Fitted.of(search.plan, found, kind, now.delays)
        step = search.next_step()
        try:
            if step is None:
                self._final_m_step(found)
            elif step.action == "em":
                search.score_iterate()
                now.system = m_step.updated(found, search.plan.structure)
            else:
                search.carry_out(step)
        except torch.linalg.LinAlgError:
            search.roll_back(found.system, stage)
        return _record(found, stage)

    def _final_m_step(self, found: Expectations) -> None:
        """On all rows. Maps that were fitted to free runs stay, since EM would undo that fit."""
        now = self.search.progress
        is_refined = bool(now.members and now.members[0].horizon)
        now.system = m_step.updated(found, self.search.plan.structure, maps=not is_refined)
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
        if now.steps and not now.members:
            search.progress = now = replace(now, candidates=[*now.candidates])
            if not any(one.system is now.system for one in now.candidates):
                now.candidates.append(fitter.scored(now.system))
        held_out = search.chosen()
        members = now.members or held_out or [Candidate(now.system, math.inf)]
        last = members[0]._replace(system=now.system)
        if now.stage == FINAL and (
            not held_out or fitter.scored(last.system, last.horizon).loss < held_out[0].loss + WORSE
        ):
            members = [last, *members[1:]]
        fallback = [Candidate(state.result.system, math.inf)]
        finite = self._smoothed(members, fitter.data) or self._smoothed(fallback, fitter.data)
        if not finite:
            return
        (leader, found), result = finite[0], Fitted.together(search.plan, finite, now.delays)
        state.result = result._replace(excess=self._variance_ratio(held_out))
        state.trials = _trials(now.candidates, leader)
        if len(self._rows.lengths) == 1:
            y, u = self._rows.y[-MOST_WAITING:], self._rows.u
            online = FilterState(result.next_state(found.data, found.forward), y, u)
            state.online = online.settled(result)

    def _smoothed(
        self, members: list[Candidate], data: Data
    ) -> list[tuple[Candidate, Expectations]]:
        finite = []
        for one in members:
            with suppress(torch.linalg.LinAlgError):
                if found := _if_finite(smooth(one.system, data, tol=1e-3)):
                    finite.append((one, found))
        return finite

    def _variance_ratio(self, members: list[Candidate]) -> float:
        """The held-out runs' squared errors over their variance, which calibrates the intervals."""
        validation = self.search.fitter.validation
        if not (finite := self._smoothed(members, validation.training)):
            return 1.0
        fitted, held = Fitted.together(self.search.plan, finite, []), validation.held
        ratios = []
        for whole, own in [*zip(held.rows.spans, validation.spans, strict=True)][:_STRETCHES]:
            starts = range(own.start, own.stop, validation.horizon)
            for start in starts[: _STRETCHES // len(held.rows.spans) + 1]:
                data = held.take([slice(whole.start, min(own.stop, start + validation.horizon))])
                y, known = data.rows.y.clone(), start - whole.start
                data.rows.y[known:] = torch.nan
                mean, variance = (part[known:] for part in fitted.free_run(data, known))
                ratios.append(((y[known:] - mean).square() / variance).flatten())
        # The members were chosen on these rows, which may therefore only widen the intervals.
        return float(torch.cat(ratios).nanmean().nan_to_num(1).clamp(1, 100))


def _record(found: Expectations, stage: int) -> Record:
    errors = found.data.rows.y - found.forward.forecasts.mean
    return {
        "log_likelihood": found.log_likelihood,
        "stage": float(stage),
        "train_mse": float(errors.square().nanmean(0).nansum()),
        "trace_Q": float(found.system.Q.trace()),
    } | {f"R_{index}": value for index, value in enumerate(found.system.R.diagonal().tolist())}


def _trials(candidates: list[Candidate], leader: Candidate) -> list[Trial]:
    errors: dict[tuple[int, str], float] = {}
    for one in best(candidates, len(candidates)):
        errors.setdefault((one.states, one.maps), math.exp(min(one.loss, 50) / 2))
    own = leader.states, leader.maps
    return [Trial(*key, error, key == own) for key, error in sorted(errors.items())]


def _if_finite(found: Expectations) -> Expectations | None:
    return found if math.isfinite(found.log_likelihood) else None
