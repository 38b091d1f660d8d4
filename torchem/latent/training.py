"""EM for a latent system: the steps that `EMLoop` drives, and the state they keep."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import nn

from torchem.core.arrays import check_observed
from torchem.core.contract import EMModel, Record
from torchem.core.sequences import Format, from_batches
from torchem.errors import TorchemError, TorchemWarning
from torchem.latent import state as fitted
from torchem.latent.e_step import Expectations, Logs, System, run_filter, smooth
from torchem.latent.maps.neural import Neural
from torchem.latent.settings import Plan
from torchem.latent.stages import LENGTHS, LINEAR, NONLINEAR, REFINED, Progress, Stages
from torchem.latent.state import Fitted
from torchem.numerics.jacobians.flat import write_weights
from torchem.numerics.kalman import log_densities
from torchem.numerics.scaling import Scaling

MOST_STATES = 32


class LatentEM(EMModel):
    """The training half of `LatentDynamics`."""

    _plan: Plan
    _format: Format

    def __init__(self) -> None:
        super().__init__()
        self._result: Fitted | None = None
        self._progress: Progress | None = None
        self._fingerprint: list[float] = []
        self._stages: Stages | None = None

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        y, u = from_batches(batches)
        layout = Format.of(y, u)
        rows = layout.read(y, u).in_standard_order()
        check_observed(rows.y)
        logs = Logs(
            rows.to(device or rows.y.device), Scaling.of(rows.u.to(device or rows.y.device))
        )
        if (logs.complete & ~logs.rows.firsts.roll(-1)).sum() < 2 * self._plan.states + 2:
            raise TorchemError(
                f"{self._plan.states} states need at least {2 * self._plan.states + 2} steps from "
                "a row with all its inputs to the next row. Give more rows, or fewer states."
            )
        if self._progress is not None:
            rows.check_same(self._fingerprint)
        self._stages = Stages(self._plan, logs, self._progress)
        if self._progress is None:
            self.history, self.converged, self._result = [], False, None
        self._progress, self._fingerprint = self._stages.progress, rows.fingerprint()
        self._format = layout

    def e_step(self) -> Expectations | None:
        """None if the iteration diverged."""
        try:
            found = self._running.e_step()
        except torch.linalg.LinAlgError:
            return None
        return found if math.isfinite(found.log_likelihood) else None

    def m_step(self, expectations: Expectations | None) -> Record:
        stages = self._running
        kind, last = stages.progress.kind, stages.progress.last
        try:
            if expectations is not None:
                stages.m_step(expectations)
        except torch.linalg.LinAlgError:
            expectations = None
        if expectations is None:
            record = self._rolled_back()
            stages.give_up(self._fitted().system)
            return record
        self._adopt(Fitted.of(self._plan, expectations.system, expectations, kind, 1.0))
        errors = expectations.logs.rows.y - expectations.forward.forecasts.mean
        noises = enumerate(expectations.system.R.diagonal().tolist())
        return {
            "log_likelihood": expectations.log_likelihood,
            "stage": 3.0 if last else float((LINEAR, NONLINEAR, REFINED).index(kind)),
            "train_mse": float(errors.square().nanmean(0).nansum()),
            "trace_Q": float(expectations.system.Q.trace()),
        } | {f"R_{index}": value for index, value in noises}

    def end(self) -> None:
        if self._stages is not None and self.history:
            if self._stages.progress.kind == LINEAR and not self._stages.progress.last:
                warnings.warn(
                    f"The fit stopped within its first {LENGTHS[LINEAR]} iterations, which are "
                    "linear, so the system is too. Allow about 100.",
                    TorchemWarning,
                    stacklevel=2,
                )
            for system, kind, excess in self._stages.choices(self._fitted().system):
                if (found := self._sound(system, self._stages.logs)) is not None:
                    self._adopt(Fitted.of(self._plan, system, found, kind, excess))
                    break
            passes = (
                self._sound(system, self._stages.logs) for system in self._stages.companions()
            )
            others = [
                Fitted.of(self._plan, one.system, one, REFINED, excess) for one in passes if one
            ]
            self._result = self._fitted()._replace(companions=tuple(others))
        self._stages = self._progress = None

    @staticmethod
    def _sound(system: System, logs: Logs) -> Expectations | None:
        try:
            found = smooth(system, logs, tol=1e-3)
        except torch.linalg.LinAlgError:
            return None
        return found if math.isfinite(found.log_likelihood) else None

    def score_batch(self, batch: Any) -> Record:
        """One step ahead."""
        if self._result is None:
            return {}
        logs = self._result.logs(self._format.read(*from_batches([batch])))
        forecasts = run_filter(self._result.for_new_rows, logs, tol=1e-2).forecasts
        return {
            "mse": float((logs.rows.y - forecasts.mean).square().nanmean(0).nansum()),
            "log_likelihood": float(log_densities(forecasts, logs.rows.y).mean()),
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "history": [dict(figures) for figures in self.history],
            "converged": self.converged,
            "format": self._result and asdict(self._format),
            "result": self._result and self._result.state(),
            "fingerprint": self._fingerprint,
            "run": self._result and self._progress and fitted.progress_state(self._progress),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = [dict(figures) for figures in state["history"]]
        self.converged, self._fingerprint = state["converged"], state["fingerprint"]
        self._progress = state["run"] and fitted.progress_from(state["run"], self._plan)
        self._result = None
        if state["result"] is not None:
            self._format = Format(**state["format"])
            self._adopt(Fitted.from_state(state["result"], self._plan))

    def _adopt(self, result: Fitted) -> None:
        self._result = result
        for function, module in zip(result.system[:2], self._plan.kinds.values(), strict=True):
            if isinstance(function, Neural) and len(function.weights):
                assert isinstance(module, nn.Module)
                write_weights(module, function.weights)

    def _fitted(self) -> Fitted:
        if self._result is None:
            raise TorchemError("The model has not been trained yet: call fit() first.")
        return self._result

    @property
    def _running(self) -> Stages:
        assert self._stages is not None, "EM steps come between begin() and end()"
        return self._stages

    def _name_columns(self, inputs: list[str], targets: list[str]) -> None:
        self._format = replace(self._format, u_names=inputs, y_names=targets)

    def _forget_run(self) -> None:
        self._progress = None

    def _label(self) -> str:
        return f"{self._running.progress.kind} stage"

    def _stalled(self, least_gain: float, since: int = 0) -> bool:
        now = self._running.progress
        stalled = now.last and super()._stalled(least_gain, len(self.history) - now.age)
        return stalled or self._running.finished

    def _observed_count(self) -> int:
        return int((~self._running.logs.rows.y.isnan()).sum())
