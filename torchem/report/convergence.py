"""A run's history: which keys share a chart, and the convergence figure (the paper's 1, 4 and 7).

A key that no chart claims gets a chart of its own, so any model family can be shown.
"""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from torchem.core.contract import Record
from torchem.report.canvas import GREY, MAX_OUTPUTS, Array, Canvas, Panel, Picture


class Chart(NamedTuple):
    """A title, and the keys drawn under it."""

    title: str
    keys: list[str]


_SHARED = {
    "Log-likelihood": r"log_likelihood",
    "Log-likelihood slope": r"log_likelihood_slope",
    "Train and test error": r"(train|test)_mse",
    "Noise R (diagonal)": r"R_\d+",
    "trace(Q)": r"trace_Q",
    "Drift against noise": r"drift_ratio",
    "Shares of the classes": r"share_\d+",
}


def arrange(keys: Iterable[str], target_names: Sequence[str]) -> list[Chart]:
    """Put every key on at least one chart."""
    keys = list(keys)
    charts = [
        Chart(title, [key for key in keys if re.fullmatch(pattern, key)])
        for title, pattern in _SHARED.items()
    ]
    for output, name in enumerate(target_names):
        pair = [f"innovation_variance_{output}", f"R_{output}"]
        if set(pair) <= set(keys):
            charts.append(Chart(f"Innovation variance against R: {name}", pair))
    claimed = {key for chart in charts for key in chart.keys}
    charts += [Chart(key, [key]) for key in keys if key not in claimed]
    return [chart for chart in charts if chart.keys]


_PANELS = 6
#: A change of one of these keys begins another start or stage.
_PHASE_KEYS = ("start", "stage")


def draw(history: Sequence[Record], target_names: Sequence[str]) -> Picture:
    """The dashboard's first charts."""
    canvas = Canvas(columns=3)
    phases = [[record.get(key) for key in _PHASE_KEYS] for record in history]
    restarts = [at + 1.5 for at, (old, new) in enumerate(pairwise(phases)) if old != new]
    if restarts:
        canvas.notes.append(
            "At a dotted line, training turns to another start or stage. The best is kept."
        )
    for title, keys in arrange(history[-1], target_names)[:_PANELS]:
        curves = np.array([[record.get(key, np.nan) for record in history] for key in keys])
        if canvas.figure.axes and _is_flat(curves):
            continue
        panel = canvas.panel(
            "Training error (MSE)" if keys == ["train_mse"] else title, "iteration"
        )
        names = [key.replace("share_", "class ") for key in keys] if len(keys) > 1 else [""]
        if keys[0] == "R_0" and len(keys) == len(target_names) > 1:
            names = canvas.first(target_names, "targets")
        _draw_chart(panel, keys[0], curves[:MAX_OUTPUTS], names, restarts)
        if keys == ["drift_ratio"]:
            canvas.notes.append(
                "Without drift, trace(Q) falls to zero. Drift against noise is the variance that "
                "one step of drift adds to the output, divided by R."
            )
    caption = "A settled run has a flat log-likelihood, and its other figures are steady."
    return canvas.picture("convergence", caption)


def _is_flat(curves: Array) -> bool:
    """As Q is without drift, and R for classes."""
    return bool((curves == curves[:, :1]).all() and (curves.shape[1] > 1 or not curves.any()))


def _draw_chart(
    panel: Panel, key: str, curves: Array, names: list[str], restarts: list[float]
) -> None:
    if key == "log_likelihood_slope":
        # The first iteration of a start has nothing to be compared with.
        curves[:, [0, *map(int, restarts)]] = np.nan
        panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        # The first gains are thousands of times the last ones, which are the ones that matter.
        if np.nanmax(np.abs(curves), initial=0) > 20:
            panel.plain_scale("symlog", linthresh=1)
    iterations = np.arange(1, curves.shape[1] + 1)
    panel.curves(
        [(iterations, curve) for curve in curves], names, "o-" if len(iterations) < 10 else "-"
    )
    panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5], integer=True, min_n_ticks=1))
    if len(curves) > 1:
        panel.own_legend("upper right")
    for iteration in restarts:
        panel.axvline(iteration, color=GREY, linestyle=":", linewidth=0.9)
    # Rounding must not look like change.
    values = curves[np.isfinite(curves)]
    margin = 1e-3 * np.abs(values).max(initial=0)
    if margin and np.ptp(values) < margin:
        panel.set_ylim(values.min() - margin, values.max() + margin)
    if key not in ("log_likelihood", "log_likelihood_slope"):
        panel.log_scale_if_wide(values)
