"""One network for all the series of a group, which learns what their members get wrong.

No series can know how often a trend breaks, but a thousand of them have seen it happen. A row is
a window: one series' past at some origin, and the errors of the members' forecast from there, in
that forecast's own spreads. The network gives those errors' distribution, for all steps at once.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchem.data.batches import Batch, Data
from torchem.errors import silenced
from torchem.forecast.johnson import JohnsonSU
from torchem.forecast.kernels import STRUCTURAL
from torchem.weights.kronecker.batches import seeded
from torchem.weights.likelihoods.custom import Likelihood
from torchem.weights.model import StateSpaceModel

WIDTH, BATCH = 128, 256
#: Its share of the forecast. It has seen few independent windows, so the members keep theirs.
SHARE = 0.6
#: It needs this many series, and learns from at most this many of them, and windows of each.
FEWEST_SERIES, MOST_SERIES, MOST_WINDOWS = 30, 1500, 24
#: The windows begin within this many horizons of a series' end.
LATEST = 4
_MOST_ITERATIONS, _WILDEST = 30, 30.0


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
        found = _Errors().distribution(torch.from_numpy(features))
        parts = torch.stack([found.median, found.scale.log(), found.delta, found.tau])
        return parts.numpy()[..., np.arange(steps).clip(max=self.window.ahead - 1)]


class _Errors(Likelihood):
    """The steps share one δ and one τ."""

    def distribution(self, outputs: Tensor) -> JohnsonSU:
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


class _Windows(Data):
    """A series' windows share most of their errors, so they count as one row beside the prior.

    A pass therefore draws one window for each series, and whole series are held out.
    """

    def __init__(self, x: Tensor, y: Tensor, places: Tensor, is_held: Tensor, rows: int) -> None:
        self._x, self._y, self._places, self._is_held = x, y, places, is_held
        self.rows = min(len(places), rows)

    def _batches(self) -> Iterator[Batch]:
        places = self._places[torch.randperm(len(self._places))[: self.rows]]
        return (Batch(self._x[rows], self._y[rows], None, None) for rows in places.split(BATCH))

    def split(self, seed: int) -> tuple[Data, Data, Data]:
        held = self._places[self._is_held]
        held = held[:: len(held) // 2000 + 1]
        parts = (self._places[~self._is_held], self.rows), (held, len(held))
        fitted, others = (_Windows(self._x, self._y, at, self._is_held, n or 0) for at, n in parts)
        return fitted, others, self


def trained(windows: list[tuple[np.ndarray, np.ndarray]], window: Window) -> Network | None:
    """From each series' features and errors. None if it does not help on the series held out."""
    if len(windows := [one for one in windows if len(one[0])]) < FEWEST_SERIES:
        return None
    x, y = (torch.from_numpy(np.vstack(part)).float() for part in zip(*windows))
    # The series may be too short to show the later steps.
    window = window._replace(
        ahead=int((y.isfinite().sum(0) >= max(len(y) / 4, len(windows))).sum()) or 1
    )
    is_held = np.repeat(np.arange(len(windows)) % 6 == 3, [len(one[0]) for one in windows])
    cpu, y = torch.device("cpu"), y[:, : window.ahead].clamp(-_WILDEST, _WILDEST)
    with cpu, seeded(0, cpu), silenced():
        sizes = x.shape[1], WIDTH, WIDTH, 2 + 2 * window.ahead
        first, second, last = (nn.Linear(*pair, dtype=x.dtype) for pair in pairwise(sizes))
        last.weight.data *= 0.1
        last.bias.data *= 0
        module = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)
        model = StateSpaceModel(
            module, likelihood=_Errors(), covariance="kronecker", drift=False, standardize=False
        )
        data = _Windows(x, y, torch.arange(len(x)), torch.from_numpy(is_held), len(windows))
        model.begin([data])
        while not model.converged and len(model.history) < _MOST_ITERATIONS:
            model.iterate()
        run = model._running.run
        model._running.roll_back()
        targets = torch.cat([batch.y for batch in data.split(0)[1]]).double()
        plain = _Errors().distribution(targets.new_zeros(len(targets), sizes[-1]))
    if not run.best_objective > plain.log_prob(targets).nansum(1).mean():
        return None
    return Network([one.detach().double().numpy() for one in module.parameters()], window, SHARE)
