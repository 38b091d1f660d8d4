"""Holding out part of the training rows, to judge a system by how it simulates them."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchem.latent import simulation
from torchem.latent.e_step import Logs, System, guarded, run_filter
from torchem.numerics.scaling import Scaling

HELD_OUT, FEWEST_ROWS, WARMUP = 4, 60, 5
HORIZON, MOST_RUNS, PAIRS = 256, 32, 8
#: The weight of the log of the one-step error, beside that of the free run's.
ONE_STEP = 0.3


class Runs(NamedTuple):
    """Stretches of rows, side by side. Shorter ones repeat their last row."""

    rows: Tensor
    #: False where a stretch has ended.
    within: Tensor

    @classmethod
    def of(cls, spans: list[slice], horizon: int, most: int, device: torch.device) -> "Runs":
        pieces: list[tuple[int, int]] = []
        for span in spans:
            length = span.stop - span.start
            count = -(-length // horizon)
            edges = [span.start + length * index // count for index in range(count + 1)]
            pieces += pairwise(edges)
        starts, stops = torch.tensor(pieces[:: -(-len(pieces) // most)], device=device).T
        rows = starts + torch.arange(int((stops - starts).max()), device=device)[:, None]
        return cls(rows.minimum(stops - 1), rows < stops)

    def targets(self, logs: Logs) -> Tensor:
        return logs.rows.y[self.rows].masked_fill(~self.within[..., None], math.nan)


class Score(NamedTuple):
    #: Lower is better.
    loss: float
    #: The free run's squared error over its variance from the states.
    excess: float


class Validation:
    """The last quarter of each long sequence, and every fourth short one."""

    def __init__(self, logs: Logs) -> None:
        self._logs, kept, held = logs, [], []
        for index, span in enumerate(logs.rows.spans):
            length = span.stop - span.start
            if length >= FEWEST_ROWS:
                cut = span.stop - length // HELD_OUT
                kept.append(slice(span.start, cut))
                held.append(slice(cut, span.stop))
            elif index % HELD_OUT == HELD_OUT - 1 and length > 1:
                held.append(slice(span.start + min(WARMUP, length // 2), span.stop))
            else:
                kept.append(span)
        if not (held and _has_every_output(logs, held) and _has_every_output(logs, kept)):
            kept = held = logs.rows.spans
        self.training = logs.take(kept)
        self._kept = torch.cat([torch.arange(span.start, span.stop) for span in kept])
        self._runs = Runs.of(held, HORIZON, MOST_RUNS, logs.u.device)
        self._scale = Scaling.of(logs.rows.y).scale

    def score(self, system: System, refined: bool) -> Score:
        logs, rows, y = self._logs, self._runs.rows, self._runs.targets(self._logs)
        try:
            forward = run_filter(system, logs, tol=0.05)
            first = forward.filtered.predicted.take(rows[0])
            inputs = simulation.Inputs(logs.u[rows], logs.doubt[rows])
            bounds = simulation.bounds_of(forward.filtered.updated.mean)
            kept = self._kept
            system = guarded(system, forward.filtered.updated.mean[kept], logs.u[kept])
            mean, variance = simulation.free_run(system, first, inputs, PAIRS, bounds, refined)
        except torch.linalg.LinAlgError:
            return Score(math.inf, 1.0)
        free, near = (
            ((y - guess) / self._scale).square().nanmean().clamp(min=1e-20)
            for guess in (mean, forward.forecasts.mean[rows])
        )
        loss = float((free.log() + ONE_STEP * near.log()).nan_to_num(math.inf, math.inf))
        unexplained = free - (system.R.diagonal() / self._scale.square()).mean()
        ratio = unexplained / (variance / self._scale.square() + 0 * y).nanmean()
        excess = float(ratio.nan_to_num(1).clamp(0.1, 100))
        # One lucky stretch must not make the intervals much narrower.
        return Score(loss, max(excess, excess**0.5))


def _has_every_output(logs: Logs, spans: list[slice]) -> bool:
    return bool((~logs.rows.take(spans).y.isnan()).sum(0).min() >= 5)
