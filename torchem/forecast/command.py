"""What `torchem train model=forecast` does."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchem.data.dataset import Dataset, Source
from torchem.data.frames import as_text
from torchem.data.parsing import labelled
from torchem.data.rows import Rows
from torchem.data.series import series_table
from torchem.errors import TorchemError, silenced
from torchem.family.command import Command
from torchem.family.modules import Config
from torchem.forecast.clocks import Clock, clock_of_column
from torchem.forecast.given import LIST, Given, Idle, Panel, joined_key
from torchem.forecast.model import Forecaster
from torchem.forecast.placing import refuse_lookalikes
from torchem.forecast.report import ForecastReport
from torchem.forecast.state import all_placed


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

    def read_table(self, **keys: Any) -> Source:
        return series_table(**keys, has_calendar=True)

    def prepare(self, window: int | None = None) -> None:
        source, schema = self.source, self.source.schema
        if source.times is None or len(schema.targets) != 1:
            raise TorchemError("model=forecast takes a series with one target.")
        series, is_test = _series_of(source), source.is_test
        refuse_lookalikes(one.name for one in series)
        placed = [one for one, *_ in all_placed(series)]
        kept = np.zeros(len(is_test), bool)
        for one in placed:
            if (np.diff(is_test[one.rows].astype(int)) < 0).any():
                raise TorchemError("For a forecast, a series' test rows must follow its others.")
            kept[one.rows] = True
        self.source = source.take(kept)
        is_chosen = self.config["dataset"].get("inputs") is not None
        fields: dict[str, Any] = {
            "input_names": [called for _, called in schema.encoded],
            "train_series": _part(placed, kept & ~is_test),
            "test_series": _part(placed, kept & is_test),
            "idle": None if is_chosen else _idle(source, series),
        }
        self.dataset = ForecastDataset(**vars(self.source.dataset()) | fields)

    def build(self, settings: Config) -> Forecaster:
        return Forecaster(**settings)

    @cached_property
    def report(self) -> ForecastReport:
        dataset = self.dataset
        return ForecastReport(self.model, dataset, dataset.train_series, dataset.test_series)

    def final_model(self) -> Forecaster:
        return self.report.latest


def _idle(source: Source, series: list[Given]) -> Idle | None:
    """The file's columns that are no inputs for want of a second value, with their first."""
    if source.cells is None:
        return None
    schema = source.schema
    unused = source.cells.columns.difference([*schema.inputs, *schema.targets, *schema.identifiers])
    values = {name: labelled(source.cells[name], schema.missing).unique() for name in unused}
    return {
        name: {joined_key(one.name): cell for one in series for cell in values[name]}
        for name in unused
        if len(values[name]) < 2
    }


def _part(series: list[Given], mask: np.ndarray) -> list[Given]:
    """Each series' rows within a mask of the source's, numbered among those."""
    parts = (one.take(np.flatnonzero(mask[one.rows])) for one in series)
    numbers = np.cumsum(mask) - 1
    return [part._replace(rows=numbers[part.rows]) for part in parts if len(part.y)]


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
    return [whole.take(places)._replace(name=[name]) for name, places in groups.items()]
