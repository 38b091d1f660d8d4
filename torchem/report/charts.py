"""Which keys of a history share a chart, in the dashboard and in the convergence figure.

A key that no chart claims gets a chart of its own, so any model family can be shown.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple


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
