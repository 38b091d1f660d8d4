"""The stretches of a series that lie between its updates, where rows may still arrive late."""

import numpy as np

#: Two times, with no learned row between them.
Gap = tuple[float, float]

#: Every update adds one, and the model file must not grow for ever.
_MOST_GAPS = 1000


def within(gaps: list[Gap], times: np.ndarray) -> np.ndarray:
    """A mask of the times that lie in a gap."""
    mask = np.zeros(len(times), dtype=bool)
    for start, end in gaps:
        mask |= (start < times) & (times < end)
    return mask


def without(gaps: list[Gap], learned: np.ndarray) -> list[Gap]:
    """What is left of each gap before and after the times just learned in it."""
    left: list[Gap] = []
    for start, end in gaps:
        inside = learned[(start < learned) & (learned < end)].tolist()
        left += [(start, min(inside)), (max(inside), end)] if inside else [(start, end)]
    return [gap for gap in left if gap[1] < np.inf][-_MOST_GAPS:]
