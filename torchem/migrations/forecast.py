"""The steps of a `Forecaster`, which format 2 was the first to hold.

The members of format 2 have no counterpart. But a file holds its series, so it is trained anew.
"""

import re

import numpy as np
import torch
from torch import Tensor

from torchem.core.plain import Plain
from torchem.migrations import outline
from torchem.migrations.edits import edits, without


def _times(calendar: Plain, steps: int) -> np.ndarray:
    """Numbers, or days since 1970."""
    times = calendar["origin"] + calendar["step"] * np.arange(steps, dtype=float)
    whole = np.rint(times).astype(int)
    if calendar["unit"] == "weekdays":
        return np.busday_offset(np.datetime64("1970-01-01"), whole).astype(float)
    if "month" in calendar["unit"]:
        first, after = ((whole + by).astype("M8[M]").astype("M8[D]").astype(float) for by in (0, 1))
        later = np.inf if calendar["unit"] == "month ends" else calendar["shift"]
        return np.minimum(first + later, after - 1)
    return times


def _untrained(saved: Plain) -> Plain:
    if not (state := saved["state"]):
        return saved
    names = state["names"]
    column = saved["schema"] and saved["schema"]["sequence"]
    untrained = [
        {
            "name": [names[number]] if names else [number] * state["several"],
            "y": track["y"],
            "x": track["x"],
            "times": torch.from_numpy(_times(track["calendar"], len(track["y"]))),
            "has_dates": track["calendar"]["unit"] != "plain",
        }
        for number, track in enumerate(state["tracks"])
    ]
    state = {
        "groups": [],
        "series": [],
        "untrained": untrained,
        "form": "list" if state["several"] else "one",
        "ids": [column] if names and column else [],
        # Its rows were identified in another way.
        "fingerprint": None if state["fingerprint"] is None else np.nan,
    }
    return saved | {"state": state}


to_3 = edits(("", _untrained), ("", outline.to_3))

_ESTIMATED = re.compile(r"\s*\(\*?estimated\)|,\s*estimated(?=\))|\*", re.IGNORECASE)


def _profile_column(design: Plain) -> list[int]:
    """Where format 4 has a term for a season that is too sharp for its harmonics, if anywhere."""
    seasons = [season for season in design["seasons"] if season["name"] != "year"]
    has_both = {"day", "week"} <= {season["name"] for season in seasons}
    if not seasons or not (has_both or seasons[-1]["period"] > 2 * seasons[-1]["harmonics"] + 1):
        return []
    holidays = 0 if design["holidays"] is None else len(design["holidays"]) + 3
    return [len(design["input_scales"]) + holidays]


def _with_zeros(values: Tensor, before: list[int], *axes: int) -> Tensor:
    array = values.cpu().numpy()
    for axis in axes:
        array = np.insert(array, before, 0, axis)
    return torch.from_numpy(array)


def _group(group: Plain) -> Plain:
    """The prior has the trend before the terms."""
    before = [1 + column for column in _profile_column(group["design"])]
    return edits(
        ("prior.mu", lambda mu: _with_zeros(mu, before, 0)),
        ("prior.Pi", lambda Pi: _with_zeros(Pi, before, 0, 1)),
        ("design.holidays.*", lambda name: _ESTIMATED.sub("", name)),
    )(group)


def _series(series: Plain, design: Plain) -> Plain:
    """The profile's weight stays at zero until the series is measured again."""
    if units := series["units"]:
        amplitudes = _with_zeros(units["amplitudes"], _profile_column(design), 1)
        is_unseen = torch.zeros_like(amplitudes[0], dtype=torch.bool)
        units = units | {"amplitudes": amplitudes, "is_unseen": is_unseen}
    # Rows that waited were dated far ahead, and had not been learned.
    return without("waiting")(series) | {"units": units}


def _with_profiles(state: Plain) -> Plain:
    groups = state["groups"]
    each = [_series(series, groups[series["group"]]["design"]) for series in state["series"]]
    return state | {"groups": [*map(_group, groups)], "series": each}


def _without_tracks(state: Plain) -> Plain:
    """While a run had members of format 2, it also had that format's fingerprint."""
    if state.get("tracks") and state["fingerprint"] is not None:
        state = state | {"fingerprint": np.nan}
    return without("tracks")(state)


to_4 = edits(
    ("", without("members")),
    ("state", _without_tracks),
    ("state", _with_profiles),
    ("", outline.to_4),
)
STEPS = outline.to_2, to_3, to_4
