"""Fitting the maps to the error of free runs: multiple shooting, by Levenberg-Marquardt steps.

EM makes a system predict one step well, and such a system may still simulate badly. Each run's
first state is an unknown too; those are eliminated run by run, so many short runs cost no more.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.latent import loops, simulation
from torchem.latent.basis import Basis, Network
from torchem.latent.e_step import run_filter
from torchem.latent.maps import Prior
from torchem.latent.simulation import Runs
from torchem.latent.start import step_sizes
from torchem.latent.system import Data, System, mean_and_covariance
from torchem.numerics.compiling import array
from torchem.numerics.gaussian import identity_like
from torchem.numerics.kalman import times
from torchem.numerics.statistics import Scaling

ATTEMPTS, FIRST_DAMPING = 8, 1.0
#: The largest lag-one autocorrelation of the errors that is allowed for.
MOST_CORRELATION = 0.8
#: The prior's standard deviations are revised this often, by at most this factor, and as if each
#: group had this many more weights of the present size.
REVISE_EVERY, REVISION, INERTIA = 4, 1.5, 1.0
#: It stops after this many steps in a row that lower the objective by less than this share.
PATIENCE, TOLERANCE = 3, 1e-4
#: The prior on a run's first state is the filter's, widened by this share of the states' standard
#: deviation. With a free start, an unstable mode could fit any short run.
FIRST_STD = 0.3


class _Point(NamedTuple):
    system: System
    weights: Tensor
    starts: Tensor
    z: Tensor
    errors: Tensor


def stable(system: System, states: Tensor) -> System:
    """With the poles moved into the unit circle, which keeps a network's states bounded too.

    Kernels cancel part of their linear term, so they are left alone, as is a given structure.
    """
    f, n = system.f, len(system.mu)
    if not (isinstance(f, Basis) and (f.is_linear or isinstance(f, Network))):
        return system
    held = 0 if f.free.all() else 1 if f.integrates else n
    if held == n:
        return system
    poles, axes = torch.linalg.eig(f.slope[held:, held:n])
    if poles.abs().max() <= 1:
        return system
    inward = poles / poles.abs().clamp(min=1) - poles
    change = pad((axes * inward @ torch.linalg.pinv(axes)).real, (held, 0, held, 0))
    offset = -change @ (states.mean(0) - f.origin[:n])
    moved = torch.cat([pad(change, (0, len(f.origin) - n)), offset[:, None]], 1)
    return system._replace(f=f.with_weights(f.weights + pad(moved, (len(f.centres), 0))))


def prior_of(system: System, data: Data, states: Tensor) -> Prior:
    """Over the free weights of f and then of g, scaled to the data."""
    arguments = Scaling.of(torch.cat([states, data.u], 1)).scale
    of_f = system.f.prior(arguments, step_sizes(states))
    of_g = system.g.prior(arguments, Scaling.of(data.rows.y).scale)
    of_g = of_g._replace(group=(of_g.group + len(arguments) + 1) * (of_g.group > 0))
    return Prior(*map(torch.cat, zip(of_f, of_g, strict=True)))


class Refinement:
    """Minimises, over the weights θ and each run's first state s,

        Σ_t e_t' Λ e_t + |(θ − prior mean) / prior std|² + Σ_runs (s − m)' P⁻¹ (s − m)

    where e is the error of the free runs, Λ its `_precision`, and N(m, P) the prior on s.
    """

    def __init__(
        self, system: System, prior: Prior, data: Data, states: Tensor, runs: Runs
    ) -> None:
        self.prior, self._runs, self._states = prior, runs, states
        self._u, self._y = data.u[runs.rows], data.rows.y[runs.rows]
        self._seen, self._run = ~self._y.isnan(), runs.firsts.cumsum(0) - 1
        self._bounds = simulation.bounds_of(system, states)
        self._least_variance = 1e-14 * Scaling.of(data.rows.y).scale.square()
        self._first_mean, P = run_filter(system, data, tol=0.05).filtered.predicted.take(
            runs.starts
        )
        self._first_precision = torch.linalg.inv(
            P + FIRST_STD**2 * mean_and_covariance(states, system.Q).covariance
        )
        self._point = self._at(system, system.free_weights, states[runs.starts])

    @property
    def system(self) -> System:
        return self._point.system

    @property
    def states(self) -> Tensor:
        """For all the rows: along the runs, and elsewhere as they were given."""
        along_runs = self._point.z[:, : self._states.shape[1]]
        return self._states.index_copy(0, self._runs.rows, along_runs)

    def _at(self, like: System, weights: Tensor, starts: Tensor) -> _Point:
        system = stable(like.with_free_weights(weights.nan_to_num(0, 0, 0)), self._states)
        z, outputs = simulation.run(system, starts, self._runs.firsts, self._u, self._bounds)
        errors = torch.where(self._seen, self._y - outputs, 0)
        return _Point(system, system.free_weights, starts, z, errors)

    def _precision(self) -> Tensor:
        """(1 − ρ) / (1 + ρ) / variance for each output, since errors of correlation ρ tell less."""
        errors = self._point.errors
        squares = errors.square().sum(0)
        correlation = (
            ((errors[1:] * errors[:-1]).sum(0) / squares).nan_to_num().clamp(0, MOST_CORRELATION)
        )
        return (
            (1 - correlation)
            / (1 + correlation)
            / (squares / self._seen.sum(0)).fmax(self._least_variance)
        )

    def _objective(self, point: _Point, precision: Tensor) -> float:
        weights = (point.weights - self.prior.mean) / self.prior.spread
        gaps = point.starts - self._first_mean
        starts = (gaps * times(self._first_precision, gaps)).sum()
        return float(point.errors.square().sum(0) @ precision + weights @ weights + starts)

    def _normal_equations(self, precision: Tensor) -> tuple[Tensor, Tensor]:
        """[J'e, J'J] with the prior: the weights' rows, and each run's for its first state."""
        point, done, root = self._point, 0, self._seen * precision.sqrt()
        (runs, n), count = point.starts.shape, len(point.weights)
        shared, of_runs = (
            root.new_zeros(count, count + 1),
            array(root.new_zeros(runs, n, count + n)),
        )
        errors, gradients = point.errors * root, []
        for J in simulation.jacobians(point.system, point.z, self._runs.firsts):
            rows, done = slice(done, done + len(J)), done + len(J)
            loops.add_runs(array(J.mul_(root[rows, :, None])), array(self._run[rows]), n, of_runs)
            flat = J.flatten(0, 1)[:, :count]
            shared[:, 1:].addmm_(flat.T, flat)
            shared[:, 0] += errors[rows].flatten() @ flat
            gradients.append((errors[rows, :, None] * J[..., count:]).sum(1))
        gradient = torch.zeros_like(point.starts).index_add_(0, self._run, torch.cat(gradients))
        gradient -= times(self._first_precision, point.starts - self._first_mean)
        each = torch.cat([gradient[..., None], torch.from_numpy(of_runs).to(gradient)], 2)
        each[..., -n:] += self._first_precision
        shared[:, 0] -= (point.weights - self.prior.mean) / self.prior.spread.square()
        shared[:, 1:] += self.prior.spread.pow(-2).diag()
        return shared, each

    def _reduced(self, precision: Tensor) -> tuple[Tensor, Tensor]:
        """The Schur complement that eliminates the first states, and what gives those back."""
        (shared, each), n = self._normal_equations(precision), self._states.shape[1]
        solved = torch.linalg.solve_ex(each[..., -n:], each[..., :-n]).result
        return shared - each[..., 1:-n].flatten(0, 1).T @ solved.flatten(0, 1), solved

    def information(self) -> Tensor:
        """The Gauss-Newton information of the runs about the weights, in units of their prior."""
        shared, _ = self._reduced(self._precision())
        normal, spread = shared[:, 1:], self.prior.spread
        return normal * spread * spread[:, None] - identity_like(normal)

    def improve(self, steps: int) -> None:
        """Up to this many steps of (J'J + damping·diag(J'J))⁻¹ J'e, with the prior in J and e."""
        damping, idle = FIRST_DAMPING, 0
        for step in range(steps):
            point, precision = self._point, self._precision()
            shared, solved = self._reduced(precision)
            objective, normal = self._objective(point, precision), shared[:, 1:]
            for _ in range(ATTEMPTS):
                factor = torch.linalg.cholesky_ex(normal + (damping * normal.diagonal()).diag()).L
                move = torch.cholesky_solve(shared[:, :1], factor)[:, 0]
                starts = point.starts + solved[..., 0] / (1 + damping) - solved[..., 1:] @ move
                new = self._at(point.system, point.weights + move, starts)
                if (gain := objective - self._objective(new, precision)) > 0:
                    self._point, damping = new, max(damping / 4, 1e-14)
                    break
                damping *= 5
            idle = 0 if gain > TOLERANCE * objective else idle + 1
            if idle >= PATIENCE or not gain > 0:
                return
            if step % REVISE_EVERY == REVISE_EVERY - 1 and self.prior.group.any():
                self._update_prior(normal)

    def _update_prior(self, normal: Tensor) -> None:
        """The evidence update of MacKay (1992): a group's prior variance ← Σ (θ − mean)² / γ.

        γ = Σ (1 − posterior variance / prior variance) is its effective number of parameters.
        """
        mean, spread, group = self.prior.mean, self.prior.spread, self.prior.group.long()
        factor, failed = torch.linalg.cholesky_ex(normal * spread * spread[:, None])
        if not failed:
            effective = group.bincount(1 - torch.cholesky_inverse(factor).diagonal())
            squares = group.bincount(((self._point.weights - mean) / spread).square())
            factors = ((squares + INERTIA) / (effective + INERTIA)).sqrt().nan_to_num(1)
            factors = factors.clamp(1 / REVISION, REVISION)
            self.prior = self.prior._replace(
                spread=spread * pad(factors[1:], (1, 0), value=1)[group]
            )
