"""What stands along a figure's axes: users' names, times and dates."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from torchem.core.rows import Rows
from torchem.report.canvas import Array
from torchem.report.sampling import MAX_OUTPUTS, array
from torchem.tables.dataset import Dataset

_LONGEST_LABEL = 32


def label(name: str) -> str:
    """A user's name as literal text of bounded length: never mathtext."""
    name = " ".join(name.split())
    if len(name) > _LONGEST_LABEL:
        name = name[: _LONGEST_LABEL - 1] + "…"
    return name.replace("$", r"\$")


def shown_targets(names: Sequence[str]) -> tuple[list[str], str]:
    """Labels of the targets that get panels, and a sentence for the caption if some do not."""
    note = f" The first {MAX_OUTPUTS} of {len(names)} targets are shown."
    return [label(name) for name in names[:MAX_OUTPUTS]], note if len(names) > MAX_OUTPUTS else ""


def row_times(rows: Rows, first: int = 1) -> Array:
    """The rows' times, or else their numbers."""
    return np.arange(first, first + len(rows.y)) if rows.times is None else array(rows.times)


def mark_time_axis(axes: Axes, dataset: Dataset) -> None:
    """Label the x axis with dates, times or row numbers."""
    if dataset.dates:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("row" if dataset.train.times is None else "time", fontsize=9)


def break_at_gaps(times: Array, *curves: Array) -> list[Array]:
    """Insert NaN at each long gap, so that no line or band is drawn where there were no rows."""
    steps = np.diff(times)
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    gaps = np.flatnonzero(steps > 12 * usual) + 1
    return [np.insert(values.astype(float), gaps, np.nan) for values in (times, *curves)]
