"""The default method: an iterated smoother, a zero-mean prior, and fixed-point updates.

The updates have the stationary points of EM but move geometrically, so Q can reach zero.
Its log-likelihood is the Laplace approximation at the current path.
"""

import math

import torch
from torch import Tensor

from torchem.inference.drifting import DriftingPass
from torchem.inference.gaussian import Covariance
from torchem.inference.smoothing import Path, first_weights
from torchem.models.base import DEFAULT_TOL
from torchem.models.weights import drift_test, gauss_newton, starts
from torchem.models.weights.gauss_newton import Point
from torchem.models.weights.method import Method
from torchem.models.weights.problem import Expectations, Parameters

# The bounds on the factor by which one update changes a variance.
SHRINK, GROW = 0.2, 3.0
LARGEST_VARIANCE = 20.0
DRIFT_TEST_EVERY = 10
SMOOTHING_STEPS, NOISE_STEPS = 30, 4


class Calibrated(Method):
    _latest: Point | None = None

    def start(self, weights: Tensor, given: dict[str, Tensor]) -> Parameters:
        parameters = starts.first(self.problem, weights, given)
        self.memory = starts.fresh_memory(weights, parameters)
        return parameters

    def proceed(self, parameters: Parameters, path: Path, merit: float) -> tuple[Parameters, Path]:
        learned = {name for name, structure in self.structure.items() if structure != "fixed"}
        return starts.proceed(self.memory, self.problem, learned, parameters, path, merit)

    def e_step(self, parameters: Parameters, path: Path) -> Expectations:
        path = self._conform(path, parameters)
        outputs = self._latest.outputs if self._latest and self._latest.path is path else None
        current = gauss_newton.evaluate(self.problem, parameters, path, outputs)
        expectations = self._linearised(parameters, current)
        damping = self.memory["damping"]
        if damping is None:
            damping = gauss_newton.first_damping(self.problem, expectations, current)
        self._latest, self.memory["damping"] = gauss_newton.step(
            self.problem, parameters, expectations.smoothed, current, damping
        )
        self.memory["age"] += 1
        path, outputs, objective = self._latest
        total = objective - expectations.smoothed.log_det / 2
        return expectations._replace(path=path, outputs=outputs, log_likelihood=total)

    def settle(self, parameters: Parameters, path: Path) -> Expectations:
        expectations = self.path_under(parameters, path, enough=-math.inf)
        if self.settled_for > 0 or self.structure["R"] == "fixed":
            return expectations
        # A run cut short may still hold R at its start, which says nothing of the data.
        for _ in range(NOISE_STEPS):
            R = self._next_R(expectations)
            if (R / parameters.R).diagonal().log().abs().max() < 0.2:
                break
            parameters = parameters._replace(R=R)
            expectations = self.path_under(parameters, path, enough=-math.inf)
        return expectations

    def path_under(self, parameters: Parameters, start: Path, enough: float) -> Expectations:
        point = gauss_newton.evaluate(self.problem, parameters, self._conform(start, parameters))
        damping, least_gain = 0.0, DEFAULT_TOL * float(self.problem.counts.sum())
        for _ in range(SMOOTHING_STEPS):
            if point.objective + least_gain >= enough:
                break
            smoothed, before = self._linearised(parameters, point).smoothed, point.objective
            point, damping = gauss_newton.step(self.problem, parameters, smoothed, point, damping)
            if point.objective - before < least_gain:
                break
        return self._linearised(parameters, point)

    def _conform(self, path: Path, parameters: Parameters) -> Path:
        """The path as one vector or one per row, as the parameters have it."""
        if parameters.is_static:
            return path if path.ndim == 1 else path.mean(0)
        if path.ndim == 2:
            return path
        if parameters.A is None:
            return path.expand(len(self.problem.y) + 1, -1)
        rows = [path]
        for step in self.problem.steps.tolist():
            rows.append(parameters.A @ rows[-1] if step > 0 else rows[-1])
        return torch.stack(rows)

    def _linearised(self, parameters: Parameters, point: Point) -> Expectations:
        problem = self.problem
        quadratic = problem.likelihood.quadratic(point.outputs, problem.y, parameters.R)
        observations = problem.linearise(point.path, quadratic)
        smoothed = problem.smooth(observations, parameters)
        total = point.objective - smoothed.log_det / 2
        return Expectations(
            parameters, observations, quadratic, smoothed, point.path, point.outputs, total
        )

    def _pooled(self, values: Tensor, name: str) -> Tensor:
        """Each entry replaced by the sum over the entries that share its variance."""
        structure = self.structure[name]
        if structure == "diagonal":
            return values
        if structure == "scalar":
            return values.sum().expand_as(values)
        groups = self.problem.input_groups if structure == "input" else self.problem.tensor_groups
        return torch.zeros_like(values).index_add_(0, groups, values)[groups]

    def update_R(self, expectations: Expectations) -> Tensor:
        if starts.is_holding(self.memory):
            return expectations.parameters.R
        return self._next_R(expectations, GROW)

    def _next_R(self, expectations: Expectations, grow: float = math.inf) -> Tensor:
        R = expectations.parameters.R
        if self.structure["R"] == "full":
            return self.floored(self.expected_noise(expectations))
        squares = self._pooled(self.problem.errors(expectations.outputs).square().sum(0), "R")
        freedom = self._pooled(self.problem.counts - expectations.smoothed.leverage, "R")
        return self.floored(_moved(R.diagonal(), squares, freedom * R.diagonal(), grow))

    def update_Pi(self, expectations: Expectations, mu: Tensor) -> Covariance:
        Pi = expectations.parameters.Pi
        if starts.is_holding(self.memory):
            return Pi
        squares = self._pooled((first_weights(expectations.path) - mu).square(), "Pi")
        pinned = self._pooled(Pi * expectations.smoothed.prior_information, "Pi")
        # Ever larger output weights on ever flatter units tend to a polynomial, which extrapolates
        # badly. A linear network cannot slide that way.
        largest = LARGEST_VARIANCE * max(1.0, float(self.problem.variances.max()))
        ceiling = Pi.clamp(min=1e12 if self.memory["damping"] == 0 else largest)
        return _moved(Pi, squares, pinned * Pi).clamp(min=1e-12).minimum(ceiling)

    def update_Q(self, expectations: Expectations, A: Tensor | None) -> Covariance:
        smoothed, Q = expectations.smoothed, expectations.parameters.Q
        age, tested_at = self.memory["age"], self.memory["drift_tested_at"]
        if starts.is_holding(self.memory):
            return Q
        if not isinstance(smoothed, DriftingPass):
            if age < tested_at + DRIFT_TEST_EVERY:
                return Q
            self.memory["drift_tested_at"] = age
            shape = 1 / self._pooled(smoothed.sensitivity, "Q")
            return drift_test.revived(self.problem, expectations, shape)
        score = self._pooled(smoothed.drift_score, "Q")
        new = _moved(Q, score, self._pooled(smoothed.drift_information, "Q"))
        new = torch.where(Q > 0, new.clamp(min=1e-20), 0)
        if A is None and drift_test.is_spent(expectations, new):
            self.memory["drift_tested_at"] = age
            return torch.zeros_like(Q)
        return new

    def merit(self, expectations: Expectations) -> float:
        drifts = self.structure["Q"] != "fixed" and not expectations.parameters.is_static
        return expectations.log_likelihood - drifts * drift_test.LEAST_EVIDENCE

    @property
    def settled_for(self) -> float:
        return starts.settled_for(self.memory)


def _moved(old: Tensor, seen: Tensor, expected: Tensor, grow: float = GROW) -> Tensor:
    """Scale a variance by what was seen over what it leads one to expect, within bounds."""
    return old * torch.where(expected > 0, seen / expected, 1).clamp(SHRINK, grow)
