"""Inference with a fitted model: online with `Tracker`, and over a sequence with `Inference`."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchem.data.arrays import as_targets, by_name, check_finite_run
from torchem.data.sequences import Sequences
from torchem.errors import TorchemError
from torchem.switching import e_step, noisy
from torchem.switching.markov import best_path
from torchem.switching.particles import ParticleFilter, Random
from torchem.switching.settings import Plan
from torchem.switching.track import Positions, Track
from torchem.switching.training import State

# EM averages over all rows, and needs fewer paths than one row's probabilities do.
SMOOTHING_EFFORT = 4
#: The latest rows from which a forecast starts.
FORECAST_MEMORY = 300


class Regimes(NamedTuple):
    """The posterior over each row's class and position. `Tracker.step` has no axis of rows.

    Attributes:
        probs: The probability of each class, (rows, classes).
        mean: The position with the observation noise taken out, (rows, dim).
        std: Its standard deviation, (rows, dim).
    """

    probs: Tensor
    mean: Tensor
    std: Tensor


class Tracker:
    """An online filter over one sequence, from `SwitchingAR.tracker`.

    It takes constant time and memory per row, and leaves the parameters as they are.
    """

    def __init__(self, plan: Plan, state: State, seed: int | None) -> None:
        self._plan, self._parameters, self._format = plan, state.parameters, state.format
        self._random = Random(seed, state.parameters.R.device)
        z = state.parameters.R.new_empty(0, state.format.outputs)
        #: The rows that start the autoregression. The filter begins once they are all there.
        self._first = Track(
            Sequences(z, z[:, :0], [0]), len(state.parameters.R), plan.order, state.scaling
        )
        self._filter: ParticleFilter | None = None
        if not plan.order:
            self._filter = noisy.particle_filter(plan, state.parameters, self._first, self._random)
        #: Of the columns, by which a labelled row is read.
        self.names: list[str] = []

    def step(self, row: Any) -> Regimes:
        """Condition on the next row.

        Args:
            row: Its values, (dim,), or a row with the training columns' names. NaN is missing.

        Returns:
            The class `probs`, (classes,), and the position's `mean` and `std`, (dim,).
        """
        row = by_name(row, self.names)
        values = as_targets(row[None] if isinstance(row, Tensor) else [row], what="row")
        regimes = self._step(self._format.read_y(values.reshape(1, -1)).to(self._parameters.R))
        return Regimes(*(part.to(self._format.dtype) for part in regimes))

    def _step(self, z: Tensor) -> Regimes:
        row, centre = self._track(z), self._first.scaling.offset
        if self._filter is not None:
            self._filter.step(noisy.observed(self._plan, row)[0])
            probs, mean, variance = self._filter.estimate()
            return Regimes(probs, mean + centre, variance.sqrt())
        self._first = first = self._track(torch.cat([self._first.rows.y, z]))
        if len(first.x) == first.order:
            self._filter = noisy.particle_filter(self._plan, self._parameters, first, self._random)
        std = torch.where(row.x[0].isnan(), first.scaling.scale, self._parameters.R.sqrt())
        return Regimes(self._parameters.initial_probs, first.filled[-1] + centre, std)

    def _after(self, track: Track) -> Self:
        """Filter the latest rows of this sequence."""
        if len(track.rows.lengths) > 1 or len(track.rows.y) < self._plan.order:
            raise TorchemError(
                f"Give a single sequence, no shorter than the order of {self._plan.order}."
            )
        for row in track.rows.y[-FORECAST_MEMORY:]:
            self._step(row[None])
        return self

    def _track(self, z: Tensor) -> Track:
        return replace(self._first, rows=Sequences(z, z[:, :0], [len(z)]))

    def _simulate(self, steps: int, count: int) -> tuple[Tensor, Tensor]:
        """Draws of the next classes and positions, as (steps, count, ...)."""
        assert self._filter is not None
        centre, drawn = self._first.scaling.offset, []
        dynamics = self._filter.dynamics
        classes, states = self._filter.draws(count)
        for row in range(self._filter.rows, self._filter.rows + steps):
            classes, states = dynamics.moved(classes, states, self._random, not row)
            drawn.append((classes, states[:, : dynamics.dim] + centre))
        classes, x = map(torch.stack, zip(*drawn, strict=True))
        check_finite_run(x)
        if self._plan.noise == "gaussian":
            x = x + self._random.normal(*x.shape) * self._parameters.R.sqrt()
        return classes, x


class Inference(NamedTuple):
    """Smoothing, filtering and segmentation of one sequence."""

    plan: Plan
    state: State

    def smooth(self, track: Track) -> Regimes:
        if not track.modelled.any():
            return self.filter(track)
        parameters = self.state.parameters
        expected = e_step.expect(self.plan, parameters, track, 0, SMOOTHING_EFFORT)
        x, variance = expected.positions or Positions(track.x, 0 * track.x)
        if x.isnan().any():
            draws, _ = noisy.given_classes(
                parameters, track, expected.probs.argmax(1, keepdim=True)
            )
            bridged = noisy.summary(draws, track, len(self.plan.orders), 0.0).positions
            assert bridged is not None
            variance = torch.where(x.isnan(), bridged.variance, variance)
            x = torch.where(x.isnan(), bridged.mean, x)
        probs = torch.cat([expected.probs[:1].expand(track.order, -1), expected.probs])
        return Regimes(probs, x + track.scaling.offset, variance.sqrt())

    def segment(self, track: Track, whole_path: bool) -> Tensor:
        """The most rows right, or the likeliest path, among the paths that M allows."""
        parameters, order = self.state.parameters, track.order
        if whole_path and track.modelled.any() and e_step.is_exact(self.plan, track):
            scores = e_step.log_densities(parameters, track)
            scores[0] += parameters.initial_probs.log()
            path = best_path(scores, parameters.M.log())
            return torch.cat([path[:1].expand(order), path])
        probs = self.smooth(track).probs
        scores = probs.clamp(min=1e-6).log() if whole_path else probs
        first = min(order, len(probs) - 1)
        path = best_path(scores[first:], (parameters.M > 0).double().log())
        return torch.cat([path[:1].expand(first), path])

    def filter(self, track: Track) -> Regimes:
        parameters = self.state.parameters
        if self._is_whole(track):
            first = parameters.initial_probs.expand(track.order, -1)
            probs = torch.cat([first, e_step.classes_of(parameters, track).filtered])
            return Regimes(probs, track.rows.y, 0 * track.x)
        tracker = Tracker(self.plan, self.state, self.plan.seed)
        return Regimes(*map(torch.stack, zip(*map(tracker._step, track.rows.y.split(1)))))

    def one_step(self, track: Track) -> tuple[Tensor, Tensor]:
        """Each row's mean and variance given those before it. Overall ones for the first."""
        parameters = self.state.parameters
        centre, order = track.scaling.offset, track.order
        mean, variance = (part.repeat(len(track.x), 1) for part in (centre, track.scaling.scale**2))
        if self._is_whole(track):
            dynamics, before = parameters.about(centre), self.filter(track).probs[order:-1]
            probs = torch.cat([dynamics.first[None], before @ parameters.M])
            each = parameters.A @ track.stacked[:, track.dim : -1].T + dynamics.d[..., None]
            centred = torch.einsum("tc,cdt->td", probs, each)
            variances = (each - centred.T).square() + dynamics.Q.diagonal(dim1=1, dim2=2)[..., None]
            mean[order:] = centred + centre
            variance[order:] = torch.einsum("tc,cdt->td", probs, variances)
            return mean, variance
        tracker = Tracker(self.plan, self.state, self.plan.seed)
        for t, row in enumerate(track.rows.y.split(1)):
            if t >= order:
                _, draws = tracker._simulate(1, self.plan.particles + 1)
                variance[t], mean[t] = torch.var_mean(draws[0], 0)
            tracker._step(row)
        return mean, variance

    def _is_whole(self, track: Track) -> bool:
        return self.plan.noise is None and bool(track.modelled.any() and track.usable.all())
