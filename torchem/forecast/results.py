"""`Forecast`: the steps to come of one series or of many, as a distribution, a frame and paths."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.arguments import count
from torchem.core.prediction import Prediction, seeded
from torchem.forecast import outlook, paths
from torchem.forecast.predictive import LAYOUT, Shaped
from torchem.forecast.state import LIST, State


class Forecast(Prediction):
    """A `Prediction` with a row for each step, series after series."""

    def __init__(self, state: State, futures: dict[int, np.ndarray], time: str) -> None:
        """`futures` has the inputs of those steps, by the series' numbers."""
        self._state, self._futures, self._time = state, futures, time
        self._series = [state.series[number] for number in futures]
        parameters = state.map(outlook.ahead, self._series, futures.values())
        super().__init__(Shaped(np.vstack(parameters)), LAYOUT)
        self._steps = np.arange(len(parameters[0]))

    @cached_property
    def times(self) -> np.ndarray:
        """Of each row: numbers, or NumPy dates. Zoned times are in UTC, but for whole days."""
        ends = [(self._state.calendar(series), series.end) for series in self._series]
        shown = {(calendar, end): calendar.shown(end + self._steps) for calendar, end in {*ends}}
        return np.concatenate([shown[end] for end in ends])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The ids, the time in its own zone, and the mean, median, std, lower and upper.

        Args:
            level: The probability of the central interval from `lower` to `upper`.
        """
        return self._labels_of_rows().join(summary(self, level))

    def _labels_of_rows(self) -> pd.DataFrame:
        counts = [series.end + self._steps for series in self._series]
        return labels_of(self._state, [*self._futures], counts, self._time)

    def sample(self, draws: int = 1, seed: int | None = None) -> Tensor:
        """Whole paths, shaped (draws, rows), so that a sum over steps or series has its spread.

        Series err together as they have done so far. A `seed` repeats the draws.
        """
        return Forecasts([self]).sample(draws, seed)


class Forecasts(list[Forecast]):
    """One for each series."""

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """As `Forecast.to_frame`, for all of them."""
        return pd.concat([part.to_frame(level) for part in self], ignore_index=True)

    def sample(self, draws: int = 1, seed: int | None = None) -> Tensor:
        """As `Forecast.sample`, for all of them together, in the order of `to_frame`."""
        state, drawn = self[0]._state, []
        times = paths.shared_times(state, len(self[0]._steps))
        task = partial(paths.path_ranks, count("draws", draws), seeded(seed).initial_seed(), times)
        for part in self:
            ranks = state.map(task, part._series, part._futures, part._futures.values())
            uniforms = torch.from_numpy(np.hstack(ranks)).clamp(1e-12, 1 - 1e-12)
            drawn.append(part._predictive.icdf(uniforms[..., None])[..., 0])
        return torch.cat(drawn, 1)


def summary(prediction: Prediction, level: float) -> pd.DataFrame:
    parts = prediction.mean, prediction.quantile(0.5), prediction.std, *prediction.interval(level)
    columns = ["mean", "median", "std", "lower", "upper"]
    return pd.DataFrame(torch.stack(parts, 1).numpy(), columns=columns)


def labels_of(
    state: State, numbers: Sequence[int], counts: Sequence[np.ndarray], time: str
) -> pd.DataFrame:
    """The ids and the times of some steps, whose `counts` come for each of the numbered series."""
    chosen, ids = (
        [state.series[at] for at in numbers],
        state.ids or ["series"] * (state.form == LIST),
    )
    owners = np.repeat(np.arange(len(chosen)), [*map(len, counts)])
    names = pd.DataFrame([series.name or [0] * len(ids) for series in chosen], columns=ids)
    groups, joined = np.array([series.group for series in chosen])[owners], np.concatenate(counts)
    times = []
    for group in np.unique(groups) if len(groups) else [0]:
        rows = np.flatnonzero(groups == group)
        times.append(pd.Series(state.groups[group].design.calendar.index(joined[rows]), rows))
    return names.iloc[owners].reset_index(drop=True).assign(**{time: pd.concat(times)})
