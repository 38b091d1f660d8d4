"""The E-step: an extended Kalman smoother (Ghahramani and Roweis 1999, section 2).

    x_{t+1} = f(x_t, u_t) + N(0, Q)        y_t = g(x_t, u_t) + N(0, R)        x_0 ~ N(μ, Π)

The extended filter linearises at its own estimates, which for built-in maps is a compiled loop. A
module is slow row by row, so it gets sweeps, each linearised at the last one's, until they agree.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.latent import loops
from torchem.latent.basis import Network
from torchem.latent.maps import Map
from torchem.latent.system import Data, System
from torchem.numerics import kalman
from torchem.numerics.compiling import array, tensors
from torchem.numerics.kalman import Affine, Filtered, Gaussians

SWEEPS = 12
#: The first rows of a new sequence that get an iterated smoother, and its iterations.
OPENING, OPENING_SWEEPS = 50, 4


class FilterPass(NamedTuple):
    """The filter's result, and the linearisations that it used."""

    filtered: Filtered
    #: Each row of y given the rows before it.
    forecasts: Gaussians
    #: The Jacobians in the state: of f from the row before to this one, and of g at this one.
    F: Tensor
    H: Tensor

    @property
    def means(self) -> Tensor:
        """Where g and f are linearised."""
        return torch.stack([self.filtered.predicted.mean, self.filtered.updated.mean])

    def outputs(self, states: Gaussians) -> Gaussians:
        """The distribution of y, noise included, under these states in place of the predicted."""
        predicted = self.filtered.predicted
        change = Gaussians(states.mean - predicted.mean, states.covariance - predicted.covariance)
        return Affine(self.H, self.forecasts.mean, self.forecasts.covariance).of(change)


def linearised(
    function: Map, noise: Tensor, x: Tensor, u: Tensor, input_variance: Tensor
) -> Affine:
    """The map to first order about x, with the variance of filled-in inputs added to its noise.

    slope = ∂f/∂x        offset = f(x, u) − slope·x        noise += ∂f/∂u diag(variance) ∂f/∂u'
    """
    z = torch.cat([x, u], 1)
    of_x, of_u = function.slopes(z).split([x.shape[1], u.shape[1]], 2)
    noise = noise.expand(len(x), -1, -1)
    if input_variance.any():
        noise = noise + (of_u * input_variance[:, None]) @ of_u.mT
    return Affine(of_x, function(z) - kalman.times(of_x, x), noise)


def run_filter(
    system: System, data: Data, guess: Tensor | None = None, tol: float = 1e-7
) -> FilterPass:
    """The extended Kalman filter, with F and H the Jacobians of f and g at the latest mean.

        predict:  m⁻ = f(m, u)                P⁻ = F P F' + Q
        update:   S = H P⁻ H' + R             K = P⁻ H' S⁻¹
                  m = m⁻ + K (y − g(m⁻, u))   P = P⁻ − K S K'

    Only a module's sweeps use `guess`, the `means` of an earlier pass, and `tol`, which is in the
    states' standard deviations.
    """
    rows, n = len(data.u), len(system.mu)
    if (f := system.f.packed) and (g := system.g.packed):
        parameters = system.Q, system.R, system.mu, system.Pi
        given = map(
            array, (*parameters, data.rows.y, data.u, data.input_variance, data.rows.firsts)
        )
        m, P, log_densities, mean, S, F, H = tensors(loops.extended_filter(f, g, *given), data.u)
        filtered = Filtered(Gaussians(m[0], P[0]), Gaussians(m[1], P[1]), log_densities)
        return FilterPass(filtered, Gaussians(mean, S), F[..., :n], H[..., :n])
    means = system.mu.repeat(2, rows, 1) if guess is None else guess.clone()
    return _iterated_filter(system, data, means, slice(0, rows), tol, None)


def _iterated_filter(
    system: System, data: Data, means: Tensor, rows: slice, tol: float, prior: Gaussians | None
) -> FilterPass:
    """Sweep these rows until `means` agrees with the result. `prior` is for the first of them."""
    length = rows.stop - rows.start
    # Each sweep settles at least one more of the two estimates of a row.
    for _ in range(SWEEPS if length > SWEEPS else 2 * length + 1):
        forward = _sweep(system, data, means[:, rows], rows, prior)
        new, std = forward.means, forward.filtered.predicted.variance.sqrt()
        converged = ((new - means[:, rows]).abs() <= tol * std + 1e-12 * new.abs()).all()
        means[:, rows] = torch.where(new.isfinite(), new, means[:, rows])
        if converged:
            return forward
    if length <= SWEEPS:
        return forward
    middle = rows.start + length // 2
    first = _iterated_filter(system, data, means, slice(rows.start, middle), tol, prior)
    transition = predicted_after(system, data, first, middle - 1)
    _iterated_filter(system, data, means, slice(middle, rows.stop), tol, transition)
    return _sweep(system, data, means[:, rows], rows, prior)


def predicted_after(system: System, data: Data, forward: FilterPass, row: int) -> Gaussians:
    """The state that follows this row of the data, at which the filter has ended."""
    last = forward.filtered.updated.take(slice(-1, None))
    u, input_variance = data.u[row, None], data.input_variance[row, None]
    step = linearised(system.f, system.Q, last.mean, u, input_variance)
    return Gaussians(*(part[0] for part in step.of(last)))


def _sweep(
    system: System, data: Data, means: Tensor, rows: slice, prior: Gaussians | None
) -> FilterPass:
    """One linear Kalman filter over these rows, with g and f linearised at `means`."""
    u, input_variance, firsts = data.u[rows], data.input_variance[rows], data.rows.firsts[rows]
    transition = linearised(system.f, system.Q, means[1], u, input_variance)
    F, c, Q = (part.roll(1, 0) for part in transition)
    if prior is not None:
        F[0], c[0], Q[0] = 0, prior.mean, prior.covariance
    F[firsts], c[firsts], Q[firsts] = 0, system.mu, system.Pi
    into, seen = Affine(F, c, Q), linearised(system.g, system.R, means[0], u, input_variance)
    filtered = kalman.filter_states(into, seen, data.rows.y[rows])
    return FilterPass(filtered, seen.of(filtered.predicted), F, seen.slope)


class Expectations(NamedTuple):
    """What the M-step needs: a Gaussian over each pair (x_t, x_{t+1}), given all the rows."""

    system: System
    data: Data
    forward: FilterPass
    states: Gaussians
    #: The covariance of each state with the next.
    lagged: Tensor
    log_likelihood: float


def smooth(
    system: System, data: Data, guess: Tensor | None = None, tol: float = 1e-7
) -> Expectations:
    """The E-step: the extended filter, then the Rauch-Tung-Striebel smoother.

    J_t = P_t F' (P⁻_{t+1})⁻¹                   m̂_t = m_t + J_t (m̂_{t+1} − m⁻_{t+1})
    Cov(x_t, x_{t+1}) = J_t P̂_{t+1}             P̂_t = P_t + J_t (P̂_{t+1} − P⁻_{t+1}) J_t'
    """
    forward = run_filter(system, data, guess, tol)
    total = float(forward.filtered.log_densities.sum())
    states, lagged = kalman.smooth_states(forward.F, forward.filtered)
    return Expectations(system, data, forward, states, lagged, total)


def smooth_if_finite(
    system: System, data: Data, tol: float, guess: Tensor | None = None
) -> Expectations | None:
    """None if the smoother diverges."""
    try:
        smoothed = smooth(system, data, guess, tol)
    except torch.linalg.LinAlgError:
        return None
    return smoothed if math.isfinite(smoothed.log_likelihood) else None


def with_smoothed_start(system: System, data: Data) -> System:
    """With a prior on the first state at which to linearise a network, for one sequence.

    From a vague prior, the extended filter grows overconfident in a wrong state. So the first rows
    get an iterated smoother. They will count twice, so the prior that they give is widened.
    """
    if not isinstance(system.f, Network):
        return system
    rows = slice(0, min(OPENING, data.rows.lengths[0]))
    data = data.take([rows])
    states = smooth(system, data, tol=0.05).states
    for _ in range(OPENING_SWEEPS):
        forward = _sweep(system, data, states.mean.expand(2, -1, -1), rows, None)
        states, _ = kalman.smooth_states(forward.F, forward.filtered)
    mean, covariance = states.mean[0], states.covariance[0]
    if not covariance.isfinite().all():
        return system
    return system._replace(mu=mean, Pi=4 * covariance + 1e-12 * system.Pi)
