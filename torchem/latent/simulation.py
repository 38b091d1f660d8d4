"""Running a system forward with no outputs to correct it."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.latent.e_step import System
from torchem.numerics.gaussian import square_root
from torchem.numerics.kalman import Gaussians

# A nonlinear map says nothing far from its data, so states stay within this many of their ranges.
MARGIN = 3.0


class Inputs(NamedTuple):
    """For a batch of runs."""

    u: Float[Tensor, "steps runs inputs"]
    doubt: Float[Tensor, "steps runs inputs"]


def bounds_of(states: Float[Tensor, "rows states"]) -> Float[Tensor, "2 states"]:
    low, high = states.aminmax(dim=0)
    return torch.stack([low - MARGIN * (high - low), high + MARGIN * (high - low)])


def trajectories(
    system: System,
    first: Gaussians,
    inputs: Inputs,
    draws: int,
    bounds: Tensor | None,
    generator: torch.Generator | None,
) -> Float[Tensor, "steps runs draws outputs"]:
    """Draws of g(x, u), without the output noise.

    Several draws are one without any noise, and then mirrored pairs.
    """
    runs, states = first.mean.shape

    def normals(size: int) -> Tensor:
        shape = runs, max(1, draws // 2), size
        half = torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
        mirrored = half if draws == 1 else torch.cat([0 * half[:, :1], half, -half], 1)
        return mirrored.to(first.mean.device)

    x = first.mean[:, None] + normals(states) @ square_root(first.covariance).mT
    root, guessed, outputs = square_root(system.Q).T, bool(inputs.doubt.any()), []
    for u, doubt in zip(*inputs, strict=True):
        u = u[:, None].expand(-1, draws, -1)
        if guessed:
            u = u + doubt[:, None].sqrt() * normals(u.shape[2])
        z = torch.cat([x if bounds is None else x.clamp(*bounds), u], 2).flatten(0, 1)
        outputs.append(system.g(z).view(runs, draws, -1))
        x = system.f(z).view_as(x) + normals(states) @ root
    return torch.stack(outputs)


def free_run(
    system: System, first: Gaussians, inputs: Inputs, pairs: int, bounds: Tensor, refined: bool
) -> tuple[Tensor, Tensor]:
    """The mean and variance of g(x, u), from the same draws every time.

    A refined system was fitted to make its noise-free run the best guess, so that is its mean.
    """
    generator = torch.Generator().manual_seed(0)
    runs = trajectories(system, first, inputs, 2 * pairs + 1, bounds, generator)
    mean = runs[:, :, 0] if refined else runs[:, :, 1:].mean(2)
    return mean, (runs[:, :, 1:] - mean[:, :, None]).square().mean(2)
