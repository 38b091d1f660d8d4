"""`SeriesModel`: what the families that model whole sequences share."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchem.core.contract import Record
from torchem.core.distributions import Predictive
from torchem.core.prediction import Prediction, placed
from torchem.data import gaps, given
from torchem.data.arrays import as_targets
from torchem.data.calendar import Calendar
from torchem.data.frames import LINE, aligned, as_table, is_frame, is_named, text, where
from torchem.data.panel import (
    SeriesRows,
    as_trained,
    each_of,
    for_each,
    is_several,
    new_words,
    read_frame,
    read_inputs,
)
from torchem.data.schema import Schema
from torchem.data.sequences import Format, Sequences, from_batches
from torchem.data.series import ids_of, with_blank_rows
from torchem.errors import TorchemError, listed, warn
from torchem.family.model import EMModel
from torchem.numerics.devices import off_apple

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_ROWS = 1024
_Rowwise = TypeVar("_Rowwise", Prediction, Predictive)


class SeriesModel(EMModel):
    _batches_are_sequences = True
    #: The function in the family's report that draws one sequence, as `module:name`.
    _main_picture: str

    def _fit_sequences(self, y: Any, other: Any, schema: Schema | None, *settings: Any) -> Self:
        """`other` is what comes with y row for row, if anything does."""
        clocks = [gaps.clock_in_index(*pair) for pair in pairs_of(y, other)]
        if grid := gaps.grid_of([clock for clock in clocks if clock and not clock.are_labels]):
            schema = replace(schema or Schema([], given.names_of(each_of(y)[0])), grid=grid)
        self._fit((y,) if other is None else (y, other), schema, *settings)
        self._sample = tuple(
            _first_rows(part) for part in pairs_of(y, other)[0] if part is not None
        )
        return self

    def _picture(self, *data: Any) -> Any:
        """Of the first sequence."""
        return resolve_name(self._main_picture)(self, *(each_of(part)[0] for part in data))

    def _score_all(self, batches: Sequence[Any]) -> Record:
        return self.score_batch(from_batches(batches))

    def predict(self, x: Any) -> Prediction:
        """Each row of a data frame: smoothed up to a sequence's last target, and then forecast."""
        self._fitted()
        if self.schema is None or not is_frame(x):
            raise TorchemError("predict takes a data frame, after a fit on named columns.")
        return self._predicted(*self._read_table(x))

    def _predicted(self, sequences: list[SeriesRows], count: int) -> Prediction:
        """Of `count` rows, in their `places`. A row whose place is −1 only informs the others."""
        parts = []
        for rows in sequences:
            steps = self._steps_of(rows)
            whole = Sequences.spread([rows], [steps])
            known = steps[~np.isnan(rows.y).all(1)].max(initial=-1) + 1
            for part in self._completed(whole.y, whole.u, int(known)):
                is_wanted = (steps >= 0) & (steps < len(part.mean)) & (rows.places >= 0)
                if is_wanted.any():
                    parts.append((_taken(part, steps[is_wanted]), rows.places[is_wanted]))
                steps = steps - len(part.mean)
        return self._named(placed(parts, count))

    @abstractmethod
    def _completed(self, y: Tensor, u: Tensor, known: int) -> Iterator[Prediction]:
        """One sequence, in consecutive parts. Its last target is in row `known` − 1."""

    def _read_table(self, x: Any) -> tuple[list[SeriesRows], int]:
        """The sequences of a frame with the training table's columns, and its number of rows."""
        assert self.schema is not None
        frame = as_trained(x, self.schema)
        schema = self.schema.for_table(frame)
        schema = schema if schema.sequence in frame else replace(schema, sequence=None)
        frame = with_blank_rows(frame, schema)
        absent = [name for name in schema.targets if name not in frame]
        _refuse_new_words(frame, schema)
        sequences = read_frame(frame.assign(**dict.fromkeys(absent, "")), schema, ids_of(schema))
        if not schema.identifiers and frame.index.name != LINE:
            sequences = [sequences[0]._replace(clock=gaps.clock_in_index(x))]
        if absent:
            warn(f"The table has no {listed(absent)}: taken as not observed.")
        return sequences, len(frame)

    def _read_arrays(self, y: Any, u: Any, layout: Format) -> list[SeriesRows]:
        """Of one sequence or a list of them, with the times of their indexes."""
        sequences = []
        for number, (outputs, inputs) in enumerate(pairs_of(y, u)):
            suffix = f"[{number}]" * is_several(y)
            values = layout.read_y(self._outputs(outputs), layout.name + suffix).cpu().numpy()
            x = layout.read_u(self._inputs(inputs), len(values), "u" + suffix).cpu().numpy()
            clock = gaps.clock_in_index(outputs, inputs)
            sequences.append(SeriesRows([], values, x, clock, np.arange(len(values))))
        return sequences

    def _read(self, y: Any, u: Any = None) -> tuple[Sequences, list[np.ndarray]]:
        """With their gaps, and for each sequence the steps of the given rows."""
        return self._with_gaps(self._read_arrays(y, u, self._format))

    def _with_gaps(self, sequences: list[SeriesRows]) -> tuple[Sequences, list[np.ndarray]]:
        steps = [*map(self._steps_of, sequences)]
        return Sequences.spread(sequences, steps), steps

    def _steps_of(self, rows: SeriesRows) -> np.ndarray:
        return gaps.steps_at(rows.clock, len(rows.y), self._grid)

    def _format_of(self, name: str, y: Any, u: Any = None) -> tuple[Format, torch.device]:
        """Of training rows, and where they lie."""
        outputs = as_targets(self._outputs(each_of(y)[0]), what=name)
        return Format.of(name, outputs, self._inputs(each_of(u)[0])), outputs.device

    def _outputs(self, y: Any) -> Any:
        """Of one sequence. A data frame's columns are found by name."""
        return given.targets_of(self.schema, y) if is_frame(y) else y

    def _inputs(self, u: Any) -> Any:
        """Likewise, and encoded."""
        if not (schema := self.schema) or not schema.inputs:
            return u
        is_input = is_named(u) and not is_frame(u) and [u.name] == schema.inputs
        if not (is_input or given.takes(schema, u)):
            return u
        table = schema.renamed(as_table(u))
        _refuse_new_words(table, schema.for_table(table))
        return read_inputs(table, schema.for_table(table))

    @property
    def _format(self) -> Format:
        return super()._fitted().format

    @property
    def _grid(self) -> Calendar | None:
        return self.schema.grid if self.schema else None


def pairs_of(y: Any, other: Any) -> list[tuple[Any, ...]]:
    """Each sequence of y, with that of `other` in the same row order by their indexes."""
    sequences = each_of(y)
    return [*map(aligned, sequences, for_each(other, "the list of u or of labels", len(sequences)))]


def _refuse_new_words(table: "pd.DataFrame", schema: Schema) -> None:
    """The maps are learned only by `fit`, so they have no answer for a new category."""
    for name, cells in new_words(table, schema).items():
        raise TorchemError(
            f"{where(cells)}: {text(cells.iloc[0])[:60]!r} is not one of the training categories "
            f"{listed(schema.categories[name])}. Leave it empty, or fit again."
        )


def _taken(whole: _Rowwise, rows: np.ndarray) -> _Rowwise:
    """Some rows of a prediction, or of its distribution. Each tensor has its rows first."""
    taken = copy.copy(whole)
    for name, part in vars(whole).items():
        if isinstance(part, Tensor | Predictive):
            setattr(taken, name, part[rows] if isinstance(part, Tensor) else _taken(part, rows))
    return taken


def _first_rows(sequence: Any) -> Any:
    if isinstance(sequence, Tensor):
        return off_apple(sequence)[:_SHOWN_ROWS].detach().clone()
    return copy.copy(getattr(sequence, "iloc", sequence)[:_SHOWN_ROWS])
