"""Where a plant's online filter stands, so that `update` and `forecast` can go on from there."""

import math
from contextlib import suppress
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchem.core.distributions import Normal
from torchem.data.ledger import Entries, Ledger
from torchem.data.panel import SeriesRows
from torchem.data.sequences import Sequences
from torchem.errors import TorchemError
from torchem.latent.e_step import run_filter
from torchem.latent.fitted import Fitted, Start
from torchem.latent.system import Data
from torchem.numerics.kalman import Gaussians

#: The ensemble's other members catch up with the best one after this many rows.
MOST_WAITING = 256


class FilterState(NamedTuple):
    """Only a forecast needs the whole ensemble, so `update` filters the best system alone."""

    #: The best system's predicted state of the row to come.
    state: Gaussians
    #: The rows that wait for the other members. u also has those that the dead times reach back to.
    y: Tensor
    u: Tensor
    #: The time of the last row, if it had one.
    until: float = -math.inf
    #: Each member's before the waiting rows. Without one, those rows begin a sequence.
    starts: tuple[Start | None, ...] = ()
    #: Of the rows with times that have been filtered.
    ledger: Ledger = Ledger()

    @classmethod
    def before_any_row(cls, result: Fitted) -> "FilterState":
        system = result.for_new_rows
        y, u = (system.mu.new_empty(0, len(part)) for part in (system.R, result.inputs.scale))
        return cls(Gaussians(system.mu, system.Pi), y, u)

    def filtered(self, result: Fitted, new: Sequences) -> tuple[Normal, "FilterState"]:
        """Predict each new row, and then condition the state on it."""
        y, u = torch.cat([self.y, new.y.to(self.y)]), torch.cat([self.u, new.u.to(self.u)])
        data = _last_rows(result, y[len(self.y) :], u)
        forward = run_filter(result.from_state(self.state), data)
        leverage = result.covariance.leverage if result.covariance else 0
        # The final prediction error's factor stands for the variance of the weights.
        variance = forward.forecasts.variance * (1 + leverage) / (1 - leverage)
        now = self._replace(state=result.next_state(data, forward), y=y, u=u)
        now = now.settled(result) if len(y) > MOST_WAITING else now
        return Normal(forward.forecasts.mean, variance), now

    def settled(self, result: Fitted) -> "FilterState":
        """With the waiting rows turned into each member's state."""
        if not len(self.y):
            return self
        # A filter forgets its start, so after many rows the latest will do.
        earlier = self.starts if len(self.y) <= 2 * MOST_WAITING else ()
        data = _last_rows(result, self.y[-2 * MOST_WAITING :], self.u)
        starts = tuple(
            _advanced(data, *pair) for pair in zip_longest((result, *result.others), earlier)
        )
        # The last input is kept too, to fill a gap that follows it.
        u = self.u[-1 - max(result.delays, default=0) :].clone()
        return self._replace(y=self.y[:0].clone(), u=u, starts=starts)

    def free_run(self, result: Fitted, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of y for the rows to come, whose inputs are u."""
        now = self.settled(result)
        y = now.y.new_full((len(u), now.y.shape[1]), torch.nan)
        return result.free_run(
            _last_rows(result, y, torch.cat([now.u, u.to(now.u)])), 0, now.starts
        )

    def unseen(self, rows: SeriesRows) -> SeriesRows:
        """The rows that the filter has not passed. The others must have nothing to teach."""
        if rows.clock is None or rows.clock.are_labels:
            return rows
        is_past = rows.clock.days <= max(self.until, self.ledger.latest)
        if not is_past.any():
            return rows
        entries = _entries(rows, rows.clock.days)
        if (is_late := is_past & entries.counted & ~self.ledger.copies(entries)).any():
            raise TorchemError(
                f"The filter has passed the time of {rows.clock.where(int(is_late.argmax()))}, "
                "which is no copy of a row that it knows, and it cannot go back. Leave such rows "
                "out, or fit again with them."
            )
        return rows.take(np.flatnonzero(~is_past))

    def passed(self, rows: SeriesRows) -> "FilterState":
        """With a note of the rows that it has just filtered."""
        if rows.clock is None or rows.clock.are_labels:
            return self._replace(until=-math.inf)
        ledger = self.ledger.with_entries(_entries(rows, rows.clock.days))
        return self._replace(until=float(rows.clock.days.max()), ledger=ledger)


def _entries(rows: SeriesRows, times: np.ndarray) -> Entries:
    """The same in single and in double precision. Of equal rows, only the first counts."""
    entries = Entries.of([rows.x.astype(np.float32)], rows.y.astype(np.float32), times)
    return entries._replace(counted=entries.counted & are_first(entries.digests))


def are_first(values: np.ndarray) -> np.ndarray:
    """Marks the first of each distinct value."""
    is_first = np.zeros(len(values), bool)
    is_first[np.unique(values, return_index=True)[1]] = True
    return is_first


def _advanced(data: Data, member: Fitted, start: Start | None) -> Start | None:
    """None if the member has lost its way."""
    with suppress(torch.linalg.LinAlgError):
        later = member.advanced(data, start)
        return (
            later
            if all(part.isfinite().all() for part in (*later.state, later.sensitivity))
            else None
        )
    return None


def _last_rows(result: Fitted, y: Tensor, u: Tensor) -> Data:
    """The rows of y, which are the last of u's. The earlier inputs serve the dead times."""
    whole = Sequences(pad(y, (0, 0, len(u) - len(y), 0), value=torch.nan), u, [len(u)])
    return result.data(whole).take([slice(len(u) - len(y), len(u))])
