"""What a trained switching model infers of one sequence."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchem.core.sequences import Sequences
from torchem.errors import TorchemError
from torchem.switching.e_step import exact, expect, is_exact, noisy
from torchem.switching.markov import best_path
from torchem.switching.settings import Plan
from torchem.switching.state import State
from torchem.switching.track import Expectations, Track
from torchem.switching.tracker import Regimes, Tracker

# EM averages over all rows, and needs fewer paths than one row's probabilities do.
SMOOTHING_EFFORT = 4
#: The latest rows from which a forecast starts.
FORECAST_MEMORY = 300


class Inference(NamedTuple):
    plan: Plan
    state: State

    def expect(self, track: Track, turn: int, effort: int = 1) -> Expectations:
        return expect(self.plan, self.state.parameters, track, turn, effort)

    def smooth(self, track: Track) -> Regimes:
        if not track.modelled.any():
            return self.filter(track)
        found, parameters = self.expect(track, 0, SMOOTHING_EFFORT), self.state.parameters
        x, spread = found.positions or (track.x, 0 * track.x)
        if x.isnan().any():
            draws, _ = noisy.given_classes(parameters, track, found.probs.argmax(1, keepdim=True))
            bridged = noisy.summary(draws, track, len(self.plan.orders), 0.0).positions
            assert bridged is not None
            x, spread = (torch.where(x.isnan(), *pair) for pair in zip(bridged, (x, spread)))
        probs = torch.cat([found.probs[:1].expand(track.order, -1), found.probs])
        return Regimes(probs, x + track.scaling.offset, spread.sqrt())

    def segment(self, track: Track, whole_path: bool) -> Tensor:
        """The most rows right, or the likeliest path, among the paths that M allows."""
        parameters, order = self.state.parameters, track.order
        if whole_path and track.modelled.any() and is_exact(self.plan, track):
            scores = exact.log_densities(parameters, track)
            scores[0] += parameters.first_law.log()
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
            first = parameters.first_law.expand(track.order, -1)
            probs = torch.cat([first, exact.classes_of(parameters, track).filtered])
            return Regimes(probs, track.rows.y, 0 * track.x)
        tracker = self.tracker(self.plan.seed)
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
            spreads = (each - centred.T).square() + dynamics.Q.diagonal(dim1=1, dim2=2)[..., None]
            mean[order:] = centred + centre
            variance[order:] = torch.einsum("tc,cdt->td", probs, spreads)
            return mean, variance
        tracker = self.tracker(self.plan.seed)
        for t, row in enumerate(track.rows.y.split(1)):
            if t >= order:
                _, draws = tracker._run_on(1, self.plan.particles + 1)
                variance[t], mean[t] = torch.var_mean(draws[0], 0)
            tracker._step(row)
        return mean, variance

    def _is_whole(self, track: Track) -> bool:
        return self.plan.noise is None and bool(track.modelled.any() and track.usable.all())

    def tracker(self, seed: int | None) -> Tracker:
        parameters = self.state.parameters
        z = parameters.R.new_empty(0, self.state.format.outputs)
        rows = Sequences(z, z[:, :0], [0])
        empty = Track(rows, len(parameters.R), self.plan.order, self.state.scaling)
        return Tracker(self.plan, parameters, self.state.format, empty, seed)

    def after(self, track: Track, seed: int | None) -> Tracker:
        rows, tracker = track.rows, self.tracker(seed)
        if len(rows.lengths) > 1 or len(rows.y) < self.plan.order:
            raise TorchemError(
                f"Give a single sequence, no shorter than the order of {self.plan.order}."
            )
        for row in rows.y[-FORECAST_MEMORY:]:
            tracker._step(row[None])
        return tracker
