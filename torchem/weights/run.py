"""A fit in progress: where it stands, the best it has been, and what each iteration reports."""

import math
from dataclasses import dataclass
from typing import Any

from torchem.core.contract import Record
from torchem.numerics.gaussian import diagonal
from torchem.weights.e_step.problem import Expectations, Parameters
from torchem.weights.e_step.smoothing import Path, set_aside
from torchem.weights.e_step.static import StaticPass
from torchem.weights.m_step.method import Method
from torchem.weights.posterior import noise_of
from torchem.weights.units import Units


@dataclass
class Run:
    #: What the next E-step starts from.
    parameters: Parameters
    path: Path
    best_parameters: Parameters
    best_path: Path
    #: The method's own `memory`.
    memory: dict[str, Any]
    #: Identifies the data, so that a run is not carried on with other rows.
    fingerprint: list[float]
    #: The form of the covariance, which a resumed run keeps whatever memory is then free.
    form: str
    best_merit: float = -math.inf

    def consider(self, expectations: Expectations, merit: float) -> None:
        if merit > self.best_merit:
            self.best_parameters, self.best_merit = expectations.parameters, merit
            self.best_path = set_aside(expectations.path)

    def state(self) -> dict[str, Any]:
        names = ("parameters", "best_parameters")
        plain = {name: getattr(self, name)._asdict() for name in names}
        return vars(self) | plain | {"memory": dict(self.memory)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Run":
        names = ("parameters", "best_parameters")
        typed: dict[str, Any] = {name: Parameters(**state[name]) for name in names}
        typed["memory"] = dict(state["memory"])
        return cls(**state | typed)


def record(method: Method, units: Units, expectations: Expectations) -> Record:
    """The figures of one iteration, in the user's units, for the parameters it ran with."""
    Q = diagonal(expectations.parameters.Q)
    problem, examined = method.problem, method.examined
    scale, smoothed, counts = units.targets.scale, expectations.smoothed, problem.counts
    squares = problem.errors(expectations.outputs).square().sum(0)
    figures = {
        "log_likelihood": expectations.log_likelihood - float(counts @ scale.log()),
        "trace_Q": float(Q.sum()) * units.drift_scale,
        "drift_ratio": float(smoothed.sensitivity @ Q / examined.counts.sum()),
        "train_mse": float((squares / counts) @ scale.square()),
    }
    if isinstance(smoothed, StaticPass):
        inflation = 1 + smoothed.leverage / examined.counts
    else:
        # Early rows mostly show the prior; the last quarter shows what the filter settles to.
        late = examined.observed & (examined.observed.cumsum(0) > 0.75 * examined.counts)
        variances = expectations.tracked.innovation_covariances.diagonal(dim1=1, dim2=2)
        inflation = variances.where(late, math.nan).nanmedian(0).values.nan_to_num(1.0)
    noise = noise_of(problem, expectations).diagonal() * scale.square()
    for name, values in (("R", noise), ("innovation_variance", noise * inflation)):
        figures |= {f"{name}_{index}": value for index, value in enumerate(values.tolist())}
    return figures
