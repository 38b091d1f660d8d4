"""`WeightModel`: the calls that a single network and a committee both take.

They bring arrays and data frames to checked rows, and a subclass works on those.
"""

import copy
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchem.core.arguments import count, suggesting
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Record
from torchem.core.distributions import Normal, Predictive, overlaid
from torchem.core.plain import Plain
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit, concatenated, placed
from torchem.data import given
from torchem.data.arrays import as_targets, as_tensor, as_times, kind_of_times
from torchem.data.batches import Batch, Data, is_loader, is_tree
from torchem.data.frames import aligned
from torchem.data.given import TableRows
from torchem.data.labels import Labels
from torchem.data.row import as_rows
from torchem.data.rows import Rows, joined
from torchem.errors import TorchemError, warn
from torchem.numerics.jacobians.tracing import probe_like
from torchem.numerics.statistics import are_sorted
from torchem.weights.checks import warn_if_far
from torchem.weights.describing import DescribingCalls
from torchem.weights.diagnostics import DriftReport
from torchem.weights.joint.calls import JointCalls
from torchem.weights.kronecker.outliers import Reweighted
from torchem.weights.ledger import Entries
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.online.cold_start import can_settle, settle
from torchem.weights.scaling.units import takes_indices
from torchem.weights.settings import Settings
from torchem.weights.through_lags import through_lags

#: A late row counts as of now. After this many on end, it is the clock that is wrong.
LATE_ROWS = 8
#: Fewer rows than this can be in order by chance.
FEWEST_SORTED = 20
NEEDS_A_FIT = (
    "The Kronecker form, which inputs in a tuple or a mapping need, learns on from a posterior. "
    "Call fit() or fit_uncertainty() first."
)


class _Setting:
    """One of the constructor's arguments, which may also be changed later."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: "WeightModel | None", owner: type) -> Any:
        return self if model is None else getattr(model._settings, self._name)

    def __set__(self, model: "WeightModel", value: Any) -> None:
        model._change(self._name, value)


@suggesting
class WeightModel(JointCalls, DescribingCalls):
    network: nn.Module
    _settings: Settings
    method, likelihood, covariance, drift = _Setting(), _Setting(), _Setting(), _Setting()
    standardize, adapt, warmup, noise = _Setting(), _Setting(), _Setting(), _Setting()
    pretrained = _Setting()
    #: Whether NaN may mark a missing input.
    _takes_gaps = False
    _may_stream = True

    def fit(  # type: ignore[override]
        self,
        x: Any,
        y: Any = None,
        times: Any = None,
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        progress: bool = True,
        *,
        lags: int = 0,
        sample_weight: Any = None,
        batch_size: int | None = None,
    ) -> Self:
        """Train by EM, from the network's present weights.

        Args:
            x: The inputs, shaped (rows, ...), or a data frame, which may hold text and dates. A
                tuple is for `network(*x)`, and a mapping for `network(**x)`. Or a `DataLoader` or a
                `Dataset`, which holds the rest too: (x, y[, times[, weights]]), or a mapping whose
                "labels" is y.
            y: The targets, shaped (rows,) or (rows, outputs), with NaN or None for a missing one.
                Or the name of the column of x that holds them.
            times: Each row's time, shaped (rows,), or the name of the column of x that holds it.
            max_iter: The most iterations.
            tol: The gain in nats per observed value that counts as none. 0 runs every iteration.
            progress: Whether to show a progress bar.
            lags: With a data frame, how many past values of the targets join the inputs.
            sample_weight: How much each row counts. A weight of 2 is that row twice, and 0 none.
            batch_size: The rows in one step of the Kronecker form, for arrays or a `Dataset`.

        Returns:
            This model. Its network now holds the learned weights.
        """
        x, y = given.split(x, y)
        if self._is_batched(x) and not lags:
            found = given.Training((x, y, times, sample_weight), None, None)
        elif y is None:
            raise TorchemError("y is needed, unless x is a DataLoader or a Dataset that holds it.")
        else:
            found = self._for_training(x, y, times, sample_weight, lags and count("lags", lags))
        with self._new_run(found.schema_after) as train:
            batch: Any = found.batch
            if batch_size is not None or self._is_batched(x):
                batch = self._as_data(*(*batch, batch_size))
            train(self, batch, max_iter, tol, progress)
        if not self._is_batched(x):
            self._keep_for_plot(*found.batch[:3], in_order=self.trace_Q > 0 or times is not None)
        for state in self._states if found.places is not None else ():
            assert state.left_out is not None
            places = state.left_out.places.new_full((len(x),), -1)
            places[found.places] = state.left_out.places
            state.left_out = state.left_out._replace(places=places)
        return self

    @property
    def left_out(self) -> Prediction:
        """Leave-one-out predictions: each row of the last `fit`, without it and its copies."""
        state = self._fitted()
        if state.left_out is None:
            raise TorchemError(
                "left_out needs a finished fit(), not on a loader, by this release or a later one."
            )
        places = state.left_out.places.cpu()
        found = Prediction(self._left_out_predictive(places[places >= 0]), state.units.layout)
        return self._named(placed([(found, (places >= 0).nonzero()[:, 0])], len(places)))

    @torch.inference_mode(False)
    def predict(self, x: Any, times: Any = None) -> Prediction:
        """The predictive distribution, from the latest weights. The model does not change.

        Args:
            x: The inputs, shaped (rows, ...), or a data frame with the training table's columns.
                As in `fit`, it may also be a tuple, a mapping or a loader. Targets are ignored.
            times: Each row's time, shaped (rows,). By default, one step after the last row learned.

        Returns:
            A `Prediction`, whose `mean` and `std` are shaped like the training targets.
        """
        self._check_clock(times)
        x = given.from_records(self.schema, x)
        if self._is_batched(x):
            if whole := (data := Data.of(x, times=times)).whole:
                return self._jointly(whole.x, as_times(whole.times, whole.rows))
            return self._batch_by_batch(data)

        def predict(rows: Rows) -> Prediction:
            self._check_range(rows.x)
            return self._with_rows_ahead(self._jointly(rows.x, rows.times), rows)

        return self._named(given.predicted(self.schema, x, times, predict, self._allows_nan))

    def _with_rows_ahead(self, found: Any, rows: Rows) -> Any:
        """Where lags are not known yet, the prediction is over all that they may be."""
        if not (self.schema and self.schema.lags and rows.y.numel()):
            return found
        ahead = through_lags(
            lambda x, times: self._predict(x, times)._predictive,
            rows._replace(y=rows.y.reshape(len(rows.y), -1)),
            self.schema.lags,
            self._observation_model.is_additive,
            # The model has already learned from the others.
            ~rows.has_target | (not isinstance(found, OnlineFit)),
        )
        return found._with(overlaid(found._predictive, ahead)) if ahead else found

    @property
    def _allows_nan(self) -> bool:
        return self._takes_gaps or (self._has_started and self._fitted().gaps is not None)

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
        if is_plain and (found := self._update_row(x, y, times)) is not None:
            return self._named(found)
        return self._update_given(x, y, times, sample_weight)

    @torch.inference_mode(False)
    def _update_given(self, x: Any, y: Any, times: Any, sample_weight: Any) -> OnlineFit:
        x, y = given.split(given.from_records(self.schema, x), y)
        if self._is_batched(x):
            data = Data.of(x, y, times, sample_weight)
            reads_batches = self._has_started and self._reads_batches
            if not (reads_batches or isinstance(data.first.x, Tensor)):
                raise TorchemError(
                    NEEDS_A_FIT
                    if not self._has_started
                    else "The model was trained on one array, but x has several."
                )
            if reads_batches:
                return self._learn_batches(data)
            return concatenated([self.update(*batch) for batch in data])
        if not self._has_started:
            first = self._for_training(x, given.targets_of(None, y), times, sample_weight)
            self.schema = self.schema or first.schema
            self._start_cold(*first.batch)
        rows = self._given(x, y, times, sample_weight)
        if not isinstance(rows, Rows):
            return self._named(self._update_table(rows))
        return self._named(self._learn_new(rows))

    @torch.inference_mode(False)
    def smooth(
        self, x: Any, y: Any = None, times: Any = None, sample_weight: Any = None
    ) -> SmoothedFit:
        """Smooth the weights through these rows under the learned R and Q, and learn nothing.

        Args:
            x, y, times, sample_weight: As in `update`.

        Returns:
            The fit along that path: a `Prediction` that also has `weights`, shaped (rows, weights),
            and `innovations` and `innovation_variance`, shaped like y.
        """
        rows, places = self._alone(x, y, times, sample_weight)
        found = self._smooth(rows)
        return self._named(found if places is None else placed([(found, places)], len(as_rows(x))))

    @torch.inference_mode(False)
    def drift_report(
        self, x: Any, y: Any = None, times: Any = None, sample_weight: Any = None
    ) -> DriftReport:
        """Test these rows for drift, by a likelihood ratio against Q = 0. The model stays as it is.

        Args:
            x, y, times, sample_weight: As in `update`.

        Returns:
            A report with `drifts`, `evidence`, `peak_time` and `shares`. It prints as a sentence.
        """
        return self._drift_report(self._alone(x, y, times, sample_weight)[0])

    def save(self, path: str | os.PathLike[str], frozen: bool = True) -> None:
        """Write the model to a file, whole or not at all. docs/saving.md says what it holds.

        Args:
            path: The file. A folder gets a `model.pt`.
            frozen: False leaves out the weights that require no gradient, as for a LoRA adapter.
                `torchem.load(path, network=network)` then takes them from `network`.
        """
        is_idle = self._turns.unfinished is None
        model = self._settled() if is_idle and self._keeps_first_rows else self
        super(WeightModel, model).save(path, frozen)

    @property
    def _keeps_first_rows(self) -> bool:
        state = self._fitted()
        filters = [state, state.restarted.state] if state.restarted else [state]
        return state.class_moments is not None or any(map(can_settle, filters))

    def _settled(self) -> Self:
        """A copy, as its file would give it."""
        model = copy.deepcopy(self)
        for member in getattr(model, "members", [model]):
            settle(member._spec, member._fitted())
        return model

    def score_batch(self, batch: Any) -> Record:
        """`{"mse": ...}` for a batch (x, y[, times[, weights]]), summed over the outputs."""
        return self._score_all([batch])

    def _score_all(self, batches: Sequence[Any]) -> Record:
        if not self._has_started:
            return {}
        if not self._reads_batches:
            return self._score(self._alone(*joined(batches))[0])
        labels, errors = self._fitted().units.layout.labels, []
        for batch in map(Batch.of, batches):
            mean = self._predict(batch.x, None)._predictive.mean
            errors.append(
                as_targets(labels.encode(batch.y) if labels else batch.y, len(mean))
                .to(mean)
                .view_as(mean)
                - mean
            )
        return {"mse": float(torch.cat(errors).square().nanmean(0).nansum())}

    def _is_batched(self, x: Any) -> bool:
        """Whether x is more than one array or table."""
        return not isinstance(x, Tensor) and (
            is_loader(x) or (not self.schema and is_tree(x, self.network))
        )

    def _as_data(
        self, x: Any, y: Any, times: Any, weights: Any, batch_size: int | None = None
    ) -> Data:
        return Data.of(
            x if self._is_batched(x) else as_tensor(x, "x"), y, times, weights, batch_size
        )

    # What a subclass provides, beside a `_fitted` whose state tells the units and the clock.
    _start_cold: Callable[..., None]
    _predict: Callable[..., Prediction]
    _update: Callable[..., OnlineFit]
    _smooth: Callable[..., SmoothedFit]
    _drift_report: Callable[..., DriftReport]
    _score: Callable[..., Record]
    _left_out_predictive: Callable[..., Predictive]
    _observation_model: Any
    _reads_batches: Any
    _update_batches: Callable[..., OnlineFit]
    _has_started: Any
    trace_Q: Any
    _states: Any

    def _changed_by_update(self) -> Iterable[Any]:
        """A committee's members."""
        return getattr(self, "members", ())

    def _change(self, name: str, value: Any) -> None:
        self._settings = Settings.checked(**self._settings.arguments() | {name: value})

    def _labels_in(self, y: Any) -> Labels | None:
        likelihood = self._observation_model
        return (
            Labels.seen(y, likelihood.is_exclusive, self._settings.classes)
            if likelihood.has_labels
            else None
        )

    def _for_training(
        self, x: Any, y: Any, times: Any, weights: Any, lags: int = 0
    ) -> given.Training:
        labels = self._labels_in(y) if given.is_frame(x) or given.is_frame(y) else None
        return given.for_training(x, y, times, weights, lags, labels, self._takes_gaps)

    def _reads_order(self, batch: Any) -> bool:
        return self.drift is True and (len(batch) < 3 or batch[2] is None)

    def _contents(self) -> Plain:
        contents, own = super()._contents(), self.settings().get("likelihood")
        return contents | ({"likelihood": own.state_dict()} if isinstance(own, nn.Module) else {})

    def _saved_settings(self) -> Plain:
        settings = super()._saved_settings()
        if isinstance(own := settings.get("likelihood"), ObservationModel):
            own = settings["likelihood"] = own.module or own.name
        return settings | (
            {"likelihood": {"class": type(own).__name__}} if isinstance(own, nn.Module) else {}
        )

    def _examples(self) -> dict[str, Tensor]:
        if not self._has_started or not self._fitted().units.input_shape:
            return {}
        units = self._fitted().units
        x = 2 * probe_like(torch.empty(8, *units.input_shape, dtype=torch.float64, device="cpu"))
        return {"": (x > 0).long() if takes_indices(self.network) else x}

    def _check_range(self, x: Tensor) -> None:
        warn_if_far(x, self._fitted().bounds, self.schema.features if self.schema else ())

    def _check_clock(self, times: Any) -> None:
        # Numbers may stand for days, as they do in a run from a table.
        kinds = self._fitted().clock, None if isinstance(times, str) else kind_of_times(times)
        if kinds == ("dates", "numbers"):
            raise TorchemError("The model was trained with dates, so times must be dates too.")
        if kinds == (None, "dates"):
            raise TorchemError("The model was trained without times, so it counts rows, not dates.")

    def _given(
        self, x: Any, y: Any, times: Any, weights: Any, follows: bool = True
    ) -> Rows | TableRows:
        """Rows without times follow the last one learned, or else are numbered from the first."""
        self._check_clock(times)
        x, y, times, weights = aligned(x, y, times, weights)
        units, schema, y = self._fitted().units, self.schema, given.targets_of(self.schema, y, x)
        y = units.layout.labels.encode(y) if units.layout.labels else y
        if schema is None or not given.takes(schema, x):
            return self._checked(Rows.checked(x, y, times, weights, self._allows_nan))
        if schema.bookmark and not follows:
            schema = schema.as_series(schema.bookmark.latest.window)
        return given.table_rows(schema, x, given.matrix(y, None), times, weights, units.time_step)

    def _alone(self, x: Any, y: Any, times: Any, weights: Any) -> tuple[Rows, np.ndarray | None]:
        """Rows that have only each other for a past, and a table's places of them."""
        if isinstance(rows := self._given(x, y, times, weights, follows=False), Rows):
            return rows, None
        rows.check(part := rows.alone())
        return self._shaped(part.rows), part.places

    def _shaped(self, rows: Rows) -> Rows:
        shape = self._fitted().units.layout.shape
        flat = rows.y.shape[1] == np.prod(shape)
        return self._checked(rows._replace(y=rows.y.reshape(len(rows.y), *shape)) if flat else rows)

    def _checked(self, rows: Rows) -> Rows:
        units = self._fitted().units
        self._observation_model.check(rows.y.to(units.device), len(units.targets.scale))
        return rows.to(units.device)

    def _update_row(self, x: Any, y: Any, times: Any) -> OnlineFit | None:
        """A short cut for one plain row, as the user gave it. None leaves it to the checks."""
        return None

    def _learn_new(self, rows: Rows) -> OnlineFit:
        """Every row is predicted, and learned unless it is a copy."""
        entries = Entries.of(rows, self.schema)
        if not (is_copy := self._fitted().ledger.copies(entries)).any():
            return self._learn_all(rows, entries)
        _warn_of_copies(is_copy)
        old, new = (torch.from_numpy(np.flatnonzero(one)) for one in (is_copy, ~is_copy))
        parts = [(self._unlearned(rows.take(old)), old)]
        if len(new):
            fresh = rows.take(new)
            parts.append((self._learn_all(fresh, Entries.of(fresh, self.schema)), new))
        return placed(parts, len(is_copy))

    def _learn_all(self, rows: Rows, entries: Entries) -> OnlineFit:
        self._check_range(rows.x)
        self._follow_clock(entries)
        found, state = self._update_unsorted(rows), self._fitted()
        state.ledger = state.ledger.with_entries(entries)
        return found

    def _update_unsorted(self, rows: Rows) -> OnlineFit:
        """Rows that are sorted by a target did not arrive in that order."""
        is_series = rows.times is not None or self.drift is True or self._reads_batches
        if is_series or len(rows.y) < FEWEST_SORTED:
            return self._update(rows)
        y, labels = rows.y[rows.has_target], self._fitted().units.layout.labels
        y = y.argmax(1) if labels and labels.exclusive else y
        # A target that was constant and then steps or ramps is no ranking.
        is_flat = not labels and len(y) > 1 and bool((y[:2] == y[0]).all())
        if len(y) < FEWEST_SORTED or is_flat or not are_sorted(y).any():
            return self._update(rows)
        order = torch.randperm(
            len(rows.y), generator=torch.Generator().manual_seed(0), device="cpu"
        )
        return placed([(self._update(rows.take(order)), order)], len(order))

    def _learn_batches(self, data: Data) -> OnlineFit:
        state = self._fitted()
        labels = state.units.layout.labels
        checksums: list[np.ndarray] = []
        entries = Entries.of_batches(data.noting(checksums), labels, None)
        if (is_copy := state.ledger.copies(entries)).any():
            _warn_of_copies(is_copy)
            data = Reweighted.by(data, checksums, torch.from_numpy(1.0 - is_copy))
        found = self._update_batches(data)
        state.ledger = state.ledger.with_entries(entries, ~is_copy)
        return found

    def _follow_clock(self, entries: Entries) -> float | None:
        """Puts the clock back if the rows stay behind it, as after a mistyped time."""
        state = self._fitted()
        if entries.times is None or not len(times := entries.times[entries.counted]):
            return None
        is_late = times.max() < state.fitted.last_time
        state.late_rows = (state.late_rows + len(times)) * bool(is_late)
        if state.late_rows < LATE_ROWS:
            return None
        state.late_rows, time = 0, float(times.min()) - state.units.time_step
        for one in self._states:
            one.put_back(time)
        if self.schema and self.schema.bookmark:
            self.schema = replace(self.schema, bookmark=self.schema.bookmark.put_back(time))
        return time

    def _update_table(self, rows: TableRows) -> OnlineFit:
        rows.check_times()
        entries = Entries.of(rows.own_lines(), None)
        is_copy = self._fitted().ledger.copies(entries)
        if self._follow_clock(entries._replace(counted=entries.counted & ~is_copy)) is not None:
            assert self.schema is not None
            rows = rows._replace(
                schema=replace(rows.schema, bookmark=rows.schema.bookmark and self.schema.bookmark)
            )
        # The fit's first rows had no past for their lags, and were not meant to be learned.
        state = self._fitted()
        since = state.fitted.first_time if state.units.coordinates else math.inf
        old, fresh, readings = rows.following(is_copy, since)
        rows.check(old, fresh, must_use=False)
        if is_copy.any():
            _warn_of_copies(is_copy)
        is_late = torch.from_numpy(~is_copy[old.places] & entries.counted[old.places])
        late, old = old.take(is_late), old.take(~is_late)
        parts = [(self._unlearned(old.rows), old.places)] if len(old.places) else []
        learned = np.zeros_like(is_copy)
        for places, some in (late, fresh):
            if len(places):
                self._check_range(some.x)
                found = self._update_unsorted(self._shaped(some))
                found = self._with_rows_ahead(found, some) if rows.schema.lags else found
                parts.append((found, places))
                learned[places] = parts[-1][0].learned.cpu().numpy()
        schema, state = self.schema, self._fitted()
        assert schema is not None
        state.ledger = state.ledger.with_entries(entries, learned)
        schema = schema.after(readings) if rows.schema.bookmark else schema
        self.schema = replace(schema, added_rows=schema.added_rows + int(learned.sum()))
        return placed(parts, len(rows.index)) if parts else self._unpredicted(len(rows.index))

    def _unlearned(self, rows: Rows) -> OnlineFit:
        found = self._predict(rows.x, rows.times)
        y, learned = (
            rows.y.to(found._predictive.mean).reshape(len(rows.y), -1),
            torch.zeros_like(found.mean, dtype=torch.bool),
        )
        return OnlineFit(found._predictive, found._layout, y, learned.reshape(len(y), -1)[:, 0])

    def _unpredicted(self, rows: int) -> OnlineFit:
        """For a table without one usable row."""
        units = self._fitted().units
        none = units.targets.scale.new_empty(0, units.width)
        empty = OnlineFit(Normal(none, none), units.layout, none, none.any(1))
        return placed([(empty, np.empty(0, int))], rows)


def _warn_of_copies(is_copy: np.ndarray) -> None:
    warn(
        f"{is_copy.sum():,} of {len(is_copy):,} rows were predicted but not learned: the model "
        "has already learned them."
    )
