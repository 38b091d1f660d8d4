"""A linear system in other axes, with one more state, or with an integrator."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.latent.basis import Basis
from torchem.latent.start import LEAST_NOISE
from torchem.latent.system import System
from torchem.numerics.gaussian import identity_like, inverse_factor
from torchem.numerics.statistics import Scaling


def with_extra_state(system: System, z: Tensor, pole: float, generator: torch.Generator) -> System:
    """The linear system with one more state, which low-passes a mix of z and drives nothing yet."""
    f, g = system.maps
    assert isinstance(f, Basis) and isinstance(g, Basis)
    n, scaling = len(system.mu), Scaling.of(z)
    mix = torch.randn(z.shape[1], generator=generator, device="cpu").to(z) / z.shape[1] ** 0.5
    mix = (1 - pole) * mix / scaling.scale

    def wider(slope: Tensor, offset: Tensor) -> Basis:
        weights = torch.cat([pad(slope[:, :n], (0, 1)), slope[:, n:], offset[:, None]], 1)
        return Basis.linear(weights, torch.ones_like(weights).bool())

    f = wider(torch.cat([f.slope, mix[None]]), torch.cat([f.offset, -mix[None] @ scaling.offset]))
    f.weights[n, n], unit = pole, z.new_ones(1, 1)
    Q = torch.block_diag(system.Q, LEAST_NOISE * (1 - pole) ** 2 * unit)
    mu, Pi = pad(system.mu, (0, 1)), torch.block_diag(system.Pi, unit)
    return System(f, wider(g.slope, g.offset), Q, system.R, mu, Pi)


def in_canonical_axes(system: System, states: Tensor) -> tuple[System, Tensor]:
    """The same linear system in x̃ = T (x − mean): white states, from the slowest to the fastest."""
    centre = states.mean(0)
    whiten = inverse_factor(
        (states - centre).T @ (states - centre) / len(states) + 1e-9 * system.Pi
    )
    steps = states.diff(dim=0) @ whiten.T
    return _in_axes(system, states, torch.linalg.eigh(steps.T @ steps).eigenvectors.T @ whiten)


def _in_axes(system: System, states: Tensor, T: Tensor) -> tuple[System, Tensor]:
    f, g = system.maps
    assert isinstance(f, Basis) and isinstance(g, Basis)
    centre, n = states.mean(0), len(system.mu)

    def moved(old: Basis) -> Tensor:
        on_state, rest = old.slope[:, :n], old.slope[:, n:]
        offset = old.offset + on_state @ centre
        return torch.cat([on_state @ torch.linalg.inv(T), rest, offset[:, None]], 1)

    f = Basis.linear(T @ (moved(f) - pad(centre[:, None], (f.slope.shape[1], 0))), f.free)
    g = Basis.linear(moved(g), g.free)
    Q, mu, Pi = T @ system.Q @ T.T, T @ (system.mu - centre), T @ system.Pi @ T.T
    return System(f, g, Q, system.R, mu, Pi), (states - centre) @ T.T


def distance_from_integrator(system: System) -> float:
    """How near to 1 a pole of the linear system lies."""
    assert isinstance(system.f, Basis)
    return float((torch.linalg.eigvals(system.f.slope[:, : len(system.mu)]) - 1).abs().min())


def with_integrator(system: System, states: Tensor) -> System:
    """The nearest linear system whose first state is a pure sum, on which no step depends.

    That state lies along the direction v that the dynamics change least, and A v becomes v.
    """
    system, states = in_canonical_axes(system, states)
    assert isinstance(system.f, Basis)
    identity = identity_like(system.Q)
    T = torch.linalg.svd(system.f.slope[:, : len(identity)] - identity).Vh.flip(0)
    system, _ = _in_axes(system, states, T)
    weights, free = system.f.weights.clone(), torch.ones_like(system.f.weights).bool()
    weights[:, 0], free[:, 0] = identity[0], False
    return system._replace(f=Basis.linear(weights, free))
