"""Where a run of EM stands between two iterations, and the steps that move it on."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from torch import Tensor

from torchem.numerics.gaussian import Covariance
from torchem.weights.smoothers.interface import Parameters, Path, set_aside


class Start(NamedTuple):
    """Where one of a run's two starts stands."""

    objective: float
    parameters: Parameters
    path: Path
    progress: "Progress"


@dataclass
class MethodMemory(ABC):
    """What the EM of a form of covariance carries on its own."""

    form: ClassVar[str]


@dataclass
class Progress:
    """What a method carries from one iteration to the next, beside the parameters and the path."""

    #: Which start this is, from 0.
    start: int = 0
    #: The iterations of this start, and for how many of them the variances are held.
    iteration: int = 0
    hold: int = 0
    #: Of the next Gauss-Newton step. Zero for a linear network, and None before the first step.
    damping: float | None = None
    drift_tested_at: float = 0
    #: Whether Q is a first guess, neither given by the user nor found by an earlier start.
    guessed_drift: bool = False
    #: The first weights and parameters, while a second start may still need them.
    origin: tuple[Tensor, Parameters] | None = None
    #: Set aside while the second start has its trial.
    first_start: Start | None = None
    since_switch: int = 0
    #: Of all rows to each weight, where a sample stands in for them.
    sensitivity: Tensor | None = None
    memory: MethodMemory | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the first step was exact."""
        return self.damping == 0

    @property
    def is_holding(self) -> bool:
        return self.iteration <= self.hold and not self.is_linear


@dataclass(frozen=True)
class Run:
    """All that it takes to resume a run. An iteration takes one and returns the next."""

    #: What the next E-step starts from.
    parameters: Parameters
    path: Path
    best_parameters: Parameters
    best_path: Path
    progress: Progress
    #: Identifies the data, so that a run is not carried on with other rows.
    fingerprint: list[float]
    #: The form of the covariance, which a resumed run keeps whatever memory is then free.
    form: str
    best_objective: float = -math.inf

    @classmethod
    def of(cls, first: Start, fingerprint: list[float], form: str) -> Self:
        _, parameters, weights, progress = first
        return cls(parameters, weights, parameters, weights, progress, fingerprint, form)

    def with_best(self, objective: float, parameters: Parameters, path: Path) -> Self:
        """The run ends on these, unless it has seen a higher objective."""
        if not objective > self.best_objective:
            return self
        return replace(
            self, best_objective=objective, best_parameters=parameters, best_path=set_aside(path)
        )

    def rolled_back(self) -> Self:
        return replace(self, parameters=self.best_parameters, path=self.best_path)


class Expected(Protocol):
    """An E-step's result, in standard units."""

    @property
    def parameters(self) -> Parameters:
        """Those that it ran with."""

    @property
    def is_finite(self) -> bool: ...


E = TypeVar("E", bound=Expected)
E_in = TypeVar("E_in", bound=Expected, contravariant=True)


class Updates(Protocol[E_in]):
    """The M-step of each parameter: an `EM`'s own, or the model's hooks, which lead to those."""

    def update_R(self, expectations: E_in) -> Tensor: ...

    def update_A(self, expectations: E_in) -> Tensor | None: ...

    def update_Q(self, expectations: E_in, A: Tensor | None) -> Covariance: ...

    def update_mu(self, expectations: E_in) -> Tensor: ...

    def update_Pi(self, expectations: E_in, mu: Tensor) -> Covariance: ...


class EM(ABC, Generic[E]):
    """The equations of one kind of EM, in standard units. A `Method` runs them."""

    #: How each parameter is learned, or that it is "fixed".
    structure: dict[str, str]
    progress: Progress

    @abstractmethod
    def e_step(self, parameters: Parameters, path: Path) -> E: ...

    def m_step(self, expectations: E, updates: Updates[E]) -> Parameters:
        old = expectations.parameters
        A = updates.update_A(expectations) if self.learns("A") else old.A
        mu = updates.update_mu(expectations) if self.learns("mu") else old.mu
        return old._replace(
            R=updates.update_R(expectations) if self.learns("R") else old.R,
            Q=updates.update_Q(expectations, A) if self.learns("Q") else old.Q,
            A=A,
            mu=mu,
            Pi=updates.update_Pi(expectations, mu) if self.learns("Pi") else old.Pi,
        )

    @abstractmethod
    def next_run(self, run: Run, expectations: E, updates: Updates[E]) -> Run:
        """After the M-step."""

    @abstractmethod
    def has_converged(self, log_likelihoods: list[float], least_gain: float) -> bool: ...

    @abstractmethod
    def update_R(self, expectations: E) -> Tensor: ...

    @abstractmethod
    def update_Pi(self, expectations: E, mu: Tensor) -> Covariance: ...

    def update_A(self, expectations: E) -> Tensor | None:
        return expectations.parameters.A

    def update_Q(self, expectations: E, A: Tensor | None) -> Covariance:
        return expectations.parameters.Q

    def update_mu(self, expectations: E) -> Tensor:
        return expectations.parameters.mu

    def learns(self, name: str) -> bool:
        return self.structure[name] != "fixed"
