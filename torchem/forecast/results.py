"""`Forecast`: the steps to come of one series or of many, as a distribution, a frame and paths."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.core.arguments import count, seed_of
from torchem.core.prediction import Layout, Prediction
from torchem.errors import TorchemError
from torchem.forecast import outlook, paths
from torchem.forecast.calendar import Calendar
from torchem.forecast.given import LIST, Given, called
from torchem.forecast.predictive import Shaped
from torchem.forecast.series import Series
from torchem.forecast.state import State

LAYOUT = Layout((), torch.float64)


class Forecast(Prediction):
    """A `Prediction` with a row for each step, series after series."""

    def __init__(
        self, state: State, numbers: Sequence[int], futures: list[np.ndarray], time: str
    ) -> None:
        self._state, self._futures, self._time = state, futures, time
        self._numbers, self._series = numbers, [state.series[number] for number in numbers]
        super().__init__(Shaped(np.vstack(state.map(outlook.ahead, self._series, futures))), LAYOUT)

    @cached_property
    def times(self) -> np.ndarray:
        """Of each row: numbers, or NumPy dates. Zoned times are in UTC, but for whole days."""
        steps, found = np.arange(len(self._futures[0])), {}
        for one in self._series:
            if (one.group, one.end) not in found:
                found[one.group, one.end] = self._state.calendar(one).shown(one.end + steps)
        return np.concatenate([found[one.group, one.end] for one in self._series])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The ids, the time in its own zone, and the mean, median, std, lower and upper.

        Args:
            level: The probability of the central interval from `lower` to `upper`.
        """
        steps = np.arange(len(self._futures[0]))
        counts = np.array([one.end for one in self._series])[:, None] + steps
        numbers = np.repeat(self._numbers, len(steps))
        labels = labels_of(self._state, numbers, counts.ravel(), self._time)
        return pd.concat([labels, summary(self, level)], axis=1)

    def sample(self, draws: int = 1, seed: int | None = None) -> Tensor:
        """Whole paths, shaped (draws, rows), so that a sum over steps or series has its spread.

        Series err together as they have done so far. A `seed` repeats the draws.
        """
        seed, times = _seed(seed), paths.shared_times(self._state, len(self._futures[0]))
        return self._drawn(count("draws", draws), seed, times)

    def _drawn(self, draws: int, seed: int, times: paths.Times | None) -> Tensor:
        task = partial(paths.path_ranks, draws, seed, times)
        ranks = self._state.map(task, self._series, self._numbers, self._futures)
        last = np.random.default_rng([seed, 0, 1])
        uniforms = torch.from_numpy(np.hstack(ranks)).clamp(1e-12, 1 - 1e-12)
        choices = torch.from_numpy(last.random((draws, 1))).expand_as(uniforms)
        return self._predictive.draw(torch.stack([uniforms, choices])[..., None])[..., 0]


class Forecasts(list[Forecast]):
    """One for each series."""

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """As `Forecast.to_frame`, for all of them."""
        return pd.concat([one.to_frame(level) for one in self], ignore_index=True)

    def sample(self, draws: int = 1, seed: int | None = None) -> Tensor:
        """As `Forecast.sample`, for all of them together, in the order of `to_frame`."""
        seed, times = _seed(seed), paths.shared_times(self[0]._state, len(self[0].mean))
        return torch.cat([one._drawn(count("draws", draws), seed, times) for one in self], 1)


def _seed(seed: int | None) -> int:
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed_of(seed) % 2**64


def summary(found: Prediction, level: float) -> pd.DataFrame:
    parts = found.mean, found.quantile(0.5), found.std, *found.interval(level)
    columns = ["mean", "median", "std", "lower", "upper"]
    return pd.DataFrame(torch.stack(parts, 1).numpy(), columns=columns)


def labels_of(state: State, numbers: np.ndarray, counts: np.ndarray, time: str) -> pd.DataFrame:
    """For each row, the ids of the series with that number, and the time of that count."""
    used, places = np.unique(np.r_[numbers, 0].astype(int), return_inverse=True)
    series, ids = [state.series[at] for at in used], state.ids or ["series"] * (state.form == LIST)
    names = [one.name or [0] * len(ids) for one in series]
    labels = pd.DataFrame(names, columns=ids).iloc[places[:-1]].reset_index(drop=True)
    groups, parts = np.array([one.group for one in series])[places[:-1]], []
    for group in np.unique(groups) if len(groups) else [0]:
        rows = np.flatnonzero(groups == group)
        parts.append(pd.Series(state.groups[group].design.calendar.index(counts[rows]), rows))
    return labels.assign(**{time: pd.concat(parts).sort_index()})


def labels_of_steps(state: State, places: Sequence[np.ndarray], time: str) -> pd.DataFrame:
    """For these places of each series."""
    numbers = np.repeat(np.arange(len(places)), [*map(len, places)])
    firsts = np.array([one.first for one in state.series])
    return labels_of(state, numbers, firsts[numbers] + np.concatenate(places), time)


def check_inputs(series: Series, x: np.ndarray) -> None:
    if x.shape[1] != series.x.shape[1]:
        raise TorchemError(
            f"The forecaster was trained with {series.x.shape[1]} inputs, but x has {x.shape[1]}."
        )


def future_inputs(state: State, series: Series, given: Given | None, steps: int) -> np.ndarray:
    """Of the series' next steps: by their times if `given` has any, and else in its order."""
    x = np.empty((0, series.x.shape[1])) if given is None else given.x
    check_inputs(series, x)
    if not x.shape[1]:
        return np.empty((steps, 0))
    calendar, named = state.calendar(series), f" of series {called(series.name)!r}"
    if given is None:
        raise TorchemError(f"The future inputs have no row{named}. Check its id, or add its rows.")
    times = given.clock.on(calendar) if given.clock else None
    return inputs_at(calendar, series.end + np.arange(steps), x, times, named * bool(series.name))


def inputs_at(
    calendar: Calendar, counts: np.ndarray, x: np.ndarray, times: np.ndarray | None, whose: str = ""
) -> np.ndarray:
    """The rows of x at these consecutive steps."""
    found, places = np.full((len(counts), x.shape[1]), np.nan), np.arange(len(x))
    if times is not None and len(times):
        own, is_on = calendar.counts(times)
        places = np.where(is_on, own - counts[0], -1)
    rows = np.flatnonzero((places >= 0) & (places < len(counts)))
    found[places[rows]] = x[rows]
    if not np.array_equal(found[places[rows]], x[rows], equal_nan=True):
        raise TorchemError(
            f"A time occurs twice among the future inputs{whose}. Keep one row, or if they are "
            "of several series, add their column of ids."
        )
    if not (is_whole := np.isfinite(found).all(1)).all():
        raise TorchemError(
            f"There are all the inputs of only {is_whole.sum()} of the next {len(counts)} steps"
            f"{whose}. The first to lack one is at {calendar.index(counts[~is_whole])[0]}."
        )
    return found
