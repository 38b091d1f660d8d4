"""Fitting the maps to the error of free runs, by Levenberg-Marquardt steps.

EM makes a system predict one step well, and such a system may still simulate badly.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchem.latent.e_step import Expectations, System
from torchem.latent.simulation import bounds_of
from torchem.latent.validation import Runs
from torchem.numerics.scaling import Scaling

MOST_WEIGHTS, MOST_ROWS, MOST_RUNS, ATTEMPTS = 1500, 4096, 64, 6
#: The most correlation between neighbouring errors that is allowed for.
MOST_MEMORY = 0.7
#: The prior spreads of the other weights, in the same units as the heights, and of a first state.
LEEWAY, FIRST_LEEWAY = 2.0, 0.3


class Tuning(NamedTuple):
    """What one round of steps hands to the next."""

    damping: float = 1e-2
    #: The prior spread of a kernel's height, in standard deviations of one step of its result.
    #: Zero takes it from the heights themselves.
    height: float = 0.0


class _Point(NamedTuple):
    system: System
    #: The free weights of f and of g, and each run's first state.
    unknowns: Tensor
    z: Tensor
    errors: Tensor


def free_weights(system: System) -> Tensor:
    return torch.cat([system.f.free_weights, system.g.free_weights])


class Refinement:
    def __init__(self, found: Expectations, horizon: int, anchor: Tensor) -> None:
        """`anchor` holds the `free_weights` that EM found."""
        system, logs, states = found.system, found.logs, found.states.mean
        most = min(MOST_RUNS, MOST_ROWS // min(horizon, max(logs.rows.lengths)))
        runs = Runs.of(logs.rows.spans, horizon, most, states.device)
        self._system, self._u, self._y = system, logs.u[runs.rows], runs.targets(logs)
        self._scale, self._bounds = Scaling.of(logs.rows.y).scale, bounds_of(states)
        firsts = states[runs.rows[0]]
        parts = system.f.free_weights, system.g.free_weights, firsts.flatten()
        self._sizes, self._first = [*map(len, parts)], torch.cat(parts)
        moves = Scaling.of(states.diff(dim=0)).scale
        bends = [
            torch.where(part.bends < 0, 0, spread[part.bends] ** -2)
            for part, spread in ((system.f, moves), (system.g, self._scale))
        ]
        self._on_heights = torch.cat([*bends, 0 * parts[2]])
        # The other weights, and the first states, are held near what EM found.
        z = torch.cat([states, logs.u], 1)[:: -(-len(states) // 256)]
        held = [
            (part.sensitivities(z) / (LEEWAY * spread[:, None])).square().sum(1).mean(0)
            for part, spread in ((system.f, moves), (system.g, self._scale))
        ]
        held.append((FIRST_LEEWAY * Scaling.of(states).scale).pow(-2).repeat(len(firsts)))
        self._on_others = torch.cat(held) * (self._on_heights == 0)
        self._centre = torch.cat([anchor, parts[2]]) * (self._on_heights == 0)

    def _run(self, unknowns: Tensor) -> _Point:
        of_f, of_g, firsts = unknowns.split(self._sizes)
        f, g = self._system.f.with_free_weights(of_f), self._system.g.with_free_weights(of_g)
        x, visited = firsts.view(self._u.shape[1], -1), []
        for u in self._u:
            visited.append(torch.cat([x.clamp(*self._bounds), u], 1))
            x = f(visited[-1])
        z = torch.stack(visited)
        errors = (self._y - g(z.flatten(0, 1)).view_as(self._y)) / self._scale
        errors = errors.nan_to_num(1e6).masked_fill(self._y.isnan(), 0).flatten()
        return _Point(self._system._replace(f=f, g=g), unknowns, z, errors)

    def _normal_equations(self, point: _Point) -> tuple[Tensor, Tensor]:
        """J'J and J'e, with J the Jacobian of the free runs' outputs."""
        (steps, runs, _), z = point.z.shape, point.z.flatten(0, 1)
        f, g, states = point.system.f, point.system.g, len(point.system.mu)
        F = f.slopes(z)[:, :, :states].unflatten(0, (steps, runs))
        F = F * (point.z[..., None, :states] != self._bounds[:, None, None, None]).all(0)
        pushes = f.sensitivities(z).unflatten(0, (steps, runs))
        # How each state depends on f's weights and on its run's first state.
        reach = z.new_zeros(steps, runs, states, self._sizes[0] + states)
        reach[0, :, :, -states:] = torch.eye(states, device=z.device)
        reach[1:, :, :, :-states] = pushes[:-1]
        for t in range(steps - 1):
            reach[t + 1].baddbmm_(F[t], reach[t])
        through = g.slopes(z)[:, :, :states] @ reach.flatten(0, 1)
        own_run = torch.eye(runs, device=z.device).repeat(steps, 1)[:, None, :, None]
        of_firsts = (through[:, :, None, -states:] * own_run).flatten(2)
        J = torch.cat([through[..., :-states], g.sensitivities(z), of_firsts], 2)
        J = (J * (~self._y.isnan() / self._scale).flatten(0, 1)[..., None]).flatten(0, 1)
        return J.T @ J, J.T @ point.errors

    def _noise(self, point: _Point) -> Tensor:
        """The errors' variance, times the number of rows over which one error lasts."""
        errors = point.errors.view(len(self._y), -1)
        correlation = (errors[1:] * errors[:-1]).sum() / errors.square().sum()
        memory = correlation.nan_to_num().clamp(0, MOST_MEMORY)
        return errors.square().sum() / (~self._y.isnan()).sum() * (1 + memory) / (1 - memory)

    def improved(self, tuning: Tuning, steps: int) -> tuple[System, Tuning]:
        point, (damping, height) = self._run(self._first), tuning
        if not height:
            kernels = (self._on_heights > 0).sum().clamp(min=1)
            height = max(0.3, 2 * float(self._on_heights @ self._first.square() / kernels) ** 0.5)
        for _ in range(steps):
            noise = self._noise(point)
            prior = noise * (self._on_heights / height**2 + self._on_others)
            normal, pull = self._normal_equations(point)
            pull -= prior * (point.unknowns - self._centre)
            scale = (normal.diagonal() + prior).clamp(min=1e-300).rsqrt()
            normal = (normal + prior.diag()) * torch.outer(scale, scale)
            for _ in range(ATTEMPTS):
                stiff = normal + torch.full_like(scale, damping).diag()
                step = torch.linalg.solve_ex(stiff, pull * scale).result * scale
                candidate = self._run(point.unknowns + step.nan_to_num(0, 0, 0))
                if self._cost(candidate, prior) < self._cost(point, prior):
                    point, damping = candidate, max(damping / 5, 1e-10)
                    break
                damping = min(6 * damping, 1e3)
            # MacKay's update of the prior, from the heights that the runs pin down.
            loose = torch.linalg.pinv(normal, hermitian=True).diagonal() * prior * scale.square()
            pinned = (1 - loose)[self._on_heights > 0].sum()
            wanted = (self._on_heights @ point.unknowns.square() / pinned).sqrt().nan_to_num(height)
            height = float(wanted.clamp(0.7 * height, 1.4 * height).clamp(0.01, 100))
        return point.system, Tuning(damping, height)

    def _cost(self, point: _Point, prior: Tensor) -> float:
        return float(point.errors @ point.errors + prior @ (point.unknowns - self._centre).square())
