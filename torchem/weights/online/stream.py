"""What online learning carries from one call to the next, in constant memory."""

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchem.core.rows import Rows
from torchem.numerics.compiling import Array, array
from torchem.weights.online.gate import Gate
from torchem.weights.online.rule import Rule


@dataclass
class Stream:
    #: The time of the last row learned, and digests of the rows learned at that time.
    learned_until: float = -math.inf
    last_rows: list[str] = field(default_factory=list)
    rule: Rule | None = None
    gate: Gate = field(default_factory=Gate)
    #: The time steps since the last row learned.
    waited: float = 0.0
    #: To which a low-rank covariance is cut back.
    rank: int | None = None
    #: Until a cold model's units are final: its first weights, and the rows so far.
    first_weights: Tensor | None = None
    early: Rows | None = None

    def remember(self, rows: Rows, learned: Array, clock: Array) -> None:
        """Of rows in time order. The mask may end early, and the clock serves untimed rows."""
        if not len(places := learned.nonzero()[0]):
            return
        times = clock if rows.times is None else array(rows.times)
        until = float(times[places[-1]])
        before = self.last_rows if until == self.learned_until else []
        last = [] if rows.times is None else _digests(rows, places[times[places] == until])
        self.learned_until, self.last_rows = until, before + last

    def are_old(self, rows: Rows) -> Array:
        """A mask of the timed rows that precede the last one learned, or were learned with it."""
        times = array(rows.clock())
        old, level = times < self.learned_until, (times == self.learned_until).nonzero()[0]
        if len(level):
            known = set(self.last_rows)
            old[level] = [digest in known for digest in _digests(rows, level)]
        return old


def _digests(rows: Rows, places: Array) -> list[str]:
    parts = [array(part)[places].reshape(len(places), -1) for part in (rows.x, rows.y)]
    values = np.hstack(parts, dtype=float) + 0.0  # One zero, and below one NaN.
    values[np.isnan(values)] = math.inf
    return [hashlib.blake2b(row.tobytes(), digest_size=8).hexdigest() for row in values]
