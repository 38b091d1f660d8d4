"""A series as the sum of its parts, by the smoother of its likeliest member without past values."""

import numpy as np

from torchem.forecast.em import likeliest
from torchem.forecast.group import Group, filtered, smoothed
from torchem.forecast.kernels import LEVEL, STRUCTURAL, TRANSIENT
from torchem.forecast.series import Series

PAST, REST = "past values", "rest"


def components(group: Group, series: Series) -> dict[str, np.ndarray]:
    """The level, the terms by their part, the transient as "past values", and the rest."""
    terms, names = group.terms(series), group.design.columns.part
    bank, beliefs = filtered(group, series)
    k = likeliest(bank, beliefs)
    is_log, centre, scale = bank.log[k], bank.centre[bank.log[k]], bank.scale[bank.log[k]]
    states = scale * smoothed(group, series, terms, k).states
    weights = np.pad(states[:, STRUCTURAL:], [(0, 0), (0, STRUCTURAL + len(names) - bank.size[k])])
    parts = {str(name): (weights * terms)[:, names == name].sum(1) for name in dict.fromkeys(names)}
    parts[PAST], level = states[:, TRANSIENT], centre + states[:, LEVEL]
    if is_log:
        # Each factor's share of the excess over the level.
        level, total = np.exp(level), sum(parts.values())
        unit = level * np.nan_to_num(np.expm1(total) / total, nan=1)
        parts = {name: part * unit for name, part in parts.items()}
    return {"level": level} | parts | {REST: series.y - level - sum(parts.values())}
