"""What a single network and a committee each provide, and on which their shared calls are built."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchem.core.arguments import count
from torchem.core.contract import Record
from torchem.core.distributions import Predictive, overlaid
from torchem.core.prediction import OnlineFit, Prediction, SmoothedFit
from torchem.data.batches import Data
from torchem.data.given import Reader, for_training
from torchem.data.labels import Labels
from torchem.data.rows import Batch, Rows
from torchem.data.trees import Inputs
from torchem.family.model import EMModel
from torchem.weights.checks import warn_if_far
from torchem.weights.diagnostics import DriftReport
from torchem.weights.kronecker.network import LayeredNetwork
from torchem.weights.likelihoods.base import ObservationModel
from torchem.weights.linearised import one_array
from torchem.weights.scaling.units import refuse_positions
from torchem.weights.settings import Settings
from torchem.weights.state import State
from torchem.weights.through_lags import through_lags

Predicted = TypeVar("Predicted", bound=Prediction)


class AbstractWeights(EMModel):
    """A subclass gets checked rows in the user's units, and never asks how they were given."""

    network: nn.Module
    _settings: Settings
    #: Whether NaN may mark a missing input of an array, too.
    _takes_gaps = False

    @abstractmethod
    def _start_cold(self, first: Batch) -> None:
        """Make a state from the first rows of an `update` that no fit came before."""

    @abstractmethod
    def _predict(self, x: Inputs, times: Tensor | None) -> Prediction: ...

    @abstractmethod
    def _update(self, rows: Rows) -> OnlineFit: ...

    @abstractmethod
    def _update_batches(self, data: Data) -> OnlineFit:
        """For a model that `_reads_batches`."""

    def _update_row(self, x: Any, y: Any, times: Any) -> OnlineFit | None:
        """A short cut for one plain row, as the user gave it. None leaves it to the checks."""
        return None

    @abstractmethod
    def _smooth(self, rows: Rows) -> SmoothedFit: ...

    @abstractmethod
    def _drift_report(self, rows: Rows) -> DriftReport: ...

    @abstractmethod
    def _score(self, rows: Rows) -> Record: ...

    @abstractmethod
    def _left_out_predictive(self, rows: slice | Tensor) -> Predictive: ...

    @abstractmethod
    def _fitted(self) -> State:
        """It tells the units and the clock. A committee's is that of its first member."""

    @property
    @abstractmethod
    def _states(self) -> list[State]:
        """One for each network."""

    @property
    @abstractmethod
    def _has_started(self) -> bool: ...

    @property
    @abstractmethod
    def _reads_batches(self) -> bool: ...

    @property
    @abstractmethod
    def _observation_model(self) -> ObservationModel: ...

    @property
    @abstractmethod
    def R(self) -> Tensor: ...

    @property
    @abstractmethod
    def trace_Q(self) -> float: ...

    @property
    @abstractmethod
    def input_relevance(self) -> Tensor: ...

    @property
    @abstractmethod
    def chosen_covariance(self) -> str: ...

    # From a call's arguments to rows.

    def _training_data(self, batch: Batch, lags: int = 0, batch_size: int | None = None) -> Data:
        return for_training(
            *batch,
            lags=lags and count("lags", lags),
            batch_size=batch_size if batch_size is None else count("batch_size", batch_size),
            network=self.network,
            labels_in=self._labels_in,
            gaps=self._takes_gaps,
        )

    def _data_in(self, batches: Sequence[Any]) -> Data:
        """Of the argument of `begin`."""
        if batches and isinstance(batches[0], Data):
            return batches[0]
        return self._training_data(Batch.joined(batches))

    def _labels_in(self, y: Any) -> Labels | None:
        likelihood = self._observation_model
        if not likelihood.has_labels:
            return None
        return Labels.seen(y, likelihood.is_exclusive, self._settings.classes)

    @property
    def _reader(self) -> Reader:
        state = self._fitted()
        units, gaps = state.units, self._takes_gaps or state.gaps is not None
        reader = Reader(self.schema, self.network, units.layout, gaps, state.clock, units.time_step)
        return (
            reader._replace(rows_in=LayeredNetwork(self.network).rows_in)
            if units.is_joined
            else reader
        )

    def _alone(self, batch: Batch) -> tuple[Rows, Tensor, int]:
        """Rows that have only each other for a past, their places, and how many were given."""
        refuse_positions(self._fitted().units, "smooth(), drift_report() or plot()")
        reader = self._reader._replace(schema=self.schema and self.schema.rewound())
        given = reader.whole(batch, has_targets=True)
        places, rows, _ = given.alone()
        one_array(rows.x)
        return self._checked(rows), torch.from_numpy(places), given.size

    def _checked(self, rows: Rows) -> Rows:
        """Against the likelihood, and on the model's device."""
        units = self._fitted().units
        rows = rows.to(units.device)
        self._observation_model.check(rows.y, len(units.targets.scale))
        return rows

    def _check_range(self, x: Inputs) -> None:
        warn_if_far(x, self._fitted().bounds, self.schema)

    def _through_lags(
        self, prediction: Predicted, rows: Rows, lags: int, wanted: Tensor
    ) -> Predicted:
        """A wanted row whose lags are not known yet is predicted over all that they may be."""
        ahead = through_lags(
            lambda x, times: self._predict(x, times)._predictive,
            rows._replace(y=rows.y.reshape(len(rows.y), -1)),
            lags,
            self._observation_model.is_additive,
            wanted,
        )
        return prediction._with(overlaid(prediction._predictive, ahead)) if ahead else prediction
