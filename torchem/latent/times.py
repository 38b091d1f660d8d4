"""Where rows with times fall among a plant's steps."""

import math

import numpy as np
from torch import Tensor

from torchem.data import gaps
from torchem.data.sequences import Sequences
from torchem.errors import TorchemError
from torchem.latent.online import FilterState, digests_of


def new_rows(online: FilterState, times: gaps.Times, rows: Sequences) -> np.ndarray:
    """Those that the filter has not passed. The others must have nothing to teach."""
    is_copy = np.isin(
        digests_of(times.values, rows), [] if online.digests is None else online.digests
    )
    is_past = times.values <= online.until
    is_late = is_past & ~is_copy & ~rows.y.isnan().all(1).cpu().numpy()
    if is_late.any():
        raise TorchemError(
            f"The filter has passed the time of {times.called(int(is_late.argmax()))}, which "
            "is no copy of a row that it knows, and it cannot go back. Leave such rows out, "
            "or fit again with them."
        )
    return np.flatnonzero(~is_past & ~is_copy)


def steps_ahead(
    until: float, times: gaps.Times | None, rows: int, grid: gaps.Grid | None
) -> np.ndarray:
    """Each row's step, where 0 follows the last one filtered, whose time is `until`."""
    if times is None:
        return np.arange(rows)
    if times.are_labels or until == -math.inf:
        return gaps.steps_at(times, grid)
    if grid and grid.dates != times.dates:
        kind = "dates" if grid.dates else "numbers"
        raise TorchemError(f"The rows' times must be {kind}, as they were in training.")
    if times.values.min() <= until:
        raise TorchemError(
            f"The filter has passed the time of {times.called(int(times.values.argmin()))}. "
            "Give only the rows to come, or give the outputs to go on from as y."
        )
    return gaps.steps_at(times.after(until), grid)[1:] - 1


def steps_in_run(
    early: gaps.Times | None,
    times: gaps.Times | None,
    known: int,
    u: Tensor,
    grid: gaps.Grid | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Those of all the rows, whose `times` are u's, and those of the known outputs."""
    if early and times and not (early.are_labels or times.are_labels):
        if not (is_shared := np.isin(early.values, times.values)).all():
            raise TorchemError(
                f"u has no row at {early.called(int(is_shared.argmin()))}. It must hold the "
                "inputs of the known outputs and then of the rows to come."
            )
        steps, order = gaps.steps_at(times, grid), times.values.argsort()
        return steps, steps[order[np.searchsorted(times.values, early.values, sorter=order)]]
    steps = gaps.steps_at(lead, grid) if (lead := times or early) else np.arange(len(u))
    if known and u.shape[1] and (np.diff(steps) < 0).any():
        raise TorchemError(
            "The rows are not in time order, and only one of u and the known outputs has an "
            "index of times to pair them by. Give both one, or use sort_index()."
        )
    steps = np.r_[steps, steps.max() + np.arange(1, len(u) - len(steps) + 1)]
    return steps, steps[:known]
