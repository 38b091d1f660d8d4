"""The held-out rows of the model search, and a system's loss on them."""

import math

import torch
from torch import Tensor

from torchem.latent import simulation
from torchem.latent.e_step import run_filter, with_smoothed_start
from torchem.latent.simulation import Runs
from torchem.latent.system import Data, System, guarded
from torchem.numerics.statistics import Scaling

#: One part in this many is held out; the rows of a long sequence; a short one's warm-up.
HELD_OUT, FEWEST_ROWS, WARMUP = 4, 60, 5
#: Of a long record only this many rows are fitted, and as many held out, while choosing.
MOST_ROWS, LEAD = 8192, 64
#: Without inputs, a longer free run says little beyond the mean.
UNDRIVEN_HORIZON, PAIRS = 32, 8
#: The weight of the log of the one-step error, beside that of the free runs'.
ONE_STEP, UNDRIVEN_ONE_STEP = 0.15, 0.5


class Validation:
    """The held-out rows: the last quarter of each long sequence, and every fourth short one."""

    def __init__(self, data: Data) -> None:
        kept, held = [], []
        for index, span in enumerate(data.rows.spans):
            length = span.stop - span.start
            if length >= FEWEST_ROWS:
                cut = span.stop - length // HELD_OUT
                kept.append(slice(max(span.start, cut - MOST_ROWS), cut))
                held.append((span, slice(cut, min(span.stop, cut + MOST_ROWS))))
            elif index % HELD_OUT == HELD_OUT - 1 and length > 1:
                held.append((span, slice(span.start + min(WARMUP, length // 2), span.stop)))
            else:
                kept.append(span)
        if not all(
            _has_every_output(data, part) for part in (kept, [stretch for _, stretch in held])
        ):
            kept, held = data.rows.spans, [(span, span) for span in data.rows.spans]
        self.training = data.take(_thinned(kept))
        # Each held-out stretch comes with some rows that lead up to it.
        leads = {stretch.start: min(stretch.start - span.start, LEAD) for span, stretch in held}
        spans = _thinned([stretch for _, stretch in held])
        self.held = data.take(
            [slice(stretch.start - leads[stretch.start], stretch.stop) for stretch in spans]
        )
        self.spans = [
            slice(whole.start + leads[stretch.start], whole.stop)
            for whole, stretch in zip(self.held.rows.spans, spans, strict=True)
        ]
        longest = max(span.stop - span.start for span in spans)
        self.horizon = longest if data.u.shape[1] else min(longest, UNDRIVEN_HORIZON)
        horizons = self.horizon, max(1, self.horizon // 4)
        self._runs = [
            Runs.of(self.spans, horizon, 2 * MOST_ROWS, data.u.device) for horizon in horizons
        ]
        self._scale = Scaling.of(data.rows.y).scale

    def loss(self, system: System, states: Tensor, sampled: bool) -> float:
        """A weighted mean of the log mean squared errors of free runs and of one step ahead.

        `sampled` takes the mean of random runs in place of the run without noise.
        """
        data, bounds, losses = self.held, simulation.bounds_of(system, states), []
        system = guarded(system, states, self.training.u)
        system = with_smoothed_start(system, data) if len(self.spans) == 1 else system
        forward = run_filter(system, data, tol=0.05)
        for runs in self._runs:
            first = forward.filtered.predicted.take(runs.starts)
            if sampled:
                generator = torch.Generator().manual_seed(0)
                draws = simulation.draws(system, first, data, runs, bounds, PAIRS, generator, True)
                mean = torch.cat([*draws]).mean(0)
            else:
                u = data.u[runs.rows]
                mean = simulation.run(system, first.mean, runs.firsts, u, bounds).outputs
            losses.append(self._log_error(mean, runs.rows))
        one_step = self._log_error(forward.forecasts.mean[runs.rows], runs.rows)
        share = ONE_STEP if data.u.shape[1] else UNDRIVEN_ONE_STEP
        return (1 - share) * sum(losses) / len(losses) + share * one_step

    def _log_error(self, guess: Tensor, rows: Tensor) -> float:
        errors = (self.held.rows.y[rows] - guess.nan_to_num(math.inf)) / self._scale
        return float(errors.square().nanmean(0).clamp(min=1e-12).log().nanmean())


def _thinned(spans: list[slice]) -> list[slice]:
    return spans[:: -(-sum(span.stop - span.start for span in spans) // (MOST_ROWS + 1))]


def _has_every_output(data: Data, spans: list[slice]) -> bool:
    return bool(spans) and bool((~data.rows.take(spans).y.isnan()).sum(0).min() >= 5)
