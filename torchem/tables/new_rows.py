"""The rows of a file as a saved weight model takes them, for `predict` and `update`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchem.cli import messages
from torchem.cli.saved import Saved
from torchem.errors import TorchemError
from torchem.report import sheets
from torchem.tables import parsing
from torchem.tables.lags import Bookmark, Past, Readings
from torchem.tables.schema import Columns


class Part(NamedTuple):
    """Usable rows in time order, and their places in the file."""

    places: np.ndarray
    x: Tensor
    y: np.ndarray
    times: np.ndarray | None


@dataclass(frozen=True)
class NewRows:
    frame: pd.DataFrame
    columns: Columns
    #: The rows that the model has already passed, and the others.
    old: Part
    fresh: Part
    #: Where the series stands once the fresh rows are learned.
    bookmark: Bookmark | None
    #: How many rows are old, usable or not.
    passed: int = 0

    @classmethod
    def read(
        cls, frame: pd.DataFrame, columns: Columns, bookmark: Bookmark | None, targets: bool
    ) -> "NewRows":
        x = columns.read_inputs(frame)
        y = (
            columns.read_targets(frame)
            if targets
            else np.full((len(x), len(columns.outputs)), np.nan)
        )
        if bookmark is None:
            places = np.flatnonzero(np.isfinite(x).all(1))
            old, fresh = (Part(at, torch.tensor(x[at]), y[at], None) for at in (places[:0], places))
            return cls(frame, columns, old, fresh, None)

        rows = Readings(x, y, _times(frame, columns, bookmark.latest.time))
        order = parsing.time_order(rows.times)
        is_old = bookmark.are_old(rows.take(order))
        following = rows.take(order[~is_old])
        # What the model has kept lies after the old rows, so they have only each other for a past.
        old = _part(rows, order[is_old], Past(columns.lags, bookmark.latest.window))
        fresh = _part(rows, order[~is_old], bookmark.before(following))
        if columns.lags and (gaps := int(np.isnan(following.y[:-1]).any(1).sum())):
            messages.tell(
                f"Rows that follow a missing target: {gaps:,}. Their lags repeat the last known "
                "value, and their intervals do not allow for that."
            )
        return cls(frame, columns, old, fresh, bookmark.after(following), int(is_old.sum()))

    def sheet(self, results: list[pd.DataFrame], *more: str) -> str:
        """One line for each row of the file, in its order; empty for a row that was not usable."""
        frame, time = self.frame, self.columns.time
        usable = np.isin(np.arange(len(frame)), np.append(self.old.places, self.fresh.places))
        if not usable.all():
            lags = ", or too few earlier targets" if self.columns.lags else ""
            messages.tell(
                f"Left {(~usable).sum():,} of {len(frame):,} rows empty for a missing or infinite "
                f"input or time{lags}, first on line {frame.index[usable.argmin()]}."
            )
        result = pd.concat(results) if results else pd.DataFrame()
        result = result.reindex(range(len(frame)), columns=[*sheets.headings(self.columns), *more])
        if time is not None:
            result.insert(
                0,
                time,
                np.where(usable, frame[time], sheets.guarded(frame[time])),
                allow_duplicates=True,
            )
        return sheets.as_csv(result)


def sheet(saved: Saved, frame: pd.DataFrame) -> str:
    """The CSV of `torchem predict`."""
    columns = saved.columns
    as_lags = columns.lags > 0 and any(name in frame.columns for name in columns.targets)
    rows = NewRows.read(frame, columns, saved.bookmark, targets=as_lags)
    results = predicted(saved, rows.old) + predicted(saved, rows.fresh)
    if not results:
        lags = ", or too few earlier targets for its lags" if columns.lags else ""
        raise TorchemError(f"Every row has a missing or infinite input or time{lags}.")
    return rows.sheet(results)


def predicted(saved: Saved, part: Part) -> list[pd.DataFrame]:
    """The predictions for these rows, if there are any."""
    if not len(part.places):
        return []
    return [sheets.statistics(saved.model.predict(part.x, part.times), saved.columns, part.places)]


def _part(rows: Readings, places: np.ndarray, past: Past) -> Part:
    inputs, usable = past.inputs_for(rows.take(places))
    places = places[usable]
    return Part(places, inputs, rows.y[places], rows.times[places])


def _times(frame: pd.DataFrame, columns: Columns, last_time: float) -> np.ndarray:
    if columns.time is None:
        return last_time + np.arange(1.0, len(frame) + 1)
    times, dates = columns.read_times(frame)
    if dates != columns.dates and np.isfinite(times).any():
        kind = "dates" if columns.dates else "numbers"
        raise TorchemError(f"Column {columns.time!r} must hold {kind}, as it did in training.")
    return times
