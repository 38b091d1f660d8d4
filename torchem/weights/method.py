"""`Method`: how a network's posterior is fitted, gives its outputs, and learns on.

There are two: `SmootherMethod` in `smoothing.py` holds all the rows and smooths the weights through
them, and `KroneckerMethod` in `kronecker/method.py` filters batch by batch. `choice.py` picks one,
by `covariance=`. (The argument `method=` picks the smoothers' `EM`.) The rows come here by

    WeightModel.fit → data.given.for_training → EMLoop → StateSpaceModel.begin → Method(...)

and each of Lightning's epochs is then one iteration:

    Trainable.iterate → Method.e_step → EM.e_step → Problem.smooth → a smoother
                      → Method.m_step → EM.next_run → the model's `update_*` hooks → em/m_step.py
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import ClassVar, Generic, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchem.core.contract import Record
from torchem.core.prediction import OnlineFit
from torchem.data.arrays import check_observed, refuse_markers, warn_if_few
from torchem.data.batches import Data
from torchem.data.trees import Inputs
from torchem.errors import TorchemError
from torchem.weights.em.run import EM, E, Run, Updates
from torchem.weights.gaps import Gaps
from torchem.weights.linearised import Linearised
from torchem.weights.specification import Specification
from torchem.weights.state import Posterior, State

ByOutput = Float[Tensor, " outputs"]


class Figures(NamedTuple):
    """Of one iteration, in standard units."""

    log_likelihood: float
    #: How many values that sums over.
    counts: ByOutput
    #: Which of the run's starts or stages it belongs to, from 0.
    start: int
    mse: ByOutput
    noise: ByOutput
    #: The variance that one step's drift adds to an output, over the noise's.
    drift_ratio: float = 0.0
    innovation_variance: ByOutput | None = None


class Method(ABC, Generic[E]):
    """An instance is one fit. It holds the rows, and moves its `state` on."""

    #: Whether it never holds all the rows. It then takes inputs in a tuple or a mapping, learns the
    #: rows of an `update` together, and needs a fit before one.
    reads_batches: ClassVar[bool]
    #: The values that the log-likelihood sums over.
    observed_count: int
    state: State
    em: EM[E]

    @abstractmethod
    def __init__(
        self,
        spec: Specification,
        state: State | None,
        data: Data,
        gaps: Gaps | None = None,
        device: torch.device | None = None,
    ) -> None:
        """Carries on the run in `state`, or starts a new state. `gaps` fill the missing inputs."""
        self.spec = spec

    @classmethod
    @abstractmethod
    def linearised(cls, spec: Specification, state: State, lasting: bool) -> Linearised:
        """The outputs' posterior. A `lasting` one stays as it is when the network changes."""

    @classmethod
    @abstractmethod
    def update(cls, spec: Specification, state: State, data: Data) -> OnlineFit:
        """Predicts the rows, and moves `state` on by them."""

    def e_step(self) -> E | None:
        """None if it gave no finite result. The run is then back at its best iteration."""
        with suppress(torch.linalg.LinAlgError, FloatingPointError):
            expectations = self.em.e_step(self.run.parameters, self.run.path)
            if expectations.is_finite:
                return expectations
        self.roll_back()
        return None

    def m_step(self, expectations: E, updates: Updates[E]) -> Record:
        """Also makes the E-step's result the model's posterior. Returns the iteration's figures."""
        self.spec.adopt(self.state, self._posterior(expectations))
        record = self._record(self._figures(expectations))
        self.state.run = self.em.next_run(self.run, expectations, updates)
        return record

    def roll_back(self) -> None:
        self.state.run = self.run.rolled_back()

    def finish(self) -> None:
        """The run ends on its best iteration, if it has had any, with a calibrated posterior."""
        best, self.state.run = self.run.rolled_back(), None
        if self.state.posterior is not None:
            self._finish(best)

    @abstractmethod
    def fit_in_place(self) -> None:
        """A whole run that keeps the network's weights as they are."""

    @property
    def run(self) -> Run:
        assert self.state.run is not None, "the run has ended"
        return self.state.run

    @abstractmethod
    def _posterior(self, expectations: E) -> Posterior: ...

    @abstractmethod
    def _figures(self, expectations: E) -> Figures: ...

    @abstractmethod
    def _finish(self, best: Run) -> None: ...

    def _record(self, figures: Figures) -> Record:
        """In the user's units."""
        units = self.state.units
        scale, width = units.targets.scale, units.width
        record = {
            "log_likelihood": figures.log_likelihood - float(figures.counts @ scale.log()),
            "start": float(figures.start),
            "trace_Q": units.trace_of(self.state.fitted.parameters.Q),
            "drift_ratio": figures.drift_ratio,
            "train_mse": float((figures.mse * scale.square())[:width].sum()),
        }
        variances = {"R": figures.noise, "innovation_variance": figures.innovation_variance}
        for name, values in variances.items():
            each = [] if values is None else (values * scale.square())[:width].tolist()
            record |= {f"{name}_{at}": value for at, value in enumerate(each)}
        return record


def check_first_rows(inputs: list[Inputs], y: Tensor, observed_count: int) -> None:
    """Of all the training rows, or of some batches from all over them."""
    check_observed(y)
    for x in inputs:
        refuse_markers(x, "x")
    warn_if_few(observed_count)


def check_resumed(are_same_rows: bool) -> None:
    if not are_same_rows:
        raise TorchemError("The run being resumed was trained on other data than these rows.")
