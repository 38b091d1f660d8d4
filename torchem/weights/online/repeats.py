"""Telling timed rows that were already learned from new ones, in constant memory.

A row is old if it is earlier than the last row learned, or is one of the rows learned at that time.
"""

import hashlib
import math
from typing import Any

import torch
from torch import Tensor

from torchem.weights.rows import Rows


def history_of(rows: Rows, times: Tensor, earlier: dict[str, Any] | None = None) -> dict[str, Any]:
    """What to remember of learned rows, which are in time order."""
    history = {"learned_until": -math.inf, "last_rows": []} | (earlier or {})
    learned = has_target(rows)
    if not learned.any():
        return history
    until = float(times[learned][-1])
    before: Any = history["last_rows"] if until == history["learned_until"] else []
    last = [] if rows.times is None else _digests(rows.take(learned & (times == until)))
    return history | {"learned_until": until, "last_rows": before + last}


def are_old(rows: Rows, history: dict[str, Any]) -> Tensor:
    """A mask of the rows."""
    if rows.times is None or "learned_until" not in history:
        return torch.zeros(len(rows.y), dtype=torch.bool, device=rows.y.device)
    old, level = rows.times < history["learned_until"], rows.times == history["learned_until"]
    if level.any():
        known = set(history["last_rows"])
        old[level] = old.new_tensor([digest in known for digest in _digests(rows.take(level))])
    return old


def has_target(rows: Rows) -> Tensor:
    return ~rows.y.isnan()[..., None].flatten(1).all(1)


def _digests(rows: Rows) -> list[str]:
    values = torch.cat([part.reshape(len(part), -1).double() for part in (rows.x, rows.y)], 1)
    array = values.nan_to_num(math.inf).add(0.0).cpu().numpy()  # One NaN, and one zero.
    return [hashlib.blake2b(row.tobytes(), digest_size=8).hexdigest() for row in array]
