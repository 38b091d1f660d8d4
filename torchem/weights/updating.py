"""`update`: which of a call's rows are learned, and in what order."""

import math
from typing import Any

import numpy as np
import torch

from torchem.core.arguments import suggesting
from torchem.core.atomic import in_progress
from torchem.core.distributions import Normal
from torchem.core.prediction import OnlineFit, concatenated, placed
from torchem.data.batches import Data, is_loader
from torchem.data.ledger import Entries
from torchem.data.parts import Given, entries_of
from torchem.data.rows import Batch, Rows
from torchem.errors import TorchemError, warn
from torchem.numerics.compiling import array
from torchem.numerics.statistics import are_sorted
from torchem.weights.abstract import AbstractWeights
from torchem.weights.kronecker.outliers import Reweighted
from torchem.weights.linearised import one_array

#: After this many late rows on end, a clock that few rows bear out is taken to be wrong.
LATE_ROWS = 8
#: Fewer rows than this can be in order by chance.
FEWEST_SORTED = 20
NEEDS_A_FIT = (
    "The Kronecker form, which inputs in a tuple or a mapping need, learns on from a posterior. "
    "Call fit() or fit_uncertainty() first."
)


@suggesting
class UpdatingCalls(AbstractWeights):
    _NOTES_ITS_CHANGES = True

    def update(
        self, x: Any, y: Any = None, times: Any = None, sample_weight: Any = None
    ) -> OnlineFit:
        """Row by row, predict and then learn: an extended Kalman filter. Needs no `fit` first.

        The Kronecker form does need one. It predicts all the rows, and then learns them together.
        After an error or Ctrl-C, the model and its network are as they were before the call.

        Args:
            x: The inputs, shaped (rows, ...), or a data frame, a tuple, a mapping or a loader.
            y: The targets, shaped as in `fit`. After a fit on a table, x may hold them instead.
            times: Each row's time, shaped (rows,). Without, the rows follow the last one learned.
            sample_weight: How much each row counts, shaped (rows,).

        Returns:
            The one-step predictions: a `Prediction` that also has, shaped (rows,), `learned`,
            `surprise` (the standardised innovation) and `doubted` (true for an outlier).
        """
        # Even to leave a mode that is off would take a tenth of one row's time.
        is_plain = sample_weight is None and not torch.is_inference_mode_enabled()
        if is_plain and (fit := self._update_row(x, y, times)) is not None:
            return self._named(fit)
        return self._named(self._update_given(Batch(x, y, times, sample_weight)))

    @torch.inference_mode(False)
    def _update_given(self, batch: Batch) -> OnlineFit:
        in_progress().note(self)
        if not self._has_started:
            data = self._training_data(batch)
            first = data.whole or data.first
            if not isinstance(first.x, torch.Tensor):
                raise TorchemError(NEEDS_A_FIT)
            self.schema = self.schema or (data.schema and data.schema.rewound())
            self._start_cold(first._replace(y=first.targets))
        elif self._reads_batches and is_loader(batch.x):
            return self._learn_together(Data.of(*batch))
        return concatenated([*map(self._learn, self._reader.each(batch, has_targets=True))])

    def _learn(self, given: Given) -> OnlineFit:
        """Every usable row is predicted, and learned unless it is a copy."""
        state, entries = self._fitted(), given.entries(self.schema)
        is_copy = self._copies(entries)
        is_new = entries.counted & ~is_copy
        if entries.times is not None and is_new.any():
            self._follow_clock(entries.times[is_new], given)
        # The fit's first rows had no past for their lags, and were not meant to be learned.
        since = state.fitted.first_time if state.units.coordinates else math.inf
        parts = [
            (self._unlearned(rows) if is_idle else self._learned(rows, given.lags), places)
            for places, rows, is_idle in given.to_learn(is_copy, is_new, since)
        ]
        fit = placed(parts or [(self._of_no_rows(), np.empty(0, int))], given.size)
        state, learned = self._fitted(), array(fit.learned)
        state.ledger = state.ledger.with_entries(entries, learned)
        self.schema = given.schema_after(self.schema, is_copy, int(learned.sum()))
        return fit

    def _learn_together(self, data: Data) -> OnlineFit:
        """Copies get no weight, since the rows cannot be taken out of the batches."""
        state, checksums = self._fitted(), list[np.ndarray]()
        with data.naming_bad_rows():
            entries = entries_of(data.noting(checksums), state.units.layout.labels, self.schema)
        is_copy = self._copies(entries)
        fit = self._update_batches(Reweighted.by(data, checksums, torch.from_numpy(1.0 - is_copy)))
        state = self._fitted()
        state.ledger = state.ledger.with_entries(entries, ~is_copy)
        return fit

    def _copies(self, entries: Entries) -> np.ndarray:
        is_copy = self._fitted().ledger.copies(entries)
        if is_copy.any():
            warn(
                f"{is_copy.sum():,} of {len(is_copy):,} rows were predicted but not learned: the "
                "model has already learned them."
            )
        return is_copy

    def _follow_clock(self, times: np.ndarray, given: Given) -> None:
        """Puts the clock back if the rows stay behind it, as after a mistyped time."""
        state = self._fitted()
        # A cold model's first time may be the mistyped one.
        has_settled = state.stream.first_weights is None
        is_late = times.max() < state.fitted.last_time and not (
            has_settled and times.max() <= state.trusted
        )
        if not is_late:
            state.note_times(times, min(state.fitted.first_time, float(times.min())))
        state.late_rows = state.late_rows + len(times) if is_late else 0
        if state.late_rows < LATE_ROWS:
            return
        state.late_rows = 0
        time = float(times.min()) - state.units.time_step
        for member in self._states:
            member.put_back(time)
        given.put_back(time)
        self.schema = self.schema and self.schema.put_back(time)

    def _learned(self, rows: Rows, lags: int) -> OnlineFit:
        if not self._reads_batches:
            one_array(rows.x)
        checked = self._checked(rows)
        self._check_range(checked.x)
        if self._is_ranked(checked):
            random = torch.Generator().manual_seed(0)
            order = torch.randperm(len(rows.y), generator=random, device="cpu")
            fit = placed([(self._update(checked.take(order)), order)], len(order))
        else:
            fit = self._update(checked)
        # The model has already learned from the rows that have a target.
        return self._through_lags(fit, rows, lags, ~rows.has_target) if lags else fit

    def _is_ranked(self, rows: Rows) -> bool:
        """Rows that are sorted by a target did not arrive in that order."""
        if rows.times is not None or rows.y.shape[0] < FEWEST_SORTED:
            return False
        if self._settings.drift is True or self._reads_batches:
            return False
        y, labels = rows.y[rows.has_target], self._fitted().units.layout.labels
        y = y.argmax(1) if labels and labels.exclusive else y
        if len(y) < FEWEST_SORTED:
            return False
        # A target that was constant and then steps or ramps is no ranking.
        is_flat = not labels and bool((y[:2] == y[0]).all())
        return not is_flat and bool(are_sorted(y).any())

    def _unlearned(self, rows: Rows) -> OnlineFit:
        prediction = self._predict(rows.x, rows.times)
        if isinstance(prediction, OnlineFit):  # Of positions.
            return prediction
        y = rows.y.to(prediction._predictive.mean).reshape(len(rows.y), -1)
        learned = y.new_zeros(len(y), dtype=torch.bool)
        return OnlineFit(prediction._predictive, prediction._layout, y, learned)

    def _of_no_rows(self) -> OnlineFit:
        """For a table without one usable row."""
        units = self._fitted().units
        none = units.targets.scale.new_empty(0, units.width)
        return OnlineFit(Normal(none, none), units.layout, none, none.any(1))
