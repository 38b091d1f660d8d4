"""Prediction with a fitted system: free runs of an ensemble, and online filtering."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.data.arrays import check_finite_run
from torchem.data.sequences import Sequences
from torchem.latent import simulation
from torchem.latent.candidates import Candidate
from torchem.latent.covariance import ParameterCovariance, kalman_gains
from torchem.latent.e_step import (
    Expectations,
    FilterPass,
    predicted_after,
    run_filter,
    with_smoothed_start,
)
from torchem.latent.settings import Plan
from torchem.latent.simulation import Runs
from torchem.latent.subspace import delayed
from torchem.latent.system import Data, System, guarded, mean_and_covariance
from torchem.numerics.kalman import Gaussians
from torchem.numerics.statistics import Scaling

#: The pairs of random runs behind a variance: fewer for a long run, and shared among members.
MOST_PAIRS, FEWEST_PAIRS, PAIR_ROWS = 128, 16, 2**20
#: With this many sequences, the prior on the first state holds for a new sequence too.
MANY_SEQUENCES = 10


class Mixing(NamedTuple):
    """How an ensemble's free runs become one. It is saved, so a model keeps its own numbers."""

    #: A member's weight falls by e for this much validation loss, and with this power of variance.
    temperature: float = 3.0
    power: float = 1.0
    #: The shares of the weight that are left out at each end. A member that disagrees is what
    #: shows the uncertainty of the model, so it counts for the variance.
    trim: float = 0.3
    variance_trim: float = 0.0

    def of(self, losses: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """For each row, with the weights w ∝ exp(−loss / temperature) / variance^power:

        mean = Σ w mean_k        variance = Σ w (variance_k + (mean_k − mean)²)
        """
        priors = ((losses.min() - losses) / self.temperature).exp()
        weights = priors[:, None, None] / variances**self.power
        mean = _trimmed_mean(means, weights, self.trim)
        return mean, _trimmed_mean(variances + (means - mean).square(), weights, self.variance_trim)


class Start(NamedTuple):
    """All that a member needs of the rows so far."""

    #: The predicted state of the row to come, and its Jacobian in the weights.
    state: Gaussians
    sensitivity: Tensor


class Fitted(NamedTuple):
    """The best system, with the rest of its ensemble and all that prediction needs."""

    system: System
    inputs: Scaling
    bounds: Tensor
    #: The `kind` of its candidate.
    kind: str
    #: A free run's squared errors over its variance, on held-out rows.
    excess: float
    #: The same system as it is used on new rows.
    for_new_rows: System
    #: The ensemble's other members, whose free runs are mixed with this one's.
    others: tuple["Fitted", ...] = ()
    covariance: ParameterCovariance | None = None
    delays: tuple[int, ...] = ()
    #: On the held-out rows.
    loss: float = 0.0
    mixing: Mixing = Mixing()

    @classmethod
    def of(cls, plan: Plan, smoothed: Expectations, kind: str, delays: list[int]) -> "Fitted":
        system, states = smoothed.system, smoothed.states
        start = Gaussians(system.mu, system.Pi)
        if not {"mu", "Pi"} & {*plan.given} and len(smoothed.data.rows.lengths) < MANY_SEQUENCES:
            # A new sequence may start anywhere that the training ones went.
            start = mean_and_covariance(states.mean, states.covariance.mean(0))
        new = system._replace(mu=start.mean, Pi=start.covariance)
        bounds = simulation.bounds_of(new, states.mean)
        new = guarded(new, states.mean, smoothed.data.u)
        return cls(system, smoothed.data.inputs, bounds, kind, 1.0, new, delays=tuple(delays))

    @classmethod
    def together(
        cls, plan: Plan, members: list[tuple[Candidate, Expectations]], delays: list[int]
    ) -> "Fitted":
        """The ensemble of these members, led by the first."""
        first, *others = (
            cls.of(plan, smoothed, member.kind, delays)._replace(
                covariance=ParameterCovariance.of(smoothed, member),
                loss=member.loss,
            )
            for member, smoothed in members
        )
        return first._replace(others=tuple(others))

    def data(self, rows: Sequences) -> Data:
        return Data(delayed(rows.to(self.bounds.device), list(self.delays)), self.inputs)

    def run_of(self, warmup: Tensor, u: Tensor) -> Data:
        """With no outputs after the warm-up."""
        y = pad(warmup, (0, 0, 0, len(u) - len(warmup)), value=torch.nan)
        return self.data(Sequences(y, u.to(y), [len(u)]))

    def free_run(
        self, data: Data, known: int, starts: Sequence[Start | None] = ()
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance of y for every row. The `known` first ones have their outputs."""
        members = self, *self.others
        pairs = max(FEWEST_PAIRS, min(MOST_PAIRS, PAIR_ROWS // len(data.u))) // len(members) + 1
        runs = [
            member._member_run(data, known, pairs, seed, start)
            for seed, (member, start) in enumerate(zip_longest(members, starts))
        ]
        mean, variance = runs[0]
        if self.others:
            losses = mean.new_tensor([member.loss for member in members])
            mean, variance = self.mixing.of(losses, *map(torch.stack, zip(*runs, strict=True)))
        # The variance is right one step ahead, and the errors pile up from there.
        with_extra_state = (variance[known:] - variance[known : known + 1]).clamp(min=0) * (
            self.excess - 1
        )
        return mean, torch.cat([variance[:known], variance[known:] + with_extra_state])

    def from_state(self, state: Gaussians) -> System:
        return self.for_new_rows._replace(mu=state.mean, Pi=state.covariance)

    def advanced(self, data: Data, start: Start | None) -> Start:
        """After these rows, which follow `start` or else begin a sequence."""
        forward = self._filter_warmup(data, len(data.u), start)[1]
        sensitivity = self._sensitivity(start)
        if self.covariance is not None:
            z = torch.cat([forward.filtered.updated.mean, data.u], 1)
            gains, _ = kalman_gains(forward, data)
            for _ in self.covariance.jacobians(self.for_new_rows, z, gains, sensitivity):
                pass
        return Start(self.next_state(data, forward), sensitivity)

    def next_state(self, data: Data, forward: FilterPass) -> Gaussians:
        return predicted_after(self.for_new_rows, data, forward, -1)

    def _sensitivity(self, start: Start | None) -> Tensor:
        if start is None:
            return simulation.no_sensitivity(self.system)
        return start.sensitivity.to("cpu", copy=True)

    def _filter_warmup(
        self, data: Data, known: int, start: Start | None = None
    ) -> tuple[Data, FilterPass]:
        """Filter the first rows and one more. For a linear system, that is the whole run."""
        system = self.from_state(start.state) if start else self.for_new_rows
        data = data if system.is_linear else data.take([slice(0, min(known + 1, len(data.u)))])
        system = with_smoothed_start(system, data) if known and not start else system
        return data, run_filter(system, data)

    def _member_run(
        self, data: Data, known: int, pairs: int, seed: int, start: Start | None
    ) -> tuple[Tensor, Tensor]:
        """This system's own mean and variance: exact if it is linear, and else by Monte Carlo."""
        system, (early, forward) = self.for_new_rows, self._filter_warmup(data, known, start)
        outputs, states = forward.outputs(forward.filtered.updated), forward.filtered.updated.mean
        mean, variance = outputs.mean, outputs.variance
        if len(mean) < len(data.u):
            first, runs = self._after_warmup(forward, data, known)
            z, centre = simulation.run(system, first.mean, runs.firsts, data.u[known:], self.bounds)
            generator, sums = torch.Generator().manual_seed(seed), 0 * torch.stack([centre] * 2)
            for some in simulation.draws(
                system, first, data, runs, self.bounds, pairs, generator, True
            ):
                sums += torch.stack([some - centre, (some - centre).square()]).sum(1) / (2 * pairs)
            # A refined system was fitted to make its noise-free run the best guess.
            shift = sums[0] * (self.kind != "refined")
            mean = torch.cat([mean[:known], centre + shift])
            variance = torch.cat([variance[:known], sums[1] - shift.square() + system.R.diagonal()])
            states = torch.cat([states[:known], z[:, : states.shape[1]]])
        if self.covariance is not None:
            gains, _ = kalman_gains(forward, early)
            gains = pad(gains, (0, 0, 0, 0, 0, len(states) - len(early.u)))
            z = torch.cat([states, data.u], 1)
            slopes = self.covariance.jacobians(system, z, gains, self._sensitivity(start))
            variance = variance + torch.cat([part.square().sum(2) for part in slopes])
            # Noise that was fitted along with the weights comes out too small.
            variance = variance / (1 - self.covariance.leverage)
        return mean, variance

    def _after_warmup(self, forward: FilterPass, data: Data, known: int) -> tuple[Gaussians, Runs]:
        rows = torch.arange(known, len(data.u), device=data.u.device)
        return forward.filtered.predicted.take(rows[:1]), Runs(rows, rows == known)

    def draws(
        self, data: Data, known: int, count: int, generator: torch.Generator | None
    ) -> Tensor:
        """Outputs after the warm-up, as (draws, rows, outputs)."""
        system = self.for_new_rows
        _, forward = self._filter_warmup(data, known)
        first, runs = self._after_warmup(forward, data, known)
        clean = torch.cat(
            [*simulation.draws(system, first, data, runs, self.bounds, count, generator)]
        )
        check_finite_run(clean.transpose(0, 1))
        noise = torch.randn(clean.shape, generator=generator, dtype=torch.float64, device="cpu")
        return clean + noise.to(clean) @ torch.linalg.cholesky(system.R).T


def _trimmed_mean(values: Tensor, weights: Tensor, trim: float) -> Tensor:
    """A weighted mean over the members, less `trim` of the weight at each end."""
    values, order = values.sort(0)
    shares = weights.nan_to_num(0, 0).gather(0, order)
    upper = (shares := shares / shares.sum(0)).cumsum(0)
    kept = upper.clamp(trim, 1 - trim) - (upper - shares).clamp(trim, 1 - trim)
    return torch.where(kept == 0, 0, kept * values).sum(0) / (1 - 2 * trim)
