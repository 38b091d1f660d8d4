"""What online learning carries from one call to the next, in constant memory."""

import hashlib
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchem.core.rows import Rows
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

    def remember(self, rows: Rows, times: Tensor) -> None:
        """Of learned rows, which are in time order."""
        if not (learned := rows.has_target).any():
            return
        until = float(times[learned][-1])
        before = self.last_rows if until == self.learned_until else []
        last = [] if rows.times is None else _digests(rows.take(learned & (times == until)))
        self.learned_until, self.last_rows = until, before + last

    def are_old(self, rows: Rows) -> Tensor:
        """A mask of the timed rows that precede the last one learned, or were learned with it."""
        if rows.times is None:
            return torch.zeros(len(rows.y), dtype=torch.bool, device=rows.y.device)
        old, level = rows.times < self.learned_until, rows.times == self.learned_until
        if level.any():
            known = set(self.last_rows)
            old[level] = old.new_tensor([digest in known for digest in _digests(rows.take(level))])
        return old


def _digests(rows: Rows) -> list[str]:
    values = torch.cat([part.reshape(len(part), -1).double() for part in (rows.x, rows.y)], 1)
    array = values.nan_to_num(math.inf).add(0.0).cpu().numpy()  # One NaN, and one zero.
    return [hashlib.blake2b(row.tobytes(), digest_size=8).hexdigest() for row in array]
