"""The history of a run, iteration by iteration (the paper's figures 1, 4 and 7)."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from torchem.core.contract import Record
from torchem.report.canvas import (
    BLUE,
    GREEN,
    MAX_OUTPUTS,
    ORANGE,
    PINK,
    Array,
    Canvas,
    Picture,
    shown_targets,
)
from torchem.report.charts import arrange

_PANELS = 6
_COLUMNS = 3


def draw(history: Sequence[Record], target_names: Sequence[str]) -> Picture | None:
    """The dashboard's first charts."""
    if not history:
        return None
    charts = arrange(history[-1], target_names)[:_PANELS]
    names, note = shown_targets(target_names)
    iterations = np.arange(1, len(history) + 1)
    canvas = Canvas(math.ceil(len(charts) / _COLUMNS), _COLUMNS, panel_height=2.7)
    for position, chart in enumerate(charts):
        keys = chart.keys[:MAX_OUTPUTS]
        title = "Training error (MSE)" if keys == ["train_mse"] else chart.title
        axes = canvas.panel(*divmod(position, _COLUMNS), title, "iteration")
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5], integer=True, min_n_ticks=1))
        curves = np.array([[record.get(key, np.nan) for record in history] for key in keys])
        if keys == ["log_likelihood_slope"]:
            curves[:, 0] = np.nan  # The first iteration has nothing to be compared with.
        marker = "." if len(history) < 10 else ""
        for curve, colour in zip(curves, (BLUE, ORANGE, GREEN, PINK), strict=False):
            axes.plot(iterations, curve, color=colour, marker=marker)
        _keep_rounding_flat(axes, curves)
        if len(keys) > 1:
            labels = (
                [key.replace("share_", "class ") for key in keys] if "share_0" in keys else names
            )
            axes.legend(axes.lines, labels, fontsize=8, frameon=False, loc="upper right")
        if keys == ["log_likelihood_slope"]:
            _show_late_slopes(axes, curves[0])
        elif keys != ["log_likelihood"]:
            use_log_scale_if_wide(axes, curves)
    caption = "A settled run has a flat log-likelihood, and its other figures are steady."
    if "drift_ratio" in history[-1]:
        caption += (
            " Without drift, trace(Q) falls to zero. Drift against noise is the variance that one "
            "step of drift adds to the output, divided by R."
        )
    return canvas.picture("convergence", caption + note)


def use_log_scale_if_wide(axes: Axes, values: Array) -> None:
    """Switch to a log scale for positive values that span more than a factor of twenty."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if positive.size == values.size > 0 and positive.max() > 20 * positive.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(numticks=6))
        _plain_ticks(axes)


def _keep_rounding_flat(axes: Axes, curves: Array) -> None:
    values = curves[np.isfinite(curves)]
    if values.size and np.ptp(values) < (margin := 1e-3 * np.abs(values).max()):
        axes.set_ylim(values.min() - margin, values.max() + margin)


def _show_late_slopes(axes: Axes, slopes: Array) -> None:
    # The first gains are thousands of times the last ones, which are the ones that matter.
    if np.nanmax(np.abs(slopes), initial=0) > 20:
        axes.set_yscale("symlog", linthresh=1)
        _plain_ticks(axes)
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)


def _plain_ticks(axes: Axes) -> None:
    # The default labels go through the mathtext parser, which takes longer than the figure.
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_locator(NullLocator())
