"""`Trainer`: one run of EM for a latent system, on rows that it holds until the end."""

import math
from contextlib import suppress

import torch

from torchem.core.arrays import check_observed
from torchem.core.contract import Record
from torchem.core.sequences import Format, Sequences
from torchem.errors import TorchemError, warn
from torchem.latent.e_step import Expectations, Logs, System, smooth
from torchem.latent.settings import Plan
from torchem.latent.stages import LENGTHS, LINEAR, NONLINEAR, REFINED, Stages
from torchem.latent.state import Fitted, State
from torchem.numerics.scaling import Scaling


class Trainer:
    """Carries on the run in `state`, or else starts a new state."""

    def __init__(self, plan: Plan, state: State | None, rows: Sequences, layout: Format) -> None:
        check_observed(rows.y)
        logs = Logs(rows, Scaling.of(rows.u))
        if (logs.complete & ~rows.firsts.roll(-1)).sum() < 2 * plan.states + 2:
            raise TorchemError(
                f"{plan.states} states need at least {2 * plan.states + 2} steps from a row with "
                "all its inputs to the next row. Give more rows, or fewer states."
            )
        if state is None or state.run is None:
            state = State(layout, rows.fingerprint())
        rows.check_same(state.fingerprint)
        self.state, self.stages = state, Stages(plan, logs, state.run)
        state.run = self.stages.progress

    def e_step(self) -> Expectations | None:
        """None if the iteration diverged."""
        with suppress(torch.linalg.LinAlgError):
            return _if_finite(self.stages.e_step())
        return None

    def m_step(self, found: Expectations | None) -> Record | None:
        """None if it diverged, and the run is then back at its last sound system."""
        stages, state = self.stages, self.state
        kind, last = stages.progress.kind, stages.progress.last
        try:
            if found is not None:
                stages.m_step(found)
        except torch.linalg.LinAlgError:
            found = None
        if found is None:
            if state.result is not None:
                stages.give_up(state.result.system)
            return None
        state.result = Fitted.of(stages.plan, found.system, found, kind, 1.0)
        errors = found.logs.rows.y - found.forward.forecasts.mean
        return {
            "log_likelihood": found.log_likelihood,
            "stage": 3.0 if last else float((LINEAR, NONLINEAR, REFINED).index(kind)),
            "train_mse": float(errors.square().nanmean(0).nansum()),
            "trace_Q": float(found.system.Q.trace()),
        } | {f"R_{index}": value for index, value in enumerate(found.system.R.diagonal().tolist())}

    def end(self) -> None:
        stages, result, self.state.run = self.stages, self.state.result, None
        if result is None:
            return
        if stages.progress.kind == LINEAR and not stages.progress.last:
            warn(
                f"The fit stopped within its first {LENGTHS[LINEAR]} iterations, which are "
                "linear, so the system is too. Allow about 100."
            )
        for system, kind, excess in stages.choices(result.system):
            if (found := self._sound(system)) is not None:
                result = Fitted.of(stages.plan, system, found, kind, excess)
                break
        passes = filter(None, map(self._sound, stages.companions()))
        others = (Fitted.of(stages.plan, one.system, one, REFINED, excess) for one in passes)
        self.state.result = result._replace(companions=tuple(others))

    def _sound(self, system: System) -> Expectations | None:
        with suppress(torch.linalg.LinAlgError):
            return _if_finite(smooth(system, self.stages.logs, tol=1e-3))
        return None


def _if_finite(found: Expectations) -> Expectations | None:
    return found if math.isfinite(found.log_likelihood) else None
