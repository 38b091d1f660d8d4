"""From rows' times to their steps, for the models in which time moves in even steps.

The times, in an index or a column, give the rows' order and show which rows are missing.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchem.data.arrays import as_targets
from torchem.data.columns import TIME_NAME
from torchem.errors import TorchemError, warn
from torchem.numerics.devices import off_apple

#: Wide enough for calendar months to count as even steps.
_SLACK = 0.15
#: Months differ in length, so a long gap may be this much further off for each step.
_DRIFT = 0.02
#: A record with its gaps may be this many times as long as without, or else have this many steps.
_MOST_GROWTH, _MOST_STEPS = 10, 10_000
#: Monday to Friday, as UTC sees it from any zone.
_WORKING_WEEKS = ("1111100", "1111001", "0111110")


class Times(NamedTuple):
    """Of one sequence's rows, in the user's order. Dates and durations count in days."""

    values: np.ndarray
    dates: bool
    #: What a message calls each row.
    names: pd.Index
    #: Whole numbers that only count the rows of their own frame.
    are_labels: bool = False
    #: They follow a rule such as business hours, with no exception.
    is_regular: bool = False

    def take(self, rows: np.ndarray) -> "Times":
        return self._replace(values=self.values[rows], names=self.names[rows])

    def after(self, time: float) -> "Times":
        """With a row at this time before the others."""
        names = self.names[:1].append(self.names).rename(self.names.name)
        return self._replace(values=np.r_[time, self.values], names=names)

    def called(self, row: int) -> str:
        return f"{self.names.name or 'index'} {self.names[row]}"


@dataclass(frozen=True)
class Grid:
    """The even steps that rows lie on."""

    step: float
    dates: bool
    #: For working days: which of Monday to Sunday are steps, and the rows' time of day.
    weekmask: str | None = None
    phase: float = 0.0

    @classmethod
    def of(cls, sequences: Sequence[Times]) -> "Grid | None":
        """None if the rows show no step, or follow a rule that is not even."""
        each = [np.unique(times.values) for times in sequences]
        if not each or not len(apart := np.concatenate([np.diff(one) for one in each])):
            return None
        step = apart[apart < 1.5 * np.quantile(apart, 0.1, method="lower")].mean()
        grid = cls(float(step), sequences[0].dates)
        if grid.dates and len(apart) >= 10 and abs(apart.min() - 1) < _SLACK and step < 1.5:
            phase = float(each[0][0] % 1)
            days = np.rint(np.concatenate(each) - phase).astype("M8[D]")
            if weeks := [one for one in _WORKING_WEEKS if np.is_busday(days, one).all()]:
                grid = cls(1.0, True, weeks[0], phase)
        is_even = all((abs(grid.between(one) - 1) <= _SLACK).all() for one in each)
        return None if sequences[0].is_regular and not is_even else grid

    def between(self, rising: np.ndarray) -> np.ndarray:
        """The steps from each time to the next."""
        if self.weekmask is None:
            return np.diff(rising) / self.step
        days = np.rint(rising - self.phase).astype("M8[D]")
        counts = np.busday_count(days[:-1], days[1:], self.weekmask)
        return counts * np.is_busday(days[1:], self.weekmask)


def times_of(*parts: Any) -> Times | None:
    """By the first of these whose index holds times. None if only their places order the rows."""
    found = [_times(one.index) for one in parts if isinstance(one, pd.Series | pd.DataFrame)]
    return min(filter(None, found), key=lambda times: times.are_labels, default=None)


def _times(index: pd.Index) -> Times | None:
    if isinstance(index, pd.MultiIndex):
        levels = [*map(index.get_level_values, range(index.nlevels))]
        varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
        return _times(varying[0]) if len(varying) == 1 else None
    if index.dtype.kind in "iu" and not TIME_NAME.search(str(index.name)):
        return _labels(index)
    own = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if own.inferred_type == "string" and own.str.match(r"\d{4}-\d\d").all():
        with suppress(ValueError):
            own = pd.to_datetime(own, utc=True, format="ISO8601")
    if dates := own.inferred_type in ("date", "datetime", "datetime64"):
        stamps = pd.to_datetime(own, utc=True).tz_localize(None).to_numpy()
        values = (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    elif own.dtype.kind == "m":
        values = own.to_numpy() / np.timedelta64(1, "D")
    elif own.dtype.kind in "fiu":
        values = own.to_numpy(float, na_value=np.nan)
    else:
        return None
    if not (is_known := np.isfinite(values)).all():
        raise TorchemError(
            f"The index has no time at row {is_known.argmin()}. Every row needs one."
        )
    is_regular = isinstance(index, pd.DatetimeIndex) and index.freq is not None
    return Times(values, dates, index, is_regular=is_regular)


def _labels(index: pd.Index) -> Times | None:
    """Row numbers show the rows that were dropped. Sorting a frame by its time shuffles them."""
    if index.is_unique and index.is_monotonic_increasing:
        is_plain = isinstance(index, pd.RangeIndex) or len(index) < 3
        return None if is_plain else Times(index.to_numpy(float), False, index, are_labels=True)
    if index.name is not None and index.is_unique:
        raise TorchemError(
            f"The index {index.name!r} does not rise, and could give the rows' order or only name "
            "them. Use sort_index() for the first, or reset_index(drop=True) for the second."
        )
    return None


def steps_at(times: Times, grid: Grid | None = None) -> np.ndarray:
    """Each row's step from the earliest: on the grid of the training rows, or else on its own."""
    rising, firsts, ranks = np.unique(times.values, return_index=True, return_inverse=True)
    if grid is None or grid.dates != times.dates or times.are_labels:
        grid = Grid.of([times])
    if grid is None:
        return ranks
    counts = np.rint(apart := grid.between(rising))
    is_even = (counts > 0) & (abs(apart - counts) <= _SLACK + _DRIFT * (counts - 1))
    cure = "To take each row as one step, leave the times out, as by reset_index(drop=True)."
    if not is_even.all():
        unit = pd.Timedelta(days=grid.step) if grid.dates else f"{grid.step:g}"
        raise TorchemError(
            f"The rows are not evenly spaced, first at {times.called(firsts[1 + is_even.argmin()])}"
            f", but the model moves in steps of {unit}. Resample them. {cure}"
        )
    if counts.sum() > max(_MOST_GROWTH * len(rising), _MOST_STEPS):
        raise TorchemError(
            f"{counts.max() - 1:,.0f} steps are missing before "
            f"{times.called(firsts[1 + counts.argmax()])}. Correct that time, or give the "
            f"stretches between long pauses as separate sequences. {cure}"
        )
    if times.are_labels and (missing := int(counts.sum()) - len(counts)):
        warn(
            f"The index skips {missing:,} rows, which count as gaps. If its numbers are no steps "
            "in time, use reset_index(drop=True)."
        )
    return np.r_[0, counts.cumsum()].astype(int)[ranks]


def steps_of(*parts: Any, grid: Grid | None = None) -> np.ndarray | None:
    """Each row's step by the parts' index. None if the rows are the steps as they stand."""
    steps = None if (times := times_of(*parts)) is None else steps_at(times, grid)
    return None if steps is None or (steps == np.arange(len(steps))).all() else steps


def spread(values: Any, steps: np.ndarray | None) -> Any:
    """The rows at their steps, with NaN between. Rows of another number are left to be refused."""
    if steps is None or values is None or len(values) != len(steps):
        return values
    rows = off_apple(values) if isinstance(values, torch.Tensor) else as_targets(values)
    rows = rows if rows.is_floating_point() else rows.double()
    found = rows.new_full((int(steps.max()) + 1, *rows.shape[1:]), torch.nan)
    found[steps] = rows
    is_kept = found[steps].isclose(rows, 0, 0, equal_nan=True)
    _refuse_rivals(~is_kept.unsqueeze(-1).flatten(1).all(1).cpu().numpy(), steps)
    return found


def spread_labels(labels: Any, steps: np.ndarray | None) -> Any:
    """The same for class labels, with None between."""
    if steps is None or labels is None or len(labels) != len(steps):
        return labels
    cells = np.array(
        labels.tolist() if isinstance(labels, torch.Tensor) else labels, object
    ).ravel()
    found = np.full(steps.max() + 1, None, object)
    found[steps] = cells
    _refuse_rivals(found[steps].astype(str) != cells.astype(str), steps)
    return pd.Series(found)


def _refuse_rivals(is_lost: np.ndarray, steps: np.ndarray) -> None:
    """Of rows that share a time, one is kept. The others must be its copies."""
    if is_lost.any():
        rows = np.flatnonzero(steps == steps[is_lost.argmax()])
        raise TorchemError(
            f"Rows {rows[0]} and {rows[-1]} of a sequence, counted from 0, have the same time but "
            "other values. Keep one. If they belong to different sequences, give those as a list, "
            "or name their column in dataset.sequence."
        )


def given_rows(steps: np.ndarray | None) -> Any:
    """Indexes the user's own rows, in their order, among the steps."""
    return slice(None) if steps is None else steps
