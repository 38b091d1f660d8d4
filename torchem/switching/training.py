"""EM for a switching autoregression: the steps that `EMLoop` drives, and the state they keep."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from statistics import fmean
from typing import Any

import torch

from torchem.core.arrays import check_observed, warn_if_few
from torchem.core.contract import EMModel, Record
from torchem.core.labels import Label, Labels
from torchem.core.sequences import Format, Sequences, from_batches, listed
from torchem.core.tasks import run_all
from torchem.errors import TorchemError
from torchem.numerics.scaling import Scaling
from torchem.switching.e_step import exact, noisy
from torchem.switching.m_step import updated
from torchem.switching.settings import Plan
from torchem.switching.start import start, total
from torchem.switching.track import Expectations, Parameters, Track

#: Exact inference leaves out the rows next to a gap. Below this share of rows, particles take over.
LEAST_USABLE = 0.7
MOST_STORED_BYTES = 4e9


class SwitchingEM(EMModel):
    """The training half of `SwitchingAR`."""

    _plan: Plan
    _format: Format
    _scaling: Scaling

    def __init__(self) -> None:
        super().__init__()
        #: The labels that the classes stand for, if the fit had any.
        self.class_names: list[Label] | None = None
        self._parameters: Parameters | None = None
        #: The run in progress: its `floor`, its data's `fingerprint`, and the last `sound` values.
        self._run: dict[str, Any] | None = None
        self._track: Track | None = None

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        z, labels = from_batches(batches)
        z, plan = self._flattened(z), self._plan
        layout = Format.of(z, name="z")
        rows, names = self._labelled(layout.read(z), labels)
        rows = rows.in_standard_order().to(device or rows.y.device)
        dim = plan.dim or layout.outputs
        if layout.outputs % dim:
            raise TorchemError(
                f"z has {layout.outputs} columns, which is no multiple of dim={dim}."
            )
        track = Track.of(rows, dim, plan.order)
        check_observed(track.x, "z")
        enough = track.usable if plan.inference == "exact" else track.modelled
        if enough.sum() < 3:
            raise TorchemError(
                f"With order {plan.order}, z needs at least 3 rows that follow {plan.order} others "
                "in their sequence, and inference='exact' needs them without gaps."
            )
        warn_if_few(track.observed_count)
        self._check_memory(track)
        if self._run is not None:
            rows.check_same(self._run["fingerprint"])
        else:
            self._parameters, floor = start(plan, track, self._is_exact(track))
            self._run = {"floor": floor, "fingerprint": rows.fingerprint()}
            self._run["sound"] = tuple(self._parameters)
            self.history, self.converged, self.class_names = [], False, names
        self._track, self._format, self._scaling = track, layout, track.scaling

    def _flattened(self, z: Any) -> Any:
        """Rows of several candidates, shaped (rows, candidates, dim), as plain columns."""
        if not callable(self._plan.noise):
            return z
        flat = [
            one.reshape(len(one), -1) if getattr(one, "ndim", 0) == 3 else one for one in listed(z)
        ]
        return flat if len(flat) > 1 or isinstance(z, list) else flat[0]

    def _labelled(self, rows: Sequences, labels: Any) -> tuple[Sequences, list[Label] | None]:
        if labels is None:
            return rows, None
        each = list(labels) if len(rows.lengths) > 1 else listed(labels)
        if [len(one) for one in each] != rows.lengths:
            raise TorchemError(f"Give one label for each row: z has {rows.lengths} rows.")
        cells = [cell for one in each for cell in (one.tolist() if hasattr(one, "tolist") else one)]
        found = Labels.of(cells, len(self._plan.orders), True, None)
        return replace(rows, u=found.encode(cells).to(rows.y)), found.classes

    def _check_memory(self, track: Track) -> None:
        plan, size = self._plan, track.dim * track.order
        whole = callable(plan.noise) or plan.inference == "ancestry"
        numbers = plan.particles * ((size + 3) if whole else size**2 / 8)
        needed = 8 * numbers * max(track.rows.lengths)
        if not self._is_exact(track) and needed > MOST_STORED_BYTES:
            raise TorchemError(
                f"{plan.particles:,} particles on {max(track.rows.lengths):,} rows need about "
                f"{needed / 1e9:.0f} GB. Use fewer particles, or cut z into several sequences."
            )

    def _is_exact(self, track: Track) -> bool:
        nearly_whole = track.usable_share >= LEAST_USABLE
        return self._plan.noise is None and (self._plan.inference == "exact" or nearly_whole)

    def _expect(self, track: Track, turn: int, effort: int = 1) -> Expectations:
        parameters = self._fitted()
        if self._is_exact(track):
            return exact.expect(parameters, track)
        seed = (self._plan.seed * 100_003 + turn) * 100_003
        task = partial(_expect_one, self._plan, parameters)
        found = run_all(
            task, [(one, seed + index, effort) for index, one in enumerate(track.sequences())]
        )
        x, spread = zip(*(one.positions for one in found if one.positions), strict=True)
        return Expectations(
            total([one.moments for one in found]),
            sum(one.log_likelihood for one in found),
            torch.cat([one.probs for one in found]),
            (torch.cat(x), torch.cat(spread)),
        )

    def e_step(self) -> Expectations | None:
        """None if the iteration diverged."""
        assert self._track is not None, "EM steps come between begin() and end()"
        try:
            found = self._expect(self._track, len(self.history))
        except torch.linalg.LinAlgError:
            return None
        sound = math.isfinite(found.log_likelihood) and found.moments.products.isfinite().all()
        return found if sound else None

    def m_step(self, expectations: Expectations | None) -> Record:
        assert self._run is not None and self._track is not None
        if expectations is None:
            self._parameters = Parameters(*self._run["sound"])
            return self._rolled_back()
        old, plan = self._fitted(), self._plan
        self._run["sound"] = tuple(old)
        self._parameters = updated(plan, old, expectations.moments, self._track, self._run["floor"])
        shares = expectations.probs.mean(0)
        trace = float(shares @ old.Q.diagonal(dim1=1, dim2=2).sum(1))
        record = {"log_likelihood": expectations.log_likelihood, "trace_Q": trace}
        charts = {"share": shares} | ({"R": old.R} if plan.noise == "gaussian" else {})
        for name, values in charts.items():
            record |= {f"{name}_{index}": value for index, value in enumerate(values.tolist())}
        return record

    def end(self) -> None:
        if self._run is not None and not all(part.isfinite().all() for part in self._fitted()):
            self._parameters = Parameters(*self._run["sound"])
        self._run = self._track = None

    def _new_track(self, z: Any) -> Track:
        self._fitted()
        rows = self._format.read(self._flattened(z)).to(self._scaling.scale.device)
        return Track.of(rows, len(self._scaling.scale), self._plan.order, self._scaling)

    def score_batch(self, batch: Any) -> Record:
        track = self._new_track(from_batches([batch])[0])
        if not track.modelled.any():
            return {}
        return {"log_likelihood": self._expect(track, 0).log_likelihood / int(track.modelled.sum())}

    def state_dict(self) -> dict[str, Any]:
        fitted = self._parameters
        return {
            "history": [dict(figures) for figures in self.history],
            "converged": self.converged,
            "class_names": self.class_names,
            "parameters": fitted and fitted._asdict(),
            "format": fitted and asdict(self._format),
            "scaling": fitted and tuple(self._scaling),
            "run": self._run and dict(self._run),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history = [dict(figures) for figures in state["history"]]
        self.converged, self.class_names = state["converged"], state["class_names"]
        self._parameters = state["parameters"] and Parameters(**state["parameters"])
        self._run = state["run"] and dict(state["run"])
        if self._parameters is not None:
            self._format, self._scaling = Format(**state["format"]), Scaling(*state["scaling"])

    def _fitted(self) -> Parameters:
        if self._parameters is None:
            raise TorchemError("The model has not been trained yet: call fit() first.")
        return self._parameters

    def _name_columns(self, inputs: list[str], targets: list[str]) -> None:
        self._format = replace(self._format, u_names=inputs, y_names=targets)

    def _forget_run(self) -> None:
        self._run = None

    def _stalled(self, least_gain: float, since: int = 0) -> bool:
        assert self._track is not None
        if self._is_exact(self._track):
            return super()._stalled(least_gain)
        # A particle estimate is noisy, and one lucky value would stand as the best for too long.
        values = [record["log_likelihood"] for record in self.history[-2 * self._patience :]]
        earlier, recent = values[: -self._patience], values[-self._patience :]
        return len(earlier) == len(recent) and fmean(recent) - fmean(earlier) < least_gain

    def _observed_count(self) -> int:
        assert self._track is not None
        return self._track.observed_count


def _expect_one(plan: Plan, parameters: Parameters, job: tuple[Track, int, int]) -> Expectations:
    return noisy.expect(plan, parameters, *job)
