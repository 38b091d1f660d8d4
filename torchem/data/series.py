"""Tables for the models of a whole series: every row is a step, so rows with gaps are kept."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchem.data import gaps, parsing, table
from torchem.data.categories import refuse_spellings
from torchem.data.columns import time_like
from torchem.data.dataset import Source
from torchem.data.files import name_of
from torchem.data.frames import LINE, as_text
from torchem.data.schema import Schema
from torchem.errors import TorchemError, listed


class Steps(NamedTuple):
    """A table's rows, sequence after sequence, each in time order."""

    #: Where each row stands in the table.
    places: np.ndarray
    #: The number of its sequence, by first appearance.
    sequences: np.ndarray
    times: np.ndarray
    dates: bool
    notes: list[str]

    def each(self, lines: pd.Index) -> list[tuple[np.ndarray, gaps.Times]]:
        """Each sequence's places and times. `lines` is the table's index."""
        starts = np.flatnonzero(np.diff(self.sequences)) + 1
        pairs = zip(np.split(self.places, starts), np.split(self.times, starts), strict=True)
        return [(rows, gaps.Times(times, self.dates, lines[rows])) for rows, times in pairs]


def series_table(path: str, target: Any, has_calendar: bool = False, **keys: Any) -> Source:
    """From the keys of `dataset=table`. Nothing here is random.

    A model with a calendar finds the gaps by itself, and is tested on the end of every sequence.
    """
    request = table.Request(path, target, **keys)
    if request.lags:
        raise TorchemError("This model keeps its own memory of the past. Leave dataset.lags at 0.")
    if request.weight:
        raise TorchemError("This model weighs every row alike. Leave dataset.weight out.")
    cells, split, schema, notes = replace(request, time=request.time or "row").read()
    time, sequence = request.time, schema.sequence
    if sequence in (*schema.targets, *schema.inputs):
        raise TorchemError(f"{sequence!r} cannot both name the sequences and be a target or input.")
    notes.insert(0, f"Inputs: {listed(schema.features) or 'none'}.")
    if time is None:
        notes.append("No dataset.time is given, so the rows are a series in the file's order.")
        if clocks := [name for name in time_like(cells, schema.targets) if name != sequence]:
            notes[-1] += f" These look like times: {listed(clocks)}."
    frame = cells if split else with_blank_rows(cells, schema)
    steps, lines = in_steps(frame, schema), frame.index
    if has_calendar and not steps.dates and schema.time and _may_be_serials(steps.times):
        # As plain steps they would lose their seasons, and months would be uneven.
        raise TorchemError(
            f"Column {schema.time!r} could hold a spreadsheet's dates or plain numbers. Save it "
            "formatted as dates, or count its steps from 0."
        )
    frame = frame.iloc[steps.places]
    x, y = read_inputs(frame, schema), schema.read_targets(frame)

    if split is None:
        starts = np.flatnonzero(np.diff(steps.sequences)) + 1 if has_calendar else np.empty(0, int)
        parts = np.split(~np.isnan(y).all(1), starts)
        ends = [
            table.split_at_end(np.arange(len(seen)), seen, request.test_fraction) for seen in parts
        ]
        is_test = np.concatenate(ends)
    else:
        is_test = table.split_by_column(frame[split])
    table.check_training_targets(schema, y[~is_test])
    for what, values in (("input", x), ("target", y)):
        if holes := int(np.isnan(values).sum()):
            notes.append(f"Missing {what} values: {holes:,}. Their rows are kept.")
    labels = frame[schema.identifiers].reset_index(allow_duplicates=True)
    schema, notes = replace(schema, dates=steps.dates), notes + steps.notes
    rows = x, y, is_test, steps.times
    source = Source(
        name_of(path), schema, *rows, labels, notes, sequences=steps.sequences, cells=cells
    )
    if has_calendar or schema.time is None:
        return source
    return _on_grid(source, [times for _, times in steps.each(lines)])


def _may_be_serials(times: np.ndarray) -> bool:
    """Whether they could all be a spreadsheet's count of the days from 1982 to 2119."""
    return bool(times.min() > 3e4 and times.max() < 8e4)


def _on_grid(source: Source, sequences: list[gaps.Times]) -> Source:
    """With one row for each step. A step that the file lacks has no values and no labels."""
    assert source.labels is not None and source.times is not None and source.sequences is not None
    grid = gaps.Grid.of(sequences)
    each = [gaps.steps_at(times, grid) for times in sequences]
    starts = np.cumsum([0, *(own[-1] + 1 for own in each)])
    steps = np.concatenate([own + start for own, start in zip(each, starts)])
    x, y = (gaps.spread(torch.tensor(one), steps).numpy() for one in (source.x, source.y))
    present, firsts = np.unique(steps, return_index=True)
    every = np.arange(len(y))
    latest = firsts[np.searchsorted(present, every, "right") - 1]
    note = f"Steps that the file lacks, which count as gaps: {len(y) - len(present):,}."
    return replace(
        source,
        schema=replace(source.schema, grid=grid),
        x=x,
        y=y,
        is_test=source.is_test[latest],
        times=np.interp(every, present, source.times[firsts]),
        labels=source.labels.astype(object).iloc[firsts].set_axis(present).reindex(every),
        notes=source.notes + [note] * (len(y) > len(present)),
        sequences=source.sequences[latest],
    )


def read_inputs(frame: pd.DataFrame, schema: Schema) -> np.ndarray:
    return schema.read_inputs(frame)[:, : len(schema.encoded)]


def with_blank_rows(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Where only its line places a row, a blank one is a step at which nothing was recorded."""
    if (
        schema.identifiers
        or frame.index.name != LINE
        or any(frame[name].str.contains("\n").any() for name in frame)
    ):
        return frame
    lines = pd.RangeIndex(frame.index[0], frame.index[-1] + 1, name=LINE)
    return frame.reindex(lines, fill_value="")


def in_steps(frame: pd.DataFrame, schema: Schema) -> Steps:
    """A row that has no time or no sequence is refused, or left out if it has no target either."""
    times, dates = np.arange(len(frame), dtype=float), False
    sequences, notes = np.zeros(len(frame), dtype=int), []
    if schema.time is not None:
        times, dates = schema.read_times(frame)
    if schema.sequence is not None:
        names = as_text(frame[schema.sequence])
        sequences, found = pd.factorize(names.where(names != ""))
        refuse_spellings(schema.sequence, found, "series")
    is_placed = np.isfinite(times) & (sequences >= 0)
    if not is_placed.all():
        targets = [frame[name][~is_placed] for name in schema.targets if name in frame]
        lost = [line for one in targets for line in parsing.labelled(one, schema.missing).index]
        if lost or not is_placed.any():
            raise TorchemError(
                f"{str(frame.index.name).title()} {min(lost, default=frame.index[0])} has no "
                f"{' or '.join(map(repr, schema.identifiers))}. Fill it in, or delete the row."
            )
    places = np.flatnonzero(is_placed)
    places = places[parsing.time_order(times[places])]
    places = places[np.argsort(sequences[places], kind="stable")]
    times, sequences = times[places], sequences[places]
    within = np.diff(sequences) == 0
    if schema.sequence is not None:
        notes.append(f"Sequences, by {schema.sequence!r}: {(~within).sum() + 1:,}.")
    if (np.diff(places)[within] < 0).any():
        notes.append(f"The rows were sorted by {schema.time!r}.")
    return Steps(places, sequences, times, dates, notes)
