"""Ways to change a linear system, or a network's linear path."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.latent.e_step import System
from torchem.latent.maps.basis import Basis
from torchem.latent.maps.network import Network
from torchem.latent.start import LEAST_NOISE
from torchem.numerics.gaussian import inverse_factor
from torchem.numerics.scaling import Scaling


def stable(system: System, states: Tensor) -> System:
    """With the poles drawn into the unit circle, which keeps a network's states bounded too.

    Kernels cancel part of their linear term, so they are left alone, as is a given structure.
    """
    f, n = system.f, len(system.mu)
    if not (isinstance(f, Basis) and (f.is_linear or isinstance(f, Network)) and f.free.all()):
        return system
    poles, axes = torch.linalg.eig(f.slope[:, :n])
    if poles.abs().max() <= 1:
        return system
    inward = poles / poles.abs().clamp(min=1) - poles
    change = (axes * inward @ torch.linalg.pinv(axes)).real
    offset = -change @ (states.mean(0) - f.origin[:n])
    moved = torch.cat([pad(change, (0, len(f.origin) - n)), offset[:, None]], 1)
    return system._replace(f=f.with_weights(f.weights + pad(moved, (len(f.centres), 0))))


def grown(system: System, z: Tensor, pole: float, generator: torch.Generator) -> System:
    """The linear system with one more state, which follows a mix of z and as yet moves nothing."""
    f, g, Q, R, mu, Pi = system
    assert isinstance(f, Basis) and isinstance(g, Basis)
    n, scaling = len(mu), Scaling.of(z)
    mix = torch.randn(z.shape[1], generator=generator, device="cpu").to(z) / z.shape[1] ** 0.5
    mix = (1 - pole) * mix / scaling.scale

    def wider(slope: Tensor, offset: Tensor) -> Basis:
        weights = torch.cat([pad(slope[:, :n], (0, 1)), slope[:, n:], offset[:, None]], 1)
        return Basis.linear(weights, torch.ones_like(weights).bool())

    f = wider(torch.cat([f.slope, mix[None]]), torch.cat([f.offset, -mix[None] @ scaling.offset]))
    f.weights[n, n], one = pole, z.new_ones(1, 1)
    Q, Pi = torch.block_diag(Q, LEAST_NOISE * (1 - pole) ** 2 * one), torch.block_diag(Pi, one)
    return System(f, wider(g.slope, g.offset), Q, R, pad(mu, (0, 1)), Pi)


def in_own_axes(system: System, states: Tensor) -> tuple[System, Tensor]:
    """The same linear system, with white states that run from the slowest to the quickest."""
    f, g, Q, R, mu, Pi = system
    assert isinstance(f, Basis) and isinstance(g, Basis)
    centre, n = states.mean(0), len(mu)
    whiten = inverse_factor((states - centre).T @ (states - centre) / len(states) + 1e-9 * Pi)
    steps = states.diff(dim=0) @ whiten.T
    T = torch.linalg.eigh(steps.T @ steps).eigenvectors.T @ whiten

    def moved(old: Basis) -> Tensor:
        on_state, rest = old.slope[:, :n], old.slope[:, n:]
        offset = old.offset + on_state @ centre
        return torch.cat([on_state @ torch.linalg.inv(T), rest, offset[:, None]], 1)

    f = Basis.linear(T @ (moved(f) - pad(centre[:, None], (f.slope.shape[1], 0))), f.free)
    g = Basis.linear(moved(g), g.free)
    return System(f, g, T @ Q @ T.T, R, T @ (mu - centre), T @ Pi @ T.T), (states - centre) @ T.T
