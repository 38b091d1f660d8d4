"""Training the network of `network.py`, by the Kronecker filter."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from torchem.data.batches import Batch, Data
from torchem.errors import silenced
from torchem.forecast.johnson import JohnsonSU
from torchem.forecast.network import FEWEST_SERIES, Network, Window, errors_of
from torchem.weights.kronecker.batches import seeded
from torchem.weights.likelihoods.custom import Likelihood
from torchem.weights.model import StateSpaceModel

WIDTH, BATCH = 128, 256
#: Its share of the forecast. It has seen few independent windows, so the members keep theirs.
SHARE = 0.6
_MOST_ITERATIONS, _WILDEST = 30, 30.0


class _Likelihood(Likelihood):
    def distribution(self, outputs: Tensor) -> JohnsonSU:
        return errors_of(outputs)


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
    if len(windows := [pair for pair in windows if len(pair[0])]) < FEWEST_SERIES:
        return None
    x, y = (torch.from_numpy(np.vstack(part)).float() for part in zip(*windows))
    # The series may be too short to show the later steps.
    window = window._replace(
        ahead=int((y.isfinite().sum(0) >= max(len(y) / 4, len(windows))).sum()) or 1
    )
    is_held = np.repeat(
        np.arange(len(windows)) % 6 == 3, [len(features) for features, _ in windows]
    )
    cpu, y = torch.device("cpu"), y[:, : window.ahead].clamp(-_WILDEST, _WILDEST)
    with cpu, seeded(0, cpu), silenced():
        sizes = x.shape[1], WIDTH, WIDTH, 2 + 2 * window.ahead
        first, second, last = (nn.Linear(*pair, dtype=x.dtype) for pair in pairwise(sizes))
        last.weight.data *= 0.1
        last.bias.data *= 0
        module = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)
        model = StateSpaceModel(
            module, likelihood=_Likelihood(), covariance="kronecker", drift=False, standardize=False
        )
        data = _Windows(x, y, torch.arange(len(x)), torch.from_numpy(is_held), len(windows))
        model.begin([data])
        while not model.converged and len(model.history) < _MOST_ITERATIONS:
            model.iterate()
        run = model._running.run
        model._running.roll_back()
        targets = torch.cat([batch.y for batch in data.split(0)[1]]).double()
        plain = errors_of(targets.new_zeros(len(targets), sizes[-1]))
    if not run.best_objective > plain.log_prob(targets).nansum(1).mean():
        return None
    return Network([part.detach().double().numpy() for part in module.parameters()], window, SHARE)
