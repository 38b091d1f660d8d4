"""`Forecaster`: dated forecasts of one series or of thousands, with nothing to set."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from torchem.core.arguments import count, suggesting
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Record
from torchem.core.plain import Plain
from torchem.core.prediction import Prediction
from torchem.data.frames import is_frame, nearest
from torchem.errors import TorchemError, listed, silenced, warn
from torchem.family.model import EMModel
from torchem.forecast import backtest, given, training
from torchem.forecast.clocks import clock_of, dates_of
from torchem.forecast.components import components
from torchem.forecast.events import Events, as_setting
from torchem.forecast.given import FRAME, LIST, Given, Panel, key_of
from torchem.forecast.inputs import widened
from torchem.forecast.kernels import OUTLIER
from torchem.forecast.placing import Complaints, refuse_lookalikes
from torchem.forecast.results import Forecast, Forecasts, future_inputs, labels_of_steps
from torchem.forecast.state import State, first_state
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
        panel = _panel(y, times, x, target, series)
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
            return Forecasts(self._forecast(state, [at], futures) for at in range(len(futures)))
        return self._forecast(state, range(len(futures)), futures)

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
        state, schema = self._fitted(), self.schema
        if schema and times is None and x is None and self._is_table(y):
            if len(state.series) > 1 and not state.ids:
                raise TorchemError("The series have no names, so give each its own rows in a list.")
            known = schema.inputs
            state, schema = widened(state, schema, [y], is_long=True, learns=True)
            rows = given.of_later_frame(y, schema, state.ids, has_target=True)
            rows = rows if state.ids else [rows[0]._replace(name=state.series[0].name)]
            self.state, found = updated(state, rows, len(y), self._events)
            self.schema = replace(schema, added_rows=schema.added_rows + int(found.learned.sum()))
            if added := schema.inputs[len(known) :]:
                warn(f"{listed(added)} began to move. Forecasts now need the future values too.")
            return self._named(found)
        if state.form == FRAME and len(state.series) > 1:
            raise TorchemError(f"Give the new rows as a frame with the column {listed(state.ids)}.")
        if schema and schema.categories:
            inputs = given.for_each(x, "x", len(state.series))
            state, schema = widened(state, schema, inputs, is_long=False, learns=True)
        lists = (
            given.for_each(*pair, len(state.series))
            for pair in ((y, "y"), (times, "times"), (x, "x"))
        )
        results = []
        for series, *parts in zip(state.series, *lists, strict=True):
            has_rows = parts[0] is not None and 0 not in np.shape(parts[0])
            rows = [given.of_array(series.name, *parts, schema)] if has_rows else []  # type: ignore[call-arg]
            state, found = updated(state, rows, sum(len(one.y) for one in rows), self._events)
            results.append(self._named(found))
        self.state, self.schema = state, schema
        return results if state.form == LIST else results[0]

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
        found = backtest.backtested(early, state.series, steps, windows, level)
        return backtest.labelled(state, found, *self._columns)

    @property
    def outliers(self) -> pd.DataFrame:
        """The ids, the times and the values that are discounted. Later rows may clear one."""
        state, (time, target) = self._fitted(), self._columns
        rows = [np.flatnonzero(one.marks == OUTLIER) for one in state.series]
        values = np.concatenate([one.y[own] for one, own in zip(state.series, rows, strict=True)])
        return labels_of_steps(state, rows, time).assign(**{target: values})

    def components(self) -> Any:
        """A frame, by time, of the level, the inputs, each season, the past values and the rest.

        They add up to the series. A long frame gives one frame by id and time, and a list a list.
        """
        state = self._fitted()
        parts = [*map(pd.DataFrame, state.map(components, state.series))]
        places = [np.arange(len(one.y)) for one in state.series]
        if state.form == FRAME:
            labels = labels_of_steps(state, places, self._columns[0])
            return pd.concat([labels, pd.concat(parts, ignore_index=True)], axis=1).set_index(
                [*labels]
            )
        each = zip(parts, state.series, places, strict=True)
        found = [
            part.set_axis(state.calendar(one).shown(one.first + own)) for part, one, own in each
        ]
        return found if state.form == LIST else found[0]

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
        found: list[Any] = [None] * len(numbers)
        if x is not None or not state.series[0].x.size:
            state, futures = self._futures(steps, x, numbers)
            found = [self._forecast(state, [at], futures) for at in numbers]
        return figures.fans(state, numbers, found, self._columns[1]).figure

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

    def _is_table(self, y: Any) -> bool:
        """Whether it holds more than the values of one series."""
        if isinstance(getattr(y, "index", None), pd.MultiIndex):
            return True
        return is_frame(y) and (dates_of(y) is None or y.shape[1] > 1)

    def _numbers(self, names: Any) -> list[int]:
        series = self._fitted().series
        if names is None:
            return [*range(len(series))][:4]
        known = {key_of(one.name): at for at, one in enumerate(series)}
        names = names if isinstance(names, list) else [names]
        keys = [key_of([*name] if isinstance(name, tuple) else [name]) for name in names]
        if unknown := [", ".join(key) for key in keys if key not in known] or ["[]"] * (not keys):
            hint = nearest(unknown[0], map(", ".join, known))
            raise TorchemError(f"The model has no series {listed(unknown)}.{hint}")
        return [known[key] for key in keys]

    def _forecast(self, state: State, numbers: Sequence[int], futures: Any) -> Forecast:
        own = [futures[at] for at in numbers]
        return self._named(Forecast(state, numbers, own, self._columns[0]))

    def _futures(
        self, steps: int, x: Any, numbers: Sequence[int] | None = None
    ) -> tuple[State, dict[int, Any]]:
        """A state with room for x, and by the series' number, the inputs of its next steps."""
        state, schema, steps = self._fitted(), self.schema, count("steps", steps, MOST_STEPS)
        each: list[Given | None] = []
        if schema and schema.inputs and state.form == FRAME and x is None:
            raise TorchemError(f"Give the future values of {listed(schema.inputs)} in x=.")
        if schema and (is_frame(x) or (state.ids and isinstance(x, pd.Series))):
            state, schema = widened(state, schema, [x], is_long=True, learns=False)
            if schema.inputs:
                rows = given.of_later_frame(x, schema, state.ids, has_target=False)
                by_key = {key_of(one.name): one for one in rows}
                known = {key_of(one.name): one.name for one in state.series}
                if others := [one.name for key, one in by_key.items() if key not in known]:
                    refuse_lookalikes(others, known.values())
                each = [by_key.get(key_of(one.name), by_key.get(())) for one in state.series]
            else:
                each = [None] * len(state.series)
        elif schema and schema.categories:
            frames = given.for_each(x, "x", len(state.series))
            state, schema = widened(state, schema, frames, is_long=False, learns=False)
        for own in () if each else given.for_each(x, "x", len(state.series)):
            inputs, index = given.inputs_of(own, steps, schema), dates_of(own)
            is_dated = index is not None and state.groups[0].design.calendar.has_dates
            if not is_dated and len(inputs) != steps:
                raise TorchemError(f"x has {len(inputs)} rows, where {steps} are needed.")
            none = np.empty(0)
            each.append(Given([], none, inputs, clock_of(index) if is_dated else None, none))
        numbers = range(len(each)) if numbers is None else numbers
        futures = {at: future_inputs(state, state.series[at], each[at], steps) for at in numbers}
        return state, futures

    def _fitted(self) -> State:
        return self.state if self.state and self.state.iterations else self._untrained()

    # What `EMLoop` calls.

    def begin(self, batches: Sequence[Any], device: torch.device | None = None) -> None:
        """Start or resume a run on one batch: (y,), (y, times), (y, times, x) or (long frame,)."""
        if len(batches) != 1 or not isinstance(batches[0], tuple | list):
            raise TorchemError("A forecaster takes one batch: (y,), (y, times) or (y, times, x).")
        y, times, x = (*batches[0], None, None)[:3]
        panel, mark = y if isinstance(y, Panel) else _panel(y, times, x), 0
        for one in panel.series:
            mark = zlib.crc32(np.nan_to_num(np.column_stack([one.y, one.x])).tobytes(), mark)
        self.observed_count = sum(int(np.isfinite(one.y).sum()) for one in panel.series)
        if self.state is None or self.state.fingerprint is None:
            self.state = replace(first_state(panel, self._events), fingerprint=mark)
            self.history, self.converged = [], False
            self.schema = self.schema or panel.schema
        elif abs(mark - self.state.fingerprint) > 0:
            raise TorchemError("The run being resumed was trained on other data than these rows.")

    def e_step(self) -> Any:
        """Filter every series by every member."""
        return training.e_step(self.state or self._untrained())

    def m_step(self, expectations: Any) -> Record:
        """Update the priors that the series share. The last iteration also trains the network."""
        return {"log_likelihood": training.m_step(self.state or self._untrained(), expectations)}

    def _stalled(self, values: list[float], least_gain: float) -> bool:
        return training.is_done(self._fitted())

    def end(self) -> None:
        """Warn of each series whose last value is discounted, since it may be a true change."""
        if self.state is not None and self.state.fingerprint is not None and self.state.iterations:
            self.state.fingerprint, complaints = None, Complaints()
            for one in self.state.series:
                if one.marks[np.flatnonzero(np.isfinite(one.y))[-1]] == OUTLIER:
                    cause = "The last value is taken for an outlier, until later ones agree with it"
                    complaints.add(cause, one.name)
            complaints.warn()

    def score_batch(self, batch: Any) -> Record:
        """Nothing: a forecaster is scored by its backtest."""
        return {}

    def load_state_dict(self, state: Plain) -> None:
        """Take over a `state_dict`, of this release or an earlier one."""
        super().load_state_dict(state)
        if self.state is not None and self.state.untrained:
            self.state = _trained(self.state)
        for group in self.state.groups if self.state else ():
            group.events = self._events


def _panel(y: Any, times: Any, x: Any, target: Any = None, series: Any = None) -> Panel:
    is_named = target is not None or series is not None or isinstance(times, str)
    if not is_named and (times is not None or not given.is_long(y)):
        return given.of_arrays(y, times, x)
    if x is not None:
        raise TorchemError("A long frame's inputs are its other columns. Join x to the frame.")
    return given.of_frame(y, target, times, series)


def _trained(saved: State) -> State:
    panel = Panel([series.given() for series in saved.untrained], saved.form, None, saved.ids)
    with silenced():
        state = first_state(panel, None)
        training.train(state.groups, state.series)
    return replace(state, fingerprint=saved.fingerprint, iterations=training.ITERATIONS)
