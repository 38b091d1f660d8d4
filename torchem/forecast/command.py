"""What `torchem train model=forecast` does."""

import copy
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchem.core.distributions import Normal
from torchem.core.prediction import Layout, OnlineFit, Prediction
from torchem.core.rows import Rows
from torchem.errors import TorchemError, silenced
from torchem.family.command import Command
from torchem.family.modules import Config
from torchem.forecast import report, runs
from torchem.forecast.clocks import Clock, clock_of_column
from torchem.forecast.components import REST, components
from torchem.forecast.given import LIST, Given, Idle, Panel, joined_key, key_of
from torchem.forecast.model import Forecaster
from torchem.forecast.placing import refuse_lookalikes
from torchem.forecast.series import Series
from torchem.forecast.state import State, all_placed
from torchem.forecast.updating import updated
from torchem.report.page import Section
from torchem.report.scores import Evaluation
from torchem.tables.dataset import Dataset, Source
from torchem.tables.files import read_file
from torchem.tables.frames import as_text
from torchem.tables.parsing import labelled
from torchem.tables.series import series_table

_COLUMN = Layout((1,), torch.float64)


@dataclass(frozen=True)
class ForecastDataset(Dataset):
    train_series: list[Given] = field(default_factory=list)
    test_series: list[Given] = field(default_factory=list)
    #: See `State`. None if the user named the inputs.
    idle: Idle | None = None

    def batch(self, rows: Rows) -> tuple[Any, ...]:
        ids = [self.schema.sequence] if self.schema and self.schema.sequence else []
        series = self.train_series if rows is self.train else self.test_series
        return (Panel(series, LIST, self.schema, ids, self.idle),)


class ForecastCommand(Command):
    dataset: ForecastDataset
    #: The file's columns that are no inputs for want of a second value, with their first.
    _constants: dict[str, list[str]] | None = None
    #: `torchem forecast`, for a run of any family.
    forecast_of = staticmethod(runs.forecast_of)

    def read_table(self, **keys: Any) -> Source:
        source = series_table(**keys, has_calendar=True)
        self._constants = {} if keys.get("inputs") is None else None
        if self._constants is not None and os.path.isfile(keys["path"]):  # A pipe is spent.
            schema = source.schema
            with silenced():
                table = read_file(keys["path"], schema.options)[0]
            unused = table.columns.difference(
                [*schema.inputs, *schema.targets, *schema.identifiers]
            )
            cells = {name: [*labelled(table[name], schema.missing).unique()] for name in unused}
            self._constants = {name: own for name, own in cells.items() if len(own) < 2}
        return source

    def prepare(self, window: int | None = None) -> None:
        source, schema = self.source, self.source.schema
        if source.times is None or len(schema.targets) != 1:
            raise TorchemError("model=forecast takes a series with one target.")
        series, is_test = _series_of(source), source.is_test
        refuse_lookalikes(one.name for one in series)
        placed = [one for one, *_ in all_placed(series)]
        for one in placed:
            if (np.diff(is_test[one.rows].astype(int)) < 0).any():
                raise TorchemError("For a forecast, a series' test rows must follow its others.")
        kept = np.zeros(len(is_test), bool)
        for one in placed:
            kept[one.rows] = True
        self.source = source = source.take(kept)
        parts = []
        for mask in kept & ~is_test, kept & is_test:
            own = (one.take(np.flatnonzero(mask[one.rows])) for one in placed)
            numbers = np.cumsum(mask) - 1
            parts.append([one._replace(rows=numbers[one.rows]) for one in own if len(one.y)])
        own_fields: Any = {"train_series": parts[0], "test_series": parts[1]}
        if self._constants is not None:
            own_fields["idle"] = {
                name: {joined_key(one.name): cell for one in series for cell in cells}
                for name, cells in self._constants.items()
            }
        inputs = {"input_names": [called for _, called in schema.encoded]}
        self.dataset = ForecastDataset(**vars(source.dataset()) | inputs | own_fields)

    def build(self, settings: Config) -> Forecaster:
        return Forecaster(**settings)

    @cached_property
    def _followed(self) -> tuple[Forecaster, OnlineFit | None]:
        """A copy of the model that has learned the test rows, and what it predicted for them."""
        model, test = copy.copy(self.model), self.dataset.test
        if test is None:
            return model, None
        model.state, found = updated(
            model.state, self.dataset.test_series, len(test.y), model._events
        )
        found._layout = _COLUMN
        found.mean, found.std = found.mean[:, None], found.std[:, None]
        return model, found

    @cached_property
    def evaluation(self) -> Evaluation:
        dataset, (latest, test), rivals = self.dataset, self._followed, {}
        state, moments = self.model.state, np.full((2, len(dataset.train.y), 1), np.nan)
        each = [*_located(state, dataset.train_series)]
        for (_, rows, places), parts in zip(each, state.map(components, [one[0] for one in each])):
            rest = parts.pop(REST)
            moments[0, rows, 0] = np.sum([*parts.values()], 0)[places]
            moments[1, rows, 0] = max(np.nanmean(rest**2), 1e-300)
        if dataset.test is not None:
            naive, state = np.full(dataset.test.y.shape, np.nan), latest._fitted()
            for series, rows, places in _located(state, dataset.test_series):
                naive[rows, 0] = report.seasonal_naive(state, series, places, places)
            rivals["seasonal_naive"] = torch.from_numpy(naive)
        train = Prediction(Normal(*torch.from_numpy(moments)), _COLUMN)
        return Evaluation.of(self.model, dataset, train, test, rivals)

    @property
    def final_model(self) -> Forecaster:
        return self._followed[0]

    def overview(self) -> str:
        return "A forecaster of drifting levels, slopes, seasons and past values, trained by EM"

    def sections(self) -> list[Section | None]:
        dataset = replace(self.dataset, is_series=True)
        return report.sections(self.model, self.final_model, dataset, self.evaluation)


def _series_of(source: Source) -> list[Given]:
    schema, rows, labels = source.schema, np.arange(len(source.y)), source.labels
    clock = Clock(np.asarray(source.times, float))
    if schema.time and labels is not None:
        with silenced():  # Its warnings were given when the table was read.
            clock = clock_of_column(labels.iloc[:, -1], schema)
    x = source.x[:, : len(schema.encoded)].astype(float)
    whole = Given([0], source.y[:, 0].astype(float), x, clock, rows)
    if not schema.sequence or labels is None:
        return [whole._replace(name=[])]
    names = as_text(labels[schema.sequence]).to_numpy()
    groups = pd.Series(rows).groupby(names, sort=False).indices
    return [whole.take(own)._replace(name=[name]) for name, own in groups.items()]


def _located(state: State, given: list[Given]) -> list[tuple[Series, np.ndarray, np.ndarray]]:
    """Each series, its rows of the dataset, and their places among its steps."""
    by_key, found = {key_of(one.name): one for one in state.series}, []
    for one in given:
        if (series := by_key.get(key_of(one.name))) and one.clock:
            counts = state.calendar(series).counts(one.clock.on(state.calendar(series)))[0]
            found.append((series, one.rows, (counts - series.first).clip(0, len(series.y) - 1)))
    return found
