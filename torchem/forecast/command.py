"""What `torchem train model=forecast` does."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from torchem.data.clock import Clock
from torchem.data.dataset import Dataset, Source
from torchem.data.panel import SeriesRows, key_of
from torchem.data.parsing import labelled
from torchem.data.rows import Rows
from torchem.data.series import ids_of, read_series
from torchem.data.table import Request
from torchem.errors import TorchemError
from torchem.family.command import Command
from torchem.family.modules import Config
from torchem.forecast.intake import Panel
from torchem.forecast.model import Forecaster
from torchem.forecast.placing import all_placed
from torchem.forecast.report import ForecastReport
from torchem.forecast.state import LIST, Idle

#: A spreadsheet's counts of the days from 1982 to 2119.
_SERIALS = 3e4, 8e4


@dataclass(frozen=True)
class ForecastDataset(Dataset):
    train_series: list[SeriesRows] = field(default_factory=list)
    test_series: list[SeriesRows] = field(default_factory=list)
    #: See `State`. None if the user named the inputs.
    idle: Idle | None = None

    def batch(self, rows: Rows) -> tuple[Any, ...]:
        ids = ids_of(self.schema) if self.schema else []
        series = self.train_series if rows is self.train else self.test_series
        return (Panel(series, LIST, self.schema, ids, self.idle),)


class ForecastCommand(Command):
    dataset: ForecastDataset
    #: Of a table. A built-in set is one series.
    _series: list[SeriesRows] | None = None

    def read_table(self, **keys: Any) -> Source:
        source, self._series = read_series(Request(**keys), tests_each=True)
        schema, times = source.schema, np.asarray(source.times)
        if (
            schema.time
            and not schema.dates
            and _SERIALS[0] < times.min() <= times.max() < _SERIALS[1]
        ):
            # As plain steps they would lose their seasons, and months would be uneven.
            raise TorchemError(
                f"Column {schema.time!r} could hold a spreadsheet's dates or plain numbers. Save "
                "it formatted as dates, or count its steps from 0."
            )
        return source

    def prepare(self, window: int | None = None) -> None:
        source, schema, is_test = self.source, self.source.schema, self.source.is_test
        if source.times is None or len(schema.targets) != 1:
            raise TorchemError("model=forecast takes a series with one target.")
        whole = SeriesRows([], source.y, source.x, None, np.arange(len(source.y)))
        series = [
            rows._replace(clock=rows.clock or Clock(source.times[rows.places].astype(float)))
            for rows in self._series or [whole]
        ]
        placed = [new.rows for new in all_placed(series)]
        kept = np.zeros(len(is_test), bool)
        for rows in placed:
            if (np.diff(is_test[rows.places].astype(int)) < 0).any():
                raise TorchemError("For a forecast, a series' test rows must follow its others.")
            kept[rows.places] = True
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


def _idle(source: Source, series: list[SeriesRows]) -> Idle | None:
    """The file's columns that are no inputs for want of a second value, with their first."""
    if source.cells is None:
        return None
    schema = source.schema
    unused = source.cells.columns.difference([*schema.inputs, *schema.targets, *schema.identifiers])
    values = {name: labelled(source.cells[name], schema.missing).unique() for name in unused}
    return {
        name: {key_of(rows.name): cell for rows in series for cell in values[name]}
        for name in unused
        if len(values[name]) < 2
    }


def _part(series: list[SeriesRows], mask: np.ndarray) -> list[SeriesRows]:
    """Each series' rows within a mask of the source's, numbered among those."""
    parts = (rows.take(np.flatnonzero(mask[rows.places])) for rows in series)
    numbers = np.cumsum(mask) - 1
    return [part._replace(places=numbers[part.places]) for part in parts if len(part.y)]
