"""`WeightModel`: the calls that a single network and a committee both take.

They get their rows from `data.given`, and hand them to the hooks that `abstract.py` lists.
"""

import copy
import os
from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchem.core.arguments import suggesting
from torchem.core.contract import DEFAULT_MAX_ITER, DEFAULT_TOL, Record
from torchem.core.plain import Plain
from torchem.core.positions import PositionPrediction
from torchem.core.prediction import Prediction, SmoothedFit, placed
from torchem.data.rows import Batch
from torchem.errors import TorchemError
from torchem.numerics.jacobians.tracing import probe_like
from torchem.weights.describing import DescribingCalls
from torchem.weights.diagnostics import DriftReport
from torchem.weights.joint.calls import JointCalls
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.online.cold_start import can_settle, settle
from torchem.weights.scaling.units import takes_indices
from torchem.weights.settings import Settings
from torchem.weights.updating import UpdatingCalls


class _Setting:
    """One of the constructor's arguments, which may also be changed later."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: "WeightModel | None", owner: type) -> Any:
        return self if model is None else getattr(model._settings, self._name)

    def __set__(self, model: "WeightModel", value: Any) -> None:
        model._change(self._name, value)


@suggesting
class WeightModel(JointCalls, UpdatingCalls, DescribingCalls):
    method, likelihood, covariance, drift = _Setting(), _Setting(), _Setting(), _Setting()
    standardize, adapt, warmup, noise = _Setting(), _Setting(), _Setting(), _Setting()
    pretrained = _Setting()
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
        data = self._training_data(Batch(x, y, times, sample_weight), lags, batch_size)
        self._fit(data, data.schema, max_iter, tol, progress)
        if data.whole and isinstance(data.whole.x, Tensor):
            self._keep_for_plot(data.whole, in_order=self.trace_Q > 0 or times is not None)
        for state in self._states:
            if data.places is not None and state.left_out is not None:
                places = state.left_out.places.cpu()[data.places].where(data.places >= 0, -1)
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
        prediction = Prediction(self._left_out_predictive(places[places >= 0]), state.units.layout)
        return self._named(placed([(prediction, (places >= 0).nonzero()[:, 0])], len(places)))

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
        rows, places, size = self._alone(Batch(x, y, times, sample_weight))
        return self._named(placed([(self._smooth(rows), places)], size))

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
        return self._drift_report(self._alone(Batch(x, y, times, sample_weight))[0])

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
            return self._score(self._alone(Batch.joined(batches))[0])
        labels, sums = self._fitted().units.layout.labels, []
        for batch in map(Batch.of, batches):
            rows = Batch(batch.x, batch.targets).checked(labels, self._reader.gaps)
            prediction = self._predict(rows.x, None)
            if isinstance(prediction, PositionPrediction):
                sums.append(prediction.squared_errors(batch.targets))
                continue
            mean, y = prediction.mean.double(), rows.y
            squares = (y.to(mean).reshape(len(y), -1) - mean.reshape(len(y), -1)).square()
            sums.append(torch.stack([squares.nansum(0), (~squares.isnan()).sum(0)]))
        total, count = torch.stack(sums).sum(0)
        return {"mse": float((total / count).nansum())}

    def _changed_by_update(self) -> Iterable[Any]:
        """A committee's members."""
        return getattr(self, "members", ())

    def _change(self, name: str, value: Any) -> None:
        self._settings = Settings.checked(**self._settings.arguments() | {name: value})

    def _reads_order(self, batch: Any) -> bool:
        return self.drift is True and (len(batch) < 3 or batch[2] is None)

    def _contents(self) -> Plain:
        contents, likelihood = super()._contents(), self.settings().get("likelihood")
        return contents | (
            {"likelihood": likelihood.state_dict()} if isinstance(likelihood, nn.Module) else {}
        )

    def _saved_settings(self) -> Plain:
        settings = super()._saved_settings()
        if isinstance(likelihood := settings.get("likelihood"), ObservationModel):
            likelihood = settings["likelihood"] = likelihood.module or likelihood.name
        return settings | (
            {"likelihood": {"class": type(likelihood).__name__}}
            if isinstance(likelihood, nn.Module)
            else {}
        )

    def _examples(self) -> dict[str, Tensor]:
        if not self._has_started or not self._fitted().units.input_shape:
            return {}
        units = self._fitted().units
        x = 2 * probe_like(torch.empty(8, *units.input_shape, dtype=torch.float64, device="cpu"))
        return {"": (x > 0).long() if takes_indices(self.network) else x}
