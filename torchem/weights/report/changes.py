"""What changes along a series: the network itself, and how much each test row surprised it."""

import numpy as np
from torch import Tensor

from torchem.report.axes import mark_time_axis, row_times
from torchem.report.canvas import BLUE, GREY, ORANGE, Canvas, Picture
from torchem.report.sampling import MAX_POINTS, array, spread_rows
from torchem.tables.dataset import Dataset
from torchem.weights.drift_report import DriftReport

_LARGEST_ALWAYS_DRAWN = 100


def draw_drift(dataset: Dataset, report: DriftReport | None) -> Picture | None:
    """The change of the output in each period."""
    if report is None or not report.drifts:
        return None
    canvas, times = Canvas(1, 1, panel_height=2.9), array(report.times)
    axes = canvas.panel(
        0, 0, "Change of the network per period", ylabel="noise standard deviations"
    )
    axes.plot(times, array(report.change), color=BLUE, label="change")
    if report.peak_time is not None:
        axes.axvline(report.peak_time, color=GREY, linestyle=":", label="fastest")
    axes.set_ylim(0, None)
    mark_time_axis(axes, dataset)
    canvas.legend()
    caption = (
        f"How far the output moves on fixed inputs in each of {len(times)} periods of equally "
        "many rows."
    )
    return canvas.picture("drift", caption)


def draw_surprise(dataset: Dataset, surprise: Tensor | None) -> Picture | None:
    if not dataset.is_series or dataset.test is None or surprise is None or surprise.isnan().all():
        return None
    largest = surprise.nan_to_num().argsort(descending=True)[:_LARGEST_ALWAYS_DRAWN]
    rows = np.union1d(spread_rows(len(surprise)), largest)
    times = row_times(dataset.test, len(dataset.train.y) + 1)
    canvas = Canvas(1, 1, panel_height=2.6)
    axes = canvas.panel(0, 0, "Surprise of the test rows", ylabel="standard deviations")
    axes.plot(times[rows], array(surprise)[rows], ".", color=BLUE, markersize=3)
    axes.axhline(3, color=ORANGE, linestyle="--", linewidth=1)
    axes.set_ylim(bottom=0)
    mark_time_axis(axes, dataset)
    caption = "A lone point above the line is an outlier; a run of them is a sudden change."
    if len(surprise) > MAX_POINTS:
        caption += f" The largest are drawn, with a sample of {MAX_POINTS:,} others."
    return canvas.picture("surprise", caption)
