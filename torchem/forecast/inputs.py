"""Inputs that the fit did not have: new categories, and columns that begin to move.

Each gets a term of its own, which no series has yet shown. So it is wide until it is learned.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchem.data import categories, parsing
from torchem.data.frames import as_table, is_named, text
from torchem.data.schema import Schema
from torchem.errors import silenced
from torchem.forecast.given import Idle, joined_key, other_columns, plain
from torchem.forecast.group import Group
from torchem.forecast.series import Series
from torchem.forecast.state import State


def widened(
    state: State, schema: Schema, frames: list[Any], is_long: bool, learns: bool
) -> tuple[State, Schema]:
    """With room for all that these frames hold. Only rows to be learned bring unknown columns."""
    for frame in filter(is_named, frames):
        table, keys = other_columns(frame, schema, state.ids)
        wider, pasts = _with_new_words(schema, table), {}
        if is_long and state.idle is not None:
            idle: Idle = dict(state.idle)
            for name in table.columns.difference(schema.inputs, sort=False):
                if name in idle or (learns and _may_be_input(table[name], schema)):
                    idle[name], moves = _compared(idle.get(name, {}), table[name], keys, schema)
                    if moves:
                        wider, pasts[name] = _woken(state, wider, idle.pop(name), table[name])
            state = replace(state, idle=idle)
        if wider.encoded != schema.encoded:
            state, schema = _with_columns(state, schema, wider, pasts), wider
    return state, schema


def _with_new_words(schema: Schema, table: pd.DataFrame) -> Schema:
    words = dict(schema.categories)
    for name in words.keys() & {*table}:
        with silenced():
            is_new = categories.one_hot(table[name], words[name], schema.missing).sum(1) == 0
        if is_new.any():
            words[name] = words[name] + categories.categories_of(
                table[name][is_new], schema.missing
            )
    return replace(schema, categories=words)


def _may_be_input(column: pd.Series, schema: Schema) -> bool:
    """Free text, dates and the command's column of train and test are none."""
    if categories.is_categorical(column, schema.missing):
        is_split = str(column.name).lower() == "split"
        return not is_split and categories.looks_categorical(column, schema.missing)
    return True


def _compared(
    cells: dict[str, Any], column: pd.Series, keys: np.ndarray, schema: Schema
) -> tuple[dict[str, Any], bool]:
    """Each series' first cell, and whether any has now shown another. "" stands for all series."""
    cells, moves = dict(cells), False
    is_present = column.index.isin(parsing.labelled(column, schema.missing).index)
    for key, cell in dict.fromkeys(zip(keys[is_present], map(plain, column[is_present]))):
        for own in [key] if key or not cells else [*cells]:
            first = cells.setdefault(own, cell)
            moves = moves or not _is_same(first, cell)
    return cells, moves


def _is_same(cell: Any, other: Any) -> bool:
    """A file has "9.90" where a frame has 9.9."""
    try:
        return float(cell) == float(other)
    except ValueError:
        return text(cell).casefold() == text(other).casefold()


def _woken(
    state: State, schema: Schema, cells: dict[str, Any], column: pd.Series
) -> tuple[Schema, np.ndarray]:
    """The schema with this input, and for each series its encoded value so far."""
    name = str(column.name)
    past = [cells.get(joined_key(one.name)) for one in state.series]
    both = as_table(pd.DataFrame({name: [*map(text, past), *map(text, column)]}))
    own = Schema.of(both, [name], targets=[], missing=schema.missing, options=schema.options)
    wider = replace(
        schema,
        inputs=[*schema.inputs, name],
        categories=schema.categories | own.categories,
        dated_inputs=schema.dated_inputs + own.dated_inputs,
    )
    return wider, own.read_inputs(both)[: len(past)]


def _with_columns(state: State, old: Schema, new: Schema, pasts: dict[str, np.ndarray]) -> State:
    added = np.flatnonzero([column not in old.encoded for column in new.encoded])
    before, sources = added - np.arange(len(added)), np.array([name for name, _ in new.encoded])
    series = [_series_with(one, before) for one in state.series]
    for name, past in pasts.items():
        for one, row in zip(series, past, strict=True):
            one.x[:, sources == name] = row
    groups = [_group_with(group, before) for group in state.groups]
    return replace(state, groups=groups, series=series)


def _series_with(series: Series, before: np.ndarray) -> Series:
    """With a column of zeros before each of these."""
    units = series.units
    assert units is not None
    units = units._replace(
        amplitudes=np.insert(units.amplitudes, before, 0, 1),
        input_centres=np.insert(units.input_centres, before, 0),
        is_unseen=np.insert(units.is_unseen, before, True),
    )
    return replace(series, x=np.insert(series.x, before, 0, 1), units=units, settled=None)


def _group_with(group: Group, before: np.ndarray) -> Group:
    scales, prior = np.insert(group.design.input_scales, before, 1.0), group.prior
    if prior.mu is not None and prior.Pi is not None:
        Pi = np.insert(np.insert(prior.Pi, 1 + before, 0, 0), 1 + before, 0, 1)
        prior = prior._replace(mu=np.insert(prior.mu, 1 + before, 0), Pi=Pi)
    design = replace(group.design, input_scales=tuple(scales.tolist()))
    return replace(group, design=design, prior=prior)
