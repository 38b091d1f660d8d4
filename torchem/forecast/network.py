"""One network for all the series of a group, which learns what their members get wrong.

No series can know how often a trend breaks, but a thousand of them have seen it happen. A row is
a window: one series' past at some origin, and the errors of the members' forecast from there, in
that forecast's own spreads. The network gives those errors' distribution, for all steps at once.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchem.forecast.johnson import JohnsonSU
from torchem.forecast.kernels import STRUCTURAL

#: It needs this many series, and learns from at most this many of them, and windows of each.
FEWEST_SERIES, MOST_SERIES, MOST_WINDOWS = 30, 1500, 24
#: The windows begin within this many horizons of a series' end.
LATEST = 4


class Window(NamedTuple):
    """In steps."""

    past: int
    ahead: int
    #: The shortest series that the network is used for.
    fewest: int

    @classmethod
    def of(cls, period: int) -> "Window":
        return cls(
            int(np.clip(2 * period, 24, 48)),
            int(np.clip(2 * period, 8, 48)),
            max(6, min(2 * period, 48)),
        )


class Network(NamedTuple):
    #: Each layer's weight, and then its bias.
    weights: list[np.ndarray]
    window: Window
    share: float

    def errors(self, features: np.ndarray, steps: int) -> np.ndarray:
        """Their median, log-scale, δ and τ, shaped (4, rows, steps). Far steps are as the last."""
        for at in range(0, len(self.weights), 2):
            features = (features.clip(min=0) if at else features) @ self.weights[at].T
            features += self.weights[at + 1]
        errors = errors_of(torch.from_numpy(features))
        parts = torch.stack([errors.median, errors.scale.log(), errors.delta, errors.tau])
        return parts.numpy()[..., np.arange(steps).clip(max=self.window.ahead - 1)]


def errors_of(outputs: Tensor) -> JohnsonSU:
    """The steps share one δ and one τ."""
    median, log_scale = outputs[:, 2:].chunk(2, 1)
    delta, tau = 0.05 + (outputs[:, :1] - 0.5).sigmoid(), 0.98 * outputs[:, 1:2].tanh()
    scale = (4 * (log_scale / 4).tanh() - 0.1).exp()
    return JohnsonSU(*torch.broadcast_tensors(median, scale, delta, tau))


def features_of(
    y: np.ndarray,
    terms: np.ndarray,
    origins: np.ndarray,
    next_step: np.ndarray,
    states: np.ndarray,
    past: int,
) -> np.ndarray:
    """The past values with and without their terms, about the level and in one step's spreads."""
    centre, spread, log_spread = next_step.T[..., None]
    weights, rows = states[:, STRUCTURAL:], origins[:, None] - np.arange(1, past + 1)
    level = centre - (terms[origins] * weights).sum(1, keepdims=True)
    values = np.where(rows >= 0, y[rows.clip(0)] - level, np.nan)
    adjusted = values - np.einsum("olk,ok->ol", terms[rows.clip(0)], weights)
    sizes = np.hstack([adjusted, values, states[:, 1:STRUCTURAL] * [3, 3, 1]])
    others = [
        np.log(origins[:, None].clip(max=300) / 30),
        np.log(spread / (np.abs(level) + spread)) / 2 + 1,
        log_spread * np.abs(centre) / spread - 0.5,
    ]
    return np.nan_to_num(np.hstack([np.arcsinh(sizes / spread), *others])).clip(-6, 6)
