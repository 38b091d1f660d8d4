"""Inputs that the fit did not have: new categories, and columns that begin to move.

Each gets a term of its own, which no series has yet shown. So it is wide until it is learned.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchem.data import categories, parsing
from torchem.data.frames import as_table, is_named, text
from torchem.data.panel import key_of, keys_of, new_words, plain
from torchem.data.schema import Schema
from torchem.forecast.group import Group
from torchem.forecast.series import Series
from torchem.forecast.state import State

AnySchema = TypeVar("AnySchema", Schema, Schema | None)


def with_new_words(state: State, schema: AnySchema, inputs: list[Any]) -> tuple[State, AnySchema]:
    """With room for all the categories that any frames among these hold."""
    if schema is None or not schema.categories:
        return state, schema
    for frame in filter(is_named, inputs):
        for name, cells in new_words(schema.renamed(as_table(frame)), schema).items():
            words = schema.categories[name] + categories.categories_of(cells, schema.missing)
            wider = replace(schema, categories=schema.categories | {name: words})
            state, schema = _with_columns(state, schema, wider), wider
    return state, schema


def with_moved_columns(
    state: State, schema: Schema, frame: pd.DataFrame, learns: bool
) -> tuple[State, Schema]:
    """With the idle columns that move in a long frame. Only rows to be learned add unknown ones."""
    if state.idle is None:
        return state, schema
    idle = dict(state.idle)
    for name in frame.columns.drop(
        [*state.ids, schema.time, *schema.targets, *schema.inputs], "ignore"
    ):
        column = as_table(frame[[name]])[name]
        if name in idle or (learns and _may_be_input(column, schema)):
            keys = keys_of(frame, state.ids if {*state.ids} <= {*frame} else [])
            idle[name], moves = _compared(idle.get(name, {}), column, keys, schema)
            if moves:
                state, schema = _woken(state, schema, idle.pop(name), column)
    return replace(state, idle=idle), schema


def _may_be_input(column: pd.Series, schema: Schema) -> bool:
    """Free text, dates and the command's column of train and test are none."""
    if categories.is_categorical(column, schema.missing):
        is_split = str(column.name).lower() == "split"
        return not is_split and categories.looks_categorical(column, schema.missing)
    return True


def _compared(
    firsts: dict[str, Any], column: pd.Series, keys: np.ndarray, schema: Schema
) -> tuple[dict[str, Any], bool]:
    """Each series' first cell, and whether any has now shown another. No key is every series."""
    firsts = dict(firsts)
    is_present = column.index.isin(parsing.labelled(column, schema.missing).index)
    are_same = [
        _is_same(firsts.setdefault(series, cell), cell)
        for key, cell in dict.fromkeys(zip(keys[is_present], map(plain, column[is_present])))
        for series in ([key or ""] if key or not firsts else [*firsts])
    ]
    return firsts, not all(are_same)


def _is_same(cell: Any, other: Any) -> bool:
    """A file has "9.90" where a frame has 9.9."""
    try:
        return float(cell) == float(other)
    except ValueError:
        return text(cell).casefold() == text(other).casefold()


def _woken(
    state: State, schema: Schema, firsts: dict[str, Any], column: pd.Series
) -> tuple[State, Schema]:
    """With this input, which each series has had at its first cell so far."""
    name = str(column.name)
    past = [firsts.get(key_of(series.name)) for series in state.series]
    cells = as_table(pd.DataFrame({name: [*map(text, past), *map(text, column)]}))
    alone = Schema.of(cells, [name], targets=[], missing=schema.missing, options=schema.options)
    wider = replace(
        schema,
        inputs=[*schema.inputs, name],
        categories=schema.categories | alone.categories,
        dated_inputs=schema.dated_inputs + alone.dated_inputs,
    )
    state = _with_columns(state, schema, wider)
    for series, row in zip(state.series, alone.read_inputs(cells)):
        series.x[:, -len(row) :] = row
    return state, wider


def _with_columns(state: State, old: Schema, new: Schema) -> State:
    added = np.flatnonzero([column not in old.encoded for column in new.encoded])
    before = added - np.arange(len(added))
    groups = [_group_with(group, before) for group in state.groups]
    series = [_series_with(series, before) for series in state.series]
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
