"""The E-step under noise or many gaps: means over paths that particles draw."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchem.errors import TorchemError
from torchem.numerics import kalman
from torchem.numerics.kalman import Affine, Gaussians
from torchem.switching import particles
from torchem.switching.marginal import MarginalFilter
from torchem.switching.particles import Condensation, Density, Draws, ParticleFilter, Random
from torchem.switching.settings import Plan
from torchem.switching.track import Expectations, Moments, Parameters, Positions, Track

#: The particles for each path that a smoother draws, and for each that the marginal one looks at.
PER_PATH, PER_CANDIDATE = 256, 64
FEWEST_PATHS, FEWEST_CANDIDATES = 8, 32
_CHUNK_ROWS = 20_000


def _first_state(parameters: Parameters, track: Track) -> Gaussians:
    """The state after a sequence's first rows, from those rows alone."""
    if not track.order:
        return Gaussians(0 * parameters.R, parameters.R.diag())
    rows = slice(track.order)
    variance = torch.where(track.x[rows].isnan(), track.scaling.scale.square(), parameters.R)
    return Gaussians(track.filled[rows].flip(0).flatten(), variance.flip(0).flatten().diag())


def particle_filter(
    plan: Plan, parameters: Parameters, track: Track, random: Random
) -> ParticleFilter:
    """Standing after the first rows of one sequence."""
    dynamics, first = parameters.about(track.scaling.offset), _first_state(parameters, track)
    if not callable(plan.noise) and plan.inference != "ancestry":
        return MarginalFilter(dynamics, parameters.R, first, plan.particles, random)
    states = first.mean + random.normal(plan.particles, dynamics.size) * first.variance.sqrt()
    return Condensation(dynamics, _density(plan, parameters, track), states, random)


def observed(plan: Plan, track: Track) -> Tensor:
    """The rows as the filters take them."""
    return track.rows.y if callable(plan.noise) else track.x


def _density(plan: Plan, parameters: Parameters, track: Track) -> Density:
    noise, variances = plan.noise, parameters.R.tolist()

    def gaussian(z: Tensor, x: Tensor) -> Tensor:
        total, log_densities = 0.0, x.new_zeros(len(x))
        for value, column, variance in zip(z.tolist(), x.T, variances, strict=True):
            if not math.isnan(value):
                error = column - value
                log_densities.addcmul_(error, error, value=-0.5 / variance)
                total -= math.log(2 * math.pi * variance) / 2
        return log_densities.add_(total)

    def users(z: Tensor, x: Tensor) -> Tensor:
        assert callable(noise)
        densities = noise(
            z if len(z) == track.dim else z.view(-1, track.dim), x + track.scaling.offset
        )
        if not isinstance(densities, Tensor) or densities.shape != x.shape[:1]:
            raise TorchemError(f"noise(z, x) must return a tensor of shape ({len(x)},).")
        return densities

    return users if callable(noise) else gaussian


def expect_noisy(
    plan: Plan, parameters: Parameters, track: Track, seed: int, effort: int = 1
) -> Expectations:
    """The E-step by particles, for one sequence. `effort` multiplies the paths that are drawn."""
    random, order = Random(seed, track.x.device), track.order
    dynamics, z = parameters.about(track.scaling.offset), track.x[order:]
    if dynamics.classes == 1 and not callable(plan.noise):
        draws, total = given_classes(parameters, track, torch.zeros_like(z[:, :1]).long())
        return summary(draws, track, 1, total)
    running = particle_filter(plan, parameters, track, random)
    paths = effort * max(FEWEST_PATHS, plan.particles // PER_PATH)
    candidates = max(FEWEST_CANDIDATES, plan.particles // PER_CANDIDATE)
    allowed = None if track.allowed is None else track.allowed[order:]
    if isinstance(running, MarginalFilter):
        classes = running.smoothed_classes(z, allowed, candidates, paths)
        draws, _ = given_classes(parameters, track, classes)
    else:
        assert isinstance(running, Condensation)
        clouds = running.clouds(observed(plan, track)[order:], allowed)
        if plan.inference == "ancestry":
            draws = particles.ancestries(clouds, 16 * paths, random)
        else:
            draws = particles.backward_samples(dynamics, clouds, paths, random)
    return summary(draws, track, dynamics.classes, running.log_likelihood)


def given_classes(parameters: Parameters, track: Track, classes: Tensor) -> tuple[Draws, float]:
    """The Kalman smoother along each column of classes, and the first one's log-likelihood."""
    F, c, Q = parameters.about(track.scaling.offset).on_state
    first, parts, total = _first_state(parameters, track), [], []
    z = pad(track.x[track.order :], (0, 0, 1, 0), value=math.nan)
    for some in classes.T.split(_CHUNK_ROWS // len(z) + 1):
        into = Affine(*(part[pad(some, (1, 0)).flatten()] for part in (F, c, Q)))
        for part, start in zip(into, (0 * F[0], *first), strict=True):
            part[:: len(z)] = start
        y = z.repeat(len(some), 1)
        H = torch.eye(track.dim, F.shape[1], dtype=z.dtype, device=z.device)
        seen = Affine(H.expand(len(y), -1, -1), 0 * H[:, 0], parameters.R.diag())
        filtered = kalman.filter_states(into, seen, y)
        total.append(filtered.log_densities[: len(z)].sum())
        states, lagged = kalman.smooth_states(into.slope, filtered)
        parts.append(
            [moment.unflatten(0, (-1, len(z))).transpose(0, 1) for moment in (*states, lagged)]
        )
    means, covariances, lagged = (torch.cat(pieces, 1) for pieces in zip(*parts, strict=True))
    return Draws(classes, means, (covariances, lagged)), float(total[0])


def summary(draws: Draws, track: Track, classes: int, log_likelihood: float) -> Expectations:
    """The moments as means over the draws, with the states' covariances where those are known."""
    dim, count = track.dim, draws.states.shape[1]
    members = one_hot(draws.classes, classes).double()
    stacked = pad(torch.cat([draws.states[1:, :, :dim], draws.states[:-1]], 2), (0, 1), value=1)
    by_class = (members[..., None] * stacked[:, :, None]).flatten(0, 1).flatten(1)
    products = (by_class.T @ stacked.flatten(0, 1)).unflatten(0, (classes, -1))
    variances = draws.states.var(1, correction=0)
    if draws.covariances is not None:
        P, lagged = draws.covariances
        cross = lagged[:-1, :, :, :dim]
        top = torch.cat([P[1:, :, :dim, :dim], cross.mT], 3)
        bottom = torch.cat([cross, P[:-1]], 3)
        products[:, :-1, :-1] += torch.einsum("tdc,tdij->cij", members, torch.cat([top, bottom], 2))
        variances = variances + P.diagonal(dim1=2, dim2=3).mean(1).clamp(min=0)
    if not track.order:
        used = [*range(dim), -1]
        products = products[:, used][:, :, used]
    x, variance = (
        torch.cat([part[0].view(-1, dim).flip(0)[: track.order], part[1:, :dim]])
        for part in (draws.states.mean(1), variances)
    )
    squares = (track.x - x).square() + variance
    steps = torch.einsum("tdi,tdj->ij", members[:-1], members[1:]) / count
    errors = squares.nansum(0), (~squares.isnan()).sum(0).double()
    moments = Moments(products / count, steps, members[0].mean(0), *errors)
    return Expectations(moments, log_likelihood, members.mean(1), Positions(x, variance))
