"""`Forecaster`: dated forecasts of one series or of thousands, with nothing to set."""

import copy
import zlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from torchem.core.arguments import count, suggesting
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Record
from torchem.core.plain import Plain
from torchem.core.prediction import Prediction
from torchem.data.frames import nearest
from torchem.data.panel import for_each, key_of, title_of
from torchem.errors import TorchemError, listed, silenced, warn
from torchem.family.model import EMModel
from torchem.forecast import backtest, em, intake, training
from torchem.forecast.complaints import Complaints
from torchem.forecast.components import components
from torchem.forecast.events import Events, as_setting
from torchem.forecast.grouping import first_state
from torchem.forecast.inputs import with_new_words
from torchem.forecast.kernels import OUTLIER
from torchem.forecast.results import Forecast, Forecasts, labels_of
from torchem.forecast.state import FRAME, LIST, State
from torchem.forecast.updating import updated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_STEPS = 10_000


@suggesting
class Forecaster(EMModel):
    """Forecasts series from their level, slope, seasons, holidays, known inputs and past values.

    It finds the steps and the seasons from the dates. Series of one calendar learn from each other.

    Args:
        holidays: A country's code such as "DE" or "DE-BY", or a frame with a column of dates and
            one of names, which must also cover the steps to be forecast.
    """

    state: State | None
    _batches_are_sequences = True

    def __init__(self, holidays: Any = None) -> None:
        super().__init__()
        self.holidays = as_setting(holidays)

    def fit(  # type: ignore[override]
        self,
        y: Any,
        times: Any = None,
        x: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
        *,
        target: str | None = None,
        series: str | Sequence[str] | None = None,
    ) -> Self:
        """Train on one series, on a list of them, or on a long frame.

        Args:
            y: The values, shaped (rows,), with NaN for a missing one; a pandas index of dates gives
                the times. Or a long frame, whose other columns are inputs. Its columns need no
                naming if they are unique_id, ds and y, or if its index is (series, time).
            times: Dates or numbers, shaped (rows,), on even steps but for gaps. Or their column.
            x: Inputs, shaped (rows, inputs), that will also be known for the steps to be forecast.
            max_iter: The most iterations.
            tol: 0 runs every iteration.
            progress: Whether to show a progress bar.
            target: A long frame's column of values.
            series: Its column of ids, or several such.

        Returns:
            This model.
        """
        panel = intake.panel_of(y, times, x, target, series)
        return self._fit((panel,), panel.schema, max_iter, tol, progress)

    def forecast(self, steps: int, x: Any = None) -> Any:
        """The steps after each series' last row.

        Args:
            steps: How many.
            x: Their inputs, if the fit had any. Rows with times are found by those, and by their
                ids; a frame without ids serves every series. Else it is shaped (steps, inputs).

        Returns:
            A `Prediction` with a row for each step of each series, and with `times`, `to_frame` and
            `sample`. For series that came as a list, a list of them.
        """
        state, futures = self._futures(steps, x)
        if state.form == LIST:
            return Forecasts(self._forecast(state, {at: future}) for at, future in futures.items())
        return self._forecast(state, futures)

    def update(self, y: Any, times: Any = None, x: Any = None) -> Any:
        """Predict each new row one step ahead, and then learn it. On an error nothing is learned.

        A copy of a learned row is passed over, and a row that contradicts one is refused.

        Args:
            y: A frame with the training columns, of any of the series or of new ones. Or the new
                values, shaped (rows,), or a list of such with None for a series that has none.
            times: Their times. Rows without times follow the last one.
            x: Their inputs, shaped (rows, inputs).

        Returns:
            Those predictions, row for row, with `learned`, and `doubted` true for an outlier. For a
            list, a list.
        """
        state, old = self._fitted(), self.schema
        if old and times is None and x is None and intake.holds_table(y):
            state, schema, series = intake.new_table(state, old, y)
            self.state, followed = updated(state, series, len(y), self._events)
            fit = followed.fit()
            self.schema = replace(schema, added_rows=schema.added_rows + int(fit.learned.sum()))
            if added := schema.inputs[len(old.inputs) :]:
                warn(f"{listed(added)} began to move. Forecasts now need the future values too.")
            return self._named(fit)
        state, self.schema = with_new_words(state, old, for_each(x, "x", len(state.series)))
        each = intake.new_arrays(state, self.schema, y, times, x)
        edges = np.cumsum([0, *(len(rows.y) if rows else 0 for rows in each)])
        series = [rows._replace(places=rows.places + at) for rows, at in zip(each, edges) if rows]
        self.state, followed = updated(state, series, edges[-1], self._events)
        fits = [self._named(followed.fit(slice(*span))) for span in pairwise(edges)]
        return fits if state.form == LIST else fits[0]

    def backtest(self, steps: int, windows: int = 3, level: float = 0.95) -> pd.DataFrame:
        """Forecast the end of each series, by a model that is trained anew on the rows before it.

        Args:
            steps: Of each forecast.
            windows: How many forecasts, one after another. Each has learned the earlier ones' rows.
            level: The probability of the intervals.

        Returns:
            The frame of `forecast`, with the `cutoff`, the last time known, and the true value.
        """
        state, steps = self._fitted(), count("steps", steps, MOST_STEPS)
        early = backtest.refitted(state, steps * count("windows", windows))
        tested = backtest.backtested(early, state.series, steps, windows, level)
        return backtest.labelled(state, tested, *self._columns)

    @property
    def outliers(self) -> pd.DataFrame:
        """The ids, the times and the values that are discounted. Later rows may clear one."""
        state, (time, target) = self._fitted(), self._columns
        counts = [series.first + np.flatnonzero(series.marks == OUTLIER) for series in state.series]
        values = np.concatenate([series.y[series.marks == OUTLIER] for series in state.series])
        return labels_of(state, range(len(counts)), counts, time).assign(**{target: values})

    def components(self) -> Any:
        """A frame, by time, of the level, the inputs, each season, the past values and the rest.

        They add up to the series. A long frame gives one frame by id and time, and a list a list.
        """
        state = self._fitted()
        parts = [*map(pd.DataFrame, state.map(components, state.series))]
        counts = [np.arange(series.first, series.end) for series in state.series]
        if state.form == FRAME:
            labels = labels_of(state, range(len(counts)), counts, self._columns[0])
            return labels.join(pd.concat(parts, ignore_index=True)).set_index([*labels])
        each = zip(parts, state.series, counts, strict=True)
        frames = [part.set_axis(state.calendar(series).shown(at)) for part, series, at in each]
        return frames if state.form == LIST else frames[0]

    def plot(self, steps: int | None = None, x: Any = None, series: Any = None) -> "Figure":
        """The latest values, the outliers, and the forecast with its 50%, 80% and 95% intervals.

        Args:
            steps: Of the forecast. By default about one season.
            x: As for `forecast`. Without it, a model with inputs draws no forecast.
            series: An id, or a list of ids. By default the first four.
        """
        from torchem.forecast import figures  # matplotlib is slow to import.

        state, numbers = self._fitted(), self._numbers(series)
        steps = figures.horizon_of(state, numbers[0]) if steps is None else steps
        forecasts: Sequence[Forecast | None] = [None] * len(numbers)
        if x is not None or not state.series[0].x.size:
            state, futures = self._futures(steps, x, numbers)
            forecasts = [self._forecast(state, {at: futures[at]}) for at in numbers]
        return figures.fans(state, numbers, forecasts, self._columns[1]).figure

    def predict(self, x: Any) -> Prediction:
        """Refused: use `forecast`."""
        raise TorchemError("A forecaster has forecast(steps), and the command torchem forecast.")

    @property
    def _events(self) -> Events | None:
        return None if self.holidays is None else Events(self.holidays)

    @property
    def _columns(self) -> tuple[str, str]:
        """What the time and the target are called."""
        return (
            (self.schema.time or "time", self.schema.targets[0]) if self.schema else ("time", "y")
        )

    def _numbers(self, ids: Any) -> list[int]:
        state = self._fitted()
        if ids is None:
            return [*range(len(state.series))][:4]
        numbers = state.numbers()
        ids = ids if isinstance(ids, list) else [ids]
        names = [[*name] if isinstance(name, tuple) else [name] for name in ids] or [["[]"]]
        if unknown := [title_of(name) for name in names if key_of(name) not in numbers]:
            hint = nearest(unknown[0], (title_of(series.name) for series in state.series))
            raise TorchemError(f"The model has no series {listed(unknown)}.{hint}")
        return [numbers[key_of(name)] for name in names]

    def _forecast(self, state: State, futures: dict[int, np.ndarray]) -> Forecast:
        return self._named(Forecast(state, futures, self._columns[0]))

    def _futures(
        self, steps: int, x: Any, numbers: Sequence[int] | None = None
    ) -> tuple[State, dict[int, np.ndarray]]:
        """A state with room for x, and by the series' number, the inputs of its next steps."""
        state, plans = intake.planned(
            self._fitted(), self.schema, x, count("steps", steps, MOST_STEPS)
        )
        futures = {}
        for at in numbers or range(len(plans)):
            series, plan = state.series[at], plans[at]
            series.check_inputs(plan.x if plan else series.x)
            counts, calendar = series.end + np.arange(steps), state.calendar(series)
            futures[at] = intake.rows_at(plan, series.x.shape[1], calendar, counts, series.name).x
        return state, futures

    def _fitted(self) -> State:
        return self.state if self.state and self.state.iterations else self._untrained()

    # What `EMLoop` calls.

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Start or resume a run on one batch: (y,), (y, times), (y, times, x) or (long frame,)."""
        if len(batches) != 1 or not isinstance(batches[0], tuple | list):
            raise TorchemError("A forecaster takes one batch: (y,), (y, times) or (y, times, x).")
        y, times, x = (*batches[0], None, None)[:3]
        panel = y if isinstance(y, intake.Panel) else intake.panel_of(y, times, x)
        mark = 0
        for rows in panel.series:
            mark = zlib.crc32(np.nan_to_num(np.hstack([rows.y, rows.x])).tobytes(), mark)
        self.observed_count = sum(int(np.isfinite(rows.y).sum()) for rows in panel.series)
        if self.state is None or self.state.fingerprint is None:
            self.state = replace(first_state(panel, self._events), fingerprint=mark)
            self.history, self.converged = [], False
            self.schema = self.schema or panel.schema
        elif abs(mark - self.state.fingerprint) > 0:
            raise TorchemError("The run being resumed was trained on other data than these rows.")

    def e_step(self) -> list[em.Expected]:
        """Filter every series by every member."""
        return training.e_step(self.state or self._untrained())

    def m_step(self, expectations: list[em.Expected]) -> Record:
        """Update the priors that the series share. The last iteration also trains the network."""
        self.state = training.m_step(self.state or self._untrained(), expectations)
        return {"log_likelihood": sum(result.log_likelihood for result in expectations)}

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return training.is_done(self._fitted())

    def end(self) -> None:
        """Warn of each series whose last value is discounted, since it may be a true change."""
        if self.state is not None and self.state.fingerprint is not None and self.state.iterations:
            self.state = replace(self.state, fingerprint=None)
            complaints = Complaints()
            for series in self.state.series:
                if series.marks[np.flatnonzero(np.isfinite(series.y))[-1]] == OUTLIER:
                    cause = "The last value is taken for an outlier, until later ones agree with it"
                    complaints.add(cause, series.name)
            complaints.warn()

    def score_batch(self, batch: Any) -> Record:
        """Nothing: a forecaster is scored by its backtest."""
        return {}

    def state_dict(self) -> Plain:
        """Everything learned, as tensors and plain values."""
        lean = copy.copy(self)
        lean.state = self.state and self.state.for_a_file()
        return EMModel.state_dict(lean)

    def load_state_dict(self, state: Plain) -> None:
        """Take over a `state_dict`, of this release or an earlier one."""
        super().load_state_dict(state)
        if self.state is None:
            return
        if self.state.untrained:
            self.state = _trained(self.state)
        for group in self.state.groups:
            group.events = self._events
        for series in self.state.series:
            self.state.groups[series.group].check(series)


def _trained(saved: State) -> State:
    panel = intake.Panel([series.rows() for series in saved.untrained], saved.form, None, saved.ids)
    with silenced():
        state = training.retrained(first_state(panel, None), [*range(len(panel.series))])
    return replace(state, fingerprint=saved.fingerprint, iterations=training.ITERATIONS)
