"""Holding out part of the training rows, to judge a system by how it simulates them."""

import math

import torch
from torch import Tensor

from torchem.latent import simulation
from torchem.latent.e_step import Logs, System, guarded, opened, run_filter
from torchem.latent.simulation import Runs
from torchem.numerics.scaling import Scaling

HELD_OUT, FEWEST_ROWS, WARMUP = 4, 60, 5
#: Of a long record only this many rows are fitted, and as many held out, while choosing.
MOST_ROWS, LEAD = 8192, 64
#: Without inputs, a longer free run says little beyond the mean.
UNDRIVEN_HORIZON, PAIRS = 32, 8
#: The weight of the log of the one-step error, beside that of the free runs'.
ONE_STEP, UNDRIVEN_ONE_STEP = 0.15, 0.5


class Validation:
    """The last quarter of each long sequence, and every fourth short one."""

    def __init__(self, logs: Logs) -> None:
        kept, held = [], []
        for index, span in enumerate(logs.rows.spans):
            length = span.stop - span.start
            if length >= FEWEST_ROWS:
                cut = span.stop - length // HELD_OUT
                kept.append(slice(max(span.start, cut - MOST_ROWS), cut))
                held.append((span, slice(cut, min(span.stop, cut + MOST_ROWS))))
            elif index % HELD_OUT == HELD_OUT - 1 and length > 1:
                held.append((span, slice(span.start + min(WARMUP, length // 2), span.stop)))
            else:
                kept.append(span)
        if not all(_has_every_output(logs, part) for part in (kept, [own for _, own in held])):
            kept, held = logs.rows.spans, [(span, span) for span in logs.rows.spans]
        self.training = logs.take(_thinned(kept))
        # Each held-out stretch comes with some rows that lead up to it.
        leads = {own.start: min(own.start - span.start, LEAD) for span, own in held}
        spans = _thinned([own for _, own in held])
        self.held = logs.take([slice(own.start - leads[own.start], own.stop) for own in spans])
        self.spans = [
            slice(whole.start + leads[own.start], whole.stop)
            for whole, own in zip(self.held.rows.spans, spans, strict=True)
        ]
        longest = max(span.stop - span.start for span in spans)
        self.horizon = longest if logs.u.shape[1] else min(longest, UNDRIVEN_HORIZON)
        horizons = self.horizon, max(1, self.horizon // 4)
        self._runs = [Runs.of(self.spans, one, 2 * MOST_ROWS, logs.u.device) for one in horizons]
        self._scale = Scaling.of(logs.rows.y).scale

    def loss(self, system: System, states: Tensor, drawn: bool) -> float:
        """About the log of the squared error. `drawn` takes the mean of random runs."""
        logs, bounds, losses = self.held, simulation.bounds_of(system, states), []
        system = guarded(system, states, self.training.u)
        system = opened(system, logs) if len(self.spans) == 1 else system
        forward = run_filter(system, logs, tol=0.05)
        for runs in self._runs:
            first = forward.filtered.predicted.take(runs.starts)
            if drawn:
                generator = torch.Generator().manual_seed(0)
                draws = simulation.draws(system, first, logs, runs, bounds, PAIRS, generator, True)
                mean = torch.cat([*draws]).mean(0)
            else:
                mean = simulation.run(system, first.mean, runs.firsts, logs.u[runs.rows], bounds)[1]
            losses.append(self._log_error(mean, runs.rows))
        near = self._log_error(forward.forecasts.mean[runs.rows], runs.rows)
        share = ONE_STEP if logs.u.shape[1] else UNDRIVEN_ONE_STEP
        return (1 - share) * sum(losses) / len(losses) + share * near

    def _log_error(self, guess: Tensor, rows: Tensor) -> float:
        errors = (self.held.rows.y[rows] - guess.nan_to_num(math.inf)) / self._scale
        return float(errors.square().nanmean(0).clamp(min=1e-12).log().nanmean())


def _thinned(spans: list[slice]) -> list[slice]:
    return spans[:: -(-sum(span.stop - span.start for span in spans) // (MOST_ROWS + 1))]


def _has_every_output(logs: Logs, spans: list[slice]) -> bool:
    return bool(spans) and bool((~logs.rows.take(spans).y.isnan()).sum(0).min() >= 5)
