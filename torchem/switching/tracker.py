"""Following a track as its rows arrive, and running on from where it stands."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchem.core.arrays import as_targets, by_name, check_finite_run
from torchem.core.sequences import Format, Sequences
from torchem.switching.e_step import noisy
from torchem.switching.marginal_particles import MarginalFilter
from torchem.switching.particles import Condensation, Random
from torchem.switching.settings import Plan
from torchem.switching.track import Parameters, Track


class Regimes(NamedTuple):
    """For each row: the probability of each class, and the position with the noise taken out."""

    probs: Tensor
    mean: Tensor
    std: Tensor


class Tracker:
    """A filter over one sequence, in constant time and memory per row. It learns nothing."""

    def __init__(
        self, plan: Plan, parameters: Parameters, layout: Format, empty: Track, seed: int | None
    ) -> None:
        self._plan, self._parameters, self._format = plan, parameters, layout
        self._first, self._random = empty, Random(seed, parameters.R.device)
        self._filter: Condensation | MarginalFilter | None = None
        if not empty.order:
            self._filter = noisy.particle_filter(plan, parameters, empty, self._random)
        #: Of the columns, by which a labelled row is read.
        self.names: list[str] = []

    def step(self, row: Any) -> Regimes:
        """Take one row, which may have missing entries, and say where the track now stands."""
        row = by_name(row, self.names)
        values = as_targets(row[None] if isinstance(row, Tensor) else [row], what="row")
        found = self._step(self._format.read_y(values.reshape(1, -1)).to(self._parameters.R))
        return Regimes(*(part.to(self._format.dtype) for part in found))

    def _step(self, z: Tensor) -> Regimes:
        one, centre = self._track(z), self._first.scaling.offset
        if self._filter is not None:
            self._filter.step(noisy.observed(self._plan, one)[0])
            probs, mean, variance = self._filter.estimate()
            return Regimes(probs, mean + centre, variance.sqrt())
        self._first = first = self._track(torch.cat([self._first.rows.y, z]))
        if len(first.x) == first.order:
            self._filter = noisy.particle_filter(self._plan, self._parameters, first, self._random)
        std = torch.where(one.x[0].isnan(), first.scaling.scale, self._parameters.R.sqrt())
        return Regimes(self._parameters.first_law, first.filled[-1] + centre, std)

    def _track(self, z: Tensor) -> Track:
        return replace(self._first, rows=Sequences(z, z[:, :0], [len(z)]))

    def _run_on(self, steps: int, count: int) -> tuple[Tensor, Tensor]:
        """Draws of the next classes and positions, as (steps, count, ...)."""
        assert self._filter is not None
        centre, drawn = self._first.scaling.offset, []
        dynamics = self._parameters.about(centre)
        classes, states = self._filter.draws(count)
        for row in range(self._filter.rows, self._filter.rows + steps):
            classes, states = dynamics.moved(classes, states, self._random, not row)
            drawn.append((classes, states[:, : dynamics.dim] + centre))
        classes, x = map(torch.stack, zip(*drawn, strict=True))
        check_finite_run(x)
        if self._plan.noise == "gaussian":
            x = x + self._random.normal(*x.shape) * self._parameters.R.sqrt()
        return classes, x
