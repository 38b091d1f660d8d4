"""Generated images to try a convolutional network on."""

import math

import torch
from torch.utils.data import TensorDataset

SHAPES = ("disc", "square", "triangle", "cross", "ring")
_NOISE = 0.2


def shapes(rows: int, size: int, generator: torch.Generator) -> TensorDataset:
    """Grey images (1, size, size), each with its shape's place in `SHAPES`.

    A shape has a random position, size and angle, and every pixel has Gaussian noise.
    """
    labels = torch.randint(len(SHAPES), (rows,), generator=generator)
    left, top, scale, turn = torch.rand(4, rows, 1, 1, generator=generator)
    radius, pixels = 0.45 + 0.25 * scale, torch.linspace(-1, 1, size)
    # Each pixel as a complex number, in the frame where the shape is upright and of radius 1.
    z = (pixels - (left - 0.5) / 2) + 1j * (pixels[:, None] - (top - 0.5) / 2)
    z = z * torch.exp(2j * math.pi * turn) / radius
    u, v = z.real.abs(), z.imag.abs()
    # About the signed distance from each outline: negative inside.
    distances = [
        z.abs() - 0.9,
        u.maximum(v) - 0.8,
        (-z.imag).maximum((3**0.5 * u + z.imag) / 2) - 0.55,
        (u.maximum(v) - 1).maximum(u.minimum(v) - 0.25),
        (z.abs() - 0.75).abs() - 0.22,
    ]
    distance = torch.stack(distances)[labels, torch.arange(rows)]
    images = (0.5 - distance * radius * size / 2).clamp(0, 1)
    images += _NOISE * torch.randn(images.shape, generator=generator)
    return TensorDataset(images[:, None], labels)
